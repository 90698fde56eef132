//! The `depth` settings that a sweep tries. The engine is asked which of them a model supports.

use anyhow::{Result, ensure};
use gyre_engine::{Depth, Engine, Exit, KvRule, Refusal};

use serde_json::{Value, json};

use super::score::{request, score};
use crate::cli::bench::text::Window;
use crate::cli::word;
use crate::progress::Progress;

#[derive(clap::Args)]
#[command(next_help_heading = "Sweep")]
pub(super) struct SettingsArgs {
    /// The exit rule [default: the model's own, or else margin]
    #[arg(long, env = "GYRE_EXIT", value_name = "RULE", value_parser = word::<Exit>)]
    exit: Option<Exit>,

    /// Thresholds, with commas between them [default: a range that suits the rule]
    #[arg(long, env = "GYRE_THRESHOLDS", value_name = "X", value_delimiter = ',')]
    thresholds: Vec<f64>,

    /// KV rules, with commas between them [default: the main ones that the model supports]
    #[arg(long, env = "GYRE_KV", value_name = "RULE", value_delimiter = ',', value_parser = word::<KvRule>)]
    kv: Vec<KvRule>,

    /// The loops that count as full depth [default: the model's]
    #[arg(long, env = "GYRE_LOOPS", value_name = "N")]
    loops: Option<u32>,

    /// No token exits before this loop
    #[arg(long, env = "GYRE_MIN_LOOPS", value_name = "N")]
    min_loops: Option<u32>,

    /// On a model without loops, the layer after which tokens may exit [default: the middle one]
    #[arg(long, env = "GYRE_EXIT_LAYER", value_name = "N")]
    exit_layer: Option<u32>,
}

/// One row of the report.
#[derive(Clone)]
pub(super) struct Setting {
    /// `full`, `fixed` or `adaptive`.
    pub(super) kind: &'static str,
    pub(super) depth: Depth,
    /// The most loops that a token may run.
    pub(super) loops: u32,
    /// As it was typed, which an f32 would not print.
    pub(super) threshold: Option<f64>,
    /// With an exit layer, the share of the layers that come before it.
    shallow: Option<f64>,
}

impl Setting {
    fn with(&self, kind: &'static str, edit: impl FnOnce(&mut Depth)) -> Self {
        let mut setting = Self { kind, ..self.clone() };
        edit(&mut setting.depth);
        Self { loops: setting.depth.loops.unwrap_or(self.loops), ..setting }
    }

    fn at(&self, kind: &'static str, threshold: Option<f64>) -> Self {
        Self { threshold, ..self.with(kind, |depth| depth.threshold = threshold.map(|x| x as f32)) }
    }

    fn check(&self, engine: &Engine) -> Result<(), Refusal> {
        engine.prepare(request(&Window::probe(), &self.depth)).map(drop)
    }

    /// The exit and KV rules that the engine puts in force.
    fn rules(&self, engine: &Engine) -> Result<(Exit, KvRule)> {
        let scores = score(engine, &[Window::probe()], &self.depth, &Progress::hidden())?;
        Ok((scores.exit, scores.kv))
    }

    /// A plain model's whole stack counts as one loop, so that every row has the same unit.
    pub(super) fn mean_loops(&self, traced: &[u32]) -> f64 {
        let loops = traced.iter().map(|&loops| match self.shallow {
            Some(share) if loops == 1 => share,
            Some(_) => 1.0,
            None => loops.into(),
        });
        loops.sum::<f64>() / traced.len() as f64
    }

    /// The `depth` object of a request that asks for this.
    pub(super) fn spelled(&self) -> Value {
        let mut depth = json!(self.depth);
        depth["threshold"] = json!(self.threshold);
        depth.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
        depth
    }
}

