//! The KV pool, and the launches of attention.

use std::cell::Cell;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::driver::{DeviceBuffer, Result};
use super::kernels::{DevicePtr, ListHandle, NONE};
use super::queue::LaunchQueue;
use super::rows::{CudaRows, NormArg};
use super::script::{LaunchConfig, padded_rows};
use crate::{
    AttentionMetadata, AttentionParams, DeviceError, Dtype, Heads, KvFormat, KvLayer, KvLayout,
    KvSlot, Rope,
};

// These constants must match `device/attention.cu` and `device/rope.cu`.
const THREADS: usize = 128;
/// Heads that one block of the RoPE kernels takes.
const HEADS_PER_BLOCK: usize = 4;
/// Keys that a block holds in shared memory at a time.
const TILE_KEYS: usize = 32;
/// A long history is dealt out to its parts in chunks of this many keys.
const CHUNK_KEYS: usize = 256;
/// The most blocks that share one query's keys, as in FlashDecoding's split over the keys.
const MAX_PARTS: usize = 8;
/// Keys whose slots are described together.
const RUN_KEYS: usize = 16;
const MAX_HEAD_SIZE: usize = 128;

/// The pool of KV pages.
pub struct CudaKvCache {
    layout: KvLayout,
    /// The type of the cached values.
    dtype: Dtype,
    pages: DeviceBuffer,
}

/// One layer's part of the KV pool, as a kernel argument: `Cache` in `device/cache.cuh`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct KvCacheArg {
    layer: DevicePtr,
    page_bytes: u64,
    slots_per_page: u32,
    entry_len: u32,
    value_bytes: u32,
    query_heads: u32,
    kv_heads: u32,
    head_size: u32,
}

/// A batch's rotations, as a kernel argument: `Rope` in `device/rope.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct RopeArg {
    rotations: DevicePtr,
    pairs: u32,
    interleaved: u32,
}

/// Fails unless the kernels support this layout. Returns the type of the cached values.
pub(super) fn check_layout(layout: KvLayout) -> Result<Dtype> {
    let size = layout.heads.head_size;
    if size > MAX_HEAD_SIZE {
        let problem = format!(
            "attention heads have {size} values, and the GPU kernels take {MAX_HEAD_SIZE} at most"
        );
        return Err(DeviceError::Failed(problem));
    }
    match layout.format {
        KvFormat::F32 => Ok(Dtype::F32),
        KvFormat::Bf16 => Ok(Dtype::Bf16),
        KvFormat::Int8 => Err(DeviceError::Failed(
            "the GPU kernels have no int8 KV cache, which --kv-cache-dtype asks for".into(),
        )),
    }
}

/// The highest page and the highest index among some slots.
fn highest_slot<'a>(slots: impl Iterator<Item = &'a KvSlot>) -> [usize; 2] {
    slots.fold([0; 2], |[page, index], slot| {
        [page.max(slot.page() as usize), index.max(slot.index())]
    })
}

impl CudaKvCache {
    pub(super) fn new(queue: &LaunchQueue, layout: KvLayout, pages: usize) -> Result<Self> {
        let dtype = check_layout(layout)?;
        let pages = queue.gpu.allocate(pages.saturating_mul(layout.page_bytes()))?;
        Ok(Self { layout, dtype, pages })
    }

    /// The argument for one layer. Panics unless the highest page and slot index are in the pool.
    fn view(&self, layer: KvLayer, [page, index]: [usize; 2]) -> KvCacheArg {
        let layout = self.layout;
        let heads = layout.heads;
        let slots = layout.slots_per_page(layer.num_layers);
        assert!(
            layer.index < layer.num_layers && layer.num_layers <= layout.layers,
            "no such layer"
        );
        assert!(page < self.pages.bytes / layout.page_bytes() && index < slots, "no such slot");
        let layer_bytes = 2 * heads.num_kv_heads * slots * layout.entry_bytes();
        KvCacheArg {
            layer: self.pages.ptr.byte_offset(layer.index * layer_bytes),
            page_bytes: layout.page_bytes() as u64,
            slots_per_page: slots as u32,
            entry_len: layout.entry_len() as u32,
            value_bytes: self.dtype.size() as u32,
            query_heads: heads.num_heads as u32,
            kv_heads: heads.num_kv_heads as u32,
            head_size: heads.head_size as u32,
        }
    }

    pub(super) fn average(
        &mut self,
        queue: &mut LaunchQueue,
        from: &[KvSlot],
        to: KvSlot,
        layers: usize,
    ) {
        let slots = from.iter().chain([&to]);
        let view = self.view(KvLayer { index: 0, num_layers: layers }, highest_slot(slots.clone()));
        let slots = queue.list(&Vec::from_iter(slots.map(|slot| slot.0)));
        queue.average_kv(
            LaunchConfig::new([2 * layers * self.layout.heads.num_kv_heads, 1, 1], 32),
            slots,
            view,
        );
    }
}

