//! Packing a checkpoint's weights into a [`CpuMatrix`].
//!
//! Each thread takes one panel at a time from the file to its final form: it reads the panel's
//! rows, transposes them, and rounds or compresses them while they are still in its cache. So a
//! weight crosses the memory bus once on its way in and once on its way out.

use std::sync::OnceLock;

use half::f16;
use half::slice::HalfFloatSliceExt;

use super::compact::{CompactUnit, Palette, UNIT_WEIGHTS};
use super::math::to_bf16;
use super::matrix::{CpuMatrix, PANEL, PanelShape, PanelStorage};
use super::memory::MappedBuffer;
use super::pool::DisjointSlice;
use super::simd::{LANES, Simd, with_simd};
use super::tile::PanelSums;
use super::{Cpu, with_scratch};
use crate::quantize::{Groups, QUANT_GROUP};
use crate::{DeviceError, Dtype, ElementType, Isa, LinearWeights, Quantization};

/// A matrix of fewer weights than this may stay in the processor's cache, and is not worth
/// compacting.
const MIN_WEIGHTS_TO_COMPACT: usize = 1 << 19;
/// A matrix is not worth compacting if more than one in this many of its units is an outlier.
const MIN_UNITS_PER_OUTLIER: usize = 8;
/// Bytes that a compact panel has for each [`QUANT_GROUP`] of inputs.
const COMPACT_GROUP_BYTES: usize = QUANT_GROUP * PANEL / UNIT_WEIGHTS * size_of::<CompactUnit>();

pub(super) fn pack_weights(
    cpu: &mut Cpu,
    weights: LinearWeights,
) -> Result<CpuMatrix, DeviceError> {
    let LinearWeights { parts, bias, gated, dtype, quantization, .. } = weights;
    let [stacked_rows, inputs] = weights.shape();
    let outputs = if gated { stacked_rows / 2 } else { stacked_rows };
    let shape = PanelShape { inputs, outputs, gated };
    // 16-bit weights convert to f32 exactly, so an f32 matmul keeps them in 16 bits and reads half
    // the bytes.
    let element = match dtype {
        Dtype::Bf16 => ElementType::Bf16,
        Dtype::F32 if parts.iter().all(|part| part.element() == parts[0].element()) => {
            parts[0].element()
        }
        Dtype::F32 => ElementType::F32,
    };
    let storage = quantization.map_or(PanelStorage::Float(element), PanelStorage::Integer);

    let packer = PanelPacker { weights, shape, storage };
    let may_compact = dtype == Dtype::Bf16 && quantization.is_none() && cpu.isa == Isa::Avx512Bf16;
    let compact = if may_compact { packer.compact_panels(cpu)? } else { None };
    let (panels, group_bytes, palettes) = match compact {
        Some((panels, palettes)) => (panels, COMPACT_GROUP_BYTES, palettes),
        None => (packer.plain_panels(cpu)?, storage.group_bytes(), Vec::new()),
    };

    let mut bias_by_lane = vec![PanelSums::default(); shape.panels()];
    if let Some(bias) = bias {
        let vectors = (0..shape.panels()).flat_map(|panel| shape.vectors(panel));
        for (out, (start, num_valid)) in bias_by_lane.as_flattened_mut().iter_mut().zip(vectors) {
            out[..num_valid].copy_from_slice(&bias[start.min(bias.len())..][..num_valid]);
        }
    }
    Ok(CpuMatrix {
        panels,
        group_bytes,
        palettes,
        bias: bias_by_lane,
        input_scales: weights.input_scales(),
        storage,
        dtype,
        shape,
    })
}

/// What all threads need to pack the panels of one matrix.
struct PanelPacker<'a> {
    weights: LinearWeights<'a>,
    shape: PanelShape,
    storage: PanelStorage,
}

