//! Settings that have no meaning together.

use gyre_models::{DenoiserConfig, OrderFeatures, Visibility};

use super::DiffusionSettings;
use super::count::Count;
use crate::validate::{refuse_unless, released_field};
use crate::{Cache, Eos, Method, Policy, Refusal, Request, Scores};

/// The oracle takes a pass for every subset of a block.
const MAX_ORACLE_BLOCK: usize = 8;

impl DiffusionSettings {
    /// Refuses rules that conflict, for a reply of `gaps` tokens.
    pub(super) fn check(
        &self,
        request: &Request,
        gaps: usize,
        model: &DenoiserConfig,
    ) -> Result<(), Refusal> {
        let one_canvas = self.canvas_limit(model).map_or(gaps, |limit| limit.min(gaps));
        refuse_unless(
            "diffusion.block",
            request.method == Method::Oracle,
            self.block.min(one_canvas) <= MAX_ORACLE_BLOCK,
            &format!(
                "blocks of at most {MAX_ORACLE_BLOCK}, as the oracle runs every subset of one"
            ),
        )?;

        let random = [
            ("diffusion.policy", self.policy == Policy::Random),
            ("diffusion.reveal", self.count == Count::Ancestral),
            ("diffusion.order_noise", self.order_noise > 0.0),
            ("diffusion.scores", self.scores == Scores::Processed),
            ("diffusion.eos", self.eos != Eos::Ordinary),
        ];
        if let Some((field, _)) = random.into_iter().find(|&(_, set)| set && self.exact) {
            let reason = "an exact likelihood needs an order that depends on the model's own \
                          predictions alone, not on chance or on how tokens are drawn";
            return Err(Refusal::invalid(field, reason));
        }

        let confident =
            matches!(self.count, Count::Threshold(_) | Count::Factor(_) | Count::Klass { .. });
        let unordered = [
            ("diffusion.policy", self.policy != Policy::LeftToRight),
            ("diffusion.reveal", confident),
            ("diffusion.order_noise", self.order_noise > 0.0),
            ("diffusion.eos", self.eos == Eos::Last),
            ("diffusion.duel", self.exact && request.forced.is_empty()),
            ("diffusion.beams", self.beams > 1),
        ];
        let guided = request.constraint.is_some();
        if let Some((field, _)) = unordered.into_iter().find(|&(_, set)| set && guided) {
            let reason = "it cannot go with constrained output, which is drawn from left to right, \
                          on a fixed schedule";
            return Err(Refusal::invalid(field, reason));
        }

        let (scoring, estimated) = (!request.forced.is_empty(), request.method != Method::Exact);
        let (beams, learned) = (self.beams > 1, self.policy == Policy::Learned);
        let (all_masks, reads_canvas) =
            (self.latent.is_none(), learned && model.order_features == Some(OrderFeatures::Canvas));
        let klass = matches!(self.count, Count::Klass { .. });
        let scheduled = matches!(self.count, Count::Even | Count::Fixed(_) | Count::Timestep);
        let (infill, grid) =
            (!request.known.is_empty(), matches!(model.visibility, Visibility::Blocks { .. }));
        let ordered = request.known.iter().map(|&(after, _)| after).chain([gaps]).is_sorted();
        let every_mask = "passes that hold every mask, so no latent tokens";
        let conditions = [
            (
                "forced",
                scoring,
                request.forced.len() == gaps,
                "a token for every gap of the canvas",
            ),
            ("method", estimated, scoring, "tokens to score"),
            ("method", estimated, all_masks, every_mask),
            ("method", estimated, !self.is_approximate(), "no approximate `cache`"),
            ("known", infill, ordered, "places that rise, and lie within the canvas"),
            ("known", infill, !grid, "a model that attends to later blocks"),
            (
                "diffusion.canvas",
                infill,
                one_canvas == gaps,
                "room for every gap when infilling, as each must see the text that follows it",
            ),
            (
                released_field::REPORT_STEPS,
                request.report_steps,
                !beams && !estimated,
                "a single order, so no beams",
            ),
            (
                "diffusion.beams",
                beams,
                request.sampling.temperature > 0.0,
                "a temperature above 0, or all beams are the same",
            ),
            (
                "diffusion.beams",
                beams,
                !self.exact && !scoring,
                "sampling without `duel`: a search has no exact likelihood",
            ),
            (
                "diffusion.beams",
                beams,
                scheduled,
                "a `reveal` of even, fixed or timestep, to keep the beams in step",
            ),
            ("diffusion.beams", beams, all_masks, every_mask),
            (
                "diffusion.policy",
                learned,
                model.order_features.is_some(),
                "an `order_network` in the model's gyre.json",
            ),
            (
                "diffusion.policy",
                reads_canvas,
                self.cache != Cache::Dual,
                "every mask's prediction, so no dual `cache`",
            ),
            ("diffusion.policy", reads_canvas, all_masks, every_mask),
            ("diffusion.reveal", klass, all_masks, every_mask),
            ("diffusion.cache", self.is_approximate(), all_masks, every_mask),
        ];
        conditions
            .into_iter()
            .try_for_each(|(field, set, met, what)| refuse_unless(field, set, met, what))
    }
}
