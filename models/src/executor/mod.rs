//! Runs batches of [`Op`](crate::op::Op)s through a network on a device.

mod attention;
mod block;
mod feedback;
mod loops;
mod ops;
mod order;
mod prelude;
mod readout;
mod router;
mod solver;
#[cfg(test)]
mod tests;
pub(crate) mod weights;

use std::ops::Range;

use gyre_kernels::{AttentionMetadata, Backend, DeviceError, KvLayer, KvLayout};

use self::attention::AttendingChunk;
use self::block::BlockRunner;
use self::ops::LayerOps;
use self::router::{Route, route};
use self::solver::SolverExecutor;
use crate::architecture::denoiser::Denoiser;
use crate::architecture::latent::FeedbackHead;
use crate::architecture::network::Network;
use crate::architecture::order::OrderNetwork;
use crate::architecture::transformer::{DepthRouter, Transformer};
use crate::executor::weights::DeviceWeights;
use crate::layers::{Block, FeedForward};
use crate::op::{BatchKey, Executor, PassChunk, RowOutput, StateId, TokenRow};

type Result<T> = std::result::Result<T, DeviceError>;

/// Makes the executor for this kind of network, with a KV pool of `pages` pages if it needs one.
pub(crate) fn create<B: Backend>(
    mut backend: B,
    network: Network,
    weights: DeviceWeights<B>,
    layout: KvLayout,
    pages: usize,
) -> Result<Box<dyn Executor>> {
    let (transformer, auxiliary) = match network {
        Network::Causal { transformer, latent } => (
            transformer,
            latent.map(|latent| AuxiliaryNetwork::Feedback(Box::new(latent.feedback))),
        ),
        Network::Diffusion(Denoiser { transformer, order, .. }) => {
            (transformer, order.map(AuxiliaryNetwork::Order))
        }
        Network::Solver(solver) => {
            return Ok(Box::new(SolverExecutor::new(backend, solver, weights, layout)));
        }
    };
    let cache = backend.allocate_kv_cache(layout, pages)?;
    let runner = TransformerRunner::new(backend, &transformer, weights, cache);
    Ok(Box::new(TransformerExecutor { transformer, auxiliary, runner }))
}

/// Runs a causal model or a denoiser.
struct TransformerExecutor<B: Backend> {
    transformer: Transformer,
    auxiliary: Option<AuxiliaryNetwork>,
    runner: TransformerRunner<B>,
}

/// A small network that reads a transformer's outputs.
enum AuxiliaryNetwork {
    /// Makes a latent model's next input.
    Feedback(Box<FeedbackHead>),
    /// Ranks a denoiser's masks.
    Order(Box<OrderNetwork>),
}

/// The device, and all the buffers that a transformer's passes change.
struct TransformerRunner<B: Backend> {
    ops: LayerOps<B>,
    layers: BlockRunner<B>,
    /// Runs the order network's layers, in a cache of their own. It is made on first use.
    order_blocks: Option<BlockRunner<B>>,
    /// The attention metadata of the order network's batch.
    metadata: AttentionMetadata,
    /// The hidden state that the loops refine, by `StateId`.
    hidden: B::Rows,
    /// What the prelude leaves for later stages, by `StateId`: the injected input, or the input of
    /// a model with a router. Other models leave this empty.
    inputs: B::Rows,
    /// Two rows for each `StateId`: its output vector, which the head reads, and its previous one.
    outputs: B::Rows,
    /// The router's latest decision, by `StateId`.
    routes: Vec<Route>,
    /// The rows of the batch that is running.
    x: B::Rows,
    /// Temporary rows, which hold nothing from one op to the next.
    scratch: [B::Rows; 2],
}

impl<B: Backend> Executor for TransformerExecutor<B> {
    fn prefault_kv_page(&mut self, page: u32) {
        B::prefault_kv_page(&mut self.runner.layers.cache, page);
    }

