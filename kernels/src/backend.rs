//! What a device must be able to do.

use crate::{
    Attention, Change, Dtype, KvLayout, Mixture, Norm, Product, Query, Ragged, Reading, Rope, Slot,
    Stream, Tails, Weights,
};

/// What has gone wrong with a device.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DeviceError {
    /// It cannot do this, most often for lack of memory. What it holds is unharmed.
    #[error("{0}")]
    Failed(String),
    /// It has faulted, and is of no more use.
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
    /// Maps a checkpoint's own precision to the one that it runs in, unless the user sets `--dtype`.
    pub default_dtype: fn(Dtype) -> Dtype,
}

/// A device: its buffers, and coarse operations that each take a whole ragged batch.
///
/// Every operation is batch invariant: an output row is bit for bit a function of its own inputs,
/// whatever other rows there are and however many threads run. An operation gives `out` the shape
/// of its result unless it accumulates. Shapes that do not fit are the caller's bug, and panic.
///
/// A device may put operations off until [`Self::collect`] or [`Self::finish`], which wait for it
/// and report their errors. So a pass posts all its questions before it collects an answer.
pub trait Backend: Send + 'static {
    /// A matrix of f32 activations, which keeps its memory when it is reshaped.
    type Rows: Default + Send;
    /// Weights, laid out for [`Self::matmul`].
    type Matrix: Send;
    /// The pool of KV pages.
    type Cache: Send;
    /// A [`Ragged`] batch as the device needs it, built once for all the layers of a pass.
    type Plan: Default + Send;
    /// An answer that is on its way to the host.
    type Pending<T>;

    /// Rows of logits that should exist at one time. More would cost memory, and gain no speed.
    const LOGIT_ROWS: usize;

    /// What work costs on this kind of device. No device needs to be open, or even present.
    fn economics() -> BackendEconomics;

    /// The device, in words.
    fn describe(&self) -> String;

    /// Moves weights to the device.
    fn pack(&mut self, weights: Weights) -> Result<Self::Matrix, DeviceError>;

    /// Sets aside a pool of KV pages.
    fn cache(&mut self, layout: KvLayout, pages: usize) -> Result<Self::Cache, DeviceError>;

    /// Copies rows of this width to the device.
    fn upload(&mut self, values: &[f32], width: usize, out: &mut Self::Rows);

    /// Makes `out` all zeros.
    fn zeros(&mut self, len: usize, width: usize, out: &mut Self::Rows);

    /// Makes `rows` at least `len` long, keeping what it holds.
    fn grow(&mut self, len: usize, width: usize, rows: &mut Self::Rows);

    /// `out[i] = scale * table[ids[i]]`.
    fn embed(&mut self, table: &Self::Matrix, ids: &[u32], scale: f32, out: &mut Self::Rows);

    /// `out[i]` is `scale` times truncated normal noise from `streams[i]`.
    fn noise(&mut self, streams: &[(Stream, f32)], width: usize, out: &mut Self::Rows);

    /// `x[i][j] += scale * stream.normal(j, tails)`, for `(stream, scale) = streams[i]`.
    fn perturb(&mut self, streams: &[(Stream, f32)], tails: Tails, x: &mut Self::Rows);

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

    /// `out = norm(x)`, or `out += norm(x)`.
    fn norm(
        &mut self,
        x: &Self::Rows,
        norm: Norm<Self::Rows>,
        accumulate: bool,
        out: &mut Self::Rows,
    );

    /// A linear map of each row, with what `product` fuses around it.
    fn matmul(
        &mut self,
        x: &Self::Rows,
        weights: &Self::Matrix,
        product: Product<Self::Rows>,
        out: &mut Self::Rows,
    );

    /// Adds to each row of `out` the weighted terms of its members, in a fixed order.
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

    /// Makes `to` the mean of `from`, in each of a stage's `layers`. `to` may be among them.
    fn average_kv(&mut self, from: &[Slot], to: Slot, layers: usize, cache: &mut Self::Cache);

    /// Asks for rows as they are now, one after another.
    fn post_download(&mut self, rows: &Self::Rows) -> Self::Pending<Vec<f32>>;

    /// Asks how far each row has moved.
    fn post_compare(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Self::Pending<Vec<Change>>;

    /// Asks one query about each of the first rows of `logits`.
    fn post_read(&mut self, logits: &Self::Rows, queries: &[Query]) -> Self::Pending<Vec<Reading>>;

    /// Waits for an answer.
    fn collect<T>(&mut self, pending: Self::Pending<T>) -> Result<T, DeviceError>;

    /// Waits until every operation has run.
    fn finish(&mut self) -> Result<(), DeviceError>;

    /// Posts a download and collects it.
    fn download(&mut self, rows: &Self::Rows) -> Result<Vec<f32>, DeviceError> {
        let pending = self.post_download(rows);
        self.collect(pending)
    }

    /// Posts a comparison and collects it.
    fn compare(
        &mut self,
        before: &Self::Rows,
        after: &Self::Rows,
    ) -> Result<Vec<Change>, DeviceError> {
        let pending = self.post_compare(before, after);
        self.collect(pending)
    }

    /// Posts queries and collects their answers.
    fn read(
        &mut self,
        logits: &Self::Rows,
        queries: &[Query],
    ) -> Result<Vec<Reading>, DeviceError> {
        let pending = self.post_read(logits, queries);
        self.collect(pending)
    }
}
