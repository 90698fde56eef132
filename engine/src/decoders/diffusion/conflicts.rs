//! Refusing diffusion settings that have no meaning together.

use gyre_models::{DenoiserConfig, OrderFeatures};

use super::reveal_rule::RevealRule;
use super::{DiffusionSettings, is_block_causal};
use crate::validate::{refuse_unless, released_field};
use crate::{Cache, Eos, Method, Policy, Refusal, Request, Scores};

/// The oracle takes a forward pass for every subset of a block, so its blocks must be short.
const MAX_ORACLE_BLOCK: usize = 8;
const NEEDS_EVERY_MASK: &str = "passes that hold every mask, so no latent tokens";

impl DiffusionSettings {
    /// Refuses settings that conflict with each other, with the request or with the model.
    pub(super) fn check_conflicts(
        &self,
        request: &Request,
        max_tokens: usize,
        model: &DenoiserConfig,
    ) -> Result<(), Refusal> {
        let first_canvas = self.canvas_gen_len(max_tokens, model);
        refuse_unless(
            "diffusion.block",
            request.method == Method::Oracle,
            self.block_len.min(first_canvas) <= MAX_ORACLE_BLOCK,
            &format!(
                "blocks of at most {MAX_ORACLE_BLOCK}, as the oracle runs every subset of one"
            ),
        )?;
        if self.exact_likelihood {
            self.check_order_is_deterministic()?;
        }
        if request.constraint.is_some() {
            self.check_order_is_left_to_right(request)?;
        }
        self.check_scoring(request, max_tokens)?;
        if !request.known.is_empty() {
            self.check_infilling(request, max_tokens, model)?;
        }
        let has_one_order = self.num_beams == 1 && request.method == Method::Exact;
        refuse_unless(
            released_field::REPORT_STEPS,
            request.report_steps,
            has_one_order,
            "a single order, so no beams",
        )?;
        if self.num_beams > 1 {
            self.check_beams(request)?;
        }
        if self.policy == Policy::Learned {
            self.check_learned_policy(model)?;
        }
        let is_klass = matches!(self.reveal_rule, RevealRule::Klass { .. });
        let holds_every_mask = self.mask_window.is_none();
        let is_approximate = self.cache_is_approximate();
        refuse_unless("diffusion.reveal", is_klass, holds_every_mask, NEEDS_EVERY_MASK)?;
        refuse_unless("diffusion.cache", is_approximate, holds_every_mask, NEEDS_EVERY_MASK)
    }

    fn check_order_is_deterministic(&self) -> Result<(), Refusal> {
        refuse_first_conflict(
            &[
                ("diffusion.policy", self.policy == Policy::Random),
                ("diffusion.reveal", self.reveal_rule == RevealRule::Ancestral),
                ("diffusion.order_noise", self.order_noise > 0.0),
                ("diffusion.scores", self.scores == Scores::Processed),
                ("diffusion.eos", self.eos != Eos::Ordinary),
            ],
            "an exact likelihood needs an order that depends on the model's own predictions alone, \
             not on chance or on how tokens are drawn",
        )
    }

    fn check_order_is_left_to_right(&self, request: &Request) -> Result<(), Refusal> {
        refuse_first_conflict(
            &[
                ("diffusion.policy", self.policy != Policy::LeftToRight),
                ("diffusion.reveal", self.reveal_rule.depends_on_confidence()),
                ("diffusion.order_noise", self.order_noise > 0.0),
                ("diffusion.eos", self.eos == Eos::Last),
                ("diffusion.duel", self.exact_likelihood && request.forced.is_empty()),
                ("diffusion.beams", self.num_beams > 1),
            ],
            "it cannot go with constrained output, which is drawn from left to right, on a fixed \
             schedule",
        )
    }

    fn check_scoring(&self, request: &Request, max_tokens: usize) -> Result<(), Refusal> {
        let is_scoring = !request.forced.is_empty();
        let fills_canvas = request.forced.len() == max_tokens;
        refuse_unless("forced", is_scoring, fills_canvas, "a token for every gap of the canvas")?;
        if request.method != Method::Exact {
            require("method", is_scoring, "tokens to score")?;
            require("method", self.mask_window.is_none(), NEEDS_EVERY_MASK)?;
            require("method", !self.cache_is_approximate(), "no approximate `cache`")?;
        }
        Ok(())
    }

    fn check_infilling(
        &self,
        request: &Request,
        max_tokens: usize,
        model: &DenoiserConfig,
    ) -> Result<(), Refusal> {
        let places = request.known.iter().map(|&(masks_before, _)| masks_before);
        let in_order = places.chain([max_tokens]).is_sorted();
        require("known", in_order, "places that rise, and lie within the canvas")?;
        require("known", !is_block_causal(model), "a model that attends to later blocks")?;
        require(
            "diffusion.canvas",
            self.canvas_gen_len(max_tokens, model) == max_tokens,
            "room for every gap when infilling, as each must see the text that follows it",
        )
    }

    fn check_beams(&self, request: &Request) -> Result<(), Refusal> {
        const FIELD: &str = "diffusion.beams";
        let is_random = request.sampling.temperature > 0.0;
        require(FIELD, is_random, "a temperature above 0, or all beams are the same")?;
        let only_samples = !self.exact_likelihood && request.forced.is_empty();
        require(FIELD, only_samples, "sampling without `duel`: a search has no exact likelihood")?;
        require(
            FIELD,
            matches!(
                self.reveal_rule,
                RevealRule::Even | RevealRule::Fixed(_) | RevealRule::Timestep
            ),
            "a `reveal` of even, fixed or timestep, to keep the beams in step",
        )?;
        require(FIELD, self.mask_window.is_none(), NEEDS_EVERY_MASK)
    }

    fn check_learned_policy(&self, model: &DenoiserConfig) -> Result<(), Refusal> {
        const FIELD: &str = "diffusion.policy";
        let has_network = model.order_features.is_some();
        require(FIELD, has_network, "an `order_network` in the model's gyre.json")?;
        if model.order_features == Some(OrderFeatures::Canvas) {
            let predicts_later_blocks = self.cache != Cache::Dual;
            require(FIELD, predicts_later_blocks, "every mask's prediction, so no dual `cache`")?;
            require(FIELD, self.mask_window.is_none(), NEEDS_EVERY_MASK)?;
        }
        Ok(())
    }
}

/// Refuses `field`, which the request has set, unless its requirement is met.
fn require(field: &'static str, is_met: bool, requirement: &str) -> Result<(), Refusal> {
    if is_met { Ok(()) } else { Err(Refusal::needs(field, requirement)) }
}

/// Refuses the first of the fields that is marked as a conflict.
fn refuse_first_conflict(fields: &[(&'static str, bool)], reason: &str) -> Result<(), Refusal> {
    match fields.iter().find(|&&(_, conflicts)| conflicts) {
        Some(&(field, _)) => Err(Refusal::invalid(field, reason)),
        None => Ok(()),
    }
}