    fn weights_read(&self, key: BatchKey) -> u64 {
        let Transformer { shape, prelude, core, coda, .. } = &self.transformer;
        // The block's weights, in rows of `hidden_size` values. An MLP counts as gated: its down
        // projection is half the size of its up projection.
        let weight_rows = |block: &Block| {
            let attention = &block.attention.layer;
            let intermediate_size = match &block.feed_forward.layer {
                FeedForward::Dense(mlp) => mlp.up.outputs / 2,
                FeedForward::Experts { experts, top_k, .. } => top_k * experts[0].up.outputs / 2,
            };
            attention.qkv.outputs + attention.config.output_size() + 3 * intermediate_size
        };
        let rows: usize = match key {
            BatchKey::Embed => prelude.iter().map(weight_rows).sum(),
            BatchKey::Core { from, to } => core.iter().take(to).skip(from).map(weight_rows).sum(),
            BatchKey::ProjectKv => core.iter().map(|block| block.attention.layer.qkv.outputs).sum(),
            BatchKey::Coda => coda.iter().map(weight_rows).sum(),
            BatchKey::Logits => shape.vocab_size,
            // The remaining ops read so few weights that they never need to wait for more rows.
            _ => 0,
        };
        (rows * shape.hidden_size) as u64
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>> {
        let Self { transformer, auxiliary, runner } = self;
        let outputs = match key {
            BatchKey::Embed => {
                runner.embed(transformer, batch)?;
                no_outputs(batch)
            }
            BatchKey::Core { from, to } => {
                let signals =
                    runner.core(transformer, batch, from..to.min(transformer.core.len()))?;
                signals.into_iter().map(RowOutput::Exit).collect()
            }
            BatchKey::ProjectKv => {
                runner.project_kv(transformer, batch);
                no_outputs(batch)
            }
            BatchKey::AverageKv => {
                runner.average_kv(transformer, batch);
                no_outputs(batch)
            }
            BatchKey::Coda => {
                runner.coda(transformer, batch)?;
                no_outputs(batch)
            }
            BatchKey::AccumulateOutput => {
                runner.accumulate_output(batch);
                no_outputs(batch)
            }
            BatchKey::Guidance => {
                runner.guidance(batch);
                no_outputs(batch)
            }
            BatchKey::Logits => {
                runner.logits(transformer, batch)?.into_iter().map(RowOutput::Sampled).collect()
            }
            BatchKey::Feedback => {
                let Some(AuxiliaryNetwork::Feedback(head)) = auxiliary else {
                    return Err(unsupported(key));
                };
                runner.feedback(transformer, head, batch)?;
                no_outputs(batch)
            }
            BatchKey::RankMasks => {
                let Some(AuxiliaryNetwork::Order(order)) = auxiliary else {
                    return Err(unsupported(key));
                };
                let priorities = runner.rank_masks(transformer, order, batch)?;
                priorities.into_iter().map(RowOutput::Priority).collect()
            }
            BatchKey::SolverCycle | BatchKey::SolverRead => return Err(unsupported(key)),
        };
        runner.ops.backend.synchronize()?;
        Ok(outputs)
    }
}

/// The outputs of a batch whose results stay on the device.
fn no_outputs(batch: &[PassChunk]) -> Vec<RowOutput> {
    vec![RowOutput::Nothing(()); batch.iter().map(|chunk| chunk.rows.len()).sum()]
}

/// The error for a decoder that has asked a model for an op of another architecture.
fn unsupported(key: BatchKey) -> DeviceError {
    DeviceError::Failed(format!("this model cannot run {key:?}"))
}

/// The row of `TransformerRunner::outputs` that holds a state's output vector.
fn output_row(state: StateId) -> u32 {
    2 * state
}

/// The row of `TransformerRunner::outputs` that holds a state's previous output vector.
fn previous_output_row(state: StateId) -> u32 {
    2 * state + 1
}

impl<B: Backend> TransformerRunner<B> {
    fn new(
        backend: B,
        transformer: &Transformer,
        weights: DeviceWeights<B>,
        cache: B::KvCache,
    ) -> Self {
        let has_kv_gate = |block: &&Block| block.attention.layer.kv_gate.is_some();
        let gated_layers = transformer.core.iter().filter(has_kv_gate).count();
        Self {
            ops: LayerOps::new(backend, weights),
            layers: BlockRunner::new(cache, transformer.shape.hidden_size, gated_layers),
            order_blocks: None,
            metadata: AttentionMetadata::default(),
            hidden: B::Rows::default(),
            inputs: B::Rows::default(),
            outputs: B::Rows::default(),
            routes: Vec::new(),
            x: B::Rows::default(),
            scratch: Default::default(),
        }
    }

