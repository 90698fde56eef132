//! Latent feedback: from one step's output vector to the next step's input.

use gyre_kernels::{Activation, Backend, MatmulFusion, NormalTails};

use super::ops::{LayerOps, LinearFusion};
use super::{Result, TransformerRunner, output_row};
use crate::architecture::latent::{FeedbackHead, FeedbackProjection};
use crate::architecture::transformer::Transformer;
use crate::layers::manifest::MatrixId;
use crate::op::{self, EmbedRow, PassChunk, RowInput, rows_of};

impl<B: Backend> TransformerRunner<B> {
    /// Runs a [`Feedback`](op::Feedback), which leaves each thought in its state's row of `hidden`.
    pub(super) fn feedback(
        &mut self,
        transformer: &Transformer,
        head: &FeedbackHead,
        batch: &[PassChunk],
    ) -> Result<()> {
        let rows = rows_of(batch, |op: &op::Feedback| &op.rows);
        self.begin_batch(rows.clone().map(|(_, row)| (row.state, 0)));
        let sources: Vec<_> = rows.clone().map(|(_, row)| output_row(row.source)).collect();
        self.ops.backend.gather(&self.outputs, &sources, &mut self.x);
        match head {
            FeedbackHead::Identity => {}
            FeedbackHead::Linear(linear) => {
                self.ops.linear(&self.x, linear, LinearFusion::NONE, &mut self.scratch[0]);
                std::mem::swap(&mut self.x, &mut self.scratch[0]);
            }
            FeedbackHead::Projection(projection) => self.projection(projection),
            FeedbackHead::Gaussian { trunk, mean, log_std, scale } => {
                self.projection(trunk);
                let [means, log_stds] = &mut self.scratch;
                self.ops.linear(&self.x, mean, LinearFusion::NONE, means);
                if let Some(log_std) = log_std {
                    self.ops.linear(&self.x, log_std, LinearFusion::NONE, log_stds);
                }
                self.ops.backend.zeros(sources.len(), transformer.shape.hidden_size, &mut self.x);
                if log_std.is_some() {
                    let noise_keys: Vec<_> = rows
                        .map(|(op, row)| {
                            (op.noise.fork(row.position.into()), scale * op.noise_scale)
                        })
                        .collect();
                    self.ops.backend.add_noise(&noise_keys, NormalTails::Full, &mut self.x);
                    self.ops.backend.mul_exp(log_stds, &mut self.x);
                }
                let scaled_rows: Vec<_> =
                    (0..sources.len() as u32).map(|row| (row, *scale)).collect();
                self.ops.backend.scatter_add(means, &scaled_rows, 0, &mut self.x);
            }
            &FeedbackHead::Interpolation { table, top_k } => {
                self.interpolate(transformer, &sources, table, top_k)?;
            }
        }
        let len = self.layers.states.iter().max().map_or(0, |&state| state as usize + 1);
        self.ops.backend.grow(len, transformer.shape.hidden_size, &mut self.hidden);
        self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        Ok(())
    }

    /// Overwrites the embedding of each [`RowInput::Thought`] row in `x` with the thought in its
    /// state.
    pub(super) fn insert_thoughts(&mut self, rows: &[EmbedRow]) {
        let thoughts = (0..).zip(rows).filter(|(_, embed)| embed.input == RowInput::Thought);
        let (batch_rows, states): (Vec<u32>, Vec<_>) =
            thoughts.map(|(batch_row, embed)| (batch_row, embed.row.state)).unzip();
        if !batch_rows.is_empty() {
            self.ops.backend.gather(&self.hidden, &states, &mut self.scratch[0]);
            self.ops.backend.scatter(&self.scratch[0], &batch_rows, &mut self.x);
        }
    }

    fn projection(&mut self, FeedbackProjection { up, down, norm }: &FeedbackProjection) {
        let gelu = LinearFusion { activation: Activation::Gelu, ..LinearFusion::NONE };
        self.ops.linear(&self.x, up, gelu, &mut self.scratch[0]);
        self.ops.linear(&self.scratch[0], down, LinearFusion::NONE, &mut self.x);
        self.ops.normalise(norm.as_ref(), &mut self.x);
    }

    /// Sets `x` to the mean embedding of the `top_k` likeliest tokens after each of the `sources`.
    /// No published model does this, so its softmax has no kernel: whole logits go to the host and
    /// back.
    fn interpolate(
        &mut self,
        transformer: &Transformer,
        sources: &[u32],
        table: MatrixId,
        top_k: usize,
    ) -> Result<()> {
        let LayerOps { backend, weights, .. } = &mut self.ops;
        let [vectors, logits] = &mut self.scratch;
        let mut ranking: Vec<_> = (0..transformer.shape.vocab_size).collect();
        for (first, sources) in
            (0..).step_by(B::MAX_LOGIT_ROWS).zip(sources.chunks(B::MAX_LOGIT_ROWS))
        {
            backend.gather(&self.outputs, sources, vectors);
            backend.matmul(
                vectors,
                weights.matrix(transformer.head),
                MatmulFusion::default(),
                logits,
            );
            let mut values = backend.download(logits)?;
            for row in values.chunks_mut(ranking.len()) {
                let likelier = |&a: &usize, &b: &usize| row[b].total_cmp(&row[a]).then(a.cmp(&b));
                let (_, _, rest) = ranking.select_nth_unstable_by(top_k - 1, likelier);
                for &token in &*rest {
                    row[token] = f32::NEG_INFINITY;
                }
                let best = row.iter().copied().fold(f32::NEG_INFINITY, f32::max);
                for value in row.iter_mut() {
                    *value = (*value - best).exp();
                }
                let factor = transformer.embedding_scale / row.iter().sum::<f32>();
                for value in row {
                    *value *= factor;
                }
            }
            backend.upload(&values, ranking.len(), logits);
            backend.matmul(logits, weights.matrix(table), MatmulFusion::default(), vectors);
            let batch_rows: Vec<u32> = (first..).take(sources.len()).collect();
            backend.scatter(vectors, &batch_rows, &mut self.x);
        }
        Ok(())
    }
}
