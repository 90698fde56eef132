//! Reading the cache, a block of keys or values at a time.
//!
//! The cache keeps each entry in one piece, because a sequence may list any slots in any order.
//! Products of bf16 pairs and of bytes need another layout, in which a vector holds one lane of
//! sixteen keys, or sixteen channels of a lane's worth of values. So each block is rearranged into a *panel*, which stays in
//! the L1 cache while every query uses it. That takes less time than the block takes to arrive from
//! memory.

use bytemuck::cast;

use super::arithmetic::{Arithmetic, Vector};
use super::int8;
use super::shuffle::{Quarter, Shuffle};
use super::softmax::NORMALISER_VECTORS;
use crate::cpu::cache::KvStrip;
use crate::cpu::simd::{LANES, Simd, prefetch};
use crate::{KvLayout, KvSlot};

/// The keys in a block.
pub(super) const BLOCK_KEYS: usize = 64;
pub(super) const BLOCK_VECTORS: usize = BLOCK_KEYS / LANES;
const LINE_BYTES: usize = 64;

pub(super) type Line = [f32; LANES];
/// A number for each key of a block.
pub(super) type BlockRow = [Line; BLOCK_VECTORS];

/// The sizes of the panels of one cache, in one arithmetic.
#[derive(Clone, Copy)]
pub(super) struct PanelShape {
    /// The lanes of a packed query or key. A panel of keys has a [`BlockRow`] for each.
    pub(super) key_lanes: usize,
    /// The vectors that hold one query's sums of values. A panel of values has as many for each
    /// lane of packed weights.
    pub(super) value_vectors: usize,
    /// The vectors in a panel of values, which is never smaller than one of keys.
    pub(super) panel_vectors: usize,
}

impl PanelShape {
    pub(super) fn new<A: Arithmetic>(layout: &KvLayout) -> Self {
        let value_vectors = (layout.entry_len() / LANES).next_multiple_of(A::PER_LANE);
        Self {
            key_lanes: layout.entry_len() / A::PER_LANE,
            value_vectors,
            panel_vectors: BLOCK_KEYS / A::PER_LANE * value_vectors,
        }
    }

    /// The vectors of a query's state: its sums of values, and its softmax's normaliser.
    #[inline(always)]
    pub(super) fn state_vectors(self) -> usize {
        self.value_vectors + NORMALISER_VECTORS
    }
}

/// One head's keys, or its values, for a block.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    /// The pool, from where the offsets are counted.
    pub(super) pool: &'a [u8],
    pub(super) offsets: &'a EntryOffsets,
}

/// Where a block's entries are.
pub(super) struct EntryOffsets {
    /// In bytes. A short block repeats its last entry, which then gets no weight.
    starts: [usize; BLOCK_KEYS],
    len: usize,
}

impl EntryOffsets {
    /// The offsets of the block with which `slots` begins. There must be at least one slot.
    #[inline(always)]
    pub(super) fn new(strip: KvStrip, slots: &[KvSlot]) -> Self {
        let len = slots.len().min(BLOCK_KEYS);
        let mut starts = [strip.offset(slots[len - 1]); BLOCK_KEYS];
        for (start, &slot) in starts.iter_mut().zip(slots) {
            *start = strip.offset(slot);
        }
        Self { starts, len }
    }

    /// The offsets of a whole block of entries that follow one another.
    #[inline(always)]
    pub(super) fn contiguous(entry_bytes: usize) -> Self {
        Self { starts: std::array::from_fn(|index| index * entry_bytes), len: BLOCK_KEYS }
    }
}