impl SettingsArgs {
    /// Full depth first, then fixed depths, then each KV rule at each threshold.
    pub(super) fn expand(&self, engine: &Engine) -> Result<Vec<Setting>> {
        let info = engine.info();
        let loops = self.loops.unwrap_or(info.loops);
        let base =
            Setting { kind: "", depth: Depth::default(), loops, threshold: None, shallow: None }
                .with("full", |depth| depth.loops = Some(loops));
        // A router cannot be switched off, so full depth is what it chooses.
        let routed = base.rules(engine)?.0 == Exit::Router;
        let full = base.with("full", |depth| depth.exit = (!routed).then_some(Exit::None));
        let mut settings = vec![full.clone()];
        let depths = (1..loops).filter(|depth| loops <= 8 || depth.is_power_of_two());
        settings.extend(depths.map(|loops| full.with("fixed", |depth| depth.loops = Some(loops))));

        let mut adaptive = base.with("adaptive", |depth| depth.min_loops = self.min_loops);
        if self.exit_layer.is_some() || (loops == 1 && info.loops == 1) {
            let layers = info.stages.iter().map(|stage| stage.layers as u32).sum::<u32>();
            let layer = self.exit_layer.unwrap_or(layers / 2);
            adaptive.depth.exit_layer = Some(layer);
            adaptive.shallow = Some(f64::from(layer) / f64::from(layers));
            // Every margin exceeds this, so every token exits.
            settings.push(adaptive.at("fixed", Some(-1.0)));
        }
        // A threshold alone picks the family's own rule, if it has one.
        let own = adaptive.at("", Some(1.0)).rules(engine).ok().map(|rules| rules.0);
        let exit = self.exit.or(own).unwrap_or(if routed { Exit::Router } else { Exit::Margin });
        ensure!(exit != Exit::None, "--exit none leaves nothing to sweep");
        adaptive.depth.exit = Some(exit);

        let thresholds = match &self.thresholds[..] {
            [] => thresholds(exit, own == Some(Exit::Delta), info.width),
            given => given.iter().copied().map(Some).collect(),
        };
        let sample = adaptive.at("", thresholds[0]);
        let mut rules = self.kv.clone();
        if rules.is_empty() {
            use KvRule::*;
            let main = [LastExited, Skip, Backfill, Last];
            let main = if routed { [Skip, Recursive, Hybrid, LastExited] } else { main };
            let default = sample.rules(engine)?.1;
            // A routed model's own rule is the first row already.
            rules.extend((!routed).then_some(default));
            rules.extend(main.into_iter().filter(|&kv| {
                kv != default && sample.with("", |depth| depth.kv = Some(kv)).check(engine).is_ok()
            }));
        }
        for kv in rules {
            adaptive.depth.kv = Some(kv);
            settings.extend(thresholds.iter().map(|&threshold| adaptive.at("adaptive", threshold)));
        }
        settings.iter().try_for_each(|setting| setting.check(engine))?;
        Ok(settings)
    }
}

/// From eager to cautious. Where `delta` is a family's own rule, it is `relative` to the state.
fn thresholds(exit: Exit, relative: bool, width: usize) -> Vec<Option<f64>> {
    let range = match exit {
        Exit::Gate | Exit::Margin => [0.1, 0.2, 0.4, 0.6, 0.8],
        Exit::Entropy => [4.0, 3.0, 2.0, 1.0, 0.5],
        Exit::Delta if relative => [0.3, 0.2, 0.1, 0.03, 0.01],
        // A normalised state is as long as the root of its width.
        Exit::Delta => [1.0, 0.5, 0.25, 0.125, 0.0625].map(|x| x * (width as f64).sqrt().round()),
        Exit::Cosine | Exit::EntropyDiff | Exit::Kl => [0.1, 0.03, 0.01, 1e-3, 1e-4],
        Exit::MinpKl => [0.1, 0.01, 1e-3, 1e-4, 1e-5],
        Exit::ArgmaxStability => [1.0, 2.0, 3.0, 4.0, 5.0],
        _ => return vec![None],
    };
    range.map(Some).into()
}
