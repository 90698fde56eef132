//! From the state to an output vector, and from that to what is asked of its logits.

use gyre_kernels::{Backend, LogitsRequest, MatmulFusion, SamplerOutput};

use super::attention::AttendingChunk;
use super::ops::{Around, Ops};
use super::{Device, Result, output_row, previous_output_row};
use crate::architecture::network::{Choice, Network, Router};
use crate::op::{AccumulateOutput, CodaLayers, Guidance, Logits, PassChunk, chunks_of, rows_of};

impl<B: Backend> Device<B> {
    pub(super) fn coda(&mut self, network: &Network, batch: &[PassChunk]) -> Result<()> {
        self.begin(rows_of(batch, |op: &CodaLayers| &op.rows).map(|(_, row)| (row.state, 0)));
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        if let Some(Router { choice: Choice::Token { .. }, .. }) = network.recurrence.router {
            let weighted = self.route_weights(|row, _| row);
            std::mem::swap(&mut self.x, &mut self.spare[0]);
            self.ops.backend.gather(&self.inputs, &self.layers.states, &mut self.x);
            self.ops.backend.scatter_add(&self.spare[0], &weighted, 0, &mut self.x);
        }
        self.ops.normalise(network.exit_norm.as_ref(), &mut self.x);
        let chunks: Vec<_> = chunks_of::<CodaLayers>(batch)
            .map(|(op, range)| AttendingChunk { rows: &op.rows[range], kv: &op.kv })
            .collect();
        self.blocks(network, &chunks, &network.coda, 0..network.coda.len())?;
        if let Some((linear, activation)) = &network.transform {
            let around = Around { activation: *activation, ..Around::NOTHING };
            self.ops.linear(&self.x, linear, around, &mut self.spare[0]);
            std::mem::swap(&mut self.x, &mut self.spare[0]);
        }
        self.ops.normalise(network.final_norm.as_ref(), &mut self.x);

        let current = self.output_rows(output_row);
        let earlier = self.output_rows(previous_output_row);
        self.ops.backend.gather(&self.outputs, &current, &mut self.spare[0]);
        self.ops.backend.scatter(&self.spare[0], &earlier, &mut self.outputs);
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
        let (rows, backend) = (rows_of(batch, |op: &Guidance| &op.rows), &mut self.ops.backend);
        let (conditional, unconditional): (Vec<_>, Vec<_>) = rows
            .clone()
            .map(|(_, row)| (output_row(row.state), output_row(row.unconditional)))
            .unzip();
        backend.gather(&self.outputs, &conditional, &mut self.x);
        backend.gather(&self.outputs, &unconditional, &mut self.spare[0]);
        for (vectors, sign) in [(&self.x, 1.0), (&self.spare[0], -1.0)] {
            let to: Vec<_> =
                rows.clone().map(|(op, row)| (output_row(row.state), sign * op.scale)).collect();
            backend.scatter_add(vectors, &to, 0, &mut self.outputs);
        }
    }

    pub(super) fn logits(
        &mut self,
        network: &Network,
        batch: &[PassChunk],
    ) -> Result<Vec<SamplerOutput>> {
        let rows = rows_of(batch, |op: &Logits| &op.rows).map(|(_, row)| row);
        let mut queries: Vec<LogitsRequest> = rows.clone().map(|row| row.request.clone()).collect();
        // Each row's output vector, and the one of its earlier prediction.
        let outputs: Vec<_> = rows
            .map(|row| {
                let earlier = row.compare_with.map_or(previous_output_row(row.state), output_row);
                (output_row(row.state), earlier)
            })
            .collect();
        let Ops { backend, weights, .. } = &mut self.ops;
        let mut posted = Vec::new();
        for (queries, outputs) in
            queries.chunks_mut(B::MAX_LOGIT_ROWS).zip(outputs.chunks(B::MAX_LOGIT_ROWS))
        {
            // An earlier prediction is one more row of the product, not a vocabulary to keep.
            let mut wanted = outputs.iter().map(|output| output.0).collect::<Vec<_>>();
            for (query, output) in queries.iter_mut().zip(outputs) {
                if let Some(earlier) =
                    query.divergence.as_mut().and_then(|d| d.earlier_row.as_mut())
                {
                    *earlier = wanted.len();
                    wanted.push(output.1);
                }
            }
            backend.gather(&self.outputs, &wanted, &mut self.x);
            backend.matmul(
                &self.x,
                weights.matrix(network.head),
                MatmulFusion::default(),
                &mut self.spare[1],
            );
            posted.push(backend.post_read_logits(&self.spare[1], queries));
        }
        let mut readings = Vec::with_capacity(queries.len());
        for pending in posted {
            readings.extend(backend.collect(pending)?);
        }
        Ok(readings)
    }
}
