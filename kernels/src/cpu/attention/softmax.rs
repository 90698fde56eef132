//! The online softmax: a query's weights are taken relative to its highest score so far, and what it
//! has summed shrinks when a higher score comes. Scores are in units of ln 2, so weights are powers
//! of two.

use std::f32::consts::LN_2;

use super::arithmetic::{Arithmetic, Vector};
use super::block::{BLOCK_KEYS, BLOCK_VECTORS, BlockRow, Line};
use super::product::Rescale;
use super::shuffle::Shuffle;
use crate::cpu::simd::{LANES, Simd};

/// What a query has gathered from some of its keys: vectors of weighted sums of values, and then
/// this many more, for a [`Normaliser`].
pub(super) const NORMALISER_VECTORS: usize = 2;

/// The sum of a query's weights, spread over the lanes, and its highest score, in every lane.
pub(super) type Normaliser = [Line; NORMALISER_VECTORS];

/// Splits a query's state into its sums of values and its normaliser.
#[inline(always)]
pub(super) fn split_state(state: &mut [Line]) -> (&mut [Line], &mut Normaliser) {
    state.split_last_chunk_mut().expect("a state ends with its normaliser")
}

/// Makes `state` that of a query which has seen no keys.
#[inline(always)]
pub(super) fn reset(state: &mut [Line]) {
    let (sums, normaliser) = split_state(state);
    sums.fill([0.0; LANES]);
    *normaliser = [[0.0; LANES], [f32::MIN; LANES]];
}

/// Adds to `state` what the same query has gathered from later keys. If it saw none of those,
/// `state` stays exactly as it is.
#[inline(always)]
pub(super) fn merge<A: Arithmetic>(a: A, state: &mut [Line], later: &[Line]) {
    let s = a.simd();
    let last = state.len() - 1;
    let (own_highest, later_highest) = (s.load(&state[last]), s.load(&later[last]));
    let highest = s.max(own_highest, later_highest);
    let keep = exp2(a, s.sub(own_highest, highest));
    let gain = exp2(a, s.sub(later_highest, highest));
    for (own, later) in state[..last].iter_mut().zip(later) {
        *own = s.to_array(s.fma(s.load(own), keep, s.mul(s.load(later), gain)));
    }
    state[last] = s.to_array(highest);
}

/// What turns the products of an int8 block's codes into scores and weights.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct BlockScales {
    /// Each key's product with a query of zeros, whose unsigned codes are not 0.
    pub(super) key_offsets: BlockRow,
    pub(super) keys: BlockRow,
    pub(super) values: BlockRow,
}

/// Replaces a query's products with a block's keys by its packed weights. A product times `factor`
/// is a score, and the query sees the first `visible` keys.
#[inline(always)]
pub(super) fn weigh<A: Arithmetic>(
    a: A,
    products: &mut BlockRow,
    factor: f32,
    visible: usize,
    scales: &BlockScales,
    [total, highest]: &mut Normaliser,
) -> Rescale {
    /// From index `BLOCK_KEYS - n` on, the bounds that hide all scores but the first `n`.
    static MASK: [[f32; BLOCK_KEYS]; 2] =
        [[f32::INFINITY; BLOCK_KEYS], [f32::NEG_INFINITY; BLOCK_KEYS]];

    let s = a.simd();
    let mut scores = [s.splat(0.0); BLOCK_VECTORS];
    for (vector, score) in scores.iter_mut().enumerate() {
        let mut product = s.load(&products[vector]);
        if A::IS_INT8 {
            product = s.sub(product, s.load(&scales.key_offsets[vector]));
            product = s.mul(product, s.load(&scales.keys[vector]));
        }
        *score = s.mul(product, s.splat(factor));
    }
    if visible < BLOCK_KEYS {
        let bounds = MASK.as_flattened()[BLOCK_KEYS - visible..][..BLOCK_KEYS].as_chunks().0;
        for (score, bound) in scores.iter_mut().zip(bounds) {
            *score = s.min(*score, s.load(bound));
        }
    }

    let old_highest = s.load(highest);
    let mut new_highest = old_highest;
    for &score in &scores {
        new_highest = s.max(score, new_highest);
    }
    let new_highest = s.splat(Shuffle::max_lane(s, new_highest));
    let keep = exp2(a, s.sub(old_highest, new_highest));
    let mut new_total = s.mul(s.load(total), keep);
    let mut weights = scores;
    for (vector, weight) in weights.iter_mut().enumerate() {
        *weight = exp2(a, s.sub(*weight, new_highest));
        new_total = s.add(new_total, *weight);
        if A::IS_INT8 {
            *weight = s.mul(*weight, s.load(&scales.values[vector]));
        }
    }
    (*total, *highest) = (s.to_array(new_total), s.to_array(new_highest));
    Rescale { keep: s.to_array(keep)[0], gain: a.pack_weights(weights, products) }
}

/// Two to the power `x`, which is not positive. It is exactly 1 at 0, and exactly 0 from -127 down.
/// The error is 2e-7 in f32, and 6e-5 in the arithmetics that go on to round weights to 8 bits.
#[inline(always)]
fn exp2<A: Arithmetic>(a: A, x: Vector<A>) -> Vector<A> {
    // Adding this rounds to an integer n, and leaves n's biased exponent in the low bits.
    const ROUND: f32 = (3 << 22) as f32 + 127.0;
    const TAYLOR: [f32; 7] = {
        let mut coefficients = [1.0; 7];
        let mut power = 1;
        while power < coefficients.len() {
            coefficients[power] = coefficients[power - 1] * LN_2 / power as f32;
            power += 1;
        }
        coefficients
    };

    let s = a.simd();
    let x = s.max(s.splat(-127.0), x);
    let rounded = s.add(x, s.splat(ROUND));
    let rest = s.sub(x, s.sub(rounded, s.splat(ROUND)));
    let degree = if A::PER_LANE == 1 { 6 } else { 4 };
    let mut power = s.splat(TAYLOR[degree]);
    for &coefficient in TAYLOR[..degree].iter().rev() {
        power = s.fma(power, rest, s.splat(coefficient));
    }
    s.mul(power, s.low_bits_to_exponent(rounded))
}
