//! Products, plain and grouped: which kernel, and how it is spread over the GPU.

use bytemuck::{Pod, Zeroable};

use super::kernels::Ptr;
use super::matrix::{Format, Matrix, MatrixView};
use super::queue::Queue;
use super::rows::{NormView, Rows};
use super::script::{Grid, bucket};
use crate::quantize::GROUP;
use crate::{Activation, Dtype, Mixture, Norm, Product, Quantization, Routing};

const THREADS: usize = 128;
const OCTET: usize = 8;

/// What a block computes, as `device/product.cu` has it.
#[derive(Clone, Copy, PartialEq)]
struct Tile {
    rows: usize,
    strips: usize,
    /// Of the pipeline. f32 has half as many, because they are twice as large.
    stages: usize,
}

const NARROW: Tile = Tile { rows: 16, strips: 4, stages: 8 };
const WIDE: Tile = Tile { rows: 64, strips: 8, stages: 4 };

impl Tile {
    fn for_rows(rows: usize) -> Self {
        if rows <= 2 * NARROW.rows { NARROW } else { WIDE }
    }
}

/// How the rows of a product fall into tiles.
#[derive(Clone, Copy)]
struct Tiling {
    rows: usize,
    tile: Tile,
    /// Null, unless the product is grouped: each tile's weights, and each place's row.
    tiles: Ptr,
    sources: Ptr,
    /// The input is in the order of the rows, rather than of the places.
    gathers: bool,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Output {
    out: Ptr,
    addend: Ptr,
    activation: u32,
    accumulate: u32,
}

impl Output {
    fn new(out: Ptr, activation: Activation) -> Self {
        Self { out, addend: Ptr::NULL, activation: activation as u32, accumulate: 0 }
    }
}

/// What products work in.
#[derive(Default)]
pub(super) struct Products {
    octets: Rows,
    partials: Rows,
    /// Choices, tiles, sources, places, and the results of the two products.
    mixture: [Rows; 6],
}

impl Products {
    pub(super) fn matmul(
        &mut self,
        queue: &mut Queue,
        x: &Rows,
        matrix: &Matrix,
        product: Product<Rows>,
        out: &mut Rows,
    ) {
        let (Product { norm, addend, activation, accumulate }, rows) = (product, x.len);
        let stacked = matrix.outputs() << matrix.shape.gated;
        let to = Output {
            addend: addend.map_or(Ptr::NULL, |addend| addend.of_shape(rows, stacked)),
            accumulate: accumulate.into(),
            ..Output::new(out.output(queue, [rows, matrix.outputs()], accumulate), activation)
        };
        let (tile, tiles, sources) = (Tile::for_rows(bucket(rows)), Ptr::NULL, Ptr::NULL);
        let tiling = Tiling { rows, tile, tiles, sources, gathers: false };
        self.multiply(queue, x.of_shape(rows, matrix.inputs), norm, matrix, tiling, to);
    }

