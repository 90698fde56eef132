//! Weights, packed so that a matmul reads them in one forward sweep.
//!
//! The outputs are cut into *panels* of 32, which is two SIMD vectors. A panel holds the weights of
//! all its outputs for one input after another. In bf16 two neighbouring inputs share a lane, as
//! the dot-product instruction needs.

use std::ops::Range;

use half::f16;

use super::compact::Palette;
use super::math::from_bf16;
use super::memory::MappedBuffer;
use super::simd::LANES;
use super::tile::PanelSums;
use crate::quantize::QUANT_GROUP;
use crate::{Dtype, ElementType, Quantization};

/// Outputs in a panel.
pub(super) const PANEL: usize = 2 * LANES;

/// A packed linear map.
pub struct CpuMatrix {
    pub(super) panels: MappedBuffer,
    /// Bytes that a panel has for each [`QUANT_GROUP`] of inputs.
    pub(super) group_bytes: usize,
    /// Each panel's palette if the panels are compact (see `compact.rs`), and otherwise empty.
    pub(super) palettes: Vec<Palette>,
    /// The bias, for each panel's lanes.
    pub(super) bias: Vec<PanelSums>,
    /// Factors on the input channels, which undo the activation scales that were multiplied into
    /// the weights before quantisation. Empty if there were none.
    pub(super) input_scales: Vec<f32>,
    pub(super) storage: PanelStorage,
    pub(super) dtype: Dtype,
    pub(super) shape: PanelShape,
}

#[derive(Clone, Copy)]
pub(super) enum PanelStorage {
    Float(ElementType),
    Integer(Quantization),
}

impl PanelStorage {
    /// Bytes that a panel has for each [`QUANT_GROUP`] of inputs, unless it is compact.
    pub(super) fn group_bytes(self) -> usize {
        match self {
            Self::Float(element) => QUANT_GROUP * PANEL * element.size(),
            Self::Integer(quantization) => quantization.block_bytes(),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct PanelShape {
    pub(super) inputs: usize,
    /// The width of the output. A gated matrix has twice as many stacked rows.
    pub(super) outputs: usize,
    /// Whether each panel's first vector is the gate of its second.
    pub(super) gated: bool,
}

impl PanelShape {
    /// The number of inputs, padded with zeros to whole cache lines of bf16.
    pub(super) fn padded_inputs(self) -> usize {
        self.inputs.next_multiple_of(QUANT_GROUP)
    }

    pub(super) fn panels(self) -> usize {
        self.outputs.div_ceil(if self.gated { LANES } else { PANEL })
    }

    /// The first column of the output that a panel makes, and how many it makes.
    #[inline(always)]
    pub(super) fn columns(self, panel: usize) -> (usize, usize) {
        let width = if self.gated { LANES } else { PANEL };
        (panel * width, width.min(self.outputs - panel * width))
    }

    /// For each of a panel's two vectors: the stacked row of its first lane, and how many of its
    /// lanes are outputs rather than padding.
    #[inline(always)]
    pub(super) fn vectors(self, panel: usize) -> [(usize, usize); 2] {
        let num_valid = |start: usize| self.outputs.saturating_sub(start).min(LANES);
        if self.gated {
            let start = panel * LANES;
            [(start, num_valid(start)), (self.outputs + start, num_valid(start))]
        } else {
            [panel * PANEL, panel * PANEL + LANES].map(|start| (start, num_valid(start)))
        }
    }
}

impl CpuMatrix {
    #[inline(always)]
    pub(super) fn panel(&self, index: usize) -> &[u8] {
        self.panel_slice(index, 0..self.shape.padded_inputs())
    }

    /// A panel's bytes for a range of inputs, which must be whole groups.
    #[inline(always)]
    pub(super) fn panel_slice(&self, panel: usize, inputs: Range<usize>) -> &[u8] {
        let start =
            (panel * self.shape.padded_inputs() + inputs.start) / QUANT_GROUP * self.group_bytes;
        &self.panels.as_slice()[start..][..inputs.len() / QUANT_GROUP * self.group_bytes]
    }

    /// Unpacks the weights of one output, so that a tied head and its embedding are one copy.
    pub(super) fn read_row(&self, row: usize, scale: f32, out: &mut [f32]) {
        assert!(row < self.shape.outputs && !self.shape.gated);
        let (panel, lane) = (self.panel(row / PANEL), row % PANEL);
        let element = match self.storage {
            PanelStorage::Float(element) => element,
            PanelStorage::Integer(quantization) => {
                let input_scales = self.input_scales.iter().chain(std::iter::repeat(&1.0));
                let values = quantization.read_lane(panel, lane).zip(input_scales);
                for (out, (value, input_scale)) in out.iter_mut().zip(values) {
                    *out = scale * value * input_scale;
                }
                return;
            }
        };
        let singles: &[f32] = bytemuck::cast_slice(panel);
        let halves: &[u16] = bytemuck::cast_slice(panel);
        let bf16 = |index| match self.palettes.get(row / PANEL) {
            Some(palette) => palette.weight(bytemuck::cast_slice(panel), index),
            None => halves[index],
        };
        for (input, out) in out.iter_mut().enumerate() {
            *out = scale
                * match element {
                    ElementType::F32 => singles[input * PANEL + lane],
                    ElementType::F16 => f16::from_bits(halves[input * PANEL + lane]).to_f32(),
                    ElementType::Bf16 => {
                        from_bf16(bf16((input / 2 * PANEL + lane) * 2 + input % 2))
                    }
                };
        }
    }
}
