//! Weights, packed in the strips and blocks that `device/matrix.cuh` describes.

use std::num::NonZero;
use std::sync::Arc;
use std::thread;

use bytemuck::{Pod, Zeroable};
use half::bf16;

use super::driver::{DeviceBuffer, Gpu, Result};
use super::kernels::DevicePtr;
use crate::quantize::{QUANT_GROUP, hadamard};
use crate::{Dtype, LinearWeights, Quantization};

/// Outputs in a strip.
pub(super) const STRIP: usize = 16;

/// A packed linear map.
pub struct CudaMatrix {
    strips: DeviceBuffer,
    bias: Option<DeviceBuffer>,
    /// Factors on the input channels, which undo the activation scales that were multiplied into
    /// the weights before quantisation.
    input_scales: Option<DeviceBuffer>,
    pub(super) format: StripFormat,
    pub(super) inputs: usize,
    pub(super) shape: StripShape,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StripFormat {
    Float(Dtype),
    Integer(Quantization),
}

/// `Shape` in `device/product.cu`.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct StripShape {
    pub(super) groups: u32,
    /// Groups in a slice.
    pub(super) slice: u32,
    pub(super) strips: u32,
    /// The width of the output. A gated matrix has twice as many stacked rows.
    pub(super) outputs: u32,
    pub(super) gated: u32,
}

/// A matrix as a kernel argument: `Matrix` in `device/matrix.cuh`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct MatrixArg {
    pub(super) strips: DevicePtr,
    bias: DevicePtr,
}

impl StripFormat {
    pub(super) fn bits(self) -> usize {
        match self {
            Self::Float(dtype) => 8 * dtype.size(),
            Self::Integer(quantization) => quantization.bits(),
        }
    }

    /// Bytes in one value of a matmul's packed input.
    pub(super) fn input_bytes(self) -> usize {
        self.bits().max(16) / 8
    }

    /// Bytes that a strip has for one group of inputs, with the scales if it is quantised.
    pub(super) fn block_bytes(self) -> usize {
        STRIP * (QUANT_GROUP * self.bits() / 8 + if self.bits() < 16 { 2 } else { 0 })
    }

    /// Writes one output's group into a block.
    fn write(self, group: &[f32; QUANT_GROUP], output: usize, block: &mut [u8]) {
        let width = QUANT_GROUP * self.bits() / 8;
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
                let (scale, codes) = quantization.quantize_group(group);
                let bits = self.bits();
                for (input, code) in codes.into_iter().enumerate() {
                    block[output * width + input * bits / 8] |= code << (input * bits % 8);
                }
                // The scales follow the codes. Outputs g and g + 8 share a 32-bit word.
                let scale_start = STRIP * width + 2 * (output % 8 * 2 + output / 8);
                block[scale_start..][..2].copy_from_slice(&scale.to_le_bytes());
            }
        }
    }
}

impl StripShape {
    pub(super) fn slices(self) -> usize {
        self.groups.div_ceil(self.slice) as usize
    }

    /// The row of the stacked weights that becomes one output of a strip, or `None` for padding. A
    /// strip is [`STRIP`] outputs that are packed together; if gated, half are gates and half are ups.
    fn row(self, strip: usize, output: usize) -> Option<usize> {
        let (half, index) = match self.gated {
            0 => (0, STRIP * strip + output),
            _ => (output / 8, 8 * strip + output % 8),
        };
        (index < self.outputs as usize).then_some(half * self.outputs as usize + index)
    }
}

impl CudaMatrix {
    pub(super) fn pack(gpu: &Arc<Gpu>, weights: LinearWeights) -> Result<Self> {
        let LinearWeights { parts, bias, gated, dtype, quantization, activation_scales } = weights;
        let activation_scales = if quantization.is_some() { activation_scales } else { &[] };
        let format = quantization.map_or(StripFormat::Float(dtype), StripFormat::Integer);
        let rows: Vec<_> =
            parts.iter().flat_map(|part| (0..part.shape[0]).map(move |row| (part, row))).collect();
        let inputs = parts[0].shape[1];
        assert!(bias.is_none_or(|bias| bias.len() == rows.len()));
        assert!(activation_scales.is_empty() || activation_scales.len() == inputs);
        let groups = inputs.div_ceil(QUANT_GROUP);
        let strips = 2 * rows.len().div_ceil(2 * STRIP);
        let shape = StripShape {
            groups: groups as u32,
            // A slice has at least 8 groups, so that the pipeline fills, and there are at most 16
            // slices, so that adding their sums is cheap.
            slice: groups.div_ceil(16).max(8) as u32,
            strips: strips as u32,
            outputs: (rows.len() >> u32::from(gated)) as u32,
            gated: gated.into(),
        };

        let strip_bytes = groups * format.block_bytes();
        let write = |first: usize, bytes: &mut [u8]| {
            let mut values = vec![0.0; groups * QUANT_GROUP];
            for (strip, blocks) in (first..).zip(bytes.chunks_mut(strip_bytes)) {
                for output in 0..STRIP {
                    let Some((part, row)) = shape.row(strip, output).map(|row| rows[row]) else {
                        continue;
                    };
                    part.read_row(row, &mut values);
                    values[inputs..].fill(0.0);
                    for (value, factor) in values.iter_mut().zip(activation_scales) {
                        *value *= factor;
                    }
                    if quantization.is_some() {
                        hadamard(&mut values);
                    }
                    let blocks = blocks.chunks_mut(format.block_bytes());
                    for (group, block) in values.as_chunks().0.iter().zip(blocks) {
                        format.write(group, output, block);
                    }
                }
            }
        };
        let mut bytes = vec![0u8; strips * strip_bytes];
        let strips_per_thread =
            strips.div_ceil(thread::available_parallelism().map_or(1, NonZero::get)).max(16);
        thread::scope(|scope| {
            for (first, bytes) in (0..)
                .step_by(strips_per_thread)
                .zip(bytes.chunks_mut(strips_per_thread * strip_bytes))
            {
                scope.spawn(move || write(first, bytes));
            }
        });

        let input_scales: Vec<_> = activation_scales.iter().map(|factor| factor.recip()).collect();
        Ok(Self {
            strips: gpu.allocate_from(&bytes)?,
            bias: bias.map(|bias| gpu.allocate_from(bias)).transpose()?,
            input_scales: (!input_scales.is_empty())
                .then(|| gpu.allocate_from(&input_scales))
                .transpose()?,
            format,
            inputs,
            shape,
        })
    }

    pub(super) fn view(&self) -> MatrixArg {
        MatrixArg {
            strips: self.strips.ptr,
            bias: self.bias.as_ref().map_or(DevicePtr::NULL, |bias| bias.ptr),
        }
    }

    pub(super) fn input_scales(&self) -> DevicePtr {
        self.input_scales.as_ref().map_or(DevicePtr::NULL, |input_scales| input_scales.ptr)
    }

    pub(super) fn outputs(&self) -> usize {
        self.shape.outputs as usize
    }
}
