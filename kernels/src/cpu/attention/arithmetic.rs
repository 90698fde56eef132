//! The number formats in which attention multiplies: f32, pairs of bf16, and bytes.

use bytemuck::cast_slice_mut;

use super::block::{BLOCK_VECTORS, BlockRow};
use super::int8;
use super::shuffle::Shuffle;
use crate::cpu::simd::Simd;
#[cfg(target_arch = "x86_64")]
use crate::cpu::simd::{Avx512, Avx512Bf16, Avx512Vnni};

pub(super) type Vector<A> = <<A as Arithmetic>::Simd as Simd>::V;

/// How queries are multiplied by keys, and softmax weights by values. An operand is packed into
/// lanes of 32 bits, and one instruction adds up the products of all the numbers in a lane.
pub(super) trait Arithmetic: Copy + Sync {
    type Simd: Simd<V: Shuffle>;

    /// The numbers in a lane: 1, 2 or 4.
    const PER_LANE: usize;
    /// Whether the numbers are the int8 cache's codes, which have scales.
    const IS_INT8: bool = Self::PER_LANE == 4;
    /// The most queries whose sums the registers hold at once.
    const TILE_ROWS: usize = 6;

    fn simd(self) -> Self::Simd;

    /// As [`Simd::enter`], with whatever else the arithmetic needs.
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    /// `sums` plus the products in each lane. `row` holds a query's numbers or its weights, and
    /// `cached` holds keys or values.
    fn dot(self, row: Vector<Self>, cached: Vector<Self>, sums: Vector<Self>) -> Vector<Self>;

    /// Packs a query into lanes, and returns the factor by which its scores must be multiplied.
    fn pack_query(self, query: &[f32], lanes: &mut [f32]) -> f32;

    /// Packs one query's weights for a block into the start of `out`, and returns the factor by
    /// which its sums must be multiplied. No weight is negative.
    fn pack_weights(self, weights: [Vector<Self>; BLOCK_VECTORS], out: &mut BlockRow) -> f32;
}

/// f32, for an f32 cache, and for a bf16 cache on a processor that cannot multiply bf16.
#[derive(Clone, Copy)]
pub(super) struct Floats<S>(pub(super) S);

impl<S: Simd<V: Shuffle>> Arithmetic for Floats<S> {
    type Simd = S;
    const PER_LANE: usize = 1;

    #[inline(always)]
    fn simd(self) -> S {
        self.0
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        self.0.enter(kernel)
    }

    #[inline(always)]
    fn dot(self, row: S::V, cached: S::V, sums: S::V) -> S::V {
        self.0.fma(row, cached, sums)
    }

    #[inline(always)]
    fn pack_query(self, query: &[f32], lanes: &mut [f32]) -> f32 {
        lanes.copy_from_slice(query);
        1.0
    }

    #[inline(always)]
    fn pack_weights(self, weights: [S::V; BLOCK_VECTORS], out: &mut BlockRow) -> f32 {
        for (out, &weights) in out.iter_mut().zip(&weights) {
            *out = self.0.to_array(weights);
        }
        1.0
    }
}

#[cfg(target_arch = "x86_64")]
impl Arithmetic for Avx512Bf16 {
    type Simd = Avx512;
    const PER_LANE: usize = 2;

    #[inline(always)]
    fn simd(self) -> Avx512 {
        self.0
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Avx512Bf16::enter(self, kernel)
    }

    #[inline(always)]
    fn dot(self, row: Vector<Self>, cached: Vector<Self>, sums: Vector<Self>) -> Vector<Self> {
        Avx512Bf16::dot(self, row, cached, sums)
    }

    #[inline(always)]
    fn pack_query(self, query: &[f32], lanes: &mut [f32]) -> f32 {
        for (bits, &value) in cast_slice_mut(lanes).iter_mut().zip(query) {
            *bits = crate::cpu::math::to_bf16(value);
        }
        1.0
    }

