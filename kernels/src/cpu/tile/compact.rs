//! Compact bf16 weights, unpacked in registers.

use bytemuck::cast;

use super::{Line, PanelSums, Prefetcher, Vector, WeightFormat, load_sums, store_sums};
use crate::cpu::compact::{CompactUnit, Palette, UNIT_WEIGHTS};
use crate::cpu::matrix::PANEL;
use crate::cpu::simd::{Avx512, Avx512Bf16, LANES, Simd, prefetch};

/// A cursor over the units of one compact panel, which it unpacks in order.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct CompactBf16<'a> {
    dot: Avx512Bf16,
    palettes: &'a [Palette],
    palette: &'a Palette,
    high_bytes: Vector<Avx512Bf16>,
    /// The index, in the palette's list, of the next outlier unit.
    outlier: usize,
    /// How many ordinary units come before the next outlier.
    units_to_outlier: u32,
}

impl<'a> CompactBf16<'a> {
    pub(in crate::cpu) fn new(dot: Avx512Bf16, palettes: &'a [Palette]) -> Self {
        let high_bytes = bytemuck::Zeroable::zeroed();
        Self { dot, palettes, palette: &palettes[0], high_bytes, outlier: 0, units_to_outlier: 0 }
            .seek(0, 0)
    }

    /// Counts the units from unit `next` to the next outlier, and prefetches that outlier's high
    /// bytes, which are stored apart from the panel.
    #[inline(always)]
    fn seek_outlier(&mut self, next: u32) {
        self.units_to_outlier =
            self.palette.outliers.get(self.outlier).map_or(u32::MAX, |unit| unit - next);
        let high_bytes =
            self.palette.outlier_high_bytes.as_ptr().wrapping_add(self.outlier).cast::<u8>();
        for offset in [0, 64, 127] {
            prefetch(high_bytes.wrapping_add(offset));
        }
    }

    /// Unpacks the next unit into its four cache lines of bf16.
    #[inline(always)]
    fn unpack(&mut self, unit: &CompactUnit) -> [[Vector<Self>; 2]; 2] {
        let s = self.dot.0;
        let high_bytes: [Vector<Self>; 2] = if self.units_to_outlier == 0 {
            std::hint::cold_path();
            let (index, high_bytes) = (
                self.palette.outliers[self.outlier],
                &self.palette.outlier_high_bytes[self.outlier],
            );
            self.outlier += 1;
            self.seek_outlier(index + 1);
            cast(*high_bytes)
        } else {
            self.units_to_outlier -= 1;
            let indices = s.split_nibbles(cast(unit[0]));
            [s.look_up(self.high_bytes, indices[0]), s.look_up(self.high_bytes, indices[1])]
        };
        [s.zip_bytes(cast(unit[1]), high_bytes[0]), s.zip_bytes(cast(unit[2]), high_bytes[1])]
    }
}

impl WeightFormat for CompactBf16<'_> {
    type Simd = Avx512;
    type Inputs = Line;
    type Block = [CompactUnit; LANES / 2];
    const INPUTS: usize = <Avx512Bf16 as WeightFormat>::INPUTS;
    const ROWS: usize = Avx512Bf16::ROWS;

    #[inline(always)]
    fn simd(self) -> Avx512 {
        self.dot.0
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        self.dot.enter(kernel)
    }

    #[inline(always)]
    fn seek(mut self, panel: usize, input: usize) -> Self {
        let first = (input * PANEL / UNIT_WEIGHTS) as u32;
        self.palette = &self.palettes[panel];
        self.high_bytes = cast([self.palette.high_bytes; 4]);
        self.outlier = self.palette.outliers.partition_point(|&unit| unit < first);
        self.seek_outlier(first);
        self
    }

    #[inline(always)]
    fn pack(self, row: &[f32], out: &mut [Line], stride: usize) {
        self.dot.pack(row, out, stride);
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        mut self,
        x: &[[Line; ROWS]],
        blocks: &[Self::Block],
        first: usize,
        prefetcher: &mut Prefetcher,
        out: &mut [PanelSums; ROWS],
    ) {
        let s = self.dot.0;
        let mut sums = load_sums::<_, ROWS, VECTORS>(s, out, first);
        for (lines, block) in x.iter().zip(blocks) {
            for (index, unit) in block.iter().enumerate() {
                prefetcher.fetch(3);
                let weights = self.unpack(unit);
                for lane in 0..2 {
                    for (line, sums) in lines.iter().zip(&mut sums) {
                        let x = s.splat(line[2 * index + lane]);
                        for (sum, &weights) in sums.iter_mut().zip(&weights[lane][first..]) {
                            *sum = self.dot.dot(x, weights, *sum);
                        }
                    }
                }
            }
        }
        store_sums(s, sums, out, first);
    }
}
