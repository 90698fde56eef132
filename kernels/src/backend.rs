//! What a device must be able to do.

use crate::{
    AttentionMetadata, AttentionParams, Dtype, KvLayout, KvSlot, LinearWeights, LogitsRequest,
    MatmulFusion, MoeParams, NormParams, NormalTails, RngKey, Rope, RowChange, SamplerOutput,
};

/// What has gone wrong with a device.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DeviceError {
    /// The operation failed, most often for lack of memory. The device and its buffers are
    /// unharmed.
    #[error("{0}")]
    Failed(String),
    /// The device has faulted, and cannot be used again.
    #[error("{0}")]
    Lost(String),
}

/// What work costs on a back end, from which the engine takes its defaults.
#[derive(Clone, Copy, Debug)]
pub struct BackendEconomics {
    /// How many rows a batch can have and take about as long as one row, because the time goes
    /// into reading the weights. Speculation fills a batch up to this.
    pub free_rows: usize,
    /// The most rows in a batch, unless the user sets `--max-num-batched-tokens`.
    pub max_num_batched_tokens: usize,
    /// Maps a checkpoint's own precision to the one that it runs in, unless the user sets
    /// `--dtype`.
    pub default_dtype: fn(Dtype) -> Dtype,
}

/// A device: its buffers, and coarse operations that each take a whole batch, whose sequences may
/// differ in length.
///
/// Every operation is batch invariant: an output row is bit for bit a function of its own inputs,
/// whatever other rows there are and however many threads run. An operation gives `out` the shape
/// of its result unless it accumulates. Shapes that do not fit are the caller's bug, and panic.
///
/// A device may defer operations until [`Self::collect`] or [`Self::synchronize`], which wait for
/// them and report their errors. To wait only once, call every `post_` method of a pass before
/// collecting any of their results.
pub trait Backend: Send + 'static {
    /// A matrix of f32 activations, which keeps its memory when it is reshaped.
    type Rows: Default + Send;
    /// Weights, laid out for [`Self::matmul`].
    type Matrix: Send;
    /// The pool of KV pages.
    type KvCache: Send;
    /// [`AttentionMetadata`] in the form that the device needs, built once for all layers.
    type AttentionPlan: Default + Send;
    /// A result that a `post_` method has requested, and that [`Self::collect`] returns.
    type Pending<T>;

    /// The most rows of logits to compute at one time. More would cost memory, and gain no speed.
    const MAX_LOGIT_ROWS: usize;

    /// What work costs on this kind of device. No device needs to be open, or even present.
    fn economics() -> BackendEconomics;

    /// Fails unless this kind of device can attend to a KV cache of this layout.
    fn check_kv_layout(_layout: KvLayout) -> Result<(), DeviceError> {
        Ok(())
    }

    /// A description of the device, for logs and reports.
    fn describe(&self) -> String;

    /// Copies weights to the device, in the layout that its matmul reads.
    fn pack_weights(&mut self, weights: LinearWeights) -> Result<Self::Matrix, DeviceError>;

    /// Allocates a pool of KV pages.
    fn allocate_kv_cache(
        &mut self,
        layout: KvLayout,
        pages: usize,
    ) -> Result<Self::KvCache, DeviceError>;

    /// Has the operating system back a page that is not in use, so that its first use is fast. A
    /// device whose pool has all its memory from the start does nothing.
    fn prefault_kv_page(_cache: &mut Self::KvCache, _page: u32) {}

    /// Copies rows of this width to the device.
    fn upload(&mut self, values: &[f32], width: usize, out: &mut Self::Rows);

    /// Makes `out` a matrix of zeros, with `len` rows.
    fn zeros(&mut self, len: usize, width: usize, out: &mut Self::Rows);

    /// Makes `rows` at least `len` long, keeping what it holds.
    fn grow(&mut self, len: usize, width: usize, rows: &mut Self::Rows);

    /// `out[i] = scale * table[ids[i]]`.
    fn embed(&mut self, table: &Self::Matrix, ids: &[u32], scale: f32, out: &mut Self::Rows);

    /// Fills `out[i]` with `scale` times the truncated normal noise of `key`, for
    /// `(key, scale) = row_keys[i]`.
    fn fill_noise(&mut self, row_keys: &[(RngKey, f32)], width: usize, out: &mut Self::Rows);

    /// `x[i][j] += scale * key.normal(j, tails)`, for `(key, scale) = row_keys[i]`.
    fn add_noise(&mut self, row_keys: &[(RngKey, f32)], tails: NormalTails, x: &mut Self::Rows);

    /// Transposes each run of `height` rows, so that `out` is `height` wide.
    fn transpose(&mut self, x: &Self::Rows, height: usize, out: &mut Self::Rows);

    /// `out[i] = x[from[i]]`.
    fn gather(&mut self, x: &Self::Rows, from: &[u32], out: &mut Self::Rows);

    /// `out[to[i]] = x[i]`.
    fn scatter(&mut self, x: &Self::Rows, to: &[u32], out: &mut Self::Rows);

    /// `out[row][column..] += weight * x[i]`, for `(row, weight) = to[i]`.
    fn scatter_add(
        &mut self,
        x: &Self::Rows,
        to: &[(u32, f32)],
        column: usize,
        out: &mut Self::Rows,
    );

    /// `out += x`.
    fn add(&mut self, x: &Self::Rows, out: &mut Self::Rows);

    /// `state = keep * state + (1 - keep) * x`, element by element.
    fn blend(&mut self, x: &Self::Rows, keep: &Self::Rows, state: &mut Self::Rows);

    /// `out *= exp(log_gain)`, element by element.
    fn mul_exp(&mut self, log_gain: &Self::Rows, out: &mut Self::Rows);

    /// `out = norm(x)`, or with `accumulate`, `out += norm(x)`.
    fn norm(
        &mut self,
        x: &Self::Rows,
        norm: NormParams<Self::Rows>,
        accumulate: bool,
        out: &mut Self::Rows,
    );

    /// Multiplies each row of `x` by the weights, with a fused norm, activation and residual sum.
    fn matmul(
        &mut self,
        x: &Self::Rows,
        weights: &Self::Matrix,
        fusion: MatmulFusion<Self::Rows>,
        out: &mut Self::Rows,
    );

    /// Adds to each row of `out` the weighted outputs of the experts that the row is routed to. The
    /// order of that sum does not depend on the batch.
    fn moe(
        &mut self,
        x: &Self::Rows,
        moe: MoeParams<Self::Rows, Self::Matrix>,
        out: &mut Self::Rows,
    );

    /// Prepares a batch for [`Self::store_kv`] and [`Self::attend`].
    fn plan_attention(
        &mut self,
        batch: &AttentionMetadata,
        rope: Option<&Rope>,
        out: &mut Self::AttentionPlan,
    );

    /// Normalises and rotates the rows' keys, and writes keys and values to their slots.
    fn store_kv(
        &mut self,
        qkv: &Self::Rows,
        plan: &Self::AttentionPlan,
        attention: &AttentionParams<Self::Rows>,
        cache: &mut Self::KvCache,
    );

    /// Normalises and rotates the rows' queries, and attends to the cache.
    fn attend(
        &mut self,
        qkv: &Self::Rows,
        plan: &Self::AttentionPlan,
        attention: &AttentionParams<Self::Rows>,
        cache: &Self::KvCache,
        out: &mut Self::Rows,
    );

    /// Writes the mean of the slots `from` to the slot `to`, in each of a stage's `layers`. `to`
    /// may be one of `from`.
    fn average_kv(&mut self, from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut Self::KvCache);

    /// Requests a row-major copy of `rows`, as they are at this point of the pass.
    fn post_download(&mut self, rows: &Self::Rows) -> Self::Pending<Vec<f32>>;

    /// Requests the distance between each row of `before` and the same row of `after`.
    fn post_compare_rows(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Self::Pending<Vec<RowChange>>;

    /// Requests sampling and statistics: `requests[i]` applies to row `i` of `logits`. There may be
    /// more rows than requests.
    fn post_read_logits(
        &mut self,
        logits: &Self::Rows,
        requests: &[LogitsRequest],
    ) -> Self::Pending<Vec<SamplerOutput>>;

    /// Waits for the result of a `post_` method.
    fn collect<T>(&mut self, pending: Self::Pending<T>) -> Result<T, DeviceError>;

    /// Waits until every operation has run.
    fn synchronize(&mut self) -> Result<(), DeviceError>;

    /// Copies rows to the host, and waits for them.
    fn download(&mut self, rows: &Self::Rows) -> Result<Vec<f32>, DeviceError> {
        let pending = self.post_download(rows);
        self.collect(pending)
    }

    /// Calls [`Self::post_compare_rows`], and waits for its result.
    fn compare_rows(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Result<Vec<RowChange>, DeviceError> {
        let pending = self.post_compare_rows(before, after);
        self.collect(pending)
    }

    /// Calls [`Self::post_read_logits`], and waits for its result.
    fn read_logits(
        &mut self,
        logits: &Self::Rows,
        requests: &[LogitsRequest],
    ) -> Result<Vec<SamplerOutput>, DeviceError> {
        let pending = self.post_read_logits(logits, requests);
        self.collect(pending)
    }
}
