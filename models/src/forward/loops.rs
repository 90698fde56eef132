//! One loop of the core, and the stages that fill in its cache for loops that did not run.

use std::ops::Range;

use gyre_kernels::{Backend, KvLayer, Product};

use super::ops::{Around, Ops};
use super::router::sigmoid;
use super::{Device, Result, rows};
use crate::network::{Choice, Network, Router};
use crate::{Part, Readout};

impl<B: Backend> Device<B> {
    pub(super) fn core(
        &mut self,
        network: &Network,
        batch: &[Part],
        layers: Range<usize>,
        readouts: &mut [Readout],
    ) -> Result<()> {
        let (recurrence, [state, input]) = (&network.recurrence, &mut self.spare);
        let Ops { backend, weights, .. } = &mut self.ops;
        if let Some(injection) = &recurrence.injection {
            backend.gather(&self.hidden, &self.layers.states, state);
            backend.gather(&self.inputs, &self.layers.states, input);
            let product = Product { addend: Some(&*input), ..Product::default() };
            backend.matmul(state, weights.matrix(injection.state.matrix), product, &mut self.x);
        } else {
            backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        }
        self.blocks(network, batch, &network.core, layers)?;
        self.ops.normalise(recurrence.norm.as_ref(), &mut self.x);

        let changes = batch.iter().any(|part| part.pass.measure).then(|| {
            self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.spare[0]);
            self.ops.backend.post_compare(&self.spare[0], &self.x)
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
            let done: Vec<_> = rows(batch).map(|(pass, _)| pass.lap as usize + 1).collect();
            self.reroute(network, router, &done)?;
            for ((readout, &state), done) in readouts.iter_mut().zip(&self.layers.states).zip(done)
            {
                readout.routed_out = self.routes[state as usize].loops <= done;
            }
        }
        if let Some(changes) = changes {
            let changes = self.ops.backend.collect(changes)?;
            readouts.iter_mut().zip(changes).for_each(|(readout, change)| readout.change = change);
        }
        if let Some(logits) = gates {
            let logits = self.ops.backend.collect(logits)?;
            readouts
                .iter_mut()
                .zip(logits)
                .for_each(|(readout, logit)| readout.gate = sigmoid(logit));
        }
        Ok(())
    }

    pub(super) fn project(&mut self, network: &Network, batch: &[Part]) {
        self.plan(network, batch);
        self.ops.backend.gather(&self.hidden, &self.layers.states, &mut self.x);
        for (index, block) in network.core.iter().enumerate() {
            let layer = KvLayer { index, of: network.core.len() };
            self.layers.store_kv(&mut self.ops, &block.attention, layer, &self.x);
        }
    }

    pub(super) fn average(&mut self, network: &Network, batch: &[Part]) {
        for Part { pass, range } in batch {
            let shares = pass.keys.chunks(pass.keys.len() / pass.rows.len());
            for (row, sources) in pass.rows.iter().zip(shares).take(range.end).skip(range.start) {
                if let Some(slot) = row.write {
                    self.ops.backend.average_kv(
                        sources,
                        slot,
                        network.core.len(),
                        &mut self.layers.cache,
                    );
                }
            }
        }
    }
}
