//! Number formats, and weights as a checkpoint stores them.

use std::fmt;
use std::str::FromStr;

use half::{bf16, f16};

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

impl MatrixView<'_> {
    /// Converts one row to f32, which is exact, and writes it to the start of `out`.
    pub fn read_row(&self, row: usize, out: &mut [f32]) {
        match self.element {
            ElementType::F32 => self.read_as(row, out, f32::from_le_bytes),
            ElementType::F16 => self.read_as(row, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
            ElementType::Bf16 => {
                self.read_as(row, out, |bytes| bf16::from_le_bytes(bytes).to_f32())
            }
        }
    }

    fn read_as<const N: usize>(&self, row: usize, out: &mut [f32], widen: impl Fn([u8; N]) -> f32) {
        let values = &self.bytes.as_chunks::<N>().0[row * self.strides[0]..];
        let out = &mut out[..self.shape[1]];
        match self.strides[1] {
            1 => {
                for (out, &bytes) in out.iter_mut().zip(&values[..self.shape[1]]) {
                    *out = widen(bytes);
                }
            }
            stride => {
                for (column, out) in out.iter_mut().enumerate() {
                    *out = widen(values[column * stride]);
                }
            }
        }
    }
}
