//! AVX-512: a vector is one register.

use std::arch::x86_64::*;
use std::mem::transmute;

use bytemuck::cast;

use super::{LANES, Simd};

#[derive(Clone, Copy)]
pub(in crate::cpu) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl");
        present.then_some(Self(()))
    }
}

/// Defines methods whose bodies are intrinsics.
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $type),*) -> $result {
            // SAFETY: `self` proves that the processor has AVX-512, and none of the intrinsics
            // takes a pointer.
            unsafe { $body }
        }
    )*};
}

type V = __m512;

impl Simd for Avx512 {
    type V = V;

    const MANY_REGISTERS: bool = true;

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
        fn enabled<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: `self` proves that the processor has these features.
        unsafe { enabled(kernel) }
    }

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> V {
        cast(*values)
    }

    #[inline(always)]
    fn to_array(self, v: V) -> [f32; LANES] {
        cast(v)
    }

    #[inline(always)]
    fn dot_bytes<const NIBBLES: bool>(self, weights: V, x: V, sum: V) -> V {
        let (weights, x) = (cast(weights), cast(x));
        // SAFETY: `self` proves that the processor has AVX-512.
        unsafe {
            let products = if NIBBLES {
                _mm512_madd_epi16(_mm512_maddubs_epi16(weights, x), _mm512_set1_epi16(1))
            } else {
                // `maddubs` adds two products in 16 bits, which 8-bit weights could saturate. So
                // the even and the odd bytes are widened and multiplied separately.
                let even = _mm512_and_si512(weights, _mm512_set1_epi16(0xff));
                let even =
                    _mm512_madd_epi16(even, _mm512_srai_epi16::<8>(_mm512_slli_epi16::<8>(x)));
                let odd =
                    _mm512_madd_epi16(_mm512_srli_epi16::<8>(weights), _mm512_srai_epi16::<8>(x));
                _mm512_add_epi32(even, odd)
            };
            cast(_mm512_add_epi32(cast(sum), products))
        }
    }

    intrinsics! {
        fn splat(value: f32) -> V { _mm512_set1_ps(value) }
        fn add(a: V, b: V) -> V { _mm512_add_ps(a, b) }
        fn sub(a: V, b: V) -> V { _mm512_sub_ps(a, b) }
        fn mul(a: V, b: V) -> V { _mm512_mul_ps(a, b) }
        fn div(a: V, b: V) -> V { _mm512_div_ps(a, b) }
        fn max(a: V, b: V) -> V { _mm512_max_ps(a, b) }
        fn min(a: V, b: V) -> V { _mm512_min_ps(a, b) }
        fn fma(a: V, b: V, c: V) -> V { _mm512_fmadd_ps(a, b, c) }
        fn load_f16(bits: &[u16; LANES]) -> V { _mm512_cvtph_ps(cast(*bits)) }
        fn low_bits_to_exponent(v: V) -> V { cast(_mm512_slli_epi32::<23>(cast(v))) }

        fn to_float(integers: V) -> V { _mm512_cvtepi32_ps(cast(integers)) }

        fn low_bytes(v: V) -> [u8; LANES] { cast(_mm512_cvtepi32_epi8(cast(v))) }

        fn interleave(a: V, b: V) -> [V; 2] {
            let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
            [_mm512_permutex2var_ps(a, low, b), _mm512_permutex2var_ps(a, high, b)]
        }

        fn split_nibbles(bytes: V) -> [V; 2] {
            let (high, mask) = (cast(_mm512_srli_epi32::<4>(cast(bytes))), cast(_mm512_set1_epi8(0xf)));
            [_mm512_and_ps(bytes, mask), _mm512_and_ps(high, mask)]
        }

        fn load_bf16(bits: &[u16; LANES]) -> V {
            cast(_mm512_slli_epi32::<16>(_mm512_cvtepu16_epi32(cast(*bits))))
        }

        fn split_bf16(pairs: V) -> [V; 2] {
            let high = _mm512_and_si512(cast(pairs), _mm512_set1_epi32(!0xffff));
            [cast(_mm512_slli_epi32::<16>(cast(pairs))), cast(high)]
        }

        fn sum4(v: [V; 4]) -> [f32; 4] {
            // Transpose while adding, until each quarter holds a partial sum of every vector.
            let ab = _mm512_add_ps(_mm512_unpacklo_ps(v[0], v[1]), _mm512_unpackhi_ps(v[0], v[1]));
            let cd = _mm512_add_ps(_mm512_unpacklo_ps(v[2], v[3]), _mm512_unpackhi_ps(v[2], v[3]));
            let (even, odd) = (_mm512_shuffle_ps::<0x44>(ab, cd), _mm512_shuffle_ps::<0xee>(ab, cd));
            let [low, high]: [__m256; 2] = cast(_mm512_add_ps(even, odd));
            let [low, high]: [__m128; 2] = cast(_mm256_add_ps(low, high));
            cast(_mm_add_ps(low, high))
        }
    }
}

