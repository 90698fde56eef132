//! A block's products in f32, which read keys and values as the cache has them.
//!
//! f32 arithmetic needs no interleaving, and without AVX-512 a transpose costs one query more than
//! it saves. So a score is a dot product along the key, whose lanes are added up at the end.

use bytemuck::{cast_slice, pod_read_unaligned};

use super::block::{Block, BlockRow, EntryOffsets, Line};
use crate::KvFormat;
use crate::cpu::simd::{LANES, Simd};

/// The bytes that one vector of an entry takes in each format.
const BF16: usize = 2 * LANES;
const F32: usize = 4 * LANES;

/// Loads one vector of an entry, whose size tells its format.
#[inline(always)]
fn load<S: Simd, const BYTES: usize>(s: S, bytes: &[u8; BYTES]) -> S::V {
    match BYTES {
        BF16 => s.load_bf16(&pod_read_unaligned(bytes)),
        _ => s.load(&pod_read_unaligned(bytes)),
    }
}

/// The most queries that [`FloatBlock::score`] takes at once.
pub(super) const fn score_tile_rows<S: Simd>() -> usize {
    if S::MANY_REGISTERS { 4 } else { 1 }
}

/// A block of f32 or bf16 entries.
#[derive(Clone, Copy)]
pub(super) struct FloatBlock<'a> {
    pub(super) block: Block<'a>,
    pub(super) format: KvFormat,
    /// The vectors in an entry.
    pub(super) vectors: usize,
    /// A block to prefetch, an entry for each of this one's that is read.
    pub(super) next: Option<Block<'a>>,
}

impl FloatBlock<'_> {
    /// The entry at `index`. With `prefetch`, also fetches that of the next block.
    #[inline(always)]
    fn entry<const BYTES: usize>(&self, index: usize, prefetch: bool) -> &[[u8; BYTES]] {
        if prefetch && let Some(next) = self.next {
            next.prefetch_entry(index, self.vectors * BYTES);
        }
        self.block.entry(index, self.vectors)
    }

    /// Copies the entries to `panel` as f32, one after another, for many queries to use.
    #[inline(always)]
    pub(super) fn widen<S: Simd>(&self, s: S, panel: &mut [Line]) {
        match self.format {
            KvFormat::Bf16 => self.widen_from::<S, BF16>(s, panel),
            _ => self.widen_from::<S, F32>(s, panel),
        }
    }

    #[inline(always)]
    fn widen_from<S: Simd, const BYTES: usize>(&self, s: S, panel: &mut [Line]) {
        for (index, out) in (0..self.block.len()).zip(panel.chunks_exact_mut(self.vectors)) {
            for (out, bytes) in out.iter_mut().zip(self.entry::<BYTES>(index, true)) {
                *out = s.to_array(load(s, bytes));
            }
        }
    }

    /// The block that [`Self::widen`] wrote to `panel`, where its entries have these `offsets`.
    #[inline(always)]
    pub(super) fn widened<'b>(
        &self,
        panel: &'b [Line],
        offsets: &'b EntryOffsets,
    ) -> FloatBlock<'b> {
        let block = Block { pool: cast_slice(panel), offsets };
        FloatBlock { block, format: KvFormat::F32, vectors: self.vectors, next: None }
    }

    /// Multiplies a query for each row of `scores` by the first `num_keys` entries.
    #[inline(never)]
    pub(super) fn score<S: Simd>(
        &self,
        s: S,
        queries: &[Line],
        num_keys: usize,
        scores: &mut [BlockRow],
    ) {
        macro_rules! by_rows {
            ($($rows:literal)*) => {
                match scores.len() {
                    $($rows if const { $rows <= score_tile_rows::<S>() } => s.enter(
                        #[inline(always)]
                        || match self.format {
                            KvFormat::Bf16 => self.score_tile::<S, BF16, $rows>(s, queries, num_keys, scores),
                            _ => self.score_tile::<S, F32, $rows>(s, queries, num_keys, scores),
                        },
                    ),)*
                    rows => unreachable!("a tile of {rows} rows"),
                }
            };
        }
        by_rows!(1 2 3 4);
    }

    #[inline(always)]
    fn score_tile<S: Simd, const BYTES: usize, const ROWS: usize>(
        &self,
        s: S,
        queries: &[Line],
        num_keys: usize,
        scores: &mut [BlockRow],
    ) {
        let mut rows: [&[Line]; ROWS] = [&[]; ROWS];
        for (index, row) in rows.iter_mut().enumerate() {
            *row = &queries[index * self.vectors..][..self.vectors];
        }
        for first in (0..num_keys).step_by(4) {
            let mut keys: [&[[u8; BYTES]]; 4] = [&[]; 4];
            for (index, key) in keys.iter_mut().enumerate() {
                *key = self.entry(first + index, true);
            }
            let mut sums = [[s.splat(0.0); 4]; ROWS];
            for vector in 0..self.vectors {
                for (index, key) in keys.iter().enumerate() {
                    let key = load(s, &key[vector]);
                    for (sums, row) in sums.iter_mut().zip(&rows) {
                        sums[index] = s.fma(s.load(&row[vector]), key, sums[index]);
                    }
                }
            }
            for (scores, &sums) in scores[..ROWS].iter_mut().zip(&sums) {
                scores.as_flattened_mut()[first..][..4].copy_from_slice(&s.sum4(sums));
            }
        }
    }

    /// `out = keep * out + sum of weights[i] * entry i`. This is a product of one row with the
    /// widened block, to the bit, for a query that is alone and so gains nothing by the copy.
    #[inline(never)]
    pub(super) fn sum<S: Simd>(&self, s: S, weights: &[f32], keep: f32, out: &mut [Line]) {
        s.enter(
            #[inline(always)]
            || {
                let mut first = 0;
                while first < self.vectors {
                    first += match (self.format, self.vectors - first) {
                        (KvFormat::Bf16, 4..) => {
                            self.sum_tile::<S, BF16, 4>(s, weights, keep, first, out)
                        }
                        (KvFormat::Bf16, _) => {
                            self.sum_tile::<S, BF16, 1>(s, weights, keep, first, out)
                        }
                        (_, 4..) => self.sum_tile::<S, F32, 4>(s, weights, keep, first, out),
                        _ => self.sum_tile::<S, F32, 1>(s, weights, keep, first, out),
                    };
                }
            },
        );
    }

    /// Does [`Self::sum`] for `VECTORS` vectors, starting at `first`. Returns `VECTORS`.
    #[inline(always)]
    fn sum_tile<S: Simd, const BYTES: usize, const VECTORS: usize>(
        &self,
        s: S,
        weights: &[f32],
        keep: f32,
        first: usize,
        out: &mut [Line],
    ) -> usize {
        let mut sums = [s.splat(0.0); VECTORS];
        for (index, &weight) in weights.iter().enumerate() {
            let value = &self.entry::<BYTES>(index, first == 0)[first..][..VECTORS];
            for (sum, bytes) in sums.iter_mut().zip(value) {
                *sum = s.fma(s.splat(weight), load(s, bytes), *sum);
            }
        }
        for (out, &sum) in out[first..].iter_mut().zip(&sums) {
            *out = s.to_array(s.fma(s.load(out), s.splat(keep), sum));
        }
        VECTORS
    }
}
