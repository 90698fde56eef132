//! `gyre inspect`: what a model is, from its configuration alone.

use std::io::{self, Write};
use std::num::NonZeroUsize;

use anyhow::Result;
use gyre_engine::{
    Dtype, Engine, KvCacheDtype, LatentInfo, MemoryEstimate, ModelInfo, Options, Quantization,
};
use indicatif::{HumanBytes, HumanCount};

use super::load::{Auto, KvCacheDtypeArg, PresetArg};
use super::model_args::ModelArgs;
use crate::hub::Purpose;
use crate::loader::FoundModel;

#[derive(clap::Args)]
pub(crate) struct Inspect {
    #[command(flatten)]
    model: ModelArgs,

    #[command(flatten)]
    memory: MemoryArgs,
}

/// The flags of `gyre serve` that decide how much memory a model needs.
#[derive(clap::Args)]
#[command(next_help_heading = "Memory")]
struct MemoryArgs {
    /// Prompt and output tokens in one sequence [default: the model's context]
    #[arg(long, env = "GYRE_MAX_MODEL_LEN", value_name = "N")]
    max_model_len: Option<NonZeroUsize>,

    /// The precision of matrix products and the KV cache: auto (as the model's authors run it), f32 or bf16
    #[arg(long, env = "GYRE_DTYPE", default_value = "auto")]
    dtype: Auto<Dtype>,

    /// Weights rounded to int8 or int4
    #[arg(long, env = "GYRE_QUANTIZE", value_name = "TYPE")]
    quantize: Option<Quantization>,

    /// How to store keys and values: auto is --dtype; int8 takes half as much as bf16
    #[arg(long, env = "GYRE_KV_CACHE_DTYPE", default_value = "auto")]
    kv_cache_dtype: KvCacheDtypeArg,

    /// Request defaults; a diffusion model's fast ones keep a cache
    #[arg(long, env = "GYRE_PRESET", value_name = "NAME")]
    preset: Option<PresetArg>,
}

impl Inspect {
    pub(super) fn run(self) -> Result<()> {
        let checkpoint = FoundModel::find(&self.model.read()?, Purpose::Describe)?.describe()?;
        let mut options = Options::default();
        let context = checkpoint.info().context;
        options.max_model_len = self.memory.max_model_len.map(|len| len.get().min(context));
        options.dtype = self.memory.dtype.0;
        options.quantize = self.memory.quantize;
        options.kv_cache_dtype = self.memory.kv_cache_dtype.into();
        options.preset = self.memory.preset.map(Into::into);
        let estimate = Engine::estimate_memory(checkpoint, &options)?;

        let out = &mut io::stdout().lock();
        print_shape(&estimate.info, out)?;
        Ok(print_memory(&estimate, options.quantize, out)?)
    }
}

fn print_memory(
    estimate: &MemoryEstimate,
    quantize: Option<Quantization>,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut parts = vec![("weights", estimate.weight_bytes)];
    let weights = quantize.map_or(String::new(), |bits| format!(" with {bits} weights"));
    write!(out, "\nmemory in {}{weights}", estimate.dtype)?;
    if estimate.kv_cache_dtype == KvCacheDtype::Int8 {
        write!(out, " {} an int8 KV cache", if quantize.is_some() { "and" } else { "with" })?;
    }
    // A solver's memory depends on the search that a request asks for.
    if estimate.info.solver.is_none() {
        write!(out, ", for one sequence of {} tokens", HumanCount(estimate.context as u64))?;
        if estimate.context == estimate.info.context {
            write!(out, " (the most that the model allows)")?;
        }
        parts.push(("KV cache", estimate.kv_bytes));
        parts.push(("activations", estimate.activation_bytes));
        parts.push(("total", parts.iter().map(|&(_, bytes)| bytes).fold(0, u64::saturating_add)));
    }
    writeln!(out)?;
    for (name, bytes) in parts {
        writeln!(out, "{name:<20}{:>12}", HumanBytes(bytes).to_string())?;
    }
    Ok(())
}

fn print_shape(info: &ModelInfo, out: &mut impl Write) -> io::Result<()> {
    let count = |number| HumanCount(number).to_string();
    let kv_bytes = |dtype| format!("{} in {dtype}", count(info.kv_bytes_per_token(dtype)));
    let mut facts = vec![
        ("family", info.family.to_owned()),
        ("parameters", count(info.parameters)),
        (if info.solver.is_some() { "segments" } else { "loops" }, info.loops.to_string()),
        ("width", count(info.width as u64)),
        ("vocabulary", count(info.vocab_size as u64)),
        (if info.solver.is_some() { "rows" } else { "context" }, count(info.context as u64)),
        ("dtype", info.dtype.to_string()),
    ];
    facts.extend(match info.solver {
        Some(solver) => vec![
            ("mixing", if solver.mixer { "MLP" } else { "attention" }.into()),
            ("cycles", format!("{} high x {} low", solver.high_cycles, solver.low_cycles)),
            ("FLOP per segment", count(solver.segment_flops)),
        ],
        None => vec![(
            "KV bytes per token",
            format!("{}, {}", kv_bytes(Dtype::Bf16), kv_bytes(Dtype::F32)),
        )],
    });
    if let Some(puzzle) = &info.puzzle {
        let size = puzzle.size();
        facts.push(("puzzle", format!("{}, {size} x {size}", puzzle.task().name())));
    }
    for (name, value) in facts {
        writeln!(out, "{name:<20}{value}")?;
    }
    if let Some(LatentInfo { method, steps, .. }) = &info.latent {
        let bound = if method.is_sampled() { "at most " } else { "" };
        let unit = if *steps == 1 { "step" } else { "steps" };
        writeln!(out, "{:<20}{method}, {bound}{steps} {unit}", "latent")?;
    }
    writeln!(out, "\n{:<10}{:>6}{:>6}{:>18}", "stage", "layers", "runs", "parameters")?;
    for stage in &info.stages {
        let parameters = count(stage.parameters);
        writeln!(out, "{:<10}{:>6}{:>6}{parameters:>18}", stage.name, stage.layers, stage.runs)?;
    }
    Ok(())
}