/// A batch's attention metadata in the form that the kernels read, with its RoPE rotations.
#[derive(Default)]
pub struct CudaAttentionPlan {
    slot_mapping: Vec<u32>,
    key_limits: Vec<u32>,
    /// Each segment's rows, and the index of its first run in `runs`.
    segments: Vec<(Range<usize>, usize)>,
    /// The key slots, in runs of 16. A run is its first slot, and either `NONE` if its slots are
    /// consecutive, or where they are listed in `scattered_slots`.
    runs: Vec<[u32; 2]>,
    scattered_slots: Vec<u32>,
    /// The highest page and the highest slot index that the batch uses, for bounds checks.
    highest_slot: [usize; 2],
    /// True if a row's limit exceeds the keys that its segment lists. That is allowed in a pass
    /// that only stores keys and values, and does not attend.
    lacks_keys: bool,
    rotations: CudaRows,
    interleaved: bool,
    lists: Cell<Option<PlanLists>>,
}

/// A plan's lists, once they are in the descriptor. All the layers of a pass share them.
#[derive(Clone, Copy)]
struct PlanLists {
    /// What the lists were made for: the queue's epoch, the query heads for each KV head, and the
    /// queries in a work item. If any of these changes, they are made again.
    made_for: (u64, usize, usize),
    slot_mapping: ListHandle,
    key_limits: ListHandle,
    runs: ListHandle,
    scattered_slots: ListHandle,
    items: ListHandle,
    blocks: usize,
    parts: usize,
}

impl CudaAttentionPlan {
    pub(super) fn set(
        &mut self,
        queue: &mut LaunchQueue,
        batch: &AttentionMetadata,
        rope: Option<&Rope>,
    ) {
        let len = batch.positions.len();
        assert!(batch.slot_mapping.len() == len && batch.key_limits.len() == len);
        self.slot_mapping.clear();
        self.slot_mapping
            .extend(batch.slot_mapping.iter().map(|slot| slot.map_or(NONE, |slot| slot.0)));
        self.key_limits.clone_from(&batch.key_limits);
        self.highest_slot =
            highest_slot(batch.key_slots.iter().chain(batch.slot_mapping.iter().flatten()));
        self.lacks_keys = false;
        self.lists.take();
        self.segments.clear();
        self.runs.clear();
        self.scattered_slots.clear();
        for segment in &batch.segments {
            self.segments.push((segment.rows.clone(), self.runs.len()));
            let longest = batch.key_limits[segment.rows.clone()]
                .iter()
                .max()
                .map_or(0, |&limit| limit as usize);
            let keys = &batch.key_slots[segment.keys.clone()];
            self.lacks_keys |= longest > keys.len();
            for run in keys[..longest.min(keys.len())].chunks(RUN_KEYS) {
                if (run[0].0..).zip(run).all(|(next, slot)| slot.0 == next) {
                    self.runs.push([run[0].0, NONE]);
                } else {
                    self.runs.push([run[0].0, self.scattered_slots.len() as u32]);
                    self.scattered_slots.extend(run.iter().map(|slot| slot.0));
                }
            }
        }

        let pairs = rope.map_or(0, |rope| rope.frequencies.len());
        let rotations = self.rotations.reshape(queue, len, 2 * pairs);
        let Some(Rope { frequencies, amplitude, interleaved }) = rope else { return };
        self.interleaved = *interleaved;
        let positions = queue.list(&batch.positions);
        let frequencies = queue.list(frequencies);
        let grid = LaunchConfig::new([padded_rows(len), 1, 1], 32);
        queue.find_rotations(grid, positions, frequencies, *amplitude, rotations);
    }

    /// Puts the plan's lists into the descriptor, unless an earlier layer of this pass has done so.
    fn lists_in_descriptor(&self, queue: &mut LaunchQueue, layout: KvLayout) -> PlanLists {
        let group = layout.heads.num_heads / layout.heads.num_kv_heads;
        let item_queries = if layout.format == KvFormat::F32 { 16 } else { 64 };
        let made_for = (queue.epoch, group, item_queries);
        if let Some(lists) = self.lists.get().filter(|lists| lists.made_for == made_for) {
            return lists;
        }
        let mut items = Vec::new();
        for (rows, runs) in &self.segments {
            for first in (rows.start * group..rows.end * group).step_by(item_queries) {
                let end = (first + item_queries).min(rows.end * group);
                let longest = self.key_limits[first / group..end.div_ceil(group)]
                    .iter()
                    .fold(0, |a, &b| a.max(b));
                // These are the fields of `Item` in `device/attention.cu`.
                items.push([first as u32, (end - first) as u32, *runs as u32, longest]);
            }
        }
        let longest = self.key_limits.iter().max().map_or(0, |&limit| limit as usize);
        let lists = PlanLists {
            made_for,
            slot_mapping: queue.list(&self.slot_mapping),
            key_limits: queue.list(&self.key_limits),
            runs: queue.list(&self.runs),
            scattered_slots: queue.list(&self.scattered_slots),
            items: queue.list(&items),
            blocks: padded_rows(items.len()),
            parts: longest.div_ceil(CHUNK_KEYS).next_power_of_two().min(MAX_PARTS),
        };
        self.lists.set(Some(lists));
        lists
    }

