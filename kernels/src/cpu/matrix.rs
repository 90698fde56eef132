//! Weights, packed so that a product reads them in one forward sweep.
//!
//! The outputs are cut into panels of two vectors. A panel holds, for one input after another, the
//! weights of all its outputs; in bf16 two inputs share a lane, as the dot-product instruction wants.

use std::ops::Range;

use half::f16;

use super::Cpu;
use super::compact::{Palette, UNIT, Unit};
use super::math::{from_bf16, to_bf16};
use super::memory::Region;
use super::pool::Disjoint;
use super::simd::{LANES, with_simd};

use crate::quantize::GROUP;
use crate::{DeviceError, Dtype, Element, Isa, Quantization, Weights};

/// Outputs in a panel.
pub(super) const PANEL: usize = 2 * LANES;
/// A matrix of fewer weights may stay in the processor's cache, and is not worth compacting.
const LARGE: usize = 1 << 19;
/// Nor is one in which more than one unit in so many is a stray.
const RARE: usize = 8;

/// A packed linear map.
pub struct Matrix {
    panels: Region,
    /// Bytes that a panel has for each [`GROUP`] of inputs.
    group_bytes: usize,
    /// One for each panel if they are compact, and otherwise none.
    pub(super) palettes: Vec<Palette>,
    /// In the order of the panels' lanes.
    pub(super) bias: Vec<f32>,
    /// Factors on the inputs, which undo those on the weights. Empty if there are none.
    pub(super) discounts: Vec<f32>,
    pub(super) storage: Storage,
    pub(super) dtype: Dtype,
    pub(super) shape: Shape,
}

#[derive(Clone, Copy)]
pub(super) enum Storage {
    Float(Element),
    Integer(Quantization),
}

impl Storage {
    fn group_bytes(self) -> usize {
        match self {
            Self::Float(element) => GROUP * PANEL * element.size(),
            Self::Integer(quantization) => quantization.block_bytes(),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) inputs: usize,
    /// After gating.
    pub(super) outputs: usize,
    /// A panel's first vector gates its second.
    pub(super) gated: bool,
}

impl Shape {
    /// The inputs, padded with zeros to whole cache lines of bf16.
    pub(super) fn depth(self) -> usize {
        self.inputs.next_multiple_of(GROUP)
    }

    pub(super) fn panels(self) -> usize {
        self.outputs.div_ceil(if self.gated { LANES } else { PANEL })
    }

    /// The first stacked row in each vector of a panel, and how many of the lanes are real.
    #[inline(always)]
    pub(super) fn vectors(self, panel: usize) -> [(usize, usize); 2] {
        let real = |start: usize| self.outputs.saturating_sub(start).min(LANES);
        if self.gated {
            let start = panel * LANES;
            [(start, real(start)), (self.outputs + start, real(start))]
        } else {
            [panel * PANEL, panel * PANEL + LANES].map(|start| (start, real(start)))
        }
    }

