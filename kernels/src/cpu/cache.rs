//! The KV pool, and writing to it.
//!
//! Within a page the order is layer, head, keys then values, slot: attention reads one head at a
//! time, and finds neighbouring tokens side by side.

use bytemuck::Pod;

use super::math::{from_bf16, normalise, to_bf16};
use super::memory::{CpuRows, MappedBuffer};
use super::plan::CpuAttentionPlan;
use super::pool::DisjointSlice;
use super::simd::{LANES, Simd, with_simd};
use super::{Cpu, with_scratch};
use crate::{AttentionParams, DeviceError, Dtype, KvLayer, KvLayout, KvSlot};

/// The pool of KV pages.
pub struct CpuKvCache {
    pub(super) layout: KvLayout,
    pub(super) pages: MappedBuffer,
}

impl CpuKvCache {
    pub(super) fn new(layout: KvLayout, pages: usize) -> Result<Self, DeviceError> {
        Ok(Self { layout, pages: MappedBuffer::new(pages.saturating_mul(layout.page_bytes()))? })
    }

    /// Writes a zero to each of the operating system's pages within one KV page.
    pub(super) fn prefault(&mut self, page: u32) {
        const SMALLEST_OS_PAGE: usize = 4096;
        let page_bytes = self.layout.page_bytes();
        let bytes =
            &mut self.pages.as_mut_slice::<u8>()[page as usize * page_bytes..][..page_bytes];
        for byte in bytes.iter_mut().step_by(SMALLEST_OS_PAGE) {
            *byte = 0;
        }
    }
}

/// Sixteen values of a key or a value, in the cache's format: f32, or the bits of bf16.
pub(super) trait KvVector: Pod + Send + Sync {
    fn narrow(values: &[f32; LANES]) -> Self;
    fn widen(&self) -> [f32; LANES];
    fn load<S: Simd>(&self, s: S) -> S::V;
}

impl KvVector for [f32; LANES] {
    #[inline(always)]
    fn narrow(values: &Self) -> Self {
        *values
    }

    fn widen(&self) -> Self {
        *self
    }

    #[inline(always)]
    fn load<S: Simd>(&self, s: S) -> S::V {
        s.load(self)
    }
}

impl KvVector for [u16; LANES] {
    #[inline(always)]
    fn narrow(values: &[f32; LANES]) -> Self {
        values.map(to_bf16)
    }

    fn widen(&self) -> [f32; LANES] {
        self.map(from_bf16)
    }

    #[inline(always)]
    fn load<S: Simd>(&self, s: S) -> S::V {
        s.load_bf16(self)
    }
}

/// Where one head of one layer keeps its keys, or its values, within every page. Lengths and
/// offsets count vectors of 16 values.
#[derive(Clone, Copy)]
pub(super) struct KvStrip {
    page_len: usize,
    start: usize,
    slots: usize,
    pub(super) entry: usize,
}

impl KvStrip {
    /// The strips of a head: `[keys, values]`.
    pub(super) fn of(layout: &KvLayout, layer: KvLayer, head: usize) -> [Self; 2] {
        assert!(
            layer.index < layer.num_layers
                && layer.num_layers <= layout.layers
                && head < layout.heads.num_kv_heads
        );
        let slots = layout.slots_per_page(layer.num_layers);
        let entry = layout.entry_len() / LANES;
        let page_len = layout.page_bytes() / layout.dtype.size() / LANES;
        let first = 2 * (layer.index * layout.heads.num_kv_heads + head);
        [first, first + 1].map(|strip| Self {
            page_len,
            start: strip * slots * entry,
            slots,
            entry,
        })
    }

    /// Where a slot's entry starts, in vectors from the start of the pool.
    #[inline(always)]
    pub(super) fn offset(self, slot: KvSlot) -> usize {
        slot.page() as usize * self.page_len + self.start + slot.index() * self.entry
    }
}

/// Normalises and rotates each row's keys, and writes its keys and values to its slot.
pub(super) fn store(
    cpu: &mut Cpu,
    qkv: &CpuRows,
    plan: &CpuAttentionPlan,
    layer: &AttentionParams<CpuRows>,
    cache: &mut CpuKvCache,
) {
    match cache.layout.dtype {
        Dtype::F32 => store_as::<[f32; LANES]>(cpu, qkv, plan, layer, cache),
        Dtype::Bf16 => store_as::<[u16; LANES]>(cpu, qkv, plan, layer, cache),
    }
}

fn store_as<T: KvVector>(
    cpu: &mut Cpu,
    qkv: &CpuRows,
    plan: &CpuAttentionPlan,
    attention: &AttentionParams<CpuRows>,
    cache: &mut CpuKvCache,
) {
    let target = cpu.target;
    let layout = cache.layout;
    let heads = layout.heads;
    let pages = DisjointSlice::new(cache.pages.as_mut_slice::<T>());
    cpu.pool.run(
        heads.num_kv_heads,
        qkv.len() * heads.num_kv_heads * heads.head_size * 2,
        |head| {
            let [keys, values] = KvStrip::of(&layout, attention.layer, head);
            with_scratch(|scratch| {
                let entry = scratch.reshape(1, layout.entry_len());
                entry.fill(0.0);
                with_simd!(target, |s| {
                    for (row, &slot) in plan.batch.slot_mapping.iter().enumerate() {
                        let Some(slot) = slot else { continue };
                        assert!(slot.index() < keys.slots);
                        for (strip, is_key) in [(keys, true), (values, false)] {
                            let index = heads.num_heads
                                + head
                                + if is_key { 0 } else { heads.num_kv_heads };
                            let source =
                                &qkv.row(row)[index * heads.head_size..][..heads.head_size];
                            let norm = attention.key_norm.filter(|_| is_key);
                            normalise(s, source, norm, &mut entry[..heads.head_size]);
                            if is_key {
                                plan.rotate(row, entry);
                            }
                            // SAFETY: the slot's index was checked above, so its entry lies within
                            // this KV head's strip, and only this thread writes that head.
                            let out = unsafe { pages.slice(strip.offset(slot), strip.entry) };
                            for (out, values) in out.iter_mut().zip(entry.as_chunks().0) {
                                *out = T::narrow(values);
                            }
                        }
                    }
                });
            });
        },
    );
}

/// Writes the mean of the slots `from` to the slot `to`.
pub(super) fn average(from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut CpuKvCache) {
    match cache.layout.dtype {
        Dtype::F32 => average_as::<[f32; LANES]>(from, to, layers, cache),
        Dtype::Bf16 => average_as::<[u16; LANES]>(from, to, layers, cache),
    }
}

fn average_as<T: KvVector>(from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut CpuKvCache) {
    let layout = cache.layout;
    let pages = cache.pages.as_mut_slice::<T>();
    let layers = (0..layers).map(|index| KvLayer { index, num_layers: layers });
    let heads =
        layers.flat_map(|layer| (0..layout.heads.num_kv_heads).map(move |head| (layer, head)));
    for strip in heads.flat_map(|(layer, head)| KvStrip::of(&layout, layer, head)) {
        for vector in 0..strip.entry {
            let mut sum = [0.0; LANES];
            for &slot in from {
                super::math::add(&pages[strip.offset(slot) + vector].widen(), &mut sum);
            }
            pages[strip.offset(to) + vector] = T::narrow(&sum.map(|sum| sum / from.len() as f32));
        }
    }
}
