//! `gyre inspect`: what a model is, from its configuration alone.

use std::io::{self, Write};

use anyhow::Result;
use gyre_engine::{Dtype, Engine, LatentInfo, ModelInfo};
use indicatif::HumanCount;

use super::model_args::ModelArgs;

#[derive(clap::Args)]
pub(crate) struct Inspect {
    #[command(flatten)]
    model: ModelArgs,
}

impl Inspect {
    pub(super) fn run(self) -> Result<()> {
        let checkpoint = self.model.open(&self.model.find()?)?;
        Ok(print(&Engine::inspect(checkpoint)?, &mut io::stdout().lock())?)
    }
}

fn print(info: &ModelInfo, out: &mut impl Write) -> io::Result<()> {
    let count = |number| HumanCount(number).to_string();
    let kv = |dtype| format!("{} in {dtype}", count(info.kv_bytes_per_token(dtype)));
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
        None => vec![("KV bytes per token", format!("{}, {}", kv(Dtype::Bf16), kv(Dtype::F32)))],
    });
    facts.extend(info.puzzle.iter().map(|puzzle| {
        ("puzzle", format!("{}, {size} x {size}", puzzle.task().name(), size = puzzle.size()))
    }));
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
