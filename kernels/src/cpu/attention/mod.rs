//! Paged attention.
//!
//! A work item is some queries that share a list of keys: neighbouring rows, the query heads of a
//! group, or both. It takes the keys in blocks, as FlashAttention does. Each block is
//! read from memory once, and the scores and the sums of values are small matrix products with an
//! online softmax between them.
//!
//! Prompts and decoding run the same code. Blocks and spans begin at fixed places in a list of keys,
//! and a key that a query cannot see adds exactly nothing to it. So a query's result does not depend
//! on the other queries, on where its entries are stored, or on the number of threads.

mod arithmetic;
mod block;
mod floats;
pub(super) mod int8;
mod items;
mod product;
mod shuffle;
mod softmax;
mod span;

use std::f32::consts::LOG2_E;

use self::arithmetic::{Arithmetic, Bytes, Floats};
use self::block::{BLOCK_VECTORS, Line, PanelShape, unshuffle_channels};
use self::items::{AttentionItem, ITEM_QUERIES, SPAN_KEYS, WorkList};
use self::span::{HeadKeys, PackedQueries, SpanKernel};
use super::cache::{CpuKvCache, KvStrip};
use super::math::normalise;
use super::memory::CpuRows;
use super::plan::CpuAttentionPlan;
use super::pool::{DisjointSlice, ThreadPool};
use super::simd::{LANES, Simd, with_simd};
use super::{Cpu, with_scratch};
use crate::{AttentionParams, Heads, KvFormat, KvLayout};

/// The memory that attention keeps from one call to the next.
#[derive(Default)]
pub(super) struct AttentionScratch {
    work: WorkList,
    /// What the items that have only a span of their queries' keys have gathered.
    partial_states: CpuRows,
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
    let out = out.reshape(qkv.len(), layout.heads.num_heads * layout.heads.head_size);
    let out = DisjointSlice::new(out);
    let job = AttentionJob { qkv, plan, attention, layout, pool: cache.pages.as_slice(), out };
    let (threads, scratch) = (&mut cpu.pool, &mut *cpu.attention);
    match (layout.format, cpu.target) {
        #[cfg(target_arch = "x86_64")]
        (KvFormat::Bf16, super::simd::SimdTarget::Avx512(_, _, Some(bf16))) => {
            job.run(bf16, threads, scratch);
        }
        #[cfg(target_arch = "x86_64")]
        (KvFormat::Int8, super::simd::SimdTarget::Avx512(_, Some(vnni), _)) => {
            job.run(Bytes(vnni), threads, scratch);
        }
        (KvFormat::Int8, target) => with_simd!(target, |s| job.run(Bytes(s), threads, scratch)),
        (KvFormat::F32 | KvFormat::Bf16, target) => {
            with_simd!(target, |s| job.run(Floats(s), threads, scratch));
        }
    }
}

/// The arguments of one call of [`attend`], which all threads share.
struct AttentionJob<'a> {
    qkv: &'a CpuRows,
    plan: &'a CpuAttentionPlan,
    attention: &'a AttentionParams<'a, CpuRows>,
    layout: KvLayout,
    /// The KV pool.
    pool: &'a [u8],
    out: DisjointSlice<'a, f32>,
}

