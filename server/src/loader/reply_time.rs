//! How long a reply takes on this device: its arithmetic, over a speed that is measured by sending
//! a few rows through the model.

use std::time::{Duration, Instant};

use gyre_engine::{Depth, Event, Exit, ModelInfo, Request};

use crate::service::LanguageModel;

/// The time for all trials together. A further trial is sized to end within it.
const TRIALS_BUDGET: Duration = Duration::from_millis(1500);
const MAX_TRIALS: usize = 3;
/// With its one generated token, a prompt of this length is still shorter than a block of the
/// prefix cache, which therefore keeps nothing of it.
const UNCACHED_PROMPT_TOKENS: usize = 14;
/// A pass over a typical canvas has about this many rows, and a larger one is hardly faster for
/// each row.
const CANVAS_ROWS: usize = 128;

/// The multiplications that one row takes in each part of a model: one for each weight.
#[derive(Clone, Copy)]
pub(super) struct RowWork {
    /// One loop of the core.
    core: f64,
    /// The layers before and after the core.
    outer_layers: f64,
    head: f64,
}

impl RowWork {
    pub(super) fn of(info: &ModelInfo) -> Self {
        let parameters = |name| {
            let stage = info.stages.iter().find(|stage| stage.name == name);
            stage.map_or(0.0, |stage| stage.parameters as f64)
        };
        // The prelude's parameters include the embedding, which is only looked up. A head that is
        // tied to the embedding has no parameters of its own, but has the same arithmetic.
        let embedding_size = info.vocab_size as f64 * info.width as f64;
        Self {
            core: parameters("core"),
            outer_layers: (parameters("prelude") - embedding_size).max(0.0) + parameters("coda"),
            head: embedding_size,
        }
    }

    /// The multiplications of a request whose rows each take `loops` of its core passes.
    /// Attention is left out: beside the weights it is small at the lengths that are judged.
    pub(super) fn total(self, core_passes: u64, loops: u32, tokens: usize) -> f64 {
        let rows = core_passes as f64 / f64::from(loops);
        core_passes as f64 * self.core + rows * self.outer_layers + tokens as f64 * self.head
    }
}

/// A short request that was timed, to measure the device's speed.
#[derive(Clone, Copy)]
struct SpeedTrial {
    prompt_tokens: usize,
    multiplications: f64,
    elapsed: Duration,
}

impl SpeedTrial {
    /// The seconds that so many multiplications take at this trial's speed.
    fn seconds_for(self, multiplications: f64) -> f64 {
        self.elapsed.as_secs_f64() * multiplications / self.multiplications
    }

    /// The longest prompt, up to `limit` tokens, that a further trial can take within `time_left`.
    /// `None` if there is no time even to repeat this one.
    fn next_prompt_tokens(self, limit: usize, time_left: Duration) -> Option<usize> {
        let affordable = self.prompt_tokens as f64 * time_left.div_duration_f64(self.elapsed);
        Some(limit.min(affordable as usize)).filter(|&tokens| tokens >= self.prompt_tokens)
    }
}

/// The seconds that a reply of `multiplications` takes, if it runs `rows_per_token` rows for each
/// token. `None` if the time is under `threshold`, or cannot be measured.
///
/// A trial can only be too slow, because its pass has fewer rows than a real one or because
/// something else had the processor. So the first trial under the threshold settles the matter,
/// and otherwise the fastest counts.
pub(super) fn seconds_if_over(
    model: &LanguageModel,
    multiplications: f64,
    rows_per_token: usize,
    threshold: f64,
) -> Option<f64> {
    // Speed depends on the rows that share each reading of the weights, so trials are shaped like
    // the passes of a reply: a canvas, a block with its one mask, or a single row.
    let max_prompt_tokens = if model.denoises_whole_canvas() {
        CANVAS_ROWS
    } else {
        rows_per_token.saturating_sub(1).clamp(1, UNCACHED_PROMPT_TOKENS)
    };
    let first_prompt_tokens = max_prompt_tokens.min(UNCACHED_PROMPT_TOKENS);
    let start = Instant::now();
    let mut trial = run_trial(model, first_prompt_tokens)?;
    let mut seconds = trial.seconds_for(multiplications);
    for _ in 1..MAX_TRIALS {
        if seconds < threshold {
            break;
        }
        let time_left = TRIALS_BUDGET.saturating_sub(start.elapsed());
        let next = trial.next_prompt_tokens(max_prompt_tokens, time_left);
        let Some(next) = next.and_then(|tokens| run_trial(model, tokens)) else { break };
        trial = next;
        seconds = seconds.min(trial.seconds_for(multiplications));
    }
    (seconds >= threshold).then_some(seconds)
}

