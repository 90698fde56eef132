//! The KV pool, and writing to it.
//!
//! Within a page the order is layer, head, keys then values, slot: attention reads one head at a
//! time, and finds neighbouring tokens side by side.

use bytemuck::{cast_slice, cast_slice_mut};

use super::attention::int8;
use super::math::{add, from_bf16, normalise, to_bf16};
use super::memory::{CpuRows, MappedBuffer};
use super::plan::CpuAttentionPlan;
use super::pool::DisjointSlice;
use super::simd::with_simd;
use super::{Cpu, with_scratch};
use crate::{AttentionParams, DeviceError, KvFormat, KvLayer, KvLayout, KvSlot};

/// Attention loads whole cache lines, so it may read this far past the last entry of the pool.
const OVERREAD_BYTES: usize = 64;

/// The pool of KV pages.
pub struct CpuKvCache {
    pub(super) layout: KvLayout,
    pub(super) pages: MappedBuffer,
}

impl CpuKvCache {
    pub(super) fn new(layout: KvLayout, pages: usize) -> Result<Self, DeviceError> {
        let bytes = pages.saturating_mul(layout.page_bytes()).saturating_add(OVERREAD_BYTES);
        Ok(Self { layout, pages: MappedBuffer::new(bytes)? })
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

/// Where one head of one layer keeps its keys, or its values, within every page.
#[derive(Clone, Copy)]
pub(super) struct KvStrip {
    page_bytes: usize,
    start: usize,
    slots: usize,
    entry_bytes: usize,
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
        let (page_bytes, entry_bytes) = (layout.page_bytes(), layout.entry_bytes());
        let first = 2 * (layer.index * layout.heads.num_kv_heads + head);
        [first, first + 1].map(|strip| Self {
            page_bytes,
            start: strip * slots * entry_bytes,
            slots,
            entry_bytes,
        })
    }

    /// The strip's size, which is also how far the next one is: a head's values follow its keys,
    /// and the next head's keys follow those.
    #[inline(always)]
    pub(super) fn bytes(self) -> usize {
        self.slots * self.entry_bytes
    }

    /// Where a slot's entry starts, in bytes from the start of the pool.
    #[inline(always)]
    pub(super) fn offset(self, slot: KvSlot) -> usize {
        slot.page() as usize * self.page_bytes + self.start + slot.index() * self.entry_bytes
    }
}

/// Writes one head's key or value as a cache entry. For int8 the values must have been turned by
/// [`int8::hadamard`].
#[inline(always)]
fn encode(format: KvFormat, values: &[f32], entry: &mut [u8]) {
    match format {
        KvFormat::F32 => entry.copy_from_slice(cast_slice(values)),
        KvFormat::Bf16 => {
            for (bits, &value) in cast_slice_mut(entry).iter_mut().zip(values) {
                *bits = to_bf16(value);
            }
        }
        KvFormat::Int8 => int8::encode(values, entry),
    }
}

/// Adds to `sums` the values that [`encode`] wrote to an entry.
fn add_decoded(format: KvFormat, entry: &[u8], sums: &mut [f32]) {
    match format {
        KvFormat::F32 => add(cast_slice(entry), sums),
        KvFormat::Bf16 => {
            for (sum, &bits) in sums.iter_mut().zip(cast_slice(entry)) {
                *sum += from_bf16(bits);
            }
        }
        KvFormat::Int8 => {
            let scale = int8::scale(entry, sums.len());
            for (sum, &code) in sums.iter_mut().zip(entry) {
                *sum += f32::from(code.cast_signed()) * scale;
            }
        }
    }
}

/// Normalises and rotates each row's keys, and writes its keys and values to its slot.
pub(super) fn store(
    cpu: &mut Cpu,
    qkv: &CpuRows,
    plan: &CpuAttentionPlan,
    attention: &AttentionParams<CpuRows>,
    cache: &mut CpuKvCache,
) {
    let target = cpu.target;
    let layout = cache.layout;
    let heads = layout.heads;
    let pages = DisjointSlice::new(cache.pages.as_mut_slice::<u8>());
    cpu.pool.run(
        heads.num_kv_heads,
        qkv.len() * heads.num_kv_heads * heads.head_size * 2,
        |head| {
            let [keys, values] = KvStrip::of(&layout, attention.layer, head);
            with_scratch(|scratch| {
                let padded = scratch.reshape(1, layout.entry_len());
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
                            normalise(s, source, norm, &mut padded[..heads.head_size]);
                            padded[heads.head_size..].fill(0.0);
                            if is_key {
                                plan.rotate(row, padded);
                            }
                            if layout.format == KvFormat::Int8 {
                                int8::hadamard(s, padded);
                            }
                            // SAFETY: the slot's index was checked above, so its entry lies within
                            // this KV head's strip, and only this thread writes that head.
                            let entry =
                                unsafe { pages.slice(strip.offset(slot), strip.entry_bytes) };
                            encode(layout.format, padded, entry);
                        }
                    }
                });
            });
        },
    );
}

/// Writes the mean of the slots `from` to the slot `to`. Int8 entries are averaged as they are
/// stored, since the mean of turned vectors is their mean, turned.
pub(super) fn average(from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut CpuKvCache) {
    let layout = cache.layout;
    let pages = cache.pages.as_mut_slice::<u8>();
    let layers = (0..layers).map(|index| KvLayer { index, num_layers: layers });
    let heads =
        layers.flat_map(|layer| (0..layout.heads.num_kv_heads).map(move |head| (layer, head)));
    let mut mean = vec![0.0; layout.entry_len()];
    for strip in heads.flat_map(|(layer, head)| KvStrip::of(&layout, layer, head)) {
        let entry = |slot| strip.offset(slot)..strip.offset(slot) + strip.entry_bytes;
        mean.fill(0.0);
        for &slot in from {
            add_decoded(layout.format, &pages[entry(slot)], &mut mean);
        }
        for sum in &mut mean {
            *sum /= from.len() as f32;
        }
        encode(layout.format, &mean, &mut pages[entry(to)]);
    }
}
