//! Checking drafts, and choosing where the next ones come from.
//!
//! The drafts that have been fed are the last tokens in flight. The token before them is the
//! *current* one: it is the output's last, and its prediction is the next to be returned.

use std::collections::VecDeque;

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::op::BatchKey;

use super::{LoopedSequence, TokenInput, plain_cohort};
use crate::decoders::causal::TokenPrediction;
use crate::decoders::looped::draft_planner::{DraftForm, DraftPlanner};
use crate::decoders::speculation::{
    DraftInput, NgramDrafter, PassCosts, RunningMean, report_ngram_draft,
};
use crate::scheduler::DecoderContext;
use crate::validate::ValidatedRequest;

/// How many tokens the mean depth remembers.
const DEPTH_MEMORY: f64 = 32.0;

/// A guess at a token after the output.
#[derive(Clone, Copy)]
pub(super) struct Draft {
    pub(super) token: u32,
    source: DraftSource,
}

#[derive(Clone, Copy)]
enum DraftSource {
    Ngram,
    /// See [`SamplerOutput::margin`].
    EarlyLoop {
        margin: Option<f32>,
    },
}

impl Draft {
    /// The draft in the head's answer to a [`LoopedSequence::draft_request`].
    pub(super) fn from_early_loop(output: &SamplerOutput) -> Option<Self> {
        let source = DraftSource::EarlyLoop { margin: output.margin };
        output.sampled.map(|(token, _)| Self { token, source })
    }
}

/// The guesses that have yet to be checked, oldest first. The newest may not have been fed.
pub(super) type PendingDrafts = VecDeque<Draft>;

/// The output as it will be if every pending draft is right.
pub(super) fn drafted_output(output: &[u32], drafts: &PendingDrafts) -> Vec<u32> {
    output.iter().copied().chain(drafts.iter().map(|draft| draft.token)).collect()
}

/// A request's sources of drafts, and the drafts that are pending.
pub(in crate::decoders) struct Drafter<'a> {
    ngrams: Option<NgramDrafter<'a>>,
    early_loops: Option<DraftPlanner>,
    pending: PendingDrafts,
    /// The loops that a generated token runs.
    mean_depth: RunningMean,
}

impl<'a> Drafter<'a> {
    /// `None` if there is no source of drafts.
    pub(in crate::decoders::looped) fn new(
        ngrams: Option<NgramDrafter<'a>>,
        early_loops: Option<DraftPlanner>,
        loops: usize,
    ) -> Option<Self> {
        let mean_depth = RunningMean::new(loops as f64, 1.0);
        (ngrams.is_some() || early_loops.is_some()).then(|| Self {
            ngrams,
            early_loops,
            pending: PendingDrafts::new(),
            mean_depth,
        })
    }

    /// Compares the oldest draft with the true token, and returns whether there was one that was
    /// right. A wrong draft discards all the later ones.
    fn verify(&mut self, token: u32, context: &DecoderContext) -> bool {
        let Some(draft) = self.pending.pop_front() else { return false };
        let accepted = draft.token == token;
        match draft.source {
            DraftSource::Ngram => report_ngram_draft(context, accepted),
            DraftSource::EarlyLoop { margin } => {
                if let Some(planner) = &mut self.early_loops {
                    planner.record(margin, accepted);
                }
                if let Some(observer) = context.observer() {
                    observer.drafted(accepted);
                }
            }
        }
        if !accepted {
            self.pending.clear();
        }
        accepted
    }
}

impl From<DraftInput> for TokenInput {
    fn from(DraftInput { id, request, mask }: DraftInput) -> Self {
        Self { mask, is_draft: true, ..Self::new(id, Some(request)) }
    }
}

