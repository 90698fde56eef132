//! Counter-based random numbers: Philox4x32-10, from "Parallel Random Numbers: As Easy as 1, 2, 3".
//!
//! A number depends only on its key and its index, so batching, chunking and preemption cannot
//! change it.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, SQRT_2};
use std::f64::consts::TAU;

/// Whether a normal distribution keeps its tails. Its standard deviation is 1 either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NormalTails {
    /// The standard normal distribution.
    Full,
    /// A normal distribution truncated at two standard deviations, then scaled back to deviation 1.
    Truncated,
}

impl NormalTails {
    /// The probability mass that truncation keeps, and the factor on the inverse error function.
    pub(crate) fn quantile_constants(self) -> [f32; 2] {
        match self {
            Self::Full => [1.0, SQRT_2],
            Self::Truncated => [0.954_499_7, 1.136_847 * SQRT_2],
        }
    }
}

/// A key of the counter-based generator, like JAX's: it gives a random number for every index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RngKey {
    pub(crate) key: [u32; 2],
}

impl RngKey {
    /// The key that a seed stands for.
    pub fn new(seed: u64) -> Self {
        Self { key: halves(seed) }
    }

    /// Derives an independent key. The same `label` always gives the same key.
    pub fn fork(self, label: u64) -> Self {
        let [low, high] = halves(label);
        let [a, b, ..] = philox([low, high, 0, 1], self.key);
        Self { key: [a, b] }
    }

    #[inline(always)]
    fn words(self, index: u64) -> [u32; 4] {
        let [low, high] = halves(index);
        philox([low, high, 0, 0], self.key)
    }

    /// The uniform number in [0, 1) at `index`.
    pub fn uniform(self, index: u64) -> f64 {
        let [a, b, ..] = self.words(index);
        ((u64::from(a) << 32 | u64::from(b)) >> 11) as f64 / (1u64 << 53) as f64
    }

    /// The exponential number at `index`, with mean 1.
    pub fn exponential(self, index: u64) -> f64 {
        exponential(self.words(index / 4)[index as usize % 4])
    }

    /// The random words of the 64 indices from `64 * chunk` on, in a loop that vectorises.
    #[inline(always)]
    pub(crate) fn fill_words(self, chunk: usize, words: &mut [[u32; 4]; 16]) {
        for (index, words) in words.iter_mut().enumerate() {
            *words = self.words((16 * chunk + index) as u64);
        }
    }

    /// The normal number at `index`, with standard deviation 1.
    pub fn normal(self, index: u64, tails: NormalTails) -> f32 {
        quantile(self.words(index / 4)[index as usize % 4], tails.quantile_constants())
    }

    /// Adds `scale * self.normal(i, tails)` to each `values[i]`, in loops that vectorise.
    #[inline(always)]
    pub(crate) fn perturb(self, scale: f32, tails: NormalTails, values: &mut [f32]) {
        let constants = tails.quantile_constants();
        let mut words = [[0; 4]; 16];
        for (chunk, values) in values.chunks_mut(64).enumerate() {
            self.fill_words(chunk, &mut words);
            for (value, &word) in values.iter_mut().zip(words.as_flattened()) {
                *value += scale * quantile(word, constants);
            }
        }
    }

    /// Standard normal, truncated at three standard deviations.
    pub fn truncated_normal(self, index: u64) -> f32 {
        let unit = self.words(index).map(|word| (f64::from(word) + 0.5) / (1u64 << 32) as f64);
        // Box-Muller gives four candidates; all are rejected less than once in 10^9.
        let candidates = unit.chunks(2).flat_map(|pair| {
            let (sin, cos) = (TAU * pair[1]).sin_cos();
            [cos, sin].map(|direction| direction * (-2.0 * pair[0].ln()).sqrt())
        });
        candidates.into_iter().find(|z| z.abs() <= 3.0).unwrap_or(0.0) as f32
    }
}