    /// Checks the shape of `qkv`, and returns its address and the RoPE argument.
    fn qkv_and_rope(&self, qkv: &CudaRows, heads: Heads) -> (DevicePtr, RopeArg) {
        assert!(self.rotations.width <= heads.head_size);
        let pairs = self.rotations.width as u32 / 2;
        let interleaved = self.interleaved.into();
        let rope = RopeArg { rotations: self.rotations.ptr(), pairs, interleaved };
        (
            qkv.ptr_checking_shape(
                self.key_limits.len(),
                (heads.num_heads + 2 * heads.num_kv_heads) * heads.head_size,
            ),
            rope,
        )
    }

    pub(super) fn store(
        &self,
        queue: &mut LaunchQueue,
        qkv: &CudaRows,
        attention: &AttentionParams<CudaRows>,
        cache: &CudaKvCache,
    ) {
        let heads = cache.layout.heads;
        let view = cache.view(attention.layer, self.highest_slot);
        let slot_mapping = self.lists_in_descriptor(queue, cache.layout).slot_mapping;
        let norm = NormArg::new(attention.key_norm, heads.head_size);
        let grid = LaunchConfig::new(
            [padded_rows(qkv.len), (2 * heads.num_kv_heads).div_ceil(HEADS_PER_BLOCK), 1],
            THREADS,
        );
        let (qkv, rope) = self.qkv_and_rope(qkv, heads);
        queue.store_kv(grid, qkv, slot_mapping, norm, rope, view);
    }

    pub(super) fn attend(
        &self,
        queue: &mut LaunchQueue,
        qkv: &CudaRows,
        attention: &AttentionParams<CudaRows>,
        cache: &CudaKvCache,
        [queries, partials]: &mut [CudaRows; 2],
        out: &mut CudaRows,
    ) {
        let layout = cache.layout;
        let view = cache.view(attention.layer, self.highest_slot);
        let len = qkv.len;
        let heads = layout.heads;
        let entry = layout.entry_len();
        assert!(!self.lacks_keys, "a limit is beyond its segment's keys");
        let PlanLists { key_limits, runs, scattered_slots, items, blocks, parts, .. } =
            self.lists_in_descriptor(queue, layout);
        let (qkv, rope) = self.qkv_and_rope(qkv, heads);
        let norm = NormArg::new(attention.query_norm, heads.head_size);
        let queries = queries.reshape(queue, len * heads.num_heads, entry);
        let grid = LaunchConfig::new(
            [padded_rows(len), heads.num_heads.div_ceil(HEADS_PER_BLOCK), 1],
            THREADS,
        );
        queue.place_queries(grid, qkv, key_limits, norm, rope, view, queries);

        let out = out.reshape(queue, len, heads.num_heads * heads.head_size);
        let partials = if parts > 1 {
            partials.reshape(queue, len * heads.num_heads * parts, heads.head_size + 2)
        } else {
            DevicePtr::NULL
        };
        let attend = match cache.dtype {
            Dtype::F32 => LaunchQueue::attend_f32,
            Dtype::Bf16 if entry <= 64 => LaunchQueue::attend_bf16_64,
            Dtype::Bf16 => LaunchQueue::attend_bf16_128,
        };
        // Shared memory holds two tiles, each of keys and of values, with 16 bytes of padding for
        // each entry.
        let shared_bytes = 4 * TILE_KEYS * (layout.entry_bytes() + 16);
        let grid = LaunchConfig {
            shared_bytes,
            ..LaunchConfig::new([blocks, heads.num_kv_heads, parts], THREADS)
        };
        attend(
            queue,
            grid,
            items,
            runs,
            scattered_slots,
            key_limits,
            queries,
            partials,
            out,
            attention.scale,
            view,
        );
        if parts > 1 {
            let grid = LaunchConfig::new(
                [padded_rows(len), heads.num_heads, 1],
                heads.head_size.next_multiple_of(32),
            );
            queue.merge_parts(grid, partials, key_limits, parts, heads.head_size, out);
        }
    }
}
