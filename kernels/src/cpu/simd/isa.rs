//! Choosing an instruction set at run time.

use std::fmt;
use std::str::FromStr;

#[cfg(target_arch = "aarch64")]
use super::neon::Neon;
use super::portable::Portable;
#[cfg(target_arch = "x86_64")]
use super::{Avx512, Avx512Bf16, Avx512Vnni, avx2::Avx2};

/// An instruction set that the CPU kernels are compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isa {
    /// Plain Rust, which runs anywhere.
    Portable,
    /// AVX2 with FMA and F16C.
    Avx2,
    /// AVX-512.
    Avx512,
    /// AVX-512 with byte dot products.
    Avx512Vnni,
    /// AVX-512 with byte and bf16 dot products.
    Avx512Bf16,
    /// 64-bit Arm with byte dot products.
    Neon,
}

const NAMES: [(Isa, &str); 6] = [
    (Isa::Avx512Bf16, "avx512-bf16"),
    (Isa::Avx512Vnni, "avx512-vnni"),
    (Isa::Avx512, "avx512"),
    (Isa::Avx2, "avx2"),
    (Isa::Neon, "neon"),
    (Isa::Portable, "portable"),
];

impl Isa {
    /// The instruction sets that this processor has, the fastest first.
    pub fn available() -> Vec<Self> {
        NAMES.iter().map(|&(isa, _)| isa).filter(|&isa| SimdTarget::detect(isa).is_some()).collect()
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        NAMES.iter().filter(|(isa, _)| isa == self).try_for_each(|(_, name)| f.pad(name))
    }
}

impl FromStr for Isa {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        NAMES.iter().find(|known| known.1 == name).map(|known| known.0).ok_or_else(|| {
            let known = NAMES.map(|(_, name)| name).join(", ");
            format!("unknown instruction set {name:?}: expected one of {known}")
        })
    }
}

/// An instruction set, with the proof that the processor has it.
#[derive(Clone, Copy)]
pub(in crate::cpu) enum SimdTarget {
    Portable(Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512, Option<Avx512Vnni>, Option<Avx512Bf16>),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
}

impl SimdTarget {
    pub(in crate::cpu) fn detect(isa: Isa) -> Option<Self> {
        match isa {
            Isa::Portable => Some(Self::Portable(Portable)),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 => Some(Self::Avx2(Avx2::detect()?)),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512 => Some(Self::Avx512(Avx512::detect()?, None, None)),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512Vnni => {
                Some(Self::Avx512(Avx512::detect()?, Some(Avx512Vnni::detect()?), None))
            }
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512Bf16 => Some(Self::Avx512(
                Avx512::detect()?,
                Avx512Vnni::detect(),
                Some(Avx512Bf16::detect()?),
            )),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon => Some(Self::Neon(Neon::detect()?)),
            _ => None,
        }
    }
}

/// `with_simd!(target, |s| kernel(s, ...))` compiles the kernel for each instruction set, and runs
/// the one for `target`.
macro_rules! with_simd {
    ($target:expr, |$s:ident| $kernel:expr) => {{
        use $crate::cpu::simd::{Simd, SimdTarget};
        match $target {
            SimdTarget::Portable($s) => Simd::enter(
                $s,
                #[inline(always)]
                || $kernel,
            ),
            #[cfg(target_arch = "x86_64")]
            SimdTarget::Avx2($s) => Simd::enter(
                $s,
                #[inline(always)]
                || $kernel,
            ),
            #[cfg(target_arch = "x86_64")]
            SimdTarget::Avx512($s, ..) => Simd::enter(
                $s,
                #[inline(always)]
                || $kernel,
            ),
            #[cfg(target_arch = "aarch64")]
            SimdTarget::Neon($s) => Simd::enter(
                $s,
                #[inline(always)]
                || $kernel,
            ),
        }
    }};
}

pub(in crate::cpu) use with_simd;
