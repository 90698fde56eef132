//! AVX2: a vector is two registers.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{LANES, Simd};

#[derive(Clone, Copy)]
pub(in crate::cpu) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("f16c");
        present.then_some(Self(()))
    }
}

type V = [__m256; 2];

/// Evaluates an expression of intrinsics for each half of a vector.
macro_rules! halves {
    (|$half:ident| $register:expr) => {
        // SAFETY: this is only used in methods of `Avx2`, which proves that the processor has the
        // instructions, and none of the intrinsics takes a pointer.
        unsafe {
            [
                {
                    let $half = 0;
                    $register
                },
                {
                    let $half = 1;
                    $register
                },
            ]
        }
    };
}

macro_rules! binary {
    ($($name:ident = $intrinsic:ident;)*) => {$(
        #[inline(always)]
        fn $name(self, a: V, b: V) -> V {
            halves!(|i| $intrinsic(a[i], b[i]))
        }
    )*};
}

impl Simd for Avx2 {
    type V = V;

    const MANY_REGISTERS: bool = false;
    const BYTE_BIAS: i32 = 128;
    const HALVED_SUMS: bool = true;

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,fma,f16c")]
        fn enabled<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: `self` proves that the processor has these features.
        unsafe { enabled(kernel) }
    }

    #[inline(always)]
    fn splat(self, value: f32) -> V {
        halves!(|_i| _mm256_set1_ps(value))
    }

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> V {
        cast(*values)
    }

    #[inline(always)]
    fn load_bf16(self, bits: &[u16; LANES]) -> V {
        let bits: [__m128i; 2] = cast(*bits);
        halves!(|i| cast(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(bits[i]))))
    }

    #[inline(always)]
    fn load_f16(self, bits: &[u16; LANES]) -> V {
        let bits: [__m128i; 2] = cast(*bits);
        halves!(|i| _mm256_cvtph_ps(bits[i]))
    }

    #[inline(always)]
    fn to_array(self, v: V) -> [f32; LANES] {
        cast(v)
    }

    #[inline(always)]
    fn split_bf16(self, pairs: V) -> [V; 2] {
        [
            halves!(|i| cast(_mm256_slli_epi32::<16>(cast(pairs[i])))),
            halves!(|i| _mm256_and_ps(pairs[i], cast(_mm256_set1_epi32(!0xffff)))),
        ]
    }

    #[inline(always)]
    fn low_bits_to_exponent(self, v: V) -> V {
        halves!(|i| cast(_mm256_slli_epi32::<23>(cast(v[i]))))
    }

    #[inline(always)]
    fn split_nibbles(self, bytes: V) -> [V; 2] {
        let mask = self.splat(f32::from_bits(0x0f0f_0f0f));
        [
            halves!(|i| _mm256_and_ps(bytes[i], mask[i])),
            halves!(|i| _mm256_and_ps(cast(_mm256_srli_epi32::<4>(cast(bytes[i]))), mask[i])),
        ]
    }

    #[inline(always)]
    fn dot_bytes<const NIBBLES: bool>(self, weights: V, x: V, sum: V) -> V {
        halves!(|i| {
            let (weights, x, sum) = (cast(weights[i]), cast(x[i]), cast(sum[i]));
            cast(if NIBBLES {
                _mm256_add_epi16(sum, _mm256_maddubs_epi16(weights, x))
            } else {
                // `maddubs` adds two products in 16 bits, which unsigned 8-bit weights could
                // saturate. So the weights become signed, and their signs move to `x`.
                let weights = _mm256_xor_si256(weights, _mm256_set1_epi8(i8::MIN));
                let pairs =
                    _mm256_maddubs_epi16(_mm256_abs_epi8(weights), _mm256_sign_epi8(x, weights));
                _mm256_add_epi32(sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
            })
        })
    }

    #[inline(always)]
    fn add_halves(self, halves: V, total: V) -> V {
        halves!(|i| {
            let sums = _mm256_madd_epi16(cast(halves[i]), _mm256_set1_epi16(1));
            cast(_mm256_add_epi32(sums, cast(total[i])))
        })
    }

    #[inline(always)]
    fn low_bytes(self, v: V) -> [u8; LANES] {
        let [low, high] = halves!(|i| _mm256_and_si256(cast(v[i]), _mm256_set1_epi32(0xff)));
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            // Packing works within 128-bit halves, so the last step puts the words back in order.
            let [low, high]: [__m128i; 2] = cast(_mm256_packus_epi32(low, high));
            cast(_mm_shuffle_epi32::<0b11_01_10_00>(_mm_packus_epi16(low, high)))
        }
    }

    #[inline(always)]
    fn interleave(self, a: V, b: V) -> [V; 2] {
        halves!(|i| {
            let (low, high) = (_mm256_unpacklo_ps(a[i], b[i]), _mm256_unpackhi_ps(a[i], b[i]));
            [_mm256_permute2f128_ps::<0x20>(low, high), _mm256_permute2f128_ps::<0x31>(low, high)]
        })
    }

    #[inline(always)]
    fn to_float(self, integers: V) -> V {
        halves!(|i| _mm256_cvtepi32_ps(cast(integers[i])))
    }

    binary! {
        add = _mm256_add_ps;
        sub = _mm256_sub_ps;
        mul = _mm256_mul_ps;
        div = _mm256_div_ps;
        max = _mm256_max_ps;
        min = _mm256_min_ps;
    }

    #[inline(always)]
    fn fma(self, a: V, b: V, c: V) -> V {
        halves!(|i| _mm256_fmadd_ps(a[i], b[i], c[i]))
    }

    #[inline(always)]
    fn sum4(self, [a, b, c, d]: [V; 4]) -> [f32; 4] {
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            let ab = _mm256_hadd_ps(_mm256_add_ps(a[0], a[1]), _mm256_add_ps(b[0], b[1]));
            let cd = _mm256_hadd_ps(_mm256_add_ps(c[0], c[1]), _mm256_add_ps(d[0], d[1]));
            let [low, high]: [__m128; 2] = cast(_mm256_hadd_ps(ab, cd));
            cast(_mm_add_ps(low, high))
        }
    }
}
