//! NEON: a vector is four registers.

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};

use bytemuck::cast;

use super::{LANES, Simd};

/// NEON with the byte dot product, as in Apple silicon and in Graviton 2 and later.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("dotprod").then_some(Self(()))
    }
}

type V = [float32x4_t; 4];

/// Evaluates an expression of intrinsics for each quarter of a vector.
macro_rules! quarters {
    (|$i:ident| $register:expr) => {
        // SAFETY: this is only used in methods of `Neon`, which proves that the processor has the
        // instructions, and none of the intrinsics takes a pointer.
        unsafe {
            [
                {
                    let $i = 0;
                    $register
                },
                {
                    let $i = 1;
                    $register
                },
                {
                    let $i = 2;
                    $register
                },
                {
                    let $i = 3;
                    $register
                },
            ]
        }
    };
}

macro_rules! binary {
    ($($name:ident($a:ident, $b:ident) = $register:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, a: V, b: V) -> V {
            quarters!(|i| {
                let ($a, $b) = (a[i], b[i]);
                $register
            })
        }
    )*};
}

// Stable Rust has no intrinsics for `sdot` and `fcvtl`, so these two functions use assembly.
#[inline]
#[target_feature(enable = "neon,dotprod")]
fn signed_dot(a: float32x4_t, b: float32x4_t, mut sum: float32x4_t) -> float32x4_t {
    // SAFETY: the instruction is enabled for this function, and touches only these registers.
    unsafe {
        asm!("sdot {0:v}.4s, {1:v}.16b, {2:v}.16b", inout(vreg) sum, in(vreg) a, in(vreg) b, options(pure, nomem, nostack));
    }
    sum
}

#[inline]
#[target_feature(enable = "neon")]
fn widen_f16(bits: uint16x4_t) -> float32x4_t {
    let values;
    // SAFETY: the instruction is part of NEON, and touches only these registers.
    unsafe {
        asm!("fcvtl {0:v}.4s, {1:v}.4h", lateout(vreg) values, in(vreg) bits, options(pure, nomem, nostack));
    }
    values
}

impl Simd for Neon {
    type V = V;

    const MANY_REGISTERS: bool = false;
    const BYTE_BIAS: i32 = 128;

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "neon,dotprod")]
        fn enabled<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: `self` proves that the processor has these features.
        unsafe { enabled(kernel) }
    }

    #[inline(always)]
    fn splat(self, value: f32) -> V {
        quarters!(|_i| vdupq_n_f32(value))
    }

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> V {
        cast(*values)
    }

    #[inline(always)]
    fn load_bf16(self, bits: &[u16; LANES]) -> V {
        let bits: [uint16x4_t; 4] = cast(*bits);
        quarters!(|i| cast(vshll_n_u16::<16>(bits[i])))
    }

    #[inline(always)]
    fn load_f16(self, bits: &[u16; LANES]) -> V {
        let bits: [uint16x4_t; 4] = cast(*bits);
        quarters!(|i| widen_f16(bits[i]))
    }

    #[inline(always)]
    fn to_array(self, v: V) -> [f32; LANES] {
        cast(v)
    }

    #[inline(always)]
    fn split_bf16(self, pairs: V) -> [V; 2] {
        [
            quarters!(|i| cast(vshlq_n_u32::<16>(cast(pairs[i])))),
            quarters!(|i| cast(vandq_u32(cast(pairs[i]), vdupq_n_u32(0xffff_0000)))),
        ]
    }

    #[inline(always)]
    fn split_nibbles(self, bytes: V) -> [V; 2] {
        [
            quarters!(|i| cast(vandq_u8(cast(bytes[i]), vdupq_n_u8(0xf)))),
            quarters!(|i| cast(vshrq_n_u8::<4>(cast(bytes[i])))),
        ]
    }

    #[inline(always)]
    fn low_bits_to_exponent(self, v: V) -> V {
        quarters!(|i| cast(vshlq_n_u32::<23>(cast(v[i]))))
    }

    #[inline(always)]
    fn to_float(self, integers: V) -> V {
        quarters!(|i| vcvtq_f32_s32(cast(integers[i])))
    }

    #[inline(always)]
    fn low_bytes(self, v: V) -> [u8; LANES] {
        let [a, b, c, d]: [uint8x16_t; 4] = cast(v);
        // SAFETY: `self` proves that the processor has NEON.
        cast(unsafe { vuzp1q_u8(vuzp1q_u8(a, b), vuzp1q_u8(c, d)) })
    }

    #[inline(always)]
    fn interleave(self, a: V, b: V) -> [V; 2] {
        cast(quarters!(|i| [vzip1q_f32(a[i], b[i]), vzip2q_f32(a[i], b[i])]))
    }

    binary! {
        add(a, b) = vaddq_f32(a, b);
        sub(a, b) = vsubq_f32(a, b);
        mul(a, b) = vmulq_f32(a, b);
        div(a, b) = vdivq_f32(a, b);
        max(a, b) = vbslq_f32(vcgtq_f32(a, b), a, b);
        min(a, b) = vbslq_f32(vcltq_f32(a, b), a, b);
    }

    #[inline(always)]
    fn fma(self, a: V, b: V, c: V) -> V {
        quarters!(|i| vfmaq_f32(c[i], a[i], b[i]))
    }

    #[inline(always)]
    fn dot_bytes<const NIBBLES: bool>(self, weights: V, x: V, sum: V) -> V {
        // `sdot` takes signed bytes. Nibbles fit as they are, and flipping the top bit of an 8-bit
        // weight subtracts `BYTE_BIAS`.
        let flip = if NIBBLES { 0 } else { 0x80 };
        quarters!(|i| signed_dot(cast(veorq_u8(cast(weights[i]), vdupq_n_u8(flip))), x[i], sum[i]))
    }

    #[inline(always)]
    fn sum4(self, v: [V; 4]) -> [f32; 4] {
        let [a, b, c, d] =
            quarters!(|i| vaddq_f32(vaddq_f32(v[i][0], v[i][2]), vaddq_f32(v[i][1], v[i][3])));
        // SAFETY: `self` proves that the processor has NEON.
        cast(unsafe { vpaddq_f32(vpaddq_f32(a, b), vpaddq_f32(c, d)) })
    }
}
