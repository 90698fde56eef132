//! The diffusion settings of one request, and what follows from them: the steps of a block, and the
//! KV pages of a canvas. `resolve` builds the settings, and `conflicts` checks them.

use gyre_kernels::KvLayout;
use gyre_models::{DenoiserConfig, ModelStructure};

use super::depth::CanvasDepth;
use super::is_block_causal;
use super::reveal_rule::RevealRule;
use crate::{Cache, Effort, Eos, Policy, Scores};

pub(super) const MAX_STEPS: u32 = 1 << 16;

/// A request's [`Diffusion`](crate::Diffusion), validated and with every default filled in.
#[derive(Clone, Debug)]
pub(crate) struct DiffusionSettings {
    pub(super) policy: Policy,
    pub(super) reveal_rule: RevealRule,
    /// The steps of each canvas. The default is one for each mask, or `effort`'s share of that.
    pub(super) steps: Option<u32>,
    /// `None` on a looped model, where effort sets the loops instead.
    pub(super) effort: Option<Effort>,
    /// A block-causal model may write thousands of tokens on one canvas. If this is set, `steps` is
    /// the budget for each run of this many tokens.
    pub(super) step_budget_tokens: Option<usize>,
    /// The masks in each of the blocks that are filled from left to right.
    pub(super) block_len: usize,
    /// `diffusion.canvas`: the most masks at a time. Where it is set, `max_tokens` is only a cap.
    pub(super) max_canvas: Option<usize>,
    pub(super) cache: Cache,
    /// The scale of classifier-free guidance (CFG); 0 is off.
    pub(super) cfg_scale: f32,
    pub(super) order_noise: f64,
    pub(super) scores: Scores,
    pub(super) eos: Eos,
    /// The log-probabilities must add up to an exact likelihood, so the order of reveals may depend
    /// on nothing but the tokens revealed so far.
    pub(super) exact_likelihood: bool,
    pub(super) num_beams: usize,
    /// `None` if a forward pass holds every mask.
    pub(super) mask_window: Option<MaskWindow>,
    pub(super) num_elbo_samples: usize,
    pub(super) depth: CanvasDepth,
}

/// The masks that a forward pass holds, when it leaves the others out.
#[derive(Clone, Copy, Debug)]
pub(super) struct MaskWindow {
    /// The masks among which the policy chooses.
    pub(super) num_candidates: usize,
    /// *Latent tokens*: further masks, which the pass computes with but does not predict.
    pub(super) num_latent: usize,
}

impl DiffusionSettings {
    /// The most masks on one canvas. A block-causal model holds the masks of just one block at a
    /// time, so it writes its whole reply on one canvas.
    pub(super) fn canvas_limit(&self, model: &DenoiserConfig) -> Option<usize> {
        self.max_canvas.filter(|_| !is_block_causal(model))
    }

    /// The masks of the next canvas, when the reply may have `tokens_left` more tokens.
    pub(super) fn canvas_gen_len(&self, tokens_left: usize, model: &DenoiserConfig) -> usize {
        self.canvas_limit(model).map_or(tokens_left, |limit| limit.min(tokens_left))
    }

    /// The number of masks that share one budget of `steps`, on a canvas of `gen_len` masks.
    pub(super) fn step_budget_len(&self, gen_len: usize) -> usize {
        self.step_budget_tokens.map_or(gen_len, |tokens| tokens.min(gen_len))
    }

    /// The steps of a block of `block_len` masks, on a canvas of `gen_len`. Blocks share the budget
    /// in proportion to their lengths.
    pub(super) fn block_steps(&self, block_len: usize, gen_len: usize) -> usize {
        let budget_len = self.step_budget_len(gen_len);
        let one_per_mask = budget_len.clamp(1, MAX_STEPS as usize) as u32;
        let by_effort = self.effort.map(|effort| effort.share_of(one_per_mask));
        let budget = self.steps.or(by_effort).unwrap_or(one_per_mask) as usize;
        (budget * block_len).div_ceil(budget_len)
    }

    /// The settings that score a prompt: one token at a time from the left, with no approximation.
    pub(super) fn for_prompt_scoring(&self) -> Self {
        Self {
            policy: Policy::LeftToRight,
            reveal_rule: RevealRule::Fixed(1),
            cache: if self.cache_is_approximate() { Cache::None } else { self.cache },
            cfg_scale: 0.0,
            order_noise: 0.0,
            scores: Scores::Raw,
            eos: Eos::Ordinary,
            exact_likelihood: true,
            num_beams: 1,
            ..self.clone()
        }
    }

    pub(super) fn cache_is_approximate(&self) -> bool {
        matches!(self.cache, Cache::Prefix | Cache::Dual)
    }

    /// Whether a block's first step must reveal the block's first position, and no other. A shifted
    /// model predicts that position from the row before the block, which an approximate cache runs
    /// only in that step.
    pub(super) fn reveals_block_start_first(&self, model: &DenoiserConfig) -> bool {
        model.shift && self.cache_is_approximate()
    }

    /// The copies of a canvas that each step runs: the conditional one, and under classifier-free
    /// guidance an unconditional one, whose prompt is masked.
    pub(super) fn num_cfg_branches(&self) -> usize {
        if self.cfg_scale > 0.0 { 2 } else { 1 }
    }

    /// The slots that a page holds in each of a canvas's planes: the prelude's, each loop's and the
    /// coda's. A stage without layers has no plane.
    ///
    /// Without a cache, no entry outlives its layer, so all layers of all loops take turns in a
    /// single plane of one layer.
    pub(super) fn slots_per_page_by_plane(
        &self,
        structure: &ModelStructure,
        kv_layout: KvLayout,
    ) -> Vec<Option<usize>> {
        if self.cache == Cache::None {
            return vec![Some(kv_layout.slots_per_page(1))];
        }
        let mut layers_by_plane = vec![structure.num_prelude_layers];
        layers_by_plane.extend(vec![structure.num_core_layers; self.depth.max_loops]);
        layers_by_plane.push(structure.num_coda_layers);
        layers_by_plane
            .into_iter()
            .map(|num_layers| (num_layers > 0).then(|| kv_layout.slots_per_page(num_layers)))
            .collect()
    }

    /// The KV pages of a canvas with this many positions, for all its beams and CFG branches.
    pub(super) fn pages(
        &self,
        structure: &ModelStructure,
        kv_layout: KvLayout,
        canvas_len: usize,
    ) -> usize {
        let planes = self.slots_per_page_by_plane(structure, kv_layout).into_iter().flatten();
        let pages_per_copy: usize = planes.map(|slots| canvas_len.div_ceil(slots)).sum();
        self.num_beams * self.num_cfg_branches() * pages_per_copy
    }
}
