//! The KV pool, and the launches of attention.

use std::cell::Cell;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::driver::{Buffer, Result};
use super::kernels::{List, NONE, Ptr};
use super::queue::Queue;
use super::rows::{NormView, Rows};
use super::script::{Grid, bucket};
use crate::{Attention, DeviceError, Dtype, Heads, KvLayer, KvLayout, Ragged, Rope, Slot};

// As `device/attention.cu` and `device/rope.cu` have them.
const THREADS: usize = 128;
const HEADS: usize = 4;
const TILE: usize = 32;
const CHUNK: usize = 256;
const PARTS: usize = 8;
const RUN: usize = 16;
const MAX_HEAD_SIZE: usize = 128;

/// The pool of KV pages.
pub struct Cache {
    layout: KvLayout,
    pages: Buffer,
}

/// One layer's part of it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct CacheView {
    layer: Ptr,
    page_bytes: u64,
    /// Slots in a page, values in an entry, and bytes in a value.
    entries: [u32; 3],
    /// Query heads, KV heads, and their size.
    heads: [u32; 3],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct RopeView {
    rotations: Ptr,
    pairs: u32,
    interleaved: u32,
}

pub(super) fn check_heads(Heads { size, .. }: Heads) -> Result<()> {
    if size > MAX_HEAD_SIZE {
        let problem = format!(
            "attention heads have {size} values, and the GPU kernels take {MAX_HEAD_SIZE} at most"
        );
        return Err(DeviceError::Failed(problem));
    }
    Ok(())
}

/// The highest page and the highest index among some slots.
fn reach<'a>(slots: impl Iterator<Item = &'a Slot>) -> [usize; 2] {
    slots.fold([0; 2], |[page, index], slot| {
        [page.max(slot.page() as usize), index.max(slot.index())]
    })
}

impl Cache {
    pub(super) fn new(queue: &Queue, layout: KvLayout, pages: usize) -> Result<Self> {
        check_heads(layout.heads)?;
        Ok(Self { layout, pages: queue.gpu.allocate(pages.saturating_mul(layout.page_bytes()))? })
    }

    fn view(&self, layer: KvLayer, [page, index]: [usize; 2]) -> CacheView {
        let (layout, Heads { query, kv, size }) = (self.layout, self.layout.heads);
        let entries @ [slots, len, bytes] =
            [layout.slots(layer.of), layout.entry_len(), layout.dtype.size()];
        assert!(layer.index < layer.of && layer.of <= layout.layers, "no such layer");
        assert!(page < self.pages.bytes / layout.page_bytes() && index < slots, "no such slot");
        CacheView {
            layer: self.pages.at.plus(layer.index * 2 * kv * slots * len * bytes),
            page_bytes: layout.page_bytes() as u64,
            entries: entries.map(|size| size as u32),
            heads: [query, kv, size].map(|size| size as u32),
        }
    }

    pub(super) fn average(&mut self, queue: &mut Queue, from: &[Slot], to: Slot, layers: usize) {
        let slots = from.iter().chain([&to]);
        let view = self.view(KvLayer { index: 0, of: layers }, reach(slots.clone()));
        let slots = queue.list(&Vec::from_iter(slots.map(|slot| slot.0)));
        queue.average_kv(Grid::new([2 * layers * self.layout.heads.kv, 1, 1], 32), slots, view);
    }
}

/// A ragged batch with its rotations.
#[derive(Default)]
pub struct Plan {
    writes: Vec<u32>,
    limits: Vec<u32>,
    /// Each segment's rows, and its first run.
    segments: Vec<(Range<usize>, usize)>,
    /// Sixteen keys each: the first slot, and where all are in `loose` unless they are neighbours.
    runs: Vec<[u32; 2]>,
    loose: Vec<u32>,
    reach: [usize; 2],
    /// A pass that only writes need not list them.
    lacks_keys: bool,
    rotations: Rows,
    interleaved: bool,
    posted: Cell<Option<Posted>>,
}

/// A plan in the descriptor, where all the layers of a pass find it.
#[derive(Clone, Copy)]
struct Posted {
    /// The queue's epoch, the query heads of a KV head, and the queries in an item.
    valid: (u64, usize, usize),
    writes: List,
    limits: List,
    runs: List,
    loose: List,
    items: List,
    grid: [usize; 2],
}

impl Plan {
    pub(super) fn set(&mut self, queue: &mut Queue, batch: &Ragged, rope: Option<&Rope>) {
        let len = batch.positions.len();
        assert!(batch.writes.len() == len && batch.limits.len() == len);
        self.writes.clear();
        self.writes.extend(batch.writes.iter().map(|slot| slot.map_or(NONE, |slot| slot.0)));
        self.limits.clone_from(&batch.limits);
        self.reach = reach(batch.keys.iter().chain(batch.writes.iter().flatten()));
        self.lacks_keys = false;
        self.posted.take();
        self.segments.clear();
        self.runs.clear();
        self.loose.clear();
        for segment in &batch.segments {
            self.segments.push((segment.rows.clone(), self.runs.len()));
            let longest =
                batch.limits[segment.rows.clone()].iter().max().map_or(0, |&limit| limit as usize);
            let keys = &batch.keys[segment.keys.clone()];
            self.lacks_keys |= longest > keys.len();
            for run in keys[..longest.min(keys.len())].chunks(RUN) {
                if (run[0].0..).zip(run).all(|(next, slot)| slot.0 == next) {
                    self.runs.push([run[0].0, NONE]);
                } else {
                    self.runs.push([run[0].0, self.loose.len() as u32]);
                    self.loose.extend(run.iter().map(|slot| slot.0));
                }
            }
        }

        let pairs = rope.map_or(0, |rope| rope.frequencies.len());
        let rotations = self.rotations.reshape(queue, len, 2 * pairs);
        let Some(Rope { frequencies, amplitude, interleaved }) = rope else { return };
        self.interleaved = *interleaved;
        let (positions, frequencies) = (queue.list(&batch.positions), queue.list(frequencies));
        let grid = Grid::new([bucket(len), 1, 1], 32);
        queue.find_rotations(grid, positions, frequencies, *amplitude, rotations);
    }

