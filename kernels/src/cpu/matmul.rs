//! Matrix products, with the norm before them and the activation after them fused in.
//!
//! The weights are cut into *panels* of 32 outputs (see `matrix.rs`), and the input rows are packed
//! once into *tiles* of a few rows. Each thread takes a *band* of neighbouring panels at a time,
//! and runs every tile over one *slice* of the input channels after another, while it prefetches
//! the next slice's weights. So the weights cross the memory bus once, and the arithmetic hides
//! that time.
//!
//! When the weights are small and the rows many, it is the rows that should cross the bus once, so
//! each thread instead takes one tile through all the panels.

use std::ops::Range;

use super::math::{activate, from_bf16, normalise, to_bf16};
use super::matrix::{CpuMatrix, PANEL, PanelStorage};
use super::memory::CpuRows;
use super::pool::DisjointSlice;
#[cfg(target_arch = "x86_64")]
use super::simd::SimdTarget;
use super::simd::{LANES, Simd, prefetch_to_write, with_simd};
use super::tile::{self, Line, PanelSums, Prefetcher, WeightFormat};
use super::{Cpu, with_scratch};
use crate::quantize::hadamard;
use crate::{Activation, Dtype, ElementType, MatmulFusion, Quantization};

/// Cache lines of each packed row in a slice, so few that a tile's slice stays in the L1 cache.
const SLICE_LINES: usize = 32;
/// How many cache lines of packed rows stay in the L2 cache.
const L2_ROW_LINES: usize = 1 << 14;
/// The panels in a band when the packed rows outgrow the L2 cache. They share the cost of loading
/// each tile.
const MAX_BAND_PANELS: usize = 4;
/// The largest weights that stay in the L2 cache while rows stream through it.
const L2_WEIGHT_BYTES: usize = 1 << 18;

pub(super) fn matmul(
    cpu: &mut Cpu,
    x: &CpuRows,
    w: &CpuMatrix,
    fusion: MatmulFusion<CpuRows>,
    out: &mut CpuRows,
) {
    assert_eq!(x.width(), w.shape.inputs, "input of wrong width");
    let out = out.output(x.len(), w.shape.outputs, fusion.accumulate);
    let job = MatmulJob { x, w, fusion, out: DisjointSlice::new(out) };
    match (w.storage, cpu.target) {
        #[cfg(target_arch = "x86_64")]
        (PanelStorage::Float(_), SimdTarget::Avx512(.., Some(dot))) if w.dtype == Dtype::Bf16 => {
            match &w.palettes[..] {
                [] => job.run(cpu, dot),
                palettes => job.run(cpu, tile::CompactBf16::new(dot, palettes)),
            }
        }
        #[cfg(target_arch = "x86_64")]
        (PanelStorage::Integer(bits), SimdTarget::Avx512(_, Some(dot), _)) => {
            job.run_integer(cpu, bits, dot)
        }
        (storage, target) => with_simd!(target, |s| match storage {
            PanelStorage::Float(ElementType::F32) => job.run(cpu, tile::F32(s)),
            PanelStorage::Float(ElementType::F16) => job.run(cpu, tile::F16(s)),
            PanelStorage::Float(ElementType::Bf16) => job.run(cpu, tile::Bf16(s)),
            PanelStorage::Integer(bits) => job.run_integer(cpu, bits, s),
        }),
    }
}

/// The arguments of one call of [`matmul`], which all threads share.
struct MatmulJob<'a> {
    x: &'a CpuRows,
    w: &'a CpuMatrix,
    fusion: MatmulFusion<'a, CpuRows>,
    out: DisjointSlice<'a, f32>,
}

/// The rows, cut into tiles of nearly equal height.
#[derive(Clone, Copy)]
struct RowTiles {
    rows: usize,
    count: usize,
    /// Cache lines in one packed row.
    lines: usize,
}

impl RowTiles {
    #[inline(always)]
    fn rows(self, tile: usize) -> Range<usize> {
        self.rows * tile / self.count..self.rows * (tile + 1) / self.count
    }
}

