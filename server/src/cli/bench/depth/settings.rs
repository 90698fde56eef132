//! The `depth` settings that a sweep tries. The engine is asked which of them a model supports.

use anyhow::{Result, ensure};
use gyre_engine::{Depth, Engine, Exit, KvRule, Refusal};
use serde::Serialize;
use serde_json::{Value, json};

use super::score::{score, scoring_request};
use crate::cli::bench::text::TextWindow;
use crate::cli::parse_enum;
use crate::progress::Progress;

#[derive(clap::Args)]
#[command(next_help_heading = "Sweep")]
pub(super) struct SweepArgs {
    /// The exit rule [default: the model's own, or else margin]
    #[arg(long, env = "GYRE_EXIT", value_name = "RULE", value_parser = parse_enum::<Exit>)]
    exit: Option<Exit>,

    /// Thresholds, with commas between them [default: a range that suits the rule]
    #[arg(long, env = "GYRE_THRESHOLDS", value_name = "X", value_delimiter = ',')]
    thresholds: Vec<f64>,

    /// KV rules, with commas between them [default: the main ones that the model supports]
    #[arg(long, env = "GYRE_KV", value_name = "RULE", value_delimiter = ',')]
    #[arg(value_parser = parse_enum::<KvRule>)]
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

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SettingKind {
    /// The model's whole depth, which the other settings are compared with.
    Full,
    /// A smaller depth that is the same for every token.
    Fixed,
    /// An exit rule that chooses each token's depth.
    Adaptive,
}

/// One setting of `depth`, which becomes one row of the report.
#[derive(Clone)]
pub(super) struct DepthSetting {
    pub(super) kind: SettingKind,
    pub(super) depth: Depth,
    /// The most loops that a token may run.
    pub(super) loops: u32,
    /// The threshold as it was typed. `depth` holds an f32, whose JSON would have spurious digits.
    pub(super) threshold: Option<f64>,
    /// With an exit layer, the share of the model's layers that come before it.
    exit_layer_share: Option<f64>,
}

impl DepthSetting {
    fn new(kind: SettingKind, loops: u32) -> Self {
        let mut depth = Depth::default();
        depth.loops = Some(loops);
        Self { kind, depth, loops, threshold: None, exit_layer_share: None }
    }

    fn with_threshold(&self, threshold: Option<f64>) -> Self {
        let mut setting = Self { threshold, ..self.clone() };
        setting.depth.threshold = threshold.map(|threshold| threshold as f32);
        setting
    }

    fn with_kv_rule(&self, kv: KvRule) -> Self {
        let mut setting = self.clone();
        setting.depth.kv = Some(kv);
        setting
    }

    fn validate(&self, engine: &Engine) -> Result<(), Refusal> {
        engine.prepare(scoring_request(&TextWindow::minimal(), &self.depth)).map(drop)
    }

    /// The exit rule and the KV rule that the engine applies under this setting, with its defaults
    /// filled in. They are found by scoring one token.
    fn effective_rules(&self, engine: &Engine) -> Result<(Exit, KvRule)> {
        let scores = score(engine, &[TextWindow::minimal()], &self.depth, &Progress::hidden())?;
        Ok((scores.exit, scores.kv))
    }

    /// The mean of the tokens' depths. With an exit layer, the engine reports a depth of 1 for a
    /// token that exited. Here the whole stack counts as one loop, as it does at full depth, and
    /// such a token counts as the share of the layers that it ran.
    pub(super) fn mean_loops(&self, token_depths: &[u32]) -> f64 {
        let loops = token_depths.iter().map(|&loops| match self.exit_layer_share {
            Some(share) if loops == 1 => share,
            Some(_) => 1.0,
            None => loops.into(),
        });
        loops.sum::<f64>() / token_depths.len() as f64
    }

