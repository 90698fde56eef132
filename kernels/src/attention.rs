//! Arguments of paged attention.

use std::fmt;
use std::ops::Range;

use crate::{Dtype, NormParams};

/// The attention heads of a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heads {
    /// The number of query heads, which is a multiple of the number of KV heads.
    pub num_heads: usize,
    /// The number of key and value heads.
    pub num_kv_heads: usize,
    /// Values in one head.
    pub head_size: usize,
}

/// The parameters of one layer's attention. The input rows are `[queries | keys | values]`.
pub struct AttentionParams<'a, Rows> {
    /// Where the layer keeps its keys and values.
    pub layer: KvLayer,
    /// The norm of each query head, applied before RoPE.
    pub query_norm: Option<NormParams<'a, Rows>>,
    /// The norm of each key head, applied before RoPE.
    pub key_norm: Option<NormParams<'a, Rows>>,
    /// Multiplies the attention scores before the softmax.
    pub scale: f32,
}

/// Rotary position embedding of the first `2 * frequencies.len()` values of each head.
#[derive(Clone, Debug, PartialEq)]
pub struct Rope {
    /// Radians per position, for each pair of values.
    pub frequencies: Vec<f32>,
    /// Multiplies the cosines and sines, as YaRN's attention factor does.
    pub amplitude: f32,
    /// Whether values `2i` and `2i + 1` rotate together (GPT-J style), rather than `i` and
    /// `i + frequencies.len()` (NeoX style).
    pub interleaved: bool,
}

/// How the KV cache stores a key or a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KvFormat {
    /// As it was computed.
    F32,
    /// Rounded to bf16. Attention may round its queries and its softmax weights likewise.
    Bf16,
    /// Turned by a Hadamard matrix and rounded to 8-bit integers, with an f32 scale for each head.
    /// Attention rounds its queries and its softmax weights likewise. Only the CPU has this format.
    Int8,
}

impl From<Dtype> for KvFormat {
    fn from(dtype: Dtype) -> Self {
        match dtype {
            Dtype::F32 => Self::F32,
            Dtype::Bf16 => Self::Bf16,
        }
    }
}

impl fmt::Display for KvFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::F32 => "f32",
            Self::Bf16 => "bf16",
            Self::Int8 => "int8",
        })
    }
}

/// The shape of a KV page, which vLLM calls a block.
///
/// A stage is a run of layers that execute together, such as a looped model's prelude, core or
/// coda. All pages have one size, so that every stage can draw on one pool: a page holds
/// [`Self::PAGE_SLOTS`] tokens of the stage with the most layers, and more tokens of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvLayout {
    /// The heads of every layer.
    pub heads: Heads,
    /// The number of layers in the stage that has the most.
    pub layers: usize,
    /// The number format of the cached keys and values.
    pub format: KvFormat,
}

impl KvLayout {
    /// Slots in a page of the stage that has the most layers.
    pub const PAGE_SLOTS: usize = 16;
    /// Pages that a [`KvSlot`] can address.
    pub const MAX_PAGES: usize = 1 << (u32::BITS - KvSlot::INDEX_BITS);

    /// Slots in a page of a stage with this many layers.
    pub fn slots_per_page(&self, layers: usize) -> usize {
        (Self::PAGE_SLOTS * self.layers / layers.max(1)).min(1 << KvSlot::INDEX_BITS)
    }

    /// The length of a cache entry (one head's key or value): the head size, padded to whole
    /// vectors.
    pub fn entry_len(&self) -> usize {
        self.heads.head_size.next_multiple_of(16)
    }

    /// Bytes in a cache entry.
    pub fn entry_bytes(&self) -> usize {
        match self.format {
            KvFormat::F32 => self.entry_len() * Dtype::F32.size(),
            KvFormat::Bf16 => self.entry_len() * Dtype::Bf16.size(),
            KvFormat::Int8 => self.entry_len() + size_of::<f32>(),
        }
    }

    /// Bytes in a page.
    pub fn page_bytes(&self) -> usize {
        Self::PAGE_SLOTS * self.layers * self.heads.num_kv_heads * 2 * self.entry_bytes()
    }
}

/// Identifies one layer's part of a KV page.
#[derive(Clone, Copy, Debug)]
pub struct KvLayer {
    /// The layer's index, counted from the first layer of its stage.
    pub index: usize,
    /// Layers in the stage.
    pub num_layers: usize,
}

/// Room for one token's keys and values in every layer of a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KvSlot(pub(crate) u32);

impl KvSlot {
    /// The low bits hold the index in the page, here and in `cuda/device/cache.cuh`. They are
    /// enough for a stage of one layer to fill the pages of a model with 64.
    const INDEX_BITS: u32 = 10;

    /// The slot at `index` in `page`.
    pub fn new(page: u32, index: usize) -> Self {
        Self(page << Self::INDEX_BITS | index as u32)
    }

    /// The page that holds this slot.
    pub fn page(self) -> u32 {
        self.0 >> Self::INDEX_BITS
    }

    /// The index of this slot within its page.
    pub fn index(self) -> usize {
        (self.0 % (1 << Self::INDEX_BITS)) as usize
    }
}

/// Tells attention where each row of a batch writes its key and value, and which keys it reads.
///
/// A token's position does not determine its slot. A sequence's keys are any list of slots, so a
/// cache for each loop, skipped loops and entries shared between loops need no support from the
/// kernels.
#[derive(Clone, Debug, Default)]
pub struct AttentionMetadata {
    /// Each row's position in its sequence, for RoPE.
    pub positions: Vec<u32>,
    /// The slot that each row's key and value are written to, or `None` to write nothing.
    pub slot_mapping: Vec<Option<KvSlot>>,
    /// For each row, how many of its segment's keys it attends to, counted from the first. At least
    /// one.
    pub key_limits: Vec<u32>,
    /// The slots of all segments' keys, one segment after another.
    pub key_slots: Vec<KvSlot>,
    /// Runs of rows that share a list of keys. Together they cover the rows in order.
    pub segments: Vec<AttentionSegment>,
}

/// Some rows of one sequence, and the keys that they may see.
#[derive(Clone, Debug)]
pub struct AttentionSegment {
    /// The segment's rows within the batch.
    pub rows: Range<usize>,
    /// The segment's keys, as a range of [`AttentionMetadata::key_slots`].
    pub keys: Range<usize>,
}

impl AttentionMetadata {
    /// Empties the batch, keeping its allocations.
    pub fn clear(&mut self) {
        self.positions.clear();
        self.slot_mapping.clear();
        self.key_limits.clear();
        self.key_slots.clear();
        self.segments.clear();
    }
}
