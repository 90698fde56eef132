//! The cycles of a recursive solver, run on a device.
//!
//! Every trajectory has the same rows and the network is never told its depth, so any of them
//! share a batch without padding. Nothing is cached: each call changes every row.

use gyre_kernels::{
    AttentionMetadata, AttentionSegment, Backend, Dtype, KvLayer, KvLayout, KvSlot, LogitsRequest,
    MatmulFusion,
};
use gyre_kernels::{NormalTails, RngKey};

use super::block::Layers;
use super::ops::{Around, Ops};
use super::{Result, no_outputs, unsupported};
use crate::architecture::network::{Mlp, Network};
use crate::architecture::recursion::{Layer, Recursion};
use crate::executor::weights::Weights;
use crate::op::{
    BatchKey, DeltaBaseline, Executor, InitialState, PassChunk, RowOutput, SolverCycle, SolverRead,
    SolverRowOutput, chunks_of,
};

const HIGH: usize = 0;
const LOW: usize = 1;

pub(crate) struct Model<B: Backend> {
    network: Network,
    recursion: Recursion,
    device: Device<B>,
}

struct Device<B: Backend> {
    ops: Ops<B>,
    dtype: Dtype,
    /// Attention's working memory, and the rows that it has room for.
    layers: Option<(Layers<B>, usize)>,
    /// High and low: each state's rows, one state after another.
    pools: [B::Rows; 2],
    /// High and low, for the batch.
    states: [B::Rows; 2],
    /// The input, and then the low state's context.
    context: B::Rows,
    /// What goes through the layers.
    x: B::Rows,
    /// Each value's damping.
    keep: B::Rows,
    spare: [B::Rows; 2],
}

impl<B: Backend> Model<B> {
    pub(crate) fn new(
        backend: B,
        network: Network,
        recursion: Recursion,
        weights: Weights<B>,
        dtype: Dtype,
    ) -> Self {
        let (layers, pools, states, context, x, keep, spare) = Default::default();
        let ops = Ops::new(backend, weights);
        let device = Device { ops, dtype, layers, pools, states, context, x, keep, spare };
        Self { network, recursion, device }
    }
}

impl<B: Backend> Executor for Model<B> {
    /// A readout is next to free, so it never waits, and all trajectories stay in the core.
    fn weights_read(&self, key: BatchKey) -> u64 {
        u64::from(key != BatchKey::SolverRead)
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>> {
        let grids = |states| Grids {
            network: &self.network,
            recursion: &self.recursion,
            states,
            height: self.recursion.solver.info.rows,
        };
        match key {
            BatchKey::SolverCycle => {
                let cycles: Vec<&SolverCycle> = chunks_of(batch).map(|(op, _)| op).collect();
                let tokens: Vec<_> =
                    cycles.iter().flat_map(|cycle| &cycle.tokens).copied().collect();
                let grids = grids(cycles.iter().map(|cycle| cycle.state).collect());
                self.device.cycle(&grids, &tokens, &cycles)?;
                self.device.ops.backend.synchronize()?;
                Ok(no_outputs(batch))
            }
            BatchKey::SolverRead => {
                let reads = chunks_of::<SolverRead>(batch).map(|(op, _)| (op.state, op.baseline));
                let (states, baselines): (Vec<_>, Vec<_>) = reads.unzip();
                let outputs = self.device.read(&grids(states), &baselines)?;
                Ok(outputs.into_iter().map(RowOutput::Solver).collect())
            }
            _ => Err(unsupported(key)),
        }
    }
}

/// A batch: some whole grids, one after another.
struct Grids<'a> {
    network: &'a Network,
    recursion: &'a Recursion,
    /// Each grid's own.
    states: Vec<u32>,
    /// Rows in a grid.
    height: usize,
}

impl Grids<'_> {
    /// The rows of these grids, whether they are numbered as in the batch or as in the pools.
    fn rows(&self, grids: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let height = self.height as u32;
        grids.into_iter().flat_map(|grid| grid * height..(grid + 1) * height).collect()
    }

    /// The noise of each row of some grids, given each grid's.
    fn streams(&self, grids: impl Iterator<Item = (RngKey, f32)>) -> Vec<(RngKey, f32)> {
        let rows = |(stream, scale): (RngKey, f32)| {
            (0..self.height as u64).map(move |row| (stream.fork(row), scale))
        };
        grids.flat_map(rows).collect()
    }
}