impl<'a> Block<'a> {
    /// The number of entries.
    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.offsets.len
    }

    #[inline(always)]
    pub(super) fn prefetch_entry(self, index: usize, entry_bytes: usize) {
        let start = self.pool.as_ptr().wrapping_add(self.offsets.starts[index]);
        for line in 0..entry_bytes.div_ceil(LINE_BYTES) {
            prefetch(start.wrapping_add(line * LINE_BYTES));
        }
    }

    /// The first `count` pieces of `BYTES` of an entry.
    #[inline(always)]
    pub(super) fn entry<const BYTES: usize>(self, index: usize, count: usize) -> &'a [[u8; BYTES]] {
        &self.pool[self.offsets.starts[index]..].as_chunks().0[..count]
    }

    /// The scales of int8 entries with `entry_len` codes.
    #[inline(always)]
    pub(super) fn read_scales(self, entry_len: usize, out: &mut BlockRow) {
        for (out, &start) in out.as_flattened_mut().iter_mut().zip(&self.offsets.starts) {
            *out = int8::scale(self.pool, start + entry_len);
        }
    }

    /// Transposes keys, so that `panel[i]` has lane `i` of each of them.
    #[inline(always)]
    pub(super) fn pack_keys<A: Arithmetic>(
        self,
        a: A,
        panel: &mut [BlockRow],
        prefetcher: &mut Prefetcher,
    ) {
        let s = a.simd();
        let panel = panel.as_chunks_mut::<4>().0;
        for vector in 0..self.len().div_ceil(LANES) {
            let mut keys: [&[Quarter]; LANES] = [&[]; LANES];
            for (lane, key) in keys.iter_mut().enumerate() {
                *key = self.entry(vector * LANES + lane, panel.len());
            }
            for (quarter, rows) in panel.iter_mut().enumerate() {
                prefetcher.advance::<A>(4);
                for (row, &lanes) in rows.iter_mut().zip(&transpose(a, &keys, quarter)) {
                    row[vector] = s.to_array(lanes);
                }
            }
        }
    }

    /// Interleaves each lane's worth of values into `value_vectors` vectors of the panel. The
    /// channels come out in the order that [`unshuffle_channels`] undoes. An entry that is no whole
    /// number of cache lines is followed by other bytes, whose sums are never used.
    #[inline(always)]
    pub(super) fn pack_values<A: Arithmetic>(
        self,
        a: A,
        value_vectors: usize,
        panel: &mut [Line],
        prefetcher: &mut Prefetcher,
    ) {
        let s = a.simd();
        let lines = value_vectors / A::PER_LANE;
        let firsts = (0..self.len()).step_by(A::PER_LANE);
        for (first, out) in firsts.zip(panel.chunks_exact_mut(value_vectors)) {
            let value = |index: usize| self.entry::<LINE_BYTES>(first + index, lines);
            match A::PER_LANE {
                2 => {
                    let (v0, v1) = (value(0), value(1));
                    for (line, out) in out.as_chunks_mut::<2>().0[..lines].iter_mut().enumerate() {
                        prefetcher.advance::<A>(2);
                        let zipped = Shuffle::zip::<2>(s, load(s, &v0[line]), load(s, &v1[line]));
                        *out = [s.to_array(zipped[0]), s.to_array(zipped[1])];
                    }
                }
                _ => {
                    let (v0, v1, v2, v3) = (value(0), value(1), value(2), value(3));
                    for (line, out) in out.as_chunks_mut::<4>().0[..lines].iter_mut().enumerate() {
                        prefetcher.advance::<A>(4);
                        let (v0, v1) = (load(s, &v0[line]), load(s, &v1[line]));
                        let (v2, v3) = (load(s, &v2[line]), load(s, &v3[line]));
                        let zipped = Shuffle::zip4::<1>(s, [v0, v1, v2, v3]);
                        for (out, &zipped) in out.iter_mut().zip(&zipped) {
                            *out = s.to_array(zipped);
                        }
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn load<S: Simd>(s: S, bytes: &[u8; LINE_BYTES]) -> S::V {
    s.load(&cast(*bytes))
}

/// The four lanes in one quarter of each of sixteen keys, as a vector for each lane.
#[inline(always)]
fn transpose<A: Arithmetic>(a: A, keys: &[&[Quarter]; LANES], quarter: usize) -> [Vector<A>; 4] {
    let s = a.simd();
    let mut vectors = [s.splat(0.0); 4];
    for (first, vector) in vectors.iter_mut().enumerate() {
        let key = |index: usize| &keys[first + 4 * index][quarter];
        *vector = Shuffle::from_quarters(s, [key(0), key(1), key(2), key(3)]);
    }
    Shuffle::zip4::<4>(s, vectors)
}

/// Copies a query's sums of values to `out`, with their channels back in order.
#[inline(always)]
pub(super) fn unshuffle_channels<A: Arithmetic>(sums: &[Line], out: &mut [f32]) {
    // Interleaving dealt the channels of each cache line to its vectors in turn, four at a time.
    for (index, out) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        let (line, four) = (index / (4 * A::PER_LANE), index % (4 * A::PER_LANE));
        *out = sums[line * A::PER_LANE + four % A::PER_LANE].as_chunks().0[four / A::PER_LANE];
    }
}

/// Fetches the next block from memory while this one is packed and multiplied. Pages are scattered,
/// so the hardware cannot guess what comes next, and the memory is only kept busy if the prefetches
/// are spread evenly over all of that work.
#[derive(Clone, Copy)]
pub(super) struct Prefetcher<'a> {
    pool: *const u8,
    starts: &'a [usize; BLOCK_KEYS],
    entry_bytes: usize,
    /// How many entries have been fetched, as a fixed-point number.
    position: usize,
    /// What each vector of work adds to `position`.
    rate: usize,
}

impl<'a> Prefetcher<'a> {
    const FRACTION_BITS: u32 = 16;

    /// Fetches `next` in the time that it takes to write or read this many `vectors` of a panel.
    #[inline(always)]
    pub(super) fn new(next: Block<'a>, entry_bytes: usize, vectors: usize) -> Self {
        Self {
            pool: next.pool.as_ptr(),
            starts: &next.offsets.starts,
            entry_bytes,
            position: 0,
            rate: (BLOCK_KEYS << Self::FRACTION_BITS).div_ceil(vectors),
        }
    }

    /// For a product in f32, which does not prefetch: there each block fetches the next as it is
    /// read.
    #[inline(always)]
    pub(super) fn idle() -> Self {
        Self {
            pool: std::ptr::null(),
            starts: &[0; BLOCK_KEYS],
            entry_bytes: 0,
            position: 0,
            rate: 0,
        }
    }

    /// Fetches the share of this many `vectors`, which is a constant where this is inlined.
    #[inline(always)]
    pub(super) fn advance<A: Arithmetic>(&mut self, vectors: usize) {
        let entry = (self.position >> Self::FRACTION_BITS) % BLOCK_KEYS;
        let fraction = self.position % (1 << Self::FRACTION_BITS);
        let offset = self.starts[entry] + ((fraction * self.entry_bytes) >> Self::FRACTION_BITS);
        // A vector is written once and read at least once, so its share is half a cache line at
        // most. An int8 entry's scale adds a little.
        for line in 0..vectors.div_ceil(2) + usize::from(A::IS_INT8 && vectors > 1) {
            prefetch(self.pool.wrapping_add(offset + line * LINE_BYTES));
        }
        self.position += vectors * self.rate;
    }
}