    /// The `depth` object with which a request asks for this setting.
    pub(super) fn depth_json(&self) -> Value {
        let mut depth = json!(self.depth);
        depth["threshold"] = json!(self.threshold);
        if let Some(fields) = depth.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        depth
    }
}

impl SweepArgs {
    /// Lists the settings: full depth, then fixed depths, then each KV rule at each threshold.
    pub(super) fn expand(&self, engine: &Engine) -> Result<Vec<DepthSetting>> {
        let info = engine.info();
        let max_loops = self.loops.unwrap_or(info.loops);
        let (default_exit, _) =
            DepthSetting::new(SettingKind::Full, max_loops).effective_rules(engine)?;
        let has_router = default_exit == Exit::Router;

        let without_early_exit = |kind, loops| {
            let mut setting = DepthSetting::new(kind, loops);
            // A router cannot be switched off, so there `loops` only caps what it chooses.
            setting.depth.exit = (!has_router).then_some(Exit::None);
            setting
        };
        let mut settings = vec![without_early_exit(SettingKind::Full, max_loops)];
        for loops in (1..max_loops).filter(|loops| max_loops <= 8 || loops.is_power_of_two()) {
            settings.push(without_early_exit(SettingKind::Fixed, loops));
        }

        let mut adaptive = DepthSetting::new(SettingKind::Adaptive, max_loops);
        adaptive.depth.min_loops = self.min_loops;
        if self.exit_layer.is_some() || (max_loops == 1 && info.loops == 1) {
            let num_layers = info.stages.iter().map(|stage| stage.layers as u32).sum::<u32>();
            let exit_layer = self.exit_layer.unwrap_or(num_layers / 2);
            adaptive.depth.exit_layer = Some(exit_layer);
            adaptive.exit_layer_share = Some(f64::from(exit_layer) / f64::from(num_layers));
            // Every margin exceeds -1, so under this threshold every token exits at the layer.
            let always_exits = adaptive.with_threshold(Some(-1.0));
            settings.push(DepthSetting { kind: SettingKind::Fixed, ..always_exits });
        }

        // Given a threshold and no rule, the engine picks the family's own rule, if there is one.
        let family_rules = adaptive.with_threshold(Some(1.0)).effective_rules(engine).ok();
        let family_exit = family_rules.map(|(exit, _)| exit);
        let fallback_exit = if has_router { Exit::Router } else { Exit::Margin };
        let exit = self.exit.or(family_exit).unwrap_or(fallback_exit);
        ensure!(exit != Exit::None, "--exit none leaves nothing to sweep");
        adaptive.depth.exit = Some(exit);

        let thresholds = match &self.thresholds[..] {
            [] => default_thresholds(exit, family_exit, info.width),
            given => given.iter().copied().map(Some).collect(),
        };
        let kv_rules = match &self.kv[..] {
            [] => default_kv_rules(engine, &adaptive.with_threshold(thresholds[0]), has_router)?,
            given => given.to_vec(),
        };
        for kv in kv_rules {
            for &threshold in &thresholds {
                settings.push(adaptive.with_kv_rule(kv).with_threshold(threshold));
            }
        }
        for setting in &settings {
            setting.validate(engine)?;
        }
        Ok(settings)
    }
}

/// The model's default KV rule, and then the other main rules that it accepts under `setting`.
fn default_kv_rules(
    engine: &Engine,
    setting: &DepthSetting,
    has_router: bool,
) -> Result<Vec<KvRule>> {
    use KvRule::*;
    let (_, default) = setting.effective_rules(engine)?;
    let (mut rules, main_rules) = if has_router {
        // The row for full depth already shows a router under its default rule.
        (Vec::new(), [Skip, Recursive, Hybrid, LastExited])
    } else {
        (vec![default], [LastExited, Skip, Backfill, Last])
    };
    for kv in main_rules {
        if kv != default && setting.with_kv_rule(kv).validate(engine).is_ok() {
            rules.push(kv);
        }
    }
    Ok(rules)
}

/// Thresholds that suit `exit`, from the earliest exits to the latest. A rule that takes no
/// threshold gets a single `None`.
fn default_thresholds(
    exit: Exit,
    family_exit: Option<Exit>,
    hidden_size: usize,
) -> Vec<Option<f64>> {
    let range = match exit {
        Exit::Gate | Exit::Margin => [0.1, 0.2, 0.4, 0.6, 0.8],
        Exit::Entropy => [4.0, 3.0, 2.0, 1.0, 0.5],
        // Where `delta` is the family's own rule, the change is relative to the state's norm.
        Exit::Delta if family_exit == Some(Exit::Delta) => [0.3, 0.2, 0.1, 0.03, 0.01],
        // Otherwise the change is absolute, and a normalised state's norm is sqrt(hidden_size).
        Exit::Delta => {
            [1.0, 0.5, 0.25, 0.125, 0.0625].map(|x| x * (hidden_size as f64).sqrt().round())
        }
        Exit::Cosine | Exit::EntropyDiff | Exit::Kl => [0.1, 0.03, 0.01, 1e-3, 1e-4],
        Exit::MinpKl => [0.1, 0.01, 1e-3, 1e-4, 1e-5],
        Exit::ArgmaxStability => [1.0, 2.0, 3.0, 4.0, 5.0],
        _ => return vec![None],
    };
    range.map(Some).into()
}
