//! Runs a transformer layer on a batch of rows from any number of sequences.

use gyre_kernels::{Activation, Backend, DeviceError, KvLayer, MatmulFusion, MoeParams, Routing};

use super::attention::BatchAttention;
use super::ops::{LayerOps, LinearFusion, norm_params};
use crate::executor::weights::DeviceWeights;
use crate::layers::{Attention, Block, Branch, FeedForward, KvGate, Linear, Mlp, Norm, PostNorm};

/// Runs layers, and holds their KV cache and working buffers.
pub(super) struct BlockRunner<B: Backend> {
    pub(super) cache: B::KvCache,
    pub(super) attention: BatchAttention<B>,
    /// The `StateId` of each row of the batch.
    pub(super) states: Vec<u32>,
    /// For each layer with a KV gate, the gate's memory of each token, by `StateId`.
    pub(super) kv_gate_memories: Vec<B::Rows>,
    hidden_size: usize,
    qkv: B::Rows,
    /// Attention's result, before the output projection.
    attended: B::Rows,
    /// The output of an MLP's activation.
    intermediate: B::Rows,
    /// A branch's output, where a norm comes between it and the residual sum.
    branch: B::Rows,
    scratch: [B::Rows; 3],
}

impl<B: Backend> BlockRunner<B> {
    pub(super) fn new(cache: B::KvCache, hidden_size: usize, gated_layers: usize) -> Self {
        Self {
            cache,
            attention: BatchAttention::new(),
            states: Vec::new(),
            kv_gate_memories: (0..gated_layers).map(|_| B::Rows::default()).collect(),
            hidden_size,
            qkv: B::Rows::default(),
            attended: B::Rows::default(),
            intermediate: B::Rows::default(),
            branch: B::Rows::default(),
            scratch: Default::default(),
        }
    }

    /// Takes `x` through one layer, whose attention must have been planned.
    pub(super) fn forward(
        &mut self,
        ops: &mut LayerOps<B>,
        block: &Block,
        layer: KvLayer,
        x: &mut B::Rows,
    ) -> Result<(), DeviceError> {
        self.store_kv(ops, &block.attention, layer, x);
        self.finish_layer(ops, block, layer, x)
    }

    /// Keeps only these rows of the batch, between [`Self::store_kv`] and [`Self::finish_layer`].
    /// Attention must then be planned again.
    pub(super) fn keep_rows(&mut self, backend: &mut B, rows: &[u32], x: &mut B::Rows) {
        for all_rows in [&mut self.qkv, x] {
            // Each buffer keeps its role, so that a GPU sees the same addresses in every batch.
            backend.gather(all_rows, rows, &mut self.scratch[0]);
            backend.gather(&self.scratch[0], &Vec::from_iter(0..rows.len() as u32), all_rows);
        }
    }

    /// All of a layer that follows [`Self::store_kv`]: attention, its output and the MLP.
    pub(super) fn finish_layer(
        &mut self,
        ops: &mut LayerOps<B>,
        block: &Block,
        layer: KvLayer,
        x: &mut B::Rows,
    ) -> Result<(), DeviceError> {
        let Block { attention, feed_forward, parallel } = block;
        let output = &attention.layer.output;
        let post_norm = &attention.post_norm;
        self.attention.attend(
            &mut ops.backend,
            &self.qkv,
            &attention.layer.config,
            attention_params(&ops.weights, &attention.layer, layer),
            &self.cache,
            &mut self.attended,
        );
        if !parallel {
            finish_branch(ops, &self.attended, output, post_norm, &mut self.branch, x);
        }
        match &feed_forward.layer {
            FeedForward::Dense(Mlp { up, activation, down }) => {
                let fusion = LinearFusion {
                    activation: *activation,
                    ..LinearFusion::norm(feed_forward.pre_norm.as_ref())
                };
                ops.linear(x, up, fusion, &mut self.intermediate);
                finish_branch(
                    ops,
                    &self.intermediate,
                    down,
                    &feed_forward.post_norm,
                    &mut self.branch,
                    x,
                );
            }
            FeedForward::Experts { router, experts, top_k } => {
                self.experts(ops, feed_forward.pre_norm.as_ref(), router, experts, *top_k, x);
            }
        }
        if *parallel {
            finish_branch(ops, &self.attended, output, post_norm, &mut self.branch, x);
        }
        Ok(())
    }

    /// Projects the rows to queries, keys and values, and caches the last two.
    pub(super) fn store_kv(
        &mut self,
        ops: &mut LayerOps<B>,
        branch: &Branch<Attention>,
        layer: KvLayer,
        x: &B::Rows,
    ) {
        self.project_qkv(ops, branch, layer.index, x);
        let attention_params = attention_params(&ops.weights, &branch.layer, layer);
        self.attention.store(
            &mut ops.backend,
            &self.qkv,
            &branch.layer.config,
            attention_params,
            &mut self.cache,
        );
    }

