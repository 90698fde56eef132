//! How an engine is set up, and how it is observed.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use gyre_kernels::{Dtype, Isa, Quantization};

/// The settings of an engine. A setting left at `None` gets a default that suits the machine and
/// the checkpoint.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Where to compute.
    pub device: Device,
    /// The precision of matrix products, and of the KV cache unless `kv_cache_dtype` sets another.
    pub dtype: Option<Dtype>,
    /// Round the weights to integers as they load. This changes the outputs.
    pub quantize: Option<Quantization>,
    /// How the KV cache stores keys and values. Anything but `Auto` changes the outputs.
    pub kv_cache_dtype: KvCacheDtype,
    /// The number of compute threads.
    pub threads: Option<usize>,
    /// The CPU instruction set; `None` is the best that this processor has.
    pub isa: Option<Isa>,
    /// The most requests that may run at once.
    pub max_num_seqs: Option<usize>,
    /// The most rows in one batch. A row is one token in one stage or loop.
    pub max_num_batched_tokens: Option<usize>,
    /// The most prompt and output tokens in one request.
    pub max_model_len: Option<usize>,
    /// The size of the KV pool, in bytes.
    pub kv_cache_size: Option<u64>,
    /// How many bytes of the KV pool may keep the prompts and replies of finished requests. `None`
    /// allows all that running requests do not need, and 0 turns the prefix cache off.
    pub prefix_cache_size: Option<u64>,
    /// The most bytes of activations: the rows that running requests keep on the device between
    /// passes, and a batch's scratch buffers. A request waits until its worst case has room, and one
    /// that could never fit is refused. On a CPU, `None` is a quarter of the memory that the process
    /// may use. On a GPU it is no limit.
    pub activation_memory: Option<u64>,
    /// How passes are grouped into batches. It never changes an output.
    pub batching: Batching,
    /// Where drafts of coming tokens may come from. It never changes an output.
    pub speculate: Speculate,
    /// Request defaults to use in place of the authors' usual ones. This changes the outputs.
    pub preset: Option<Preset>,
    /// Receives reports of the engine's work as it happens.
    pub observer: Option<Arc<dyn Observer>>,
}

/// Where a model runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The GPU, if it has room and passes a quick numerical check, and [`Options::isa`] is not
    /// set. Otherwise the CPU, and [`Capacity::fallback`] says why.
    #[default]
    Auto,
    /// The CPU.
    Cpu,
    /// The first NVIDIA GPU that the process can see.
    Cuda,
}

/// How the KV cache stores keys and values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KvCacheDtype {
    /// In the model's precision, [`Options::dtype`].
    #[default]
    Auto,
    /// As 8-bit integers with a scale for each head, which takes about half as much as bf16. Only
    /// the CPU has such a cache, so [`Device::Auto`] then takes the CPU.
    Int8,
}

impl fmt::Display for KvCacheDtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Int8 => "int8",
        })
    }
}

/// How passes are grouped into batches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Batching {
    /// Rows at different loops share a batch, and a row that exits makes room at once.
    #[default]
    Depth,
    /// Ordinary continuous batching: rows that exit drop out, and wait for the deepest one.
    Lockstep,
}

/// Where a left-to-right model may get drafts of its coming tokens, which it then verifies. A
/// request drafts only while that is faster, given the load and how many of its drafts are
/// accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Speculate {
    /// From whichever of the sources below is faster at the moment.
    #[default]
    Auto,
    /// Never speculate.
    Off,
    /// Only from a looped model's early loops.
    Loops,
    /// Only by looking up the latest tokens in the prompt and the output.
    Ngram,
}

impl Speculate {
    pub(crate) fn uses_early_loops(self) -> bool {
        matches!(self, Self::Auto | Self::Loops)
    }

    pub(crate) fn uses_ngrams(self) -> bool {
        matches!(self, Self::Auto | Self::Ngram)
    }
}

/// A named set of request defaults. `gyre.json` and a request's own fields both override it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// The fast settings that have been published for the model's family.
    Fast,
}

/// Hooks for progress bars and metrics. They run on the engine's thread, so they must be quick.
pub trait Observer: Send + Sync {
    /// `done` of `total` parameters have been loaded.
    fn loading(&self, _done: u64, _total: u64) {}

    /// A batch of `rows` went through the stage of that name: `prelude`, `core`, `coda`, `head`...
    fn batch(&self, _stage: &'static str, _rows: usize, _elapsed: Duration) {}

    /// A request gave up its KV pages, and will recompute them.
    fn preempted(&self) {}

    /// A drafted token, from any source, was checked against the token that the model drew.
    fn drafted(&self, _accepted: bool) {}

    /// The draft that [`Self::drafted`] has just reported came from a lookup in the text.
    fn drafted_by_ngram(&self, _accepted: bool) {}
}

impl fmt::Debug for dyn Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}

/// The settings that an engine ended up with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Capacity {
    /// The precision of matrix products, and of the KV cache unless `kv_cache_dtype` sets another.
    pub dtype: Dtype,
    /// The integers that the weights were rounded to, if any.
    pub quantize: Option<Quantization>,
    /// How the KV cache stores keys and values. It is `Auto` on a recursive solver, which keeps none.
    pub kv_cache_dtype: KvCacheDtype,
    /// Bytes that one token takes in the KV cache when the model runs as trained.
    pub kv_bytes_per_token: u64,
    /// The device, in words: `cpu (avx512-bf16, 8 threads)`.
    pub device: String,
    /// Why [`Device::Auto`] could not use a GPU.
    pub fallback: Option<String>,
    /// The most positions in one request, whatever its settings.
    pub max_model_len: usize,
    /// Prompt and output tokens that a request with the default settings can use. It is less than
    /// `max_model_len` if the KV pool holds fewer, or if a separator or latent steps take
    /// positions.
    pub usable_context: usize,
    /// Tokens that the whole KV pool holds at the default settings; 0 on a recursive solver.
    pub kv_tokens: usize,
    /// Bytes of the KV pool that a request with the default settings needs to fill `max_model_len`.
    pub context_kv_bytes: u64,
    /// Roughly the bytes that the weights take on the device.
    pub weight_bytes: u64,
    /// How long the weights took to load.
    pub load_time: Duration,
    /// The most requests that may run at once.
    pub max_num_seqs: usize,
    /// The most rows in one batch. A row is one token in one stage or loop.
    pub max_num_batched_tokens: usize,
    /// Pages in the KV pool.
    pub pages: usize,
    /// The tokens that a page holds, for one loop of the core.
    pub page_tokens: usize,
    /// Bytes in a page.
    pub page_bytes: u64,
    /// How many pages may keep the tokens of finished requests; `None` if the prefix cache is off.
    pub prefix_cache_pages: Option<usize>,
    /// The most bytes of activations. See [`Options::activation_memory`].
    pub activation_memory: u64,
    /// Where drafts may come from.
    pub speculate: Speculate,
    /// The preset in force. It is `None` if the one asked for has no settings for this model.
    pub preset: Option<Preset>,
}

/// The engine's load at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests in the queue, preempted ones included.
    pub waiting: usize,
    /// Requests that have been admitted, and hold memory.
    pub running: usize,
    /// KV pages that running requests hold or have reserved.
    pub pages_used: usize,
    /// The bytes of activations that running requests are charged, which is their worst case.
    pub activation_bytes: u64,
    /// The most that `activation_bytes` may be.
    pub activation_limit: u64,
}
