//! Launches matmuls, plain and grouped: chooses the kernel, and how the work is spread over the
//! GPU. `device/matrix.cuh` explains strips, groups and octets.

use bytemuck::{Pod, Zeroable};

use super::kernels::DevicePtr;
use super::matrix::{CudaMatrix, MatrixArg, StripFormat};
use super::queue::LaunchQueue;
use super::rows::{CudaRows, NormArg};
use super::script::{LaunchConfig, padded_rows};
use crate::quantize::QUANT_GROUP;
use crate::{Activation, Dtype, MatmulFusion, MoeParams, NormParams, Quantization, Routing};

const THREADS: usize = 128;
const OCTET: usize = 8;

/// The part of the output that one thread block computes. The sizes must match `device/product.cu`.
#[derive(Clone, Copy, PartialEq)]
struct BlockTile {
    rows: usize,
    strips: usize,
    /// The stages of the copy pipeline. f32 has half as many, because each is twice as large.
    stages: usize,
}

const NARROW: BlockTile = BlockTile { rows: 16, strips: 4, stages: 8 };
const WIDE: BlockTile = BlockTile { rows: 64, strips: 8, stages: 4 };

impl BlockTile {
    fn for_rows(rows: usize) -> Self {
        if rows <= 2 * NARROW.rows { NARROW } else { WIDE }
    }
}

/// How the rows of a matmul are divided into tiles. A grouped matmul first sorts them by expert.
#[derive(Clone, Copy)]
struct Tiling {
    rows: usize,
    tile: BlockTile,
    /// In a grouped matmul, each tile's weights and number of rows. Otherwise null.
    tiles: DevicePtr,
    /// In a grouped matmul, the batch row at each sorted position. Otherwise null.
    sources: DevicePtr,
    /// Whether the input is still in the batch's order, and must be gathered through `sources`.
    gathers: bool,
}

/// Where a matmul writes, and what it applies first: `Output` in `device/product.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Epilogue {
    out: DevicePtr,
    addend: DevicePtr,
    activation: u32,
    accumulate: u32,
}

impl Epilogue {
    fn new(out: DevicePtr, activation: Activation) -> Self {
        Self { out, addend: DevicePtr::NULL, activation: activation as u32, accumulate: 0 }
    }
}

/// Device memory that matmuls reuse.
#[derive(Default)]
pub(super) struct MatmulScratch {
    /// The input rows, packed for the kernel.
    octets: CudaRows,
    /// Each slice's sums, when slices have their own blocks.
    partials: CudaRows,
    moe: MoeScratch,
}

/// Device memory that grouped matmuls reuse.
#[derive(Default)]
struct MoeScratch {
    /// Each row's chosen experts, with their weights.
    choices: CudaRows,
    /// [`Tiling::tiles`] of the first matmul, then of the second.
    tiles: CudaRows,
    /// [`Tiling::sources`].
    sources: CudaRows,
    /// The sorted position of each choice.
    places: CudaRows,
    /// The output of the first matmul.
    hidden: CudaRows,
    /// The output of the second matmul.
    results: CudaRows,
}

impl MatmulScratch {
    pub(super) fn matmul(
        &mut self,
        queue: &mut LaunchQueue,
        x: &CudaRows,
        matrix: &CudaMatrix,
        fusion: MatmulFusion<CudaRows>,
        out: &mut CudaRows,
    ) {
        let MatmulFusion { norm, addend, activation, accumulate } = fusion;
        let rows = x.len;
        let stacked = matrix.outputs() << matrix.shape.gated;
        let epilogue = Epilogue {
            addend: addend
                .map_or(DevicePtr::NULL, |addend| addend.ptr_checking_shape(rows, stacked)),
            accumulate: accumulate.into(),
            ..Epilogue::new(out.output(queue, [rows, matrix.outputs()], accumulate), activation)
        };
        let tile = BlockTile::for_rows(padded_rows(rows));
        let tiling =
            Tiling { rows, tile, tiles: DevicePtr::NULL, sources: DevicePtr::NULL, gathers: false };
        self.multiply(
            queue,
            x.ptr_checking_shape(rows, matrix.inputs),
            norm,
            matrix,
            tiling,
            epilogue,
        );
    }

