//! Runs one request, and prints its reply as it is generated.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::timeout;

use super::screen::{OutputStream, Screen, StatusDuration, write_model_text};
use super::session::TerminalSession;
use super::status::ReplyProgress;
use crate::service::{ChoiceDelta, Delivery, GenerationRequest, ReplyTotals, ThoughtTrace};

/// How often the status line is redrawn while the engine has nothing to report.
const STATUS_PERIOD: Duration = Duration::from_millis(200);

impl TerminalSession {
    /// Prints the reply to `request` and a summary line. Returns the answer, without its reasoning.
    pub(super) fn print_reply(&self, mut request: GenerationRequest) -> Result<String> {
        let status_duration = if self.model.denoises_whole_canvas() {
            StatusDuration::WholeReply
        } else {
            StatusDuration::UntilFirstText
        };
        let mut screen = Screen::new(status_duration);
        request.delivery = Delivery::Stream;
        request.report_steps =
            screen.shows_status() && self.model.engine.info().diffusion.is_some();
        let mut validated = self.runtime.block_on(self.model.validate(request.clone()));
        // A beam search has no single order of steps, so it refuses to report them. Try without.
        if request.report_steps && validated.is_err() {
            request.report_steps = false;
            validated = self.runtime.block_on(self.model.validate(request.clone()));
        }

        let start = Instant::now();
        let core_rows_before = self.observer.core_rows();
        let mut reply = self.runtime.block_on(async { self.model.start(validated?) })?;
        let prompt_tokens = reply.totals().prompt_tokens;
        let mut progress =
            ReplyProgress::new(&self.model, &self.model.engine_request(&request)?, prompt_tokens);
        let mut answer = String::new();
        screen.set_status(&progress.describe(0, 0, Duration::ZERO));
        loop {
            let next = self.runtime.block_on(async { timeout(STATUS_PERIOD, reply.next()).await });
            let delta = match next {
                Ok(Some(Ok(delta))) => delta,
                Err(_timed_out) => ChoiceDelta::default(),
                Ok(Some(Err(error))) => {
                    screen.end_status()?;
                    return Err(error.into());
                }
                Ok(None) => break,
            };
            progress.record(&delta);
            for thought in delta.tokens.iter().flat_map(|token| &token.thoughts).flatten() {
                screen.print(OutputStream::Stderr, &thought_line(thought))?;
            }
            screen.print(OutputStream::Stderr, &delta.reasoning)?;
            screen.print(OutputStream::Stdout, &delta.text)?;
            answer += &delta.text;

            let core_passes = self.observer.core_rows() - core_rows_before;
            let cached_tokens = reply.cached_tokens_so_far();
            screen.set_status(&progress.describe(core_passes, cached_tokens, start.elapsed()));
        }
        screen.end_status()?;
        write_model_text(OutputStream::Stdout, "\n")?;
        writeln!(io::stderr(), "{}", summary_line(reply.totals(), start.elapsed().as_secs_f64()))?;
        Ok(answer)
    }
}

fn thought_line(thought: &ThoughtTrace) -> String {
    let tokens =
        thought.hint.iter().map(|hint| format!("{:?} {:.2}", hint.token, hint.probability));
    format!("[thought, read as {}]\n", tokens.collect::<Vec<_>>().join(", "))
}

fn summary_line(totals: &ReplyTotals, seconds: f64) -> String {
    let tokens = totals.completion_tokens;
    let rate = tokens as f64 / seconds;
    let loops = totals.compute.and_then(|compute| compute.mean_loops).unwrap_or(0.0);
    let cost = match totals.compute.and_then(|compute| compute.latent_steps) {
        Some(steps) => format!("{steps} latent steps"),
        None => format!("mean loops {loops:.2}"),
    };
    format!("[{tokens} tokens, {rate:.1} tokens/s, {cost}]")
}
