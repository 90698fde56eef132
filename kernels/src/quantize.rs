//! Rounding weights to integers, which every back end does alike.
//!
//! Weights and inputs are both rotated within their groups before they are rounded. That leaves
//! the products as they were, but spreads an outlier over its group, where it would otherwise take
//! the whole range of the codes for itself.
//!
//! The functions here take the groups of several outputs side by side, one in each *lane*. Every
//! step is then a loop over the lanes, which the compiler turns into vector instructions.

use crate::Quantization;
use crate::tensor::{from_bf16, to_bf16};

/// The number of neighbouring input channels that share one quantisation scale.
pub(crate) const QUANT_GROUP: usize = 32;

/// The factor that makes the Hadamard transform of a group orthogonal: `1 / sqrt(QUANT_GROUP)`.
pub(crate) const HADAMARD_SCALE: f32 = std::f32::consts::FRAC_1_SQRT_2 / 4.0;

/// Adding this, 1.5 * 2^23, to a value below 2^22 leaves an f32 no bits for a fraction. So the sum
/// is rounded to an integer, and its low bits are the rounded value in two's complement.
pub(crate) const ROUNDING_BIAS: f32 = (3 << 22) as f32;

/// One group of each of `LANES` outputs, indexed by input and then by lane.
pub(crate) type Groups<T, const LANES: usize> = [[T; LANES]; QUANT_GROUP];

/// Applies the orthogonal Hadamard transform to each lane's group. It is its own inverse.
#[inline(always)]
pub(crate) fn hadamard<const LANES: usize>(groups: &mut Groups<f32, LANES>) {
    for distance in [16, 8, 4, 2, 1] {
        for pair in 0..QUANT_GROUP / 2 {
            // The pair's number, with a zero inserted at the bit of `distance`.
            let first = pair + (pair & !(distance - 1));
            let (mut sums, mut differences) = (groups[first], groups[first + distance]);
            for (a, b) in sums.iter_mut().zip(&mut differences) {
                (*a, *b) = (*a + *b, *a - *b);
            }
            (groups[first], groups[first + distance]) = (sums, differences);
        }
    }
    for value in groups.as_flattened_mut() {
        *value *= HADAMARD_SCALE;
    }
}

impl Quantization {
    /// The code that stands for zero.
    #[inline(always)]
    pub(crate) fn zero_point(self) -> f32 {
        (1 << (self.bits() - 1)) as f32
    }

    /// Rotates and quantises each lane's group, and returns the bf16 bits of the scales and the
    /// unsigned codes.
    #[inline(always)]
    pub(crate) fn quantize_groups<const LANES: usize>(
        self,
        mut groups: Groups<f32, LANES>,
    ) -> ([u16; LANES], Groups<u32, LANES>) {
        hadamard(&mut groups);
        let scales = self.choose_scales(&groups);
        // A loop over all values at once vectorises well. Two nested loops become gathers.
        let inverse_scales = [reciprocals(scales); QUANT_GROUP];
        let operands = groups.as_flattened().iter().zip(inverse_scales.as_flattened());
        let mut codes = [[0; LANES]; QUANT_GROUP];
        for (out, (&value, &inverse_scale)) in codes.as_flattened_mut().iter_mut().zip(operands) {
            let code = self.signed_code(value, inverse_scale) + self.zero_point();
            *out = (code + ROUNDING_BIAS).to_bits() & 0xff;
        }
        (scales.map(to_bf16), codes)
    }

    /// The nearest multiple of a scale that has a code, in units of that scale.
    #[inline(always)]
    fn signed_code(self, value: f32, inverse_scale: f32) -> f32 {
        let (lowest, highest) = (-self.zero_point(), self.zero_point() - 1.0);
        let code = value * inverse_scale;
        // Unlike `f32::clamp`, these comparisons replace the NaN that a scale of zero gives.
        let code = if code > lowest { code } else { lowest };
        let code = if code < highest { code } else { highest };
        code + ROUNDING_BIAS - ROUNDING_BIAS
    }

    /// Each lane's scale, as an f32 that bf16 holds exactly.
    ///
    /// There is one more code below zero than above, so the scale's sign sends the value of largest
    /// magnitude to the negative end. It pays to try several scales, which clip that value a little
    /// or leave it short of the last code, and to keep the one with the least error.
    #[inline(always)]
    fn choose_scales<const LANES: usize>(self, groups: &Groups<f32, LANES>) -> [f32; LANES] {
        // The rotation spreads a NaN over its group, so starting from the first value keeps it.
        let mut extremes = groups[0];
        for values in groups {
            for (extreme, &value) in extremes.iter_mut().zip(values) {
                *extreme = if value.abs() > extreme.abs() { value } else { *extreme };
            }
        }
        let other_extreme_codes = match self {
            Self::Int8 => [127.0, 126.0, 125.0, 124.0, 123.0],
            Self::Int4 => [7.0, 7.4, 7.7, 8.3, 8.7],
        };
        let mut best = scales_for(extremes, self.zero_point());
        let mut least_errors = self.squared_errors(groups, best);
        for extreme_code in other_extreme_codes {
            let scales = scales_for(extremes, extreme_code);
            let errors = self.squared_errors(groups, scales);
            for lane in 0..LANES {
                let is_better = errors[lane] < least_errors[lane];
                best[lane] = if is_better { scales[lane] } else { best[lane] };
                least_errors[lane] = if is_better { errors[lane] } else { least_errors[lane] };
            }
        }
        best
    }

    /// The sum of each lane's squared rounding errors, with these scales.
    #[inline(always)]
    fn squared_errors<const LANES: usize>(
        self,
        groups: &Groups<f32, LANES>,
        scales: [f32; LANES],
    ) -> [f32; LANES] {
        let inverse_scales = reciprocals(scales);
        let mut sums = [0.0; LANES];
        for values in groups {
            for lane in 0..LANES {
                let code = self.signed_code(values[lane], inverse_scales[lane]);
                sums[lane] += (values[lane] - scales[lane] * code).powi(2);
            }
        }
        sums
    }
}

/// The scales, rounded to bf16, that make each lane's extreme value `-extreme_code` steps.
#[inline(always)]
fn scales_for<const LANES: usize>(mut extremes: [f32; LANES], extreme_code: f32) -> [f32; LANES] {
    for value in &mut extremes {
        *value = from_bf16(to_bf16(-*value / extreme_code));
    }
    extremes
}

#[inline(always)]
fn reciprocals<const LANES: usize>(mut values: [f32; LANES]) -> [f32; LANES] {
    for value in &mut values {
        *value = value.recip();
    }
    values
}
