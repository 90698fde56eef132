//! Element-wise functions and reductions, to about one part in a million.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LOG2_E};

use super::memory::CpuRows;
use super::simd::{LANES, Simd};
pub(super) use crate::tensor::{from_bf16, to_bf16};
use crate::{Activation, NormParams};

#[inline(always)]
fn polynomial<S: Simd, const N: usize>(s: S, x: S::V, highest_first: [f32; N]) -> S::V {
    let mut value = s.splat(highest_first[0]);
    for &coefficient in &highest_first[1..] {
        value = s.fma(value, x, s.splat(coefficient));
    }
    value
}

/// `e` to the power `x`. The result is exactly 0 for `x` of -88 and below.
#[inline(always)]
pub(super) fn exp<S: Simd>(s: S, x: S::V) -> S::V {
    // Adding this rounds to an integer n, and leaves n's biased exponent in the low bits.
    const ROUND: f32 = (3 << 22) as f32 + 127.0;
    // ln 2 in two parts, the first so short that its product with n is exact.
    const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];
    const TAYLOR: [f32; 7] = [1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];

    let x = s.min(s.splat(88.0), s.max(s.splat(-88.0), x));
    let rounded = s.fma(x, s.splat(LOG2_E), s.splat(ROUND));
    let n = s.sub(rounded, s.splat(ROUND));
    let rest = s.fma(n, s.splat(-LN_2[1]), s.fma(n, s.splat(-LN_2[0]), x));
    s.mul(polynomial(s, rest, TAYLOR), s.low_bits_to_exponent(rounded))
}

/// `numerator * sigmoid(x)`.
#[inline(always)]
fn logistic<S: Simd>(s: S, numerator: S::V, x: S::V) -> S::V {
    s.div(numerator, s.add(s.splat(1.0), exp(s, s.sub(s.splat(0.0), x))))
}

#[inline(always)]
pub(super) fn activate<S: Simd>(s: S, activation: Activation, x: S::V) -> S::V {
    let (zero, one) = (s.splat(0.0), s.splat(1.0));
    match activation {
        Activation::Identity => x,
        Activation::Relu => s.max(zero, x),
        Activation::Sigmoid => logistic(s, one, x),
        Activation::Silu => logistic(s, x, x),
        Activation::GeluTanh => {
            // (1 + tanh u) / 2 is sigmoid(2u).
            let slope = 2.0 * FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
            logistic(s, x, s.mul(x, polynomial(s, s.mul(x, x), [0.044715 * slope, slope])))
        }
        Activation::Gelu => {
            // erfc by formula 7.1.26 of the "Handbook of Mathematical Functions".
            const ERFC: [f32; 6] =
                [1.061_405_4, -1.453_152, 1.421_413_7, -0.284_496_72, 0.254_829_6, 0.0];
            let size = s.max(s.sub(zero, x), x);
            let t = s.div(one, s.fma(size, s.splat(0.327_591_1 * FRAC_1_SQRT_2), one));
            let erfc = s.mul(polynomial(s, t, ERFC), exp(s, s.mul(s.mul(x, x), s.splat(-0.5))));
            s.fma(s.mul(size, s.splat(-0.5)), erfc, s.max(zero, x))
        }
    }
}

/// The largest of the values, ignoring NaN.
#[inline(always)]
pub(super) fn max<S: Simd>(s: S, values: &[f32]) -> f32 {
    let mut best = s.splat(f32::NEG_INFINITY);
    for chunk in values.chunks(LANES) {
        best = s.max(s.load_or(chunk, f32::NEG_INFINITY), best);
    }
    s.to_array(best).into_iter().fold(f32::NEG_INFINITY, f32::max)
}

/// Replaces each value by `exp((value - max) * scale)`, and returns their sum.
#[inline(always)]
pub(super) fn exponentiate<S: Simd>(s: S, values: &mut [f32], scale: f32) -> f32 {
    let (max, mut sum) = (s.splat(max(s, values)), s.splat(0.0));
    for chunk in values.chunks_mut(LANES) {
        let weight = exp(s, s.mul(s.sub(s.load_or(chunk, f32::NEG_INFINITY), max), s.splat(scale)));
        s.store(weight, chunk);
        sum = s.add(sum, weight);
    }
    s.sum(sum)
}

/// The sum of `(x - mean)^2`.
#[inline(always)]
fn squared_deviations<S: Simd>(s: S, x: &[f32], mean: f32) -> f32 {
    // Two sums take the vectors in turn, so that one addition need not wait for the last.
    let mut sums = [s.splat(0.0); 2];
    let (pairs, rest) = x.as_chunks::<{ 2 * LANES }>();
    for pair in pairs {
        for (sum, values) in sums.iter_mut().zip(pair.as_chunks().0) {
            let deviation = s.sub(s.load(values), s.splat(mean));
            *sum = s.fma(deviation, deviation, *sum);
        }
    }
    let mut sum = s.add(sums[0], sums[1]);
    for chunk in rest.chunks(LANES) {
        let deviation = s.sub(s.load_or(chunk, mean), s.splat(mean));
        sum = s.fma(deviation, deviation, sum);
    }
    s.sum(sum)
}

/// `out = norm(x)`; without a norm, a copy.
#[inline(always)]
pub(super) fn normalise<S: Simd>(
    s: S,
    x: &[f32],
    norm: Option<NormParams<CpuRows>>,
    out: &mut [f32],
) {
    let Some(norm) = norm else { return out.copy_from_slice(x) };
    let mut mean = 0.0;
    if norm.subtract_mean {
        let mut sum = s.splat(0.0);
        for chunk in x.chunks(LANES) {
            sum = s.add(sum, s.load_or(chunk, 0.0));
        }
        mean = s.sum(sum) / x.len() as f32;
    }
    let scale = (squared_deviations(s, x, mean) / x.len() as f32 + norm.eps).sqrt().recip();
    match norm.gain {
        Some(gain) => {
            for ((out, x), gain) in out.iter_mut().zip(x).zip(gain.values()) {
                *out = (x - mean) * scale * gain;
            }
        }
        None => {
            for (out, x) in out.iter_mut().zip(x) {
                *out = (x - mean) * scale;
            }
        }
    }
    if let Some(bias) = norm.bias {
        add(bias.values(), out);
    }
}

#[inline(always)]
pub(super) fn add(x: &[f32], out: &mut [f32]) {
    for (out, x) in out.iter_mut().zip(x) {
        *out += x;
    }
}
