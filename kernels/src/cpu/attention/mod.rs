//! Paged attention.
//!
//! A work item is a few queries of one sequence that share a KV head: neighbouring rows, the query
//! heads of one group, or both. It scores all their keys, takes an exact softmax, and sums the
//! values in order. The queries of an item share their loads of keys and values, but no arithmetic,
//! so a query's result does not depend on the others.

mod tile;

use std::ops::Range;

use self::tile::{F32Vector, KV_BLOCK, Phase, ScoreTable};

use super::cache::{CpuKvCache, KvStrip, KvVector};
use super::math::{exponentiate, normalise};
use super::memory::CpuRows;
use super::plan::CpuAttentionPlan;
use super::pool::DisjointSlice;
use super::simd::{LANES, Simd, prefetch, with_simd};
use super::{Cpu, with_scratch};
use crate::{AttentionParams, Dtype, KvLayout, KvSlot};

/// The most queries in a work item.
const ITEM_QUERIES: usize = 32;
/// With at least this many queries, it pays to convert a block of cache entries to f32 once for all
/// of them.
const MIN_QUERIES_TO_WIDEN: usize = 8;

/// One thread's unit of work: some of a segment's queries. Query `row * group + i` is the `i`th of
/// a row's query heads that share a KV head.
pub(super) struct AttentionItem {
    segment: usize,
    queries: Range<usize>,
}

pub(super) fn attend(
    cpu: &mut Cpu,
    qkv: &CpuRows,
    plan: &CpuAttentionPlan,
    attention: &AttentionParams<CpuRows>,
    cache: &CpuKvCache,
    out: &mut CpuRows,
) {
    let layout = cache.layout;
    let heads = layout.heads;
    let group = heads.num_heads / heads.num_kv_heads;
    cpu.items.clear();
    for (segment, span) in plan.batch.segments.iter().enumerate() {
        let (start, end) = (span.rows.start * group, span.rows.end * group);
        let item = |first| AttentionItem { segment, queries: first..end.min(first + ITEM_QUERIES) };
        cpu.items.extend((start..end).step_by(ITEM_QUERIES).map(item));
    }

    let out = DisjointSlice::new(out.reshape(qkv.len(), heads.num_heads * heads.head_size));
    let job = AttentionJob { qkv, plan, attention, layout, out };
    let target = cpu.target;
    let items = &cpu.items;
    let keys: usize = plan.batch.key_limits.iter().map(|&limit| limit as usize).sum();
    cpu.pool.run(
        heads.num_kv_heads * items.len(),
        keys * heads.num_heads * heads.head_size,
        |index| {
            let (head, item) = (index / items.len(), &items[index % items.len()]);
            with_scratch(|scratch| match layout.dtype {
                Dtype::F32 => {
                    with_simd!(target, |s| job.run::<_, F32Vector>(
                        s,
                        cache.pages.as_slice(),
                        item,
                        head,
                        scratch
                    ))
                }
                Dtype::Bf16 => {
                    with_simd!(target, |s| job.run::<_, [u16; LANES]>(
                        s,
                        cache.pages.as_slice(),
                        item,
                        head,
                        scratch
                    ))
                }
            });
        },
    );
}

/// The arguments of one call of [`attend`], which all threads share.
struct AttentionJob<'a> {
    qkv: &'a CpuRows,
    plan: &'a CpuAttentionPlan,
    attention: &'a AttentionParams<'a, CpuRows>,
    layout: KvLayout,
    out: DisjointSlice<'a, f32>,
}

