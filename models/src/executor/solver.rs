//! The cycles of a recursive solver, run on a device.
//!
//! Every trajectory has the same rows and the network is never told its depth, so any of them
//! share a batch without padding. Nothing is cached: each call changes every row.

use gyre_kernels::{
    AttentionMetadata, AttentionSegment, Backend, KvLayout, KvSlot, LogitsRequest, MatmulFusion,
};
use gyre_kernels::{NormalTails, RngKey};

use super::attention::ONLY_LAYER;
use super::block::BlockRunner;
use super::ops::{LayerOps, LinearFusion};
use super::{Result, no_outputs, unsupported};
use crate::architecture::solver::{SolverLayer, SolverNetwork};
use crate::executor::weights::DeviceWeights;
use crate::layers::Mlp;
use crate::op::{
    BatchKey, DeltaBaseline, Executor, InitialState, PassChunk, RowOutput, SolverCycle, SolverRead,
    SolverRowOutput, chunks_of,
};

/// The indices of the two states in the pairs below.
const HIGH: usize = 0;
const LOW: usize = 1;

pub(super) struct SolverExecutor<B: Backend> {
    network: SolverNetwork,
    runner: SolverRunner<B>,
}

struct SolverRunner<B: Backend> {
    ops: LayerOps<B>,
    /// The shape of attention's cache, which has one layer.
    kv_layout: KvLayout,
    /// The attention layers' cache and buffers, and the number of rows that the cache has room for.
    layers: Option<(BlockRunner<B>, usize)>,
    /// All high states and all low states. Each pool holds the grids of its states, in the order of
    /// their `StateId`s.
    state_pools: [B::Rows; 2],
    /// The high and the low states of the batch that is running.
    states: [B::Rows; 2],
    /// The embedded input. During a cycle the high state is added, which makes it the low state's
    /// context.
    context: B::Rows,
    /// The rows that go through the layers.
    x: B::Rows,
    /// The share of each value of the old state that an update keeps.
    keep: B::Rows,
    scratch: [B::Rows; 2],
}

impl<B: Backend> SolverExecutor<B> {
    pub(super) fn new(
        backend: B,
        network: SolverNetwork,
        weights: DeviceWeights<B>,
        layout: KvLayout,
    ) -> Self {
        let runner = SolverRunner {
            ops: LayerOps::new(backend, weights),
            kv_layout: KvLayout { layers: 1, ..layout },
            layers: None,
            state_pools: Default::default(),
            states: Default::default(),
            context: B::Rows::default(),
            x: B::Rows::default(),
            keep: B::Rows::default(),
            scratch: Default::default(),
        };
        Self { network, runner }
    }
}

impl<B: Backend> Executor for SolverExecutor<B> {
    /// A readout costs next to nothing, so it counts as reading no weights. It then runs at once,
    /// and its trajectory rejoins the others for the next cycle.
    fn weights_read(&self, key: BatchKey) -> u64 {
        u64::from(key != BatchKey::SolverRead)
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>> {
        let grids = |states| GridBatch {
            network: &self.network,
            states,
            rows_per_grid: self.network.config.info.rows,
        };
        match key {
            BatchKey::SolverCycle => {
                let cycles: Vec<&SolverCycle> = chunks_of(batch).map(|(op, _)| op).collect();
                let tokens: Vec<_> =
                    cycles.iter().flat_map(|cycle| &cycle.tokens).copied().collect();
                let grids = grids(cycles.iter().map(|cycle| cycle.state).collect());
                self.runner.cycle(&grids, &tokens, &cycles)?;
                self.runner.ops.backend.synchronize()?;
                Ok(no_outputs(batch))
            }
            BatchKey::SolverRead => {
                let reads = chunks_of::<SolverRead>(batch).map(|(op, _)| (op.state, op.baseline));
                let (states, baselines): (Vec<_>, Vec<_>) = reads.unzip();
                let outputs = self.runner.read(&grids(states), &baselines)?;
                Ok(outputs.into_iter().map(RowOutput::Solver).collect())
            }
            _ => Err(unsupported(key)),
        }
    }
}

/// A batch: some whole grids, one after another.
struct GridBatch<'a> {
    network: &'a SolverNetwork,
    /// The `StateId` of each grid.
    states: Vec<u32>,
    rows_per_grid: usize,
}