    /// Notes the state and the loop index of each row of the batch.
    fn begin_batch(&mut self, rows: impl Iterator<Item = (StateId, u32)>) {
        self.layers.states.clear();
        let rows_by_loop = &mut self.ops.rows_by_loop;
        for rows in rows_by_loop.iter_mut() {
            rows.clear();
        }
        for (index, (state, loop_index)) in (0..).zip(rows) {
            let loop_index = loop_index as usize;
            if rows_by_loop.len() <= loop_index {
                rows_by_loop.resize(loop_index + 1, Vec::new());
            }
            rows_by_loop[loop_index].push(index);
            self.layers.states.push(state);
        }
    }

    fn plan(&mut self, chunks: &[AttendingChunk], blocks: &[Block]) {
        self.layers.attention.plan_passes(&mut self.ops.backend, chunks, blocks);
    }

    /// Takes `x` through some of a stage's layers. Afterwards the batch holds only the rows whose
    /// results are read, and may be empty.
    fn run_blocks(
        &mut self,
        chunks: &[AttendingChunk],
        blocks: &[Block],
        range: Range<usize>,
    ) -> Result<()> {
        if !range.is_empty() {
            self.plan(chunks, &blocks[range.clone()]);
        }
        for index in range.clone() {
            let block = &blocks[index];
            let layer = KvLayer { index, num_layers: blocks.len() };
            self.layers.store_kv(&mut self.ops, &block.attention, layer, &self.x);
            if index + 1 == range.end {
                self.drop_kv_only_rows(chunks, block);
            }
            if !self.is_batch_empty() {
                self.layers.finish_layer(&mut self.ops, block, layer, &mut self.x)?;
            }
        }
        Ok(())
    }

    /// Takes the [`kv_only`](TokenRow::kv_only) rows out of the batch, once they have written their
    /// entries in `last_block`.
    fn drop_kv_only_rows(&mut self, chunks: &[AttendingChunk], last_block: &Block) {
        let rows = (0..).zip(chunks.iter().flat_map(|chunk| chunk.rows));
        let kept: Vec<u32> = rows.filter(|(_, row)| !row.kv_only).map(|(index, _)| index).collect();
        if kept.len() == self.layers.states.len() {
            return;
        }
        let loop_of_row = self.ops.loop_of_each_row();
        let states = std::mem::take(&mut self.layers.states);
        self.begin_batch(kept.iter().map(|&row| (states[row as usize], loop_of_row[row as usize])));
        if kept.is_empty() {
            return;
        }
        self.layers.keep_rows(&mut self.ops.backend, &kept, &mut self.x);

        let kept_rows = |chunk: &AttendingChunk| -> Vec<TokenRow> {
            chunk.rows.iter().copied().filter(|row| !row.kv_only).collect()
        };
        let rows_by_chunk: Vec<_> = chunks.iter().map(kept_rows).collect();
        let chunks: Vec<_> = (chunks.iter().zip(&rows_by_chunk))
            .map(|(chunk, rows)| AttendingChunk { rows, kv: chunk.kv })
            .collect();
        self.plan(&chunks, std::slice::from_ref(last_block));
    }

    fn is_batch_empty(&self) -> bool {
        self.layers.states.is_empty()
    }

    /// The index in `outputs` of each row of the batch. `place` is [`output_row`] or
    /// [`previous_output_row`].
    fn output_rows(&self, place: fn(StateId) -> u32) -> Vec<u32> {
        self.layers.states.iter().copied().map(place).collect()
    }

    /// The targets of a `scatter_add` that weighs each row as the router has decided. `index` picks
    /// a row's target, given its index in the batch and its state.
    fn route_weights(&self, index: impl Fn(u32, u32) -> u32) -> Vec<(u32, f32)> {
        let weighted =
            |(row, &state): (u32, &u32)| (index(row, state), self.routes[state as usize].weight);
        (0..).zip(&self.layers.states).map(weighted).collect()
    }

    /// Asks the router about the rows in `x`, each of which has run its `loops_done`, and records
    /// its decisions.
    fn reroute(
        &mut self,
        transformer: &Transformer,
        router: &DepthRouter,
        loops_done: &[usize],
    ) -> Result<()> {
        let routes =
            route(&mut self.ops, router, &self.x, transformer.shape.hidden_size, loops_done)?;
        for (&state, route) in self.layers.states.iter().zip(routes) {
            if let Some(route) = route {
                self.routes[state as usize] = route;
            }
        }
        Ok(())
    }
}
