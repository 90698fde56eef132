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

use super::math::{activate, add, from_bf16, normalise, to_bf16};
use super::matrix::{CpuMatrix, PANEL, PanelStorage};
use super::memory::CpuRows;
use super::pool::DisjointSlice;
#[cfg(target_arch = "x86_64")]
use super::simd::SimdTarget;
use super::simd::{LANES, Simd, prefetch_to_write, with_simd};
use super::tile::{self, Line, PanelSums, Prefetcher, WeightFormat};
use super::{Cpu, with_scratch};
use crate::{Activation, Dtype, ElementType, MatmulFusion, Quantization};

/// Rows for each panel of a band. A band's panels share the cost of loading each tile, and write
/// neighbouring outputs. With few rows it matters more that the weights are read in one stream.
const ROWS_PER_BAND_PANEL: usize = 64;
/// The most panels in a band. A slice of each, and the next, must stay in the L2 cache.
const MAX_BAND_PANELS: usize = 4;
/// The outputs of fewer rows than this are still in a cache, and are not worth prefetching.
const MIN_ROWS_TO_PREFETCH_OUTPUTS: usize = 48;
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
    if out.is_empty() {
        return;
    }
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
    count: usize,
    /// The height of the shorter tiles.
    height: usize,
    /// How many tiles, the first ones, are one row taller.
    num_taller: usize,
    /// Blocks of inputs in one packed row.
    blocks: usize,
}

impl RowTiles {
    fn new(rows: usize, max_height: usize, blocks: usize) -> Self {
        let count = rows.div_ceil(max_height);
        Self { count, height: rows / count, num_taller: rows % count, blocks }
    }