impl LoopedSequence<'_> {
    /// Like [`Self::feed`] for the last token of `output`, which may be in flight already as a
    /// draft, or may even have been read out.
    pub(super) async fn feed_speculatively(
        &mut self,
        input: TokenInput,
        output: &[u32],
        drafter: &mut Drafter<'_>,
    ) -> TokenPrediction {
        if !drafter.verify(input.id, self.context) {
            self.roll_back_drafts();
        }
        let current = self.num_confirmed();
        if let Some(accepted) = self.in_flight.get_mut(current) {
            accepted.input.is_draft = false;
            if accepted.head_output.is_none() {
                self.continue_wavefront(output, drafter).await;
            }
        } else {
            self.start_token(input, output, drafter).await;
        }
        drafter
            .mean_depth
            .record(self.in_flight[current].own_loops(self.request) as f64, DEPTH_MEMORY);
        self.take_predictions().await.remove(0)
    }

    /// Feeds the current token, with whichever drafts promise to be fastest, until it is read out.
    async fn start_token(&mut self, input: TokenInput, output: &[u32], drafter: &mut Drafter<'_>) {
        let (form, ngram_drafts) = self.choose_drafts(output, drafter, false);
        let Drafter { early_loops, pending, .. } = drafter;
        match (form, early_loops) {
            (DraftForm::Wavefront, Some(planner)) => {
                self.run_prelude(vec![input]).await;
                self.run_wavefront(output, pending, Some(planner.draft_loops())).await;
            }
            (DraftForm::Group(limits), Some(planner)) => {
                self.run_group(input, output, pending, planner, limits).await;
            }
            _ => {
                let sampler = &self.request.sampler;
                let drafts = DraftInput::of_all(output, &ngram_drafts, sampler, self.context).await;
                let source = DraftSource::Ngram;
                pending.extend(drafts.iter().map(|draft| Draft { token: draft.id, source }));
                let inputs = [input].into_iter().chain(drafts.into_iter().map(TokenInput::from));
                self.cohort = plain_cohort(&self.request.depth);
                let new_tokens = self.run_prelude(inputs.collect()).await;
                self.run_to_readout(0, &new_tokens).await;
            }
        }
    }

    /// Runs a wavefront until the current token is read out. If another form has become faster, the
    /// wavefront takes no more drafts, and so comes to an end.
    async fn continue_wavefront(&mut self, output: &[u32], drafter: &mut Drafter<'_>) {
        let (form, _) = self.choose_drafts(output, drafter, true);
        let planner = drafter.early_loops.as_ref().filter(|_| form == DraftForm::Wavefront);
        let draft_loops = planner.map(DraftPlanner::draft_loops);
        self.run_wavefront(output, &mut drafter.pending, draft_loops).await;
    }

    /// The form of the drafts from early loops, or else the drafts from a lookup.
    fn choose_drafts(
        &self,
        output: &[u32],
        drafter: &mut Drafter,
        is_in_wavefront: bool,
    ) -> (DraftForm, Vec<u32>) {
        let costs = PassCosts::new(self.context, self.num_tokens);
        let plan =
            drafter.early_loops.as_mut().map(|planner| planner.plan(&costs, is_in_wavefront));
        let time_of = |rows| time_together(self.request, &costs, drafter.mean_depth.get(), rows);
        match drafter.ngrams.as_mut().and_then(|ngrams| ngrams.propose(output, time_of)) {
            Some(drafts) if plan.is_none_or(|plan| drafts.time_per_token < plan.time_per_token) => {
                (DraftForm::None, drafts.tokens)
            }
            _ => (plan.map_or(DraftForm::None, |plan| plan.form), Vec::new()),
        }
    }

    /// Asks the newest token in flight for a draft. `None` if that draft could never be fed.
    /// `output_len` counts that token, and the drafts before it.
    pub(super) async fn draft_request(&self, output_len: usize) -> Option<LogitsRequest> {
        let newest = &self.in_flight.last()?.input;
        let is_last_token = output_len + 1 >= self.request.sampler.max_tokens();
        if is_last_token || newest.mask.finish_reason().await.is_some() {
            return None;
        }
        let sampling = newest.logits_request.as_ref()?.sampling.clone();
        Some(LogitsRequest { sampling, margin: true, ..LogitsRequest::default() })
    }

    /// Drops the drafts in flight, and frees their slots.
    fn roll_back_drafts(&mut self) {
        for token in self.in_flight.split_off(self.num_confirmed()) {
            self.core.roll_back(&token.loop_slots);
            self.num_tokens -= 1;
        }
        self.prelude.truncate(self.num_tokens);
        self.coda.truncate(self.num_tokens);
    }
}

/// The time to take `rows` tokens through the model together.
fn time_together(
    request: &ValidatedRequest,
    costs: &PassCosts,
    mean_depth: f64,
    rows: usize,
) -> f64 {
    // The more tokens there are, the likelier it is that one of them runs every loop.
    let max_depth = request.depth.loops as f64;
    let loops = max_depth - (max_depth - mean_depth) / rows as f64;
    let num_readouts = if request.depth.exit.needs_probes() { loops } else { 1.0 };
    costs.pass(BatchKey::Embed, rows)
        + loops * costs.pass(BatchKey::WHOLE_LOOP, rows)
        + num_readouts * costs.readout(rows)
}
