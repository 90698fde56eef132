//! Vectors as arrays, left to the compiler.

use std::array;

use bytemuck::cast;
use half::f16;

use super::{LANES, Simd};

#[derive(Clone, Copy)]
pub(in crate::cpu) struct Portable;

type V = [f32; LANES];

macro_rules! lanewise {
    ($($name:ident($a:ident, $b:ident) = $lane:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, a: V, b: V) -> V {
            array::from_fn(|i| {
                let ($a, $b) = (a[i], b[i]);
                $lane
            })
        }
    )*};
}

impl Simd for Portable {
    type V = V;

    const MANY_REGISTERS: bool = false;

    #[inline]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        kernel()
    }

    #[inline(always)]
    fn splat(self, value: f32) -> V {
        [value; LANES]
    }

    #[inline(always)]
    fn load(self, values: &V) -> V {
        *values
    }

    #[inline(always)]
    fn load_bf16(self, bits: &[u16; LANES]) -> V {
        bits.map(|bits| f32::from_bits(u32::from(bits) << 16))
    }

    #[inline(always)]
    fn load_f16(self, bits: &[u16; LANES]) -> V {
        bits.map(|bits| f16::from_bits(bits).to_f32())
    }

    #[inline(always)]
    fn to_array(self, v: V) -> V {
        v
    }

    #[inline(always)]
    fn split_bf16(self, pairs: V) -> [V; 2] {
        [
            pairs.map(|pair| f32::from_bits(pair.to_bits() << 16)),
            pairs.map(|pair| f32::from_bits(pair.to_bits() & 0xffff_0000)),
        ]
    }

    #[inline(always)]
    fn low_bits_to_exponent(self, v: V) -> V {
        v.map(|lane| f32::from_bits(lane.to_bits() << 23))
    }

    #[inline(always)]
    fn split_nibbles(self, bytes: V) -> [V; 2] {
        let bytes: [u32; LANES] = cast(bytes);
        [
            cast(bytes.map(|word| word & 0x0f0f_0f0f)),
            cast(bytes.map(|word| word >> 4 & 0x0f0f_0f0f)),
        ]
    }

    #[inline(always)]
    fn dot_bytes<const NIBBLES: bool>(self, weights: V, x: V, sum: V) -> V {
        let (weights, x): ([[u8; 4]; LANES], [[i8; 4]; LANES]) = (cast(weights), cast(x));
        let mut sums: [i32; LANES] = cast(sum);
        for ((sum, weights), x) in sums.iter_mut().zip(weights).zip(x) {
            *sum += (0..4).map(|i| i32::from(weights[i]) * i32::from(x[i])).sum::<i32>();
        }
        cast(sums)
    }

    #[inline(always)]
    fn to_float(self, integers: V) -> V {
        cast::<V, [i32; LANES]>(integers).map(|integer| integer as f32)
    }

    #[inline(always)]
    fn low_bytes(self, v: V) -> [u8; LANES] {
        v.map(|lane| lane.to_bits() as u8)
    }

    #[inline(always)]
    fn interleave(self, a: V, b: V) -> [V; 2] {
        let pairs: [[f32; 2]; LANES] = array::from_fn(|i| [a[i], b[i]]);
        cast(pairs)
    }

    lanewise! {
        add(a, b) = a + b;
        sub(a, b) = a - b;
        mul(a, b) = a * b;
        div(a, b) = a / b;
        max(a, b) = if a > b { a } else { b };
        min(a, b) = if a < b { a } else { b };
    }

    /// Multiplies and adds in two steps: without an FMA instruction, `mul_add` is a slow library
    /// call.
    #[inline(always)]
    fn fma(self, a: V, b: V, c: V) -> V {
        self.add(self.mul(a, b), c)
    }

    #[inline(always)]
    fn sum4(self, vectors: [V; 4]) -> [f32; 4] {
        vectors.map(|v| {
            let [a, b, c, d] = array::from_fn(|i| (v[i] + v[i + 8]) + (v[i + 4] + v[i + 12]));
            (a + b) + (c + d)
        })
    }
}
