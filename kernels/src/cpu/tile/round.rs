//! Rounding a row of inputs to 8 bits, for a product with quantised weights.
//!
//! The inputs have two levels of scales. A *span* of four groups shares an f32 scale, which fits
//! its largest value. Each group divides that scale by a power of two, as far as its own values
//! allow. The product applies the power of two at no cost (see [`InputGroup::bias`]), so a group
//! takes one multiplication for its scales where two f32 scales would take two.

use bytemuck::{Pod, Zeroable, cast};

use super::Line;
use crate::cpu::simd::{LANES, Simd};
use crate::quantize::{HADAMARD_SCALE, QUANT_GROUP, ROUNDING_BIAS};

/// Groups in a span. A row's last span may have fewer.
pub(super) const SPAN_GROUPS: usize = 4;
/// The 32-bit words that hold a group's 8-bit codes.
pub(super) const CODE_WORDS: usize = QUANT_GROUP / 4;

const LARGEST_CODE: f32 = 127.0;
/// A span of smaller values is scaled as if it reached this, so that its scale has an inverse.
const SMALLEST_SPAN: f32 = 1e-28;
/// The most times that a group halves its span's scale. Anything smaller is lost in an f32 sum.
const MAX_HALVINGS: u32 = 24;
/// The position of an f32's exponent.
const EXPONENT_SHIFT: u32 = f32::MANTISSA_DIGITS - 1;

/// One group of one row, rounded. Every field is a word that the product broadcasts to all lanes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::cpu) struct InputGroup {
    /// The signed codes, four in each word.
    pub(super) codes: [f32; CODE_WORDS],
    /// [`ROUNDING_BIAS`] times the group's power of two, so that this f32's last bit is worth that
    /// power. Add an integer below 2^22 to its bits and subtract it as an f32, and what is left is
    /// the integer times the power of two, exactly. That takes the place of a conversion to f32.
    pub(super) bias: f32,
    /// The bits from which the group's integer sums start: those of `bias`, plus a correction that
    /// cancels the zero point of the unsigned weight codes.
    pub(super) initial_sum: f32,
    /// The scale of the group's span.
    pub(super) span_scale: f32,
}

/// Spans that are rotated before any of them is rounded. Each step of one span waits for the step
/// before it, so taking several together keeps the processor busy.
const BATCH_SPANS: usize = 8;

/// A span after the Hadamard transform, but without its factor of [`HADAMARD_SCALE`].
#[derive(Clone, Copy)]
struct RotatedSpan<S: Simd> {
    groups: [[S::V; 2]; SPAN_GROUPS],
    /// The largest magnitude in each group.
    peaks: [f32; SPAN_GROUPS],
}

/// Rotates and rounds a row of whole groups, into every `stride`th element of `out`. `zero_point`
/// is the weight code that stands for zero.
#[inline(always)]
pub(super) fn round_row<S: Simd>(
    s: S,
    row: &[f32],
    zero_point: i32,
    out: &mut [InputGroup],
    stride: usize,
) {
    let groups: &[[Line; 2]] = bytemuck::cast_slice(row);
    let mut rotated = [rotate_span(s, &[]); BATCH_SPANS];
    let mut next = 0;
    for batch in groups.chunks(BATCH_SPANS * SPAN_GROUPS) {
        for (rotated, span) in rotated.iter_mut().zip(batch.chunks(SPAN_GROUPS)) {
            *rotated = rotate_span(s, span);
        }
        for span in &rotated[..batch.len().div_ceil(SPAN_GROUPS)] {
            for group in round_span(s, span, zero_point) {
                if next < groups.len() {
                    out[next * stride] = group;
                }
                next += 1;
            }
        }
    }
}

