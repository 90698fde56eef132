//! Floating-point weights: widened to f32 as they are loaded, or multiplied as bf16.

use std::hint::black_box;

use bytemuck::Pod;

use super::{Ahead, Format, Line, MAX_ROWS, Vector};
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Bf16};
use crate::cpu::simd::{LANES, Simd};

/// A format in which each lane of a line is broadcast and multiplied on its own.
pub(in crate::cpu) trait Float: Copy + Sync {
    type Simd: Simd;
    /// The part of a panel that meets two neighbouring lanes of a line.
    type Step: Pod;
    const INPUTS: usize = LANES;

    fn simd(self) -> Self::Simd;

    /// One vector of the panel, for the first or the second of the two lanes.
    fn weights(self, step: &Self::Step, lane: usize, vector: usize) -> Vector<Self>;

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Float::simd(self).enter(kernel)
    }

    #[inline(always)]
    fn pack(self, values: &[f32], line: &mut Line) {
        line.copy_from_slice(values);
    }

    #[inline(always)]
    fn fma(self, x: Vector<Self>, weights: Vector<Self>, sum: Vector<Self>) -> Vector<Self> {
        Float::simd(self).fma(x, weights, sum)
    }
}

impl<F: Float> Format for F {
    type Simd = F::Simd;
    type Block = [F::Step; LANES / 2];
    const INPUTS: usize = F::INPUTS;
    const ROWS: usize = if F::Simd::WIDE { MAX_ROWS } else { 6 };

    #[inline(always)]
    fn simd(self) -> F::Simd {
        Float::simd(self)
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Float::enter(self, kernel)
    }

    #[inline(always)]
    fn pack(self, values: &[f32], line: &mut Line) {
        Float::pack(self, values, line);
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        &mut self,
        lines: &[Line; ROWS],
        block: &Self::Block,
        first: usize,
        ahead: &mut Ahead,
        sums: &mut [[Vector<F>; VECTORS]; ROWS],
    ) {
        let s = Float::simd(*self);
        // Where registers are few, the second lane loads its weights again. If the compiler saw that
        // they are the same, it would keep them, and move sums to the stack.
        let blocks = [block, if F::Simd::WIDE || ROWS < 5 { block } else { black_box(block) }];
        for index in 0..LANES / 2 {
            ahead.fetch(size_of::<F::Step>() / size_of::<Line>());
            for (lane, block) in blocks.into_iter().enumerate() {
                let mut weights = [s.splat(0.0); VECTORS];
                for (vector, weights) in weights.iter_mut().enumerate() {
                    *weights = self.weights(&block[index], lane, first + vector);
                }
                for (line, sums) in lines.iter().zip(&mut *sums) {
                    let x = s.splat(line[2 * index + lane]);
                    for (sum, &weights) in sums.iter_mut().zip(&weights) {
                        *sum = self.fma(x, weights, *sum);
                    }
                }
            }
        }
    }
}

macro_rules! widened {
    ($name:ident, $step:ty, |$s:ident, $weights:ident, $lane:ident, $vector:ident| $load:expr) => {
        #[derive(Clone, Copy)]
        pub(in crate::cpu) struct $name<S>(pub(in crate::cpu) S);

        impl<S: Simd> Float for $name<S> {
            type Simd = S;
            type Step = $step;

            #[inline(always)]
            fn simd(self) -> S {
                self.0
            }

            #[inline(always)]
            fn weights(self, $weights: &$step, $lane: usize, $vector: usize) -> S::V {
                let $s = self.0;
                $load
            }
        }
    };
}

widened!(F32, [[Line; 2]; 2], |s, step, lane, vector| s.load(&step[lane][vector]));
widened!(F16, [[[u16; LANES]; 2]; 2], |s, step, lane, vector| s.load_f16(&step[lane][vector]));
widened!(Bf16, [Line; 2], |s, step, lane, vector| s.split_bf16(s.load(&step[vector]))[lane]);

/// Each lane holds two bf16 inputs.
#[cfg(target_arch = "x86_64")]
impl Float for Avx512Bf16 {
    type Simd = Avx512;
    type Step = [[Line; 2]; 2];
    const INPUTS: usize = 2 * LANES;

    #[inline(always)]
    fn simd(self) -> Avx512 {
        self.0
    }

    #[inline(always)]
    fn weights(self, step: &Self::Step, lane: usize, vector: usize) -> Vector<Self> {
        self.0.load(&step[lane][vector])
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Avx512Bf16::enter(self, kernel)
    }

    #[inline(always)]
    fn pack(self, values: &[f32], line: &mut Line) {
        let line: &mut [u16; 2 * LANES] = bytemuck::cast_mut(line);
        for (bits, &value) in line.iter_mut().zip(&values[..2 * LANES]) {
            *bits = crate::cpu::math::to_bf16(value);
        }
    }

    #[inline(always)]
    fn fma(self, x: Vector<Self>, weights: Vector<Self>, sum: Vector<Self>) -> Vector<Self> {
        self.dot(x, weights, sum)
    }
}
