//! One loop of the core, and the stages that fill in its cache for loops that did not run.

use std::ops::Range;

use gyre_kernels::{Backend, DeviceError, KvLayer, MatmulFusion};

use super::attention::AttendingChunk;
use super::ops::{Around, Ops};
use super::router::sigmoid;
use super::{Device, Result};
use crate::architecture::network::{Choice, Network, Router};
use crate::op::{
    AverageKv, CoreLayers, ExitSignals, KvView, LoopSpan, PassChunk, ProjectKv, ProjectRow,
    TokenRow, chunks_of, rows_of,
};

impl<B: Backend> Device<B> {
    /// Runs these layers of one loop. What begins and ends a loop runs only if they begin or end it.
    pub(super) fn core(
        &mut self,
        network: &Network,
        batch: &[PassChunk],
        layers: Range<usize>,
    ) -> Result<Vec<ExitSignals>> {
        let rows = rows_of(batch, |op: &CoreLayers| &op.rows);
        self.begin(rows.map(|(op, row)| (row.state, op.loop_index)));
        let (begins_loop, ends_loop) = (layers.start == 0, layers.end == network.core.len());
        if network.recurrence.router.is_some() && !(begins_loop && ends_loop) {
            // A router weighs the loop's output against the state from before the loop.
            return Err(DeviceError::Failed("a loop with a router cannot run in pieces".into()));
        }

        let (Ops { backend, weights, .. }, [state, input]) = (&mut self.ops, &mut self.spare);
        if let Some(injection) = network.recurrence.injection.as_ref().filter(|_| begins_loop) {
            backend.gather(&self.hidden, &self.layers.states, state);
            backend.gather(&self.inputs, &self.layers.states, input);
            let product = MatmulFusion { addend: Some(&*input), ..MatmulFusion::default() };
            backend.matmul(state, weights.matrix(injection.state.matrix), product, &mut self.x);
        } else {
            backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        }
        let chunks: Vec<_> = chunks_of::<CoreLayers>(batch)
            .map(|(op, range)| AttendingChunk { rows: &op.rows[range], kv: &op.kv })
            .collect();
        self.blocks(network, &chunks, &network.core, layers)?;
        if ends_loop {
            return self.end_loop(network, batch);
        }
        self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        Ok(vec![ExitSignals::default(); self.layers.states.len()])
    }

    /// Makes the last layer's output, in `x`, the new hidden state, and asks the gate or the router.
    fn end_loop(&mut self, network: &Network, batch: &[PassChunk]) -> Result<Vec<ExitSignals>> {
        let recurrence = &network.recurrence;
        let mut signals = vec![ExitSignals::default(); self.layers.states.len()];
        self.ops.normalise(recurrence.norm.as_ref(), &mut self.x);

        let measures_change = chunks_of::<CoreLayers>(batch)
            .any(|(op, _)| matches!(op.span, LoopSpan::Whole { measure_change: true }));
        let changes = measures_change.then(|| {
            self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.spare[0]);
            self.ops.backend.post_compare_rows(&self.spare[0], &self.x)
        });
        if let Some(Router { choice: Choice::Expert { .. }, .. }) = recurrence.router {
            let weighted = self.route_weights(|_, state| state);
            self.ops.backend.scatter_add(&self.x, &weighted, 0, &mut self.hidden);
            self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        } else {
            self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        }

        let gates = recurrence.gate.as_ref().map(|gate| {
            self.ops.linear(&self.x, gate, Around::NOTHING, &mut self.spare[0]);
            self.ops.backend.post_download(&self.spare[0])
        });
        if let Some(router) = &recurrence.router {
            let rows = rows_of(batch, |op: &CoreLayers| &op.rows);
            let loops_done: Vec<_> = rows.map(|(op, _)| op.loop_index as usize + 1).collect();
            self.reroute(network, router, &loops_done)?;
            for (row, &state) in self.layers.states.iter().enumerate() {
                signals[row].routed_out = self.routes[state as usize].loops <= loops_done[row];
            }
        }
        if let Some(changes) = changes {
            for (signal, change) in signals.iter_mut().zip(self.ops.backend.collect(changes)?) {
                signal.change = change;
            }
        }
        if let Some(logits) = gates {
            for (signal, logit) in signals.iter_mut().zip(self.ops.backend.collect(logits)?) {
                signal.gate = sigmoid(logit);
            }
        }
        Ok(signals)
    }

    pub(super) fn project_kv(&mut self, network: &Network, batch: &[PassChunk]) {
        let rows = rows_of(batch, |op: &ProjectKv| &op.rows);
        self.begin(rows.clone().map(|(op, row)| (row.state, op.loop_index)));
        // The rows write their entries, and attend to nothing.
        let writer = |(_, &ProjectRow { state, position, write_slot })| TokenRow {
            write_slot: Some(write_slot),
            ..TokenRow::without_attention(state, position)
        };
        let rows: Vec<_> = rows.map(writer).collect();
        self.plan(network, &[AttendingChunk { rows: &rows, kv: &KvView::causal(Vec::new()) }]);
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        for (index, block) in network.core.iter().enumerate() {
            let layer = KvLayer { index, num_layers: network.core.len() };
            self.layers.store_kv(&mut self.ops, &block.attention, layer, &self.x);
        }
    }

    pub(super) fn average_kv(&mut self, network: &Network, batch: &[PassChunk]) {
        let (backend, cache) = (&mut self.ops.backend, &mut self.layers.cache);
        for (_, row) in rows_of(batch, |op: &AverageKv| &op.rows) {
            backend.average_kv(&row.sources, row.destination, network.core.len(), cache);
        }
    }
}
