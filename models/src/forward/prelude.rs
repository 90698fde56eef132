//! From tokens to the state that the loops start from.

use gyre_kernels::{Backend, Stream};

use super::ops::{Around, Ops};
use super::router::Route;
use super::{Device, Result, rows};
use crate::network::Network;
use crate::{Part, Start};

impl<B: Backend> Device<B> {
    /// Makes room for the batch's states, and clears their outputs for [`Stage::Mix`].
    fn claim_states(&mut self, network: &Network) {
        let (outputs, width) = (self.output_rows(false), network.shape.width);
        let (backend, recurrence) = (&mut self.ops.backend, &network.recurrence);
        let len = self.layers.states.iter().max().map_or(0, |&state| state as usize + 1);
        let inputs = (recurrence.injection.is_some() || recurrence.router.is_some())
            .then_some(&mut self.inputs);
        for rows in self.layers.memories.iter_mut().chain(inputs).chain([&mut self.hidden]) {
            backend.grow(len, width, rows);
        }
        self.routes.resize(len.max(self.routes.len()), Route::default());
        backend.grow(2 * len, width, &mut self.outputs);
        backend.zeros(outputs.len(), width, &mut self.x);
        backend.scatter(&self.x, &outputs, &mut self.outputs);
    }

    pub(super) fn prelude(&mut self, network: &Network, batch: &[Part]) -> Result<()> {
        self.claim_states(network);
        let Ops { backend, weights, .. } = &mut self.ops;
        let (tokens, positions): (Vec<_>, Vec<_>) =
            rows(batch).map(|(_, row)| (row.token, row.position)).unzip();
        backend.embed(
            weights.matrix(network.embedding),
            &tokens,
            network.embedding_scale,
            &mut self.x,
        );
        self.take_thoughts(batch);
        let Ops { backend, weights, .. } = &mut self.ops;
        if let Some(table) = network.positions {
            backend.embed(weights.matrix(table), &positions, 1.0, &mut self.spare[0]);
            backend.add(&self.spare[0], &mut self.x);
        }
        self.ops.normalise(network.embedding_norm.as_ref(), &mut self.x);
        self.blocks(network, batch, &network.prelude, 0..network.prelude.len())?;

        if let Some(injection) = &network.recurrence.injection {
            // The input's half of the injection is the same in every loop.
            self.ops.linear(&self.x, &injection.input, Around::NOTHING, &mut self.spare[0]);
            self.ops.backend.scatter(&self.spare[0], &self.layers.states, &mut self.inputs);
            self.start_states(network, batch, injection.sigma);
            return Ok(());
        }
        self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        if let Some(router) = &network.recurrence.router {
            self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.inputs);
            self.reroute(network, router, &vec![0; tokens.len()])?;
        }
        Ok(())
    }

    fn start_states(&mut self, network: &Network, batch: &[Part], sigma: f32) {
        let (mut streams, mut noisy, mut warm) =
            (Vec::<(Stream, f32)>::new(), Vec::new(), Vec::new());
        for (pass, row) in rows(batch) {
            match pass.start {
                Start::Noise(stream, scale) => {
                    streams.push((stream.fork(row.position.into()), scale * sigma));
                    noisy.push(row.state);
                }
                Start::Keep { normalise: true } => warm.push(row.state),
                Start::Keep { normalise: false } => {}
            }
        }
        self.ops.backend.noise(&streams, network.shape.width, &mut self.x);
        self.ops.backend.scatter(&self.x, &noisy, &mut self.hidden);
        self.ops.backend.gather(&self.hidden, &warm, &mut self.x);
        self.ops.normalise(network.exit_norm.as_ref(), &mut self.x);
        self.ops.backend.scatter(&self.x, &warm, &mut self.hidden);
    }
}
