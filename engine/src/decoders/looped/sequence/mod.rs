//! Taking tokens through the prelude, the core's loops, the coda and the head.
//!
//! [`LoopedSequence::feed`] serves a prompt chunk, a decoded token and a replay after preemption.
//! They differ only in how each token's exit is decided, and in whether the token goes on looping
//! after its exit. Throughout, an `index` is a token's place in [`LoopedSequence::in_flight`].

mod early_drafts;
mod phases;
mod readout;
mod speculation;

use gyre_kernels::{KvSlot, LogitsRequest, SamplerOutput};
use gyre_models::op::{
    AverageKv, AverageRow, CoreLayers, Embed, EmbedRow, KvView, LoopSpan, LoopStart, Operation,
    RowInput, TokenRow,
};

pub(super) use self::speculation::Drafter;
use super::exit::ExitState;
use crate::Exit;
use crate::decoders::causal::TokenPrediction;
use crate::decoders::grammar_mask::GrammarMask;
use crate::kv::{DeviceState, LoopPlanes, Plane, TokenSlots};
use crate::scheduler::DecoderContext;
use crate::validate::{DepthSettings, ValidatedRequest};

/// A token to feed.
struct TokenInput {
    id: u32,
    /// What to ask of the head about the next token, if anything.
    logits_request: Option<LogitsRequest>,
    /// The grammar mask of the next token, which every readout of this one applies.
    mask: GrammarMask,
    /// In a replay, the loop after which the token exited the first time.
    replayed_exit: Option<usize>,
    /// True while the token is a guess, which may yet be rolled back.
    is_draft: bool,
}

impl TokenInput {
    fn new(id: u32, logits_request: Option<LogitsRequest>) -> Self {
        Self {
            id,
            logits_request,
            mask: GrammarMask::default(),
            replayed_exit: None,
            is_draft: false,
        }
    }
}

/// A token that has been embedded, and may still have loops to run.
struct InFlightToken {
    input: TokenInput,
    state: DeviceState,
    position: u32,
    /// The token's slot in each loop that it has run.
    loop_slots: Vec<KvSlot>,
    exit_state: ExitState,
    /// The number of loops after which the token is read out, once that is decided.
    exit_loop: Option<usize>,
    /// True if the token goes on to the last loop even after its exit.
    runs_every_loop: bool,
    /// The number of loops that the token had run when it last went through the coda.
    coda_loop: Option<usize>,
    /// The answer to `input.logits_request`, once the head has given it.
    head_output: Option<SamplerOutput>,
}

impl InFlightToken {
    fn loops_done(&self) -> usize {
        self.loop_slots.len()
    }

    /// The loops that the token runs for its own sake, once it has exited. Under backfill, later
    /// tokens take it through the others.
    fn own_loops(&self, request: &ValidatedRequest) -> usize {
        self.exit_loop.filter(|_| !self.runs_every_loop).unwrap_or(request.depth.loops)
    }

    /// The token's row in the prelude or the coda. Their planes have a slot for each position, or
    /// none at all if the stage has no layers.
    fn row_in(&self, plane: &Plane) -> TokenRow {
        TokenRow {
            write_slot: plane.kv_slots.get(self.position as usize).copied(),
            num_visible: self.position + 1,
            ..TokenRow::without_attention(self.state.id, self.position)
        }
    }
}

pub(super) struct LoopedSequence<'a> {
    request: &'a ValidatedRequest,
    context: &'a DecoderContext,
    prelude: Plane,
    core: LoopPlanes,
    coda: Plane,
    /// In order: any tokens that still owe loops under backfill, those being fed, and drafts.
    in_flight: Vec<InFlightToken>,
    /// The previous token's last state, if the next token starts from it.
    warm_state: Option<DeviceState>,
    in_prompt: bool,
    /// The slots of each token that other requests may share: those of its loops, then the
    /// prelude's and the coda's where these have layers.
    shareable_slots: Vec<TokenSlots>,
    /// Whether generated tokens go into `shareable_slots` too.
    shares_reply: bool,
    /// The prediction of the first output token, which the prompt's last chunk makes.
    first_prediction: Option<TokenPrediction>,
    /// The loops from one readout to the next, if that number is always the same.
    cohort: Option<u32>,
    /// Present if the request speculates.
    drafter: Option<Drafter<'a>>,
    /// Tokens fed so far, including those in flight and those from the prefix cache.
    num_tokens: usize,
    /// The core passes of the tokens that are no longer in flight.
    retired_core_passes: u64,
}

/// The cohort of a request while it drafts nothing from its early loops.
fn plain_cohort(depth: &DepthSettings) -> Option<u32> {
    let has_fixed_depth = matches!(depth.exit, Exit::None | Exit::Weighted)
        || (depth.kv.runs_every_loop() && !depth.exit.needs_probes());
    has_fixed_depth.then_some(depth.loops as u32)
}