impl GridBatch<'_> {
    /// The row indices of these grids. Given indices in the batch they are rows of the batch, and
    /// given `StateId`s they are rows of the pools.
    fn rows(&self, grids: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let rows_per_grid = self.rows_per_grid as u32;
        grids
            .into_iter()
            .flat_map(|grid| grid * rows_per_grid..(grid + 1) * rows_per_grid)
            .collect()
    }

    /// Each row's position within its grid.
    fn positions(&self) -> Vec<u32> {
        self.states.iter().flat_map(|_| 0..self.rows_per_grid as u32).collect()
    }

    /// Expands each grid's noise key and scale into a key and a scale for each of its rows.
    fn noise_keys(&self, grids: impl Iterator<Item = (RngKey, f32)>) -> Vec<(RngKey, f32)> {
        let rows = |(rng, scale): (RngKey, f32)| {
            (0..self.rows_per_grid as u64).map(move |row| (rng.fork(row), scale))
        };
        grids.flat_map(rows).collect()
    }
}

impl<B: Backend> SolverRunner<B> {
    fn cycle(&mut self, grids: &GridBatch, tokens: &[u32], cycles: &[&SolverCycle]) -> Result<()> {
        let network = grids.network;
        self.embed(grids, tokens);
        self.load_states(grids, cycles);
        if !network.config.info.mixer {
            self.plan(grids)?;
        }
        let backend = &mut self.ops.backend;
        let damped = cycles.iter().any(|cycle| cycle.damping != 0.0);
        if damped {
            let hidden_size = network.shape.hidden_size;
            let damping: Vec<_> =
                cycles.iter().flat_map(|cycle| vec![cycle.damping; hidden_size]).collect();
            let grid_of_row: Vec<_> =
                (0..tokens.len()).map(|row| (row / grids.rows_per_grid) as u32).collect();
            backend.upload(&damping, hidden_size, &mut self.scratch[0]);
            backend.gather(&self.scratch[0], &grid_of_row, &mut self.keep);
        }

        backend.add(&self.states[HIGH], &mut self.context);
        let batch_rows = grids.rows(0..cycles.len() as u32);
        let low_cycles = network.config.info.low_cycles;
        for call in 0..=low_cycles {
            let (level, context) =
                if call < low_cycles { (LOW, &self.context) } else { (HIGH, &self.states[LOW]) };
            self.ops.backend.gather(&self.states[level], &batch_rows, &mut self.x);
            self.ops.backend.add(context, &mut self.x);
            let uses_high_stack = level == HIGH && !network.high.is_empty();
            self.call(grids, if uses_high_stack { &network.high } else { &network.low })?;

            let backend = &mut self.ops.backend;
            let state = &mut self.states[level];
            if damped {
                backend.blend(&self.x, &self.keep, state);
            } else {
                std::mem::swap(&mut self.x, state);
            }
            if cycles.iter().any(|cycle| cycle.noise != 0.0) {
                let noise = |cycle: &&SolverCycle| (cycle.rng.fork(call.into()), cycle.noise);
                backend.add_noise(
                    &grids.noise_keys(cycles.iter().map(noise)),
                    NormalTails::Full,
                    state,
                );
            }
        }

        let pool_rows = grids.rows(grids.states.iter().copied());
        for (state, pool) in self.states.iter().zip(&mut self.state_pools) {
            self.ops.backend.scatter(state, &pool_rows, pool);
        }
        Ok(())
    }

    /// Embeds the input into `context`. Doing so in every cycle costs a thousandth of the cycle,
    /// and lets a canvas change between cycles.
    fn embed(&mut self, grids: &GridBatch, tokens: &[u32]) {
        let LayerOps { backend, weights, .. } = &mut self.ops;
        let network = grids.network;
        let scale = network.embedding_scale;
        backend.embed(weights.matrix(network.embedding), tokens, scale, &mut self.context);
        if let Some(table) = network.position_table {
            let positions = grids.positions();
            backend.embed(weights.matrix(table), &positions, scale, &mut self.x);
            backend.add(&self.x, &mut self.context);
        }
    }

