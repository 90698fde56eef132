//! The exit rules and unmasking policies that `/v1/models` lists for a model. Each is found by
//! having the engine validate a trial request, so the list cannot differ from what it accepts.

use gyre_engine::{Engine, Exit, Policy, Request};
use schemars::JsonSchema;
use serde::Serialize;

/// What a looped model's `depth` may hold.
#[derive(Serialize, JsonSchema)]
pub(super) struct DepthControls {
    /// The number of loops that the model was trained with.
    loops: u32,
    exits: Vec<Exit>,
}

/// What a masked-diffusion model can be asked for.
#[derive(Serialize, JsonSchema)]
pub(super) struct DiffusionControls {
    policies: Vec<Policy>,
    /// Whether the model takes a `suffix` or a `template`.
    infills: bool,
}

impl DepthControls {
    pub(super) fn of(engine: &Engine) -> Option<Self> {
        use Exit::*;
        let loops = Some(engine.info().loops).filter(|&loops| loops > 1)?;
        let mut exits = vec![
            None,
            Gate,
            Weighted,
            Router,
            Delta,
            Cosine,
            Entropy,
            Margin,
            EntropyDiff,
            Kl,
            MinpKl,
            ArgmaxStability,
        ];
        // Some rules refuse a threshold and some need one, so both are tried. 1 suits every rule.
        exits.retain(|&exit| {
            [Option::None, Some(1.0)].into_iter().any(|threshold| {
                accepts(engine, |request| {
                    request.depth.exit = Some(exit);
                    request.depth.threshold = threshold;
                })
            })
        });
        (!exits.is_empty()).then_some(Self { loops, exits })
    }
}

impl DiffusionControls {
    pub(super) fn of(engine: &Engine) -> Option<Self> {
        use Policy::*;
        engine.info().diffusion?;
        let mut policies = vec![Confidence, Margin, Entropy, LeftToRight, Random, Learned];
        policies.retain(|&policy| {
            accepts(engine, |request| {
                request.diffusion.policy = Some(policy);
                request.diffusion.tokens_per_step = Some(1);
            })
        });
        // The trial has a gap of one token, and then one known token.
        let infills = accepts(engine, |request| request.known.push((1, vec![0])));
        Some(Self { policies, infills })
    }
}

/// Whether the engine would run a one-token request after `change`. Nothing is run.
fn accepts(engine: &Engine, change: impl FnOnce(&mut Request)) -> bool {
    let mut request = Request::new(vec![0]);
    request.max_tokens = Some(1);
    change(&mut request);
    engine.prepare(request).is_ok()
}
