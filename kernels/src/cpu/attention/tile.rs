//! The innermost loops of attention: some queries against one block of keys, or of values.
//!
//! Queries go in groups that fit the registers. A query's arithmetic is the same in any group.

use crate::cpu::cache::KvVector;
use crate::cpu::simd::{LANES, Simd};

/// The number of cache entries in a block, which stays in the L1 cache while every query uses it.
pub(super) const KV_BLOCK: usize = 32;

pub(super) type F32Vector = [f32; LANES];

/// The attention scores of some queries. Query `q`'s scores start at `values[q * stride]`.
pub(super) struct ScoreTable<'a> {
    pub(super) values: &'a mut [f32],
    pub(super) stride: usize,
}

/// The two halves of attention, before and after the softmax.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// `scores[q][i] = dot(vectors[q], entries[i])`. Scores are written four at a time, so up to
    /// three past the last entry are overwritten too.
    Score,
    /// `vectors[q] += scores[q][i] * entries[i]`, in order.
    SumValues,
}

impl Phase {
    /// Runs this phase on one block of entries. It calls `prefetch_entry(i)` at about the time when
    /// entry `i` is first used, which spreads the caller's prefetches over the work.
    #[inline(always)]
    pub(super) fn run<S: Simd, T: KvVector>(
        self,
        s: S,
        entries: &[&[T]],
        vectors: &mut [F32Vector],
        scores: ScoreTable,
        prefetch_entry: impl Fn(usize) + Copy,
    ) {
        let len = entries[0].len();
        let stride = scores.stride;
        let count = vectors.len() / len;
        let mut first = 0;
        macro_rules! group {
            ($queries:literal) => {{
                let (vectors, scores) =
                    (&mut vectors[first * len..], &mut scores.values[first * stride..]);
                let scores = ScoreTable { values: scores, stride };
                let prefetch_entry = |i| {
                    if first == 0 {
                        prefetch_entry(i)
                    }
                };
                match self {
                    Self::Score => {
                        score::<S, T, $queries>(s, entries, vectors, scores, prefetch_entry)
                    }
                    Self::SumValues => {
                        sum_values::<S, T, $queries>(s, entries, vectors, scores, prefetch_entry)
                    }
                }
                $queries
            }};
        }
        while first < count {
            first += match if S::MANY_REGISTERS { count - first } else { 1 } {
                1 => group!(1),
                2 | 3 => group!(2),
                _ => group!(4),
            };
        }
    }
}

#[inline(always)]
fn score<S: Simd, T: KvVector, const Q: usize>(
    s: S,
    keys: &[&[T]],
    queries: &[F32Vector],
    scores: ScoreTable,
    prefetch_entry: impl Fn(usize),
) {
    let len = keys[0].len();
    let queries: [&[F32Vector]; Q] = std::array::from_fn(|q| &queries[q * len..][..len]);
    for (index, four) in keys.chunks(4).enumerate() {
        (4 * index..4 * index + 4).for_each(&prefetch_entry);
        // A last group of under four keys repeats its last key. The extra scores are never read.
        let key = |k: usize| &four[k.min(four.len() - 1)][..len];
        let (keys, mut sums) = ([key(0), key(1), key(2), key(3)], [[s.splat(0.0); 4]; Q]);
        for vector in 0..len {
            for (k, key) in keys.iter().enumerate() {
                let key = key[vector].load(s);
                for (sums, query) in sums.iter_mut().zip(queries) {
                    sums[k] = s.fma(s.load(&query[vector]), key, sums[k]);
                }
            }
        }
        for (q, sums) in sums.into_iter().enumerate() {
            scores.values[q * scores.stride + 4 * index..][..4].copy_from_slice(&s.sum4(sums));
        }
    }
}

#[inline(always)]
fn sum_values<S: Simd, T: KvVector, const Q: usize>(
    s: S,
    values: &[&[T]],
    sums: &mut [F32Vector],
    weights: ScoreTable,
    prefetch_entry: impl Fn(usize),
) {
    let weights: [&[f32]; Q] =
        std::array::from_fn(|q| &weights.values[q * weights.stride..][..values.len()]);
    let len = values[0].len();
    let mut first = 0;
    while first < len {
        let prefetch_entry = |i| {
            if first == 0 {
                prefetch_entry(i)
            }
        };
        first += match len - first {
            1 => sum_value_vectors::<S, T, Q, 1>(s, values, weights, first, sums, prefetch_entry),
            2 | 3 => {
                sum_value_vectors::<S, T, Q, 2>(s, values, weights, first, sums, prefetch_entry)
            }
            _ => sum_value_vectors::<S, T, Q, 4>(s, values, weights, first, sums, prefetch_entry),
        };
    }
}

/// Does [`sum_values`] for `N` of the head's vectors, starting at `first`. Returns `N`.
#[inline(always)]
fn sum_value_vectors<S: Simd, T: KvVector, const Q: usize, const N: usize>(
    s: S,
    values: &[&[T]],
    weights: [&[f32]; Q],
    first: usize,
    out: &mut [F32Vector],
    prefetch_entry: impl Fn(usize),
) -> usize {
    let (len, mut sums) = (values[0].len(), [[s.splat(0.0); N]; Q]);
    for (q, sums) in sums.iter_mut().enumerate() {
        for (sum, out) in sums.iter_mut().zip(&out[q * len + first..][..N]) {
            *sum = s.load(out);
        }
    }
    for (index, value) in values.iter().enumerate() {
        prefetch_entry(index);
        for (n, value) in value[first..first + N].iter().enumerate() {
            let value = value.load(s);
            for (sums, weights) in sums.iter_mut().zip(weights) {
                sums[n] = s.fma(s.splat(weights[index]), value, sums[n]);
            }
        }
    }
    for (q, sums) in sums.into_iter().enumerate() {
        for (sum, out) in sums.into_iter().zip(&mut out[q * len + first..][..N]) {
            *out = s.to_array(sum);
        }
    }
    N
}
