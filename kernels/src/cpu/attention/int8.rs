//! The int8 KV cache's entries.
//!
//! An entry is one head's key or value as signed 8-bit codes, followed by their f32 scale, so it
//! depends on its own token alone. Keys have a few channels that are far larger than the rest, and
//! would leave the others only a few codes. So each vector is first turned by a Hadamard matrix,
//! which spreads every channel over all of them, as in "QuaRot: Outlier-Free 4-Bit Inference in
//! Rotated LLMs". Queries are turned too, which leaves their scores as they were, and attention's
//! output is turned back.

use crate::cpu::simd::{LANES, Simd};

/// The largest size of a signed code.
const MAX_CODE: f32 = 127.0;
/// Vectors are scaled as if they had a value at least this large, so that no scale is zero.
pub(super) const MIN_RANGE: f32 = 1e-30;

/// Multiplies `values`, whose length is a multiple of 16, by an orthogonal Hadamard matrix. Doing so
/// twice restores them. A length that is no power of two is turned in equal parts that are.
#[inline(always)]
pub(in crate::cpu) fn hadamard<S: Simd>(s: S, values: &mut [f32]) {
    let part_len = 1 << values.len().trailing_zeros();
    let norm = s.splat((part_len as f32).sqrt().recip());
    let vectors = values.as_chunks_mut::<LANES>().0;
    for vector in &mut *vectors {
        let v = s.mul(s.load(vector), norm);
        let v = butterfly::<S, 2>(s, butterfly::<S, 1>(s, v));
        *vector = s.to_array(butterfly::<S, 8>(s, butterfly::<S, 4>(s, v)));
    }
    let mut distance = 1;
    while distance * LANES < part_len {
        for pair in 0..vectors.len() / 2 {
            let low = 2 * pair - (pair & (distance - 1));
            let (a, b) = (s.load(&vectors[low]), s.load(&vectors[low + distance]));
            vectors[low] = s.to_array(s.add(a, b));
            vectors[low + distance] = s.to_array(s.sub(a, b));
        }
        distance *= 2;
    }
}

/// Replaces each two lanes that are `DISTANCE` apart by their sum and their difference.
#[inline(always)]
fn butterfly<S: Simd, const DISTANCE: usize>(s: S, v: S::V) -> S::V {
    let lanes = s.to_array(v);
    let (mut partners, mut signs) = ([0.0; LANES], [0.0; LANES]);
    for lane in 0..LANES {
        partners[lane] = lanes[lane ^ DISTANCE];
        signs[lane] = if lane & DISTANCE == 0 { 1.0 } else { -1.0 };
    }
    s.fma(v, s.load(&signs), s.load(&partners))
}

/// The low byte of the integer nearest to `value`, which must be small.
#[inline(always)]
pub(super) fn nearest_byte(value: f32) -> u8 {
    // Adding this leaves the nearest integer in the low bits.
    const ROUND: f32 = (3 << 22) as f32;
    (value + ROUND).to_bits() as u8
}

/// Rounds `values` to codes from -127 to 127, writes each code plus `zero`, and returns their scale.
/// The scale is not finite if one of the values is not.
#[inline(always)]
pub(super) fn quantize(values: &[f32], zero: u8, codes: &mut [u8]) -> f32 {
    // Sizes compare as their bits do, and by their bits NaN is the largest of all.
    let mut largest = MIN_RANGE.to_bits();
    for value in values {
        largest = largest.max(value.abs().to_bits());
    }
    let scale = f32::from_bits(largest) / MAX_CODE;
    let inverse = scale.recip();
    for (code, value) in codes.iter_mut().zip(values) {
        *code = nearest_byte(value * inverse).wrapping_add(zero);
    }
    scale
}

/// Writes the codes of `values` to an entry, and then their scale.
#[inline(always)]
pub(in crate::cpu) fn encode(values: &[f32], entry: &mut [u8]) {
    let (codes, scale) = entry.split_at_mut(values.len());
    scale.copy_from_slice(&quantize(values, 0, codes).to_ne_bytes());
}

/// The scale of the entry of `len` codes with which `bytes` begins.
#[inline(always)]
pub(in crate::cpu) fn scale(bytes: &[u8], len: usize) -> f32 {
    bytemuck::pod_read_unaligned(&bytes[len..][..size_of::<f32>()])
}