/// Rotates up to [`SPAN_GROUPS`] groups, and pads them with zeros.
#[inline(always)]
fn rotate_span<S: Simd>(s: S, span: &[[Line; 2]]) -> RotatedSpan<S> {
    let zero = s.splat(0.0);
    let mut groups = [[zero; 2]; SPAN_GROUPS];
    for (index, group) in groups.iter_mut().enumerate() {
        if let Some([first, second]) = span.get(index) {
            *group = [s.load(first), s.load(second)];
        }
    }
    for _ in 0..QUANT_GROUP.ilog2() {
        for group in &mut groups {
            *group = s.interleave(s.add(group[0], group[1]), s.sub(group[0], group[1]));
        }
    }
    let mut magnitudes = [zero; SPAN_GROUPS];
    for (magnitude, [first, second]) in magnitudes.iter_mut().zip(groups) {
        *magnitude = s.max(s.max(first, second), s.sub(zero, s.min(first, second)));
    }
    RotatedSpan { groups, peaks: max4(s, magnitudes) }
}

#[inline(always)]
fn round_span<S: Simd>(s: S, span: &RotatedSpan<S>, zero_point: i32) -> [InputGroup; SPAN_GROUPS] {
    // The bits of non-negative floats sort as the floats do, and put NaN last. So a NaN, which the
    // rotation has spread over its whole group, reaches the scale and then the outputs.
    let mut peaks: [u32; SPAN_GROUPS] = cast(span.peaks);
    let mut span_peak = SMALLEST_SPAN.to_bits();
    for peak in &mut peaks {
        *peak &= u32::MAX >> 1;
        span_peak = span_peak.max(*peak);
    }
    let span_scale = f32::from_bits(span_peak) * (HADAMARD_SCALE / LARGEST_CODE);
    let inverse_scale = LARGEST_CODE / f32::from_bits(span_peak);

    let mut groups = [InputGroup::zeroed(); SPAN_GROUPS];
    let mut code_sums = [s.splat(0.0); SPAN_GROUPS];
    for (index, group) in groups.iter_mut().enumerate() {
        let halvings = ((span_peak - peaks[index]) >> EXPONENT_SHIFT).min(MAX_HALVINGS);
        let factor = inverse_scale * f32::from_bits(1f32.to_bits() + (halvings << EXPONENT_SHIFT));
        let mut codes = [[0u8; LANES]; 2];
        for (codes, values) in codes.iter_mut().zip(span.groups[index]) {
            let biased = s.fma(values, s.splat(factor), s.splat(ROUNDING_BIAS));
            *codes = s.low_bytes(biased);
            code_sums[index] = s.add(code_sums[index], s.sub(biased, s.splat(ROUNDING_BIAS)));
        }
        group.codes = cast(codes);
        group.bias = f32::from_bits(ROUNDING_BIAS.to_bits() - (halvings << EXPONENT_SHIFT));
        group.span_scale = span_scale;
    }
    for (group, code_sum) in groups.iter_mut().zip(s.sum4(code_sums)) {
        let biased_correction = ROUNDING_BIAS - zero_point as f32 * code_sum;
        let correction = biased_correction.to_bits().wrapping_sub(ROUNDING_BIAS.to_bits());
        group.initial_sum = f32::from_bits(group.bias.to_bits().wrapping_add(correction));
    }
    groups
}

/// The largest lane of each of four vectors.
#[inline(always)]
fn max4<S: Simd>(s: S, [a, b, c, d]: [S::V; 4]) -> [f32; 4] {
    /// Alternates the lanes of `a` and `b`, each the larger of two that were half a vector apart.
    #[inline(always)]
    fn fold<S: Simd>(s: S, a: S::V, b: S::V) -> S::V {
        let [low, high] = s.interleave(a, b);
        s.max(low, high)
    }
    // Lane i of this vector belongs to vector i % 4. Two more folds give each a quarter of its own.
    let mixed = fold(s, fold(s, a, c), fold(s, b, d));
    let pairs = fold(s, mixed, mixed);
    let quarters = s.to_array(fold(s, pairs, pairs));
    [quarters[0], quarters[4], quarters[8], quarters[12]]
}
