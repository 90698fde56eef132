//! The CPU back end.

mod attention;
mod cache;
mod compact;
mod logits;
mod math;
mod matmul;
mod matrix;
mod memory;
mod mixture;
mod plan;
mod pool;
mod quantize;
mod simd;
mod tile;
mod transpose;

use std::cell::RefCell;

use self::cache::Cache;
use self::matrix::Matrix;
use self::memory::Rows;
use self::plan::Plan;
use self::pool::Pool;
pub use self::simd::Isa;
use self::simd::{Target, with_simd};
use crate::{
    Attention, Backend, BackendEconomics, Change, DeviceError, KvLayout, Mixture, Norm, Product,
    Query, Ragged, Reading, Rope, Slot, Stream, Tails, Weights,
};

/// This machine's processor.
pub struct Cpu {
    isa: Isa,
    target: Target,
    pool: Pool,
    /// The packed input of the current product.
    packed: Rows,
    /// The work items of the current attention.
    items: Vec<attention::Item>,
    /// The rows of the current member of a mixture, and their first product.
    group: [Rows; 2],
}

impl Cpu {
    /// Starts `threads - 1` workers. Without an `isa`, takes the best that the processor has.
    pub fn new(threads: usize, isa: Option<Isa>) -> Result<Self, DeviceError> {
        let available = Isa::available();
        let isa = isa.unwrap_or(available[0]);
        let target = Target::detect(isa).ok_or_else(|| {
            DeviceError::Failed(format!(
                "this processor lacks {isa}; the best it has is {}",
                available[0]
            ))
        })?;
        let pool = Pool::new(threads).map_err(|error| {
            DeviceError::Failed(format!("cannot start {threads} threads: {error}"))
        })?;
        let (packed, items, group) = Default::default();
        Ok(Self { isa, target, pool, packed, items, group })
    }

    /// A back end for another model, on the same threads.
    pub fn sibling(&self) -> Self {
        let (isa, target, pool) = (self.isa, self.target, self.pool.clone());
        let (packed, items, group) = Default::default();
        Self { isa, target, pool, packed, items, group }
    }

    /// Calls `work` on each row of an output, in parallel.
    fn each_row(&mut self, out: &mut [f32], width: usize, work: impl Fn(usize, &mut [f32]) + Sync) {
        self.pool.chunks(out, width, out.len() / 4, work);
    }
}

/// Lends this thread's scratch memory.
fn with_scratch<T>(work: impl FnOnce(&mut Rows) -> T) -> T {
    thread_local!(static SCRATCH: RefCell<Rows> = RefCell::default());
    SCRATCH.with_borrow_mut(work)
}

impl Backend for Cpu {
    type Rows = Rows;
    type Matrix = Matrix;
    type Cache = Cache;
    type Plan = Plan;
    type Pending<T> = T;

    const LOGIT_ROWS: usize = 96;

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

    fn pack(&mut self, weights: Weights) -> Result<Matrix, DeviceError> {
        Matrix::pack(self, weights)
    }

    fn cache(&mut self, layout: KvLayout, pages: usize) -> Result<Cache, DeviceError> {
        Cache::new(layout, pages)
    }

    fn upload(&mut self, values: &[f32], width: usize, out: &mut Rows) {
        out.reshape(values.len() / width, width).copy_from_slice(values);
    }

    fn zeros(&mut self, len: usize, width: usize, out: &mut Rows) {
        out.reshape(len, width).fill(0.0);
    }

    fn grow(&mut self, len: usize, width: usize, rows: &mut Rows) {
        rows.reshape(len.max(rows.len()), width);
    }

    fn embed(&mut self, table: &Matrix, ids: &[u32], scale: f32, out: &mut Rows) {
        let width = table.shape.inputs;
        // Each value lies in a cache line of its own.
        self.pool.chunks(
            out.reshape(ids.len(), width),
            width,
            ids.len() * width * 8,
            |row, out| {
                table.read_row(ids[row] as usize, scale, out);
            },
        );
    }

    fn noise(&mut self, streams: &[(Stream, f32)], width: usize, out: &mut Rows) {
        self.each_row(out.reshape(streams.len(), width), width, |row, out| match streams[row] {
            (_, 0.0) => out.fill(0.0),
            (stream, scale) => {
                (0..)
                    .zip(out)
                    .for_each(|(index, out)| *out = scale * stream.truncated_normal(index));
            }
        });
    }

    fn perturb(&mut self, streams: &[(Stream, f32)], tails: Tails, x: &mut Rows) {
        let (target, width) = (self.target, x.width());
        let values = x.output(streams.len(), width, true);
        self.pool.chunks(values, width, streams.len() * width, |row, values| match streams[row] {
            (_, 0.0) => {}
            (stream, scale) => with_simd!(target, |_s| stream.perturb(scale, tails, values)),
        });
    }

