//! Taking some queries through a span of keys, block by block.

use std::ops::Range;

use bytemuck::cast_slice;

use super::arithmetic::{Arithmetic, QUERY_ZERO};
use super::block::{
    BLOCK_KEYS, BLOCK_VECTORS, Block, BlockRow, EntryOffsets, Line, PanelShape, Prefetcher,
};
use super::floats::{FloatBlock, score_tile_rows};
use super::items::{ITEM_QUERIES, equal_parts};
use super::product::{Product, Rescale, Strided};
use super::softmax::{self, BlockScales};
use crate::cpu::cache::KvStrip;
use crate::cpu::simd::{LANES, Simd};
use crate::{KvFormat, KvLayout, KvSlot};

/// With at least this many queries, it pays to convert a block of bf16 keys to f32 once for all of
/// them.
const MIN_QUERIES_TO_WIDEN: usize = 8;

/// Some keys of an item's first KV head.
#[derive(Clone, Copy)]
pub(super) struct HeadKeys<'a> {
    pub(super) strip: KvStrip,
    pub(super) slots: &'a [KvSlot],
}

/// An item's queries, ready to be multiplied.
pub(super) struct PackedQueries<'a> {
    /// [`PanelShape::key_lanes`] for each query of each KV head.
    pub(super) lanes: &'a [f32],
    /// For each query of each KV head, what turns its products with the keys into scores.
    pub(super) factors: &'a [f32],
    /// How many of the history's keys each query sees, which is the same in every KV head.
    pub(super) key_limits: &'a [usize],
}

impl<'a> PackedQueries<'a> {
    /// The lanes of one KV head's queries, from `query` on.
    #[inline(always)]
    fn lanes_from(&self, head: usize, query: usize, key_lanes: usize) -> &'a [f32] {
        &self.lanes[(head * self.key_limits.len() + query) * key_lanes..]
    }
}

/// What one thread needs to take an item's queries through their keys.
pub(super) struct SpanKernel<'a, A> {
    pub(super) arithmetic: A,
    pub(super) layout: KvLayout,
    pub(super) shape: PanelShape,
    pub(super) pool: &'a [u8],
    /// The number of neighbouring KV heads.
    pub(super) num_heads: usize,
    pub(super) queries: PackedQueries<'a>,
    /// Holds a block's keys, and then its values.
    pub(super) panel: &'a mut [Line],
    /// For each query of one KV head, its products with a block's keys, and then its packed weights.
    pub(super) scores: &'a mut [BlockRow],
}

/// One KV head's part of a block.
struct HeadBlock<'a> {
    /// Counted from the item's first KV head.
    head: usize,
    /// The number of the block's first key in the history.
    first_key: usize,
    /// The queries that may see some of the block.
    active: Range<usize>,
    keys: Block<'a>,
    values: Block<'a>,
    /// What to prefetch while the keys are used, and while the values are.
    next: [Block<'a>; 2],
}

