//! What a device must be able to do.

use crate::{
    Attention, Change, Dtype, KvLayout, Mixture, Norm, Product, Query, Ragged, Reading, Rope, Slot,
    Stream, Tails, Weights,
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

/// A device: its buffers, and coarse operations that each take a whole ragged batch.
///
/// Every operation is batch invariant: an output row is bit for bit a function of its own inputs,
/// whatever other rows there are and however many threads run. An operation gives `out` the shape
/// of its result unless it accumulates. Shapes that do not fit are the caller's bug, and panic.
///
/// A device may defer operations until [`Self::collect`] or [`Self::finish`], which wait for them
/// and report their errors. To wait only once, call every `post_` method of a pass before
/// collecting any of their results.
pub trait Backend: Send + 'static {
    /// A matrix of f32 activations, which keeps its memory when it is reshaped.
    type Rows: Default + Send;
    /// Weights, laid out for [`Self::matmul`].
    type Matrix: Send;
    /// The pool of KV pages.
    type Cache: Send;
    /// [`Ragged`] in the form that the device needs, built once for all layers.
    type Plan: Default + Send;
    /// A result that a `post_` method has requested, and that [`Self::collect`] returns.
    type Pending<T>;

    /// The most rows of logits to compute at one time. More would cost memory, and gain no speed.
    const LOGIT_ROWS: usize;

    /// What work costs on this kind of device. No device needs to be open, or even present.
    fn economics() -> BackendEconomics;

    /// A description of the device, for logs and reports.
    fn describe(&self) -> String;

    /// Copies weights to the device, in the layout that its matmul reads.
    fn pack(&mut self, weights: Weights) -> Result<Self::Matrix, DeviceError>;

    /// Allocates a pool of KV pages.
    fn cache(&mut self, layout: KvLayout, pages: usize) -> Result<Self::Cache, DeviceError>;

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
    fn noise(&mut self, row_keys: &[(Stream, f32)], width: usize, out: &mut Self::Rows);

    /// `x[i][j] += scale * key.normal(j, tails)`, for `(key, scale) = row_keys[i]`.
    fn perturb(&mut self, row_keys: &[(Stream, f32)], tails: Tails, x: &mut Self::Rows);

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
    fn amplify(&mut self, log_gain: &Self::Rows, out: &mut Self::Rows);

    /// `out = norm(x)`, or with `accumulate`, `out += norm(x)`.
    fn norm(
        &mut self,
        x: &Self::Rows,
        norm: Norm<Self::Rows>,
        accumulate: bool,
        out: &mut Self::Rows,
    );

    /// Multiplies each row of `x` by the weights, with a fused norm, activation and residual sum.
    fn matmul(
        &mut self,
        x: &Self::Rows,
        weights: &Self::Matrix,
        product: Product<Self::Rows>,
        out: &mut Self::Rows,
    );

    /// Adds to each row of `out` the weighted outputs of the experts that the row is routed to. The
    /// order of that sum does not depend on the batch.
    fn mix(
        &mut self,
        x: &Self::Rows,
        mixture: Mixture<Self::Rows, Self::Matrix>,
        out: &mut Self::Rows,
    );

    /// Prepares a batch for [`Self::store_kv`] and [`Self::attend`].
    fn plan(&mut self, batch: &Ragged, rope: Option<&Rope>, out: &mut Self::Plan);

    /// Normalises and rotates the rows' keys, and writes keys and values to their slots.
    fn store_kv(
        &mut self,
        qkv: &Self::Rows,
        plan: &Self::Plan,
        attention: &Attention<Self::Rows>,
        cache: &mut Self::Cache,
    );

    /// Normalises and rotates the rows' queries, and attends to the cache.
    fn attend(
        &mut self,
        qkv: &Self::Rows,
        plan: &Self::Plan,
        attention: &Attention<Self::Rows>,
        cache: &Self::Cache,
        out: &mut Self::Rows,
    );

    /// Writes the mean of the slots `from` to the slot `to`, in each of a stage's `layers`. `to`
    /// may be one of `from`.
    fn average_kv(&mut self, from: &[Slot], to: Slot, layers: usize, cache: &mut Self::Cache);

    /// Requests a row-major copy of `rows`, as they are at this point of the pass.
    fn post_download(&mut self, rows: &Self::Rows) -> Self::Pending<Vec<f32>>;

    /// Requests the distance between each row of `before` and the same row of `after`.
    fn post_compare(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Self::Pending<Vec<Change>>;

    /// Requests sampling and statistics: `requests[i]` applies to row `i` of `logits`. There may be
    /// more rows than requests.
    fn post_read(&mut self, logits: &Self::Rows, requests: &[Query])
    -> Self::Pending<Vec<Reading>>;

    /// Waits for the result of a `post_` method.
    fn collect<T>(&mut self, pending: Self::Pending<T>) -> Result<T, DeviceError>;

    /// Waits until every operation has run.
    fn finish(&mut self) -> Result<(), DeviceError>;

    /// Copies rows to the host, and waits for them.
    fn download(&mut self, rows: &Self::Rows) -> Result<Vec<f32>, DeviceError> {
        let pending = self.post_download(rows);
        self.collect(pending)
    }

    /// Calls [`Self::post_compare`], and waits for its result.
    fn compare(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Result<Vec<Change>, DeviceError> {
        let pending = self.post_compare(before, after);
        self.collect(pending)
    }

    /// Calls [`Self::post_read`], and waits for its result.
    fn read(
        &mut self,
        logits: &Self::Rows,
        requests: &[Query],
    ) -> Result<Vec<Reading>, DeviceError> {
        let pending = self.post_read(logits, requests);
        self.collect(pending)
    }
}
