//! Arguments of paged attention.

use std::ops::Range;

use crate::{Dtype, Norm};

/// The attention heads of a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heads {
    /// Query heads, a multiple of `kv`.
    pub query: usize,
    /// Key and value heads.
    pub kv: usize,
    /// Values in one head.
    pub size: usize,
}

/// One layer's attention, on rows laid out as `[queries | keys | values]`.
pub struct Attention<'a, Rows> {
    /// Where the layer keeps its keys and values.
    pub layer: KvLayer,
    /// Applied to each query head before its rotation.
    pub query_norm: Option<Norm<'a, Rows>>,
    /// Applied to each key head before its rotation.
    pub key_norm: Option<Norm<'a, Rows>>,
    /// The factor on the scores.
    pub scale: f32,
}

/// Rotary position embedding of the first `2 * frequencies.len()` values of each head.
#[derive(Clone, Debug, PartialEq)]
pub struct Rope {
    /// Radians per position, for each pair of values.
    pub frequencies: Vec<f32>,
    /// The factor on cosine and sine.
    pub amplitude: f32,
    /// Pairs are neighbours, rather than half the rotated span apart.
    pub interleaved: bool,
}

/// The shape of a KV page.
///
/// All pages have one size, so that every stage can draw on one pool: a page holds
/// [`Self::PAGE_SLOTS`] tokens of the deepest stage, and more tokens of a shallower one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvLayout {
    /// The heads of every layer.
    pub heads: Heads,
    /// Layers in the deepest stage.
    pub layers: usize,
    /// The format of the entries.
    pub dtype: Dtype,
}

impl KvLayout {
    /// Slots in a page of the deepest stage.
    pub const PAGE_SLOTS: usize = 16;
    /// Pages that a [`Slot`] can address.
    pub const MAX_PAGES: usize = 1 << (u32::BITS - Slot::INDEX_BITS);

    /// Slots in a page of a stage with this many layers.
    pub fn slots(&self, layers: usize) -> usize {
        (Self::PAGE_SLOTS * self.layers / layers.max(1)).min(1 << Slot::INDEX_BITS)
    }

    /// Values that one head's key or value takes: its size, padded to whole vectors.
    pub fn entry_len(&self) -> usize {
        self.heads.size.next_multiple_of(16)
    }

    /// Bytes in a page.
    pub fn page_bytes(&self) -> usize {
        Self::PAGE_SLOTS * self.layers * self.heads.kv * 2 * self.entry_len() * self.dtype.size()
    }
}

/// One layer of a stage.
#[derive(Clone, Copy, Debug)]
pub struct KvLayer {
    /// Counted from the stage's first layer.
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

    /// Its page.
    pub fn page(self) -> u32 {
        self.0 >> Self::INDEX_BITS
    }

    /// Its place in the page.
    pub fn index(self) -> usize {
        (self.0 % (1 << Self::INDEX_BITS)) as usize
    }
}

/// The rows of a batch as attention sees them.
///
/// A position is not a slot: a sequence's keys are any list of slots, so planes, skipped loops and
/// shared entries need no support from the kernels.
#[derive(Clone, Debug, Default)]
pub struct Ragged {
    /// Each row's position.
    pub positions: Vec<u32>,
    /// Where each row's key and value go, if anywhere.
    pub writes: Vec<Option<Slot>>,
    /// How many of its segment's keys each row sees; at least one.
    pub limits: Vec<u32>,
    /// The keys of all segments.
    pub keys: Vec<Slot>,
    /// Runs of rows that share a list of keys. Together they cover the rows in order.
    pub segments: Vec<Segment>,
}

/// Some rows of one sequence, and the keys that they may see.
#[derive(Clone, Debug)]
pub struct Segment {
    /// Rows of the batch.
    pub rows: Range<usize>,
    /// A range of [`Ragged::keys`].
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
