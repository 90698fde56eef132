//! Self-speculation across loops: one request fills the batch by itself.
//!
//! The next token is drafted from an early loop and starts at once, while the tokens before it go
//! on to full depth in the same batches. Every token that is kept has run every loop on the true
//! tokens before it, so the output is that of plain decoding. A wrong draft only loses its work.

use gyre_kernels::BackendEconomics;
use gyre_models::ModelInfo;

use super::{LoopedSequence, TokenInput};
use crate::decoders::causal::TokenPrediction;

/// The weight of the latest draft in the moving average of the acceptance rate.
const LATEST_DRAFT_WEIGHT: f32 = 1.0 / 8.0;
/// While drafts fail, drafting pauses for a number of tokens that doubles from the first of these
/// up to the second.
const MIN_PAUSE: u32 = 4;
const MAX_PAUSE: u32 = 256;

/// When a request drafts, and how often its drafts must be right.
#[derive(Clone, Copy)]
pub(in crate::decoders) struct SpeculationConfig {
    /// The loops that a token runs before the next one is drafted from it.
    draft_loops: usize,
    /// The acceptance rate at which drafts just pay for their extra readouts.
    break_even_rate: f32,
    /// See [`BackendEconomics::free_rows`].
    free_rows: usize,
}

impl SpeculationConfig {
    pub(in crate::decoders) fn new(
        loops: usize,
        model: &ModelInfo,
        economics: &BackendEconomics,
    ) -> Self {
        let draft_loops = loops.div_ceil(4);
        // Costs are counted in the weights that a batch reads.
        let mut loop_cost = 0.0;
        let mut readout_cost = (model.vocab_size * model.width) as f32;
        for stage in &model.stages {
            match stage.name {
                "core" => loop_cost = stage.parameters as f32,
                "coda" => readout_cost += 2.0 * stage.parameters as f32,
                _ => {}
            }
        }
        let break_even_rate = readout_cost / (readout_cost + draft_loops as f32 * loop_cost);
        Self { draft_loops, break_even_rate, free_rows: economics.free_rows }
    }
}

/// A request's pending drafts, and how its earlier ones have fared.
pub(super) struct Drafter {
    config: SpeculationConfig,
    /// Guesses at the tokens after the output, oldest first.
    drafts: Vec<u32>,
    acceptance_rate: f32,
    /// Tokens until drafting is tried again, while the acceptance rate is too low.
    pause_left: u32,
    next_pause: u32,
}

impl Drafter {
    pub(super) fn new(config: SpeculationConfig) -> Self {
        // Start as if one draft had been accepted at the break-even rate.
        let acceptance_rate =
            config.break_even_rate + LATEST_DRAFT_WEIGHT * (1.0 - config.break_even_rate);
        Self { config, drafts: Vec::new(), acceptance_rate, pause_left: 0, next_pause: MIN_PAUSE }
    }

    /// Compares the oldest draft, if there is one, with the true token, and returns whether it was
    /// right. A wrong draft discards all the later ones.
    fn verify(&mut self, token: u32) -> Option<bool> {
        self.pause_left = self.pause_left.saturating_sub(1);
        let accepted = *self.drafts.first()? == token;
        self.acceptance_rate += LATEST_DRAFT_WEIGHT * (f32::from(accepted) - self.acceptance_rate);
        if accepted {
            self.drafts.remove(0);
            self.next_pause = MIN_PAUSE;
        } else {
            self.drafts.clear();
            if self.acceptance_rate < self.config.break_even_rate {
                self.pause_left = self.next_pause;
                self.next_pause = MAX_PAUSE.min(2 * self.next_pause);
            }
        }
        Some(accepted)
    }

    /// How many drafts may be pending now.
    fn max_drafts(&self, loops: usize, num_running: usize) -> usize {
        let tokens_in_flight = loops.div_ceil(self.config.draft_loops);
        if num_running * tokens_in_flight > self.config.free_rows {
            0
        } else if self.acceptance_rate >= self.config.break_even_rate {
            tokens_in_flight
        } else {
            // After each pause, one draft tests whether drafting pays again.
            usize::from(self.pause_left == 0)
        }
    }

