//! Vectors of sixteen floats on every instruction set.
//!
//! Kernels are written once, over [`Simd`]. A value of an implementing type proves that the
//! processor has its instructions, which is what makes the methods safe. Kernel code is
//! `#[inline(always)]`, so that it is compiled inside [`Simd::enter`] with those instructions on.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod isa;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;

#[cfg(target_arch = "x86_64")]
pub(super) use avx512::{Avx512, Avx512Bf16, Avx512Vnni};
pub use isa::Isa;
pub(super) use isa::{SimdTarget, with_simd};

pub(super) const LANES: usize = 16;

pub(super) trait Simd: Copy + Send + Sync {
    type V: Copy;

    /// Whether the registers hold 32 vectors. If not, tiles are sized for eight.
    const MANY_REGISTERS: bool;
    /// The constant that [`Self::dot_bytes`] subtracts from each 8-bit weight before it multiplies.
    const BYTE_BIAS: i32 = 0;
    /// Whether [`Self::dot_bytes`] keeps each lane's sum of 4-bit products as two 16-bit sums.
    /// Those are wide enough for one quantisation group, and [`Self::add_halves`] adds them.
    const HALVED_SUMS: bool = false;

    /// Runs `kernel`, which must be `#[inline(always)]`, with this instruction set enabled.
    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T;

    fn splat(self, value: f32) -> Self::V;
    fn load(self, values: &[f32; LANES]) -> Self::V;
    fn load_bf16(self, bits: &[u16; LANES]) -> Self::V;
    fn load_f16(self, bits: &[u16; LANES]) -> Self::V;
    fn to_array(self, v: Self::V) -> [f32; LANES];

    /// The bf16 values in the low and in the high halves of the lanes.
    fn split_bf16(self, pairs: Self::V) -> [Self::V; 2];
    /// Moves the low nine bits of each lane into its sign and exponent.
    fn low_bits_to_exponent(self, v: Self::V) -> Self::V;
    /// The low and the high halves of each byte.
    fn split_nibbles(self, bytes: Self::V) -> [Self::V; 2];
    /// Adds to each integer of `sum` the four products of unsigned bytes in `weights` and signed
    /// bytes in `x`. With `NIBBLES` the weights are below 16.
    fn dot_bytes<const NIBBLES: bool>(self, weights: Self::V, x: Self::V, sum: Self::V) -> Self::V;
    fn to_float(self, integers: Self::V) -> Self::V;
    /// The low byte of each lane.
    fn low_bytes(self, v: Self::V) -> [u8; LANES];
    /// The lanes of `a` and `b` in turn: `a[0]`, `b[0]`, `a[1]`, and so on through both results.
    fn interleave(self, a: Self::V, b: Self::V) -> [Self::V; 2];

    /// Adds each lane's two 16-bit sums to that lane's integer in `total`.
    #[inline(always)]
    fn add_halves(self, _halves: Self::V, _total: Self::V) -> Self::V {
        unreachable!("only an instruction set with `HALVED_SUMS` has halves to add")
    }

    fn add(self, a: Self::V, b: Self::V) -> Self::V;
    fn sub(self, a: Self::V, b: Self::V) -> Self::V;
    fn mul(self, a: Self::V, b: Self::V) -> Self::V;
    fn div(self, a: Self::V, b: Self::V) -> Self::V;
    /// `a * b + c`.
    fn fma(self, a: Self::V, b: Self::V, c: Self::V) -> Self::V;
    /// The larger value in each lane, or `b` if either is NaN.
    fn max(self, a: Self::V, b: Self::V) -> Self::V;
    /// The smaller value in each lane, or `b` if either is NaN.
    fn min(self, a: Self::V, b: Self::V) -> Self::V;

    /// The sum of the lanes of each of four vectors. All four are added in the same order.
    fn sum4(self, vectors: [Self::V; 4]) -> [f32; 4];

    #[inline(always)]
    fn sum(self, v: Self::V) -> f32 {
        self.sum4([v; 4])[0]
    }

    /// Loads up to a vector from the start of `values`, with `fill` past their end.
    #[inline(always)]
    fn load_or(self, values: &[f32], fill: f32) -> Self::V {
        match values.first_chunk() {
            Some(whole) => self.load(whole),
            None => {
                let mut padded = [fill; LANES];
                padded[..values.len()].copy_from_slice(values);
                self.load(&padded)
            }
        }
    }

    /// Stores as many lanes as `out` has room for.
    #[inline(always)]
    fn store(self, v: Self::V, out: &mut [f32]) {
        match out.first_chunk_mut() {
            Some(whole) => *whole = self.to_array(v),
            None => out.copy_from_slice(&self.to_array(v)[..out.len()]),
        }
    }
}

/// Starts loading a cache line. The address need not be valid.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes nothing that the program can see.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Starts loading a cache line that is about to be written, and takes it from the other cores'
/// caches.
#[inline(always)]
pub(super) fn prefetch_to_write(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and processors that lack `prefetchw` treat it as a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}
