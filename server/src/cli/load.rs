//! The flags that set up an engine, and those of a command that loads one model.

use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use gyre_engine::{
    Batching, Device, Dtype, Isa, KvCacheDtype, Options, Preset, Quantization, Speculate,
};
use gyre_kernels::Cuda;
use serde_json::Map;

use super::model_args::ModelArgs;
use crate::loader::{self, EngineObserver, LoadedModel, ServedSpec};
use crate::metrics::Metrics;
use crate::service::{LanguageModel, ServedModel};
use crate::text::TemplateArgument;

#[derive(clap::Args)]
#[command(next_help_heading = "Engine")]
pub(super) struct EngineArgs {
    /// Where to compute; auto is the GPU if it passes a quick check, and otherwise the CPU
    #[arg(long, env = "GYRE_DEVICE", default_value = "auto")]
    device: DeviceArg,

    /// Compute threads [default: the cores that this process may use]
    #[arg(long, env = "GYRE_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,

    /// The CPU instruction set: auto, portable, avx2, avx512, avx512-vnni, avx512-bf16 or neon
    #[arg(long, env = "GYRE_ISA", default_value = "auto")]
    isa: Auto<Isa>,

    /// The precision of matrix products and the KV cache: auto (as the model's authors run it), f32 or bf16
    #[arg(long, env = "GYRE_DTYPE", default_value = "auto")]
    dtype: Auto<Dtype>,

    /// Round the weights to int8 or int4 as they load; this changes the outputs
    #[arg(long, env = "GYRE_QUANTIZE", value_name = "TYPE")]
    quantize: Option<Quantization>,

    /// How to store keys and values: auto is --dtype; int8 takes half as much as bf16, runs on the CPU only, and changes the outputs
    #[arg(long, env = "GYRE_KV_CACHE_DTYPE", default_value = "auto")]
    kv_cache_dtype: KvCacheDtypeArg,

    /// Make the model's published fast settings the defaults of requests; this changes the outputs
    #[arg(long, env = "GYRE_PRESET")]
    preset: Option<PresetArg>,

    /// Sequences that may run at once [default: 256]
    #[arg(long, env = "GYRE_MAX_NUM_SEQS", value_name = "N")]
    max_num_seqs: Option<NonZeroUsize>,

    /// Rows in one batch [default: 512]
    #[arg(long, env = "GYRE_MAX_NUM_BATCHED_TOKENS", value_name = "N")]
    max_num_batched_tokens: Option<NonZeroUsize>,

    /// Prompt and output tokens in one sequence [default: the model's context]
    #[arg(long, env = "GYRE_MAX_MODEL_LEN", value_name = "N")]
    max_model_len: Option<NonZeroUsize>,

    /// The size of the KV pool, such as 4GiB [default: fits the machine]
    #[arg(long, env = "GYRE_KV_CACHE_SIZE", value_name = "SIZE", value_parser = byte_size)]
    kv_cache_size: Option<u64>,

    /// How much of the KV pool may keep finished prompts and replies for reuse; 0 turns the prefix
    /// cache off [default: the whole pool]
    #[arg(long, env = "GYRE_PREFIX_CACHE_SIZE", value_name = "SIZE", value_parser = byte_size)]
    prefix_cache_size: Option<u64>,

    /// Where drafts of coming tokens may come from; outputs are the same
    #[arg(long, env = "GYRE_SPECULATE", default_value = "auto")]
    speculate: SpeculateArg,

