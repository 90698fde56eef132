//! From one step's output vector to the next step's input.

use gyre_kernels::{Activation, Backend, MatmulFusion, NormalTails};

use super::ops::{Around, Ops};
use super::{Device, Result, output_row, unsupported};
use crate::architecture::latent::{Feedback, Projection};
use crate::architecture::network::Network;
use crate::layers::manifest::MatrixId;
use crate::op::{self, BatchKey, EmbedRow, PassChunk, RowInput, rows_of};

impl<B: Backend> Device<B> {
    pub(super) fn feedback(&mut self, network: &Network, batch: &[PassChunk]) -> Result<()> {
        let Some(latent) = &network.latent else { return Err(unsupported(BatchKey::Feedback)) };
        let rows = rows_of(batch, |op: &op::Feedback| &op.rows);
        self.begin(rows.clone().map(|(_, row)| (row.state, 0)));
        let sources: Vec<_> = rows.clone().map(|(_, row)| output_row(row.source)).collect();
        self.ops.backend.gather(&self.outputs, &sources, &mut self.x);
        match &latent.feedback {
            Feedback::Identity => {}
            Feedback::Linear(linear) => {
                self.ops.linear(&self.x, linear, Around::NOTHING, &mut self.spare[0]);
                std::mem::swap(&mut self.x, &mut self.spare[0]);
            }
            Feedback::Projection(projection) => self.projection(projection),
            Feedback::Gaussian { trunk, mean, log_std, scale } => {
                self.projection(trunk);
                let [means, logs] = &mut self.spare;
                self.ops.linear(&self.x, mean, Around::NOTHING, means);
                if let Some(log_std) = log_std {
                    self.ops.linear(&self.x, log_std, Around::NOTHING, logs);
                }
                self.ops.backend.zeros(sources.len(), network.shape.width, &mut self.x);
                if log_std.is_some() {
                    let streams: Vec<_> = rows
                        .map(|(op, row)| {
                            (op.noise.fork(row.position.into()), scale * op.noise_scale)
                        })
                        .collect();
                    self.ops.backend.add_noise(&streams, NormalTails::Full, &mut self.x);
                    self.ops.backend.mul_exp(logs, &mut self.x);
                }
                let each: Vec<_> = (0..sources.len() as u32).map(|row| (row, *scale)).collect();
                self.ops.backend.scatter_add(means, &each, 0, &mut self.x);
            }
            &Feedback::Interpolation { table, top } => {
                self.interpolate(network, &sources, table, top)?;
            }
        }
        let len = self.layers.states.iter().max().map_or(0, |&state| state as usize + 1);
        self.ops.backend.grow(len, network.shape.width, &mut self.hidden);
        self.ops.backend.scatter(&self.x, &self.layers.states, &mut self.hidden);
        Ok(())
    }

    /// Puts the vectors that the rows have been fed in the place of their tokens' embeddings.
    pub(super) fn take_thoughts(&mut self, rows: &[EmbedRow]) {
        let thoughts = (0..).zip(rows).filter(|(_, embed)| embed.input == RowInput::Thought);
        let (places, states): (Vec<u32>, Vec<_>) =
            thoughts.map(|(place, embed)| (place, embed.row.state)).unzip();
        if !places.is_empty() {
            self.ops.backend.gather(&self.hidden, &states, &mut self.spare[0]);
            self.ops.backend.scatter(&self.spare[0], &places, &mut self.x);
        }
    }

    fn projection(&mut self, Projection { up, down, norm }: &Projection) {
        let gelu = Around { activation: Activation::Gelu, ..Around::NOTHING };
        self.ops.linear(&self.x, up, gelu, &mut self.spare[0]);
        self.ops.linear(&self.spare[0], down, Around::NOTHING, &mut self.x);
        self.ops.normalise(norm.as_ref(), &mut self.x);
    }

    /// No published model does this, so its softmax has no kernel and runs on the host.
    fn interpolate(
        &mut self,
        network: &Network,
        sources: &[u32],
        table: MatrixId,
        top: usize,
    ) -> Result<()> {
        let (Ops { backend, weights, .. }, [narrow, wide]) = (&mut self.ops, &mut self.spare);
        let mut ranking: Vec<_> = (0..network.shape.vocab).collect();
        for (first, sources) in
            (0..).step_by(B::MAX_LOGIT_ROWS).zip(sources.chunks(B::MAX_LOGIT_ROWS))
        {
            backend.gather(&self.outputs, sources, narrow);
            backend.matmul(narrow, weights.matrix(network.head), MatmulFusion::default(), wide);
            let mut values = backend.download(wide)?;
            for row in values.chunks_mut(ranking.len()) {
                let likelier = |&a: &usize, &b: &usize| row[b].total_cmp(&row[a]).then(a.cmp(&b));
                let (_, _, rest) = ranking.select_nth_unstable_by(top - 1, likelier);
                rest.iter().for_each(|&token| row[token] = f32::NEG_INFINITY);
                let best = row.iter().copied().fold(f32::NEG_INFINITY, f32::max);
                row.iter_mut().for_each(|value| *value = (*value - best).exp());
                let factor = network.embedding_scale / row.iter().sum::<f32>();
                row.iter_mut().for_each(|value| *value *= factor);
            }
            backend.upload(&values, ranking.len(), wide);
            backend.matmul(wide, weights.matrix(table), MatmulFusion::default(), narrow);
            let places: Vec<u32> = (first..).take(sources.len()).collect();
            backend.scatter(narrow, &places, &mut self.x);
        }
        Ok(())
    }
}
