//! From tokens to the state that the loops start from.

use gyre_kernels::{Backend, RngKey};

use super::attention::AttendingChunk;
use super::ops::{Around, Ops};
use super::router::Route;
use super::{Device, Result, output_row};
use crate::architecture::network::Network;
use crate::op::{Embed, EmbedRow, LoopStart, PassChunk, RowInput, TokenRow, chunks_of, rows_of};

impl<B: Backend> Device<B> {
    /// Makes room for the batch's states, and zeroes their output vectors, which
    /// [`AccumulateOutput`](crate::op::AccumulateOutput) adds to.
    fn claim_states(&mut self, network: &Network) {
        let (outputs, width) = (self.output_rows(output_row), network.shape.width);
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

    pub(super) fn embed(&mut self, network: &Network, batch: &[PassChunk]) -> Result<()> {
        let rows: Vec<EmbedRow> =
            rows_of(batch, |op: &Embed| &op.rows).map(|(_, &row)| row).collect();
        self.begin(rows.iter().map(|embed| (embed.row.state, 0)));
        self.claim_states(network);
        let Ops { backend, weights, .. } = &mut self.ops;
        // A thought's row looks up any token, and is then overwritten.
        let token = |row: &EmbedRow| if let RowInput::Token(token) = row.input { token } else { 0 };
        let tokens: Vec<_> = rows.iter().map(token).collect();
        backend.embed(
            weights.matrix(network.embedding),
            &tokens,
            network.embedding_scale,
            &mut self.x,
        );
        self.take_thoughts(&rows);
        let Ops { backend, weights, .. } = &mut self.ops;
        if let Some(table) = network.positions {
            let positions: Vec<_> = rows.iter().map(|embed| embed.row.position).collect();
            backend.embed(weights.matrix(table), &positions, 1.0, &mut self.spare[0]);
            backend.add(&self.spare[0], &mut self.x);
        }
        self.ops.normalise(network.embedding_norm.as_ref(), &mut self.x);
        let token_rows: Vec<TokenRow> = rows.iter().map(|embed| embed.row).collect();
        let mut later_rows = &token_rows[..];
        let mut chunks = Vec::new();
        for (op, range) in chunks_of::<Embed>(batch) {
            let (rows, rest) = later_rows.split_at(range.len());
            chunks.push(AttendingChunk { rows, kv: &op.kv });
            later_rows = rest;
        }
        self.blocks(network, &chunks, &network.prelude, 0..network.prelude.len())?;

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

    fn start_states(&mut self, network: &Network, batch: &[PassChunk], sigma: f32) {
        let (mut streams, mut noisy, mut warm) =
            (Vec::<(RngKey, f32)>::new(), Vec::new(), Vec::new());
        for (op, EmbedRow { row, .. }) in rows_of(batch, |op: &Embed| &op.rows) {
            match op.loop_start {
                LoopStart::Noise { stream, scale } => {
                    streams.push((stream.fork(row.position.into()), scale * sigma));
                    noisy.push(row.state);
                }
                LoopStart::KeepNormalised => warm.push(row.state),
                LoopStart::Keep => {}
            }
        }
        self.ops.backend.fill_noise(&streams, network.shape.width, &mut self.x);
        self.ops.backend.scatter(&self.x, &noisy, &mut self.hidden);
        self.ops.backend.gather(&self.hidden, &warm, &mut self.x);
        self.ops.normalise(network.exit_norm.as_ref(), &mut self.x);
        self.ops.backend.scatter(&self.x, &warm, &mut self.hidden);
    }
}
