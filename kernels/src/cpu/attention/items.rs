//! Dividing a batch's attention among the threads.

use std::ops::Range;

use crate::cpu::plan::CpuAttentionPlan;
use crate::{Heads, KvSlot};

/// The most queries in an item, over all its heads. Those of one KV head share the work of reading
/// and packing each block.
pub(super) const ITEM_QUERIES: usize = 96;
/// Keys are summed in spans of this many, which are then merged in order. That is so whether one
/// thread takes all of a query's spans or several threads share them.
pub(super) const SPAN_KEYS: usize = 512;
/// Items are made small enough, if they can be, for each thread to get this many.
const ITEMS_PER_THREAD: usize = 4;
/// Reading a key takes about as long as this many queries take to use it.
const READ_COST_IN_QUERIES: usize = 8;

/// One thread's unit of work: some queries of one history, in some KV heads, and some of their keys.
#[derive(Clone)]
pub(super) struct AttentionItem {
    /// An index into [`CpuAttentionPlan::histories`].
    pub(super) history: usize,
    /// An item with few queries takes several heads. Neighbouring heads lie side by side in a page,
    /// and memory is faster in long runs.
    pub(super) kv_heads: Range<usize>,
    /// With `group` query heads for each KV head, query `n * group + i` is the `i`th of them in the
    /// history's `n`th row.
    pub(super) queries: Range<usize>,
    /// Counted from the history's first key.
    pub(super) keys: Range<usize>,
    /// If the queries' keys are split among items, where this item's states start among the
    /// partial states.
    pub(super) first_state: Option<usize>,
}

impl AttentionItem {
    pub(super) fn slots<'a>(&self, plan: &'a CpuAttentionPlan) -> &'a [KvSlot] {
        &plan.batch.key_slots[plan.histories[self.history].keys.clone()][self.keys.clone()]
    }

    /// The item has a state for each query in each KV head, ordered by head.
    pub(super) fn num_states(&self) -> usize {
        self.kv_heads.len() * self.queries.len()
    }
}

/// The work of one call of attention.
#[derive(Default)]
pub(super) struct WorkList {
    pub(super) items: Vec<AttentionItem>,
    /// The items that were split, as they were before. Their spans' states follow one another from
    /// `first_state` on.
    pub(super) split_items: Vec<AttentionItem>,
    pub(super) num_partial_states: usize,
    /// Roughly the time that all the items take, in products of a query with a key.
    pub(super) cost: usize,
}

impl WorkList {
    pub(super) fn fill(&mut self, plan: &CpuAttentionPlan, heads: Heads, threads: usize) {
        let group = heads.num_heads / heads.num_kv_heads;
        let cost = |keys: usize, queries: usize| keys * (queries + READ_COST_IN_QUERIES);
        let histories = plan.histories.iter();
        let head_cost =
            histories.map(|history| cost(history.keys.len(), history.rows.len() * group));
        self.cost = heads.num_kv_heads * head_cost.sum::<usize>();
        let max_cost =
            if threads > 1 { self.cost / (threads * ITEMS_PER_THREAD) } else { usize::MAX };

        self.items.clear();
        self.split_items.clear();
        self.num_partial_states = 0;
        for (index, history) in plan.histories.iter().enumerate() {
            let num_queries = history.rows.len() * group;
            let item_queries = num_queries.min(ITEM_QUERIES);
            let max_heads = heads.num_kv_heads.min(ITEM_QUERIES / item_queries);
            // An item that is too large is split by its keys first, and then by its heads.
            let by_spans = max_heads * cost(history.keys.len(), item_queries) > max_cost;
            let item_keys = history.keys.len().min(if by_spans { SPAN_KEYS } else { usize::MAX });
            let item_heads = (max_cost / cost(item_keys, item_queries)).clamp(1, max_heads);
            for kv_heads in equal_parts(0..heads.num_kv_heads, item_heads) {
                for queries in equal_parts(0..num_queries, ITEM_QUERIES) {
                    let rows = &history.rows[queries.start / group..queries.end.div_ceil(group)];
                    let longest = rows.iter().map(|&row| plan.batch.key_limits[row]).max();
                    let item = AttentionItem {
                        history: index,
                        kv_heads: kv_heads.clone(),
                        queries,
                        keys: 0..longest.unwrap_or(0) as usize,
                        first_state: None,
                    };
                    if item.keys.len() > item_keys {
                        self.push_spans(item);
                    } else {
                        self.items.push(item);
                    }
                }
            }
        }
    }

    /// Adds an item for each span of `whole`.
    fn push_spans(&mut self, mut whole: AttentionItem) {
        whole.first_state = Some(self.num_partial_states);
        for start in whole.keys.clone().step_by(SPAN_KEYS) {
            self.items.push(AttentionItem {
                keys: start..whole.keys.end.min(start + SPAN_KEYS),
                first_state: Some(self.num_partial_states),
                ..whole.clone()
            });
            self.num_partial_states += whole.num_states();
        }
        self.split_items.push(whole);
    }
}

/// Cuts a range into the fewest parts of at most `max_len`, whose lengths differ by one at most.
#[inline(always)]
pub(super) fn equal_parts(
    range: Range<usize>,
    max_len: usize,
) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    let count = range.len().div_ceil(max_len);
    let (len, longer) = (range.len() / count.max(1), range.len() % count.max(1));
    let start = move |part: usize| range.start + part * len + part.min(longer);
    (0..count).map(move |part| start(part)..start(part + 1))
}
