//! Deciding where tokens exit, and reading their predictions out through the coda and the head.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::op::{
    AccumulateOutput, CodaLayers, ExitSignals, KvView, Logits, ProjectKv, ProjectRow, WeightedState,
};

use super::{InFlightToken, LoopedSequence};
use crate::Exit;
use crate::decoders::looped::exit::probe_request;
use crate::kv::OwedAfterExit;
use crate::validate::ValidatedRequest;

impl LoopedSequence<'_> {
    /// Decides which of the `active` tokens exit after `loops_done` loops, given their `signals`
    /// from that loop.
    pub(super) async fn check_exit(
        &mut self,
        loops_done: usize,
        active: &[usize],
        signals: &[ExitSignals],
    ) {
        let ValidatedRequest { depth, structure, .. } = self.request;
        let may_exit = loops_done >= depth.min_loops;
        let mut weighted_states = Vec::new();
        let mut probed = Vec::new();
        let mut probe_requests = Vec::new();
        let mut exited = Vec::new();
        for (&index, signals) in active.iter().zip(signals) {
            let token = &mut self.in_flight[index];
            if token.exit_loop.is_some() {
                continue;
            }
            let exits = match (token.input.replayed_exit, &token.input.logits_request) {
                (Some(exit_loop), _) => exit_loop == loops_done,
                // A prompt token that is not read out needs no exit, unless a router drops it.
                (None, None) => signals.routed_out,
                (None, Some(_)) if depth.exit == Exit::Weighted => {
                    let weight = token.exit_state.record_gate(depth, loops_done, signals.gate);
                    weighted_states.push(WeightedState { state: token.state.id, weight });
                    // The head reads the weighted sum, which the coda must not overwrite.
                    token.coda_loop = Some(loops_done);
                    false
                }
                (None, Some(request)) => {
                    if let Some(request) = probe_request(depth, loops_done, request) {
                        probed.push(index);
                        probe_requests.push(request);
                    }
                    token.exit_state.exits_by_signals(depth, structure, loops_done, signals)
                        && may_exit
                }
            };
            if exits || loops_done == depth.loops {
                token.exit_loop = Some(loops_done);
                exited.push(index);
            }
        }
        self.run(AccumulateOutput { rows: weighted_states }).await;

        self.run_coda(&probed).await;
        let probes = self.run_head(&probed, probe_requests).await;
        for (&index, probe) in probed.iter().zip(probes) {
            let token = &mut self.in_flight[index];
            if token.exit_state.exits_by_probe(depth, &probe) && may_exit {
                token.exit_loop = Some(loops_done);
                // The probe has drawn the next token already.
                token.head_output = Some(probe);
                exited.push(index);
            }
        }
        if loops_done < depth.loops {
            self.exit_early(loops_done, exited).await;
        }
    }

    /// Does what cannot wait for the tokens that have just `exited` before the last loop.
    async fn exit_early(&mut self, loops_done: usize, exited: Vec<usize>) {
        let ValidatedRequest { depth, structure, .. } = self.request;
        let backfills = depth.kv.backfills() && !self.in_prompt;
        let (still_looping, stopped): (Vec<_>, Vec<_>) = exited
            .into_iter()
            .partition(|&index| backfills || self.in_flight[index].runs_every_loop);

        // Further loops will overwrite a token's state, so the coda must read the exit's state now:
        // for the token's prediction, or under backfill for the coda's own KV entries.
        let needs_coda_entries = backfills && structure.num_coda_layers > 0;
        let needs_coda = |&index: &usize| {
            let token = &self.in_flight[index];
            token.coda_loop != Some(loops_done)
                && (token.input.logits_request.is_some() || needs_coda_entries)
        };
        self.run_coda(&still_looping.into_iter().filter(needs_coda).collect::<Vec<_>>()).await;

        if depth.kv.owed_after_exit() == OwedAfterExit::Projection {
            self.project_skipped_loops(loops_done, &stopped).await;
        }
    }

    /// Fills the skipped loops of the `stopped` tokens with keys and values from their exit states.
    async fn project_skipped_loops(&mut self, loops_done: usize, stopped: &[usize]) {
        let ValidatedRequest { depth, structure, .. } = self.request;
        // Loops with the same weights would project the same entries, so one stands in for all.
        let end = if structure.has_per_loop_weights { depth.loops } else { loops_done + 1 };
        for loop_index in loops_done..end {
            let mut rows = Vec::new();
            for &index in stopped {
                let token = &mut self.in_flight[index];
                let slot = self.core.push_loop_slot(&mut token.loop_slots, self.context).await;
                if let Some(write_slot) = slot {
                    rows.push(ProjectRow {
                        state: token.state.id,
                        position: token.position,
                        write_slot,
                    });
                }
            }
            self.run(ProjectKv { loop_index: loop_index as u32, rows }).await;
        }
    }

    /// Takes these tokens' current states through the coda, which leaves their outputs for the
    /// head.
    pub(super) async fn run_coda(&mut self, indices: &[usize]) {
        let Some(&last) = indices.last() else { return };
        if self.request.structure.num_coda_layers > 0 {
            self.coda.extend_to(self.in_flight[last].position as usize + 1, self.context).await;
        }
        for &index in indices {
            let token = &mut self.in_flight[index];
            token.coda_loop = Some(token.loops_done());
        }
        let rows = indices.iter().map(|&index| self.in_flight[index].row_in(&self.coda)).collect();
        self.run(CodaLayers { rows, kv: KvView::causal(self.coda.kv_slots.clone()) }).await;
    }

    /// Answers one request for each of these tokens, from the output of its latest coda pass.
    pub(super) async fn run_head(
        &self,
        indices: &[usize],
        mut requests: Vec<LogitsRequest>,
    ) -> Vec<SamplerOutput> {
        for (&index, request) in indices.iter().zip(&mut requests) {
            self.in_flight[index].input.mask.apply_to(request).await;
        }
        let states = indices.iter().map(|&index| self.in_flight[index].state.id);
        // A request joins its cohort when it predicts its first token, which takes a single row.
        let is_in_cohort = !self.in_prompt || indices.len() == 1;
        self.context.run(Logits::new(states, requests), self.cohort.filter(|_| is_in_cohort)).await
    }

    /// Writes the coda's entries of the `new_tokens`, and answers the logits requests that no probe
    /// has answered.
    pub(super) async fn read_out(&mut self, new_tokens: &[usize]) {
        let coda_has_kv = self.request.structure.num_coda_layers > 0;
        let awaits_head = |token: &InFlightToken| {
            token.input.logits_request.is_some() && token.head_output.is_none()
        };

        let before_coda = self.select(new_tokens, |token| {
            token.coda_loop < token.exit_loop && (coda_has_kv || awaits_head(token))
        });
        self.run_coda(&before_coda).await;

        let before_head = self.select(new_tokens, awaits_head);
        let requests = (before_head.iter())
            .filter_map(|&index| self.in_flight[index].input.logits_request.take())
            .collect();
        let outputs = self.run_head(&before_head, requests).await;
        for (&index, output) in before_head.iter().zip(outputs) {
            self.in_flight[index].head_output = Some(output);
        }

        // Where an exit only picks the readout, later tokens must see the coda's entries at full
        // depth, so a token that was read out early goes through the coda again.
        if coda_has_kv && (self.in_prompt || self.request.depth.kv.runs_every_loop()) {
            let read_out_early =
                self.select(new_tokens, |token| token.coda_loop < Some(token.loops_done()));
            self.run_coda(&read_out_early).await;
        }
    }

    /// The `indices` whose tokens meet a condition.
    fn select(&self, indices: &[usize], condition: impl Fn(&InFlightToken) -> bool) -> Vec<usize> {
        indices.iter().copied().filter(|&index| condition(&self.in_flight[index])).collect()
    }
}