    /// The real lanes of a panel, with their stacked rows.
    fn lanes(self, panel: usize) -> impl Iterator<Item = (usize, usize)> {
        self.vectors(panel).into_iter().enumerate().flat_map(|(vector, (start, real))| {
            (0..real).map(move |lane| (vector * LANES + lane, start + lane))
        })
    }
}

impl Matrix {
    pub(super) fn pack(cpu: &mut Cpu, weights: Weights) -> Result<Self, DeviceError> {
        let Weights { parts, bias, gated, dtype, quantization, emphasis } = weights;
        let emphasis = if quantization.is_some() { emphasis } else { &[] };
        let rows: Vec<_> =
            parts.iter().flat_map(|part| (0..part.shape[0]).map(move |row| (part, row))).collect();
        let outputs = if gated { rows.len() / 2 } else { rows.len() };
        let shape = Shape { inputs: parts[0].shape[1], outputs, gated };
        // Narrow weights widen exactly, so they stay narrow in f32 too and cost half the bandwidth.
        let element = match dtype {
            Dtype::Bf16 => Element::Bf16,
            Dtype::F32 if parts.iter().all(|part| part.element == parts[0].element) => {
                parts[0].element
            }
            Dtype::F32 => Element::F32,
        };

        let (storage, target) =
            (quantization.map_or(Storage::Float(element), Storage::Integer), cpu.target);
        let group_bytes = storage.group_bytes();
        let panel_bytes = shape.depth() / GROUP * group_bytes;
        let mut panels = Region::new(shape.panels() * panel_bytes)?;
        cpu.pool.chunks(
            panels.as_mut_slice::<u8>(),
            panel_bytes,
            outputs * shape.inputs,
            |panel, out| {
                let mut values = vec![0.0; shape.depth()];
                for (lane, row) in shape.lanes(panel) {
                    let (part, row) = rows[row];
                    part.read_row(row, &mut values);
                    values[shape.inputs..].fill(0.0);
                    values.iter_mut().zip(emphasis).for_each(|(value, factor)| *value *= factor);
                    match storage {
                        Storage::Float(element) => write_lane(element, &values, lane, out),
                        Storage::Integer(Quantization::Int8) => {
                            with_simd!(target, |_s| Quantization::Int8.write_lane(
                                &mut values,
                                lane,
                                out
                            ))
                        }
                        Storage::Integer(Quantization::Int4) => {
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
                shape.lanes(panel).for_each(|(lane, row)| out[lane] = bias[row]);
            }
        }
        let discounts = emphasis.iter().map(|factor| factor.recip()).collect();
        let palettes = Vec::new();
        let mut matrix =
            Self { panels, group_bytes, palettes, bias: lanes, discounts, storage, dtype, shape };
        if dtype == Dtype::Bf16 && quantization.is_none() && cpu.isa == Isa::Avx512Bf16 {
            matrix.compact(cpu)?;
        }
        Ok(matrix)
    }

    /// Makes bf16 panels compact, if that pays.
    fn compact(&mut self, cpu: &mut Cpu) -> Result<(), DeviceError> {
        let (count, size) = (self.shape.panels(), self.shape.depth() * PANEL);
        if count * size < LARGE {
            return Ok(());
        }
        let mut panels = Region::new(count * size / UNIT * size_of::<Unit>())?;
        let mut palettes = vec![Palette::default(); count];
        let units = Disjoint::new(panels.as_mut_slice::<Unit>());
        cpu.pool.chunks(&mut palettes, 1, count * size, |panel, palette| {
            // SAFETY: each panel is encoded once, into units of its own.
            let out = unsafe { units.slice(panel * size / UNIT, size / UNIT) };
            palette[0] = Palette::encode(bytemuck::cast_slice(self.panel(panel)), out);
        });
        if palettes.iter().map(|palette| palette.strays.len()).sum::<usize>()
            <= count * size / UNIT / RARE
        {
            self.group_bytes = GROUP * PANEL / UNIT * size_of::<Unit>();
            (self.panels, self.palettes) = (panels, palettes);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn panel(&self, index: usize) -> &[u8] {
        self.stored(index, 0..self.shape.depth())
    }

    /// What a panel holds for whole groups of inputs.
    #[inline(always)]
    pub(super) fn stored(&self, panel: usize, inputs: Range<usize>) -> &[u8] {
        let start = (panel * self.shape.depth() + inputs.start) / GROUP * self.group_bytes;
        &self.panels.as_slice()[start..][..inputs.len() / GROUP * self.group_bytes]
    }

    /// Unpacks the weights of one output, so that a tied head and its embedding are one copy.
    pub(super) fn read_row(&self, row: usize, scale: f32, out: &mut [f32]) {
        assert!(row < self.shape.outputs && !self.shape.gated);
        let (panel, lane) = (self.panel(row / PANEL), row % PANEL);
        let element = match self.storage {
            Storage::Float(element) => element,
            Storage::Integer(quantization) => {
                let discounts = self.discounts.iter().chain(std::iter::repeat(&1.0));
                let values = quantization.read_lane(panel, lane).into_iter().zip(discounts);
                return out
                    .iter_mut()
                    .zip(values)
                    .for_each(|(out, (value, discount))| *out = scale * value * discount);
            }
        };
        let (singles, halves): (&[f32], &[u16]) =
            (bytemuck::cast_slice(panel), bytemuck::cast_slice(panel));
        let bf16 = |index| match self.palettes.get(row / PANEL) {
            Some(palette) => palette.weight(bytemuck::cast_slice(panel), index),
            None => halves[index],
        };
        for (input, out) in out.iter_mut().enumerate() {
            *out = scale
                * match element {
                    Element::F32 => singles[input * PANEL + lane],
                    Element::F16 => f16::from_bits(halves[input * PANEL + lane]).to_f32(),
                    Element::Bf16 => from_bf16(bf16((input / 2 * PANEL + lane) * 2 + input % 2)),
                };
        }
    }
}

fn write_lane(element: Element, values: &[f32], lane: usize, panel: &mut [u8]) {
    fn write<T: bytemuck::Pod>(values: impl Iterator<Item = T>, lane: usize, panel: &mut [u8]) {
        let steps = bytemuck::cast_slice_mut::<u8, T>(panel).as_chunks_mut::<PANEL>().0;
        steps.iter_mut().zip(values).for_each(|(step, value)| step[lane] = value);
    }
    match element {
        Element::F32 => write(values.iter().copied(), lane, panel),
        Element::F16 => write(values.iter().map(|&value| f16::from_f32(value)), lane, panel),
        Element::Bf16 => {
            write(values.as_chunks::<2>().0.iter().map(|pair| pair.map(to_bf16)), lane, panel)
        }
    }
}