impl Avx512 {
    /// Replaces each byte of `indices` by that byte of `table`, within each 16-byte quarter.
    #[inline(always)]
    pub(in crate::cpu) fn look_up(self, table: V, indices: V) -> V {
        // SAFETY: `self` proves that the processor has AVX-512.
        cast(unsafe { _mm512_shuffle_epi8(cast(table), cast(indices)) })
    }

    /// Joins low and high bytes into 16-bit values. Of each 16-byte quarter, the first eight go to
    /// the first result and the rest to the second.
    #[inline(always)]
    pub(in crate::cpu) fn zip_bytes(self, low_bytes: V, high_bytes: V) -> [V; 2] {
        let (low_bytes, high_bytes) = (cast(low_bytes), cast(high_bytes));
        // SAFETY: `self` proves that the processor has AVX-512.
        cast(unsafe {
            [
                _mm512_unpacklo_epi8(low_bytes, high_bytes),
                _mm512_unpackhi_epi8(low_bytes, high_bytes),
            ]
        })
    }
}

/// Declares a type whose values prove that the processor has an extension of AVX-512.
macro_rules! extension {
    ($name:ident, $feature:tt) => {
        #[derive(Clone, Copy)]
        pub(in crate::cpu) struct $name(pub(in crate::cpu) Avx512, ());

        impl $name {
            pub(super) fn detect() -> Option<Self> {
                Avx512::detect().filter(|_| is_x86_feature_detected!($feature)).map(|s| Self(s, ()))
            }

            /// As [`Simd::enter`].
            #[inline(always)]
            pub(in crate::cpu) fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
                #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl", enable = $feature)]
                fn enabled<T>(kernel: impl FnOnce() -> T) -> T {
                    kernel()
                }
                // SAFETY: `self` proves that the processor has these features.
                unsafe { enabled(kernel) }
            }
        }
    };
}

extension!(Avx512Vnni, "avx512vnni");
extension!(Avx512Bf16, "avx512bf16");

impl Avx512Vnni {
    /// [`Simd::dot_bytes`] in one instruction.
    #[inline(always)]
    pub(in crate::cpu) fn dot_bytes(self, weights: V, x: V, sum: V) -> V {
        // SAFETY: `self` proves that the processor has AVX-512 VNNI.
        cast(unsafe { _mm512_dpbusd_epi32(cast(sum), cast(weights), cast(x)) })
    }
}

impl Avx512Bf16 {
    /// `sum` plus, in each lane, the products of the two bf16 values in `a` and in `b`.
    #[inline(always)]
    pub(in crate::cpu) fn dot(self, a: V, b: V, sum: V) -> V {
        // SAFETY: `self` proves that the processor has AVX-512 BF16, and any 64 bytes are a valid
        // `__m512bh`.
        unsafe { _mm512_dpbf16_ps(sum, transmute::<V, __m512bh>(a), transmute::<V, __m512bh>(b)) }
    }
}
