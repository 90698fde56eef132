//! The innermost loop of a matrix product: a few rows times one panel, summed in registers.
//!
//! Each output has one accumulator, which takes the inputs in order. So the number of rows in a
//! tile changes the speed and nothing else, and that is all there is to batch invariance.

#[cfg(target_arch = "x86_64")]
mod compact;
mod float;
mod integer;

use bytemuck::Pod;

#[cfg(target_arch = "x86_64")]
pub(super) use self::compact::CompactBf16;
pub(super) use self::float::{Bf16, F16, F32};
pub(super) use self::integer::{ByteDot, Int4, Int8};
use super::simd::{LANES, Simd, prefetch};

/// A cache line: of weights, or of one row's packed inputs.
pub(super) type Line = [f32; LANES];

/// One row's sums for the two vectors of a panel.
pub(super) type PanelSums = [Line; 2];

const MAX_ROWS: usize = 12;

type Vector<F> = <<F as WeightFormat>::Simd as Simd>::V;

/// How weights of one storage format are multiplied by the inputs.
pub(super) trait WeightFormat: Copy + Sync {
    type Simd: Simd;
    /// The weights of a panel that one cache line of packed inputs is multiplied by.
    type Block: Pod;
    /// The number of inputs in one packed cache line.
    const INPUTS: usize;
    /// The most rows in a tile: as many as leave registers for the weights.
    const ROWS: usize;

    fn simd(self) -> Self::Simd;

    /// As [`Simd::enter`], with whatever else the format needs.
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// Moves to this input of this panel. Only a format that decodes its weights in sequence needs
    /// to.
    #[inline(always)]
    fn seek(self, _panel: usize, _input: usize) -> Self {
        self
    }

    /// Packs [`Self::INPUTS`] values of a row into one cache line.
    fn pack(self, values: &[f32], line: &mut Line);

    /// Multiplies one line of each row by the block, and adds the results to `sums`. It takes
    /// `VECTORS` of the panel's two vectors, starting at `first`.
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &Self::Block,
        first: usize,
        prefetcher: &mut Prefetcher,
        sums: &mut [[Vector<Self>; VECTORS]; ROWS],
    );
}

/// Prefetches memory while a tile computes. It advances `stride` bytes for each cache line of
/// weights that the tile reads.
#[derive(Clone, Copy)]
pub(super) struct Prefetcher {
    pub(super) address: *const u8,
    pub(super) stride: usize,
}

impl Prefetcher {
    #[inline(always)]
    fn fetch(&mut self, lines: usize) {
        for _ in 0..lines {
            prefetch(self.address);
            self.address = self.address.wrapping_add(self.stride);
        }
    }
}

/// Multiplies a tile by a slice of a panel, and adds the results to `sums`, which has an element
/// for each row. `x` holds the first line of every row, then the second, and so on.
#[inline(always)]
pub(super) fn multiply<F: WeightFormat>(
    format: F,
    x: &[Line],
    panel: &[u8],
    prefetcher: Prefetcher,
    sums: &mut [PanelSums],
) {
    let rows = sums.len();
    let panel: &[F::Block] = bytemuck::cast_slice(panel);
    macro_rules! by_rows {
        ($($rows:literal)*) => {
            match rows {
                $($rows if const { $rows <= F::ROWS } => format.enter(#[inline(always)] || {
                    let x = x.as_chunks().0;
                    if const { F::Simd::MANY_REGISTERS || $rows <= 2 } {
                        sweep::<F, $rows, 2>(format, x, panel, 0, prefetcher, sums);
                    } else {
                        let stride = prefetcher.stride.div_ceil(2);
                        let half = Prefetcher { stride, ..prefetcher };
                        let rest = sweep::<F, $rows, 1>(format, x, panel, 0, half, sums);
                        sweep::<F, $rows, 1>(format, x, panel, 1, rest, sums);
                    }
                }),)*
                _ => unreachable!("a tile of {rows} rows"),
            }
        };
    }
    by_rows!(1 2 3 4 5 6 7 8 9 10 11 12);
}

/// Does [`multiply`] for `VECTORS` of the panel's two vectors, starting at `first`. Returns the
/// prefetcher, for a second sweep to continue.
#[inline(always)]
fn sweep<F: WeightFormat, const ROWS: usize, const VECTORS: usize>(
    mut format: F,
    x: &[[Line; ROWS]],
    panel: &[F::Block],
    first: usize,
    mut prefetcher: Prefetcher,
    out: &mut [PanelSums],
) -> Prefetcher {
    let s = format.simd();
    let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
    let out = &mut out[..ROWS];
    for (sums, out) in sums.iter_mut().zip(&*out) {
        for (sum, out) in sums.iter_mut().zip(&out[first..]) {
            *sum = s.load(out);
        }
    }
    for (lines, block) in x.iter().zip(panel) {
        format.accumulate(lines, block, first, &mut prefetcher, &mut sums);
    }
    for (out, sums) in out.iter_mut().zip(sums) {
        for (out, sum) in out[first..].iter_mut().zip(sums) {
            *out = s.to_array(sum);
        }
    }
    prefetcher
}
