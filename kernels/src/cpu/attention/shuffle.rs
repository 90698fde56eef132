//! The operations across lanes that attention needs, beyond those of [`Simd`].
//!
//! A vector is four *quarters* of 16 bytes. Every instruction set can shuffle within a quarter
//! cheaply, so these operations are defined by quarters.

use bytemuck::cast;

use crate::cpu::simd::{LANES, Simd};

pub(super) type Quarter = [u8; 16];

/// A vector whose lanes can be rearranged. Each vector type belongs to one instruction set, so the
/// argument `s` proves that the processor has that set.
pub(super) trait Shuffle: Copy {
    /// Loads a vector whose quarters lie apart.
    fn from_quarters(s: impl Simd<V = Self>, quarters: [&Quarter; 4]) -> Self;

    /// Within each quarter, takes elements of 1, 2 or 4 `BYTES` from `a` and `b` in turn. The first
    /// result has the first half of each quarter's elements, and the second has the rest.
    fn zip<const BYTES: usize>(s: impl Simd<V = Self>, a: Self, b: Self) -> [Self; 2];

    /// The largest lane. It may be any of the lanes if one is NaN.
    fn max_lane(s: impl Simd<V = Self>, v: Self) -> f32;

    /// As [`Self::zip`], for four vectors. With elements of 4 bytes it transposes each quarter.
    #[inline(always)]
    fn zip4<const BYTES: usize>(s: impl Simd<V = Self>, [a, b, c, d]: [Self; 4]) -> [Self; 4] {
        let (ac, bd) = (Self::zip::<BYTES>(s, a, c), Self::zip::<BYTES>(s, b, d));
        let [first, second] = Self::zip::<BYTES>(s, ac[0], bd[0]);
        let [third, fourth] = Self::zip::<BYTES>(s, ac[1], bd[1]);
        [first, second, third, fourth]
    }
}

impl Shuffle for [f32; LANES] {
    #[inline(always)]
    fn from_quarters(_: impl Simd<V = Self>, [a, b, c, d]: [&Quarter; 4]) -> Self {
        cast([*a, *b, *c, *d])
    }

    #[inline(always)]
    fn zip<const BYTES: usize>(_: impl Simd<V = Self>, a: Self, b: Self) -> [Self; 2] {
        let sources: [[Quarter; 4]; 2] = cast([a, b]);
        let mut zipped = [[[0; 16]; 4]; 2];
        for (half, zipped) in zipped.iter_mut().enumerate() {
            for (quarter, zipped) in zipped.iter_mut().enumerate() {
                for (index, element) in zipped.as_chunks_mut::<BYTES>().0.iter_mut().enumerate() {
                    let source = &sources[index % 2][quarter][8 * half..];
                    *element = source.as_chunks().0[index / 2];
                }
            }
        }
        cast(zipped)
    }

    #[inline(always)]
    fn max_lane(_: impl Simd<V = Self>, v: Self) -> f32 {
        v.into_iter().fold(f32::NEG_INFINITY, f32::max)
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::*;

    impl Shuffle for __m512 {
        #[inline(always)]
        fn from_quarters(_: impl Simd<V = Self>, [a, b, c, d]: [&Quarter; 4]) -> Self {
            // SAFETY: the first argument proves that the processor has AVX-512.
            unsafe {
                let v = _mm512_insertf32x4::<1>(_mm512_castps128_ps512(cast(*a)), cast(*b));
                _mm512_insertf32x4::<3>(_mm512_insertf32x4::<2>(v, cast(*c)), cast(*d))
            }
        }

        #[inline(always)]
        fn zip<const BYTES: usize>(_: impl Simd<V = Self>, a: Self, b: Self) -> [Self; 2] {
            let (a, b) = (cast(a), cast(b));
            // SAFETY: the first argument proves that the processor has AVX-512.
            cast(unsafe {
                match BYTES {
                    1 => [_mm512_unpacklo_epi8(a, b), _mm512_unpackhi_epi8(a, b)],
                    2 => [_mm512_unpacklo_epi16(a, b), _mm512_unpackhi_epi16(a, b)],
                    _ => [_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b)],
                }
            })
        }

        #[inline(always)]
        fn max_lane(_: impl Simd<V = Self>, v: Self) -> f32 {
            // SAFETY: the first argument proves that the processor has AVX-512.
            unsafe { _mm512_reduce_max_ps(v) }
        }
    }

    impl Shuffle for [__m256; 2] {
        #[inline(always)]
        fn from_quarters(_: impl Simd<V = Self>, [a, b, c, d]: [&Quarter; 4]) -> Self {
            // SAFETY: the first argument proves that the processor has AVX2.
            unsafe { [_mm256_set_m128(cast(*b), cast(*a)), _mm256_set_m128(cast(*d), cast(*c))] }
        }

        #[inline(always)]
        fn zip<const BYTES: usize>(_: impl Simd<V = Self>, a: Self, b: Self) -> [Self; 2] {
            let mut zipped = [a; 2];
            for register in 0..2 {
                let (a, b) = (cast(a[register]), cast(b[register]));
                // SAFETY: the first argument proves that the processor has AVX2.
                let [first, second] = cast(unsafe {
                    match BYTES {
                        1 => [_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)],
                        2 => [_mm256_unpacklo_epi16(a, b), _mm256_unpackhi_epi16(a, b)],
                        _ => [_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)],
                    }
                });
                (zipped[0][register], zipped[1][register]) = (first, second);
            }
            zipped
        }

        #[inline(always)]
        fn max_lane(_: impl Simd<V = Self>, v: Self) -> f32 {
            // SAFETY: the first argument proves that the processor has AVX2.
            unsafe {
                let [low, high]: [__m128; 2] = cast(_mm256_max_ps(v[0], v[1]));
                let four = _mm_max_ps(low, high);
                let two = _mm_max_ps(four, _mm_movehl_ps(four, four));
                _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)))
            }
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use std::arch::aarch64::*;

    use super::*;

    impl Shuffle for [float32x4_t; 4] {
        #[inline(always)]
        fn from_quarters(_: impl Simd<V = Self>, [a, b, c, d]: [&Quarter; 4]) -> Self {
            [cast(*a), cast(*b), cast(*c), cast(*d)]
        }

        #[inline(always)]
        fn zip<const BYTES: usize>(_: impl Simd<V = Self>, a: Self, b: Self) -> [Self; 2] {
            let mut zipped = [a; 2];
            for quarter in 0..4 {
                let (a, b) = (a[quarter], b[quarter]);
                // SAFETY: the first argument proves that the processor has NEON.
                let [first, second]: [float32x4_t; 2] = unsafe {
                    match BYTES {
                        1 => cast([vzip1q_u8(cast(a), cast(b)), vzip2q_u8(cast(a), cast(b))]),
                        2 => cast([vzip1q_u16(cast(a), cast(b)), vzip2q_u16(cast(a), cast(b))]),
                        _ => [vzip1q_f32(a, b), vzip2q_f32(a, b)],
                    }
                };
                (zipped[0][quarter], zipped[1][quarter]) = (first, second);
            }
            zipped
        }

        #[inline(always)]
        fn max_lane(_: impl Simd<V = Self>, [a, b, c, d]: Self) -> f32 {
            // SAFETY: the first argument proves that the processor has NEON.
            unsafe { vmaxvq_f32(vmaxq_f32(vmaxq_f32(a, b), vmaxq_f32(c, d))) }
        }
    }
}
