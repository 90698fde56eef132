//! Times matrix products and attention on data too large for the processor's caches, and gives each
//! as a share of the machine's ceiling for it: the slower of reading it and of computing it.
//!
//!     cargo bench -p gyre-kernels --bench kernels [-- ISA bf16|f32|int8|int4]

mod ceilings;

use std::time::Instant;

use gyre_kernels::*;

use self::ceilings::Ceilings;

type Rows = <Cpu as Backend>::Rows;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let isa = arguments.iter().find_map(|argument| argument.parse().ok());
    let dtype = arguments.iter().find_map(|argument| argument.parse().ok()).unwrap_or(Dtype::Bf16);
    let quantization = arguments.iter().find_map(|argument| argument.parse().ok());
    let threads = std::thread::available_parallelism().unwrap().get();
    let mut cpu = Cpu::new(threads, isa).unwrap();
    let ceilings = Ceilings::measure(threads);
    println!("{}\n{ceilings}", cpu.describe());
    matmuls(&mut cpu, &ceilings, dtype, quantization, [3072, 1024]);
    matmuls(&mut cpu, &ceilings, dtype, quantization, [2048, 5632]);
    for (sequences, rows, keys) in [(1, 1, 4096), (16, 1, 96), (1, 512, 512), (1, 512, 4096)] {
        attention(&mut cpu, &ceilings, dtype, [sequences, rows, keys]);
    }
}

fn best_seconds(mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..5).map(time).fold(f64::INFINITY, f64::min)
}

fn random(cpu: &mut Cpu, len: usize, width: usize) -> Rows {
    let row_keys: Vec<_> = (0..len).map(|row| (RngKey::new(row as u64), 1.0)).collect();
    let mut rows = Rows::default();
    cpu.fill_noise(&row_keys, width, &mut rows);
    rows
}

fn matmuls(
    cpu: &mut Cpu,
    ceilings: &Ceilings,
    dtype: Dtype,
    quantization: Option<Quantization>,
    [outputs, inputs]: [usize; 2],
) {
    let weight = |index| half::bf16::from_f32(0.02 * RngKey::new(0).truncated_normal(index));
    let bytes: Vec<u8> =
        (0..(outputs * inputs) as u64).flat_map(|i| weight(i).to_le_bytes()).collect();
    let stored = MatrixView {
        bytes: &bytes,
        element: ElementType::Bf16,
        shape: [outputs, inputs],
        strides: [inputs, 1],
    };
    let weights = LinearWeights {
        parts: &[&stored],
        bias: None,
        gated: false,
        dtype,
        quantization,
        activation_scales: &[],
    };
    let matrices: Vec<_> =
        (0..(400 << 20) / bytes.len()).map(|_| cpu.pack_weights(weights).unwrap()).collect();
    for rows in [1, 2, 4, 8, 12, 16, 24, 32, 64, 128, 512] {
        let x = random(cpu, rows, inputs);
        let mut out = Rows::default();
        let seconds = best_seconds(|| {
            for matrix in &matrices {
                cpu.matmul(&x, matrix, MatmulFusion::default(), &mut out);
            }
        });
        let values = (matrices.len() * outputs * inputs) as f64;
        // The bytes that a weight takes, and the peak rate of its arithmetic. With bf16
        // instructions, weights are compressed to 1.5 bytes.
        let (bytes, peak) = match (quantization, dtype) {
            (Some(quantization), _) => ((quantization.bits() as f64 + 0.5) / 8.0, ceilings.int8),
            (None, Dtype::Bf16) if cpu.describe().contains("bf16") => (1.5, ceilings.bf16),
            (None, Dtype::Bf16) => (2.0, ceilings.bf16),
            (None, _) => (2.0, ceilings.f32),
        };
        let rates = ceilings.rates(values * bytes, values * 2.0 * rows as f64, peak, seconds);
        println!("product   {rows:>3} x {inputs} x {outputs}        {rates}");
    }
}

fn attention(
    cpu: &mut Cpu,
    ceilings: &Ceilings,
    dtype: Dtype,
    [sequences, rows, keys]: [usize; 3],
) {
    let layout = KvLayout {
        heads: Heads { num_heads: 8, num_kv_heads: 8, head_size: 128 },
        layers: 32,
        dtype,
    };
    let mut cache = cpu.allocate_kv_cache(layout, sequences * keys / KvLayout::PAGE_SLOTS).unwrap();
    let slot = |i| KvSlot::new((i / KvLayout::PAGE_SLOTS) as u32, i % KvLayout::PAGE_SLOTS);
    let batch = |rows: usize| {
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
    };
    let layers = || {
        (0..layout.layers).map(|index| AttentionParams {
            layer: KvLayer { index, num_layers: layout.layers },
            query_norm: None,
            key_norm: None,
            scale: 0.088,
        })
    };
    let mut plan = Default::default();
    let mut out = Rows::default();
    let qkv = random(cpu, sequences * keys, 3072);
    cpu.plan_attention(&batch(keys), None, &mut plan);
    for layer in layers() {
        cpu.store_kv(&qkv, &plan, &layer, &mut cache);
    }

    let batch = batch(rows);
    let qkv = random(cpu, sequences * rows, 3072);
    cpu.plan_attention(&batch, None, &mut plan);
    let seconds = best_seconds(|| {
        for layer in layers() {
            cpu.attend(&qkv, &plan, &layer, &cache, &mut out);
        }
    });
    let bytes = sequences * keys * layout.page_bytes() / KvLayout::PAGE_SLOTS;
    let operations = batch.key_limits.iter().sum::<u32>() as usize * layout.layers * 4 * 1024;
    let rates = ceilings.rates(bytes as f64, operations as f64, ceilings.f32, seconds);
    println!("attention {sequences:>3} x {rows:>3} rows, {keys:>4} keys {rates}");
}
