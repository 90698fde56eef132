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

use std::ops::Range;

use gyre_kernels::{Backend, DeviceError, KvLayer, Ragged};

use self::block::Layers;
use self::ops::Ops;
use self::router::{Route, route};
use crate::network::{Block, FeedForward, Network, Router};
use crate::weights::Weights;
use crate::{Executor, Part, Pass, Readout, Row, Stage};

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
    ragged: Ragged,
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
    pub(crate) fn new(backend: B, network: Network, weights: Weights<B>, cache: B::Cache) -> Self {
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
    fn cost(&self, stage: Stage) -> u64 {
        let Network { shape, prelude, core, coda, .. } = &self.network;
        let widths = |block: &Block| {
            let attention =
                block.attention.layer.input.outputs + shape.heads.query * shape.heads.size;
            attention
                + 3 * match &block.feed_forward.layer {
                    FeedForward::Dense(mlp) => mlp.up.outputs / 2,
                    FeedForward::Experts { experts, active, .. } => {
                        active * experts[0].up.outputs / 2
                    }
                }
        };
        let rows: usize = match stage {
            Stage::Prelude => prelude.iter().map(widths).sum(),
            Stage::Core { from, to } => core[from..to].iter().map(widths).sum(),
            Stage::Project => core.iter().map(|block| block.attention.layer.input.outputs).sum(),
            Stage::Coda => coda.iter().map(widths).sum(),
            Stage::Average | Stage::Mix | Stage::Guide | Stage::Order | Stage::Feedback => 0,
            Stage::Head => shape.vocab,
        };
        (rows * shape.width) as u64
    }

    fn run(&mut self, stage: Stage, batch: &[Part]) -> Result<Vec<Readout>> {
        let (network, device) = (&self.network, &mut self.device);
        device.begin(batch);
        let mut readouts = vec![Readout::default(); device.layers.states.len()];
        match stage {
            Stage::Prelude => device.prelude(network, batch)?,
            Stage::Core { from, to } => device.core(network, batch, from..to, &mut readouts)?,
            Stage::Project => device.project(network, batch),
            Stage::Average => device.average(network, batch),
            Stage::Coda => device.coda(network, batch)?,
            Stage::Mix => device.mix(batch),
            Stage::Guide => device.guide(batch),
            Stage::Head => device.head(network, batch, &mut readouts)?,
            Stage::Feedback => device.feedback(network, batch)?,
            Stage::Order => device.order(network, batch, &mut readouts)?,
        }
        device.ops.backend.finish()?;
        Ok(readouts)
    }
}

fn rows<'a>(batch: &'a [Part]) -> impl Iterator<Item = (&'a Pass, &'a Row)> {
    batch.iter().flat_map(|part| part.rows().iter().map(|row| (part.pass, row)))
}

impl<B: Backend> Device<B> {
    /// Notes each row's state and loop.
    fn begin(&mut self, batch: &[Part]) {
        self.layers.states.clear();
        self.ops.laps.iter_mut().for_each(Vec::clear);
        for (index, (pass, row)) in (0..).zip(rows(batch)) {
            let (lap, laps) = (pass.lap as usize, &mut self.ops.laps);
            laps.resize(laps.len().max(lap + 1), Vec::new());
            laps[lap].push(index);
            self.layers.states.push(row.state);
        }
    }

    fn plan(&mut self, network: &Network, batch: &[Part]) {
        self.layers.attention.plan_passes(&mut self.ops.backend, batch, &network.shape);
    }

    /// Takes `x` through some of a stage's layers.
    fn blocks(
        &mut self,
        network: &Network,
        batch: &[Part],
        blocks: &[Block],
        range: Range<usize>,
    ) -> Result<()> {
        if !range.is_empty() {
            self.plan(network, batch);
        }
        for index in range {
            let layer = KvLayer { index, of: blocks.len() };
            self.layers.forward(&mut self.ops, &blocks[index], layer, &mut self.x)?;
        }
        Ok(())
    }

    /// Each row's place in `outputs`: the current vector, or the one before.
    fn output_rows(&self, earlier: bool) -> Vec<u32> {
        self.layers.states.iter().map(|state| 2 * state + u32::from(earlier)).collect()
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
