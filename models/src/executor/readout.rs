//! From the hidden state to an output vector, and from that to samples and scores.

use gyre_kernels::{Backend, LogitsRequest, MatmulFusion, SamplerOutput};

use super::attention::AttendingChunk;
use super::ops::{LayerOps, LinearFusion};
use super::{Result, TransformerRunner, output_row, previous_output_row};
use crate::architecture::transformer::{DepthRouter, RouterKind, Transformer};
use crate::op::{AccumulateOutput, CodaLayers, Guidance, Logits, PassChunk, chunks_of, rows_of};

impl<B: Backend> TransformerRunner<B> {
    pub(super) fn coda(&mut self, transformer: &Transformer, batch: &[PassChunk]) -> Result<()> {
        self.begin_batch(rows_of(batch, |op: &CodaLayers| &op.rows).map(|(_, row)| (row.state, 0)));
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        if let Some(DepthRouter { kind: RouterKind::TokenChoice { .. }, .. }) =
            transformer.recurrence.router
        {
            // Under token choice, the weighted result of all loops is added to the core's input.
            let weighted = self.route_weights(|row, _| row);
            std::mem::swap(&mut self.x, &mut self.scratch[0]);
            self.ops.backend.gather(&self.inputs, &self.layers.states, &mut self.x);
            self.ops.backend.scatter_add(&self.scratch[0], &weighted, 0, &mut self.x);
        }
        self.ops.normalise(transformer.exit_norm.as_ref(), &mut self.x);
        let chunks: Vec<_> = chunks_of::<CodaLayers>(batch)
            .map(|(op, range)| AttendingChunk { rows: &op.rows[range], kv: &op.kv })
            .collect();
        self.run_blocks(&chunks, &transformer.coda, 0..transformer.coda.len())?;
        if self.is_batch_empty() {
            return Ok(());
        }
        if let Some((linear, activation)) = &transformer.head_transform {
            let fusion = LinearFusion { activation: *activation, ..LinearFusion::NONE };
            self.ops.linear(&self.x, linear, fusion, &mut self.scratch[0]);
            std::mem::swap(&mut self.x, &mut self.scratch[0]);
        }
        self.ops.normalise(transformer.final_norm.as_ref(), &mut self.x);

        // The state's output vector becomes its previous one, and `x` takes its place.
        let current = self.output_rows(output_row);
        let earlier = self.output_rows(previous_output_row);
        self.ops.backend.gather(&self.outputs, &current, &mut self.scratch[0]);
        self.ops.backend.scatter(&self.scratch[0], &earlier, &mut self.outputs);
        self.ops.backend.scatter(&self.x, &current, &mut self.outputs);
        Ok(())
    }

    pub(super) fn accumulate_output(&mut self, batch: &[PassChunk]) {
        let rows = rows_of(batch, |op: &AccumulateOutput| &op.rows).map(|(_, row)| row);
        let states: Vec<_> = rows.clone().map(|row| row.state).collect();
        let weighted: Vec<_> = rows.map(|row| (output_row(row.state), row.weight)).collect();
        self.ops.backend.gather(&self.hidden, &states, &mut self.x);
        self.ops.backend.scatter_add(&self.x, &weighted, 0, &mut self.outputs);
    }

    pub(super) fn guidance(&mut self, batch: &[PassChunk]) {
        let rows = rows_of(batch, |op: &Guidance| &op.rows);
        let backend = &mut self.ops.backend;
        let (conditional, unconditional): (Vec<_>, Vec<_>) = rows
            .clone()
            .map(|(_, row)| (output_row(row.state), output_row(row.unconditional)))
            .unzip();
        backend.gather(&self.outputs, &conditional, &mut self.x);
        backend.gather(&self.outputs, &unconditional, &mut self.scratch[0]);
        for (vectors, sign) in [(&self.x, 1.0), (&self.scratch[0], -1.0)] {
            let to: Vec<_> =
                rows.clone().map(|(op, row)| (output_row(row.state), sign * op.scale)).collect();
            backend.scatter_add(vectors, &to, 0, &mut self.outputs);
        }
    }

    pub(super) fn logits(
        &mut self,
        transformer: &Transformer,
        batch: &[PassChunk],
    ) -> Result<Vec<SamplerOutput>> {
        let rows = rows_of(batch, |op: &Logits| &op.rows).map(|(_, row)| row);
        let mut requests: Vec<LogitsRequest> =
            rows.clone().map(|row| row.request.clone()).collect();
        // For each row, the indices in `self.outputs` of its output vector and of the one to
        // compare with.
        let outputs: Vec<_> = rows
            .map(|row| {
                let earlier = row.compare_with.map_or(previous_output_row(row.state), output_row);
                (output_row(row.state), earlier)
            })
            .collect();
        let LayerOps { backend, weights, .. } = &mut self.ops;
        let mut pending = Vec::new();
        for (requests, outputs) in
            requests.chunks_mut(B::MAX_LOGIT_ROWS).zip(outputs.chunks(B::MAX_LOGIT_ROWS))
        {
            // Earlier logits are computed again, as extra rows of the product. Keeping them would
            // take a whole vocabulary of values for each state.
            let mut wanted: Vec<_> = outputs.iter().map(|&(current, _)| current).collect();
            for (request, &(_, earlier)) in requests.iter_mut().zip(outputs) {
                if let Some(divergence) = &mut request.divergence
                    && let Some(earlier_row) = &mut divergence.earlier_row
                {
                    *earlier_row = wanted.len();
                    wanted.push(earlier);
                }
            }
            backend.gather(&self.outputs, &wanted, &mut self.x);
            backend.matmul(
                &self.x,
                weights.matrix(transformer.head),
                MatmulFusion::default(),
                &mut self.scratch[1],
            );
            pending.push(backend.post_read_logits(&self.scratch[1], requests));
        }
        let mut samples = Vec::with_capacity(requests.len());
        for chunk in pending {
            samples.extend(backend.collect(chunk)?);
        }
        Ok(samples)
    }
}