impl<A: Arithmetic> SpanKernel<'_, A> {
    /// Sets each query's state to what it gathers from `keys`, of which the first is number
    /// `first_key` in the history. The thread's `next` keys are prefetched during the last block.
    #[inline(always)]
    pub(super) fn run(
        &mut self,
        keys: HeadKeys,
        first_key: usize,
        next: HeadKeys,
        states: &mut [Line],
    ) {
        let (pool, limits) = (self.pool, self.queries.key_limits);
        let state_vectors = self.shape.state_vectors();
        for state in states.chunks_exact_mut(state_vectors) {
            softmax::reset(state);
        }
        let mut scales = BlockScales::default();
        let mut rescales = [Rescale::default(); ITEM_QUERIES];
        let mut offsets = EntryOffsets::new(keys.strip, keys.slots);
        for start in (0..keys.slots.len()).step_by(BLOCK_KEYS) {
            let next_offsets = match keys.slots.get(start + BLOCK_KEYS..) {
                None | Some([]) => EntryOffsets::new(next.strip, next.slots),
                Some(rest) => EntryOffsets::new(keys.strip, rest),
            };
            // The strips in the order of their use: each head's keys and then its values, and then
            // those of the next block.
            let num_strips = 2 * self.num_heads;
            let strip = |index: usize| {
                let (index, offsets) = match index.checked_sub(num_strips) {
                    None => (index, &offsets),
                    Some(index) => (index, &next_offsets),
                };
                Block { pool: &pool[index * keys.strip.bytes()..], offsets }
            };
            // An int8 strip is used up too soon for the very next one to have arrived.
            let ahead = if A::IS_INT8 { 2 } else { 1 };

            // In a prompt, the first queries see nothing of the last blocks.
            let first_key = first_key + start;
            let num_finished = limits.iter().take_while(|&&limit| limit <= first_key).count();
            for (head, states) in states.chunks_exact_mut(limits.len() * state_vectors).enumerate()
            {
                let block = HeadBlock {
                    head,
                    first_key,
                    active: num_finished..limits.len(),
                    keys: strip(2 * head),
                    values: strip(2 * head + 1),
                    next: [strip(2 * head + ahead), strip(2 * head + 1 + ahead)],
                };
                if A::PER_LANE == 1 {
                    self.attend_in_floats(&block, &scales, &mut rescales, states);
                } else {
                    self.attend_in_panels(&block, &mut scales, &mut rescales, states);
                }
            }
            offsets = next_offsets;
        }
    }

    /// Adds a block to one head's `states`, in an arithmetic whose lanes hold several numbers.
    #[inline(always)]
    fn attend_in_panels(
        &mut self,
        block: &HeadBlock,
        scales: &mut BlockScales,
        rescales: &mut [Rescale],
        states: &mut [Line],
    ) {
        let (a, layout) = (self.arithmetic, self.layout);
        let PanelShape { key_lanes, value_vectors, panel_vectors } = self.shape;
        let tiles = equal_parts(block.active.clone(), A::TILE_ROWS);
        // A panel is written once, and read by each tile.
        let passes = 1 + tiles.len();

        let work = passes * key_lanes * BLOCK_VECTORS;
        let prefetcher = &mut Prefetcher::new(block.next[0], layout.entry_bytes(), work);
        let panel = &mut self.panel.as_chunks_mut().0[..key_lanes];
        block.keys.pack_keys(a, panel, prefetcher);
        if A::IS_INT8 {
            block.keys.read_scales(layout.entry_len(), &mut scales.keys);
            // An instruction set that subtracts the queries' zero itself leaves the offsets at 0.
            if A::Simd::BYTE_BIAS != i32::from(QUERY_ZERO) {
                sum_offsets(a, panel, &mut scales.key_offsets);
            }
        }
        for tile in tiles {
            let num_vectors = self.visible_keys(block, &tile).div_ceil(LANES);
            let queries = self.queries.lanes_from(block.head, tile.start, key_lanes);
            let scores = self.scores[tile.start..].as_flattened_mut();
            let mut product = Product {
                rows: Strided { data: queries, stride: key_lanes },
                panel: Strided { data: self.panel, stride: BLOCK_VECTORS },
                out: Strided { data: scores, stride: BLOCK_VECTORS },
                num_rows: tile.len(),
                num_lanes: key_lanes,
                num_vectors,
                rescales: &[],
            };
            product.run(a, prefetcher);
        }

        let work = passes * panel_vectors;
        let prefetcher = &mut Prefetcher::new(block.next[1], layout.entry_bytes(), work);
        block.values.pack_values(a, value_vectors, self.panel, prefetcher);
        if A::IS_INT8 {
            block.values.read_scales(layout.entry_len(), &mut scales.values);
        }
        self.weigh(block, scales, rescales, states);
        self.sum_panel(block, rescales, states, prefetcher);
    }

    /// Adds a block to one head's `states`, in f32.
    #[inline(always)]
    fn attend_in_floats(
        &mut self,
        block: &HeadBlock,
        scales: &BlockScales,
        rescales: &mut [Rescale],
        states: &mut [Line],
    ) {
        let s = self.arithmetic.simd();
        let (format, vectors) = (self.layout.format, self.shape.value_vectors);
        let mut keys = FloatBlock { block: block.keys, format, vectors, next: Some(block.next[0]) };
        let values = FloatBlock { block: block.values, next: Some(block.next[1]), ..keys };

        let panel_offsets;
        if format == KvFormat::Bf16 && block.active.len() >= MIN_QUERIES_TO_WIDEN {
            keys.widen(s, self.panel);
            panel_offsets = EntryOffsets::contiguous(vectors * size_of::<Line>());
            keys = keys.widened(self.panel, &panel_offsets);
        }
        for tile in equal_parts(block.active.clone(), score_tile_rows::<A::Simd>()) {
            let num_keys = self.visible_keys(block, &tile);
            let queries = self.queries.lanes_from(block.head, tile.start, self.shape.key_lanes);
            keys.score(s, queries.as_chunks().0, num_keys, &mut self.scores[tile]);
            keys.next = None;
        }

        self.weigh(block, scales, rescales, states);
        if block.active.len() == 1 {
            let query = block.active.start;
            let weights =
                &self.scores[query].as_flattened()[..self.visible_keys(block, &block.active)];
            let sums = &mut states[query * self.shape.state_vectors()..];
            values.sum(s, weights, rescales[query].keep, sums);
        } else {
            values.widen(s, self.panel);
            self.sum_panel(block, rescales, states, &mut Prefetcher::idle());
        }
    }

    /// The most keys of the block that one of `queries` sees.
    #[inline(always)]
    fn visible_keys(&self, block: &HeadBlock, queries: &Range<usize>) -> usize {
        let longest = self.queries.key_limits[queries.clone()].iter().copied().max().unwrap_or(0);
        longest.saturating_sub(block.first_key).min(BLOCK_KEYS)
    }

    /// Turns the active queries' scores into weights.
    #[inline(always)]
    fn weigh(
        &mut self,
        block: &HeadBlock,
        scales: &BlockScales,
        rescales: &mut [Rescale],
        states: &mut [Line],
    ) {
        let PackedQueries { factors, key_limits, .. } = self.queries;
        let state_vectors = self.shape.state_vectors();
        for query in block.active.clone() {
            let state = &mut states[query * state_vectors..][..state_vectors];
            rescales[query] = softmax::weigh(
                self.arithmetic,
                &mut self.scores[query],
                factors[block.head * key_limits.len() + query],
                key_limits[query].saturating_sub(block.first_key),
                scales,
                softmax::split_state(state).1,
            );
        }
    }

    /// Adds the panel of values, by their weights, to the active queries' `states`.
    #[inline(always)]
    fn sum_panel(
        &self,
        block: &HeadBlock,
        rescales: &[Rescale],
        states: &mut [Line],
        prefetcher: &mut Prefetcher,
    ) {
        let state_vectors = self.shape.state_vectors();
        for tile in equal_parts(block.active.clone(), A::TILE_ROWS) {
            let mut product = Product {
                rows: Strided { data: cast_slice(&self.scores[tile.start..]), stride: BLOCK_KEYS },
                panel: Strided { data: self.panel, stride: self.shape.value_vectors },
                out: Strided {
                    data: &mut states[tile.start * state_vectors..],
                    stride: state_vectors,
                },
                num_rows: tile.len(),
                num_lanes: self.visible_keys(block, &tile).div_ceil(A::PER_LANE),
                num_vectors: self.shape.value_vectors,
                rescales: &rescales[tile],
            };
            product.run(self.arithmetic, prefetcher);
        }
    }
}

/// Multiplies a panel of int8 keys by a query of zeros.
#[inline(always)]
fn sum_offsets<A: Arithmetic>(a: A, panel: &[BlockRow], out: &mut BlockRow) {
    let s = a.simd();
    let zeros = s.splat(f32::from_ne_bytes([QUERY_ZERO; 4]));
    let mut sums = [s.splat(0.0); BLOCK_VECTORS];
    for row in panel {
        for (sum, keys) in sums.iter_mut().zip(row) {
            *sum = a.dot(zeros, s.load(keys), *sum);
        }
    }
    for (out, &sum) in out.iter_mut().zip(&sums) {
        *out = s.to_array(s.to_float(sum));
    }
}
