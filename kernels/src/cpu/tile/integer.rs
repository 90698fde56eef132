//! Quantised weights. Inputs are quantised to 8 bits in the same groups, and a group's products
//! add up exactly, in integers, before its two scales apply.

use super::{Line, Prefetcher, Vector, WeightFormat};
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Vnni};
use crate::cpu::simd::{LANES, Simd};
use crate::quantize::{QUANT_GROUP, round_to_i8};

/// The lanes of a packed input line that hold a group's 8-bit codes. The next lane holds the
/// group's scale, and the one after it the zero-point correction.
const CODE_LANES: usize = QUANT_GROUP / 4;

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

pub(in crate::cpu) type Int8<B> = IntegerFormat<B, { 1 + 2 * CODE_LANES }>;
pub(in crate::cpu) type Int4<B> = IntegerFormat<B, { 1 + CODE_LANES }>;

impl<B, const LINES: usize> IntegerFormat<B, LINES> {
    const NIBBLES: bool = LINES == 1 + CODE_LANES;

    pub(in crate::cpu) fn new(bytes: B) -> Self {
        Self(bytes)
    }
}

impl<B: ByteDot, const LINES: usize> WeightFormat for IntegerFormat<B, LINES>
where
    [Line; LINES]: bytemuck::Pod,
{
    type Simd = B::Simd;
    type Block = [Line; LINES];
    const INPUTS: usize = QUANT_GROUP;
    // Each output takes two registers: the group's integer sum, and the f32 total. With few
    // registers the totals spill to the stack, which costs little because each is used once for a
    // group.
    const ROWS: usize = if B::Simd::MANY_REGISTERS || Self::NIBBLES { 6 } else { 4 };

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
        let values = &values[..QUANT_GROUP];
        // The bits of non-negative floats sort as the floats do, and a maximum of integers
        // vectorises.
        let largest = f32::from_bits(
            values.iter().fold(0, |largest, value| largest.max(value.abs().to_bits())),
        );
        let mut codes = [0; QUANT_GROUP];
        for (code, value) in codes.iter_mut().zip(values) {
            *code = round_to_i8(value * (127.0 / largest.max(1e-30)));
        }
        line[..CODE_LANES].copy_from_slice(&bytemuck::cast::<_, [f32; CODE_LANES]>(codes));
        line[CODE_LANES] = largest / 127.0;
        // Weight codes are unsigned, so each sum starts from a correction that cancels their zero
        // point.
        let zero_point = if Self::NIBBLES { 8 } else { 128 - B::Simd::BYTE_BIAS };
        let correction = -zero_point * codes.iter().map(|&code| i32::from(code)).sum::<i32>();
        // With 16-bit sums the correction goes into the low one, which ends within
        // `8 * 127 * QUANT_GROUP` of zero and so fits.
        let halved = Self::NIBBLES && B::Simd::HALVED_SUMS;
        line[CODE_LANES + 1] =
            bytemuck::cast(if halved { correction & 0xffff } else { correction });
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &[Line; LINES],
        first: usize,
        prefetcher: &mut Prefetcher,
        totals: &mut [[Vector<Self>; VECTORS]; ROWS],
    ) {
        let s = self.0.simd();
        let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
        for (sums, line) in sums.iter_mut().zip(lines) {
            *sums = [s.splat(line[CODE_LANES + 1]); VECTORS];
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
                for (line, sums) in lines.iter().zip(&mut sums) {
                    let x = s.splat(line[step + half * CODE_LANES / 2]);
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
        for ((totals, sums), line) in totals.iter_mut().zip(sums).zip(lines) {
            for ((total, sum), scales) in totals.iter_mut().zip(sums).zip(&scales[first..]) {
                *total = s.fma(
                    s.to_float(if Self::NIBBLES { s.join_halves(sum) } else { sum }),
                    s.mul(s.load_bf16(scales), s.splat(line[CODE_LANES])),
                    *total,
                );
            }
        }
    }
}
