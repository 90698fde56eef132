//! Checks of paged attention.

use std::ops::Range;

use super::case::check_batch_invariance;
use super::*;
use crate::{
    AttentionMetadata, AttentionParams, AttentionSegment, Dtype, Heads, KvFormat, KvLayer,
    KvLayout, KvSlot, NormParams, Rope,
};

fn rotate(mut head: Vec<f64>, rope: &Rope, position: usize) -> Vec<f64> {
    let pairs = rope.frequencies.len();
    for (pair, frequency) in rope.frequencies.iter().enumerate() {
        let (i, j) = if rope.interleaved { (2 * pair, 2 * pair + 1) } else { (pair, pair + pairs) };
        let (sin, cos) = f64::from(position as f32 * frequency).sin_cos();
        let (a, b) = (head[i] * f64::from(rope.amplitude), head[j] * f64::from(rope.amplitude));
        (head[i], head[j]) = (a * cos - b * sin, b * cos + a * sin);
    }
    head
}

/// Multiplies by the orthogonal Hadamard matrix, in parts as long as the largest power of two that
/// divides the length.
fn hadamard(x: &[f64]) -> Vec<f64> {
    let len = 1 << x.len().trailing_zeros();
    let sign = |i: usize, j: usize| if (i & j).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 };
    let output = |part: &[f64], i| (0..len).map(|j| sign(i, j) * part[j]).sum::<f64>();
    let turn = |part| (0..len).map(move |i| output(part, i) / (len as f64).sqrt());
    x.chunks(len).flat_map(turn).collect()
}

/// A head as a cache of this layout holds it.
fn round_entry(layout: KvLayout, head: &[f64]) -> Vec<f64> {
    match layout.format {
        KvFormat::F32 => round(Dtype::F32, head),
        KvFormat::Bf16 => round(Dtype::Bf16, head),
        KvFormat::Int8 => {
            let mut padded = head.to_vec();
            padded.resize(layout.entry_len(), 0.0);
            let turned = hadamard(&padded);
            let scale = turned.iter().fold(f64::MIN_POSITIVE, |max, x| x.abs().max(max)) / 127.0;
            let rounded = Vec::from_iter(turned.iter().map(|x| (x / scale).round() * scale));
            hadamard(&rounded)[..head.len()].into()
        }
    }
}

/// The error bound of attention, against exact attention over the rounded entries.
fn error_bound(format: KvFormat) -> f64 {
    match format {
        KvFormat::F32 => 1e-5,
        // Softmax weights may be rounded too, and a key rotated in f32 and one rotated
        // in f64 may round to neighbouring values.
        KvFormat::Bf16 => 1e-2,
        // Softmax weights are rounded to 8 bits of the largest in their block, or to 7 with AVX2
        // and NEON.
        KvFormat::Int8 => 5e-2,
    }
}

/// The layout that a back end must accept to be given [`check_int8_cache`].
pub(super) const INT8_LAYOUT: KvLayout = KvLayout {
    heads: Heads { num_heads: 1, num_kv_heads: 1, head_size: 128 },
    layers: 1,
    format: KvFormat::Int8,
};

/// The layout that a back end must accept to be given [`check_wide_heads`].
pub(super) const WIDEST_LAYOUT: KvLayout = KvLayout {
    heads: Heads { num_heads: 1, num_kv_heads: 1, head_size: 512 },
    layers: 1,
    format: KvFormat::F32,
};

/// Every row attends: causally, as in a prompt, or to all rows, as in a diffusion canvas.
pub(super) fn check_prefill<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let format = case.dtype().into();
    check_prefill_in(backend, case, format)
}

fn check_prefill_in<B: Backend>(
    backend: &mut B,
    case: &mut TestCase,
    format: KvFormat,
) -> CheckResult {
    let sizes = case.cycle_through(&[[8, 16], [96, 96], [24, 64], [112, 128]]);
    let [kv, group, len] = [3, 6, 80].map(|most| case.size(1..most));
    let heads = Heads { num_heads: kv * group, num_kv_heads: kv, head_size: case.pick(&sizes) };
    let [causal] = case.flags();
    let key_limits: Vec<_> = (0..len).map(|row| if causal { row + 1 } else { len }).collect();
    check_attention(backend, case, format, heads, len, &key_limits)
}

/// A few rows, each of which sees its own share of many keys.
pub(super) fn check_long_history<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let format = case.dtype().into();
    check_long_history_in(backend, case, format, 1)
}