/// Times one token after a prompt, in a single loop, and with none of the defaults in gyre.json
/// that would multiply the passes. `None` if the engine refuses it or fails.
fn run_trial(model: &LanguageModel, prompt_tokens: usize) -> Option<SpeedTrial> {
    let info = model.engine.info();
    let mut request = Request::new(vec![0; prompt_tokens]);
    request.max_tokens = Some(1);
    request.depth = without_layer_exit(Depth::default(), info);
    request.depth.loops = Some(1);
    if info.diffusion.is_some() {
        request.diffusion.beams = Some(1);
        request.diffusion.guidance = Some(0.0);
    }
    if info.latent.is_some() {
        request.latent.steps = Some(0);
    }
    let prepared = model.engine.prepare(request).ok()?;

    let start = Instant::now();
    let mut generation = model.engine.submit(prepared);
    loop {
        if let Event::Finished(finish) = generation.blocking_recv()? {
            let multiplications = RowWork::of(info).total(finish.compute.core_passes, 1, 1);
            return Some(SpeedTrial { prompt_tokens, multiplications, elapsed: start.elapsed() });
        }
    }
}

/// Turns off the early exit of a plain model, under which a core pass is only a part of the layers.
pub(super) fn without_layer_exit(depth: Depth, info: &ModelInfo) -> Depth {
    if info.loops > 1 || info.diffusion.is_some() {
        return depth;
    }
    let mut whole = Depth::default();
    whole.loops = depth.loops;
    whole.exit = Some(Exit::None);
    whole
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trial(prompt_tokens: usize, multiplications: f64, millis: u64) -> SpeedTrial {
        SpeedTrial { prompt_tokens, multiplications, elapsed: Duration::from_millis(millis) }
    }

    #[test]
    fn a_canvas_takes_its_rows_at_the_speed_of_the_trial() {
        let work = RowWork { core: 7e9, outer_layers: 0.0, head: 0.0 };
        // 50 ms a row, and 128 steps of 160 rows.
        let trial = trial(14, work.total(15, 1, 1), 750);
        assert_eq!(trial.seconds_for(work.total(128 * 160, 1, 128)).round(), 1024.0);
    }

    #[test]
    fn only_the_core_is_paid_for_in_each_loop() {
        let work = RowWork { core: 4e9, outer_layers: 3e9, head: 1e9 };
        // A single loop takes 0.4 s of the trial's 0.8 s, so 32 loops make a token of 13.2 s.
        let trial = trial(1, work.total(1, 1, 1), 800);
        assert_eq!(trial.seconds_for(work.total(10 * 32, 32, 10)).round(), 132.0);
    }

    #[test]
    fn a_further_trial_is_as_large_as_the_time_left_allows() {
        let next = |millis, left| {
            trial(14, 1.0, millis).next_prompt_tokens(128, Duration::from_millis(left))
        };
        assert_eq!(next(10, 1490), Some(128));
        assert_eq!(next(250, 1250), Some(70));
        assert_eq!(next(900, 600), None);
        assert_eq!(next(3000, 0), None);
    }
}
