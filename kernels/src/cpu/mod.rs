//! The CPU back end.

mod attention;
mod cache;
mod compact;
mod logits;
mod math;
mod matmul;
mod matrix;
mod memory;
mod moe;
mod pack;
mod plan;
mod pool;
mod quantize;
mod simd;
mod tile;
mod transpose;

use std::cell::RefCell;

use self::cache::CpuKvCache;
use self::matrix::CpuMatrix;
use self::memory::CpuRows;
use self::plan::CpuAttentionPlan;
use self::pool::ThreadPool;
pub use self::simd::Isa;
use self::simd::{SimdTarget, with_simd};
use crate::{
    AttentionMetadata, AttentionParams, Backend, BackendEconomics, DeviceError, KvLayout, KvSlot,
    LinearWeights, LogitsRequest, MatmulFusion, MoeParams, NormParams, NormalTails, RngKey, Rope,
    RowChange, SamplerOutput,
};

/// This machine's processor.
pub struct Cpu {
    isa: Isa,
    target: SimdTarget,
    pool: ThreadPool,
    /// The packed input rows of the current matmul.
    packed: CpuRows,
    attention: Box<attention::AttentionScratch>,
    /// The current expert's input rows, and the result of its first matmul.
    expert_scratch: [CpuRows; 2],
}

impl Cpu {
    /// Starts `threads - 1` workers. Without an `isa`, takes the best that the processor has.
    pub fn new(threads: usize, isa: Option<Isa>) -> Result<Self, DeviceError> {
        let available = Isa::available();
        let isa = isa.unwrap_or(available[0]);
        let target = SimdTarget::detect(isa).ok_or_else(|| {
            DeviceError::Failed(format!(
                "this processor lacks {isa}; the best it has is {}",
                available[0]
            ))
        })?;
        let pool = ThreadPool::new(threads).map_err(|error| {
            DeviceError::Failed(format!("cannot start {threads} threads: {error}"))
        })?;
        Ok(Self::with_pool(isa, target, pool))
    }

    /// Makes a back end for another model, which shares this one's threads.
    pub fn with_shared_threads(&self) -> Self {
        Self::with_pool(self.isa, self.target, self.pool.clone())
    }

    fn with_pool(isa: Isa, target: SimdTarget, pool: ThreadPool) -> Self {
        Self {
            isa,
            target,
            pool,
            packed: CpuRows::default(),
            attention: Box::default(),
            expert_scratch: Default::default(),
        }
    }

    /// Calls `work` on each row of an output, in parallel.
    fn each_row(&mut self, out: &mut [f32], width: usize, work: impl Fn(usize, &mut [f32]) + Sync) {
        self.pool.chunks(out, width, out.len() / 4, work);
    }
}

/// Lends this thread's scratch memory.
fn with_scratch<T>(work: impl FnOnce(&mut CpuRows) -> T) -> T {
    thread_local!(static SCRATCH: RefCell<CpuRows> = RefCell::default());
    SCRATCH.with_borrow_mut(work)
}

impl Backend for Cpu {
    type Rows = CpuRows;
    type Matrix = CpuMatrix;
    type KvCache = CpuKvCache;
    type AttentionPlan = CpuAttentionPlan;
    type Pending<T> = T;

    const MAX_LOGIT_ROWS: usize = 96;

    fn economics() -> BackendEconomics {
        BackendEconomics {
            free_rows: 12,
            max_num_batched_tokens: 512,
            default_dtype: |stored| stored,
        }
    }

    fn describe(&self) -> String {
        let threads = self.pool.threads();
        format!("cpu ({}, {threads} thread{})", self.isa, if threads == 1 { "" } else { "s" })
    }

    fn pack_weights(&mut self, weights: LinearWeights) -> Result<CpuMatrix, DeviceError> {
        pack::pack_weights(self, weights)
    }

    fn prefault_kv_page(cache: &mut CpuKvCache, page: u32) {
        cache.prefault(page);
    }

    fn allocate_kv_cache(
        &mut self,
        layout: KvLayout,
        pages: usize,
    ) -> Result<CpuKvCache, DeviceError> {
        CpuKvCache::new(layout, pages)
    }

    fn upload(&mut self, values: &[f32], width: usize, out: &mut CpuRows) {
        out.reshape(values.len() / width, width).copy_from_slice(values);
    }

    fn zeros(&mut self, len: usize, width: usize, out: &mut CpuRows) {
        out.reshape(len, width).fill(0.0);
    }

    fn grow(&mut self, len: usize, width: usize, rows: &mut CpuRows) {
        rows.reshape(len.max(rows.len()), width);
    }

    fn embed(&mut self, table: &CpuMatrix, ids: &[u32], scale: f32, out: &mut CpuRows) {
        let width = table.shape.inputs;
        // Each weight of a row lies in a different cache line of its panel, so it counts as more
        // work.
        self.pool.chunks(
            out.reshape(ids.len(), width),
            width,
            ids.len() * width * 8,
            |row, out| {
                table.read_row(ids[row] as usize, scale, out);
            },
        );
    }

    fn fill_noise(&mut self, row_keys: &[(RngKey, f32)], width: usize, out: &mut CpuRows) {
        self.each_row(out.reshape(row_keys.len(), width), width, |row, out| match row_keys[row] {
            (_, 0.0) => out.fill(0.0),
            (key, scale) => {
                for (index, out) in (0..).zip(out) {
                    *out = scale * key.truncated_normal(index);
                }
            }
        });
    }

