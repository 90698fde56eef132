//! The two forms of drafting from early loops, between which `draft_planner` chooses.
//!
//! Both are for tokens that run every loop. A draft's early loops are the very ones that plain
//! decoding would run, so an accepted draft has wasted nothing but its early readout.

use super::speculation::{Draft, PendingDrafts, drafted_output};
use super::{LoopedSequence, TokenInput};
use crate::decoders::looped::draft_planner::{DraftPlanner, GroupLimits};
use crate::decoders::speculation::{DraftInput, MAX_DRAFTS};

impl LoopedSequence<'_> {
    /// Takes all tokens in flight through their next loops until the first has been read out. The
    /// newest token makes a draft after `draft_loops`, unless that is `None`.
    ///
    /// The current token is `in_flight[0]`, and `in_flight[i + 1]` is the token of `drafts[i]`.
    pub(super) async fn run_wavefront(
        &mut self,
        output: &[u32],
        drafts: &mut PendingDrafts,
        draft_loops: Option<usize>,
    ) {
        let loops = self.request.depth.loops;
        self.cohort = draft_loops.map(|loops_between_readouts| loops_between_readouts as u32);
        while self.in_flight[0].head_output.is_none() {
            // The newest draft starts only now, once the draft before it has not been found wrong.
            if drafts.len() == self.in_flight.len()
                && let Some(input) = self.newest_draft_input(output, drafts).await
            {
                self.run_prelude(vec![input]).await;
            }
            self.run_next_loops().await;

            // One readout serves the oldest token, if it is done, and the newest, if it can draft.
            let newest = self.in_flight.len() - 1;
            let mut indices = Vec::new();
            let mut requests = Vec::new();
            let oldest_is_done = self.in_flight[0].loops_done() == loops;
            if oldest_is_done {
                indices.push(0);
                requests.extend(self.in_flight[0].input.logits_request.take());
            }
            if Some(self.in_flight[newest].loops_done()) == draft_loops
                && let Some(request) = self.draft_request(output.len() + newest).await
            {
                indices.push(newest);
                requests.push(request);
            }
            self.run_coda(&indices).await;
            let mut outputs = self.run_head(&indices, requests).await.into_iter();
            if oldest_is_done {
                self.in_flight[0].exit_loop = Some(loops);
                self.in_flight[0].head_output = outputs.next();
            }
            drafts.extend(outputs.next().as_ref().and_then(Draft::from_early_loop));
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

    /// Takes `input` and a chain of drafts through the early loops one by one, and then through the
    /// later loops and the readout together. Nothing may be in flight before.
    pub(super) async fn run_group(
        &mut self,
        input: TokenInput,
        output: &[u32],
        drafts: &mut PendingDrafts,
        planner: &DraftPlanner,
        limits: GroupLimits,
    ) {
        let draft_loops = planner.draft_loops();
        self.cohort = Some(draft_loops as u32);
        let mut chance_all_hold = 1.0;
        let mut next_input = Some(input);
        while let Some(input) = next_input.take() {
            let newest = self.run_prelude(vec![input]).await;
            for loop_index in 0..draft_loops {
                let pass = self.prepare_loop(loop_index, &newest).await;
                self.run(pass).await;
            }
            if chance_all_hold < limits.min_chance_to_draft || drafts.len() == MAX_DRAFTS {
                break;
            }
            let Some(request) = self.draft_request(output.len() + drafts.len()).await else {
                break;
            };
            self.run_coda(&newest).await;
            let answer = self.run_head(&newest, vec![request]).await.remove(0);
            drafts.extend(Draft::from_early_loop(&answer));
            chance_all_hold *= planner.chance(answer.margin);
            if chance_all_hold >= limits.min_chance_to_feed {
                next_input = self.newest_draft_input(output, drafts).await;
            }
        }
        // The group leaves its cohort, which would otherwise wait at the head for all these loops.
        self.cohort = None;
        self.run_to_readout(draft_loops, &Vec::from_iter(0..self.in_flight.len())).await;
    }

    async fn newest_draft_input(
        &self,
        output: &[u32],
        drafts: &PendingDrafts,
    ) -> Option<TokenInput> {
        let drafted_output = drafted_output(output, drafts);
        let input = DraftInput::of_last(&drafted_output, &self.request.sampler, self.context).await;
        input.map(TokenInput::from)
    }
}
