//! Chooses how a request drafts from its early loops, by the time that each token would take.
//!
//! In a *wavefront*, each draft starts at once, while the tokens before it go on through their
//! later loops in the same batches. That reads the weights least often, but the tokens of a batch
//! are in different loops, so every token reads every plane of the KV cache.
//!
//! In a *group*, several tokens go through the early loops one by one, each drafted from the one
//! before. Then they take the later loops together, which reads those planes once for all. That
//! wins when the context is long.

use gyre_models::op::BatchKey;

use super::acceptance::Acceptance;
use crate::decoders::speculation::{MAX_DRAFTS, PassCosts, is_worth_drafting};

const CORE: BatchKey = BatchKey::WHOLE_LOOP;

/// While too few drafts hold, one is tried after each pause. A pause is a number of tokens for each
/// running request, which a failure doubles and a success halves, within these limits.
const FIRST_PAUSE: usize = 16;
const MAX_PAUSE: usize = 256;
/// Drafts are tried again only if they would pay at this acceptance rate.
const HOPEFUL_RATE: f64 = 0.9;
/// A running wavefront's time counts for this much, because leaving it wastes its ramp.
const RUNNING_WAVEFRONT_DISCOUNT: f64 = 0.9;

/// How the next tokens are drafted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DraftForm {
    None,
    Wavefront,
    Group(GroupLimits),
}

/// When a group stops growing, by the estimated chance that all its drafts hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct GroupLimits {
    /// Below this chance, no further draft is drawn.
    pub(super) min_chance_to_draft: f64,
    /// If the latest draft brings the chance below this, that draft is not fed.
    pub(super) min_chance_to_feed: f64,
}

impl GroupLimits {
    /// Draws one draft and never feeds it, which is the cheapest way to learn whether drafts hold.
    const TRIAL: Self = Self { min_chance_to_draft: 0.0, min_chance_to_feed: f64::INFINITY };
}

/// A form, with the expected time of each token.
#[derive(Clone, Copy)]
pub(super) struct DraftPlan {
    pub(super) form: DraftForm,
    pub(super) time_per_token: f64,
}

/// One request's choice of forms, and what it has learnt for that.
pub(super) struct DraftPlanner {
    loops: usize,
    acceptance: Acceptance,
    tokens_since_draft: usize,
    pause: usize,
}

impl DraftPlanner {
    pub(super) fn new(loops: usize, acceptance: Acceptance) -> Self {
        Self { loops, acceptance, tokens_since_draft: 0, pause: FIRST_PAUSE }
    }

    /// The loops that a token runs before the next one is drafted from it.
    pub(super) fn draft_loops(&self) -> usize {
        self.loops.div_ceil(4)
    }

    /// See [`Acceptance::chance`].
    pub(super) fn chance(&self, margin: Option<f32>) -> f64 {
        self.acceptance.chance(margin)
    }

    /// Learns from a draft that has been checked.
    pub(super) fn record(&mut self, margin: Option<f32>, accepted: bool) {
        self.acceptance.record(margin, accepted);
        if accepted {
            self.pause /= 2;
        } else if self.tokens_since_draft > 0 {
            self.pause = (2 * self.pause).clamp(1, MAX_PAUSE);
        }
        self.tokens_since_draft = 0;
    }

    /// The plan for the next token. It is called once for each token that is not yet predicted.
    pub(super) fn plan(&mut self, costs: &PassCosts, is_in_wavefront: bool) -> DraftPlan {
        let plain_time = self.group_time(costs, 0);
        let best = self.best_plan(costs, self.acceptance.rate(), is_in_wavefront);
        if is_worth_drafting(best.time_per_token, plain_time) {
            return best;
        }
        self.tokens_since_draft += 1;
        let is_trial_due = self.tokens_since_draft > self.pause * costs.num_running()
            && is_worth_drafting(
                self.best_plan(costs, HOPEFUL_RATE, false).time_per_token,
                plain_time,
            );
        let form =
            if is_trial_due { DraftForm::Group(GroupLimits::TRIAL) } else { DraftForm::None };
        DraftPlan { form, time_per_token: plain_time }
    }

    /// The faster of the two forms, if drafts are accepted at this `rate`.
    fn best_plan(&self, costs: &PassCosts, rate: f64, is_in_wavefront: bool) -> DraftPlan {
        let discount = if is_in_wavefront { RUNNING_WAVEFRONT_DISCOUNT } else { 1.0 };
        let time_per_token = discount * self.wavefront_time_per_token(costs, rate);
        let group = self.group_plan(costs, rate);
        if time_per_token <= group.time_per_token {
            DraftPlan { form: DraftForm::Wavefront, time_per_token }
        } else {
            group
        }
    }

    fn wavefront_time_per_token(&self, costs: &PassCosts, rate: f64) -> f64 {
        let (loops, draft_loops) = (self.loops, self.draft_loops());
        // When a draft proves wrong, it and the drafts behind it have run these numbers of loops.
        let lost_loops = (1..=loops - draft_loops).rev().step_by(draft_loops);
        // The rest is for the mean token, which is wrongly drafted this often.
        let failures = 1.0 - rate;
        let tokens_started = 1.0 + failures * lost_loops.clone().count() as f64;
        let core_rows = loops as f64 + failures * lost_loops.sum::<usize>() as f64;
        let core_batches = draft_loops as f64 + failures * (loops - draft_loops) as f64;
        // Each token that starts is read out for a draft. The finished token shares that batch, if
        // the two readouts fall after the same loop.
        let readout_rows = tokens_started + 1.0;
        let readout_batches =
            if loops.is_multiple_of(draft_loops) { tokens_started } else { readout_rows };

        let time = |key, batches: f64, rows: f64| batches * costs.single_rows(key, rows / batches);
        time(BatchKey::Embed, tokens_started, tokens_started)
            + time(CORE, core_batches, core_rows)
            + time(BatchKey::Coda, readout_batches, readout_rows)
            + time(BatchKey::Logits, readout_batches, readout_rows)
    }

    fn group_plan(&self, costs: &PassCosts, rate: f64) -> DraftPlan {
        let (mut num_drafts, mut time_per_token) = (1, f64::INFINITY);
        let mut expected_tokens = 1.0;
        for count in 1..=MAX_DRAFTS {
            expected_tokens += rate.powi(count as i32);
            let time = self.group_time(costs, count) / expected_tokens;
            if time >= time_per_token {
                break;
            }
            (num_drafts, time_per_token) = (count, time);
        }
        // That is the best fixed size. A group does better by growing while its next draft is
        // expected to save more time than it takes, and an accepted draft saves one token's time.
        let draft_time =
            self.group_time(costs, num_drafts) - self.group_time(costs, num_drafts - 1);
        let limits = GroupLimits {
            min_chance_to_draft: draft_time / (rate * time_per_token),
            min_chance_to_feed: (draft_time - costs.readout(1)) / time_per_token,
        };
        DraftPlan { form: DraftForm::Group(limits), time_per_token }
    }

    /// The time of a group of one token and `num_drafts` drafts.
    fn group_time(&self, costs: &PassCosts, num_drafts: usize) -> f64 {
        let (rows, draft_loops) = (1 + num_drafts, self.draft_loops());
        let early_loops = costs.pass(BatchKey::Embed, 1) + draft_loops as f64 * costs.pass(CORE, 1);
        let later_loops = (self.loops - draft_loops) as f64 * costs.pass(CORE, rows);
        rows as f64 * early_loops
            + num_drafts as f64 * costs.readout(1)
            + later_loops
            + costs.readout(rows)
    }
}
