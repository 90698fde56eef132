//! Quantised weights. Inputs are rounded to 8 bits in the same groups (see `round.rs`), and a
//! group's products add up exactly, in integers, before any scale applies.

use std::hint::black_box;

use super::round::{CODE_WORDS, InputGroup, SPAN_GROUPS, round_row};
use super::{Line, PanelSums, Prefetcher, WeightFormat};
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Vnni};
use crate::cpu::simd::{LANES, Simd};
use crate::quantize::QUANT_GROUP;

/// An instruction set's dot product of bytes.
pub(in crate::cpu) trait ByteDot: Copy + Sync {
    type Simd: Simd;

    fn simd(self) -> Self::Simd;

    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// As [`Simd::dot_bytes`].
    fn dot<const NIBBLES: bool>(self, weights: V<Self>, x: V<Self>, sum: V<Self>) -> V<Self>;
}

type V<B> = <<B as ByteDot>::Simd as Simd>::V;

impl<S: Simd> ByteDot for S {
    type Simd = S;

    #[inline(always)]
    fn simd(self) -> S {
        self
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Simd::enter(self, kernel)
    }

    #[inline(always)]
    fn dot<const NIBBLES: bool>(self, weights: S::V, x: S::V, sum: S::V) -> S::V {
        self.dot_bytes::<NIBBLES>(weights, x, sum)
    }
}

#[cfg(target_arch = "x86_64")]
impl ByteDot for Avx512Vnni {
    type Simd = Avx512;

    #[inline(always)]
    fn simd(self) -> Avx512 {
        self.0
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Avx512Vnni::enter(self, kernel)
    }

    #[inline(always)]
    fn dot<const NIBBLES: bool>(self, weights: V<Self>, x: V<Self>, sum: V<Self>) -> V<Self> {
        self.dot_bytes(weights, x, sum)
    }
}

/// Quantised weights, in blocks of `LINES` cache lines: one of scales, then the codes.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct IntegerFormat<B, const LINES: usize>(B);

pub(in crate::cpu) type Int8<B> = IntegerFormat<B, { 1 + 2 * CODE_WORDS }>;
pub(in crate::cpu) type Int4<B> = IntegerFormat<B, { 1 + CODE_WORDS }>;

impl<B: ByteDot, const LINES: usize> IntegerFormat<B, LINES> {
    const NIBBLES: bool = LINES == 1 + CODE_WORDS;
    const HALVED_SUMS: bool = Self::NIBBLES && B::Simd::HALVED_SUMS;

    pub(in crate::cpu) fn new(bytes: B) -> Self {
        Self(bytes)
    }

    /// Multiplies one group of each row by a block, and adds the results to `totals`, which are in
    /// units of each row's span scale.
    #[inline(always)]
    fn accumulate_group<const ROWS: usize, const VECTORS: usize>(
        self,
        groups: &[InputGroup; ROWS],
        block: &[Line; LINES],
        first: usize,
        prefetcher: &mut Prefetcher,
        totals: &mut [[V<B>; VECTORS]; ROWS],
    ) {
        let s = self.0.simd();
        // Sums of 16 bits have no room for the initial sum, so it is added to them at the end.
        let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
        if !Self::HALVED_SUMS {
            for (sums, group) in sums.iter_mut().zip(groups) {
                *sums = [s.splat(group.initial_sum); VECTORS];
            }
        }
        for (step, codes) in block[1..].as_chunks::<2>().0.iter().enumerate() {
            prefetcher.fetch(2);
            for half in 0..if Self::NIBBLES { 2 } else { 1 } {
                let mut weights = [s.splat(0.0); VECTORS];
                for (weights, codes) in weights.iter_mut().zip(&codes[first..]) {
                    *weights = if Self::NIBBLES {
                        s.split_nibbles(s.load(codes))[half]
                    } else {
                        s.load(codes)
                    };
                }
                for (group, sums) in groups.iter().zip(&mut sums) {
                    let x = s.splat(group.codes[step + half * CODE_WORDS / 2]);
                    for (sum, &weights) in sums.iter_mut().zip(&weights) {
                        *sum = if Self::NIBBLES {
                            self.0.dot::<true>(weights, x, *sum)
                        } else {
                            self.0.dot::<false>(weights, x, *sum)
                        };
                    }
                }
            }
        }
        prefetcher.fetch(1);
        let scales: &[[u16; LANES]; 2] = bytemuck::cast_ref(&block[0]);
        for ((totals, sums), group) in totals.iter_mut().zip(sums).zip(groups) {
            for ((total, sum), scales) in totals.iter_mut().zip(sums).zip(&scales[first..]) {
                let sum = if Self::HALVED_SUMS {
                    s.add_halves(sum, s.splat(group.initial_sum))
                } else {
                    sum
                };
                *total = s.fma(s.sub(sum, s.splat(group.bias)), s.load_bf16(scales), *total);
            }
        }
    }
}

impl<B: ByteDot, const LINES: usize> WeightFormat for IntegerFormat<B, LINES>
where
    [Line; LINES]: bytemuck::Pod,
{
    type Simd = B::Simd;
    type Inputs = InputGroup;
    type Block = [Line; LINES];
    const INPUTS: usize = QUANT_GROUP;
    // Each output takes two registers: the group's integer sum, and the f32 total. With few
    // registers the totals spill to the stack, which costs little because each is used once for a
    // group.
    const ROWS: usize = if B::Simd::MANY_REGISTERS || Self::NIBBLES { 6 } else { 4 };
    // A slice must be whole spans.
    const SLICE_BLOCKS: usize = SPAN_GROUPS * if B::Simd::MANY_REGISTERS { 24 } else { 8 };

    #[inline(always)]
    fn simd(self) -> B::Simd {
        self.0.simd()
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        self.0.enter(kernel)
    }

    #[inline(always)]
    fn pack(self, row: &[f32], out: &mut [InputGroup], stride: usize) {
        let zero_point = if Self::NIBBLES { 8 } else { 128 - B::Simd::BYTE_BIAS };
        round_row(self.simd(), row, zero_point, out, stride);
    }

    /// `x` must begin where a span does.
    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        self,
        x: &[[InputGroup; ROWS]],
        blocks: &[Self::Block],
        first: usize,
        prefetcher: &mut Prefetcher,
        sums: &mut [PanelSums; ROWS],
    ) {
        let s = self.simd();
        for (span, blocks) in x.chunks(SPAN_GROUPS).zip(blocks.chunks(SPAN_GROUPS)) {
            let mut totals = [[s.splat(0.0); VECTORS]; ROWS];
            for (groups, block) in span.iter().zip(blocks) {
                // A tall tile of 16-bit sums needs every register. `black_box` keeps the totals in
                // memory, or the compiler would spill the sums, which are used far more often.
                let totals = if Self::HALVED_SUMS && ROWS > 2 {
                    black_box(&mut totals)
                } else {
                    &mut totals
                };
                self.accumulate_group(groups, block, first, prefetcher, totals);
            }
            for ((sums, totals), group) in sums.iter_mut().zip(totals).zip(&span[0]) {
                for (sum, total) in sums[first..].iter_mut().zip(totals) {
                    *sum = s.to_array(s.fma(total, s.splat(group.span_scale), s.load(sum)));
                }
            }
        }
    }
}
