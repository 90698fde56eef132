//! Deciding where tokens exit, and reading their predictions out.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::op::{
    AccumulateOutput, CodaLayers, ExitSignals, KvView, Logits, ProjectKv, ProjectRow, WeightedState,
};

use super::{Flight, Input, Sequence, Watch};
use crate::validate::ValidatedRequest;
use crate::{Exit, KvRule};

impl Sequence<'_> {
    /// Decides which tokens exit after `done` loops.
    pub(super) async fn judge(&mut self, done: usize, active: &[usize], signals: &[ExitSignals]) {
        let ValidatedRequest { depth: rules, structure, .. } = self.validated;
        let (mut mixed, mut probed, mut queries, mut left) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (&place, signals) in active.iter().zip(signals) {
            let flight = &mut self.window[place];
            let leaves = match (&flight.input, flight.exit) {
                (_, Some(_)) => false,
                (Input { recorded: Some(exit), .. }, _) => *exit == done,
                (Input { query: None, .. }, _) => signals.routed_out,
                _ if rules.exit == Exit::Weighted => {
                    let weight = flight.watch.exit_probability(rules, done, signals);
                    mixed.push(WeightedState { state: flight.state.id, weight });
                    flight.coda = Some(done);
                    false
                }
                (Input { query: Some(query), .. }, _) => {
                    if let Some(probe) = Watch::probe(rules, done, query) {
                        probed.push(place);
                        queries.push(probe);
                    }
                    flight.watch.after_loop(rules, structure, done, signals)
                        && done >= rules.min_loops
                }
            };
            if leaves || (done == rules.loops && flight.exit.is_none()) {
                flight.exit = Some(done);
                left.push(place);
            }
        }
        self.run(AccumulateOutput { rows: mixed }).await;

        self.through_coda(&probed).await;
        for (&place, reading) in probed.iter().zip(self.head(&probed, queries).await) {
            let flight = &mut self.window[place];
            if flight.watch.after_probe(rules, &reading) && done >= rules.min_loops {
                // The probe has drawn the token already.
                (flight.exit, flight.reading) = (Some(done), Some(reading));
                left.push(place);
            }
        }
        if done < rules.loops {
            self.leave_early(done, left).await;
        }
    }

    async fn leave_early(&mut self, done: usize, left: Vec<usize>) {
        let ValidatedRequest { depth: rules, structure, .. } = self.validated;
        let backfill = rules.kv == KvRule::Backfill && !self.in_prompt;
        let (looping, stopped): (Vec<_>, Vec<_>) =
            left.into_iter().partition(|&place| backfill || self.window[place].exhaustive);

        // Further loops will overwrite the state, so what depends on it as it is must be taken now.
        let wanted = |&place: &usize| {
            let flight = &self.window[place];
            flight.coda != Some(done)
                && (flight.input.query.is_some() || (backfill && structure.num_coda_layers > 0))
        };
        self.through_coda(&looping.into_iter().filter(wanted).collect::<Vec<_>>()).await;

        if rules.kv == KvRule::StateCopy {
            // Loops with the same weights would project the same entries, so one stands for all.
            for lap in done..if structure.has_per_loop_weights { rules.loops } else { done + 1 } {
                let mut rows = Vec::new();
                for &place in &stopped {
                    let flight = &mut self.window[place];
                    let (state, position) = (flight.state.id, flight.position);
                    let slot = self.core.open(&mut flight.entries, self.context).await;
                    rows.extend(slot.map(|write_slot| ProjectRow { state, position, write_slot }));
                }
                self.run(ProjectKv { loop_index: lap as u32, rows }).await;
            }
        }
    }

    pub(super) async fn through_coda(&mut self, places: &[usize]) {
        let Some(&last) = places.last() else { return };
        if self.validated.structure.num_coda_layers > 0 {
            self.coda.extend_to(self.window[last].position as usize + 1, self.context).await;
        }
        for &place in places {
            self.window[place].coda = Some(self.window[place].entries.len());
        }
        let rows = places.iter().map(|&place| self.window[place].row_in(&self.coda)).collect();
        self.run(CodaLayers { rows, kv: KvView::causal(self.coda.kv_slots.clone()) }).await;
    }

    pub(super) async fn head(
        &self,
        places: &[usize],
        queries: Vec<LogitsRequest>,
    ) -> Vec<SamplerOutput> {
        let states = places.iter().map(|&place| self.window[place].state.id);
        // A prompt joins its cohort with the prediction of its first token.
        let in_step = !self.in_prompt || places.len() == 1;
        self.context.run(Logits::new(states, queries), self.pace.filter(|_| in_step)).await
    }

    /// Finishes the coda's cache, and answers the queries that no probe has answered.
    pub(super) async fn read_out(&mut self, fresh: &[usize]) -> Vec<(SamplerOutput, usize)> {
        let cached = self.validated.structure.num_coda_layers > 0;
        let full = self.in_prompt || self.validated.depth.kv == KvRule::Full;
        let those = |window: &[Flight], test: &dyn Fn(&Flight) -> bool| -> Vec<usize> {
            fresh.iter().copied().filter(|&place| test(&window[place])).collect()
        };
        let unread = |flight: &Flight| flight.input.query.is_some() && flight.reading.is_none();

        let pending =
            those(&self.window, &|flight| flight.coda < flight.exit && (cached || unread(flight)));
        self.through_coda(&pending).await;
        let asking = those(&self.window, &unread);
        let queries =
            asking.iter().filter_map(|&place| self.window[place].input.query.take()).collect();
        for (&place, reading) in asking.iter().zip(self.head(&asking, queries).await) {
            self.window[place].reading = Some(reading);
        }
        // Where an exit only picks the readout, later tokens see the coda at full depth.
        let early = those(&self.window, &|flight| {
            cached && full && flight.coda < Some(flight.entries.len())
        });
        self.through_coda(&early).await;

        let answer = |flight: &mut Flight| flight.reading.take().zip(flight.exit);
        self.window.iter_mut().filter_map(answer).collect()
    }
}
