//! The flags that set up an engine, and the loading that they drive.

mod reply_time;
mod slow_reply;
mod watcher;

use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use gyre_engine::{
    Batching, Checkpoint, Device, Dtype, Engine, Isa, Options, Preset, Quantization, Speculate,
};
use gyre_kernels::Cuda;

pub(super) use self::slow_reply::{Command, warn_if_slow};
pub(super) use self::watcher::Watcher;
use super::model_args::ModelArgs;
use crate::metrics::Metrics;
use crate::service::{Instance, Limits, Model, Served};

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

    /// The precision of matrix products and the KV cache: auto (the checkpoint's), f32 or bf16
    #[arg(long, env = "GYRE_DTYPE", default_value = "auto")]
    dtype: Auto<Dtype>,

    /// Round the weights to int8 or int4 as they load; this changes the outputs
    #[arg(long, env = "GYRE_QUANTIZE", value_name = "TYPE")]
    quantize: Option<Quantization>,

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
    #[arg(long, env = "GYRE_KV_CACHE_SIZE", value_name = "SIZE", value_parser = size)]
    kv_cache_size: Option<u64>,

    /// How much of the KV pool may keep finished prompts and replies for reuse; 0 turns the prefix
    /// cache off [default: the whole pool]
    #[arg(long, env = "GYRE_PREFIX_CACHE_SIZE", value_name = "SIZE", value_parser = size)]
    prefix_cache_size: Option<u64>,

    /// Whether early loops may draft tokens; outputs are the same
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

/// A value, or `auto` to leave it to the engine.
#[derive(Clone, Copy)]
pub(super) struct Auto<T>(pub(super) Option<T>);

impl<T: FromStr> FromStr for Auto<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        (text != "auto").then(|| text.parse()).transpose().map(Self)
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    parse_size::parse_size(text).map_err(|_| "expected a size such as 512MiB or 4GB")
}

impl EngineArgs {
    pub(super) fn options(&self) -> Result<Options> {
        if let DeviceArg::Cuda = self.device {
            // Before anything is downloaded.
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
        options.preset = self.preset.map(Preset::from);
        options.max_num_seqs = self.max_num_seqs.map(usize::from);
        options.max_num_batched_tokens = self.max_num_batched_tokens.map(usize::from);
        options.max_model_len = self.max_model_len.map(usize::from);
        options.kv_cache_size = self.kv_cache_size;
        options.prefix_cache_size = self.prefix_cache_size;
        options.speculate = match self.speculate {
            SpeculateArg::Auto => Speculate::Auto,
            SpeculateArg::Off => Speculate::Off,
        };
        options.batching = match self.batching {
            BatchingArg::Depth => Batching::Depth,
            BatchingArg::Lockstep => Batching::Lockstep,
        };
        Ok(options)
    }
}

/// Everything that it takes to load a model and generate text.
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
    pub(super) fn load(&self) -> Result<Arc<Model>> {
        match self.served()?.0 {
            Served::Language(model) => Ok(model),
            Served::Solver(_) => bail!("{} only solves puzzles", self.model.model),
        }
    }

    pub(super) fn served(&self) -> Result<(Served, Arc<Watcher>)> {
        let (options, root) = (self.engine.options()?, &self.model.model);
        let (checkpoint, frontend) = self.model.fetch(self.chat_template.as_deref())?;
        let model = (root.clone(), checkpoint, Arc::new(Metrics::new(root)?));
        let (instance, watcher) = start(vec![model], &options, Limits::NONE)?.remove(0);
        // In a terminal, a machine that has no GPU at all need not hear so each time.
        if Cuda::find_driver().is_ok() {
            log_fallback(&instance);
        }
        Ok((Served::new(instance, frontend)?, watcher))
    }
}

pub(super) fn log_fallback(Instance { name, engine, .. }: &Instance) {
    if let Some(reason) = &engine.capacity().fallback {
        tracing::info!("{} is using the CPU, because {reason}", name.escape_debug());
    }
}

/// Loads checkpoints, each after where it came from. The sizes in `options` are for them all.
pub(super) fn start(
    models: Vec<(String, Checkpoint, Arc<Metrics>)>,
    options: &Options,
    limits: Limits,
) -> Result<Vec<(Instance, Arc<Watcher>)>> {
    let (count, mut loads, mut watchers) = (models.len() as u64, Vec::new(), Vec::new());
    for (root, checkpoint, metrics) in models {
        let watcher = Arc::new(Watcher::new(metrics));
        let mut own = options.clone();
        own.observer = Some(watcher.clone());
        own.kv_cache_size = options.kv_cache_size.map(|size| size / count);
        own.prefix_cache_size = options.prefix_cache_size.map(|size| size / count);
        if count > 1 {
            own.max_model_len = options.max_model_len.map(|len| len.min(checkpoint.info().context));
        }
        loads.push((checkpoint, own));
        watchers.push((root, watcher));
    }
    let instances = Engine::load_all(loads).zip(watchers).map(|(engine, (root, watcher))| {
        watcher.loading_bar.clear();
        let engine = if count > 1 { engine.context(root.clone())? } else { engine? };
        if options.preset.is_some() && engine.capacity().preset.is_none() {
            let name = watcher.metrics.model_name.escape_debug();
            tracing::info!("--preset changes nothing on {name}: it has no published fast settings");
        }
        Ok((Instance::new(root, engine, watcher.metrics.clone(), limits), watcher))
    });
    instances.collect()
}
