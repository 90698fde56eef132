//! Matrix products, with the norm before them and the activation after them fused in.
//!
//! The rows are packed into tiles once. Then each thread takes a band of panels at a time, and runs
//! every tile over one slice of its inputs after another, while it prefetches the next slice:
//! weights cross the memory bus once, and do so behind the arithmetic. Where the weights are small
//! and the rows many, it is the rows that should cross once, so each thread takes a tile at a time.

use std::ops::Range;

use super::math::{activate, from_bf16, normalise, to_bf16};
use super::matrix::{Matrix, PANEL, Storage};
use super::memory::Rows;
use super::pool::Disjoint;
#[cfg(target_arch = "x86_64")]
use super::simd::Target;
use super::simd::{LANES, Simd, prefetch_to_write, with_simd};
use super::tile::{self, Ahead, Format, Line, Sums};
use super::{Cpu, with_scratch};
use crate::quantize::rotate;
use crate::{Activation, Dtype, Element, Product, Quantization};

/// Lines of each row in a slice: a tile's then stay in the first-level cache.
const SLICE: usize = 32;
/// Lines of packed rows that stay in the second-level cache.
const CACHED: usize = 1 << 14;
/// With more, a band has so many panels, to share the cost of bringing a tile in.
const BAND: usize = 4;
/// Bytes of weights that stay in the second-level cache while rows stream through it.
const SMALL: usize = 1 << 18;

pub(super) fn matmul(cpu: &mut Cpu, x: &Rows, w: &Matrix, product: Product<Rows>, out: &mut Rows) {
    assert_eq!(x.width(), w.shape.inputs, "input of wrong width");
    let out = out.output(x.len(), w.shape.outputs, product.accumulate);
    let job = Job { x, w, product, out: Disjoint::new(out) };
    match (w.storage, cpu.target) {
        #[cfg(target_arch = "x86_64")]
        (Storage::Float(_), Target::Avx512(.., Some(dot))) if w.dtype == Dtype::Bf16 => {
            match &w.palettes[..] {
                [] => job.run(cpu, dot),
                palettes => job.run(cpu, tile::Compact::new(dot, palettes)),
            }
        }
        #[cfg(target_arch = "x86_64")]
        (Storage::Integer(bits), Target::Avx512(_, Some(dot), _)) => {
            job.run_integer(cpu, bits, dot)
        }
        (storage, target) => with_simd!(target, |s| match storage {
            Storage::Float(Element::F32) => job.run(cpu, tile::F32(s)),
            Storage::Float(Element::F16) => job.run(cpu, tile::F16(s)),
            Storage::Float(Element::Bf16) => job.run(cpu, tile::Bf16(s)),
            Storage::Integer(bits) => job.run_integer(cpu, bits, s),
        }),
    }
}

struct Job<'a> {
    x: &'a Rows,
    w: &'a Matrix,
    product: Product<'a, Rows>,
    out: Disjoint<'a, f32>,
}

/// The rows, cut into tiles of nearly equal height.
#[derive(Clone, Copy)]
struct Tiles {
    rows: usize,
    count: usize,
    /// Lines in a packed row.
    lines: usize,
}

impl Tiles {
    #[inline(always)]
    fn rows(self, tile: usize) -> Range<usize> {
        self.rows * tile / self.count..self.rows * (tile + 1) / self.count
    }
}