    fn transpose(&mut self, x: &Rows, height: usize, out: &mut Rows) {
        transpose::transpose(self, x, height, out);
    }

    fn gather(&mut self, x: &Rows, from: &[u32], out: &mut Rows) {
        self.each_row(out.reshape(from.len(), x.width()), x.width(), |row, out| {
            out.copy_from_slice(x.row(from[row] as usize));
        });
    }

    fn scatter(&mut self, x: &Rows, to: &[u32], out: &mut Rows) {
        for (row, &to) in to.iter().enumerate() {
            out.row_mut(to as usize).copy_from_slice(x.row(row));
        }
    }

    fn scatter_add(&mut self, x: &Rows, to: &[(u32, f32)], column: usize, out: &mut Rows) {
        for (row, &(to, weight)) in to.iter().enumerate() {
            let out = &mut out.row_mut(to as usize)[column..][..x.width()];
            out.iter_mut().zip(x.row(row)).for_each(|(out, x)| *out += weight * x);
        }
    }

    fn add(&mut self, x: &Rows, out: &mut Rows) {
        let out = out.output(x.len(), x.width(), true);
        self.each_row(out, x.width(), |row, out| math::add(x.row(row), out));
    }

    fn blend(&mut self, x: &Rows, keep: &Rows, state: &mut Rows) {
        self.each_row(state.output(x.len(), x.width(), true), x.width(), |row, state| {
            for ((state, x), keep) in state.iter_mut().zip(x.row(row)).zip(keep.row(row)) {
                *state = x + keep * (*state - x);
            }
        });
    }

    fn amplify(&mut self, log_gain: &Rows, out: &mut Rows) {
        let width = log_gain.width();
        self.each_row(out.output(log_gain.len(), width, true), width, |row, out| {
            out.iter_mut().zip(log_gain.row(row)).for_each(|(out, gain)| *out *= gain.exp());
        });
    }

    fn norm(&mut self, x: &Rows, norm: Norm<Rows>, accumulate: bool, out: &mut Rows) {
        let target = self.target;
        self.each_row(out.output(x.len(), x.width(), accumulate), x.width(), |row, out| {
            with_scratch(|scratch| {
                with_simd!(target, |s| if accumulate {
                    let normal = scratch.reshape(1, x.width());
                    math::normalise(s, x.row(row), Some(norm), normal);
                    math::add(normal, out);
                } else {
                    math::normalise(s, x.row(row), Some(norm), out);
                });
            });
        });
    }

    fn matmul(&mut self, x: &Rows, weights: &Matrix, product: Product<Rows>, out: &mut Rows) {
        matmul::matmul(self, x, weights, product, out);
    }

    fn mix(&mut self, x: &Rows, mixture: Mixture<Rows, Matrix>, out: &mut Rows) {
        mixture::mix(self, x, mixture, out);
    }

    fn plan(&mut self, batch: &Ragged, rope: Option<&Rope>, out: &mut Plan) {
        out.set(batch, rope);
    }

    fn store_kv(
        &mut self,
        qkv: &Rows,
        plan: &Plan,
        attention: &Attention<Rows>,
        cache: &mut Cache,
    ) {
        cache::store(self, qkv, plan, attention, cache);
    }

    fn attend(
        &mut self,
        qkv: &Rows,
        plan: &Plan,
        attention: &Attention<Rows>,
        cache: &Cache,
        out: &mut Rows,
    ) {
        attention::attend(self, qkv, plan, attention, cache, out);
    }

    fn average_kv(&mut self, from: &[Slot], to: Slot, layers: usize, cache: &mut Cache) {
        cache::average(from, to, layers, cache);
    }

    fn post_download(&mut self, rows: &Rows) -> Vec<f32> {
        rows.values().to_vec()
    }

    fn post_compare(&mut self, before: &Rows, after: &Rows) -> Vec<Change> {
        let change = |row| {
            let mut squares = [0.0; 3];
            for (&old, &new) in before.row(row).iter().zip(after.row(row)) {
                for (sum, value) in squares.iter_mut().zip([new - old, old, new]) {
                    *sum += f64::from(value).powi(2);
                }
            }
            let [distance, before, after] = squares.map(|sum| sum.sqrt() as f32);
            Change { distance, before, after }
        };
        (0..after.len()).map(change).collect()
    }

    fn post_read(&mut self, rows: &Rows, queries: &[Query]) -> Vec<Reading> {
        let (target, mut readings) = (self.target, vec![Reading::default(); queries.len()]);
        self.pool.chunks(&mut readings, 1, queries.len() * rows.width(), |row, reading| {
            reading[0] = with_scratch(|scratch| {
                with_simd!(target, |s| logits::read(s, rows, row, &queries[row], scratch))
            });
        });
        readings
    }

    fn collect<T>(&mut self, answer: T) -> Result<T, DeviceError> {
        Ok(answer)
    }

    fn finish(&mut self) -> Result<(), DeviceError> {
        Ok(())
    }
}