fn check_long_history_in<B: Backend>(
    backend: &mut B,
    case: &mut TestCase,
    format: KvFormat,
    num_kv_heads: usize,
) -> CheckResult {
    let len = case.cycle_through(&[257, 2100, 500, 1000]) + case.size(0..50);
    let num_heads = num_kv_heads * case.size(1..4);
    let heads = Heads { num_heads, num_kv_heads, head_size: case.pick(&[8, 24]) };
    let key_limits = [case.size(1..257), len, 256, case.size(257..len + 1)];
    check_attention(backend, case, format, heads, len, &key_limits)
}

/// Prompts, long histories and means of entries, in an int8 cache.
pub(super) fn check_int8_cache<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    check_average_in(backend, case, KvFormat::Int8)?;
    if case.cycle_through(&[true, false]) {
        check_prefill_in(backend, case, KvFormat::Int8)
    } else {
        let num_kv_heads = case.size(1..6);
        check_long_history_in(backend, case, KvFormat::Int8, num_kv_heads)
    }
}

/// Heads of 256 and 512 values.
pub(super) fn check_wide_heads<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let format = case.cycle_through(&[KvFormat::F32, KvFormat::Bf16, KvFormat::Int8]);
    let head_size = case.cycle_through(&[256, 512]);
    // The reference's Hadamard matrix is slow, so the int8 cases are short.
    let len = case.size(3..if format == KvFormat::Int8 { 12 } else { 80 });
    let heads = Heads { num_heads: 2, num_kv_heads: case.size(1..3), head_size };
    let key_limits = [case.size(1..len), len, len - 1];
    check_attention(backend, case, format, heads, len, &key_limits)
}

/// Caches `len` rows. The last `key_limits.len()` of them then attend: in one segment, in a segment
/// each, and the first and the last of them alone.
fn check_attention<B: Backend>(
    backend: &mut B,
    case: &mut TestCase,
    format: KvFormat,
    heads: Heads,
    len: usize,
    key_limits: &[usize],
) -> CheckResult {
    let Heads { num_heads, num_kv_heads, head_size } = heads;
    let layers = case.size(1..4);
    let [interleaved, partial, normed] = case.flags();
    let layout = KvLayout { heads, layers: 3, format };
    let width = (num_heads + 2 * num_kv_heads) * head_size;
    // The first row that attends.
    let first = len - key_limits.len();
    let frequencies =
        (0..head_size / if partial { 4 } else { 2 }).map(|i| 0.7f32.powi(i as i32)).collect();
    let rope = Rope { frequencies, amplitude: 1.1, interleaved };
    let qkv = case.values(len * width);
    let gain = case.values(head_size);
    let scale = (head_size as f32).powf(-0.5);

    let head =
        |row: usize, index: usize| widen(&qkv[row * width + index * head_size..][..head_size]);
    let rotated_head = |row, index| {
        let head = head(row, index);
        rotate(if normed { rms_norm(&head, &gain, 1e-6) } else { head }, &rope, row)
    };
    // The cache entries, by KV head and then by row.
    let cached = |entry: &dyn Fn(usize, usize) -> Vec<f64>, first_head: usize| {
        let entries =
            |index| Vec::from_iter((0..len).map(|row| round_entry(layout, &entry(row, index))));
        Vec::from_iter((first_head..first_head + num_kv_heads).map(entries))
    };
    let keys = cached(&rotated_head, num_heads);
    let values = cached(&head, num_heads + num_kv_heads);
    let exact_attention = |rounds_queries: bool| {
        let mut want = Vec::new();
        for (row, &limit) in (first..len).zip(key_limits) {
            for index in 0..num_heads {
                let query = rotated_head(row, index);
                let query = if rounds_queries { round_entry(layout, &query) } else { query };
                let kv_head = index / (num_heads / num_kv_heads);
                let scores =
                    keys[kv_head][..limit].iter().map(|key| dot(&query, key) * f64::from(scale));
                let weights = softmax(&Vec::from_iter(scores));
                for d in 0..head_size {
                    want.push(
                        weights.iter().zip(&values[kv_head]).map(|(w, v)| w * v[d]).sum::<f64>(),
                    );
                }
            }
        }
        want
    };

    // Pages are used in reverse order, so that a kernel cannot work out a slot from a position.
    let slots = layout.slots_per_page(layers);
    let pages = len / 16 + 1;
    let slot = |i: usize| KvSlot::new((pages - 1 - i / slots) as u32, i % slots);
    let gain = upload(backend, &gain, head_size);
    let norm = normed.then_some(NormParams {
        gain: Some(&gain),
        bias: None,
        subtract_mean: false,
        eps: 1e-6,
    });
    let attention = AttentionParams {
        layer: KvLayer { index: layers - 1, num_layers: layers },
        query_norm: norm,
        key_norm: norm,
        scale,
    };
    let mut cache = backend.allocate_kv_cache(layout, pages)?;
    let mut plan = B::AttentionPlan::default();
    let mut out = B::Rows::default();
    let mut run = |rows: Range<usize>, segment_rows: usize, stores: bool| {
        let mut batch = AttentionMetadata::default();
        for start in (0..rows.len()).step_by(segment_rows) {
            let keys = batch.key_slots.len()..batch.key_slots.len() + len;
            batch
                .segments
                .push(AttentionSegment { rows: start..rows.len().min(start + segment_rows), keys });
            batch.key_slots.extend((0..len).map(slot));
        }
        batch.positions.extend(rows.clone().map(|row| row as u32));
        batch.slot_mapping.extend(rows.clone().map(|row| stores.then(|| slot(row))));
        batch.key_limits.extend(
            rows.clone().map(|row| row.checked_sub(first).map_or(1, |row| key_limits[row] as u32)),
        );
        let qkv = upload(backend, &qkv[rows.start * width..rows.end * width], width);
        backend.plan_attention(&batch, Some(&rope), &mut plan);
        backend.store_kv(&qkv, &plan, &attention, &mut cache);
        if rows.start < first {
            return backend.synchronize().map(|()| Vec::new());
        }
        backend.attend(&qkv, &plan, &attention, &cache, &mut out);
        backend.download(&out)
    };
    if first > 0 {
        run(0..first, first, true)?;
    }
    let got = run(first..len, len, true)?;
    // A back end either rounds its queries as it does its keys, or keeps them in f32.
    let bound = error_bound(format);
    case.check_close(&got, &exact_attention(true), bound)
        .or_else(|_| case.check_close(&got, &exact_attention(false), bound))?;
    check_batch_invariance(&got, &run(first..len, 1, false)?)?;
    let row_len = num_heads * head_size;
    check_batch_invariance(&got[..row_len], &run(first..first + 1, 1, false)?)?;
    check_batch_invariance(&got[got.len() - row_len..], &run(len - 1..len, 1, false)?)
}

