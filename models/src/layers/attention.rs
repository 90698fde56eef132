//! The attention half of a transformer layer.

use std::sync::Arc;

use gyre_kernels::{Heads, Rope};

use crate::layers::{Linear, Norm};

/// What one attention layer is like, apart from its weights. Each layer has its own copy, so a
/// family may vary these from layer to layer.
#[derive(Clone)]
pub(crate) struct AttentionConfig {
    pub(crate) heads: Heads,
    /// The rotary embedding of queries and keys, if the layer has one.
    pub(crate) rope: Option<Arc<Rope>>,
    /// A sliding window: a query sees only this many keys, the last of which is its own.
    pub(crate) window: Option<usize>,
}

impl AttentionConfig {
    /// Attention without a window.
    pub(crate) fn new(heads: Heads, rope: Option<Rope>) -> Self {
        Self { heads, rope: rope.map(Arc::new), window: None }
    }

    /// Whether two layers rotate alike. Clones share their RoPE, so this is usually a comparison
    /// of pointers.
    pub(crate) fn has_same_rope(&self, other: &Self) -> bool {
        match (&self.rope, &other.rope) {
            (Some(own), Some(other)) => Arc::ptr_eq(own, other) || own == other,
            (own, other) => own.is_none() && other.is_none(),
        }
    }

    /// The numbers of outputs of the query, key and value projections.
    pub(crate) fn qkv_sizes(&self) -> [usize; 3] {
        let Heads { num_heads, num_kv_heads, head_size } = self.heads;
        [num_heads * head_size, num_kv_heads * head_size, num_kv_heads * head_size]
    }

    /// The number of values that attention gives for each token, before the output projection.
    pub(crate) fn output_size(&self) -> usize {
        self.heads.num_heads * self.heads.head_size
    }
}

/// Multi-head attention with its projections.
pub(crate) struct Attention {
    pub(crate) config: AttentionConfig,
    /// The stacked projection to queries, keys and values. With a `kv_gate` it gives only queries.
    pub(crate) qkv: Linear,
    pub(crate) kv_gate: Option<KvGate>,
    /// Normalises each query head, before RoPE.
    pub(crate) query_norm: Option<Norm>,
    /// Normalises each key head, before RoPE.
    pub(crate) key_norm: Option<Norm>,
    /// The factor on the product of a query and a key.
    pub(crate) scale: f32,
    pub(crate) output: Linear,
}

impl Attention {
    /// Plain attention, with the usual scale of `1 / sqrt(head_size)`.
    pub(crate) fn new(config: &AttentionConfig, qkv: Linear, output: Linear) -> Self {
        Self {
            config: config.clone(),
            qkv,
            kv_gate: None,
            query_norm: None,
            key_norm: None,
            scale: (config.heads.head_size as f32).sqrt().recip(),
            output,
        }
    }
}

/// MELT's gate, which lets all loops share one KV entry. Keys and values come from a memory `g` of
/// the layer's inputs `u` in the loops so far: `z = sigmoid(input * u + memory * g)`, and then
/// `g = z * g + (1 - z) * u`.
pub(crate) struct KvGate {
    pub(crate) input: Linear,
    pub(crate) memory: Linear,
    /// Projects the memory to keys and values.
    pub(crate) kv: Linear,
    /// Whether the memory starts at zero, rather than at the first loop's input.
    pub(crate) starts_at_zero: bool,
    /// Whether the memory holds unnormalised inputs, so that the branch's norm comes after it.
    pub(crate) holds_raw_inputs: bool,
    /// Whether queries come from the memory too.
    pub(crate) gates_query: bool,
}