impl<'a> LoopedSequence<'a> {
    pub(super) fn new(
        request: &'a ValidatedRequest,
        drafter: Option<Drafter<'a>>,
        context: &'a DecoderContext,
    ) -> Self {
        let ValidatedRequest { depth, structure, kv_layout, .. } = request;
        Self {
            request,
            context,
            prelude: Plane::new(kv_layout.slots_per_page(structure.num_prelude_layers)),
            core: LoopPlanes::new(depth.kv, request.core_slots_per_page()),
            coda: Plane::new(kv_layout.slots_per_page(structure.num_coda_layers)),
            in_flight: Vec::new(),
            warm_state: None,
            in_prompt: true,
            shareable_slots: Vec::new(),
            // A prompt token never has a warm start.
            shares_reply: depth.kv.caches_reply_like_prompt(depth.exit, structure)
                && !depth.warm_start,
            first_prediction: None,
            cohort: plain_cohort(depth),
            drafter,
            num_tokens: 0,
            retired_core_passes: 0,
        }
    }

    /// Feeds the next tokens. Returns a prediction for each that has a logits request.
    async fn feed(&mut self, inputs: Vec<TokenInput>) -> Vec<TokenPrediction> {
        let new_tokens = self.run_prelude(inputs).await;
        self.run_to_readout(0, &new_tokens).await;
        self.take_predictions().await
    }

    /// Takes the `new_tokens` through their loops from `first_loop` on, and reads them out.
    async fn run_to_readout(&mut self, first_loop: usize, new_tokens: &[usize]) {
        for loop_index in first_loop..self.request.depth.loops {
            let active = self.active_tokens(loop_index);
            let pass = self.prepare_loop(loop_index, &active).await;
            let signals = self.run(pass).await;
            self.check_exit(loop_index + 1, &active, &signals).await;
        }
        self.read_out(new_tokens).await;
    }

    /// Returns the predictions of all but the drafts, in order, and retires the finished tokens.
    async fn take_predictions(&mut self) -> Vec<TokenPrediction> {
        let take_prediction = |token: &mut InFlightToken| {
            Some(TokenPrediction { output: token.head_output.take()?, loops: token.exit_loop? })
        };
        let num_confirmed = self.num_confirmed();
        let predictions =
            self.in_flight[..num_confirmed].iter_mut().filter_map(take_prediction).collect();
        self.retire_finished_tokens().await;
        predictions
    }

    /// How many of the tokens in flight are not drafts.
    fn num_confirmed(&self) -> usize {
        self.in_flight.partition_point(|token| !token.input.is_draft)
    }

    /// The loops that each token in flight would have run by now, had nothing been drafted. A draft
    /// may have taken an earlier token further, but no report or retirement depends on that.
    fn undrafted_loops(&self) -> Vec<usize> {
        let backfills = self.request.depth.kv.backfills();
        let mut loops = vec![0; self.in_flight.len()];
        let mut deepest_later = 0;
        for index in (0..self.num_confirmed()).rev() {
            let own_loops = self.in_flight[index].own_loops(self.request);
            deepest_later = deepest_later.max(own_loops);
            loops[index] = if backfills { deepest_later } else { own_loops };
        }
        loops
    }

    /// Posts a pass. A prompt's passes are in no cohort, because the cohort would wait for them.
    fn run<O: Operation>(&self, op: O) -> impl Future<Output = Vec<O::Output>> + use<O> {
        self.context.run(op, self.cohort.filter(|_| !self.in_prompt))
    }

    /// Puts tokens in flight, and runs their embedding and prelude. Returns their indices.
    async fn run_prelude(&mut self, inputs: Vec<TokenInput>) -> Vec<usize> {
        let ValidatedRequest { depth, sampler, structure, .. } = self.request;
        let mut warm_state = self.warm_state.take().filter(|_| !self.in_prompt);
        // Huginn's reference code hands on the normalised state at a fixed depth, and the raw state
        // at an adaptive one.
        let loop_start = match warm_state {
            Some(_) if depth.exit == Exit::None => LoopStart::KeepNormalised,
            Some(_) => LoopStart::Keep,
            None => LoopStart::Noise { rng: sampler.noise_rng(), scale: depth.init_scale },
        };
        let first_new = self.in_flight.len();
        for input in inputs {
            let position = self.num_tokens as u32;
            // A prompt is computed exactly, so only a router lets its tokens skip loops.
            let runs_every_loop = if self.in_prompt {
                depth.exit != Exit::Router
            } else {
                depth.kv.runs_every_loop_at(position)
            };
            self.in_flight.push(InFlightToken {
                input,
                state: warm_state.take().unwrap_or_else(|| self.context.allocate_state()),
                position,
                loop_slots: Vec::new(),
                exit_state: ExitState::new(),
                exit_loop: None,
                runs_every_loop,
                coda_loop: None,
                head_output: None,
            });
            self.num_tokens += 1;
        }
        if structure.num_prelude_layers > 0 {
            self.prelude.extend_to(self.num_tokens, self.context).await;
        }
        let embed_row = |token: &InFlightToken| EmbedRow {
            input: RowInput::Token(token.input.id),
            row: token.row_in(&self.prelude),
        };
        let rows = self.in_flight[first_new..].iter().map(embed_row).collect();
        let kv = KvView::causal(self.prelude.kv_slots.clone());
        self.run(Embed { rows, kv, loop_start }).await;
        (first_new..self.in_flight.len()).collect()
    }