    /// The output as it will be if every pending draft is right.
    fn drafted_output(&self, output: &[u32]) -> Vec<u32> {
        [output, &self.drafts].concat()
    }
}

impl LoopedSequence<'_> {
    /// Like [`Self::feed`] for the last token of `output`, which may be in flight already as a
    /// draft.
    ///
    /// That token is `in_flight[0]`, and `in_flight[i + 1]` is the token of `drafts[i]`.
    pub(super) async fn feed_speculatively(
        &mut self,
        input: TokenInput,
        output: &[u32],
        drafter: &mut Drafter,
    ) -> TokenPrediction {
        let sampler = &self.request.sampler;
        let loops = self.request.depth.loops;
        let draft_loops = drafter.config.draft_loops;
        if let Some(accepted) = drafter.verify(input.id) {
            if let Some(observer) = self.context.observer() {
                observer.drafted(accepted);
            }
            if !accepted {
                self.rollback();
            }
        }
        if let Some(accepted_draft) = self.in_flight.first_mut() {
            accepted_draft.input = input;
        } else {
            self.run_prelude(vec![input]).await;
        }
        loop {
            let max_drafts = drafter.max_drafts(loops, self.context.num_running());
            let loops_between_readouts = if max_drafts > 0 { draft_loops } else { loops };
            self.cohort = Some(loops_between_readouts as u32);
            // The newest draft starts only now, once the draft before it has not been found wrong.
            if let Some(&draft) = drafter.drafts.get(self.in_flight.len() - 1)
                && sampler.may_continue(&drafter.drafted_output(output))
            {
                let mask = sampler.start_mask(&drafter.drafted_output(output), self.context);
                self.run_prelude(vec![TokenInput { mask, ..TokenInput::new(draft, None) }]).await;
            }
            self.run_next_loops().await;

            // One readout serves the oldest token, if it is done, and the newest, if it can draft.
            let newest = self.in_flight.len() - 1;
            let makes_draft = self.in_flight[newest].loops_done() == draft_loops
                && drafter.drafts.len() == newest
                && newest < max_drafts
                && self.in_flight[newest].input.mask.finish_reason().await.is_none();
            let mut indices = Vec::new();
            let mut requests = Vec::new();
            if self.in_flight[0].loops_done() == loops {
                indices.push(0);
                requests.extend(self.in_flight[0].input.logits_request.take());
            }
            if makes_draft {
                indices.push(newest);
                requests.push(sampler.next_token_request(&drafter.drafted_output(output)));
            }
            self.run_coda(&indices).await;
            let mut outputs = self.run_head(&indices, requests).await;
            if makes_draft && let Some((draft, _)) = outputs.pop().and_then(|output| output.sampled)
            {
                drafter.drafts.push(draft);
            }
            if let Some(output) = outputs.pop() {
                let oldest = self.in_flight.remove(0);
                self.retire(oldest);
                return TokenPrediction { output, loops };
            }
        }
    }

    /// Takes every token in flight through its own next loop, all in one batch.
    async fn run_next_loops(&mut self) {
        // Allocating a slot may wait for a page, so post no pass until all are prepared.
        let mut passes = Vec::new();
        for index in 0..self.in_flight.len() {
            passes.push(self.prepare_loop(self.in_flight[index].loops_done(), &[index]).await);
        }
        let posted: Vec<_> = passes.into_iter().map(|pass| self.run(pass)).collect();
        for pass in posted {
            pass.await;
        }
    }

    /// Drops the tokens in flight, and frees their slots.
    fn rollback(&mut self) {
        while let Some(token) = self.in_flight.pop() {
            self.core.rollback(&token.loop_slots);
            self.num_tokens -= 1;
        }
        self.prelude.truncate(self.num_tokens);
        self.coda.truncate(self.num_tokens);
    }
}