    /// Routes and groups the rows on the device, so that the host need not wait for the scores.
    pub(super) fn mix(
        &mut self,
        queue: &mut Queue,
        x: &Rows,
        mixture: Mixture<Rows, Matrix>,
        out: &mut Rows,
    ) {
        let Mixture { members, routing, norm, activation, column } = mixture;
        let ([first, second], len) = (members[0], x.len);
        let kind =
            |matrix: &Matrix| (matrix.format, matrix.inputs, matrix.shape, matrix.discounts().0);
        assert!(members.iter().all(|member| member.map(kind) == members[0].map(kind)));
        assert!(second.inputs == first.outputs() && column + second.outputs() <= out.width);
        let [choices, tiles, sources, places, hidden, results] = &mut self.mixture;

        let rows = queue.count(len);
        let (choices, active) = match routing {
            Routing::Best { scores, active } => {
                assert!((1..=members.len()).contains(&active));
                let (scores, choices) =
                    (scores.of_shape(len, members.len()), choices.reshape(queue, len, 2 * active));
                let grid = Grid::new([bucket(len).div_ceil(32), 1, 1], 32);
                queue.choose(grid, scores, rows, members.len(), active, choices);
                (choices, active)
            }
            Routing::Given { members: chosen, weight } => {
                assert!(
                    chosen.len() == len
                        && chosen.iter().all(|&index| (index as usize) < members.len())
                );
                let words: Vec<_> =
                    chosen.iter().flat_map(|&index| [index, weight.to_bits()]).collect();
                let (words, choices) = (queue.list(&words), choices.reshape(queue, len, 2));
                queue.upload(Grid::rows(len, 2), words, 2, choices);
                (choices, 1)
            }
        };

        // However the choices fall, each member leaves at most one tile short of full.
        let most = bucket(len) * active;
        let tile = Tile::for_rows(most / members.len());
        let capacity = members.len().min(most) + most / tile.rows;
        let (size, tile_bytes) = (capacity * tile.rows, size_of::<MatrixView>() + 8);
        let tiles = tiles.reshape(queue, 2 * capacity, tile_bytes / 4);
        let (sources, places) =
            (sources.reshape(queue, size, 1), places.reshape(queue, len, active));
        let views =
            queue.list(&Vec::from_iter(members.iter().map(|member| member.map(Matrix::view))));
        let threads = members.len().next_multiple_of(32).min(256);
        let grid = Grid { shared_bytes: 4 * members.len(), ..Grid::new([1; 3], threads) };
        queue.sort_choices(
            grid, choices, rows, active, views, tile.rows, capacity, tiles, sources, places,
        );

        let hidden = hidden.reshape(queue, size, first.outputs());
        let (width, results) = (second.outputs(), results.reshape(queue, size, second.outputs()));
        let tiling = Tiling { rows: size, tile, tiles, sources, gathers: true };
        self.multiply(
            queue,
            x.of_shape(len, first.inputs),
            norm,
            first,
            tiling,
            Output::new(hidden, activation),
        );
        let tiling = Tiling { tiles: tiles.plus(capacity * tile_bytes), gathers: false, ..tiling };
        self.multiply(
            queue,
            hidden,
            None,
            second,
            tiling,
            Output::new(results, Activation::Identity),
        );
        let target = out.of_shape(len, out.width).plus(4 * column);
        queue.combine(
            Grid::rows(len, width),
            results,
            choices,
            places,
            rows,
            active,
            width,
            target,
            out.width,
        );
    }

    fn multiply(
        &mut self,
        queue: &mut Queue,
        x: Ptr,
        norm: Option<Norm<Rows>>,
        matrix: &Matrix,
        tiling: Tiling,
        to: Output,
    ) {
        let Tiling { rows: len, tile, tiles, sources, gathers } = tiling;
        let (&Matrix { format, inputs, shape, .. }, view) = (matrix, matrix.view());
        let (rows, group_bytes) = (queue.count(len), GROUP * format.input_bytes());
        let octets = self.octets.reshape(
            queue,
            len.next_multiple_of(OCTET),
            shape.groups as usize * group_bytes / 4,
        );
        let (grid, norm) = (Grid::rows(len, inputs), NormView::new(norm, inputs));
        queue.stage(
            grid,
            x,
            rows,
            sources,
            gathers,
            inputs,
            norm,
            matrix.discounts(),
            format.bits(),
            octets,
        );

        // A grouped product has a tile for every block, so it is not rounded up.
        let covered = if tiles.0 == 0 { bucket(len) } else { len };
        let strips = shape.strips as usize;
        let [down, across] = [covered.div_ceil(tile.rows), strips.div_ceil(tile.strips)];
        let slices = if down * across < 2 * queue.gpu.multiprocessors { shape.slices() } else { 1 };
        let partials = if slices > 1 {
            self.partials.reshape(queue, len * slices, 16 * strips)
        } else {
            Ptr::NULL
        };
        let stages = tile.stages * 2 / format.input_bytes();
        let shared_bytes = stages * (tile.strips * format.block_bytes() + tile.rows * group_bytes);
        let [narrow, wide] = match format {
            Format::Float(Dtype::F32) => [Queue::narrow_f32, Queue::wide_f32],
            Format::Float(Dtype::Bf16) => [Queue::narrow_bf16, Queue::wide_bf16],
            Format::Integer(Quantization::Int8) => [Queue::narrow_int8, Queue::wide_int8],
            Format::Integer(Quantization::Int4) => [Queue::narrow_int4, Queue::wide_int4],
        };
        let product = if tile == NARROW { narrow } else { wide };
        let grid = Grid { shared_bytes, ..Grid::new([down, across, slices], THREADS) };
        product(queue, grid, octets, rows, view, tiles, shape, to, partials);
        if slices > 1 {
            let grid = Grid::new([covered, (8 * strips).div_ceil(THREADS), 1], THREADS);
            queue.sum_slices(grid, partials, rows, view, tiles, tile.rows, shape, to);
        }
    }
}