impl AttentionJob<'_> {
    /// Computes the queries of `item` that belong to the KV head `head`.
    #[inline(always)]
    fn run<S: Simd, T: KvVector>(
        &self,
        s: S,
        pages: &[T],
        item: &AttentionItem,
        head: usize,
        scratch: &mut CpuRows,
    ) {
        let batch = &self.plan.batch;
        let heads = self.layout.heads;
        let group = heads.num_heads / heads.num_kv_heads;
        let count = item.queries.len();
        let entry = self.layout.entry_len();
        // A query's row, and its first column in both `qkv` and the output.
        let locate =
            |query: usize| (query / group, (head * group + query % group) * heads.head_size);
        let limit = |query: usize| batch.key_limits[query / group] as usize;
        let longest = item.queries.clone().map(limit).max().unwrap_or(0);
        let slots = &batch.key_slots[batch.segments[item.segment].keys.clone()][..longest];
        let [keys, values] = KvStrip::of(&self.layout, self.attention.layer, head)
            .map(|strip| HeadEntries { pages, strip, slots });

        let stride = longest.next_multiple_of(LANES);
        // Scratch holds a block of entries in f32, a vector for each query, and each query's
        // scores. The vectors are first the queries, and later the weighted sums of the values.
        let scratch = scratch.reshape(1, (KV_BLOCK + count) * entry + count * stride);
        let (widened_block, rest) = scratch.split_at_mut(KV_BLOCK * entry);
        let widened_block = widened_block.as_chunks_mut().0;
        let (vectors, scores) = rest.split_at_mut(count * entry);
        (0..KV_BLOCK).for_each(|index| keys.prefetch(index));
        vectors.fill(0.0);
        for (query, out) in item.queries.clone().zip(vectors.chunks_exact_mut(entry)) {
            let (row, column) = locate(query);
            let source = &self.qkv.row(row)[column..][..heads.head_size];
            normalise(s, source, self.attention.query_norm, &mut out[..heads.head_size]);
            self.plan.rotate(row, out);
        }

        keys.sweep(
            s,
            Phase::Score,
            vectors,
            ScoreTable { values: scores, stride },
            widened_block,
            Some(values),
        );

        let mut totals = [0.0; ITEM_QUERIES];
        for ((query, scores), total) in
            item.queries.clone().zip(scores.chunks_exact_mut(stride)).zip(&mut totals)
        {
            let (visible, masked) = scores.split_at_mut(limit(query));
            *total = exponentiate(s, visible, self.attention.scale);
            masked.fill(0.0);
        }

        vectors.fill(0.0);
        values.sweep(
            s,
            Phase::SumValues,
            vectors,
            ScoreTable { values: scores, stride },
            widened_block,
            None,
        );

        for ((query, sums), total) in
            item.queries.clone().zip(vectors.chunks_exact(entry)).zip(totals)
        {
            let (row, column) = locate(query);
            // SAFETY: each query head of each row belongs to exactly one work item, so no other
            // thread takes this part of the output.
            let out = unsafe {
                self.out.slice(row * heads.num_heads * heads.head_size + column, heads.head_size)
            };
            for (out, sum) in out.iter_mut().zip(sums) {
                *out = sum / total;
            }
        }
    }
}

/// One head's keys, or its values, in the order that a sequence sees them.
#[derive(Clone, Copy)]
struct HeadEntries<'a, T> {
    pages: &'a [T],
    strip: KvStrip,
    slots: &'a [KvSlot],
}

impl<T: KvVector> HeadEntries<'_, T> {
    /// Prefetches the entry at `index`, if there is one. Pages are scattered, so the hardware
    /// cannot guess which entries come next.
    #[inline(always)]
    fn prefetch(self, index: usize) {
        if let Some(&slot) = self.slots.get(index) {
            let start = self.pages.as_ptr().wrapping_add(self.strip.offset(slot)).cast::<u8>();
            for line in (0..self.strip.entry * size_of::<T>()).step_by(64) {
                prefetch(start.wrapping_add(line));
            }
        }
    }

    /// Runs one phase over all the entries, a block at a time, while it prefetches the next block.
    /// During the last block it prefetches the first block of `next_entries`.
    #[inline(always)]
    fn sweep<S: Simd>(
        self,
        s: S,
        phase: Phase,
        vectors: &mut [f32],
        scores: ScoreTable,
        widened_block: &mut [F32Vector],
        next_entries: Option<Self>,
    ) {
        let (vectors, len) = (vectors.as_chunks_mut().0, self.strip.entry);
        for (start, slots) in (0..).step_by(KV_BLOCK).zip(self.slots.chunks(KV_BLOCK)) {
            let scores = ScoreTable { values: &mut scores.values[start..], stride: scores.stride };
            let (next, shift) = match next_entries {
                Some(next_entries) if start + KV_BLOCK >= self.slots.len() => (next_entries, 0),
                _ => (self, start + KV_BLOCK),
            };
            let mut entries: [&[T]; KV_BLOCK] = [&[]; KV_BLOCK];
            for (entry, &slot) in entries.iter_mut().zip(slots) {
                *entry = &self.pages[self.strip.offset(slot)..][..len];
            }
            let entries = &entries[..slots.len()];
            if vectors.len() < MIN_QUERIES_TO_WIDEN * len {
                phase.run(s, entries, vectors, scores, |index| next.prefetch(shift + index));
                continue;
            }
            let mut widened: [&[F32Vector]; KV_BLOCK] = [&[]; KV_BLOCK];
            for (index, (entry, widened_block)) in
                entries.iter().zip(widened_block.chunks_exact_mut(len)).enumerate()
            {
                next.prefetch(shift + index);
                for (widened_block, vector) in widened_block.iter_mut().zip(*entry) {
                    *widened_block = s.to_array(vector.load(s));
                }
                widened[index] = widened_block;
            }
            phase.run(s, &widened[..slots.len()], vectors, scores, |_| ());
        }
    }
}