impl Job<'_> {
    fn run_integer<B: tile::Bytes>(&self, cpu: &mut Cpu, bits: Quantization, bytes: B) {
        match bits {
            Quantization::Int8 => self.run(cpu, tile::Int8::new(bytes)),
            Quantization::Int4 => self.run(cpu, tile::Int4::new(bytes)),
        }
    }

    fn run<F: Format>(&self, cpu: &mut Cpu, format: F) {
        let (rows, shape) = (self.x.len(), self.w.shape);
        let lines = shape.depth() / F::INPUTS;
        let tiles = Tiles { rows, count: rows.div_ceil(F::ROWS), lines };

        let packed = Disjoint::new(cpu.packed.reshape(rows * lines, LANES).as_chunks_mut().0);
        let work = rows * shape.inputs * shape.outputs / LANES;
        let by_tile = shape.panels() * self.w.panel(0).len() <= SMALL
            && lines <= SLICE
            && tiles.count >= 8 * cpu.pool.threads();
        cpu.pool.run(tiles.count, if by_tile { work } else { rows * shape.inputs }, |tile| {
            let rows = tiles.rows(tile);
            // SAFETY: tiles do not share rows, and each is packed once.
            let out = unsafe { packed.slice(rows.start * lines, rows.len() * lines) };
            with_scratch(|scratch| {
                let row = scratch.reshape(1, shape.depth());
                format.enter(
                    #[inline(always)]
                    || self.pack(format, rows.clone(), row, out),
                );
                if by_tile {
                    let sums = bytemuck::cast_slice_mut(scratch.reshape(rows.len(), PANEL));
                    format.enter(
                        #[inline(always)]
                        || self.tile(format, out, rows, sums),
                    );
                }
            });
        });
        if by_tile {
            return;
        }

        let packed = cpu.packed.values().as_chunks().0;
        // Each thread needs several bands, for the threads to finish together.
        let widest = if rows * lines > CACHED { BAND } else { 1 };
        let band = (shape.panels() / (4 * cpu.pool.threads())).clamp(1, widest);
        cpu.pool.run(shape.panels().div_ceil(band), work, |index| {
            let panels = index * band..shape.panels().min((index + 1) * band);
            with_scratch(|scratch| {
                let sums = bytemuck::cast_slice_mut(scratch.reshape(band * rows, PANEL));
                format.enter(
                    #[inline(always)]
                    || self.band(format, packed, tiles, panels, sums),
                );
            });
        });
    }

    /// Normalises and rounds the rows of a tile, and interleaves their lines.
    #[inline(always)]
    fn pack<F: Format>(&self, format: F, rows: Range<usize>, row: &mut [f32], out: &mut [Line]) {
        let (height, inputs) = (rows.len(), self.w.shape.inputs);
        for (index, source) in rows.enumerate() {
            row[inputs..].fill(0.0);
            normalise(format.simd(), self.x.row(source), self.product.norm, &mut row[..inputs]);
            let lines = out.chunks_exact_mut(height).map(|lines| &mut lines[index]);
            if let Storage::Integer(_) = self.w.storage {
                for (value, discount) in row.iter_mut().zip(&self.w.discounts) {
                    *value *= discount;
                }
                rotate(row);
            } else if F::INPUTS == LANES && self.w.dtype == Dtype::Bf16 {
                // The format takes whole floats, so the rounding is done here.
                for value in &mut *row {
                    *value = from_bf16(to_bf16(*value));
                }
            }
            for (line, values) in lines.zip(row.chunks_exact(F::INPUTS)) {
                format.pack(values, line);
            }
        }
    }

    /// Takes one packed tile through every panel.
    #[inline(always)]
    fn tile<F: Format>(&self, format: F, x: &[Line], rows: Range<usize>, sums: &mut [Sums]) {
        for panel in 0..self.w.shape.panels() {
            let weights = self.w.panel(panel);
            self.expect(rows.clone(), panel);
            sums.fill(Sums::default());
            let ahead = Ahead { address: weights.as_ptr(), stride: 0 };
            tile::multiply(format.at(panel, 0), x, weights, ahead, sums);
            self.finish(format.simd(), rows.clone(), panel, sums);
        }
    }

    #[inline(always)]
    fn band<F: Format>(
        &self,
        format: F,
        packed: &[Line],
        tiles: Tiles,
        panels: Range<usize>,
        sums: &mut [Sums],
    ) {
        let panel_bytes = self.w.panel(0).len();
        for first in (0..tiles.lines).step_by(SLICE) {
            let end = tiles.lines.min(first + SLICE);
            let (inputs, last) = (first * F::INPUTS..end * F::INPUTS, end == tiles.lines);
            // After a panel's last slice comes the first of its fellow in the next band.
            let gap = if last { (panels.len() - 1) * panel_bytes } else { 0 };
            for tile in 0..tiles.count {
                let rows = tiles.rows(tile);
                let x = &packed[rows.start * tiles.lines..][first * rows.len()..end * rows.len()];
                // Sums that need not outlast their tile reuse one place.
                let place = if first == 0 && last { 0 } else { rows.start * panels.len() };
                for (panel, sums) in panels.clone().zip(sums[place..].chunks_exact_mut(rows.len()))
                {
                    let weights = self.w.stored(panel, inputs.clone());
                    // Each tile fetches its share of the next slice, which keeps the bus evenly busy.
                    let share = weights.len() * tile / tiles.count;
                    let ahead = Ahead {
                        address: weights.as_ptr_range().end.wrapping_add(gap + share),
                        stride: size_of::<Line>().div_ceil(tiles.count),
                    };
                    if first == 0 {
                        sums.fill(Sums::default());
                    }
                    if last {
                        self.expect(rows.clone(), panel);
                    }
                    tile::multiply(format.at(panel, inputs.start), x, weights, ahead, sums);
                    if last {
                        self.finish(format.simd(), rows.clone(), panel, sums);
                    }
                }
            }
        }
    }

    /// Fetches the lines of a tile's outputs while it computes. They lie a row apart, which no
    /// hardware foresees, and stores that miss the cache complete one after another.
    #[inline(always)]
    fn expect(&self, rows: Range<usize>, panel: usize) {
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

    /// Turns a tile's sums for a panel into outputs. Each step is a loop of its own over the rows,
    /// so that what they have in common is decided once.
    #[inline(always)]
    fn finish<S: Simd>(&self, s: S, rows: Range<usize>, panel: usize, sums: &mut [Sums]) {
        let (shape, Product { addend, activation, accumulate, .. }) = (self.w.shape, &self.product);
        let (vectors, bias) = (shape.vectors(panel), self.w.bias[panel * PANEL..].as_chunks().0);
        // A gate needs what it gates, so the second vector goes first.
        for (i, (start, real)) in vectors.into_iter().enumerate().rev() {
            let bias = s.load(&bias[i]);
            for sums in &mut *sums {
                sums[i] = s.to_array(s.add(s.load(&sums[i]), bias));
            }
            if real == 0 {
                continue;
            }
            if let Some(addend) = addend {
                for (row, sums) in rows.clone().zip(&mut *sums) {
                    let addend = s.load_or(&addend.row(row)[start..][..real], 0.0);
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
                let out = unsafe { self.out.slice(row * shape.outputs + start, real) };
                let mut value = s.load(&sums[i]);
                if shape.gated {
                    value = s.mul(value, s.load(&sums[1]));
                }
                s.store(if accumulate { s.add(value, s.load_or(out, 0.0)) } else { value }, out);
            }
        }
    }
}