    fn project_qkv(
        &mut self,
        ops: &mut LayerOps<B>,
        branch: &Branch<Attention>,
        layer: usize,
        x: &B::Rows,
    ) {
        let attention = &branch.layer;
        let norm = branch.pre_norm.as_ref();
        match &attention.kv_gate {
            None => ops.linear(x, &attention.qkv, LinearFusion::norm(norm), &mut self.qkv),
            Some(gate) => self.gated_qkv(ops, &attention.qkv, gate, norm, layer, x),
        }
    }

    /// Updates the [`KvGate`]'s memory with the rows of `x`, and projects queries, keys and values.
    fn gated_qkv(
        &mut self,
        ops: &mut LayerOps<B>,
        query: &Linear,
        gate: &KvGate,
        norm: Option<&Norm>,
        layer: usize,
        x: &B::Rows,
    ) {
        let Self {
            states,
            kv_gate_memories,
            qkv,
            intermediate,
            branch,
            scratch: [normed, memory, keep],
            ..
        } = self;
        let (early_norm, late_norm) =
            if gate.holds_raw_inputs { (None, norm) } else { (norm, None) };
        let input = early_norm.map_or(x, |norm| {
            ops.norm(x, norm, normed);
            normed
        });

        ops.backend.gather(&kv_gate_memories[layer], states, memory);
        // A token in its first loop has no memory yet.
        let first_loop_rows = &ops.rows_by_loop[0];
        if gate.starts_at_zero {
            ops.backend.zeros(first_loop_rows.len(), self.hidden_size, intermediate);
        } else {
            ops.backend.gather(input, first_loop_rows, intermediate);
        }
        ops.backend.scatter(intermediate, first_loop_rows, memory);
        ops.linear(input, &gate.input, LinearFusion::NONE, intermediate);
        let matmul_fusion = MatmulFusion {
            addend: Some(&*intermediate),
            activation: Activation::Sigmoid,
            ..MatmulFusion::default()
        };
        ops.backend.matmul(memory, ops.weights.matrix(gate.memory.matrix), matmul_fusion, keep);
        ops.backend.blend(input, keep, memory);
        ops.backend.scatter(memory, states, &mut kv_gate_memories[layer]);

        // Two projections fill the columns of `qkv` side by side.
        let all_rows: Vec<_> = (0..states.len() as u32).map(|row| (row, 1.0)).collect();
        ops.backend.zeros(all_rows.len(), query.outputs + gate.kv.outputs, qkv);
        let query_source = if gate.gates_query { &*memory } else { input };
        for (source, linear, first_column) in
            [(query_source, query, 0), (memory, &gate.kv, query.outputs)]
        {
            ops.linear(source, linear, LinearFusion::norm(late_norm), branch);
            ops.backend.scatter_add(branch, &all_rows, first_column, qkv);
        }
    }

    /// Adds a mixture of experts to `x`. The rows that go to one expert share its matrix products,
    /// whatever their requests and loops.
    fn experts(
        &mut self,
        ops: &mut LayerOps<B>,
        norm: Option<&Norm>,
        router: &Linear,
        experts: &[Mlp],
        top_k: usize,
        x: &mut B::Rows,
    ) {
        let [scores, sum, _] = &mut self.scratch;
        ops.linear(x, router, LinearFusion::norm(norm), scores);
        let LayerOps { backend, weights, .. } = ops;
        let pair = |mlp: &Mlp| [&mlp.up, &mlp.down].map(|linear| weights.matrix(linear.matrix));
        let params = MoeParams {
            experts: &Vec::from_iter(experts.iter().map(pair)),
            routing: Routing::TopK { scores: &*scores, active: top_k },
            norm: norm.map(|norm| norm_params(weights, norm, 0)),
            activation: experts[0].activation,
            first_column: 0,
        };
        backend.zeros(self.states.len(), self.hidden_size, sum);
        backend.moe(x, params, sum);
        backend.add(sum, x);
    }
}

/// Adds a branch to `x`: the branch's `last` linear map of `input`, with its norm if it has one.
fn finish_branch<B: Backend>(
    ops: &mut LayerOps<B>,
    input: &B::Rows,
    last: &Linear,
    post_norm: &PostNorm,
    scratch: &mut B::Rows,
    x: &mut B::Rows,
) {
    if let PostNorm::OfOutput(norm) = post_norm {
        ops.linear(input, last, LinearFusion::NONE, scratch);
        return ops.add_norm(scratch, norm, x);
    }
    ops.linear(input, last, LinearFusion { accumulate: true, ..LinearFusion::NONE }, x);
    if let PostNorm::OfSum(norm) = post_norm {
        ops.normalise(Some(norm), x);
    }
}

fn attention_params<'w, B: Backend>(
    weights: &'w DeviceWeights<B>,
    attention: &Attention,
    layer: KvLayer,
) -> gyre_kernels::AttentionParams<'w, B::Rows> {
    let [query_norm, key_norm] = [&attention.query_norm, &attention.key_norm]
        .map(|norm| norm.as_ref().map(|norm| norm_params(weights, norm, 0)));
    gyre_kernels::AttentionParams { layer, query_norm, key_norm, scale: attention.scale }
}
