//! Teacher forcing: a text is fed token by token as if the model wrote it, so that exits and
//! unmasking meet what they would in generation.

use anyhow::{Context, Result, bail};
use gyre_engine::{Compute, Engine, Event, Generation, Prepared, Token};

use crate::progress::Progress;

/// What a model made of some windows.
pub(super) struct Forced {
    pub(super) tokens: Vec<Token>,
    /// For each window.
    pub(super) spent: Vec<Compute>,
}

impl Forced {
    /// Runs them all at once.
    pub(super) fn run(
        engine: &Engine,
        windows: Vec<Prepared>,
        progress: &Progress,
    ) -> Result<Self> {
        let generations: Vec<_> = windows.into_iter().map(|window| engine.submit(window)).collect();
        let mut tokens = Vec::new();
        let spent = generations.into_iter().map(|each| finish(each, &mut tokens, progress));
        let spent = spent.collect::<Result<_>>()?;
        Ok(Self { tokens, spent })
    }

    pub(super) fn perplexity(&self) -> f64 {
        let surprisal: f64 = self.tokens.iter().map(|token| -f64::from(token.score.logprob)).sum();
        (surprisal / self.tokens.len() as f64).exp()
    }
}

fn finish(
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
