//! What one sequence adds to the metrics, from its arrival to its end.

use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Compute, FinishReason};

use super::Metrics;

/// One that is dropped before its end counts as aborted.
pub(crate) struct SequenceMetrics {
    metrics: Arc<Metrics>,
    prompt_tokens: usize,
    tokens: usize,
    arrived: Instant,
    started: Instant,
    /// When the first and the latest token came.
    span: Option<(Instant, Instant)>,
    compute: Option<Compute>,
    ended: bool,
}

impl SequenceMetrics {
    pub(crate) fn new(metrics: Arc<Metrics>, arrived: Instant, prompt_tokens: usize) -> Self {
        Self {
            metrics,
            prompt_tokens,
            tokens: 0,
            arrived,
            started: arrived,
            span: None,
            compute: None,
            ended: false,
        }
    }

    pub(crate) fn record_admission(&mut self) {
        self.started = Instant::now();
        self.metrics.queue.observe(seconds(self.arrived, self.started));
    }

    /// Counts the whole prompt as looked up in the prefix cache.
    pub(crate) fn record_prefix_lookup(&self) {
        self.metrics.prefix_queries.inc_by(self.prompt_tokens as u64);
    }

    pub(crate) fn record_prefix_hit(&self, tokens: usize) {
        self.metrics.prefix_hits.inc_by(tokens as u64);
    }

    pub(crate) fn record_token(&mut self, loops: u32, compute: Compute) {
        let (metrics, now) = (&self.metrics, Instant::now());
        match &mut self.span {
            Some((_, latest)) => {
                metrics.inter_token.observe(seconds(*latest, now));
                *latest = now;
            }
            None => {
                metrics.prompt_tokens.inc_by(self.prompt_tokens as u64);
                metrics.first_token.observe(seconds(self.arrived, now));
                metrics.prefill.observe(seconds(self.started, now));
                self.span = Some((now, now));
            }
        }
        metrics.generation_tokens.inc();
        metrics.exit_depth.observe(loops.into());
        self.tokens += 1;
        self.compute = Some(compute);
    }

    pub(crate) fn finish(&mut self, reason: FinishReason, compute: Compute) {
        let metrics = &self.metrics;
        metrics.end_to_end.observe(seconds(self.arrived, Instant::now()));
        metrics.request_prompt_tokens.observe(self.prompt_tokens as f64);
        metrics.request_generation_tokens.observe(self.tokens as f64);
        match self.span {
            Some((first, last)) => {
                metrics.decode.observe(seconds(first, last));
                if self.tokens > 1 {
                    let gaps = (self.tokens - 1) as f64;
                    metrics.per_output_token.observe(seconds(first, last) / gaps);
                }
            }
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

    fn end(&mut self, reason: &str) {
        if std::mem::replace(&mut self.ended, true) {
            return;
        }
        self.metrics.finished.with_label_values(&[reason]).inc();
        if let Some(compute) = self.compute {
            self.metrics.core_passes.inc_by(compute.core_passes);
            self.metrics.loops_saved.inc_by(compute.core_passes_saved);
            self.metrics.latent_steps.inc_by(compute.latent_steps.unwrap_or(0));
            if let Some(steps) = compute.steps {
                self.metrics.denoising_steps.inc_by(steps);
                self.metrics.canvas_positions.inc_by(compute.core_passes);
                self.metrics.committed_tokens.inc_by(self.tokens as u64);
            }
        }
    }
}

impl Drop for SequenceMetrics {
    fn drop(&mut self) {
        self.end("abort");
    }
}

fn seconds(from: Instant, to: Instant) -> f64 {
    (to - from).as_secs_f64()
}