impl PanelPacker<'_> {
    fn plain_panels(&self, cpu: &mut Cpu) -> Result<MappedBuffer, DeviceError> {
        let target = cpu.target;
        let (panels, _) = self.each_panel(cpu, self.storage.group_bytes(), |panel, out| {
            with_scratch(|scratch| {
                let rows = scratch.reshape(LANES, self.shape.padded_inputs());
                with_simd!(target, |s| self.write_panel(s, panel, rows, out))
            })
        })?;
        Ok(panels)
    }

    /// Compact bf16 panels and their palettes, if compacting pays.
    fn compact_panels(
        &self,
        cpu: &mut Cpu,
    ) -> Result<Option<(MappedBuffer, Vec<Palette>)>, DeviceError> {
        let inputs = self.shape.padded_inputs();
        let num_weights = self.shape.panels() * PANEL * inputs;
        if num_weights < MIN_WEIGHTS_TO_COMPACT {
            return Ok(None);
        }
        let target = cpu.target;
        let (panels, palettes) = self.each_panel(cpu, COMPACT_GROUP_BYTES, |panel, out| {
            with_scratch(|scratch| {
                // A panel of bf16 is as large as one vector's rows of f32.
                let (rows, plain) = scratch.reshape(2 * LANES, inputs).split_at_mut(LANES * inputs);
                with_simd!(target, |s| {
                    self.write_panel(s, panel, rows, bytemuck::cast_slice_mut(plain))?;
                    Ok(Palette::encode(bytemuck::cast_slice(plain), bytemuck::cast_slice_mut(out)))
                })
            })
        })?;
        let num_outliers: usize = palettes.iter().map(|palette| palette.outliers.len()).sum();
        let pays = num_outliers <= num_weights / UNIT_WEIGHTS / MIN_UNITS_PER_OUTLIER;
        Ok(pays.then_some((panels, palettes)))
    }

    /// Allocates the panels, and calls `write` on each in parallel. Returns them with the results.
    fn each_panel<T: Clone + Default + Send>(
        &self,
        cpu: &mut Cpu,
        group_bytes: usize,
        write: impl Fn(usize, &mut [u8]) -> Result<T, DeviceError> + Sync,
    ) -> Result<(MappedBuffer, Vec<T>), DeviceError> {
        let panel_bytes = self.shape.padded_inputs() / QUANT_GROUP * group_bytes;
        let mut panels = MappedBuffer::new(self.shape.panels() * panel_bytes)?;
        let bytes = DisjointSlice::new(panels.as_mut_slice::<u8>());
        let mut results = vec![T::default(); self.shape.panels()];
        let first_error = OnceLock::new();
        cpu.pool.chunks(
            &mut results,
            1,
            self.shape.outputs * self.shape.inputs,
            |panel, result| {
                if first_error.get().is_some() {
                    return;
                }
                // SAFETY: the pool visits each panel once, and the panels' bytes do not overlap.
                match write(panel, unsafe { bytes.slice(panel * panel_bytes, panel_bytes) }) {
                    Ok(value) => result[0] = value,
                    Err(error) => _ = first_error.set(error),
                }
            },
        );
        first_error.into_inner().map_or(Ok((panels, results)), Err)
    }

    /// Reads and writes one panel, a vector at a time. `rows` is room for a vector's padded rows.
    #[inline(always)]
    fn write_panel<S: Simd>(
        &self,
        s: S,
        panel: usize,
        rows: &mut [f32],
        out: &mut [u8],
    ) -> Result<(), DeviceError> {
        let inputs = self.shape.padded_inputs();
        let mut file_bytes = Vec::new();
        for (vector, (start, num_valid)) in self.shape.vectors(panel).into_iter().enumerate() {
            let (valid, padding) = rows.split_at_mut(num_valid * inputs);
            self.weights.read_rows(start..start + num_valid, &mut file_bytes, valid)?;
            padding.fill(0.0);
            for (index, block) in out.chunks_exact_mut(self.storage.group_bytes()).enumerate() {
                let groups = transpose_groups(s, &rows[index * QUANT_GROUP..], inputs);
                match self.storage {
                    PanelStorage::Float(element) => write_floats(element, &groups, vector, block),
                    // Each width has an arm of its own, so that it is compiled for that width.
                    PanelStorage::Integer(bits @ Quantization::Int8) => {
                        bits.write_vector(groups, vector, block);
                    }
                    PanelStorage::Integer(bits @ Quantization::Int4) => {
                        bits.write_vector(groups, vector, block);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Takes the first group of each of [`LANES`] rows that are `stride` apart, one into each lane.
#[inline(always)]
fn transpose_groups<S: Simd>(s: S, rows: &[f32], stride: usize) -> Groups<f32, LANES> {
    let mut groups = [[0.0; LANES]; QUANT_GROUP];
    for (half, out) in groups.chunks_exact_mut(LANES).enumerate() {
        let mut vectors = [s.splat(0.0); LANES];
        for (row, vector) in vectors.iter_mut().enumerate() {
            *vector = s.load_or(&rows[row * stride + half * LANES..][..LANES], 0.0);
        }
        // Each round moves one bit of the row's number into the lane's, and one bit back.
        for _ in 0..LANES.ilog2() {
            let before = vectors;
            for (i, pair) in vectors.as_chunks_mut().0.iter_mut().enumerate() {
                *pair = s.interleave(before[i], before[i + LANES / 2]);
            }
        }
        for (out, vector) in out.iter_mut().zip(vectors) {
            *out = s.to_array(vector);
        }
    }
    groups
}

/// Writes the groups of one of a panel's two vectors into their block, as floating-point numbers.
#[inline(always)]
fn write_floats(
    element: ElementType,
    groups: &Groups<f32, LANES>,
    vector: usize,
    block: &mut [u8],
) {
    match element {
        ElementType::F32 => {
            let steps: &mut [[[f32; LANES]; 2]] = bytemuck::cast_slice_mut(block);
            for (step, values) in steps.iter_mut().zip(groups) {
                step[vector] = *values;
            }
        }
        ElementType::F16 => {
            let mut halves = [[f16::ZERO; LANES]; QUANT_GROUP];
            halves.as_flattened_mut().convert_from_f32_slice(groups.as_flattened());
            let steps: &mut [[[f16; LANES]; 2]] = bytemuck::cast_slice_mut(block);
            for (step, values) in steps.iter_mut().zip(halves) {
                step[vector] = values;
            }
        }
        ElementType::Bf16 => {
            let steps: &mut [[[u32; LANES]; 2]] = bytemuck::cast_slice_mut(block);
            for (step, [even, odd]) in steps.iter_mut().zip(groups.as_chunks().0) {
                for (lane, pair) in step[vector].iter_mut().enumerate() {
                    *pair = u32::from(to_bf16(even[lane])) | u32::from(to_bf16(odd[lane])) << 16;
                }
            }
        }
    }
}
