//! Weights, packed in the strips and blocks that `device/matrix.cuh` describes.

use std::num::NonZero;
use std::ops::Range;
use std::sync::Arc;
use std::{array, panic, thread};

use bytemuck::{Pod, Zeroable};
use half::bf16;

use super::driver::{DeviceBuffer, Gpu, Result};
use super::kernels::DevicePtr;
use crate::quantize::{Groups, QUANT_GROUP};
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

    /// Writes one group of each of a strip's outputs into a zeroed block.
    fn write(self, groups: [&[f32; QUANT_GROUP]; STRIP], block: &mut [u8]) {
        let bits = self.bits();
        let width = QUANT_GROUP * bits / 8;
        match self {
            Self::Float(Dtype::F32) => {
                for (output, group) in groups.into_iter().enumerate() {
                    for (chunk, values) in group.chunks(4).enumerate() {
                        block[(chunk * STRIP + output) * 16..][..16]
                            .copy_from_slice(bytemuck::cast_slice(values));
                    }
                }
            }
            Self::Float(Dtype::Bf16) => {
                for (out, group) in block.chunks_exact_mut(width).zip(groups) {
                    out.copy_from_slice(bytemuck::cast_slice(&group.map(bf16::from_f32)));
                }
            }
            Self::Integer(quantization) => {
                let by_input: Groups<f32, STRIP> =
                    array::from_fn(|input| groups.map(|group| group[input]));
                let (scales, codes) = quantization.quantize_groups(by_input);
                for (output, scale) in scales.into_iter().enumerate() {
                    for (input, codes) in codes.iter().enumerate() {
                        block[output * width + input * bits / 8] |=
                            (codes[output] as u8) << (input * bits % 8);
                    }
                    // The scales follow the codes. Outputs g and g + 8 share a 32-bit word.
                    let scale_start = STRIP * width + 2 * (output % 8 * 2 + output / 8);
                    block[scale_start..][..2].copy_from_slice(&scale.to_le_bytes());
                }
            }
        }
    }
}

impl StripShape {
    pub(super) fn slices(self) -> usize {
        self.groups.div_ceil(self.slice) as usize
    }

    /// The rows of the stacked weights that become the first and the second half of a strip, but
    /// for padding. A strip is [`STRIP`] outputs that are packed together; if gated, half are gates
    /// and half are ups.
    fn rows(self, strip: usize) -> [Range<usize>; 2] {
        let outputs = self.outputs as usize;
        [0, 1].map(|half| {
            let (offset, first) = match self.gated {
                0 => (0, STRIP * strip + half * STRIP / 2),
                _ => (half * outputs, strip * STRIP / 2),
            };
            offset + first.min(outputs)..offset + (first + STRIP / 2).min(outputs)
        })
    }
}

impl CudaMatrix {
    pub(super) fn pack(gpu: &Arc<Gpu>, weights: LinearWeights) -> Result<Self> {
        let LinearWeights { bias, gated, dtype, quantization, .. } = weights;
        let input_scales = weights.input_scales();
        let format = quantization.map_or(StripFormat::Float(dtype), StripFormat::Integer);
        let [rows, inputs] = weights.shape();
        assert!(bias.is_none_or(|bias| bias.len() == rows));
        assert!(input_scales.is_empty() || input_scales.len() == inputs);
        let groups = inputs.div_ceil(QUANT_GROUP);
        let strips = 2 * rows.div_ceil(2 * STRIP);
        let shape = StripShape {
            groups: groups as u32,
            // A slice has at least 8 groups, so that the pipeline fills, and there are at most 16
            // slices, so that adding their sums is cheap.
            slice: groups.div_ceil(16).max(8) as u32,
            strips: strips as u32,
            outputs: (rows >> u32::from(gated)) as u32,
            gated: gated.into(),
        };

        let strip_bytes = groups * format.block_bytes();
        let padded_inputs = groups * QUANT_GROUP;
        let write = |first: usize, bytes: &mut [u8]| -> Result<()> {
            let mut values = vec![0.0; STRIP * padded_inputs];
            let mut file_bytes = Vec::new();
            for (strip, blocks) in (first..).zip(bytes.chunks_mut(strip_bytes)) {
                let halves = values.chunks_mut(STRIP / 2 * padded_inputs);
                for (rows, half) in shape.rows(strip).into_iter().zip(halves) {
                    let (valid, padding) = half.split_at_mut(rows.len() * padded_inputs);
                    weights.read_rows(rows, &mut file_bytes, valid)?;
                    padding.fill(0.0);
                }
                let values = values.as_chunks().0;
                for (group, block) in blocks.chunks_mut(format.block_bytes()).enumerate() {
                    format.write(array::from_fn(|output| &values[output * groups + group]), block);
                }
            }
            Ok(())
        };
        let mut bytes = vec![0u8; strips * strip_bytes];
        let strips_per_thread =
            strips.div_ceil(thread::available_parallelism().map_or(1, NonZero::get)).max(16);
        thread::scope(|scope| {
            let writers: Vec<_> = (0..)
                .step_by(strips_per_thread)
                .zip(bytes.chunks_mut(strips_per_thread * strip_bytes))
                .map(|(first, bytes)| scope.spawn(move || write(first, bytes)))
                .collect();
            writers.into_iter().try_for_each(|writer| {
                writer.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
            })
        })?;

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
