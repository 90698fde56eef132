//! Number formats, and weights as a checkpoint stores them.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use half::f16;
use half::slice::HalfFloatSliceExt;

use crate::DeviceError;

/// The precision of matrix products and of the KV cache. Sums are always kept in f32.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dtype {
    /// f32 activations on the checkpoint's exact weights.
    F32,
    /// Both operands of a product, and the cache, are rounded to bf16.
    Bf16,
}

impl Dtype {
    /// Bytes in one value.
    pub fn size(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::Bf16 => 2,
        }
    }
}

impl fmt::Display for Dtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::F32 => "f32",
            Self::Bf16 => "bf16",
        })
    }
}

impl FromStr for Dtype {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "f32" | "float32" | "float" => Ok(Self::F32),
            "bf16" | "bfloat16" => Ok(Self::Bf16),
            _ => Err(format!("unknown dtype {name:?}: expected f32 or bf16")),
        }
    }
}

/// Weights as integers, with a scale for every 32 of them. Products round their inputs too: to
/// 8 bits on a CPU, and to bf16 on a GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quantization {
    /// 8.5 bits a weight, with the scales.
    Int8,
    /// 4.5 bits a weight, with the scales.
    Int4,
}

impl Quantization {
    /// Bits in one integer.
    pub const fn bits(self) -> usize {
        match self {
            Self::Int8 => 8,
            Self::Int4 => 4,
        }
    }
}

impl fmt::Display for Quantization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "int{}", self.bits())
    }
}

impl FromStr for Quantization {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "int8" => Ok(Self::Int8),
            "int4" => Ok(Self::Int4),
            _ => Err(format!("unknown quantisation {name:?}: expected int8 or int4")),
        }
    }
}

/// How a checkpoint stores one value, little-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElementType {
    /// IEEE single precision.
    F32,
    /// IEEE half precision.
    F16,
    /// The upper half of an f32.
    Bf16,
}

impl ElementType {
    /// Bytes in one value.
    pub fn size(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 | Self::Bf16 => 2,
        }
    }
}

/// The bits of the nearest bf16, ties to even. Branch-free, so that loops over it vectorise.
#[inline(always)]
pub(crate) fn to_bf16(value: f32) -> u16 {
    let bits = value.to_bits();
    let rounded = bits.wrapping_add(0x7fff + (bits >> 16 & 1));
    (if value.is_nan() { 0x7fc0_0000 } else { rounded } >> 16) as u16
}

#[inline(always)]
pub(crate) fn from_bf16(bits: u16) -> f32 {
    f32::from_bits(u32::from(bits) << 16)
}

/// A matrix that a back end reads a few rows at a time, on several threads, as it packs them. So a
/// matrix in a file never has to be in memory whole.
pub trait MatrixSource: fmt::Debug + Sync {
    /// Rows and columns.
    fn shape(&self) -> [usize; 2];

    /// How each value is stored.
    fn element(&self) -> ElementType;

    /// Some of the rows. If they are not in memory, they are read into `buffer`.
    fn rows<'a>(
        &'a self,
        rows: Range<usize>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<MatrixView<'a>, DeviceError>;
}

/// A matrix in host memory. Strides let it be a slice or a transpose of what is stored.
#[derive(Clone, Copy, Debug)]
pub struct MatrixView<'a> {
    /// The values, from the first one on. They need not be aligned.
    pub bytes: &'a [u8],
    /// How each value is stored.
    pub element: ElementType,
    /// Rows and columns.
    pub shape: [usize; 2],
    /// The distance, in values, from one row to the next and from one column to the next.
    pub strides: [usize; 2],
}

impl MatrixSource for MatrixView<'_> {
    fn shape(&self) -> [usize; 2] {
        self.shape
    }

    fn element(&self) -> ElementType {
        self.element
    }

    fn rows<'a>(
        &'a self,
        rows: Range<usize>,
        _buffer: &'a mut Vec<u8>,
    ) -> Result<MatrixView<'a>, DeviceError> {
        let bytes = &self.bytes[rows.start * self.strides[0] * self.element.size()..];
        Ok(MatrixView { bytes, shape: [rows.len(), self.shape[1]], ..*self })
    }
}

impl MatrixView<'_> {
    /// Converts one row to f32, which is exact, and writes it to the start of `out`.
    #[inline(always)]
    pub fn read_row(&self, row: usize, out: &mut [f32]) {
        let out = &mut out[..self.shape[1]];
        match self.element {
            ElementType::F32 => self.read_as([row, 0], out, f32::from_le_bytes),
            ElementType::Bf16 => {
                self.read_as([row, 0], out, |bytes| from_bf16(u16::from_le_bytes(bytes)))
            }
            ElementType::F16 => {
                // Only the conversion of a whole slice uses the processor's vector instruction.
                const CHUNK: usize = 256;
                for (index, out) in out.chunks_mut(CHUNK).enumerate() {
                    let halves = &mut [f16::ZERO; CHUNK][..out.len()];
                    self.read_as([row, index * CHUNK], halves, f16::from_le_bytes);
                    halves.convert_to_f32_slice(out);
                }
            }
        }
    }

    /// Fills `out` with a row's values from one column on.
    #[inline(always)]
    fn read_as<T, const N: usize>(
        &self,
        [row, column]: [usize; 2],
        out: &mut [T],
        decode: impl Fn([u8; N]) -> T,
    ) {
        let start = row * self.strides[0] + column * self.strides[1];
        let values = &self.bytes.as_chunks::<N>().0[start..];
        match self.strides[1] {
            1 => {
                for (&bytes, out) in values[..out.len()].iter().zip(out) {
                    *out = decode(bytes);
                }
            }
            stride => {
                for (index, out) in out.iter_mut().enumerate() {
                    *out = decode(values[index * stride]);
                }
            }
        }
    }
}
