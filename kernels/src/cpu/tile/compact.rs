//! Compact bf16 weights, unpacked in registers.

use bytemuck::cast;

use super::{Ahead, Format, Line, Vector};
use crate::cpu::compact::{Palette, UNIT, Unit};
use crate::cpu::matrix::PANEL;
use crate::cpu::simd::{Avx512, Avx512Bf16, LANES, Simd, prefetch};

/// Reads the units of one panel after another, in order.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Compact<'a> {
    dot: Avx512Bf16,
    palettes: &'a [Palette],
    palette: &'a Palette,
    highs: Vector<Avx512Bf16>,
    /// The next stray, by its place in the list.
    stray: usize,
    /// Units up to that one.
    until: u32,
}

impl<'a> Compact<'a> {
    pub(in crate::cpu) fn new(dot: Avx512Bf16, palettes: &'a [Palette]) -> Self {
        let highs = bytemuck::Zeroable::zeroed();
        Self { dot, palettes, palette: &palettes[0], highs, stray: 0, until: 0 }.at(0, 0)
    }

    /// Looks ahead from the unit that comes `next`. The strays lie outside the stream of weights.
    #[inline(always)]
    fn expect(&mut self, next: u32) {
        self.until = self.palette.strays.get(self.stray).map_or(u32::MAX, |unit| unit - next);
        let highs = self.palette.stray_highs.as_ptr().wrapping_add(self.stray).cast::<u8>();
        for offset in [0, 64, 127] {
            prefetch(highs.wrapping_add(offset));
        }
    }

    /// The four lines of the next unit.
    #[inline(always)]
    fn unpack(&mut self, unit: &Unit) -> [[Vector<Self>; 2]; 2] {
        let s = self.dot.0;
        let highs: [Vector<Self>; 2] = if self.until == 0 {
            std::hint::cold_path();
            let (index, highs) =
                (self.palette.strays[self.stray], &self.palette.stray_highs[self.stray]);
            self.stray += 1;
            self.expect(index + 1);
            cast(*highs)
        } else {
            self.until -= 1;
            let indices = s.split_nibbles(cast(unit[0]));
            [s.look_up(self.highs, indices[0]), s.look_up(self.highs, indices[1])]
        };
        [s.zip_bytes(cast(unit[1]), highs[0]), s.zip_bytes(cast(unit[2]), highs[1])]
    }
}

impl Format for Compact<'_> {
    type Simd = Avx512;
    type Block = [Unit; LANES / 2];
    const INPUTS: usize = <Avx512Bf16 as Format>::INPUTS;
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
    fn at(mut self, panel: usize, input: usize) -> Self {
        let first = (input * PANEL / UNIT) as u32;
        self.palette = &self.palettes[panel];
        self.highs = cast([self.palette.highs; 4]);
        self.stray = self.palette.strays.partition_point(|&unit| unit < first);
        self.expect(first);
        self
    }

    #[inline(always)]
    fn pack(self, values: &[f32], line: &mut Line) {
        self.dot.pack(values, line);
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &Self::Block,
        first: usize,
        ahead: &mut Ahead,
        sums: &mut [[Vector<Self>; VECTORS]; ROWS],
    ) {
        for (index, unit) in block.iter().enumerate() {
            ahead.fetch(3);
            let weights = self.unpack(unit);
            for lane in 0..2 {
                for (line, sums) in lines.iter().zip(&mut *sums) {
                    let x = self.dot.0.splat(line[2 * index + lane]);
                    for (sum, &weights) in sums.iter_mut().zip(&weights[lane][first..]) {
                        *sum = self.dot.dot(x, weights, *sum);
                    }
                }
            }
        }
    }
}
