//! From the state to an output vector, and from that to what is asked of its logits.

use gyre_kernels::{Backend, Product, Query};

use super::ops::{Around, Ops};
use super::{Device, Result, rows};
use crate::network::{Choice, Network, Router};
use crate::{Part, Readout};

impl<B: Backend> Device<B> {
    pub(super) fn coda(&mut self, network: &Network, batch: &[Part]) -> Result<()> {
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        if let Some(Router { choice: Choice::Token { .. }, .. }) = network.recurrence.router {
            let weighted = self.route_weights(|row, _| row);
            std::mem::swap(&mut self.x, &mut self.spare[0]);
            self.ops.backend.gather(&self.inputs, &self.layers.states, &mut self.x);
            self.ops.backend.scatter_add(&self.spare[0], &weighted, 0, &mut self.x);
        }
        self.ops.normalise(network.exit_norm.as_ref(), &mut self.x);
        self.blocks(network, batch, &network.coda, 0..network.coda.len())?;
        if let Some((linear, activation)) = &network.transform {
            let around = Around { activation: *activation, ..Around::NOTHING };
            self.ops.linear(&self.x, linear, around, &mut self.spare[0]);
            std::mem::swap(&mut self.x, &mut self.spare[0]);
        }
        self.ops.normalise(network.final_norm.as_ref(), &mut self.x);

        let (current, earlier) = (self.output_rows(false), self.output_rows(true));
        self.ops.backend.gather(&self.outputs, &current, &mut self.spare[0]);
        self.ops.backend.scatter(&self.spare[0], &earlier, &mut self.outputs);
        self.ops.backend.scatter(&self.x, &current, &mut self.outputs);
        Ok(())
    }

    pub(super) fn mix(&mut self, batch: &[Part]) {
        let weighted: Vec<_> = rows(batch).map(|(_, row)| (2 * row.state, row.weight)).collect();
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        self.ops.backend.scatter_add(&self.x, &weighted, 0, &mut self.outputs);
    }

    pub(super) fn guide(&mut self, batch: &[Part]) {
        let (own, backend) = (self.output_rows(false), &mut self.ops.backend);
        let others: Vec<_> =
            rows(batch).map(|(_, row)| 2 * row.other.unwrap_or(row.state)).collect();
        backend.gather(&self.outputs, &own, &mut self.x);
        backend.gather(&self.outputs, &others, &mut self.spare[0]);
        for (vectors, sign) in [(&self.x, 1.0), (&self.spare[0], -1.0)] {
            let to: Vec<_> =
                rows(batch).map(|(_, row)| (2 * row.state, sign * row.weight)).collect();
            backend.scatter_add(vectors, &to, 0, &mut self.outputs);
        }
    }

    pub(super) fn head(
        &mut self,
        network: &Network,
        batch: &[Part],
        readouts: &mut [Readout],
    ) -> Result<()> {
        let mut queries: Vec<Query> =
            batch.iter().flat_map(|part| &part.pass.queries[part.range.clone()]).cloned().collect();
        // Each row's output vector, and the one of its earlier prediction.
        let outputs: Vec<_> = rows(batch)
            .map(|(_, row)| (2 * row.state, row.other.map_or(2 * row.state + 1, |other| 2 * other)))
            .collect();
        let Ops { backend, weights, .. } = &mut self.ops;
        let mut posted = Vec::new();
        for (queries, outputs) in
            queries.chunks_mut(B::LOGIT_ROWS).zip(outputs.chunks(B::LOGIT_ROWS))
        {
            // An earlier prediction is one more row of the product, not a vocabulary to keep.
            let mut wanted = outputs.iter().map(|output| output.0).collect::<Vec<_>>();
            for (query, output) in queries.iter_mut().zip(outputs) {
                if let Some(earlier) = query.divergence.as_mut().and_then(|d| d.earlier.as_mut()) {
                    *earlier = wanted.len();
                    wanted.push(output.1);
                }
            }
            backend.gather(&self.outputs, &wanted, &mut self.x);
            backend.matmul(
                &self.x,
                weights.matrix(network.head),
                Product::default(),
                &mut self.spare[1],
            );
            posted.push(backend.post_read(&self.spare[1], queries));
        }
        for (readings, readouts) in posted.into_iter().zip(readouts.chunks_mut(B::LOGIT_ROWS)) {
            let readings = backend.collect(readings)?;
            readouts
                .iter_mut()
                .zip(readings)
                .for_each(|(readout, reading)| readout.reading = reading);
        }
        Ok(())
    }
}