impl<B: Backend> Device<B> {
    fn cycle(&mut self, grids: &Grids, tokens: &[u32], cycles: &[&SolverCycle]) -> Result<()> {
        let Grids { network, recursion, .. } = grids;
        self.embed(grids, tokens);
        self.recall(grids, cycles);
        if !recursion.solver.info.mixer {
            self.plan(grids)?;
        }
        let backend = &mut self.ops.backend;
        let damped = cycles.iter().any(|cycle| cycle.damping != 0.0);
        if damped {
            let width = network.shape.width;
            let shares: Vec<_> =
                cycles.iter().flat_map(|cycle| vec![cycle.damping; width]).collect();
            let owners: Vec<_> = (0..tokens.len()).map(|row| (row / grids.height) as u32).collect();
            backend.upload(&shares, width, &mut self.spare[0]);
            backend.gather(&self.spare[0], &owners, &mut self.keep);
        }

        backend.add(&self.states[HIGH], &mut self.context);
        let (all, last) = (grids.rows(0..cycles.len() as u32), recursion.solver.info.low_cycles);
        for call in 0..=last {
            let (level, context) =
                if call < last { (LOW, &self.context) } else { (HIGH, &self.states[LOW]) };
            self.ops.backend.gather(&self.states[level], &all, &mut self.x);
            self.ops.backend.add(context, &mut self.x);
            let own_stack = level == HIGH && !recursion.high.is_empty();
            self.call(grids, if own_stack { &recursion.high } else { &recursion.low })?;

            let (backend, state) = (&mut self.ops.backend, &mut self.states[level]);
            if damped {
                backend.blend(&self.x, &self.keep, state);
            } else {
                std::mem::swap(&mut self.x, state);
            }
            if cycles.iter().any(|cycle| cycle.noise != 0.0) {
                let noise = |cycle: &&SolverCycle| (cycle.stream.fork(call.into()), cycle.noise);
                backend.add_noise(
                    &grids.streams(cycles.iter().map(noise)),
                    NormalTails::Full,
                    state,
                );
            }
        }

        let own = grids.rows(grids.states.iter().copied());
        for (state, pool) in self.states.iter().zip(&mut self.pools) {
            self.ops.backend.scatter(state, &own, pool);
        }
        Ok(())
    }

    /// Looking the input up again costs a thousandth of a cycle, and lets a canvas change.
    fn embed(&mut self, grids: &Grids, tokens: &[u32]) {
        let (Ops { backend, weights, .. }, network) = (&mut self.ops, grids.network);
        let scale = network.embedding_scale;
        backend.embed(weights.matrix(network.embedding), tokens, scale, &mut self.context);
        if let Some(table) = network.positions {
            let positions = grids.rows(grids.states.iter().map(|_| 0));
            backend.embed(weights.matrix(table), &positions, scale, &mut self.x);
            backend.add(&self.x, &mut self.context);
        }
    }

    /// Fills `states` with what each cycle starts from.
    fn recall(&mut self, grids: &Grids, cycles: &[&SolverCycle]) {
        let (Ops { backend, weights, .. }, width) = (&mut self.ops, grids.network.shape.width);
        let (mut sources, mut fresh, mut reset) = (grids.states.clone(), Vec::new(), Vec::new());
        for (index, cycle) in cycles.iter().enumerate() {
            match cycle.from {
                InitialState::State(state) => sources[index] = state,
                InitialState::Fresh(deviations) => {
                    fresh.push((index as u32, cycle.stream, deviations))
                }
            }
            reset.extend(cycle.reset.then_some(index as u32));
        }
        let len = grids.states.iter().max().map_or(0, |&state| state as usize + 1) * grids.height;
        let (sources, starting) = (grids.rows(sources), grids.rows(fresh.iter().map(|f| f.0)));
        for (level, (state, pool)) in self.states.iter_mut().zip(&mut self.pools).enumerate() {
            backend.grow(len, width, pool);
            backend.gather(pool, &sources, state);
            if fresh.is_empty() {
                continue;
            }
            if let Some(starts) = grids.recursion.starts {
                let ids = vec![level as u32; starting.len()];
                backend.embed(weights.matrix(starts), &ids, 1.0, &mut self.x);
            } else if level == HIGH && grids.recursion.solver.canvas.is_some() {
                backend.gather(&self.context, &starting, &mut self.x);
            } else {
                backend.zeros(starting.len(), width, &mut self.x);
            }
            // The calls count their streams from the other end.
            let noise =
                fresh.iter().map(|(_, stream, std)| (stream.fork(!level as u64), std[level]));
            backend.add_noise(&grids.streams(noise), NormalTails::Truncated, &mut self.x);
            backend.scatter(&self.x, &starting, state);
        }
        if !reset.is_empty() {
            backend.zeros(reset.len() * grids.height, width, &mut self.x);
            backend.scatter(&self.x, &grids.rows(reset), &mut self.states[LOW]);
        }
    }

    /// Lets each row see its own grid. No entry outlives its layer, so all take turns in one cache.
    fn plan(&mut self, grids: &Grids) -> Result<()> {
        const SLOTS: usize = KvLayout::PAGE_SLOTS;
        let (shape, height) = (&grids.network.shape, grids.height);
        let len = grids.states.len() * height;
        let layers = match &mut self.layers {
            Some((layers, room)) if *room >= len => layers,
            smaller => {
                let layout = KvLayout { heads: shape.heads, layers: 1, dtype: self.dtype };
                let cache = self.ops.backend.allocate_kv_cache(layout, len.div_ceil(SLOTS))?;
                &mut smaller.insert((Layers::new(cache, shape.width, 0), len)).0
            }
        };
        let keys: Vec<_> =
            (0..len).map(|row| KvSlot::new((row / SLOTS) as u32, row % SLOTS)).collect();
        let segment =
            |first| AttentionSegment { rows: first..first + height, keys: first..first + height };
        let ragged = AttentionMetadata {
            positions: grids.rows(grids.states.iter().map(|_| 0)),
            slot_mapping: keys.iter().copied().map(Some).collect(),
            key_limits: vec![height as u32; len],
            key_slots: keys,
            segments: (0..len).step_by(height).map(segment).collect(),
        };
        layers.attention.plan(&mut self.ops.backend, &ragged, shape.rope.as_ref());
        Ok(())
    }