    /// Fills `states` with what each cycle starts from.
    fn load_states(&mut self, grids: &GridBatch, cycles: &[&SolverCycle]) {
        let LayerOps { backend, weights, .. } = &mut self.ops;
        let hidden_size = grids.network.shape.hidden_size;
        let mut sources = grids.states.clone();
        let mut fresh = Vec::new();
        let mut reset = Vec::new();
        for (index, cycle) in cycles.iter().enumerate() {
            match cycle.from {
                InitialState::State(state) => sources[index] = state,
                InitialState::Fresh(deviations) => {
                    fresh.push((index as u32, cycle.rng, deviations))
                }
            }
            if cycle.reset {
                reset.push(index as u32);
            }
        }
        let len =
            grids.states.iter().max().map_or(0, |&state| state as usize + 1) * grids.rows_per_grid;
        let sources = grids.rows(sources);
        let fresh_rows = grids.rows(fresh.iter().map(|&(grid, ..)| grid));
        for (level, (state, pool)) in self.states.iter_mut().zip(&mut self.state_pools).enumerate()
        {
            backend.grow(len, hidden_size, pool);
            backend.gather(pool, &sources, state);
            if fresh.is_empty() {
                continue;
            }
            if let Some(starts) = grids.network.initial_states {
                let ids = vec![level as u32; fresh_rows.len()];
                backend.embed(weights.matrix(starts), &ids, 1.0, &mut self.x);
            } else if level == HIGH && grids.network.config.canvas.is_some() {
                backend.gather(&self.context, &fresh_rows, &mut self.x);
            } else {
                backend.zeros(fresh_rows.len(), hidden_size, &mut self.x);
            }
            // A cycle's calls fork its key by 0, 1, 2 and so on, so the initial states count down
            // from the largest number.
            let noise = fresh.iter().map(|(_, rng, std)| (rng.fork(!level as u64), std[level]));
            backend.add_noise(&grids.noise_keys(noise), NormalTails::Truncated, &mut self.x);
            backend.scatter(&self.x, &fresh_rows, state);
        }
        if !reset.is_empty() {
            backend.zeros(reset.len() * grids.rows_per_grid, hidden_size, &mut self.x);
            backend.scatter(&self.x, &grids.rows(reset), &mut self.states[LOW]);
        }
    }

    /// Plans attention in which each row sees its own grid. No KV entry is needed after its layer,
    /// so all layers take turns in one cache.
    fn plan(&mut self, grids: &GridBatch) -> Result<()> {
        const SLOTS: usize = KvLayout::PAGE_SLOTS;
        let shape = &grids.network.shape;
        let rows_per_grid = grids.rows_per_grid;
        let len = grids.states.len() * rows_per_grid;
        let layers = match &mut self.layers {
            Some((layers, room)) if *room >= len => layers,
            too_small => {
                let cache =
                    self.ops.backend.allocate_kv_cache(self.kv_layout, len.div_ceil(SLOTS))?;
                &mut too_small.insert((BlockRunner::new(cache, shape.hidden_size, 0), len)).0
            }
        };
        let keys: Vec<_> =
            (0..len).map(|row| KvSlot::new((row / SLOTS) as u32, row % SLOTS)).collect();
        let segment = |first| AttentionSegment {
            rows: first..first + rows_per_grid,
            keys: first..first + rows_per_grid,
        };
        let metadata = AttentionMetadata {
            positions: grids.positions(),
            slot_mapping: keys.iter().copied().map(Some).collect(),
            key_limits: vec![rows_per_grid as u32; len],
            key_slots: keys,
            segments: (0..len).step_by(rows_per_grid).map(segment).collect(),
        };
        layers.attention.plan(&mut self.ops.backend, &metadata, grids.network.attention_layers());
        Ok(())
    }

    /// Takes `x` through a stack.
    fn call(&mut self, grids: &GridBatch, stack: &[SolverLayer]) -> Result<()> {
        let Self { ops, layers, x, scratch: [transposed, hidden], .. } = self;
        for layer in stack {
            match layer {
                SolverLayer::Attention(block) => {
                    let (layers, _) = layers.as_mut().expect("attention has been planned");
                    layers.forward(ops, block, ONLY_LAYER, x)?;
                }
                SolverLayer::Mixer { token_mlp, channel_mlp, norm } => {
                    let mut mix = |ops: &mut LayerOps<B>, mlp: &Mlp, x: &mut B::Rows| {
                        let fusion =
                            LinearFusion { activation: mlp.activation, ..LinearFusion::NONE };
                        ops.linear(x, &mlp.up, fusion, hidden);
                        ops.linear(
                            hidden,
                            &mlp.down,
                            LinearFusion { accumulate: true, ..LinearFusion::NONE },
                            x,
                        );
                        ops.normalise(Some(norm), x);
                    };
                    ops.backend.transpose(x, grids.rows_per_grid, transposed);
                    mix(ops, token_mlp, transposed);
                    ops.backend.transpose(transposed, grids.network.shape.hidden_size, x);
                    mix(ops, channel_mlp, x);
                }
            }
        }
        ops.normalise(grids.network.norm.as_ref(), x);
        Ok(())
    }

