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
pub(super) use self::compact::Compact;
pub(super) use self::float::{Bf16, F16, F32};
pub(super) use self::integer::{Bytes, Int4, Int8};
use super::simd::{LANES, Simd, prefetch};

/// A cache line: of weights, or of one row's packed inputs.
pub(super) type Line = [f32; LANES];

/// One row's sums, by vector of the panel.
pub(super) type Sums = [Line; 2];

const MAX_ROWS: usize = 12;

type Vector<F> = <<F as Format>::Simd as Simd>::V;

/// How weights of one type meet the inputs.
pub(super) trait Format: Copy + Sync {
    type Simd: Simd;
    /// The part of a panel that meets one line of inputs.
    type Block: Pod;
    /// Inputs in a line.
    const INPUTS: usize;
    /// As many rows as leave registers for the weights.
    const ROWS: usize;

    fn simd(self) -> Self::Simd;

    /// As [`Simd::enter`], with whatever else the format needs.
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// The format as it stands at this input of this panel, if it has a state.
    #[inline(always)]
    fn at(self, _panel: usize, _input: usize) -> Self {
        self
    }

    /// Turns [`Self::INPUTS`] values into a line.
    fn pack(self, values: &[f32], line: &mut Line);

    /// Adds the products of a line of each row with `VECTORS` of the block's two, from the `first`.
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &Self::Block,
        first: usize,
        ahead: &mut Ahead,
        sums: &mut [[Vector<Self>; VECTORS]; ROWS],
    );
}

/// Memory to fetch while a tile computes: `stride` bytes further for each line of weights read.
#[derive(Clone, Copy)]
pub(super) struct Ahead {
    pub(super) address: *const u8,
    pub(super) stride: usize,
}

impl Ahead {
    #[inline(always)]
    fn fetch(&mut self, lines: usize) {
        for _ in 0..lines {
            prefetch(self.address);
            self.address = self.address.wrapping_add(self.stride);
        }
    }
}

/// Adds to each row's `sums` the product of its lines, interleaved in `x`, with a part of a panel.
#[inline(always)]
pub(super) fn multiply<F: Format>(
    format: F,
    x: &[Line],
    panel: &[u8],
    ahead: Ahead,
    sums: &mut [Sums],
) {
    let (rows, panel): (_, &[F::Block]) = (sums.len(), bytemuck::cast_slice(panel));
    macro_rules! by_rows {
        ($($rows:literal)*) => {
            match rows {
                $($rows if const { $rows <= F::ROWS } => format.enter(#[inline(always)] || {
                    let x = x.as_chunks().0;
                    if const { F::Simd::WIDE || $rows <= 2 } {
                        sweep::<F, $rows, 2>(format, x, panel, 0, ahead, sums);
                    } else {
                        let ahead = Ahead { stride: ahead.stride.div_ceil(2), ..ahead };
                        let ahead = sweep::<F, $rows, 1>(format, x, panel, 0, ahead, sums);
                        sweep::<F, $rows, 1>(format, x, panel, 1, ahead, sums);
                    }
                }),)*
                _ => unreachable!("a tile of {rows} rows"),
            }
        };
    }
    by_rows!(1 2 3 4 5 6 7 8 9 10 11 12);
}

/// Returns what is left to fetch.
#[inline(always)]
fn sweep<F: Format, const ROWS: usize, const VECTORS: usize>(
    mut format: F,
    x: &[[Line; ROWS]],
    panel: &[F::Block],
    first: usize,
    mut ahead: Ahead,
    out: &mut [Sums],
) -> Ahead {
    let s = format.simd();
    let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
    let out = &mut out[..ROWS];
    for (sums, out) in sums.iter_mut().zip(&*out) {
        for (sum, out) in sums.iter_mut().zip(&out[first..]) {
            *sum = s.load(out);
        }
    }
    for (lines, block) in x.iter().zip(panel) {
        format.accumulate(lines, block, first, &mut ahead, &mut sums);
    }
    for (out, sums) in out.iter_mut().zip(sums) {
        for (out, sum) in out[first..].iter_mut().zip(sums) {
            *out = s.to_array(sum);
        }
    }
    ahead
}
