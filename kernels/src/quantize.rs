//! Rounding weights to integers, which every back end does alike.
//!
//! Weights and inputs are both rotated within their groups before they are rounded. That leaves
//! the products as they were, but spreads an outlier over its group, where it would otherwise take
//! the whole range of the codes for itself.

use half::bf16;

use crate::Quantization;

/// Inputs that share a scale.
pub(crate) const GROUP: usize = 32;

/// The nearest integer to a value within the range of a byte.
#[inline(always)]
pub(crate) fn nearest(value: f32) -> i8 {
    // The sum has no bits left for a fraction, so its low ones are the rounded value.
    (value + (3 << 22) as f32).to_bits() as i8
}

/// The orthogonal Hadamard transform of each group, which is its own inverse.
#[inline(always)]
pub(crate) fn rotate(values: &mut [f32]) {
    for group in values.as_chunks_mut::<GROUP>().0 {
        for _ in 0..GROUP.ilog2() {
            let before = *group;
            for i in 0..GROUP / 2 {
                let (a, b) = (before[i], before[i + GROUP / 2]);
                (group[2 * i], group[2 * i + 1]) = (a + b, a - b);
            }
        }
        for value in group {
            *value *= (GROUP as f32).sqrt().recip();
        }
    }
}

impl Quantization {
    /// The code that stands for zero.
    #[inline(always)]
    pub(crate) fn zero(self) -> f32 {
        (1 << (self.bits() - 1)) as f32
    }

    /// The scale and the codes of a rotated group.
    #[inline(always)]
    pub(crate) fn round(self, group: &[f32; GROUP]) -> (bf16, [u8; GROUP]) {
        let zero = self.zero();
        let code =
            |value: f32, scale: f32| nearest((value * scale.recip()).max(-zero).min(zero - 1.0));
        let error = |scale: f32| {
            let mut sums = [0.0; 8];
            for values in group.as_chunks::<8>().0 {
                for (sum, &value) in sums.iter_mut().zip(values) {
                    *sum += (value - scale * f32::from(code(value, scale))).powi(2);
                }
            }
            sums.iter().sum::<f32>()
        };
        // There is one more code below zero than above, so the extreme value goes there. With few
        // codes it pays to try scales that clip it a little, or leave it short.
        let further = |a: f32, &b: &f32| if b.abs() > a.abs() { b } else { a };
        let extreme = group.iter().fold(0.0, further);
        let reaches: &[f32] =
            if self == Self::Int4 { &[8.0, 7.0, 7.4, 7.7, 8.3, 8.7] } else { &[128.0] };
        let scales = reaches.iter().map(|reach| bf16::from_f32(-extreme / reach).to_f32());
        let scale = scales
            .map(|scale| (error(scale), scale))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(0.0, |best| best.1);

        let mut codes = [0; GROUP];
        for (out, &value) in codes.iter_mut().zip(group) {
            *out = (code(value, scale) as u8).wrapping_add(zero as u8);
        }
        (bf16::from_f32(scale), codes)
    }
}