    /// Reads the predictions and halt logits of each grid, and how far it has moved from its
    /// baseline.
    fn read(
        &mut self,
        grids: &GridBatch,
        baselines: &[Option<DeltaBaseline>],
    ) -> Result<Vec<SolverRowOutput>> {
        let Self {
            ops,
            state_pools,
            x,
            states: [before, after],
            scratch: [logits, earlier_logits],
            ..
        } = self;
        let pool_rows = grids.rows(grids.states.iter().copied());
        let head = ops.weights.matrix(grids.network.head);
        ops.backend.gather(&state_pools[HIGH], &pool_rows, x);
        ops.backend.matmul(x, head, MatmulFusion::default(), logits);
        let requests =
            vec![LogitsRequest { top_logprobs: 2, ..LogitsRequest::default() }; pool_rows.len()];
        let samples = ops.backend.post_read_logits(logits, &requests);

        // A grid without a baseline is compared with itself, and that result is not used.
        let baseline_state = |(baseline, &own): (&Option<DeltaBaseline>, &u32)| match *baseline {
            Some(DeltaBaseline::Logits(state) | DeltaBaseline::States(state)) => state,
            None => own,
        };
        let earlier = grids.rows(baselines.iter().zip(&grids.states).map(baseline_state));
        let mut pending_logits = None;
        let mut pending_states = [None, None];
        if baselines.iter().any(|baseline| matches!(baseline, Some(DeltaBaseline::Logits(_)))) {
            ops.backend.gather(&state_pools[HIGH], &earlier, before);
            ops.backend.matmul(before, head, MatmulFusion::default(), earlier_logits);
            pending_logits = Some(ops.backend.post_compare_rows(earlier_logits, logits));
        }
        if baselines.iter().any(|baseline| matches!(baseline, Some(DeltaBaseline::States(_)))) {
            for (pool, changes) in state_pools.iter().zip(&mut pending_states) {
                ops.backend.gather(pool, &earlier, before);
                ops.backend.gather(pool, &pool_rows, after);
                *changes = Some(ops.backend.post_compare_rows(before, after));
            }
        }
        let halt_logits = grids.network.halt_head.as_ref().map(|halt| {
            let first_rows: Vec<_> =
                pool_rows.iter().step_by(grids.rows_per_grid).copied().collect();
            ops.backend.gather(&state_pools[HIGH], &first_rows, x);
            ops.linear(x, halt, LinearFusion::NONE, logits);
            (ops.backend.post_download(logits), halt.outputs)
        });

        let samples = ops.backend.collect(samples)?.into_iter();
        let mut outputs: Vec<_> = samples
            .map(|prediction| SolverRowOutput { prediction, ..Default::default() })
            .collect();
        let mut collect = |pending: Option<_>| {
            pending.map_or(Ok(Vec::new()), |pending| ops.backend.collect(pending))
        };
        let [pending_high, pending_low] = pending_states;
        let logit_changes = collect(pending_logits)?;
        let high_changes = collect(pending_high)?;
        let low_changes = collect(pending_low)?;
        for (row, output) in outputs.iter_mut().enumerate() {
            output.change = match baselines[row / grids.rows_per_grid] {
                Some(DeltaBaseline::Logits(_)) => logit_changes[row].distance,
                Some(DeltaBaseline::States(_)) => {
                    high_changes[row].distance.hypot(low_changes[row].distance)
                }
                None => 0.0,
            };
        }

        if let Some((values, logits_per_grid)) = halt_logits {
            let values = ops.backend.collect(values)?;
            for (grid, values) in
                outputs.chunks_mut(grids.rows_per_grid).zip(values.chunks(logits_per_grid))
            {
                grid[0].halt_logits[..values.len()].copy_from_slice(values);
            }
        }
        Ok(outputs)
    }
}
