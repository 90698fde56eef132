//! Times attention in decoding, with drafts and on prompts, for the shapes of some real models.

use gyre_kernels::*;

use super::ceilings::Ceilings;
use super::{Rows, best_seconds, random};

/// A model's name and heads, and the layers that one KV page holds.
const MODELS: [(&str, Heads, usize); 3] = [
    ("Ouro-1.4B", Heads { num_heads: 16, num_kv_heads: 16, head_size: 128 }, 24),
    ("SmolLM2-360M", Heads { num_heads: 15, num_kv_heads: 5, head_size: 64 }, 32),
    ("GPT-2", Heads { num_heads: 12, num_kv_heads: 12, head_size: 64 }, 12),
];
/// Decoding goes through at least this much cache, so that none of it stays in the processor.
const MIN_CACHE_BYTES: usize = 256 << 20;
/// A prompt is all arithmetic, so a few layers of it are enough.
const PROMPT_LAYERS: usize = 2;

/// A batch of sequences with as many keys each, of which the last `rows` attend.
#[derive(Clone, Copy)]
struct Workload {
    sequences: usize,
    rows: usize,
    keys: usize,
}

impl Workload {
    fn pages(self) -> usize {
        self.sequences * self.keys / KvLayout::PAGE_SLOTS
    }

    /// The batch, with its entries in the pages from `first_page` on.
    fn metadata(self, first_page: usize) -> AttentionMetadata {
        let Self { sequences, rows, keys } = self;
        let page_slots = KvLayout::PAGE_SLOTS;
        let slot = |i| KvSlot::new((first_page + i / page_slots) as u32, i % page_slots);
        let mut batch = AttentionMetadata {
            key_slots: (0..sequences * keys).map(slot).collect(),
            ..AttentionMetadata::default()
        };
        for i in 0..sequences {
            batch.segments.push(AttentionSegment {
                rows: i * rows..(i + 1) * rows,
                keys: i * keys..(i + 1) * keys,
            });
            for position in keys - rows..keys {
                batch.positions.push(position as u32);
                batch.key_limits.push(position as u32 + 1);
                batch.slot_mapping.push(Some(slot(i * keys + position)));
            }
        }
        batch
    }
}

/// Reports every workload with a cache in `dtype`, and with one in int8.
pub(crate) fn run(cpu: &mut Cpu, ceilings: &Ceilings, dtype: Dtype) {
    let workloads = [(1, 1, 3072), (1, 8, 3072), (16, 1, 96), (1, 512, 512), (1, 512, 3072)];
    for (name, heads, layers) in MODELS {
        for format in [dtype.into(), KvFormat::Int8] {
            for (sequences, rows, keys) in workloads {
                let layout = KvLayout { heads, layers, format };
                let rates = measure(cpu, ceilings, layout, Workload { sequences, rows, keys });
                println!(
                    "attention {name:<12} {format:<4} {sequences:>2} x {rows:>3} rows, {keys:>4} keys {rates}"
                );
            }
        }
    }
}

fn measure(cpu: &mut Cpu, ceilings: &Ceilings, layout: KvLayout, workload: Workload) -> String {
    let Heads { num_heads, num_kv_heads, head_size } = layout.heads;
    let batch_bytes = workload.pages() * layout.page_bytes();
    let (num_batches, num_layers) = match workload.rows {
        ..=KvLayout::PAGE_SLOTS => (MIN_CACHE_BYTES.div_ceil(batch_bytes), layout.layers),
        _ => (1, PROMPT_LAYERS),
    };
    let layers = Vec::from_iter((0..num_layers).map(|index| AttentionParams {
        layer: KvLayer { index, num_layers: layout.layers },
        query_norm: None,
        key_norm: None,
        scale: (head_size as f32).sqrt().recip(),
    }));
    let plans = |cpu: &mut Cpu, workload: Workload| {
        Vec::from_iter((0..num_batches).map(|batch| {
            let mut plan = Default::default();
            cpu.plan_attention(&workload.metadata(batch * workload.pages()), None, &mut plan);
            plan
        }))
    };

    let mut cache = cpu.allocate_kv_cache(layout, num_batches * workload.pages()).unwrap();
    let width = (num_heads + 2 * num_kv_heads) * head_size;
    let qkv = random(cpu, workload.sequences * workload.keys, width);
    for plan in plans(cpu, Workload { rows: workload.keys, ..workload }) {
        for layer in &layers {
            cpu.store_kv(&qkv, &plan, layer, &mut cache);
        }
    }

    let qkv = random(cpu, workload.sequences * workload.rows, width);
    let plans = plans(cpu, workload);
    let mut out = Rows::default();
    let seconds = best_seconds(|| {
        for plan in &plans {
            for layer in &layers {
                cpu.attend(&qkv, plan, layer, &cache, &mut out);
            }
        }
    });
    let calls = num_batches * num_layers;
    let pairs = workload.metadata(0).key_limits.iter().sum::<u32>() as usize;
    let peak = match layout.format {
        KvFormat::F32 => ceilings.f32,
        KvFormat::Bf16 => ceilings.bf16,
        KvFormat::Int8 => ceilings.int8,
    };
    let bytes = calls * batch_bytes / layout.layers;
    ceilings.rates(bytes as f64, (calls * pairs * 4 * num_heads * head_size) as f64, peak, seconds)
}
