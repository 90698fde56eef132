//! The stages of a network, run on a device.

mod attention;
mod block;
mod feedback;
mod loops;
mod ops;
mod order;
mod prelude;
mod readout;
mod router;
pub(crate) mod solver;
pub(crate) mod weights;

use std::ops::Range;

use gyre_kernels::{AttentionMetadata, Backend, DeviceError, KvLayer};

use self::attention::AttendingChunk;
use self::block::Layers;
use self::ops::Ops;
use self::router::{Route, route};
use crate::architecture::network::{Block, FeedForward, Network, Router};
use crate::executor::weights::Weights;
use crate::op::{BatchKey, Executor, PassChunk, RowOutput, StateId};

type Result<T> = std::result::Result<T, DeviceError>;

pub(crate) struct Model<B: Backend> {
    network: Network,
    device: Device<B>,
}

/// Everything that a pass changes.
struct Device<B: Backend> {
    ops: Ops<B>,
    layers: Layers<B>,
    /// Those of the order network, once it has been used.
    order_layers: Option<Layers<B>>,
    /// The layout of the order network's batch.
    ragged: AttentionMetadata,
    /// By state: what the loops refine.
    hidden: B::Rows,
    /// By state: what the prelude leaves for the loops or the coda, where they want it.
    inputs: B::Rows,
    /// By state, two rows each: the vector for the head, and the one before it.
    outputs: B::Rows,
    /// By state.
    routes: Vec<Route>,
    /// The rows of the batch, and two more such.
    x: B::Rows,
    spare: [B::Rows; 2],
}

impl<B: Backend> Model<B> {
    pub(crate) fn new(
        backend: B,
        network: Network,
        weights: Weights<B>,
        cache: B::KvCache,
    ) -> Self {
        let gated =
            network.core.iter().filter(|block| block.attention.layer.kv_gate.is_some()).count();
        let (ops, layers) =
            (Ops::new(backend, weights), Layers::new(cache, network.shape.width, gated));
        let (ragged, hidden, inputs, outputs, routes, x, spare) = Default::default();
        Self {
            network,
            device: Device {
                ops,
                layers,
                order_layers: None,
                ragged,
                hidden,
                inputs,
                outputs,
                routes,
                x,
                spare,
            },
        }
    }
}

