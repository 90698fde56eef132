//! The controls that a model has, for `/v1/models`. They are found by having the engine check
//! requests, so the list cannot differ from what it accepts.

use gyre_engine::{Engine, Exit, Policy, Request};
use schemars::JsonSchema;
use serde::Serialize;

/// What a looped model's `depth` may hold.
#[derive(Serialize, JsonSchema)]
pub(super) struct DepthCard {
    /// As trained.
    loops: u32,
    exits: Vec<Exit>,
}

/// What a masked-diffusion model can be asked for.
#[derive(Serialize, JsonSchema)]
pub(super) struct DiffusionCard {
    policies: Vec<Policy>,
    /// Whether it takes a `suffix` or a `template`.
    infills: bool,
}

impl DepthCard {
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
        // Some rules take no threshold, some need one, and 1 is within every range.
        exits.retain(|&exit| {
            [Option::None, Some(1.0)].into_iter().any(|threshold| {
                accepts(engine, |request| {
                    (request.depth.exit, request.depth.threshold) = (Some(exit), threshold);
                })
            })
        });
        (!exits.is_empty()).then_some(Self { loops, exits })
    }
}

impl DiffusionCard {
    pub(super) fn of(engine: &Engine) -> Option<Self> {
        use Policy::*;
        engine.info().diffusion?;
        let mut policies = vec![Confidence, Margin, Entropy, LeftToRight, Random, Learned];
        policies.retain(|&policy| {
            accepts(engine, |request| {
                (request.diffusion.policy, request.diffusion.tokens_per_step) =
                    (Some(policy), Some(1));
            })
        });
        let infills = accepts(engine, |request| request.known.push((1, vec![0])));
        Some(Self { policies, infills })
    }
}

fn accepts(engine: &Engine, change: impl FnOnce(&mut Request)) -> bool {
    let mut request = Request::new(vec![0]);
    request.max_tokens = Some(1);
    change(&mut request);
    engine.prepare(request).is_ok()
}
