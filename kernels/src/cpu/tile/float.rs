//! Floating-point weights: widened to f32 as they are loaded, or multiplied as bf16.

use std::hint::black_box;

use bytemuck::Pod;

use super::{Line, MAX_ROWS, PanelSums, Prefetcher, Vector, WeightFormat, load_sums, store_sums};
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Bf16};
use crate::cpu::simd::{LANES, Simd};

/// A weight format whose matmul broadcasts each lane of an input line, and multiplies it by a
/// vector of weights.
pub(in crate::cpu) trait FloatFormat: Copy + Sync {
    type Simd: Simd;
    /// The weights of a panel that two neighbouring lanes of an input line are multiplied by.
    type Step: Pod;
    const INPUTS: usize = LANES;

    fn simd(self) -> Self::Simd;

    /// Loads one of the panel's two vectors of weights, for the first or the second lane of a step.
    fn weights(self, step: &Self::Step, lane: usize, vector: usize) -> Vector<Self>;

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        FloatFormat::simd(self).enter(kernel)
    }

    #[inline(always)]
    fn pack_line(self, values: &[f32], line: &mut Line) {
        line.copy_from_slice(values);
    }

    #[inline(always)]
    fn fma(self, x: Vector<Self>, weights: Vector<Self>, sum: Vector<Self>) -> Vector<Self> {
        FloatFormat::simd(self).fma(x, weights, sum)
    }
}

impl<F: FloatFormat> WeightFormat for F {
    type Simd = F::Simd;
    type Inputs = Line;
    type Block = [F::Step; LANES / 2];
    const INPUTS: usize = F::INPUTS;
    const ROWS: usize = if F::Simd::MANY_REGISTERS { MAX_ROWS } else { 6 };

    #[inline(always)]
    fn simd(self) -> F::Simd {
        FloatFormat::simd(self)
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        FloatFormat::enter(self, kernel)
    }

    #[inline(always)]
    fn pack(self, row: &[f32], out: &mut [Line], stride: usize) {
        for (index, values) in row.chunks_exact(F::INPUTS).enumerate() {
            self.pack_line(values, &mut out[index * stride]);
        }
    }

    #[inline(always)]
    fn accumulate<const ROWS: usize, const VECTORS: usize>(
        self,
        x: &[[Line; ROWS]],
        blocks: &[Self::Block],
        first: usize,
        prefetcher: &mut Prefetcher,
        out: &mut [PanelSums; ROWS],
    ) {
        let s = FloatFormat::simd(self);
        let mut sums = load_sums::<_, ROWS, VECTORS>(s, out, first);
        for (lines, block) in x.iter().zip(blocks) {
            // With few registers, the second lane of a step must load its weights again.
            // `black_box` hides that they come from the same memory, or the compiler would keep
            // them in registers and spill sums to the stack.
            let again = if F::Simd::MANY_REGISTERS || ROWS < 5 { block } else { black_box(block) };
            for index in 0..LANES / 2 {
                prefetcher.fetch(size_of::<F::Step>() / size_of::<Line>());
                for (lane, block) in [block, again].into_iter().enumerate() {
                    let mut weights = [s.splat(0.0); VECTORS];
                    for (vector, weights) in weights.iter_mut().enumerate() {
                        *weights = self.weights(&block[index], lane, first + vector);
                    }
                    for (line, sums) in lines.iter().zip(&mut sums) {
                        let x = s.splat(line[2 * index + lane]);
                        for (sum, &weights) in sums.iter_mut().zip(&weights) {
                            *sum = self.fma(x, weights, *sum);
                        }
                    }
                }
            }
        }
        store_sums(s, sums, out, first);
    }
}

macro_rules! widened {
    ($name:ident, $step:ty, |$s:ident, $weights:ident, $lane:ident, $vector:ident| $load:expr) => {
        #[derive(Clone, Copy)]
        pub(in crate::cpu) struct $name<S>(pub(in crate::cpu) S);

        impl<S: Simd> FloatFormat for $name<S> {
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

/// With the bf16 dot-product instruction, each lane holds two inputs.
#[cfg(target_arch = "x86_64")]
impl FloatFormat for Avx512Bf16 {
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
    fn pack_line(self, values: &[f32], line: &mut Line) {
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