/// The number of different random words.
pub(crate) const NUM_WORDS: f64 = (1u64 << 32) as f64;

/// The exponential quantile of a random word. It is always above `word / NUM_WORDS`.
pub(crate) fn exponential(word: u32) -> f64 {
    -(-(f64::from(word) + 0.5) / NUM_WORDS).ln_1p()
}

/// The normal quantile of a random word, by the polynomials of "Approximating the erfinv function".
#[inline(always)]
fn quantile(word: u32, [mass, factor]: [f32; 2]) -> f32 {
    #[rustfmt::skip]
    const CENTRE: [f32; 9] = [
        2.810_226_4e-8, 3.432_739_4e-7, -3.523_387_7e-6, -4.391_506_5e-6, 2.185_808_7e-4,
        -1.253_725e-3, -4.177_681_6e-3, 0.246_640_73, 1.501_409_4,
    ];
    #[rustfmt::skip]
    const TAIL: [f32; 9] = [
        -2.002_142_6e-4, 1.009_505_6e-4, 1.349_343_2e-3, -3.673_428_4e-3, 5.739_507_7e-3,
        -7.622_461e-3, 9.438_870_5e-3, 1.001_674, 2.832_976_8,
    ];
    // The word becomes an odd multiple of 2^-24, which is symmetric about 0 and never 1 or -1.
    let x = (word as i32 >> 7 | 1) as f32 / (1 << 24) as f32 * mass;
    let w = -ln((1.0 - x) * (1.0 + x));
    let (centre, tail) = (polynomial(w - 2.5, CENTRE), polynomial(w.sqrt() - 3.0, TAIL));
    factor * x * if w < 5.0 { centre } else { tail }
}

/// The natural logarithm of a positive number. It calls no maths library, so loops over it
/// vectorise.
#[inline(always)]
fn ln(x: f32) -> f32 {
    let exponent = (x.to_bits() as i32).wrapping_sub(FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let rest = f32::from_bits(x.to_bits().wrapping_sub((exponent << 23) as u32));
    let s = (rest - 1.0) / (rest + 1.0);
    exponent as f32 * LN_2 + s * polynomial(s * s, [2.0 / 7.0, 2.0 / 5.0, 2.0 / 3.0, 2.0])
}

#[inline(always)]
fn polynomial<const N: usize>(x: f32, highest_first: [f32; N]) -> f32 {
    let mut value = highest_first[0];
    for coefficient in &highest_first[1..] {
        value = value * x + coefficient;
    }
    value
}

#[inline(always)]
fn halves(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

#[inline(always)]
fn philox(mut counter: [u32; 4], mut key: [u32; 2]) -> [u32; 4] {
    for _ in 0..10 {
        let [low0, high0] = halves(0xD251_1F53 * u64::from(counter[0]));
        let [low1, high1] = halves(0xCD9E_8D57 * u64::from(counter[2]));
        counter = [high1 ^ counter[1] ^ key[0], low1, high0 ^ counter[3] ^ key[1], low0];
        key = [key[0].wrapping_add(0x9E37_79B9), key[1].wrapping_add(0xBB67_AE85)];
    }
    counter
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn philox_gives_its_published_answers() {
        assert_eq!(philox([0; 4], [0; 2]), [0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8]);
        assert_eq!(philox([!0; 4], [!0; 2]), [0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd]);
    }

    #[test]
    fn truncated_normals_have_the_expected_moments() {
        let draws: Vec<f64> =
            (0..200_000).map(|i| RngKey::new(7).truncated_normal(i).into()).collect();
        let moment = |power| draws.iter().map(|z| z.powi(power)).sum::<f64>() / draws.len() as f64;
        assert!(draws.iter().all(|z| z.abs() <= 3.0));
        assert!(moment(1).abs() < 0.01);
        assert!((moment(2).sqrt() - 0.98658).abs() < 0.005);
    }
}
