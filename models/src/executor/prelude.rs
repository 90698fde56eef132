//! From tokens to the state that the loops start from.

use gyre_kernels::{Backend, RngKey};

use super::attention::AttendingChunk;
use super::ops::{LayerOps, LinearFusion};
use super::router::Route;
use super::{Result, TransformerRunner, output_row};
use crate::architecture::transformer::Transformer;
use crate::op::{Embed, EmbedRow, LoopStart, PassChunk, RowInput, TokenRow, chunks_of, rows_of};

impl<B: Backend> TransformerRunner<B> {
    /// Makes room for the batch's states, and zeroes their output vectors, which
    /// [`AccumulateOutput`](crate::op::AccumulateOutput) adds to.
    fn claim_states(&mut self, transformer: &Transformer) {
        let outputs = self.output_rows(output_row);
        let hidden_size = transformer.shape.hidden_size;
        let backend = &mut self.ops.backend;
        let recurrence = &transformer.recurrence;
        let num_states = self.layers.states.iter().max().map_or(0, |&state| state as usize + 1);
        let inputs = (recurrence.injection.is_some() || recurrence.router.is_some())
            .then_some(&mut self.inputs);
        for rows in self.layers.kv_gate_memories.iter_mut().chain(inputs).chain([&mut self.hidden])
        {
            backend.grow(num_states, hidden_size, rows);
        }
        self.routes.resize(num_states.max(self.routes.len()), Route::default());
        backend.grow(2 * num_states, hidden_size, &mut self.outputs);
        backend.zeros(outputs.len(), hidden_size, &mut self.x);
        backend.scatter(&self.x, &outputs, &mut self.outputs);
    }

    /// Runs an [`Embed`]: the embeddings, the prelude's layers, and the start of the hidden state.
    pub(super) fn embed(&mut self, transformer: &Transformer, batch: &[PassChunk]) -> Result<()> {
        let rows: Vec<EmbedRow> =
            rows_of(batch, |op: &Embed| &op.rows).map(|(_, &row)| row).collect();
        self.begin_batch(rows.iter().map(|embed| (embed.row.state, 0)));
        self.claim_states(transformer);
        let LayerOps { backend, weights, .. } = &mut self.ops;
        // A thought's row looks up token 0, and is then overwritten with the thought.
        let token = |row: &EmbedRow| if let RowInput::Token(token) = row.input { token } else { 0 };
        let tokens: Vec<_> = rows.iter().map(token).collect();
        backend.embed(
            weights.matrix(transformer.embedding),
            &tokens,
            transformer.embedding_scale,
            &mut self.x,
        );
        self.insert_thoughts(&rows);
        let LayerOps { backend, weights, .. } = &mut self.ops;
        if let Some(table) = transformer.position_table {
            let positions: Vec<_> = rows.iter().map(|embed| embed.row.position).collect();
            backend.embed(weights.matrix(table), &positions, 1.0, &mut self.scratch[0]);
            backend.add(&self.scratch[0], &mut self.x);
        }
        self.ops.normalise(transformer.embedding_norm.as_ref(), &mut self.x);
        // The loops read what the prelude makes of every row.
        let token_rows: Vec<_> =
            rows.iter().map(|embed| TokenRow { kv_only: false, ..embed.row }).collect();
        let mut later_rows = &token_rows[..];
        let mut chunks = Vec::new();
        for (op, range) in chunks_of::<Embed>(batch) {
            let (rows, rest) = later_rows.split_at(range.len());
            chunks.push(AttendingChunk { rows, kv: &op.kv });
            later_rows = rest;
        }
        self.run_blocks(&chunks, &transformer.prelude, 0..transformer.prelude.len())?;

        if let Some(injection) = &transformer.recurrence.injection {
            // The input's half of the injection is the same in every loop.
            self.ops.linear(&self.x, &injection.input, LinearFusion::NONE, &mut self.scratch[0]);
            self.ops.backend.scatter(&self.scratch[0], &self.layers.states, &mut self.inputs);
            self.start_states(transformer, batch, injection.noise_std);
            return Ok(());
        }
        self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        if let Some(router) = &transformer.recurrence.router {
            self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.inputs);
            self.reroute(transformer, router, &vec![0; tokens.len()])?;
        }
        Ok(())
    }

    /// Sets the first hidden state of a model with an injection, as each op's [`LoopStart`] asks.
    fn start_states(&mut self, transformer: &Transformer, batch: &[PassChunk], noise_std: f32) {
        let mut noise_keys = Vec::<(RngKey, f32)>::new();
        let mut noisy_states = Vec::new();
        let mut states_to_normalise = Vec::new();
        for (op, EmbedRow { row, .. }) in rows_of(batch, |op: &Embed| &op.rows) {
            match op.loop_start {
                LoopStart::Noise { rng, scale } => {
                    noise_keys.push((rng.fork(row.position.into()), scale * noise_std));
                    noisy_states.push(row.state);
                }
                LoopStart::KeepNormalised => states_to_normalise.push(row.state),
                LoopStart::Keep => {}
            }
        }
        self.ops.backend.fill_noise(&noise_keys, transformer.shape.hidden_size, &mut self.x);
        self.ops.backend.scatter(&self.x, &noisy_states, &mut self.hidden);
        self.ops.backend.gather(&self.hidden, &states_to_normalise, &mut self.x);
        self.ops.normalise(transformer.exit_norm.as_ref(), &mut self.x);
        self.ops.backend.scatter(&self.x, &states_to_normalise, &mut self.hidden);
    }
}
