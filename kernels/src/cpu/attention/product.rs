//! The innermost loop of attention: a few queries, or their weights, times a panel.
//!
//! Each output has one accumulator, which takes the lanes in order. So a query's result is the same
//! in a tile of any shape.

use super::arithmetic::Arithmetic;
use super::block::{Line, Prefetcher};
use crate::cpu::simd::Simd;

/// How a block's sums join those of the earlier blocks: `total = keep * total + gain * sums`.
#[derive(Clone, Copy, Default)]
pub(super) struct Rescale {
    pub(super) keep: f32,
    pub(super) gain: f32,
}

/// A matrix whose rows start `stride` elements apart.
pub(super) struct Strided<T> {
    pub(super) data: T,
    pub(super) stride: usize,
}

/// `out[row][vector] = sum over lane of rows[row][lane] * panel[lane][vector]`.
pub(super) struct Product<'a> {
    pub(super) rows: Strided<&'a [f32]>,
    pub(super) panel: Strided<&'a [Line]>,
    pub(super) out: Strided<&'a mut [Line]>,
    pub(super) num_rows: usize,
    pub(super) num_lanes: usize,
    pub(super) num_vectors: usize,
    /// For each row, how the result joins what `out` holds. If this is empty, it replaces that.
    pub(super) rescales: &'a [Rescale],
}

impl Product<'_> {
    /// Computes the product, which has at most [`Arithmetic::TILE_ROWS`] rows.
    #[inline(never)]
    pub(super) fn run<A: Arithmetic>(&mut self, a: A, prefetcher: &mut Prefetcher) {
        macro_rules! by_rows {
            ($($rows:literal)*) => {
                match self.num_rows {
                    $($rows if const { $rows <= A::TILE_ROWS } => {
                        a.enter(#[inline(always)] || self.run_rows::<A, $rows>(a, prefetcher))
                    })*
                    rows => unreachable!("a tile of {rows} rows"),
                }
            };
        }
        by_rows!(1 2 3 4 5 6);
    }

    /// Goes through the vectors, as many at a time as the registers have room for.
    #[inline(always)]
    fn run_rows<A: Arithmetic, const ROWS: usize>(&mut self, a: A, prefetcher: &mut Prefetcher) {
        let mut first = 0;
        while first < self.num_vectors {
            first += match self.num_vectors - first {
                4.. if const { A::Simd::MANY_REGISTERS || ROWS == 1 } => {
                    self.run_tile::<A, ROWS, 4>(a, first, prefetcher)
                }
                2.. if const { A::Simd::MANY_REGISTERS || ROWS <= 2 } => {
                    self.run_tile::<A, ROWS, 2>(a, first, prefetcher)
                }
                _ => self.run_tile::<A, ROWS, 1>(a, first, prefetcher),
            };
        }
    }

    /// Computes `VECTORS` vectors of each row, starting at `first`. Returns `VECTORS`.
    #[inline(always)]
    fn run_tile<A: Arithmetic, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        a: A,
        first: usize,
        shared_prefetcher: &mut Prefetcher,
    ) -> usize {
        let s = a.simd();
        let num_lanes = self.num_lanes;
        let mut rows: [&[f32]; ROWS] = [&[]; ROWS];
        for (index, row) in rows.iter_mut().enumerate() {
            *row = &self.rows.data[index * self.rows.stride..][..num_lanes];
        }
        let Strided { data: panel, stride } = self.panel;
        assert!(first + VECTORS <= stride && num_lanes * stride <= panel.len());
        // A local copy can stay in registers.
        let mut prefetcher = *shared_prefetcher;
        let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
        for lane in 0..num_lanes {
            if A::PER_LANE > 1 {
                prefetcher.advance::<A>(VECTORS);
            }
            let mut cached = [s.splat(0.0); VECTORS];
            for (vector, cached) in cached.iter_mut().enumerate() {
                // SAFETY: by the assertion above, `first + vector` is less than `stride`, and the
                // panel has `stride` vectors for each of the lanes.
                *cached = s.load(unsafe { panel.get_unchecked(lane * stride + first + vector) });
            }
            for (sums, row) in sums.iter_mut().zip(&rows) {
                let row = s.splat(row[lane]);
                for (sum, &cached) in sums.iter_mut().zip(&cached) {
                    *sum = a.dot(row, cached, *sum);
                }
            }
        }
        *shared_prefetcher = prefetcher;

        for (row, sums) in sums.iter().enumerate() {
            let out = &mut self.out.data[row * self.out.stride + first..][..VECTORS];
            let rescale = self.rescales.get(row).copied();
            for (out, &sum) in out.iter_mut().zip(sums) {
                let sum = if A::IS_INT8 { s.to_float(sum) } else { sum };
                *out = s.to_array(match rescale {
                    None => sum,
                    Some(Rescale { keep, gain }) => {
                        let sum = if A::IS_INT8 { s.mul(sum, s.splat(gain)) } else { sum };
                        s.fma(s.load(out), s.splat(keep), sum)
                    }
                });
            }
        }
        VECTORS
    }
}
