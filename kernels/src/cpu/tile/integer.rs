//! Quantised weights. Inputs are quantised to 8 bits in the same groups, and a group's products
//! add up exactly, in integers, before its two scales apply.

use super::{Ahead, Format, Line, Vector};
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Vnni};
use crate::cpu::simd::{LANES, Simd};
use crate::quantize::{GROUP, nearest};

/// Lanes of a line that hold a group's inputs. Its scale and its offset follow them.
const WORDS: usize = GROUP / 4;

/// A way to multiply bytes.
pub(in crate::cpu) trait Bytes: Copy + Sync {
    type Simd: Simd;

    fn simd(self) -> Self::Simd;

    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// As [`Simd::dot_bytes`].
    fn dot<const NIBBLES: bool>(self, weights: V<Self>, x: V<Self>, sum: V<Self>) -> V<Self>;
}

type V<B> = <<B as Bytes>::Simd as Simd>::V;

impl<S: Simd> Bytes for S {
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
impl Bytes for Avx512Vnni {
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

/// Weights in blocks of `LINES` lines: the scales, then the codes.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Integer<B, const LINES: usize>(B);

pub(in crate::cpu) type Int8<B> = Integer<B, { 1 + 2 * WORDS }>;
pub(in crate::cpu) type Int4<B> = Integer<B, { 1 + WORDS }>;

impl<B, const LINES: usize> Integer<B, LINES> {
    const NIBBLES: bool = LINES == 1 + WORDS;

    pub(in crate::cpu) fn new(bytes: B) -> Self {
        Self(bytes)
    }
}

impl<B: Bytes, const LINES: usize> Format for Integer<B, LINES>
where
    [Line; LINES]: bytemuck::Pod,
{
    type Simd = B::Simd;
    type Block = [Line; LINES];
    const INPUTS: usize = GROUP;
    // Each output takes two registers: the group's integer sum, and the total. Where they are few,
    // the totals may as well wait on the stack.
    const ROWS: usize = if B::Simd::WIDE || Self::NIBBLES { 6 } else { 4 };

    #[inline(always)]
    fn simd(self) -> B::Simd {
        self.0.simd()
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        self.0.enter(kernel)
    }

    #[inline(always)]
    fn pack(self, values: &[f32], line: &mut Line) {
        let values = &values[..GROUP];
        // Magnitudes order as their bits do, and integer maxima vectorise.
        let largest = f32::from_bits(
            values.iter().fold(0, |largest, value| largest.max(value.abs().to_bits())),
        );
        let mut codes = [0; GROUP];
        for (code, value) in codes.iter_mut().zip(values) {
            *code = nearest(value * (127.0 / largest.max(1e-30)));
        }
        line[..WORDS].copy_from_slice(&bytemuck::cast::<_, [f32; WORDS]>(codes));
        line[WORDS] = largest / 127.0;
        // Weights are stored unsigned. Each sum starts from what takes their zero point out again.
        let zero = if Self::NIBBLES { 8 } else { 128 - B::Simd::BYTE_BIAS };
        let offset = -zero * codes.iter().map(|&code| i32::from(code)).sum::<i32>();
        // The half that starts from it ends within 8 * 127 * GROUP of zero, which 16 bits hold.
        let halved = Self::NIBBLES && B::Simd::HALVED_SUMS;
        line[WORDS + 1] = bytemuck::cast(if halved { offset & 0xffff } else { offset });
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &[Line; LINES],
        first: usize,
        ahead: &mut Ahead,
        totals: &mut [[Vector<Self>; VECTORS]; ROWS],
    ) {
        let s = self.0.simd();
        let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
        for (sums, line) in sums.iter_mut().zip(lines) {
            *sums = [s.splat(line[WORDS + 1]); VECTORS];
        }
        for (step, codes) in block[1..].as_chunks::<2>().0.iter().enumerate() {
            ahead.fetch(2);
            for half in 0..if Self::NIBBLES { 2 } else { 1 } {
                let mut weights = [s.splat(0.0); VECTORS];
                for (weights, codes) in weights.iter_mut().zip(&codes[first..]) {
                    *weights = if Self::NIBBLES {
                        s.split_nibbles(s.load(codes))[half]
                    } else {
                        s.load(codes)
                    };
                }
                for (line, sums) in lines.iter().zip(&mut sums) {
                    let x = s.splat(line[step + half * WORDS / 2]);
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
        ahead.fetch(1);
        let scales: &[[u16; LANES]; 2] = bytemuck::cast_ref(&block[0]);
        for ((totals, sums), line) in totals.iter_mut().zip(sums).zip(lines) {
            for ((total, sum), scales) in totals.iter_mut().zip(sums).zip(&scales[first..]) {
                *total = s.fma(
                    s.to_float(if Self::NIBBLES { s.join_halves(sum) } else { sum }),
                    s.mul(s.load_bf16(scales), s.splat(line[WORDS])),
                    *total,
                );
            }
        }
    }
}