impl<B: Backend> Executor for Model<B> {
    fn weights_read(&self, key: BatchKey) -> u64 {
        let Network { shape, prelude, core, coda, .. } = &self.network;
        let widths = |block: &Block| {
            let attention =
                block.attention.layer.input.outputs + shape.heads.num_heads * shape.heads.head_size;
            attention
                + 3 * match &block.feed_forward.layer {
                    FeedForward::Dense(mlp) => mlp.up.outputs / 2,
                    FeedForward::Experts { experts, active, .. } => {
                        active * experts[0].up.outputs / 2
                    }
                }
        };
        let rows: usize = match key {
            BatchKey::Embed => prelude.iter().map(widths).sum(),
            BatchKey::Core { from, to } => core.iter().take(to).skip(from).map(widths).sum(),
            BatchKey::ProjectKv => {
                core.iter().map(|block| block.attention.layer.input.outputs).sum()
            }
            BatchKey::Coda => coda.iter().map(widths).sum(),
            BatchKey::Logits => shape.vocab,
            // The others read so few weights that they never need to wait for more rows.
            _ => 0,
        };
        (rows * shape.width) as u64
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>> {
        let (network, device) = (&self.network, &mut self.device);
        let nothing = |()| no_outputs(batch);
        let outputs = match key {
            BatchKey::Embed => nothing(device.embed(network, batch)?),
            BatchKey::Core { from, to } => {
                let signals = device.core(network, batch, from..to.min(network.core.len()))?;
                signals.into_iter().map(RowOutput::Exit).collect()
            }
            BatchKey::ProjectKv => nothing(device.project_kv(network, batch)),
            BatchKey::AverageKv => nothing(device.average_kv(network, batch)),
            BatchKey::Coda => nothing(device.coda(network, batch)?),
            BatchKey::AccumulateOutput => nothing(device.accumulate_output(batch)),
            BatchKey::Guidance => nothing(device.guidance(batch)),
            BatchKey::Logits => {
                device.logits(network, batch)?.into_iter().map(RowOutput::Sampled).collect()
            }
            BatchKey::Feedback => nothing(device.feedback(network, batch)?),
            BatchKey::RankMasks => {
                device.rank_masks(network, batch)?.into_iter().map(RowOutput::Priority).collect()
            }
            BatchKey::SolverCycle | BatchKey::SolverRead => return Err(unsupported(key)),
        };
        device.ops.backend.synchronize()?;
        Ok(outputs)
    }
}

/// The outputs of a batch whose results stay on the device.
fn no_outputs(batch: &[PassChunk]) -> Vec<RowOutput> {
    vec![RowOutput::Nothing(()); batch.iter().map(|chunk| chunk.rows.len()).sum()]
}

/// A decoder has asked a model for an op of another architecture.
fn unsupported(key: BatchKey) -> DeviceError {
    DeviceError::Failed(format!("this model cannot run {key:?}"))
}

/// The row of `Device::outputs` that holds a state's output vector.
fn output_row(state: StateId) -> u32 {
    2 * state
}

/// The row of `Device::outputs` that holds the output vector that the state had before that.
fn previous_output_row(state: StateId) -> u32 {
    2 * state + 1
}

impl<B: Backend> Device<B> {
    /// Notes the state and the loop index of each row of the batch.
    fn begin(&mut self, rows: impl Iterator<Item = (StateId, u32)>) {
        self.layers.states.clear();
        self.ops.laps.iter_mut().for_each(Vec::clear);
        for (index, (state, loop_index)) in (0..).zip(rows) {
            let (lap, laps) = (loop_index as usize, &mut self.ops.laps);
            laps.resize(laps.len().max(lap + 1), Vec::new());
            laps[lap].push(index);
            self.layers.states.push(state);
        }
    }

    fn plan(&mut self, network: &Network, chunks: &[AttendingChunk]) {
        self.layers.attention.plan_passes(&mut self.ops.backend, chunks, &network.shape);
    }

    /// Takes `x` through some of a stage's layers.
    fn blocks(
        &mut self,
        network: &Network,
        chunks: &[AttendingChunk],
        blocks: &[Block],
        range: Range<usize>,
    ) -> Result<()> {
        if !range.is_empty() {
            self.plan(network, chunks);
        }
        for index in range {
            let layer = KvLayer { index, num_layers: blocks.len() };
            self.layers.forward(&mut self.ops, &blocks[index], layer, &mut self.x)?;
        }
        Ok(())
    }

    /// Each row's place in `outputs`, by [`output_row`] or [`previous_output_row`].
    fn output_rows(&self, place: fn(StateId) -> u32) -> Vec<u32> {
        self.layers.states.iter().copied().map(place).collect()
    }

    /// Each row's index with the weight that the router gave it.
    fn route_weights(&self, index: impl Fn(u32, u32) -> u32) -> Vec<(u32, f32)> {
        let weighted =
            |(row, &state): (u32, &u32)| (index(row, state), self.routes[state as usize].weight);
        (0..).zip(&self.layers.states).map(weighted).collect()
    }

    /// Asks the router about the rows in `x`, which have run `done` loops.
    fn reroute(&mut self, network: &Network, router: &Router, done: &[usize]) -> Result<()> {
        let routes = route(&mut self.ops, router, &self.x, network.shape.width, done)?;
        for (&state, route) in self.layers.states.iter().zip(routes) {
            self.routes[state as usize] = route.unwrap_or(self.routes[state as usize]);
        }
        Ok(())
    }
}