impl MatmulJob<'_> {
    fn run_integer<B: tile::ByteDot>(&self, cpu: &mut Cpu, bits: Quantization, bytes: B) {
        match bits {
            Quantization::Int8 => self.run(cpu, tile::Int8::new(bytes)),
            Quantization::Int4 => self.run(cpu, tile::Int4::new(bytes)),
        }
    }

    fn run<F: WeightFormat>(&self, cpu: &mut Cpu, format: F) {
        let rows = self.x.len();
        let shape = self.w.shape;
        let lines = shape.padded_inputs() / F::INPUTS;
        let tiles = RowTiles { rows, count: rows.div_ceil(F::ROWS), lines };

        let packed = DisjointSlice::new(cpu.packed.reshape(rows * lines, LANES).as_chunks_mut().0);
        let work = rows * shape.inputs * shape.outputs / LANES;
        let by_tile = shape.panels() * self.w.panel(0).len() <= L2_WEIGHT_BYTES
            && lines <= SLICE_LINES
            && tiles.count >= 8 * cpu.pool.threads();
        cpu.pool.run(tiles.count, if by_tile { work } else { rows * shape.inputs }, |tile| {
            let rows = tiles.rows(tile);
            // SAFETY: tiles do not share rows and the pool visits each tile once, so no other
            // thread takes these lines of the packed input.
            let out = unsafe { packed.slice(rows.start * lines, rows.len() * lines) };
            with_scratch(|scratch| {
                let row = scratch.reshape(1, shape.padded_inputs());
                format.enter(
                    #[inline(always)]
                    || self.pack(format, rows.clone(), row, out),
                );
                if by_tile {
                    let sums = bytemuck::cast_slice_mut(scratch.reshape(rows.len(), PANEL));
                    format.enter(
                        #[inline(always)]
                        || self.multiply_tile(format, out, rows, sums),
                    );
                }
            });
        });
        if by_tile {
            return;
        }

        let packed = cpu.packed.values().as_chunks().0;
        // Each thread needs several bands, for the threads to finish together.
        let widest = if rows * lines > L2_ROW_LINES { MAX_BAND_PANELS } else { 1 };
        let band = (shape.panels() / (4 * cpu.pool.threads())).clamp(1, widest);
        cpu.pool.run(shape.panels().div_ceil(band), work, |index| {
            let panels = index * band..shape.panels().min((index + 1) * band);
            with_scratch(|scratch| {
                let sums = bytemuck::cast_slice_mut(scratch.reshape(band * rows, PANEL));
                format.enter(
                    #[inline(always)]
                    || self.multiply_band(format, packed, tiles, panels, sums),
                );
            });
        });
    }

    /// Normalises and rounds the rows of a tile, and interleaves their lines.
    #[inline(always)]
    fn pack<F: WeightFormat>(
        &self,
        format: F,
        rows: Range<usize>,
        row: &mut [f32],
        out: &mut [Line],
    ) {
        let (height, inputs) = (rows.len(), self.w.shape.inputs);
        for (index, source) in rows.enumerate() {
            row[inputs..].fill(0.0);
            normalise(format.simd(), self.x.row(source), self.fusion.norm, &mut row[..inputs]);
            let lines = out.chunks_exact_mut(height).map(|lines| &mut lines[index]);
            if let PanelStorage::Integer(_) = self.w.storage {
                for (value, input_scale) in row.iter_mut().zip(&self.w.input_scales) {
                    *value *= input_scale;
                }
                hadamard(row);
            } else if F::INPUTS == LANES && self.w.dtype == Dtype::Bf16 {
                // This format multiplies f32 inputs, so they are rounded to bf16 here.
                for value in &mut *row {
                    *value = from_bf16(to_bf16(*value));
                }
            }
            for (line, values) in lines.zip(row.chunks_exact(F::INPUTS)) {
                format.pack(values, line);
            }
        }
    }

    /// Multiplies one packed tile by every panel, and writes the outputs.
    #[inline(always)]
    fn multiply_tile<F: WeightFormat>(
        &self,
        format: F,
        x: &[Line],
        rows: Range<usize>,
        sums: &mut [PanelSums],
    ) {
        for panel in 0..self.w.shape.panels() {
            let weights = self.w.panel(panel);
            self.prefetch_outputs(rows.clone(), panel);
            sums.fill(PanelSums::default());
            let prefetcher = Prefetcher { address: weights.as_ptr(), stride: 0 };
            tile::multiply(format.seek(panel, 0), x, weights, prefetcher, sums);
            self.epilogue(format.simd(), rows.clone(), panel, sums);
        }
    }

    /// Multiplies every tile by a band of panels, a slice at a time, and writes the outputs.
    #[inline(always)]
    fn multiply_band<F: WeightFormat>(
        &self,
        format: F,
        packed: &[Line],
        tiles: RowTiles,
        panels: Range<usize>,
        sums: &mut [PanelSums],
    ) {
        let panel_bytes = self.w.panel(0).len();
        for first in (0..tiles.lines).step_by(SLICE_LINES) {
            let end = tiles.lines.min(first + SLICE_LINES);
            let inputs = first * F::INPUTS..end * F::INPUTS;
            let is_last_slice = end == tiles.lines;
            // After a panel's last slice, prefetch the first slice of the panel at the same place
            // in the next band. That means skipping the rest of this band.
            let gap = if is_last_slice { (panels.len() - 1) * panel_bytes } else { 0 };
            for tile in 0..tiles.count {
                let rows = tiles.rows(tile);
                let x = &packed[rows.start * tiles.lines..][first * rows.len()..end * rows.len()];
                // With a single slice a tile's sums are finished at once, so all tiles use the same
                // memory.
                let sums_start =
                    if first == 0 && is_last_slice { 0 } else { rows.start * panels.len() };
                for (panel, sums) in
                    panels.clone().zip(sums[sums_start..].chunks_exact_mut(rows.len()))
                {
                    let weights = self.w.panel_slice(panel, inputs.clone());
                    // Each tile prefetches its share of the next slice, which keeps the memory bus
                    // evenly busy.
                    let share = weights.len() * tile / tiles.count;
                    let prefetcher = Prefetcher {
                        address: weights.as_ptr_range().end.wrapping_add(gap + share),
                        stride: size_of::<Line>().div_ceil(tiles.count),
                    };
                    if first == 0 {
                        sums.fill(PanelSums::default());
                    }
                    if is_last_slice {
                        self.prefetch_outputs(rows.clone(), panel);
                    }
                    tile::multiply(format.seek(panel, inputs.start), x, weights, prefetcher, sums);
                    if is_last_slice {
                        self.epilogue(format.simd(), rows.clone(), panel, sums);
                    }
                }
            }
        }
    }

    /// Prefetches the cache lines that a tile will write, so that they arrive while it computes.
    /// They lie a row apart, which the hardware does not foresee, and stores that miss the cache
    /// complete one after another.
    #[inline(always)]
    fn prefetch_outputs(&self, rows: Range<usize>, panel: usize) {
        let shape = self.w.shape;
        let first = shape.vectors(panel)[0].0;
        for row in rows {
            let address = self.out.address(row * shape.outputs + first);
            prefetch_to_write(address.cast());
            if !shape.gated {
                prefetch_to_write(address.wrapping_add(LANES).cast());
            }
        }
    }

    /// Applies the bias, addend, activation, gate and residual to a tile's sums for one panel, and
    /// writes the outputs. Each step is a separate loop over the rows, so that its condition is
    /// tested once.
    #[inline(always)]
    fn epilogue<S: Simd>(&self, s: S, rows: Range<usize>, panel: usize, sums: &mut [PanelSums]) {
        let shape = self.w.shape;
        let MatmulFusion { addend, activation, accumulate, .. } = &self.fusion;
        let vectors = shape.vectors(panel);
        let bias = self.w.bias[panel * PANEL..].as_chunks().0;
        // In a gated panel the first vector is multiplied by the second, so the second is finished
        // first.
        for (i, (start, num_valid)) in vectors.into_iter().enumerate().rev() {
            let bias = s.load(&bias[i]);
            for sums in &mut *sums {
                sums[i] = s.to_array(s.add(s.load(&sums[i]), bias));
            }
            if num_valid == 0 {
                continue;
            }
            if let Some(addend) = addend {
                for (row, sums) in rows.clone().zip(&mut *sums) {
                    let addend = s.load_or(&addend.row(row)[start..][..num_valid], 0.0);
                    sums[i] = s.to_array(s.add(s.load(&sums[i]), addend));
                }
            }
            if shape.gated && i == 1 {
                continue;
            }
            if *activation != Activation::Identity {
                let activation = *activation;
                for sums in &mut *sums {
                    sums[i] = s.to_array(activate(s, activation, s.load(&sums[i])));
                }
            }
            let accumulate = *accumulate;
            for (row, sums) in rows.clone().zip(&*sums) {
                // SAFETY: these columns of this row belong to one tile and one panel, which one
                // thread computes.
                let out = unsafe { self.out.slice(row * shape.outputs + start, num_valid) };
                let mut value = s.load(&sums[i]);
                if shape.gated {
                    value = s.mul(value, s.load(&sums[1]));
                }
                s.store(if accumulate { s.add(value, s.load_or(out, 0.0)) } else { value }, out);
            }
        }
    }
}
