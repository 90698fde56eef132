//! Arguments of paged attention.

use std::ops::Range;

use crate::{Dtype, Norm};

/// The attention heads of a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heads {
    /// The number of query heads, which is a multiple of the number of KV heads.
    pub query: usize,
    /// The number of key and value heads.
    pub kv: usize,
    /// Values in one head.
    pub size: usize,
}

/// The parameters of one layer's attention. The input rows are `[queries | keys | values]`.
pub struct Attention<'a, Rows> {
    /// Where the layer keeps its keys and values.
    pub layer: KvLayer,
    /// The norm of each query head, applied before RoPE.
    pub query_norm: Option<Norm<'a, Rows>>,
    /// The norm of each key head, applied before RoPE.
    pub key_norm: Option<Norm<'a, Rows>>,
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
    pub dtype: Dtype,
}

impl KvLayout {
    /// Slots in a page of the stage that has the most layers.
    pub const PAGE_SLOTS: usize = 16;
    /// Pages that a [`Slot`] can address.
    pub const MAX_PAGES: usize = 1 << (u32::BITS - Slot::INDEX_BITS);

    /// Slots in a page of a stage with this many layers.
    pub fn slots(&self, layers: usize) -> usize {
        (Self::PAGE_SLOTS * self.layers / layers.max(1)).min(1 << Slot::INDEX_BITS)
    }

    /// The length of a cache entry (one head's key or value): the head size, padded to whole
    /// vectors.
    pub fn entry_len(&self) -> usize {
        self.heads.size.next_multiple_of(16)
    }

    /// Bytes in a page.
    pub fn page_bytes(&self) -> usize {
        Self::PAGE_SLOTS * self.layers * self.heads.kv * 2 * self.entry_len() * self.dtype.size()
    }
}

/// Identifies one layer's part of a KV page.
#[derive(Clone, Copy, Debug)]
pub struct KvLayer {
    /// The layer's index, counted from the first layer of its stage.
    pub index: usize,
    /// Layers in the stage.
    pub of: usize,
}

/// Room for one token's keys and values in every layer of a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub(crate) u32);

impl Slot {
    /// The low bits hold the index in the page, here and in `cuda/device/cache.cuh`. They are enough
    /// for a stage of one layer to fill the pages of a model with 64.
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
pub struct Ragged {
    /// Each row's position in its sequence, for RoPE.
    pub positions: Vec<u32>,
    /// The slot that each row's key and value are written to, or `None` to write nothing.
    pub writes: Vec<Option<Slot>>,
    /// For each row, how many of its segment's keys it attends to, counted from the first. At least
    /// one.
    pub limits: Vec<u32>,
    /// The slots of all segments' keys, one segment after another.
    pub keys: Vec<Slot>,
    /// Runs of rows that share a list of keys. Together they cover the rows in order.
    pub segments: Vec<Segment>,
}

/// Some rows of one sequence, and the keys that they may see.
#[derive(Clone, Debug)]
pub struct Segment {
    /// The segment's rows within the batch.
    pub rows: Range<usize>,
    /// The segment's keys, as a range of [`Ragged::keys`].
    pub keys: Range<usize>,
}

impl Ragged {
    /// Empties the batch, keeping its allocations.
    pub fn clear(&mut self) {
        self.positions.clear();
        self.writes.clear();
        self.limits.clear();
        self.keys.clear();
        self.segments.clear();
    }
}