    fn post(&self, queue: &mut Queue, layout: KvLayout) -> Posted {
        let (group, size) = (
            layout.heads.query / layout.heads.kv,
            if layout.dtype == Dtype::F32 { 16 } else { 64 },
        );
        let valid = (queue.epoch, group, size);
        if let Some(posted) = self.posted.get().filter(|posted| posted.valid == valid) {
            return posted;
        }
        let mut items = Vec::new();
        for (rows, runs) in &self.segments {
            for first in (rows.start * group..rows.end * group).step_by(size) {
                let end = (first + size).min(rows.end * group);
                let longest = self.limits[first / group..end.div_ceil(group)]
                    .iter()
                    .fold(0, |a, &b| a.max(b));
                items.push([first as u32, (end - first) as u32, *runs as u32, longest]);
            }
        }
        let longest = self.limits.iter().max().map_or(0, |&limit| limit as usize);
        let posted = Posted {
            valid,
            writes: queue.list(&self.writes),
            limits: queue.list(&self.limits),
            runs: queue.list(&self.runs),
            loose: queue.list(&self.loose),
            items: queue.list(&items),
            grid: [bucket(items.len()), longest.div_ceil(CHUNK).next_power_of_two().min(PARTS)],
        };
        self.posted.set(Some(posted));
        posted
    }

    /// The address of the rows, and their rotations.
    fn heads(&self, qkv: &Rows, Heads { query, kv, size }: Heads) -> (Ptr, RopeView) {
        assert!(self.rotations.width <= size);
        let (pairs, interleaved) = (self.rotations.width as u32 / 2, self.interleaved.into());
        let rope = RopeView { rotations: self.rotations.at(), pairs, interleaved };
        (qkv.of_shape(self.limits.len(), (query + 2 * kv) * size), rope)
    }

    pub(super) fn store(
        &self,
        queue: &mut Queue,
        qkv: &Rows,
        attention: &Attention<Rows>,
        cache: &Cache,
    ) {
        let (heads, view) = (cache.layout.heads, cache.view(attention.layer, self.reach));
        let (writes, norm) =
            (self.post(queue, cache.layout).writes, NormView::new(attention.key_norm, heads.size));
        let grid = Grid::new([bucket(qkv.len), (2 * heads.kv).div_ceil(HEADS), 1], THREADS);
        let (qkv, rope) = self.heads(qkv, heads);
        queue.store_kv(grid, qkv, writes, norm, rope, view);
    }

    pub(super) fn attend(
        &self,
        queue: &mut Queue,
        qkv: &Rows,
        attention: &Attention<Rows>,
        cache: &Cache,
        [queries, partials]: &mut [Rows; 2],
        out: &mut Rows,
    ) {
        let (layout, view, len) = (cache.layout, cache.view(attention.layer, self.reach), qkv.len);
        let (heads, entry) = (layout.heads, layout.entry_len());
        assert!(!self.lacks_keys, "a limit is beyond its segment's keys");
        let Posted { limits, runs, loose, items, grid: [blocks, parts], .. } =
            self.post(queue, layout);
        let ((qkv, rope), norm) =
            (self.heads(qkv, heads), NormView::new(attention.query_norm, heads.size));
        let queries = queries.reshape(queue, len * heads.query, entry);
        let grid = Grid::new([bucket(len), heads.query.div_ceil(HEADS), 1], THREADS);
        queue.place_queries(grid, qkv, limits, norm, rope, view, queries);

        let out = out.reshape(queue, len, heads.query * heads.size);
        let partials = if parts > 1 {
            partials.reshape(queue, len * heads.query * parts, heads.size + 2)
        } else {
            Ptr::NULL
        };
        let attend = match layout.dtype {
            Dtype::F32 => Queue::attend_f32,
            Dtype::Bf16 if entry <= 64 => Queue::attend_bf16_64,
            Dtype::Bf16 => Queue::attend_bf16_128,
        };
        let shared_bytes = 4 * TILE * (entry * layout.dtype.size() + 16);
        let grid = Grid { shared_bytes, ..Grid::new([blocks, heads.kv, parts], THREADS) };
        attend(
            queue,
            grid,
            items,
            runs,
            loose,
            limits,
            queries,
            partials,
            out,
            attention.scale,
            view,
        );
        if parts > 1 {
            let grid = Grid::new([bucket(len), heads.query, 1], heads.size.next_multiple_of(32));
            queue.merge_parts(grid, partials, limits, parts, heads.size, out);
        }
    }
}
