//! One loop of the core, and the ops that fill in the core's KV cache for loops that a token
//! skipped.

use std::ops::Range;

use gyre_kernels::{Backend, DeviceError, KvLayer, MatmulFusion};

use super::attention::AttendingChunk;
use super::ops::{LayerOps, LinearFusion};
use super::router::sigmoid;
use super::{Result, TransformerRunner};
use crate::architecture::transformer::{DepthRouter, RouterKind, Transformer};
use crate::op::{
    AverageKv, CoreLayers, ExitSignals, KvView, LoopSpan, PassChunk, ProjectKv, ProjectRow,
    TokenRow, chunks_of, rows_of,
};

impl<B: Backend> TransformerRunner<B> {
    /// Runs these layers of one loop. The injection runs only with the core's first layer, and the
    /// norm, the gate and the router only with its last.
    pub(super) fn core(
        &mut self,
        transformer: &Transformer,
        batch: &[PassChunk],
        layers: Range<usize>,
    ) -> Result<Vec<ExitSignals>> {
        let rows = rows_of(batch, |op: &CoreLayers| &op.rows);
        self.begin_batch(rows.map(|(op, row)| (row.state, op.loop_index)));
        let begins_loop = layers.start == 0;
        let ends_loop = layers.end == transformer.core.len();
        if transformer.recurrence.router.is_some() && !(begins_loop && ends_loop) {
            // A router weighs the loop's output against the state from before the loop.
            return Err(DeviceError::Failed("a loop with a router cannot run in pieces".into()));
        }

        let LayerOps { backend, weights, .. } = &mut self.ops;
        let [state, input] = &mut self.scratch;
        if let Some(injection) = transformer.recurrence.injection.as_ref().filter(|_| begins_loop) {
            backend.gather(&self.hidden, &self.layers.states, state);
            backend.gather(&self.inputs, &self.layers.states, input);
            let matmul_fusion = MatmulFusion { addend: Some(&*input), ..MatmulFusion::default() };
            backend.matmul(
                state,
                weights.matrix(injection.state.matrix),
                matmul_fusion,
                &mut self.x,
            );
        } else {
            backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        }
        let chunks: Vec<_> = chunks_of::<CoreLayers>(batch)
            .map(|(op, range)| AttendingChunk { rows: &op.rows[range], kv: &op.kv })
            .collect();
        self.run_blocks(&chunks, &transformer.core, layers)?;
        let signals = if self.is_batch_empty() {
            Vec::new()
        } else if ends_loop {
            self.end_loop(transformer, batch)?
        } else {
            self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
            Vec::new()
        };
        // Only the rows that have reached the end of the loop have signals.
        let mut signals = signals.into_iter();
        let signals_of = |row: &TokenRow| if row.kv_only { None } else { signals.next() };
        let rows = chunks.iter().flat_map(|chunk| chunk.rows);
        Ok(rows.map(signals_of).map(Option::unwrap_or_default).collect())
    }

    /// Makes the last layer's output, in `x`, the new hidden state, and asks the gate or the
    /// router.
    fn end_loop(
        &mut self,
        transformer: &Transformer,
        batch: &[PassChunk],
    ) -> Result<Vec<ExitSignals>> {
        let recurrence = &transformer.recurrence;
        let mut signals = vec![ExitSignals::default(); self.layers.states.len()];
        self.ops.normalise(recurrence.norm.as_ref(), &mut self.x);

        let measures_change = chunks_of::<CoreLayers>(batch)
            .any(|(op, _)| matches!(op.span, LoopSpan::Whole { measure_change: true }));
        let changes = measures_change.then(|| {
            self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.scratch[0]);
            self.ops.backend.post_compare_rows(&self.scratch[0], &self.x)
        });
        if let Some(DepthRouter { kind: RouterKind::ExpertChoice { .. }, .. }) = recurrence.router {
            // Under expert choice, the loop's output is weighted and added to the state from before
            // it.
            let weighted = self.route_weights(|_, state| state);
            self.ops.backend.scatter_add(&self.x, &weighted, 0, &mut self.hidden);
            self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        } else {
            self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        }

        let gates = recurrence.gate.as_ref().map(|gate| {
            self.ops.linear(&self.x, gate, LinearFusion::NONE, &mut self.scratch[0]);
            self.ops.backend.post_download(&self.scratch[0])
        });
        if let Some(router) = &recurrence.router {
            let loop_of_row = self.ops.loop_of_each_row();
            let loops_done: Vec<_> = loop_of_row.iter().map(|&index| index as usize + 1).collect();
            self.reroute(transformer, router, &loops_done)?;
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

    pub(super) fn project_kv(&mut self, transformer: &Transformer, batch: &[PassChunk]) {
        let rows = rows_of(batch, |op: &ProjectKv| &op.rows);
        self.begin_batch(rows.clone().map(|(op, row)| (row.state, op.loop_index)));
        // The rows write their entries, and attend to nothing.
        let writer = |(_, &ProjectRow { state, position, write_slot })| TokenRow {
            write_slot: Some(write_slot),
            ..TokenRow::without_attention(state, position)
        };
        let rows: Vec<_> = rows.map(writer).collect();
        let kv = KvView::causal(Vec::new());
        self.plan(&[AttendingChunk { rows: &rows, kv: &kv }], &transformer.core);
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        for (index, block) in transformer.core.iter().enumerate() {
            let layer = KvLayer { index, num_layers: transformer.core.len() };
            self.layers.store_kv(&mut self.ops, &block.attention, layer, &self.x);
        }
    }

    pub(super) fn average_kv(&mut self, transformer: &Transformer, batch: &[PassChunk]) {
        let backend = &mut self.ops.backend;
        let cache = &mut self.layers.cache;
        for (_, row) in rows_of(batch, |op: &AverageKv| &op.rows) {
            backend.average_kv(&row.sources, row.destination, transformer.core.len(), cache);
        }
    }
}