    fn add_noise(&mut self, row_keys: &[(RngKey, f32)], tails: NormalTails, x: &mut CpuRows) {
        let target = self.target;
        let width = x.width();
        let values = x.accumulator(row_keys.len(), width);
        self.pool.chunks(values, width, row_keys.len() * width, |row, values| {
            match row_keys[row] {
                (_, 0.0) => {}
                (key, scale) => with_simd!(target, |_s| key.perturb(scale, tails, values)),
            }
        });
    }

    fn transpose(&mut self, x: &CpuRows, height: usize, out: &mut CpuRows) {
        transpose::transpose(self, x, height, out);
    }

    fn gather(&mut self, x: &CpuRows, from: &[u32], out: &mut CpuRows) {
        self.each_row(out.reshape(from.len(), x.width()), x.width(), |row, out| {
            out.copy_from_slice(x.row(from[row] as usize));
        });
    }

    fn scatter(&mut self, x: &CpuRows, to: &[u32], out: &mut CpuRows) {
        for (row, &to) in to.iter().enumerate() {
            out.row_mut(to as usize).copy_from_slice(x.row(row));
        }
    }

    fn scatter_add(&mut self, x: &CpuRows, to: &[(u32, f32)], column: usize, out: &mut CpuRows) {
        for (row, &(to, weight)) in to.iter().enumerate() {
            let out = &mut out.row_mut(to as usize)[column..][..x.width()];
            for (out, x) in out.iter_mut().zip(x.row(row)) {
                *out += weight * x;
            }
        }
    }

    fn add(&mut self, x: &CpuRows, out: &mut CpuRows) {
        let out = out.accumulator(x.len(), x.width());
        self.each_row(out, x.width(), |row, out| math::add(x.row(row), out));
    }

    fn blend(&mut self, x: &CpuRows, keep: &CpuRows, state: &mut CpuRows) {
        self.each_row(state.accumulator(x.len(), x.width()), x.width(), |row, state| {
            for ((state, x), keep) in state.iter_mut().zip(x.row(row)).zip(keep.row(row)) {
                *state = x + keep * (*state - x);
            }
        });
    }

    fn mul_exp(&mut self, log_gain: &CpuRows, out: &mut CpuRows) {
        let width = log_gain.width();
        self.each_row(out.accumulator(log_gain.len(), width), width, |row, out| {
            for (out, gain) in out.iter_mut().zip(log_gain.row(row)) {
                *out *= gain.exp();
            }
        });
    }

    fn norm(
        &mut self,
        x: &CpuRows,
        norm: NormParams<CpuRows>,
        accumulate: bool,
        out: &mut CpuRows,
    ) {
        let target = self.target;
        self.each_row(out.output(x.len(), x.width(), accumulate), x.width(), |row, out| {
            with_scratch(|scratch| {
                with_simd!(target, |s| if accumulate {
                    let normalised = scratch.reshape(1, x.width());
                    math::normalise(s, x.row(row), Some(norm), normalised);
                    math::add(normalised, out);
                } else {
                    math::normalise(s, x.row(row), Some(norm), out);
                });
            });
        });
    }

    fn matmul(
        &mut self,
        x: &CpuRows,
        weights: &CpuMatrix,
        fusion: MatmulFusion<CpuRows>,
        out: &mut CpuRows,
    ) {
        matmul::matmul(self, x, weights, fusion, out);
    }

    fn moe(&mut self, x: &CpuRows, moe: MoeParams<CpuRows, CpuMatrix>, out: &mut CpuRows) {
        moe::moe(self, x, moe, out);
    }

    fn plan_attention(
        &mut self,
        batch: &AttentionMetadata,
        rope: Option<&Rope>,
        out: &mut CpuAttentionPlan,
    ) {
        out.set(batch, rope);
    }

    fn store_kv(
        &mut self,
        qkv: &CpuRows,
        plan: &CpuAttentionPlan,
        attention: &AttentionParams<CpuRows>,
        cache: &mut CpuKvCache,
    ) {
        cache::store(self, qkv, plan, attention, cache);
    }

    fn attend(
        &mut self,
        qkv: &CpuRows,
        plan: &CpuAttentionPlan,
        attention: &AttentionParams<CpuRows>,
        cache: &CpuKvCache,
        out: &mut CpuRows,
    ) {
        attention::attend(self, qkv, plan, attention, cache, out);
    }

    fn average_kv(&mut self, from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut CpuKvCache) {
        cache::average(from, to, layers, cache);
    }

    fn post_download(&mut self, rows: &CpuRows) -> Vec<f32> {
        rows.values().to_vec()
    }

    fn post_compare_rows(&mut self, before: &CpuRows, after: &CpuRows) -> Vec<RowChange> {
        let change = |row| {
            let mut squares = [0.0; 3];
            for (&old, &new) in before.row(row).iter().zip(after.row(row)) {
                for (sum, value) in squares.iter_mut().zip([new - old, old, new]) {
                    *sum += f64::from(value).powi(2);
                }
            }
            let [distance, before, after] = squares.map(|sum| sum.sqrt() as f32);
            RowChange { distance, norm_before: before, norm_after: after }
        };
        (0..after.len()).map(change).collect()
    }

    fn post_read_logits(
        &mut self,
        rows: &CpuRows,
        requests: &[LogitsRequest],
    ) -> Vec<SamplerOutput> {
        let target = self.target;
        let mut outputs = vec![SamplerOutput::default(); requests.len()];
        self.pool.chunks(&mut outputs, 1, requests.len() * rows.width(), |row, output| {
            output[0] = with_scratch(|scratch| {
                with_simd!(target, |s| logits::read(s, rows, row, &requests[row], scratch))
            });
        });
        outputs
    }

    fn collect<T>(&mut self, answer: T) -> Result<T, DeviceError> {
        Ok(answer)
    }

    fn synchronize(&mut self) -> Result<(), DeviceError> {
        Ok(())
    }
}