    /// Takes `x` through a stack.
    fn call(&mut self, grids: &Grids, stack: &[Layer]) -> Result<()> {
        let Self { ops, layers, x, spare: [turned, hidden], .. } = self;
        for layer in stack {
            match layer {
                Layer::Attention(block) => {
                    let (layers, _) = layers.as_mut().expect("attention has been planned");
                    layers.forward(ops, block, KvLayer { index: 0, num_layers: 1 }, x)?;
                }
                Layer::Mixer { columns, rows, norm } => {
                    let mut mix = |ops: &mut Ops<B>, mlp: &Mlp, x: &mut B::Rows| {
                        let around = Around { activation: mlp.activation, ..Around::NOTHING };
                        ops.linear(x, &mlp.up, around, hidden);
                        ops.linear(
                            hidden,
                            &mlp.down,
                            Around { accumulate: true, ..Around::NOTHING },
                            x,
                        );
                        ops.normalise(Some(norm), x);
                    };
                    ops.backend.transpose(x, grids.height, turned);
                    mix(ops, columns, turned);
                    ops.backend.transpose(turned, grids.network.shape.width, x);
                    mix(ops, rows, x);
                }
            }
        }
        ops.normalise(grids.recursion.norm.as_ref(), x);
        Ok(())
    }

    fn read(
        &mut self,
        grids: &Grids,
        reads: &[Option<DeltaBaseline>],
    ) -> Result<Vec<SolverRowOutput>> {
        let Self {
            ops, pools, x, states: [before, after], spare: [logits, earlier_logits], ..
        } = self;
        let own = grids.rows(grids.states.iter().copied());
        let head = ops.weights.matrix(grids.network.head);
        ops.backend.gather(&pools[HIGH], &own, x);
        ops.backend.matmul(x, head, MatmulFusion::default(), logits);
        let queries =
            vec![LogitsRequest { top_logprobs: 2, ..LogitsRequest::default() }; own.len()];
        let readings = ops.backend.post_read_logits(logits, &queries);

        let earlier = grids.rows(reads.iter().zip(&grids.states).map(|pair| match pair {
            (Some(DeltaBaseline::Logits(state) | DeltaBaseline::States(state)), _)
            | (None, state) => *state,
        }));
        let mut posted = [None, None, None];
        if reads.iter().any(|read| matches!(read, Some(DeltaBaseline::Logits(_)))) {
            ops.backend.gather(&pools[HIGH], &earlier, before);
            ops.backend.matmul(before, head, MatmulFusion::default(), earlier_logits);
            posted[0] = Some(ops.backend.post_compare_rows(earlier_logits, logits));
        }
        if reads.iter().any(|read| matches!(read, Some(DeltaBaseline::States(_)))) {
            for (pool, changes) in pools.iter().zip(&mut posted[1..]) {
                ops.backend.gather(pool, &earlier, before);
                ops.backend.gather(pool, &own, after);
                *changes = Some(ops.backend.post_compare_rows(before, after));
            }
        }
        let halts = grids.recursion.halt.as_ref().map(|halt| {
            let firsts: Vec<_> = own.iter().step_by(grids.height).copied().collect();
            ops.backend.gather(&pools[HIGH], &firsts, x);
            ops.linear(x, halt, Around::NOTHING, logits);
            (ops.backend.post_download(logits), halt.outputs)
        });

        let readings = ops.backend.collect(readings)?.into_iter();
        let mut readouts: Vec<_> = readings
            .map(|prediction| SolverRowOutput { prediction, ..Default::default() })
            .collect();
        let [of_logits, of_high, of_low] = posted
            .map(|changes| changes.map_or(Ok(Vec::new()), |changes| ops.backend.collect(changes)));
        let (of_logits, of_high, of_low) = (of_logits?, of_high?, of_low?);
        for (row, readout) in readouts.iter_mut().enumerate() {
            readout.change = match reads[row / grids.height] {
                Some(DeltaBaseline::Logits(_)) => of_logits[row].distance,
                Some(DeltaBaseline::States(_)) => of_high[row].distance.hypot(of_low[row].distance),
                None => 0.0,
            };
        }

        if let Some((values, outputs)) = halts {
            let values = ops.backend.collect(values)?;
            for (grid, values) in readouts.chunks_mut(grids.height).zip(values.chunks(outputs)) {
                grid[0].halt_logits[..values.len()].copy_from_slice(values);
            }
        }
        Ok(readouts)
    }
}
