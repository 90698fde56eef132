//! The `depth` controls, as a request or an operator writes them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How many loops each token gets, and what later tokens read in place of the loops it skipped.
///
/// A field left at `None` takes its default from `gyre.json`, or else the model's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Depth {
    /// The most loops that a token may run.
    pub loops: Option<u32>,
    /// No token exits before this loop.
    pub min_loops: Option<u32>,
    /// The signal that lets a token leave early.
    pub exit: Option<Exit>,
    /// The level of that signal at which it leaves. Given alone, it picks the family's own rule.
    pub threshold: Option<f32>,
    /// What stands in for the keys and values of loops that were skipped.
    pub kv: Option<KvRule>,
    /// Loops take turns in this many KV planes.
    pub ring: Option<u32>,
    /// The first `anchor` loops have a KV plane each, and all later ones share one.
    pub anchor: Option<u32>,
    /// Whether a rule that shares planes also shares the prompt's.
    pub prompt_kv: Option<PromptKv>,
    /// Scales the random state that the loops start from; 0 makes the model deterministic.
    pub init_scale: Option<f32>,
    /// Start each generated token from the state in which the one before it ended.
    pub warm_start: Option<bool>,
    /// On a model without loops, the layer after which confident tokens leave.
    pub exit_layer: Option<u32>,
    /// With `exit_layer`, withdraw early tokens that the whole model rejects.
    pub rollback: Option<Rollback>,
    /// With `exit_layer`, use the threshold learned from earlier requests that set this too.
    pub adaptive: Option<bool>,
}

/// When a token stops looping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "schemars", schemars(transform = aliases(&["latent-diff", "latent_diff", "entropy-diff", "minp-kl", "argmax-stability"])))]
#[non_exhaustive]
pub enum Exit {
    /// Never early.
    None,
    /// The learned gate's cumulative exit probability reaches the threshold.
    Gate,
    /// Never early; the readout mixes all loops by the gate's exit probabilities.
    Weighted,
    /// The router that the model was trained with says so.
    Router,
    /// The entropy of the prediction falls below the threshold.
    Entropy,
    /// The top probability exceeds the second by more than the threshold.
    Margin,
    /// The state moves by less than the threshold.
    #[serde(alias = "latent-diff", alias = "latent_diff")]
    Delta,
    /// One minus the cosine of consecutive states falls below the threshold.
    Cosine,
    /// The entropy changes by less than the threshold.
    #[serde(alias = "entropy-diff")]
    EntropyDiff,
    /// The KL divergence from the previous prediction falls below the threshold.
    Kl,
    /// As `Kl`, disregarding unlikely tokens.
    #[serde(alias = "minp-kl")]
    MinpKl,
    /// The top token has repeated as many times as the threshold.
    #[serde(alias = "argmax-stability")]
    ArgmaxStability,
}

/// Adds an enum's serde aliases to its JSON schema, since the derive leaves them out.
#[cfg(feature = "schemars")]
pub(crate) fn aliases(names: &'static [&str]) -> impl FnMut(&mut schemars::Schema) {
    move |schema| {
        if let Some(forms) = schema.get_mut("oneOf").and_then(|forms| forms.as_array_mut()) {
            forms.push(schemars::json_schema!({"type": "string", "enum": names}).into());
        }
    }
}

/// What a loop reads for an earlier token that may not have run that loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KvRule {
    /// The true entry: every loop runs, and an exit only picks the readout.
    Full,
    /// The entry of the last loop that the token ran.
    LastExited,
    /// Nothing: the token is invisible in the loops that it skipped.
    Skip,
    /// The true entry, computed late, beside the next token that goes as deep.
    Backfill,
    /// Keys and values projected from the state in which the token left.
    StateCopy,
    /// One plane, holding the last loop that the token ran.
    Last,
    /// One plane, holding the first loop.
    First,
    /// One plane, holding the mean of the loops that the token ran.
    Mean,
    /// The first loop's entry, for every token and loop, the query's own included.
    Recursive,
    /// The first loop's entry in the loops that the token skipped.
    Hybrid,
    /// One entry per token, into which a learned gate blends the loops.
    Gated,
}

/// What becomes of the prompt's planes under a rule that shares planes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PromptKv {
    /// They stay exact.
    Keep,
    /// They are shared as well, once the prompt has been computed exactly.
    Collapse,
}

/// When an early token is withdrawn.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "true, false, or a surprisal in nats")]
#[non_exhaustive]
pub enum Rollback {
    /// Whenever the whole model would have drawn another token (`true`), or never (`false`).
    Mismatch(bool),
    /// When its negative log-probability under the whole model exceeds this.
    Surprisal(f32),
}

// Rules print as they are spelled in JSON.
impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for KvRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
