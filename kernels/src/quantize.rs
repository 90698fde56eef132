//! Rounding weights to integers, which every back end does alike.
//!
//! Weights and inputs are both rotated within their groups before they are rounded. That leaves
//! the products as they were, but spreads an outlier over its group, where it would otherwise take
//! the whole range of the codes for itself.

use half::bf16;

use crate::Quantization;

/// The number of neighbouring input channels that share one quantisation scale.
pub(crate) const QUANT_GROUP: usize = 32;

/// Rounds a value in the range of an `i8` to the nearest integer, in a way that vectorises.
#[inline(always)]
pub(crate) fn round_to_i8(value: f32) -> i8 {
    // Adding 1.5 * 2^23 leaves an f32 no bits for a fraction, so the sum's low bits are the rounded
    // value.
    (value + (3 << 22) as f32).to_bits() as i8
}

/// Applies the orthogonal Hadamard transform to each group. The transform is its own inverse.
#[inline(always)]
pub(crate) fn hadamard(values: &mut [f32]) {
    for group in values.as_chunks_mut::<QUANT_GROUP>().0 {
        for _ in 0..QUANT_GROUP.ilog2() {
            let before = *group;
            for i in 0..QUANT_GROUP / 2 {
                let (a, b) = (before[i], before[i + QUANT_GROUP / 2]);
                (group[2 * i], group[2 * i + 1]) = (a + b, a - b);
            }
        }
        for value in group {
            *value *= (QUANT_GROUP as f32).sqrt().recip();
        }
    }
}

impl Quantization {
    /// The code that stands for zero.
    #[inline(always)]
    pub(crate) fn zero_point(self) -> f32 {
        (1 << (self.bits() - 1)) as f32
    }

    /// Quantises a group that has been through [`hadamard`], and returns its scale and its codes.
    #[inline(always)]
    pub(crate) fn quantize_group(self, group: &[f32; QUANT_GROUP]) -> (bf16, [u8; QUANT_GROUP]) {
        let zero_point = self.zero_point();
        let code = |value: f32, scale: f32| {
            round_to_i8((value * scale.recip()).max(-zero_point).min(zero_point - 1.0))
        };
        let squared_error = |scale: f32| {
            let mut sums = [0.0; 8];
            for values in group.as_chunks::<8>().0 {
                for (sum, &value) in sums.iter_mut().zip(values) {
                    *sum += (value - scale * f32::from(code(value, scale))).powi(2);
                }
            }
            sums.iter().sum::<f32>()
        };
        // There is one more code below zero than above, so the scale's sign sends the value of
        // largest magnitude to the negative end. With 4 bits it pays to try several scales, which
        // clip that value a little or leave it short of the last code.
        let larger_magnitude = |a: f32, &b: &f32| if b.abs() > a.abs() { b } else { a };
        let extreme = group.iter().fold(0.0, larger_magnitude);
        let extreme_codes: &[f32] =
            if self == Self::Int4 { &[8.0, 7.0, 7.4, 7.7, 8.3, 8.7] } else { &[128.0] };
        let scales = extreme_codes
            .iter()
            .map(|extreme_code| bf16::from_f32(-extreme / extreme_code).to_f32());
        let scale = scales
            .map(|scale| (squared_error(scale), scale))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(0.0, |best| best.1);

        let mut codes = [0; QUANT_GROUP];
        for (out, &value) in codes.iter_mut().zip(group) {
            *out = (code(value, scale) as u8).wrapping_add(zero_point as u8);
        }
        (bf16::from_f32(scale), codes)
    }
}
