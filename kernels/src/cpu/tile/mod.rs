//! The innermost loop of a matrix product: a few rows times one panel, summed in registers.
//!
//! Each output has one accumulator, which takes the inputs in order. So the number of rows in a
//! tile changes the speed and nothing else, and that is all there is to batch invariance.

#[cfg(target_arch = "x86_64")]
mod compact;
mod float;
mod integer;
mod round;

use bytemuck::Pod;

#[cfg(target_arch = "x86_64")]
pub(super) use self::compact::CompactBf16;
pub(super) use self::float::{Bf16, F16, F32};
pub(super) use self::integer::{ByteDot, Int4, Int8};
use super::simd::{LANES, Simd, prefetch};

/// A cache line: of weights, of sums, or of one row's floating-point inputs.
pub(super) type Line = [f32; LANES];

/// One row's sums for the two vectors of a panel.
pub(super) type PanelSums = [Line; 2];

const MAX_ROWS: usize = 12;

type Vector<F> = <<F as WeightFormat>::Simd as Simd>::V;

/// How weights of one storage format are multiplied by the inputs.
pub(super) trait WeightFormat: Copy + Sync {
    type Simd: Simd;
    /// [`Self::INPUTS`] neighbouring inputs of one row, packed.
    type Inputs: Pod + Send + Sync;
    /// The weights of a panel that one [`Self::Inputs`] is multiplied by.
    type Block: Pod;
    /// The number of inputs in a block.
    const INPUTS: usize;
    /// The most rows in a tile: as many as leave registers for the weights.
    const ROWS: usize;
    /// The blocks in a slice, so few that a tile's inputs for them stay in the L1 cache.
    const SLICE_BLOCKS: usize = 32;

    fn simd(self) -> Self::Simd;

    /// As [`Simd::enter`], with whatever else the format needs.
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// Moves to this input of this panel. Only a format that decodes its weights in sequence needs
    /// to.
    #[inline(always)]
    fn seek(self, _panel: usize, _input: usize) -> Self {
        self
    }

    /// Packs a row, which is padded to whole blocks, into every `stride`th element of `out`.
    fn pack(self, row: &[f32], out: &mut [Self::Inputs], stride: usize);

    /// Multiplies each row's inputs by the blocks, and adds the results to `sums`. It takes
    /// `VECTORS` of the panel's two vectors, starting at `first`.
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        self,
        x: &[[Self::Inputs; ROWS]],
        blocks: &[Self::Block],
        first: usize,
        prefetcher: &mut Prefetcher,
        sums: &mut [PanelSums; ROWS],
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
/// for each row. `x` holds every row's inputs for the first block, then for the second, and so on.
#[inline(always)]
pub(super) fn multiply<F: WeightFormat>(
    format: F,
    x: &[F::Inputs],
    panel: &[u8],
    mut prefetcher: Prefetcher,
    sums: &mut [PanelSums],
) {
    let rows = sums.len();
    let blocks: &[F::Block] = bytemuck::cast_slice(panel);
    macro_rules! by_rows {
        ($($rows:literal)*) => {
            match rows {
                $($rows if const { $rows <= F::ROWS } => format.enter(#[inline(always)] move || {
                    let (x, sums) = (x.as_chunks().0, &mut sums.as_chunks_mut().0[0]);
                    if const { F::Simd::MANY_REGISTERS || $rows <= 2 } {
                        format.accumulate::<$rows, 2>(x, blocks, 0, &mut { prefetcher }, sums);
                    } else {
                        prefetcher.stride = prefetcher.stride.div_ceil(2);
                        let prefetcher = &mut { prefetcher };
                        format.accumulate::<$rows, 1>(x, blocks, 0, prefetcher, sums);
                        format.accumulate::<$rows, 1>(x, blocks, 1, prefetcher, sums);
                    }
                }),)*
                _ => unreachable!("a tile of {rows} rows"),
            }
        };
    }
    by_rows!(1 2 3 4 5 6 7 8 9 10 11 12);
}

/// Loads `VECTORS` of each row's two vectors of sums into registers, starting at `first`.
#[inline(always)]
fn load_sums<S: Simd, const ROWS: usize, const VECTORS: usize>(
    s: S,
    sums: &[PanelSums; ROWS],
    first: usize,
) -> [[S::V; VECTORS]; ROWS] {
    let mut registers = [[s.splat(0.0); VECTORS]; ROWS];
    for (registers, sums) in registers.iter_mut().zip(sums) {
        for (register, sum) in registers.iter_mut().zip(&sums[first..]) {
            *register = s.load(sum);
        }
    }
    registers
}

/// The reverse of [`load_sums`].
#[inline(always)]
fn store_sums<S: Simd, const ROWS: usize, const VECTORS: usize>(
    s: S,
    registers: [[S::V; VECTORS]; ROWS],
    sums: &mut [PanelSums; ROWS],
    first: usize,
) {
    for (sums, registers) in sums.iter_mut().zip(registers) {
        for (sum, register) in sums[first..].iter_mut().zip(registers) {
            *sum = s.to_array(register);
        }
    }
}
