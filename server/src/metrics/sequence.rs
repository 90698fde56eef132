//! What one sequence adds to the metrics, from its arrival to its end.

use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Compute, FinishReason};

use super::Metrics;

/// Records the events of one sequence. If it is dropped before `finish` or `fail` is called, the
/// sequence counts as aborted.
pub(crate) struct SequenceMetrics {
    metrics: Arc<Metrics>,
    prompt_tokens: usize,
    output_tokens: usize,
    arrived: Instant,
    admitted: Instant,
    /// When the first and the latest token came.
    token_times: Option<(Instant, Instant)>,
    /// What the sequence has cost so far. It is added to the counters when the sequence ends.
    compute: Option<Compute>,
    has_ended: bool,
}

impl SequenceMetrics {
    pub(crate) fn new(metrics: Arc<Metrics>, arrived: Instant, prompt_tokens: usize) -> Self {
        Self {
            metrics,
            prompt_tokens,
            output_tokens: 0,
            arrived,
            admitted: arrived,
            token_times: None,
            compute: None,
            has_ended: false,
        }
    }

    pub(crate) fn record_admission(&mut self) {
        self.admitted = Instant::now();
        self.metrics.queue_time.observe(seconds_between(self.arrived, self.admitted));
    }

    /// Counts the whole prompt as looked up in the prefix cache.
    pub(crate) fn record_prefix_lookup(&self) {
        self.metrics.prefix_queries.inc_by(self.prompt_tokens as u64);
    }

    pub(crate) fn record_prefix_hit(&self, tokens: usize) {
        self.metrics.prefix_hits.inc_by(tokens as u64);
    }

    pub(crate) fn record_token(&mut self, loops: u32, compute: Compute) {
        let metrics = &self.metrics;
        let now = Instant::now();
        match &mut self.token_times {
            Some((_, latest)) => {
                metrics.inter_token_latency.observe(seconds_between(*latest, now));
                *latest = now;
            }
            None => {
                metrics.prompt_tokens.inc_by(self.prompt_tokens as u64);
                metrics.time_to_first_token.observe(seconds_between(self.arrived, now));
                metrics.prefill_time.observe(seconds_between(self.admitted, now));
                self.token_times = Some((now, now));
            }
        }
        metrics.generation_tokens.inc();
        metrics.exit_depth.observe(loops.into());
        self.output_tokens += 1;
        self.compute = Some(compute);
    }

    pub(crate) fn finish(&mut self, reason: FinishReason, compute: Compute) {
        let metrics = &self.metrics;
        metrics.e2e_latency.observe(seconds_between(self.arrived, Instant::now()));
        metrics.request_prompt_tokens.observe(self.prompt_tokens as f64);
        metrics.request_generation_tokens.observe(self.output_tokens as f64);
        match self.token_times {
            Some((first, last)) => {
                metrics.decode_time.observe(seconds_between(first, last));
                if self.output_tokens > 1 {
                    let gaps = (self.output_tokens - 1) as f64;
                    metrics.time_per_output_token.observe(seconds_between(first, last) / gaps);
                }
            }
            // The first token would have counted the prompt, but this sequence generated none.
            None => metrics.prompt_tokens.inc_by(self.prompt_tokens as u64),
        }
        self.compute = Some(compute);
        self.end(match reason {
            FinishReason::Length => "length",
            _ => "stop",
        });
    }

    pub(crate) fn fail(&mut self) {
        self.end("error");
    }

    /// Counts the sequence as ended for `reason`. Only the first call has an effect.
    fn end(&mut self, reason: &str) {
        if std::mem::replace(&mut self.has_ended, true) {
            return;
        }
        self.metrics.finished.with_label_values(&[reason]).inc();
        if let Some(compute) = self.compute {
            self.metrics.core_passes.inc_by(compute.core_passes);
            self.metrics.loops_saved.inc_by(compute.core_passes_saved);
            self.metrics.latent_steps.inc_by(compute.latent_steps.unwrap_or(0));
            // Only a diffusion model reports steps.
            if let Some(steps) = compute.steps {
                self.metrics.denoising_steps.inc_by(steps);
                self.metrics.canvas_positions.inc_by(compute.core_passes);
                self.metrics.committed_tokens.inc_by(self.output_tokens as u64);
            }
        }
    }
}

impl Drop for SequenceMetrics {
    fn drop(&mut self) {
        self.end("abort");
    }
}

fn seconds_between(from: Instant, to: Instant) -> f64 {
    (to - from).as_secs_f64()
}
