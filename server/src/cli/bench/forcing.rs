//! Teacher forcing: a model is fed a text token by token as if it had generated that text. Its exit
//! rule or unmasking policy then acts as it would in real generation.

use anyhow::{Context, Result, bail};
use gyre_engine::{Compute, Engine, Event, Generation, Prepared, Token};

use crate::progress::Progress;

/// The result of teacher forcing some windows of a text.
pub(super) struct ForcedRun {
    /// The scored tokens of all windows, in order.
    pub(super) tokens: Vec<Token>,
    /// What each window cost.
    pub(super) compute: Vec<Compute>,
}

impl ForcedRun {
    /// Submits all the windows at once, so that the engine batches them, and waits for them.
    pub(super) fn run(
        engine: &Engine,
        windows: Vec<Prepared>,
        progress: &Progress,
    ) -> Result<Self> {
        let generations: Vec<_> = windows.into_iter().map(|window| engine.submit(window)).collect();
        let mut tokens = Vec::new();
        let mut compute = Vec::new();
        for generation in generations {
            compute.push(collect_tokens(generation, &mut tokens, progress)?);
        }
        Ok(Self { tokens, compute })
    }

    pub(super) fn perplexity(&self) -> f64 {
        let surprisal: f64 = self.tokens.iter().map(|token| -f64::from(token.score.logprob)).sum();
        (surprisal / self.tokens.len() as f64).exp()
    }
}

/// Appends a generation's tokens to `tokens` until it ends, and returns what it cost.
fn collect_tokens(
    mut generation: Generation,
    tokens: &mut Vec<Token>,
    progress: &Progress,
) -> Result<Compute> {
    loop {
        match generation.blocking_recv().context("the engine stopped")? {
            Event::Token(token) => {
                tokens.push(token);
                progress.advance();
            }
            Event::Finished(finish) => return Ok(finish.compute),
            Event::Failed { reason, .. } => bail!(reason),
            _ => {}
        }
    }
}
