//! Self-speculation across loops: one request fills the batch by itself.
//!
//! The next token is drafted from an early loop and starts at once, while the tokens before it go
//! on to full depth in the same passes. Every token that is kept has run every loop on the true
//! tokens before it, so the output is that of plain decoding. A wrong draft only loses its work.

use gyre_kernels::SamplerOutput;
use gyre_models::ModelInfo;

use super::{Input, Sequence};

/// The weight of the latest draft in the acceptance rate.
const RECENCY: f32 = 1.0 / 8.0;
/// The most tokens between two trials, while drafts fail.
const MAX_PAUSE: u32 = 256;

/// When a request drafts, and how often it must be right.
#[derive(Clone, Copy)]
pub(in crate::decoders) struct Pace {
    /// Loops before a draft.
    lead: usize,
    /// The acceptance rate at which drafts just pay for their readouts.
    break_even: f32,
    free_rows: usize,
}

impl Pace {
    pub(in crate::decoders) fn new(loops: usize, model: &ModelInfo, free_rows: usize) -> Self {
        let lead = loops.div_ceil(4);
        let [mut core, mut readout] = [0.0, (model.vocab_size * model.width) as f32];
        for stage in &model.stages {
            match stage.name {
                "core" => core = stage.parameters as f32,
                "coda" => readout += 2.0 * stage.parameters as f32,
                _ => {}
            }
        }
        Self { lead, free_rows, break_even: readout / (readout + lead as f32 * core) }
    }
}

pub(in crate::decoders) struct Drafter {
    pace: Pace,
    /// Guesses at the tokens after the output.
    drafts: Vec<u32>,
    acceptance: f32,
    /// Tokens until the next trial, and the pause after that one.
    resting: u32,
    pause: u32,
}

impl Drafter {
    pub(in crate::decoders) fn new(pace: Pace) -> Self {
        let acceptance = pace.break_even + RECENCY * (1.0 - pace.break_even);
        Self { pace, drafts: Vec::new(), acceptance, resting: 0, pause: 4 }
    }

    /// Compares the oldest draft with the true token. A wrong one takes the others with it.
    fn check(&mut self, token: u32) -> Option<bool> {
        self.resting = self.resting.saturating_sub(1);
        let accepted = *self.drafts.first()? == token;
        self.drafts.drain(..if accepted { 1 } else { self.drafts.len() });
        self.acceptance += RECENCY * (f32::from(accepted) - self.acceptance);
        if accepted {
            self.pause = 4;
        } else if self.acceptance < self.pace.break_even {
            (self.resting, self.pause) = (self.pause, MAX_PAUSE.min(2 * self.pause));
        }
        Some(accepted)
    }

    /// How many drafts may be pending.
    fn allowance(&self, loops: usize, crowd: usize) -> usize {
        let tokens = loops.div_ceil(self.pace.lead);
        match self.acceptance >= self.pace.break_even {
            _ if crowd * tokens > self.pace.free_rows => 0,
            true => tokens,
            false => usize::from(self.resting == 0),
        }
    }
}

impl Sequence<'_> {
    /// [`Self::feed`] for the last token of `output`, which may be in flight already as a draft.
    pub(in crate::decoders) async fn advance(
        &mut self,
        input: Input,
        output: &[u32],
        drafter: &mut Drafter,
    ) -> (SamplerOutput, usize) {
        let (loops, sampler) = (self.validated.depth.loops, &self.validated.sampler);
        if let Some(accepted) = drafter.check(input.token) {
            self.context.observer().iter().for_each(|observer| observer.drafted(accepted));
            if !accepted {
                self.withdraw();
            }
        }
        match self.window.first_mut() {
            Some(flight) => flight.input = input,
            None => _ = self.enter(vec![input]).await,
        }
        loop {
            let allowance = drafter.allowance(loops, self.context.num_running());
            self.pace = Some(if allowance > 0 { drafter.pace.lead } else { loops } as u32);
            let guessed = |drafts: &[u32]| [output, drafts].concat();
            // The latest draft starts only now, when the one before it has not been found wrong.
            if let Some(&token) = drafter.drafts.get(self.window.len() - 1)
                && sampler.finish_reason(&guessed(&drafter.drafts)).is_none()
            {
                self.enter(vec![Input { token, query: None, recorded: None }]).await;
            }
            self.next_loops().await;

            let (newest, verified) = (self.window.len() - 1, self.window[0].entries.len() == loops);
            let drafting = self.window[newest].entries.len() == drafter.pace.lead
                && drafter.drafts.len() == newest
                && newest < allowance;
            let (mut places, mut queries) = (Vec::new(), Vec::new());
            if verified {
                places.push(0);
                queries.extend(self.window[0].input.query.take());
            }
            if drafting {
                places.push(newest);
                queries.push(sampler.next_token_request(&guessed(&drafter.drafts)));
            }
            self.through_coda(&places).await;
            let mut readings = self.head(&places, queries).await;
            if drafting {
                drafter.drafts.extend(
                    readings.pop().and_then(|reading| reading.sampled).map(|(token, _)| token),
                );
            }
            if let Some(reading) = readings.pop() {
                let flight = self.window.remove(0);
                self.commit(flight);
                return (reading, loops);
            }
        }
    }

    /// Takes every token in flight through its own next loop, all in one batch.
    async fn next_loops(&mut self) {
        let mut passes = Vec::new();
        for place in 0..self.window.len() {
            passes.push(self.lap(self.window[place].entries.len(), &[place]).await);
        }
        let running: Vec<_> = passes.into_iter().map(|pass| self.run(pass)).collect();
        for pass in running {
            pass.await;
        }
    }

    /// Forgets the tokens in flight.
    fn withdraw(&mut self) {
        while let Some(flight) = self.window.pop() {
            self.core.withdraw(&flight.entries);
            self.len -= 1;
        }
        self.prelude.truncate(self.len);
        self.coda.truncate(self.len);
    }
}