    /// Routes and groups the rows on the device, so that the host need not wait for the scores.
    pub(super) fn moe(
        &mut self,
        queue: &mut LaunchQueue,
        x: &CudaRows,
        moe: MoeParams<CudaRows, CudaMatrix>,
        out: &mut CudaRows,
    ) {
        let MoeParams { experts, routing, norm, activation, first_column: column } = moe;
        let [first, second] = experts[0];
        let len = x.len;
        let signature = |matrix: &CudaMatrix| {
            (matrix.format, matrix.inputs, matrix.shape, matrix.input_scales().0)
        };
        assert!(experts.iter().all(|expert| expert.map(signature) == experts[0].map(signature)));
        assert!(second.inputs == first.outputs() && column + second.outputs() <= out.width);
        let MoeScratch { choices, tiles, sources, places, hidden, results } = &mut self.moe;

        let rows = queue.count(len);
        let (choices, active) = match routing {
            Routing::TopK { scores, active } => {
                assert!((1..=experts.len()).contains(&active));
                let scores = scores.ptr_checking_shape(len, experts.len());
                let choices = choices.reshape(queue, len, 2 * active);
                let grid = LaunchConfig::new([padded_rows(len).div_ceil(32), 1, 1], 32);
                queue.choose(grid, scores, rows, experts.len(), active, choices);
                (choices, active)
            }
            Routing::Fixed { experts: chosen, weight } => {
                assert!(
                    chosen.len() == len
                        && chosen.iter().all(|&index| (index as usize) < experts.len())
                );
                let words: Vec<_> =
                    chosen.iter().flat_map(|&index| [index, weight.to_bits()]).collect();
                let words = queue.list(&words);
                let choices = choices.reshape(queue, len, 2);
                queue.upload(LaunchConfig::rows(len, 2), words, 2, choices);
                (choices, 1)
            }
        };

        // However the rows are routed, each expert has at most one tile that is not full, which
        // bounds the number of tiles.
        let max_choices = padded_rows(len) * active;
        let tile = BlockTile::for_rows(max_choices / experts.len());
        let max_tiles = experts.len().min(max_choices) + max_choices / tile.rows;
        let sorted_rows = max_tiles * tile.rows;
        // The size of `Tile` in `device/matrix.cuh`: a matrix, a number of rows and padding.
        let tile_bytes = size_of::<MatrixArg>() + 8;
        let tiles = tiles.reshape(queue, 2 * max_tiles, tile_bytes / 4);
        let sources = sources.reshape(queue, sorted_rows, 1);
        let places = places.reshape(queue, len, active);
        let views =
            queue.list(&Vec::from_iter(experts.iter().map(|expert| expert.map(CudaMatrix::view))));
        let threads = experts.len().next_multiple_of(32).min(256);
        let grid =
            LaunchConfig { shared_bytes: 4 * experts.len(), ..LaunchConfig::new([1; 3], threads) };
        queue.sort_choices(
            grid, choices, rows, active, views, tile.rows, max_tiles, tiles, sources, places,
        );

        let hidden = hidden.reshape(queue, sorted_rows, first.outputs());
        let width = second.outputs();
        let results = results.reshape(queue, sorted_rows, width);
        let tiling = Tiling { rows: sorted_rows, tile, tiles, sources, gathers: true };
        self.multiply(
            queue,
            x.ptr_checking_shape(len, first.inputs),
            norm,
            first,
            tiling,
            Epilogue::new(hidden, activation),
        );
        let tiling =
            Tiling { tiles: tiles.byte_offset(max_tiles * tile_bytes), gathers: false, ..tiling };
        self.multiply(
            queue,
            hidden,
            None,
            second,
            tiling,
            Epilogue::new(results, Activation::Identity),
        );
        let target = out.ptr_checking_shape(len, out.width).byte_offset(4 * column);
        queue.combine(
            LaunchConfig::rows(len, width),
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
        queue: &mut LaunchQueue,
        x: DevicePtr,
        norm: Option<NormParams<CudaRows>>,
        matrix: &CudaMatrix,
        tiling: Tiling,
        epilogue: Epilogue,
    ) {
        let Tiling { rows: len, tile, tiles, sources, gathers } = tiling;
        let &CudaMatrix { format, inputs, shape, .. } = matrix;
        let view = matrix.view();
        let rows = queue.count(len);
        let group_bytes = QUANT_GROUP * format.input_bytes();
        let octets = self.octets.reshape(
            queue,
            len.next_multiple_of(OCTET),
            shape.groups as usize * group_bytes / 4,
        );
        let grid = LaunchConfig::rows(len, inputs);
        let norm = NormArg::new(norm, inputs);
        queue.stage(
            grid,
            x,
            rows,
            sources,
            gathers,
            inputs,
            norm,
            matrix.input_scales(),
            format.bits(),
            octets,
        );

        // In a grouped matmul every block reads its own entry of `tiles`, so the grid must not be
        // rounded up.
        let covered = if tiles.0 == 0 { padded_rows(len) } else { len };
        let strips = shape.strips as usize;
        let [row_tiles, column_tiles] = [covered.div_ceil(tile.rows), strips.div_ceil(tile.strips)];
        // If the tiles alone cannot fill the GPU, each slice of the inputs gets its own block
        // (split-K).
        let slices = if row_tiles * column_tiles < 2 * queue.gpu.multiprocessors {
            shape.slices()
        } else {
            1
        };
        let partials = if slices > 1 {
            self.partials.reshape(queue, len * slices, 16 * strips)
        } else {
            DevicePtr::NULL
        };
        let stages = tile.stages * 2 / format.input_bytes();
        let shared_bytes = stages * (tile.strips * format.block_bytes() + tile.rows * group_bytes);
        let [narrow, wide] = match format {
            StripFormat::Float(Dtype::F32) => [LaunchQueue::narrow_f32, LaunchQueue::wide_f32],
            StripFormat::Float(Dtype::Bf16) => [LaunchQueue::narrow_bf16, LaunchQueue::wide_bf16],
            StripFormat::Integer(Quantization::Int8) => {
                [LaunchQueue::narrow_int8, LaunchQueue::wide_int8]
            }
            StripFormat::Integer(Quantization::Int4) => {
                [LaunchQueue::narrow_int4, LaunchQueue::wide_int4]
            }
        };
        let launch = if tile == NARROW { narrow } else { wide };
        let grid = LaunchConfig {
            shared_bytes,
            ..LaunchConfig::new([row_tiles, column_tiles, slices], THREADS)
        };
        launch(queue, grid, octets, rows, view, tiles, shape, epilogue, partials);
        if slices > 1 {
            let grid = LaunchConfig::new([covered, (8 * strips).div_ceil(THREADS), 1], THREADS);
            queue.sum_slices(grid, partials, rows, view, tiles, tile.rows, shape, epilogue);
        }
    }
}