/// Averages two slots into one of them, and attends to the result.
pub(super) fn check_average_kv<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    check_average_in(backend, case, KvFormat::F32)?;
    check_average_in(backend, case, KvFormat::Bf16)
}

fn check_average_in<B: Backend>(
    backend: &mut B,
    case: &mut TestCase,
    format: KvFormat,
) -> CheckResult {
    let slots = [KvSlot::new(0, 3), KvSlot::new(1, 0), KvSlot::new(1, 1)];
    let batch = AttentionMetadata {
        positions: vec![0; 3],
        slot_mapping: slots.map(Some).into(),
        key_limits: vec![2; 3],
        key_slots: vec![slots[0], slots[2]],
        segments: vec![AttentionSegment { rows: 0..3, keys: 0..2 }],
    };
    let qkv = upload(backend, &[1.0, 1.0, 2.0, 1.0, 3.0, 8.0, 1.0, 0.0, 0.0], 3);
    let layers = [0, 1].map(|index| AttentionParams {
        layer: KvLayer { index, num_layers: 2 },
        query_norm: None,
        key_norm: None,
        scale: 1.0,
    });
    let layout = KvLayout {
        heads: Heads { num_heads: 1, num_kv_heads: 1, head_size: 1 },
        layers: 2,
        format,
    };
    let mut cache = backend.allocate_kv_cache(layout, 2)?;
    let mut plan = B::AttentionPlan::default();
    let mut out = B::Rows::default();
    backend.plan_attention(&batch, None, &mut plan);
    for layer in &layers {
        backend.store_kv(&qkv, &plan, layer, &mut cache);
    }
    backend.average_kv(&slots[..2], slots[0], 2, &mut cache);
    for layer in &layers {
        backend.attend(&qkv, &plan, layer, &cache, &mut out);
        case.check_close(&backend.download(&out)?, &[5.0 * softmax(&[2.0, 0.0])[0]; 3], 1e-6)?;
    }
    Ok(())
}
