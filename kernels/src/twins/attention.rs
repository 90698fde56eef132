//! Paged attention.

use std::ops::Range;

use super::trial::invariant;
use super::*;
use crate::{Attention, Dtype, Heads, KvLayer, KvLayout, Norm, Ragged, Rope, Segment, Slot};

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

/// Prompts and canvases.
pub(super) fn prompts<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (dtype, sizes) = (trial.dtype(), trial.in_turn(&[[8, 16], [96, 96], [24, 64], [112, 128]]));
    let [kv, group, len] = [3, 6, 80].map(|most| trial.size(1..most));
    let (heads, [causal]) =
        (Heads { query: kv * group, kv, size: trial.pick(&sizes) }, trial.flags());
    let limits: Vec<_> = (0..len).map(|row| if causal { row + 1 } else { len }).collect();
    attends(backend, trial, dtype, heads, len, &limits)
}

/// A few rows, each of which sees its own share of many keys.
pub(super) fn histories<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (dtype, len) = (trial.dtype(), trial.in_turn(&[257, 2100, 500, 1000]) + trial.size(0..50));
    let heads = Heads { query: trial.size(1..4), kv: 1, size: trial.pick(&[8, 24]) };
    let limits = [trial.size(1..257), len, 256, trial.size(257..len + 1)];
    attends(backend, trial, dtype, heads, len, &limits)
}

/// Caches `len` rows, of which the last attend: together, and then each alone.
fn attends<B: Backend>(
    backend: &mut B,
    trial: &mut Trial,
    dtype: Dtype,
    heads: Heads,
    len: usize,
    limits: &[usize],
) -> Outcome {
    let (Heads { query, kv, size }, layers, [interleaved, partial, normed]) =
        (heads, trial.size(1..4), trial.flags());
    let (layout, width, first) =
        (KvLayout { heads, layers: 3, dtype }, (query + 2 * kv) * size, len - limits.len());
    let frequencies =
        (0..size / if partial { 4 } else { 2 }).map(|i| 0.7f32.powi(i as i32)).collect();
    let rope = Rope { frequencies, amplitude: 1.1, interleaved };
    let (qkv, gain, scale) =
        (trial.values(len * width), trial.values(size), (size as f32).powf(-0.5));

    let head = |row: usize, index: usize| widen(&qkv[row * width + index * size..][..size]);
    let placed = |row, index| {
        let head = head(row, index);
        rotate(if normed { norm(&head, &gain, false, 1e-6) } else { head }, &rope, row)
    };
    let cached = |entry: &dyn Fn(usize, usize) -> Vec<f64>, first: usize| {
        Vec::from_iter(
            (0..kv)
                .map(|h| Vec::from_iter((0..len).map(|row| round(dtype, &entry(row, first + h))))),
        )
    };
    let (keys, values, mut want) = (cached(&placed, query), cached(&head, query + kv), Vec::new());
    for (row, index) in (first..len).flat_map(|row| (0..query).map(move |index| (row, index))) {
        let (own, shared) = (placed(row, index), index / (query / kv));
        let scores =
            keys[shared][..limits[row - first]].iter().map(|key| dot(&own, key) * f64::from(scale));
        let weights = softmax(&Vec::from_iter(scores));
        want.extend(
            (0..size)
                .map(|d| weights.iter().zip(&values[shared]).map(|(w, v)| w * v[d]).sum::<f64>()),
        );
    }

    // Pages in reverse, so that a slot says nothing of a position.
    let (slots, pages) = (layout.slots(layers), len / 16 + 1);
    let slot = |i: usize| Slot::new((pages - 1 - i / slots) as u32, i % slots);
    let gain = upload(backend, &gain, size);
    let norm = normed.then_some(Norm { gain: Some(&gain), bias: None, centred: false, eps: 1e-6 });
    let attention = Attention {
        layer: KvLayer { index: layers - 1, of: layers },
        query_norm: norm,
        key_norm: norm,
        scale,
    };
    let (mut cache, mut plan, mut out) =
        (backend.cache(layout, pages)?, B::Plan::default(), B::Rows::default());
    let mut run = |rows: Range<usize>, chunk: usize, stores: bool| {
        let mut batch = Ragged::default();
        for start in (0..rows.len()).step_by(chunk) {
            let keys = batch.keys.len()..batch.keys.len() + len;
            batch.segments.push(Segment { rows: start..rows.len().min(start + chunk), keys });
            batch.keys.extend((0..len).map(slot));
        }
        batch.positions.extend(rows.clone().map(|row| row as u32));
        batch.writes.extend(rows.clone().map(|row| stores.then(|| slot(row))));
        batch.limits.extend(
            rows.clone().map(|row| row.checked_sub(first).map_or(1, |row| limits[row] as u32)),
        );
        let qkv = upload(backend, &qkv[rows.start * width..rows.end * width], width);
        backend.plan(&batch, Some(&rope), &mut plan);
        backend.store_kv(&qkv, &plan, &attention, &mut cache);
        if rows.start < first {
            return backend.finish().map(|()| Vec::new());
        }
        backend.attend(&qkv, &plan, &attention, &cache, &mut out);
        backend.download(&out)
    };
    if first > 0 {
        run(0..first, first, true)?;
    }
    let got = run(first..len, len, true)?;
    // A rotated key may round to the neighbouring bf16.
    trial.close(&got, &want, if dtype == Dtype::Bf16 { 1e-2 } else { 1e-5 })?;
    invariant(&got, &run(first..len, 1, false)?)?;
    invariant(&got[..query * size], &run(first..first + 1, 1, false)?)
}

/// A mean entry replaces one of its sources.
pub(super) fn means<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let slots = [Slot::new(0, 3), Slot::new(1, 0), Slot::new(1, 1)];
    let batch = Ragged {
        positions: vec![0; 3],
        writes: slots.map(Some).into(),
        limits: vec![2; 3],
        keys: vec![slots[0], slots[2]],
        segments: vec![Segment { rows: 0..3, keys: 0..2 }],
    };
    let qkv = upload(backend, &[1.0, 1.0, 2.0, 1.0, 3.0, 8.0, 1.0, 0.0, 0.0], 3);
    let layers = [0, 1].map(|index| Attention {
        layer: KvLayer { index, of: 2 },
        query_norm: None,
        key_norm: None,
        scale: 1.0,
    });
    for dtype in [Dtype::F32, Dtype::Bf16] {
        let layout = KvLayout { heads: Heads { query: 1, kv: 1, size: 1 }, layers: 2, dtype };
        let (mut cache, mut plan, mut out) =
            (backend.cache(layout, 2)?, B::Plan::default(), B::Rows::default());
        backend.plan(&batch, None, &mut plan);
        layers.iter().for_each(|layer| backend.store_kv(&qkv, &plan, layer, &mut cache));
        backend.average_kv(&slots[..2], slots[0], 2, &mut cache);
        for layer in &layers {
            backend.attend(&qkv, &plan, layer, &cache, &mut out);
            trial.close(&backend.download(&out)?, &[5.0 * softmax(&[2.0, 0.0])[0]; 3], 1e-6)?;
        }
    }
    Ok(())
}
