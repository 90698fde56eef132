//! Weights, packed in the strips and blocks that `device/matrix.cuh` describes.

use std::num::NonZero;
use std::sync::Arc;
use std::thread;

use bytemuck::{Pod, Zeroable};
use half::bf16;

use super::driver::{Buffer, Gpu, Result};
use super::kernels::Ptr;
use crate::quantize::{GROUP, rotate};
use crate::{Dtype, Quantization, Weights};

/// Outputs in a strip.
pub(super) const STRIP: usize = 16;

/// A packed linear map.
pub struct Matrix {
    strips: Buffer,
    bias: Option<Buffer>,
    /// Factors on the inputs, which undo those on the weights.
    discounts: Option<Buffer>,
    pub(super) format: Format,
    pub(super) inputs: usize,
    pub(super) shape: Shape,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Float(Dtype),
    Integer(Quantization),
}

#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Shape {
    pub(super) groups: u32,
    /// Groups in a slice.
    pub(super) slice: u32,
    pub(super) strips: u32,
    /// After gating.
    pub(super) outputs: u32,
    pub(super) gated: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct MatrixView {
    pub(super) strips: Ptr,
    bias: Ptr,
}

impl Format {
    pub(super) fn bits(self) -> usize {
        match self {
            Self::Float(dtype) => 8 * dtype.size(),
            Self::Integer(quantization) => quantization.bits(),
        }
    }

    /// Bytes in one value of a product's input.
    pub(super) fn input_bytes(self) -> usize {
        self.bits().max(16) / 8
    }

    pub(super) fn block_bytes(self) -> usize {
        STRIP * (GROUP * self.bits() / 8 + if self.bits() < 16 { 2 } else { 0 })
    }

    /// Writes one output's group into a block.
    fn write(self, group: &[f32; GROUP], output: usize, block: &mut [u8]) {
        let width = GROUP * self.bits() / 8;
        match self {
            Self::Float(Dtype::F32) => {
                for (chunk, values) in group.chunks(4).enumerate() {
                    block[(chunk * STRIP + output) * 16..][..16]
                        .copy_from_slice(bytemuck::cast_slice(values));
                }
            }
            Self::Float(Dtype::Bf16) => {
                let values = group.map(bf16::from_f32);
                block[output * width..][..width].copy_from_slice(bytemuck::cast_slice(&values));
            }
            Self::Integer(quantization) => {
                let ((scale, codes), bits) = (quantization.round(group), self.bits());
                for (input, code) in codes.into_iter().enumerate() {
                    block[output * width + input * bits / 8] |= code << (input * bits % 8);
                }
                let at = STRIP * width + 2 * (output % 8 * 2 + output / 8);
                block[at..at + 2].copy_from_slice(&scale.to_le_bytes());
            }
        }
    }
}

impl Shape {
    pub(super) fn slices(self) -> usize {
        self.groups.div_ceil(self.slice) as usize
    }

    /// The stacked row that is an output of a strip.
    fn row(self, strip: usize, output: usize) -> Option<usize> {
        let (half, index) = match self.gated {
            0 => (0, STRIP * strip + output),
            _ => (output / 8, 8 * strip + output % 8),
        };
        (index < self.outputs as usize).then_some(half * self.outputs as usize + index)
    }
}

impl Matrix {
    pub(super) fn pack(gpu: &Arc<Gpu>, weights: Weights) -> Result<Self> {
        let Weights { parts, bias, gated, dtype, quantization, emphasis } = weights;
        let emphasis = if quantization.is_some() { emphasis } else { &[] };
        let format = quantization.map_or(Format::Float(dtype), Format::Integer);
        let rows: Vec<_> =
            parts.iter().flat_map(|part| (0..part.shape[0]).map(move |row| (part, row))).collect();
        let inputs = parts[0].shape[1];
        assert!(bias.is_none_or(|bias| bias.len() == rows.len()));
        assert!(emphasis.is_empty() || emphasis.len() == inputs);
        let (groups, strips) = (inputs.div_ceil(GROUP), 2 * rows.len().div_ceil(2 * STRIP));
        let shape = Shape {
            groups: groups as u32,
            // Long enough for the pipeline to fill, and few enough that their sums are cheap.
            slice: groups.div_ceil(16).max(8) as u32,
            strips: strips as u32,
            outputs: (rows.len() >> u32::from(gated)) as u32,
            gated: gated.into(),
        };

        let strip_bytes = groups * format.block_bytes();
        let write = |first: usize, bytes: &mut [u8]| {
            let mut values = vec![0.0; groups * GROUP];
            for (strip, blocks) in (first..).zip(bytes.chunks_mut(strip_bytes)) {
                for output in 0..STRIP {
                    let Some((part, row)) = shape.row(strip, output).map(|row| rows[row]) else {
                        continue;
                    };
                    part.read_row(row, &mut values);
                    values[inputs..].fill(0.0);
                    values.iter_mut().zip(emphasis).for_each(|(value, factor)| *value *= factor);
                    if quantization.is_some() {
                        rotate(&mut values);
                    }
                    let blocks = blocks.chunks_mut(format.block_bytes());
                    for (group, block) in values.as_chunks().0.iter().zip(blocks) {
                        format.write(group, output, block);
                    }
                }
            }
        };
        let mut bytes = vec![0u8; strips * strip_bytes];
        let share =
            strips.div_ceil(thread::available_parallelism().map_or(1, NonZero::get)).max(16);
        thread::scope(|scope| {
            for (first, bytes) in (0..).step_by(share).zip(bytes.chunks_mut(share * strip_bytes)) {
                scope.spawn(move || write(first, bytes));
            }
        });

        let discounts: Vec<_> = emphasis.iter().map(|factor| factor.recip()).collect();
        Ok(Self {
            strips: gpu.place(&bytes)?,
            bias: bias.map(|bias| gpu.place(bias)).transpose()?,
            discounts: (!discounts.is_empty()).then(|| gpu.place(&discounts)).transpose()?,
            format,
            inputs,
            shape,
        })
    }

    pub(super) fn view(&self) -> MatrixView {
        MatrixView {
            strips: self.strips.at,
            bias: self.bias.as_ref().map_or(Ptr::NULL, |bias| bias.at),
        }
    }

    pub(super) fn discounts(&self) -> Ptr {
        self.discounts.as_ref().map_or(Ptr::NULL, |discounts| discounts.at)
    }

    pub(super) fn outputs(&self) -> usize {
        self.shape.outputs as usize
    }
}