impl AttentionJob<'_> {
    fn run<A: Arithmetic>(&self, a: A, threads: &mut ThreadPool, scratch: &mut AttentionScratch) {
        let AttentionScratch { work, partial_states } = scratch;
        let heads = self.layout.heads;
        work.fill(self.plan, heads, threads.threads());
        let WorkList { items, split_items, num_partial_states, cost } = &*work;
        let state_vectors = self.state_vectors::<A>();
        let partial_states = partial_states.reshape(*num_partial_states, state_vectors * LANES);
        let partial_states = DisjointSlice::new(partial_states.as_chunks_mut::<LANES>().0);
        // The partial states of all the item's spans, if keys have been split.
        let states_of = |item: &AttentionItem| {
            let first = item.first_state?;
            let count = item.keys.len().div_ceil(SPAN_KEYS) * item.num_states();
            // SAFETY: `WorkList::fill` gives the items of one list ranges that do not overlap. The
            // two jobs below run one after the other, and each takes every item of one list once.
            Some(unsafe { partial_states.slice(first * state_vectors, count * state_vectors) })
        };

        threads.run(items.len(), cost * heads.head_size / 8, |index| {
            let item = &items[index];
            let next = self.keys_of(items.get(index + 1).unwrap_or(item));
            with_scratch(|scratch| {
                a.enter(
                    #[inline(always)]
                    || self.attend_item(a, item, next, states_of(item), scratch),
                );
            });
        });

        threads.run(split_items.len(), num_partial_states * heads.head_size, |index| {
            let item = &split_items[index];
            let spans = states_of(item).expect("a split item has partial states");
            let (states, later) = spans.split_at_mut(item.num_states() * state_vectors);
            with_scratch(|scratch| {
                a.enter(
                    #[inline(always)]
                    || {
                        for later in later.chunks_exact(states.len()) {
                            self.merge(a, states, later);
                        }
                        let padded = scratch.reshape(1, self.layout.entry_len());
                        self.write_output(a, item, states, padded);
                    },
                );
            });
        });
    }

    /// The vectors in which one query gathers its result.
    #[inline(always)]
    fn state_vectors<A: Arithmetic>(&self) -> usize {
        PanelShape::new::<A>(&self.layout).state_vectors()
    }

    fn keys_of(&self, item: &AttentionItem) -> HeadKeys<'_> {
        let [strip, _] = KvStrip::of(&self.layout, self.attention.layer, item.kv_heads.start);
        HeadKeys { strip, slots: item.slots(self.plan) }
    }

    /// For each of an item's states, its query's row, and its first column in both `qkv` and the
    /// output.
    #[inline(always)]
    fn locate_queries(&self, item: &AttentionItem) -> impl Iterator<Item = (usize, usize)> {
        let Heads { num_heads, num_kv_heads, head_size } = self.layout.heads;
        let group = num_heads / num_kv_heads;
        let rows = &self.plan.histories[item.history].rows;
        item.kv_heads.clone().flat_map(move |kv_head| {
            let column = move |query: usize| (kv_head * group + query % group) * head_size;
            item.queries.clone().map(move |query| (rows[query / group], column(query)))
        })
    }

    /// Does an item. The result goes to `partial_states` if there are any, and otherwise to the
    /// output. `next` is what this thread will probably read next.
    #[inline(always)]
    fn attend_item<A: Arithmetic>(
        &self,
        a: A,
        item: &AttentionItem,
        next: HeadKeys,
        partial_states: Option<&mut [Line]>,
        scratch: &mut CpuRows,
    ) {
        let layout = self.layout;
        let shape = PanelShape::new::<A>(&layout);
        let count = item.num_states();
        let state_vectors = count * self.state_vectors::<A>();
        let [panel, scores, states, later_states, lanes, padded] = carve(
            scratch,
            [
                shape.panel_vectors,
                item.queries.len() * BLOCK_VECTORS,
                state_vectors,
                state_vectors,
                (count * shape.key_lanes).div_ceil(LANES),
                layout.entry_len() / LANES,
            ],
        );
        let (lanes, padded) = (lanes.as_flattened_mut(), padded.as_flattened_mut());

        let (mut factors, mut key_limits) = ([0.0; ITEM_QUERIES], [0; ITEM_QUERIES]);
        for (query, (row, column)) in self.locate_queries(item).enumerate() {
            self.read_query(a, row, column, padded);
            let scale =
                a.pack_query(padded, &mut lanes[query * shape.key_lanes..][..shape.key_lanes]);
            factors[query] = scale * self.attention.scale * LOG2_E;
            key_limits[query] = self.plan.batch.key_limits[row] as usize;
        }

        let HeadKeys { strip, mut slots } = self.keys_of(item);
        let mut kernel = SpanKernel {
            arithmetic: a,
            layout,
            shape,
            pool: self.pool,
            num_heads: item.kv_heads.len(),
            queries: PackedQueries {
                lanes,
                factors: &factors,
                key_limits: &key_limits[..item.queries.len()],
            },
            panel,
            scores: scores.as_chunks_mut().0,
        };
        let states = partial_states.unwrap_or(states);
        for first_key in item.keys.clone().step_by(SPAN_KEYS) {
            let span;
            (span, slots) = slots.split_at(slots.len().min(SPAN_KEYS));
            let next = if slots.is_empty() { next } else { HeadKeys { strip, slots } };
            let is_first = first_key == item.keys.start;
            let span_states = if is_first { &mut *states } else { &mut *later_states };
            kernel.run(HeadKeys { strip, slots: span }, first_key, next, span_states);
            if !is_first {
                self.merge(a, states, later_states);
            }
        }
        if item.first_state.is_none() {
            self.write_output(a, item, states, padded);
        }
    }

    /// Writes a query to `padded`, in the form in which keys are cached.
    #[inline(always)]
    fn read_query<A: Arithmetic>(&self, a: A, row: usize, column: usize, padded: &mut [f32]) {
        let (query, padding) = padded.split_at_mut(self.layout.heads.head_size);
        let source = &self.qkv.row(row)[column..][..query.len()];
        normalise(a.simd(), source, self.attention.query_norm, query);
        self.plan.rotate(row, query);
        padding.fill(0.0);
        if A::IS_INT8 {
            int8::hadamard(a.simd(), padded);
        }
    }

    /// Adds to each query's state what it has gathered from a later span.
    #[inline(always)]
    fn merge<A: Arithmetic>(&self, a: A, states: &mut [Line], later: &[Line]) {
        let len = self.state_vectors::<A>();
        for (state, later) in states.chunks_exact_mut(len).zip(later.chunks_exact(len)) {
            softmax::merge(a, state, later);
        }
    }

    /// Writes the results of an item's queries, from their `states` after all their keys.
    #[inline(always)]
    fn write_output<A: Arithmetic>(
        &self,
        a: A,
        item: &AttentionItem,
        states: &mut [Line],
        padded: &mut [f32],
    ) {
        let s = a.simd();
        let heads = self.layout.heads;
        let states = states.chunks_exact_mut(self.state_vectors::<A>());
        for ((row, column), state) in self.locate_queries(item).zip(states) {
            let (sums, [total, _]) = softmax::split_state(state);
            unshuffle_channels::<A>(sums, padded);
            if A::IS_INT8 {
                int8::hadamard(s, padded);
            }
            // SAFETY: each query head of each row is finished by exactly one item, so no other
            // thread takes this part of the output.
            let out = unsafe {
                self.out.slice(row * heads.num_heads * heads.head_size + column, heads.head_size)
            };
            let inverse = s.sum(s.load(total)).recip();
            for (out, sum) in out.iter_mut().zip(&*padded) {
                *out = sum * inverse;
            }
        }
    }
}

/// Divides scratch memory into parts with these numbers of vectors.
#[inline(always)]
fn carve<const N: usize>(scratch: &mut CpuRows, lens: [usize; N]) -> [&mut [Line]; N] {
    let mut rest = scratch.reshape(lens.iter().sum(), LANES).as_chunks_mut().0;
    lens.map(|len| rest.split_off_mut(..len).expect("the scratch has room for all the parts"))
}