    /// The indices of the tokens that run this loop.
    fn active_tokens(&self, loop_index: usize) -> Vec<usize> {
        let is_at_this_loop = |&index: &usize| self.in_flight[index].loops_done() == loop_index;
        let keeps_looping = |&index: &usize| {
            let token = &self.in_flight[index];
            token.exit_loop.is_none() || token.runs_every_loop
        };
        let at_this_loop = (0..self.in_flight.len()).filter(is_at_this_loop);
        if self.request.depth.kv.backfills() {
            // A token that keeps looping takes along the earlier ones, whose entries it needs.
            let last_looping = at_this_loop.clone().rfind(keeps_looping);
            at_this_loop.filter(|&index| Some(index) <= last_looping).collect()
        } else {
            at_this_loop.filter(keeps_looping).collect()
        }
    }

    /// Allocates the slots of the `active` tokens in this loop, and returns the pass that runs it.
    async fn prepare_loop(&mut self, loop_index: usize, active: &[usize]) -> CoreLayers {
        let ValidatedRequest { depth, structure, .. } = self.request;
        let measure_change = depth.exit.measures_state_change();
        // The last loop's result is read by a coda with attention, a warm start, or else the head.
        let only_head_reads_result =
            loop_index + 1 == depth.loops && structure.num_coda_layers == 0 && !depth.warm_start;
        let mut pass = CoreLayers {
            loop_index: loop_index as u32,
            span: LoopSpan::Whole { measure_change },
            rows: Vec::new(),
            kv: KvView::causal(Vec::new()),
        };
        let Some(&last_active) = active.last() else { return pass };
        let slots = &mut pass.kv.slots;
        slots.extend(self.core.finished_slots(loop_index));
        let mut active = active.iter().peekable();
        for (index, token) in self.in_flight[..=last_active].iter_mut().enumerate() {
            if active.next_if_eq(&&index).is_some() {
                let write_slot =
                    self.core.push_loop_slot(&mut token.loop_slots, self.context).await;
                slots.push(token.loop_slots[loop_index]);
                pass.rows.push(TokenRow {
                    write_slot,
                    num_visible: slots.len() as u32,
                    kv_only: only_head_reads_result && token.input.logits_request.is_none(),
                    ..TokenRow::without_attention(token.state.id, token.position)
                });
            } else {
                slots.extend(self.core.visible_slot(&token.loop_slots, loop_index));
            }
        }
        pass
    }

    /// Retires the tokens in flight, up to the first that still owes loops or is a draft.
    async fn retire_finished_tokens(&mut self) {
        let depth = &self.request.depth;
        if depth.kv.averages_loops() && !self.in_prompt {
            let slots = self.in_flight.iter().map(|token| token.loop_slots.clone()).collect();
            self.average_loops(slots).await;
        }
        let loops_run = self.undrafted_loops();
        let is_finished = |&&loops: &&usize| !depth.kv.backfills() || loops == depth.loops;
        let num_finished = loops_run[..self.num_confirmed()].iter().take_while(is_finished).count();
        self.retired_core_passes += loops_run[..num_finished].iter().sum::<usize>() as u64;
        for token in self.in_flight.drain(..num_finished).collect::<Vec<_>>() {
            self.retire(token);
        }
    }

    /// Adds the sequence's next token to the planes for good, once it is no longer in flight.
    fn retire(&mut self, token: InFlightToken) {
        self.core.append_finished(&token.loop_slots);
        if self.in_prompt || self.shares_reply {
            let mut slots = token.loop_slots;
            for plane in [&self.prelude, &self.coda] {
                slots.extend(plane.kv_slots.get(token.position as usize));
            }
            self.shareable_slots.push(slots);
        }
        self.warm_state = self.request.depth.warm_start.then_some(token.state);
    }

    /// Given each token's loop slots, overwrites its first entry with the mean of all of them.
    async fn average_loops(&self, tokens: Vec<Vec<KvSlot>>) {
        let row = |sources: Vec<KvSlot>| AverageRow { destination: sources[0], sources };
        self.run(AverageKv { rows: tokens.into_iter().map(row).collect() }).await;
    }
}