    #[inline(always)]
    fn rows(self, tile: usize) -> Range<usize> {
        let start = tile * self.height + tile.min(self.num_taller);
        start..start + self.height + usize::from(tile < self.num_taller)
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
        let blocks = shape.padded_inputs() / F::INPUTS;
        let tiles = RowTiles::new(rows, F::ROWS, blocks);

        let words = size_of::<F::Inputs>() / size_of::<f32>();
        let packed =
            DisjointSlice::new(bytemuck::cast_slice_mut(cpu.packed.reshape(rows * blocks, words)));
        let work = rows * shape.inputs * shape.outputs / LANES;
        let by_tile = shape.panels() * self.w.panel(0).len() <= L2_WEIGHT_BYTES
            && blocks <= F::SLICE_BLOCKS
            && tiles.count >= 8 * cpu.pool.threads();
        cpu.pool.run(tiles.count, if by_tile { work } else { rows * shape.inputs }, |tile| {
            let rows = tiles.rows(tile);
            // SAFETY: tiles do not share rows and the pool visits each tile once, so no other
            // thread takes this part of the packed input.
            let out = unsafe { packed.slice(rows.start * blocks, rows.len() * blocks) };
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

        let packed = bytemuck::cast_slice(cpu.packed.values());
        // Each thread needs several bands, for the threads to finish together.
        let widest = (rows / ROWS_PER_BAND_PANEL).clamp(1, MAX_BAND_PANELS);
        let band = (shape.panels() / (8 * cpu.pool.threads())).clamp(1, widest);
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

    /// Normalises and rounds the rows of a tile, and interleaves their blocks. `row` is room for
    /// one padded row.
    #[inline(always)]
    fn pack<F: WeightFormat>(
        &self,
        format: F,
        rows: Range<usize>,
        row: &mut [f32],
        out: &mut [F::Inputs],
    ) {
        let (height, inputs) = (rows.len(), self.w.shape.inputs);
        // A format that multiplies f32 inputs by bf16 weights needs them rounded to bf16 first.
        let rounds = F::INPUTS == LANES && self.w.dtype == Dtype::Bf16;
        let is_unchanged = self.fusion.norm.is_none()
            && self.w.input_scales.is_empty()
            && inputs == row.len()
            && !rounds;
        row[inputs..].fill(0.0);
        for (index, source) in rows.enumerate() {
            let mut values = self.x.row(source);
            if !is_unchanged {
                normalise(format.simd(), values, self.fusion.norm, &mut row[..inputs]);
                for (value, input_scale) in row.iter_mut().zip(&self.w.input_scales) {
                    *value *= input_scale;
                }
                if rounds {
                    for value in &mut *row {
                        *value = from_bf16(to_bf16(*value));
                    }
                }
                values = row;
            }
            format.pack(values, &mut out[index..], height);
        }
    }

    /// Multiplies one packed tile by every panel, and writes the outputs.
    #[inline(always)]
    fn multiply_tile<F: WeightFormat>(
        &self,
        format: F,
        x: &[F::Inputs],
        rows: Range<usize>,
        sums: &mut [PanelSums],
    ) {
        for panel in 0..self.w.shape.panels() {
            let weights = self.w.panel(panel);
            self.prefetch_outputs(rows.clone(), panel);
            self.start_sums(format.simd(), rows.clone(), panel, sums);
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
        packed: &[F::Inputs],
        tiles: RowTiles,
        panels: Range<usize>,
        sums: &mut [PanelSums],
    ) {
        let panel_bytes = self.w.panel(0).len();
        let stride = size_of::<Line>().div_ceil(tiles.count);
        for first in (0..tiles.blocks).step_by(F::SLICE_BLOCKS) {
            let end = tiles.blocks.min(first + F::SLICE_BLOCKS);
            let inputs = first * F::INPUTS..end * F::INPUTS;
            let is_last_slice = end == tiles.blocks;
            // After a panel's last slice, prefetch the first slice of the panel at the same place
            // in the next band. That means skipping the rest of this band.
            let gap = if is_last_slice { (panels.len() - 1) * panel_bytes } else { 0 };
            // Each tile prefetches its share of the next slice, which keeps the memory bus evenly
            // busy.
            let share_bytes = self.w.panel_slice(0, inputs.clone()).len() / tiles.count;
            for tile in 0..tiles.count {
                let rows = tiles.rows(tile);
                let x = &packed[rows.start * tiles.blocks..][first * rows.len()..end * rows.len()];
                // With a single slice a tile's sums are finished at once, so all tiles use the same
                // memory.
                let sums_start =
                    if first == 0 && is_last_slice { 0 } else { rows.start * panels.len() };
                for (panel, sums) in
                    panels.clone().zip(sums[sums_start..].chunks_exact_mut(rows.len()))
                {
                    let weights = self.w.panel_slice(panel, inputs.clone());
                    let address = weights.as_ptr_range().end.wrapping_add(gap + tile * share_bytes);
                    let prefetcher = Prefetcher { address, stride };
                    if first == 0 {
                        self.start_sums(format.simd(), rows.clone(), panel, sums);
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
        if self.x.len() < MIN_ROWS_TO_PREFETCH_OUTPUTS {
            return;
        }
        let shape = self.w.shape;
        let (first, _) = shape.columns(panel);
        for row in rows {
            let address = self.out.address(row * shape.outputs + first);
            prefetch_to_write(address.cast());
            if !shape.gated {
                prefetch_to_write(address.wrapping_add(LANES).cast());
            }
        }
    }

    /// Starts a tile's sums for one panel from the bias and the addend.
    #[inline(always)]
    fn start_sums<S: Simd>(&self, s: S, rows: Range<usize>, panel: usize, sums: &mut [PanelSums]) {
        let bias = self.w.bias[panel];
        let Some(addend) = self.fusion.addend else { return sums.fill(bias) };
        for (i, (start, num_valid)) in self.w.shape.vectors(panel).into_iter().enumerate() {
            for (row, sums) in rows.clone().zip(&mut *sums) {
                let addend = addend.row(row).get(start..start + num_valid).unwrap_or_default();
                sums[i] = s.to_array(s.add(s.load(&bias[i]), s.load_or(addend, 0.0)));
            }
        }
    }

    /// Applies the activation, gate and residual to a tile's sums for one panel, and writes the
    /// outputs. Each step is a separate loop over the rows, so that its condition is tested once.
    #[inline(always)]
    fn epilogue<S: Simd>(&self, s: S, rows: Range<usize>, panel: usize, sums: &mut [PanelSums]) {
        let shape = self.w.shape;
        let MatmulFusion { activation, accumulate, .. } = self.fusion;
        if shape.gated {
            for [gate, value] in &mut *sums {
                *gate = s.to_array(s.mul(activate(s, activation, s.load(gate)), s.load(value)));
            }
        } else if activation != Activation::Identity {
            for sum in sums.as_flattened_mut() {
                *sum = s.to_array(activate(s, activation, s.load(sum)));
            }
        }
        match shape.columns(panel) {
            // With a constant width, the copies below become plain vector stores.
            (start, PANEL) => self.write_outputs(rows, start, PANEL, accumulate, sums),
            (start, LANES) => self.write_outputs(rows, start, LANES, accumulate, sums),
            (start, width) => self.write_outputs(rows, start, width, accumulate, sums),
        }
    }

    /// Writes or adds the first `width` of each row's sums to the output, from column `start` on.
    #[inline(always)]
    fn write_outputs(
        &self,
        rows: Range<usize>,
        start: usize,
        width: usize,
        accumulate: bool,
        sums: &[PanelSums],
    ) {
        for (row, sums) in rows.zip(sums) {
            // SAFETY: these columns of this row belong to one tile and one panel, which one thread
            // computes.
            let out = unsafe { self.out.slice(row * self.w.shape.outputs + start, width) };
            let values = &sums.as_flattened()[..width];
            if accumulate { add(values, out) } else { out.copy_from_slice(values) }
        }
    }
}
