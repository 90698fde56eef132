//! A transformer layer, on a ragged batch.

use gyre_kernels::{Activation, Backend, DeviceError, KvLayer, MatmulFusion, MoeParams, Routing};

use super::attention::BatchAttention;
use super::ops::{Around, Ops, on_device};
use crate::architecture::network::{
    After, Attention, Block, Branch, FeedForward, KvGate, Linear, Mlp, Norm,
};
use crate::executor::weights::Weights;

/// Runs layers, and holds what they work in.
pub(super) struct Layers<B: Backend> {
    pub(super) cache: B::KvCache,
    pub(super) attention: BatchAttention<B>,
    /// The state of each row of the batch.
    pub(super) states: Vec<u32>,
    /// For each layer with a KV gate, its memory of every state.
    pub(super) memories: Vec<B::Rows>,
    width: usize,
    qkv: B::Rows,
    attended: B::Rows,
    hidden: B::Rows,
    branch: B::Rows,
    spare: [B::Rows; 3],
}

impl<B: Backend> Layers<B> {
    pub(super) fn new(cache: B::KvCache, width: usize, gated_layers: usize) -> Self {
        let (states, qkv, attended, hidden, branch, spare) = Default::default();
        let memories = (0..gated_layers).map(|_| B::Rows::default()).collect();
        let attention = BatchAttention::new();
        Self { cache, attention, states, memories, width, qkv, attended, hidden, branch, spare }
    }

    pub(super) fn forward(
        &mut self,
        ops: &mut Ops<B>,
        block: &Block,
        layer: KvLayer,
        x: &mut B::Rows,
    ) -> Result<(), DeviceError> {
        let Block { attention, feed_forward, parallel } = block;
        let (output, after) = (&attention.layer.output, &attention.after);
        self.project_qkv(ops, attention, layer.index, x);
        self.attention.attend(
            &mut ops.backend,
            &self.qkv,
            arguments(&ops.weights, &attention.layer, layer),
            &mut self.cache,
            &mut self.attended,
        );
        if !parallel {
            join(ops, &self.attended, output, after, &mut self.branch, x);
        }
        match &feed_forward.layer {
            FeedForward::Dense(Mlp { up, activation, down }) => {
                let around = Around {
                    activation: *activation,
                    ..Around::norm(feed_forward.before.as_ref())
                };
                ops.linear(x, up, around, &mut self.hidden);
                join(ops, &self.hidden, down, &feed_forward.after, &mut self.branch, x);
            }
            FeedForward::Experts { router, experts, active } => {
                self.experts(ops, feed_forward.before.as_ref(), router, experts, *active, x);
            }
        }
        if *parallel {
            join(ops, &self.attended, output, after, &mut self.branch, x);
        }
        Ok(())
    }

    /// Projects the rows to queries, keys and values, and caches the last two.
    pub(super) fn store_kv(
        &mut self,
        ops: &mut Ops<B>,
        branch: &Branch<Attention>,
        layer: KvLayer,
        x: &B::Rows,
    ) {
        self.project_qkv(ops, branch, layer.index, x);
        let arguments = arguments(&ops.weights, &branch.layer, layer);
        self.attention.store(&mut ops.backend, &self.qkv, &arguments, &mut self.cache);
    }

    fn project_qkv(
        &mut self,
        ops: &mut Ops<B>,
        branch: &Branch<Attention>,
        layer: usize,
        x: &B::Rows,
    ) {
        let (attention, norm) = (&branch.layer, branch.before.as_ref());
        match &attention.kv_gate {
            None => ops.linear(x, &attention.input, Around::norm(norm), &mut self.qkv),
            Some(gate) => self.gated_qkv(ops, &attention.input, gate, norm, layer, x),
        }
    }

    fn gated_qkv(
        &mut self,
        ops: &mut Ops<B>,
        query: &Linear,
        gate: &KvGate,
        norm: Option<&Norm>,
        layer: usize,
        x: &B::Rows,
    ) {
        let Self { states, memories, qkv, hidden, branch, spare: [normal, memory, keep], .. } =
            self;
        let (early_norm, late_norm) = if gate.raw { (None, norm) } else { (norm, None) };
        let input = early_norm.map_or(x, |norm| {
            ops.norm(x, norm, false, normal);
            normal
        });

        ops.backend.gather(&memories[layer], states, memory);
        let fresh = &ops.laps[0];
        if gate.from_zero {
            ops.backend.zeros(fresh.len(), self.width, hidden);
        } else {
            ops.backend.gather(input, fresh, hidden);
        }
        ops.backend.scatter(hidden, fresh, memory);
        ops.linear(input, &gate.input, Around::NOTHING, hidden);
        let product = MatmulFusion {
            addend: Some(&*hidden),
            activation: Activation::Sigmoid,
            ..MatmulFusion::default()
        };
        ops.backend.matmul(memory, ops.weights.matrix(gate.memory.matrix), product, keep);
        ops.backend.blend(input, keep, memory);
        ops.backend.scatter(memory, states, &mut memories[layer]);

        let all: Vec<_> = (0..states.len() as u32).map(|row| (row, 1.0)).collect();
        ops.backend.zeros(all.len(), query.outputs + gate.kv.outputs, qkv);
        let query_source = if gate.gates_query { &*memory } else { input };
        for (source, linear, column) in
            [(query_source, query, 0), (memory, &gate.kv, query.outputs)]
        {
            ops.linear(source, linear, Around::norm(late_norm), branch);
            ops.backend.scatter_add(branch, &all, column, qkv);
        }
    }

    /// Rows share an expert across requests and loops.
    fn experts(
        &mut self,
        ops: &mut Ops<B>,
        norm: Option<&Norm>,
        router: &Linear,
        experts: &[Mlp],
        active: usize,
        x: &mut B::Rows,
    ) {
        let [scores, sum, _] = &mut self.spare;
        ops.linear(x, router, Around::norm(norm), scores);
        let Ops { backend, weights, .. } = ops;
        let pair = |mlp: &Mlp| [&mlp.up, &mlp.down].map(|linear| weights.matrix(linear.matrix));
        let mixture = MoeParams {
            experts: &Vec::from_iter(experts.iter().map(pair)),
            routing: Routing::TopK { scores: &*scores, active },
            norm: norm.map(|norm| on_device(weights, norm, 0)),
            activation: experts[0].activation,
            first_column: 0,
        };
        backend.zeros(self.states.len(), self.width, sum);
        backend.moe(x, mixture, sum);
        backend.add(sum, x);
    }
}

/// Ends a branch: its last linear map, then the residual sum with whatever norm follows.
fn join<B: Backend>(
    ops: &mut Ops<B>,
    inner: &B::Rows,
    last: &Linear,
    after: &After,
    scratch: &mut B::Rows,
    x: &mut B::Rows,
) {
    if let After::Output(norm) = after {
        ops.linear(inner, last, Around::NOTHING, scratch);
        return ops.norm(scratch, norm, true, x);
    }
    ops.linear(inner, last, Around { accumulate: true, ..Around::NOTHING }, x);
    if let After::Sum(norm) = after {
        ops.normalise(Some(norm), x);
    }
}

fn arguments<'w, B: Backend>(
    weights: &'w Weights<B>,
    attention: &Attention,
    layer: KvLayer,
) -> gyre_kernels::AttentionParams<'w, B::Rows> {
    let [query_norm, key_norm] = [&attention.query_norm, &attention.key_norm]
        .map(|norm| norm.as_ref().map(|norm| on_device(weights, norm, 0)));
    gyre_kernels::AttentionParams { layer, query_norm, key_norm, scale: attention.scale }
}