    #[inline(always)]
    fn pack_weights(self, weights: [Vector<Self>; BLOCK_VECTORS], out: &mut BlockRow) -> f32 {
        use std::arch::x86_64::{__m512bh, _mm512_cvtne2ps_pbh};
        for (out, &[first, second]) in out.iter_mut().zip(weights.as_chunks().0) {
            // SAFETY: `self` proves that the processor has AVX-512 BF16, and any 64 bytes are valid
            // floats.
            *out = unsafe {
                std::mem::transmute::<__m512bh, [f32; 16]>(_mm512_cvtne2ps_pbh(second, first))
            };
        }
        1.0
    }
}

/// An instruction that multiplies unsigned bytes by signed ones, as [`Simd::dot_bytes`] does.
pub(super) trait ByteInstruction: Copy + Sync {
    type Simd: Simd<V: Shuffle>;
    /// Whether the products take one instruction, and so no registers for their parts.
    const IS_NATIVE: bool;

    fn simd(self) -> Self::Simd;
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;
    fn dot(self, unsigned: Sums<Self>, signed: Sums<Self>, sums: Sums<Self>) -> Sums<Self>;
}

type Sums<B> = <<B as ByteInstruction>::Simd as Simd>::V;

impl<S: Simd<V: Shuffle>> ByteInstruction for S {
    type Simd = S;
    const IS_NATIVE: bool = false;

    #[inline(always)]
    fn simd(self) -> S {
        self
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Simd::enter(self, kernel)
    }

    #[inline(always)]
    fn dot(self, unsigned: S::V, signed: S::V, sums: S::V) -> S::V {
        self.dot_bytes::<false>(unsigned, signed, sums)
    }
}

#[cfg(target_arch = "x86_64")]
impl ByteInstruction for Avx512Vnni {
    type Simd = Avx512;
    const IS_NATIVE: bool = true;

    #[inline(always)]
    fn simd(self) -> Avx512 {
        self.0
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        Avx512Vnni::enter(self, kernel)
    }

    #[inline(always)]
    fn dot(self, unsigned: Sums<Self>, signed: Sums<Self>, sums: Sums<Self>) -> Sums<Self> {
        self.dot_bytes(unsigned, signed, sums)
    }
}

/// Bytes, for an int8 cache. The cache's codes are the signed operand.
#[derive(Clone, Copy)]
pub(super) struct Bytes<B>(pub(super) B);

/// What is added to a query's codes to make them unsigned.
pub(super) const QUERY_ZERO: u8 = 128;

impl<B: ByteInstruction> Arithmetic for Bytes<B> {
    type Simd = B::Simd;
    const PER_LANE: usize = 4;
    const TILE_ROWS: usize = if B::IS_NATIVE { 6 } else { 4 };

    #[inline(always)]
    fn simd(self) -> B::Simd {
        self.0.simd()
    }

    #[inline(always)]
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        self.0.enter(kernel)
    }

    #[inline(always)]
    fn dot(self, row: Vector<Self>, cached: Vector<Self>, sums: Vector<Self>) -> Vector<Self> {
        self.0.dot(row, cached, sums)
    }

    #[inline(always)]
    fn pack_query(self, query: &[f32], lanes: &mut [f32]) -> f32 {
        int8::quantize(query, QUERY_ZERO, cast_slice_mut(lanes))
    }

    /// The block's largest weight gets the largest code, so a block of small weights loses no more
    /// digits than any other.
    #[inline(always)]
    fn pack_weights(self, weights: [Vector<Self>; BLOCK_VECTORS], out: &mut BlockRow) -> f32 {
        let s = self.0.simd();
        // An instruction set that subtracts a bias from unsigned bytes leaves the weights 7 bits.
        let zero = B::Simd::BYTE_BIAS as f32;
        let max_code = f32::from(u8::MAX) - zero;
        let mut largest = s.splat(int8::MIN_RANGE);
        for &weights in &weights {
            largest = s.max(largest, weights);
        }
        let largest = Shuffle::max_lane(s, largest);
        let inverse = s.splat(max_code / largest);
        let codes: &mut [[u8; 16]] = cast_slice_mut(out);
        for (codes, &weights) in codes.iter_mut().zip(&weights) {
            let scaled = s.to_array(s.fma(weights, inverse, s.splat(zero)));
            for (code, &scaled) in codes.iter_mut().zip(&scaled) {
                *code = int8::nearest_byte(scaled);
            }
        }
        largest * max_code.recip()
    }
}