    /// How passes are grouped into batches; outputs are the same
    #[arg(long, env = "GYRE_BATCHING", default_value = "depth")]
    batching: BatchingArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum DeviceArg {
    Auto,
    Cpu,
    Cuda,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum BatchingArg {
    Depth,
    Lockstep,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SpeculateArg {
    Auto,
    Loops,
    Ngram,
    Off,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum PresetArg {
    Fast,
}

impl From<PresetArg> for Preset {
    fn from(preset: PresetArg) -> Self {
        match preset {
            PresetArg::Fast => Self::Fast,
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum KvCacheDtypeArg {
    Auto,
    Int8,
}

impl From<KvCacheDtypeArg> for KvCacheDtype {
    fn from(dtype: KvCacheDtypeArg) -> Self {
        match dtype {
            KvCacheDtypeArg::Auto => Self::Auto,
            KvCacheDtypeArg::Int8 => Self::Int8,
        }
    }
}

/// A value, or `auto` to leave it to the engine.
#[derive(Clone, Copy)]
pub(super) struct Auto<T>(pub(super) Option<T>);

impl<T: FromStr> FromStr for Auto<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        (text != "auto").then(|| text.parse()).transpose().map(Self)
    }
}

pub(super) fn byte_size(text: &str) -> Result<u64, &'static str> {
    parse_size::parse_size(text).map_err(|_| "expected a size such as 512MiB or 4GB")
}

impl EngineArgs {
    pub(super) fn options(&self) -> Result<Options> {
        if let DeviceArg::Cuda = self.device {
            // A missing driver should show before anything is downloaded.
            Cuda::find_driver().context("--device cuda")?;
        }
        let mut options = Options::default();
        options.device = match self.device {
            DeviceArg::Auto => Device::Auto,
            DeviceArg::Cpu => Device::Cpu,
            DeviceArg::Cuda => Device::Cuda,
        };
        options.threads = self.threads.map(usize::from);
        options.isa = self.isa.0;
        options.dtype = self.dtype.0;
        options.quantize = self.quantize;
        options.kv_cache_dtype = self.kv_cache_dtype.into();
        options.preset = self.preset.map(Preset::from);
        options.max_num_seqs = self.max_num_seqs.map(usize::from);
        options.max_num_batched_tokens = self.max_num_batched_tokens.map(usize::from);
        options.max_model_len = self.max_model_len.map(usize::from);
        options.kv_cache_size = self.kv_cache_size;
        options.prefix_cache_size = self.prefix_cache_size;
        options.speculate = match self.speculate {
            SpeculateArg::Auto => Speculate::Auto,
            SpeculateArg::Loops => Speculate::Loops,
            SpeculateArg::Ngram => Speculate::Ngram,
            SpeculateArg::Off => Speculate::Off,
        };
        options.batching = match self.batching {
            BatchingArg::Depth => Batching::Depth,
            BatchingArg::Lockstep => Batching::Lockstep,
        };
        Ok(options)
    }
}

/// The flags of a command that loads one model and sends it requests, such as `gyre run`.
#[derive(clap::Args)]
pub(super) struct LoadArgs {
    #[command(flatten)]
    pub(super) model: ModelArgs,

    /// A Jinja chat template, or a file that holds one, in place of the checkpoint's
    #[arg(long, env = "GYRE_CHAT_TEMPLATE", value_name = "FILE")]
    chat_template: Option<String>,

    #[command(flatten)]
    engine: EngineArgs,
}

impl LoadArgs {
    /// Loads a language model. A model that only solves puzzles is an error.
    pub(super) fn load(&self) -> Result<Arc<LanguageModel>> {
        match self.served()?.0 {
            ServedModel::Language(model) => Ok(model),
            ServedModel::Solver(_) => bail!("{} only solves puzzles", self.model.model),
        }
    }

    /// Loads a model of any kind.
    pub(super) fn served(&self) -> Result<(ServedModel, Arc<EngineObserver>)> {
        let options = self.engine.options()?;
        let spec = ServedSpec {
            model: self.model.read()?,
            chat_template: self.chat_template.as_deref().map(TemplateArgument::read).transpose()?,
            default_template_kwargs: Map::new(),
            metrics: Arc::new(Metrics::new(&self.model.model)?),
        };
        let LoadedModel { served, observer } = loader::load_for_terminal(spec, &options)?;
        Ok((served, observer))
    }
}
