//! How long the main operations take, from their first call to the end of the last.

use std::time::{Duration, Instant};

use super::dense::{plain_weights, view};
use super::upload;
use crate::{
    AttentionMetadata, AttentionParams, AttentionSegment, Backend, DeviceError, Dtype, Heads,
    KvLayer, KvLayout, KvSlot, LinearWeights, LogitsRequest, MatmulFusion, NormParams,
    Quantization, RngKey, SamplingNoise, SamplingParams,
};

type Result<T> = std::result::Result<T, DeviceError>;

/// The most calls between two waits for the device.
const MAX_CALLS: u32 = 32;
/// Calls are repeated until they fill this time. A call that takes longer is timed alone.
const ROUND_TIME: Duration = Duration::from_millis(2);

/// One operation at one size.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpTiming {
    /// The operation and its shape.
    pub name: String,
    /// The time of one call, when it repeats the previous call's operands.
    pub elapsed: Duration,
    /// Bytes of weights, cache or rows that one call reads.
    pub bytes: usize,
    /// The multiplications and additions in one call, or `None` if arithmetic is not what limits
    /// it.
    pub operations: Option<usize>,
}

/// Times the operations at one hidden size. Starting from 64, that size is quadrupled until a
/// matmul keeps the device busy, or it reaches a large model's 4096.
pub(super) fn time<B: Backend>(backend: &mut B) -> Result<Vec<OpTiming>> {
    let mut width = 64;
    loop {
        let mut bench = Bench { backend, width, timings: Vec::new() };
        bench.matmuls()?;
        if width == 4096 || bench.timings.iter().any(|timing| timing.elapsed > ROUND_TIME) {
            bench.attention()?;
            bench.reductions()?;
            return Ok(bench.timings);
        }
        width *= 4;
    }
}

struct Bench<'a, B> {
    backend: &'a mut B,
    width: usize,
    timings: Vec<OpTiming>,
}

fn values(len: usize) -> Vec<f32> {
    (0..len).map(|index| (index * 7919 % 1009) as f32 / 250.0 - 2.0).collect()
}

impl<B: Backend> Bench<'_, B> {
    fn measure(
        &mut self,
        name: String,
        bytes: usize,
        operations: Option<usize>,
        mut call: impl FnMut(&mut B),
    ) -> Result<()> {
        let mut round = |calls: u32| {
            let began = Instant::now();
            for _ in 0..calls {
                call(self.backend);
            }
            self.backend.synchronize().map(|()| began.elapsed() / calls)
        };
        round(1)?;
        let mut elapsed = round(1)?;
        let calls = (ROUND_TIME.div_duration_f32(elapsed) as u32).min(MAX_CALLS);
        // On a GPU the second round is captured as a graph, and the rest replay it.
        if calls > 0 {
            for _ in 0..4 {
                elapsed = elapsed.min(round(calls)?);
            }
        }
        self.timings.push(OpTiming { name, elapsed, bytes, operations });
        Ok(())
    }

    fn matmuls(&mut self) -> Result<()> {
        let width = self.width;
        let weights = values(width * width);
        let stored = view(&weights, width);
        let mut out = B::Rows::default();
        let integers =
            [Quantization::Int8, Quantization::Int4].map(|integers| (Dtype::Bf16, Some(integers)));
        for (dtype, quantization) in
            [(Dtype::F32, None), (Dtype::Bf16, None)].into_iter().chain(integers)
        {
            let matrix = self
                .backend
                .pack_weights(LinearWeights { quantization, ..plain_weights(&[&stored], dtype) })?;
            let (format, bits) = quantization
                .map_or((dtype.to_string(), 8 * dtype.size()), |q| (q.to_string(), q.bits()));
            for rows in [1, 16, 256] {
                let x = upload(self.backend, &values(rows * width), width);
                let name = format!("product {format}, {rows} x {width} x {width}");
                self.measure(
                    name,
                    weights.len() * bits / 8,
                    Some(2 * rows * weights.len()),
                    |backend| {
                        backend.matmul(&x, &matrix, MatmulFusion::default(), &mut out);
                    },
                )?;
            }
        }
        Ok(())
    }

    fn attention(&mut self) -> Result<()> {
        let keys = self.width;
        let size = self.width.min(128);
        let heads = Heads {
            num_heads: self.width / size,
            num_kv_heads: (self.width / size).div_ceil(4),
            head_size: size,
        };
        let width = (heads.num_heads + 2 * heads.num_kv_heads) * size;
        let layer = AttentionParams {
            layer: KvLayer { index: 0, num_layers: 1 },
            query_norm: None,
            key_norm: None,
            scale: 0.1,
        };
        let slots: Vec<_> = (0..keys).map(|key| KvSlot::new(key as u32 / 16, key % 16)).collect();
        let mut plan = B::AttentionPlan::default();
        let mut out = B::Rows::default();
        for dtype in [Dtype::F32, Dtype::Bf16] {
            let layout = KvLayout { heads, layers: 1, format: dtype.into() };
            let mut cache = self.backend.allocate_kv_cache(layout, keys / 16)?;
            // Prefill comes first, because it fills the cache that the single row then reads.
            for rows in [keys, 1] {
                let batch = AttentionMetadata {
                    positions: vec![0; rows],
                    slot_mapping: slots[..rows].iter().copied().map(Some).collect(),
                    key_limits: (keys - rows..keys).map(|row| row as u32 + 1).collect(),
                    key_slots: slots.clone(),
                    segments: vec![AttentionSegment { rows: 0..rows, keys: 0..keys }],
                };
                let qkv = upload(self.backend, &values(rows * width), width);
                self.backend.plan_attention(&batch, None, &mut plan);
                self.backend.store_kv(&qkv, &plan, &layer, &mut cache);
                let pairs: usize = batch.key_limits.iter().map(|&limit| limit as usize).sum();
                let name =
                    format!("attention {dtype}, {rows} x {keys} keys, {} heads", heads.num_heads);
                self.measure(
                    name,
                    keys / 16 * layout.page_bytes(),
                    Some(4 * pairs * self.width),
                    |backend| {
                        backend.attend(&qkv, &plan, &layer, &cache, &mut out);
                    },
                )?;
            }
        }
        Ok(())
    }

    fn reductions(&mut self) -> Result<()> {
        let rows = 16;
        let width = self.width;
        let vocab = 32 * width;
        let x = upload(self.backend, &values(rows * width), width);
        let mut out = B::Rows::default();
        let norm = NormParams { gain: None, bias: None, subtract_mean: false, eps: 1e-6 };
        self.measure(format!("norm, {rows} x {width}"), 4 * rows * width, None, |backend| {
            backend.norm(&x, norm, false, &mut out);
        })?;
        let logits = upload(self.backend, &values(rows * vocab), vocab);
        let (uniform, race) = (SamplingNoise::Uniform(0.5), SamplingNoise::Race(RngKey::new(0)));
        for (name, temperature, top_p, noise) in [
            ("greedy", 0.0, 1.0, uniform),
            ("seeded", 1.0, 1.0, uniform),
            ("unseeded", 1.0, 1.0, race),
            ("top-p", 1.0, 0.9, race),
        ] {
            let sampling =
                Some(SamplingParams { temperature, top_p, noise, ..SamplingParams::default() });
            let requests = vec![LogitsRequest { sampling, ..LogitsRequest::default() }; rows];
            self.measure(
                format!("{name} draw, {rows} x {vocab}"),
                4 * rows * vocab,
                None,
                |backend| {
                    drop(backend.post_read_logits(&logits, &requests));
                },
            )?;
        }
        Ok(())
    }
}
