//! Weights, packed so that a matmul reads them in one forward sweep.
//!
//! The outputs are cut into *panels* of 32, which is two SIMD vectors. A panel holds the weights of
//! all its outputs for one input after another. In bf16 two neighbouring inputs share a lane, as
//! the dot-product instruction needs.

use std::ops::Range;

use half::f16;

use super::Cpu;
use super::compact::{CompactUnit, Palette, UNIT_WEIGHTS};
use super::math::{from_bf16, to_bf16};
use super::memory::MappedBuffer;
use super::pool::DisjointSlice;
use super::simd::{LANES, with_simd};

use crate::quantize::QUANT_GROUP;
use crate::{DeviceError, Dtype, ElementType, Isa, LinearWeights, Quantization};

/// Outputs in a panel.
pub(super) const PANEL: usize = 2 * LANES;
/// A matrix of fewer weights than this may stay in the processor's cache, and is not worth
/// compacting.
const MIN_WEIGHTS_TO_COMPACT: usize = 1 << 19;
/// A matrix is not worth compacting if more than one in this many of its units is an outlier.
const MIN_UNITS_PER_OUTLIER: usize = 8;

/// A packed linear map.
pub struct CpuMatrix {
    panels: MappedBuffer,
    /// Bytes that a panel has for each [`QUANT_GROUP`] of inputs.
    group_bytes: usize,
    /// Each panel's palette if the panels are compact (see `compact.rs`), and otherwise empty.
    pub(super) palettes: Vec<Palette>,
    /// The bias, in the order of the panels' lanes.
    pub(super) bias: Vec<f32>,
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
    fn group_bytes(self) -> usize {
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

    /// `(lane, stacked row)` for each lane of a panel that is not padding.
    fn lanes(self, panel: usize) -> impl Iterator<Item = (usize, usize)> {
        self.vectors(panel).into_iter().enumerate().flat_map(|(vector, (start, num_valid))| {
            (0..num_valid).map(move |lane| (vector * LANES + lane, start + lane))
        })
    }
}

impl CpuMatrix {
    pub(super) fn pack(cpu: &mut Cpu, weights: LinearWeights) -> Result<Self, DeviceError> {
        let LinearWeights { parts, bias, gated, dtype, quantization, activation_scales } = weights;
        let activation_scales = if quantization.is_some() { activation_scales } else { &[] };
        let rows: Vec<_> =
            parts.iter().flat_map(|part| (0..part.shape[0]).map(move |row| (part, row))).collect();
        let outputs = if gated { rows.len() / 2 } else { rows.len() };
        let shape = PanelShape { inputs: parts[0].shape[1], outputs, gated };
        // 16-bit weights convert to f32 exactly, so an f32 matmul keeps them in 16 bits and reads
        // half the bytes.
        let element = match dtype {
            Dtype::Bf16 => ElementType::Bf16,
            Dtype::F32 if parts.iter().all(|part| part.element == parts[0].element) => {
                parts[0].element
            }
            Dtype::F32 => ElementType::F32,
        };

        let storage = quantization.map_or(PanelStorage::Float(element), PanelStorage::Integer);
        let target = cpu.target;
        let group_bytes = storage.group_bytes();
        let panel_bytes = shape.padded_inputs() / QUANT_GROUP * group_bytes;
        let mut panels = MappedBuffer::new(shape.panels() * panel_bytes)?;
        cpu.pool.chunks(
            panels.as_mut_slice::<u8>(),
            panel_bytes,
            outputs * shape.inputs,
            |panel, out| {
                let mut values = vec![0.0; shape.padded_inputs()];
                for (lane, row) in shape.lanes(panel) {
                    let (part, row) = rows[row];
                    part.read_row(row, &mut values);
                    values[shape.inputs..].fill(0.0);
                    for (value, factor) in values.iter_mut().zip(activation_scales) {
                        *value *= factor;
                    }
                    match storage {
                        PanelStorage::Float(element) => write_lane(element, &values, lane, out),
                        PanelStorage::Integer(Quantization::Int8) => {
                            with_simd!(target, |_s| Quantization::Int8.write_lane(
                                &mut values,
                                lane,
                                out
                            ))
                        }
                        PanelStorage::Integer(Quantization::Int4) => {
                            with_simd!(target, |_s| Quantization::Int4.write_lane(
                                &mut values,
                                lane,
                                out
                            ))
                        }
                    }
                }
            },
        );

        let mut lanes = vec![0.0; shape.panels() * PANEL];
        if let Some(bias) = bias {
            for (panel, out) in lanes.chunks_mut(PANEL).enumerate() {
                for (lane, row) in shape.lanes(panel) {
                    out[lane] = bias[row];
                }
            }
        }
        let input_scales = activation_scales.iter().map(|factor| factor.recip()).collect();
        let palettes = Vec::new();
        let mut matrix = Self {
            panels,
            group_bytes,
            palettes,
            bias: lanes,
            input_scales,
            storage,
            dtype,
            shape,
        };
        if dtype == Dtype::Bf16 && quantization.is_none() && cpu.isa == Isa::Avx512Bf16 {
            matrix.compact(cpu)?;
        }
        Ok(matrix)
    }

    /// Makes bf16 panels compact, if that pays.
    fn compact(&mut self, cpu: &mut Cpu) -> Result<(), DeviceError> {
        let num_panels = self.shape.panels();
        let panel_weights = self.shape.padded_inputs() * PANEL;
        if num_panels * panel_weights < MIN_WEIGHTS_TO_COMPACT {
            return Ok(());
        }
        let mut panels = MappedBuffer::new(
            num_panels * panel_weights / UNIT_WEIGHTS * size_of::<CompactUnit>(),
        )?;
        let mut palettes = vec![Palette::default(); num_panels];
        let units = DisjointSlice::new(panels.as_mut_slice::<CompactUnit>());
        cpu.pool.chunks(&mut palettes, 1, num_panels * panel_weights, |panel, palette| {
            // SAFETY: the pool visits each panel once, and the panels' ranges of units do not
            // overlap.
            let out = unsafe {
                units.slice(panel * panel_weights / UNIT_WEIGHTS, panel_weights / UNIT_WEIGHTS)
            };
            palette[0] = Palette::encode(bytemuck::cast_slice(self.panel(panel)), out);
        });
        let num_outliers: usize = palettes.iter().map(|palette| palette.outliers.len()).sum();
        if num_outliers <= num_panels * panel_weights / UNIT_WEIGHTS / MIN_UNITS_PER_OUTLIER {
            self.group_bytes = QUANT_GROUP * PANEL / UNIT_WEIGHTS * size_of::<CompactUnit>();
            self.panels = panels;
            self.palettes = palettes;
        }
        Ok(())
    }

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
                let values = quantization.read_lane(panel, lane).into_iter().zip(input_scales);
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

/// Writes one output's weights into its lane of a panel.
fn write_lane(element: ElementType, values: &[f32], lane: usize, panel: &mut [u8]) {
    fn write<T: bytemuck::Pod>(values: impl Iterator<Item = T>, lane: usize, panel: &mut [u8]) {
        let steps = bytemuck::cast_slice_mut::<u8, T>(panel).as_chunks_mut::<PANEL>().0;
        for (step, value) in steps.iter_mut().zip(values) {
            step[lane] = value;
        }
    }
    match element {
        ElementType::F32 => write(values.iter().copied(), lane, panel),
        ElementType::F16 => write(values.iter().map(|&value| f16::from_f32(value)), lane, panel),
        ElementType::Bf16 => {
            write(values.as_chunks::<2>().0.iter().map(|pair| pair.map(to_bf16)), lane, panel)
        }
    }
}
