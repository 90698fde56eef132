//! One request's rows and KV cache, and the operations that every latent method is made of.

use std::sync::atomic::Ordering::Relaxed;

use gyre_kernels::{KvSlot, LogitsRequest, SamplerOutput};
use gyre_models::LatentMethod;
use gyre_models::op::{
    CodaLayers, CoreLayers, Embed, EmbedRow, Feedback, FeedbackRow, KvView, Logits, LoopSpan,
    LoopStart, RowInput, TokenRow,
};

use super::LatentDecoder;
use super::drafts::TextRow;
use crate::Thought;
use crate::decoders::speculation::{NgramDrafter, RowsAhead};
use crate::kv::{DeviceState, SlotStore, TokenSlots};
use crate::scheduler::DecoderContext;

/// The number of tokens in a [`Thought::hint`].
const HINT_LEN: usize = 5;
/// Forks of the request's sampling key: for the draws that stop a chain, and for thoughts' noise.
pub(super) const STOP_RNG_FORK: u64 = 1;
const NOISE_RNG_FORK: u64 = 2;

/// What a row is made from.
#[derive(Clone, Copy)]
pub(super) enum LatentInput {
    Token(u32),
    /// A token whose entry lasts only until the next eviction.
    TemporaryToken(u32),
    /// A thought, which is made from the output of the state with this id.
    Thought(u32),
}

/// An input, with its state and its place in the KV cache.
pub(super) type InputRow = (LatentInput, TokenRow);

impl LatentInput {
    /// The row that feeds this input to `state`. It attends to all of `visible_slots`, and writes
    /// to the last of them.
    pub(super) fn row(
        self,
        state: &DeviceState,
        position: usize,
        visible_slots: &[KvSlot],
    ) -> InputRow {
        let row = TokenRow {
            write_slot: visible_slots.last().copied(),
            num_visible: visible_slots.len() as u32,
            ..TokenRow::without_attention(state.id, position as u32)
        };
        (self, row)
    }
}

/// Whether an entry survives HybridCoT's evictions. All other methods' entries are permanent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retention {
    Permanent,
    Temporary,
}

pub(super) struct LatentSequence<'a> {
    pub(super) decoder: &'a LatentDecoder,
    pub(super) context: &'a DecoderContext,
    /// The slots that attention reads, in the order in which their rows were fed.
    pub(super) kv_slots: Vec<KvSlot>,
    /// The part of `kv_slots` that survives an eviction.
    pub(super) permanent_slots: Vec<KvSlot>,
    /// The slots of each token that other requests may share.
    pub(super) shareable_slots: Vec<TokenSlots>,
    /// The two kinds of entry have separate pages, so that an eviction frees whole pages and copies
    /// nothing.
    pub(super) permanent_store: SlotStore,
    pub(super) temporary_store: SlotStore,
    pub(super) next_position: usize,
    /// The state whose output the next thought or prediction is made from.
    pub(super) last_state: DeviceState,
    /// Whether the text is between HybridCoT's maths tags.
    pub(super) in_math: bool,
    /// Whether thoughts are read out into `thoughts`. They are not while a replay repeats them.
    pub(super) reports_thoughts: bool,
    /// The thoughts to send before the next token.
    pub(super) thoughts: Vec<Thought>,
    pub(super) cohort: Option<u32>,
    pub(super) core_passes: u64,
    pub(super) latent_steps: u64,
    /// Forward passes that drew no token.
    pub(super) extra_forward_passes: u64,
    /// Present if the request speculates.
    pub(super) ngram_drafter: Option<NgramDrafter<'a>>,
    pub(super) rows_ahead: RowsAhead<TextRow>,
}

impl<'a> LatentSequence<'a> {
    pub(super) fn new(decoder: &'a LatentDecoder, context: &'a DecoderContext) -> Self {
        let slots_per_page = decoder.request.core_slots_per_page();
        let is_replay = !context.committed_tokens().is_empty();
        Self {
            decoder,
            context,
            kv_slots: Vec::new(),
            permanent_slots: Vec::new(),
            shareable_slots: Vec::new(),
            permanent_store: SlotStore::new(slots_per_page),
            temporary_store: SlotStore::new(slots_per_page),
            next_position: 0,
            last_state: context.allocate_state(),
            in_math: false,
            reports_thoughts: decoder.request.sampler.request().report_thoughts && !is_replay,
            thoughts: Vec::new(),
            cohort: None,
            core_passes: 0,
            latent_steps: 0,
            extra_forward_passes: 0,
            ngram_drafter: decoder
                .drafts_by_ngram
                .then(|| NgramDrafter::for_request(&decoder.request.sampler)),
            rows_ahead: RowsAhead::new(),
        }
    }

    /// Records that other requests may share every token so far. Each must have been fed as a
    /// prompt token is.
    pub(super) fn mark_all_shareable(&mut self) {
        let tokens = self.kv_slots.chunks(self.decoder.settings.slots_per_token());
        let new_tokens = tokens.skip(self.shareable_slots.len());
        self.shareable_slots.extend(new_tokens.map(TokenSlots::from));
    }

    /// Allocates a slot at the end of `kv_slots`.
    pub(super) async fn push_slot(&mut self, retention: Retention) {
        let store = match retention {
            Retention::Permanent => &mut self.permanent_store,
            Retention::Temporary => &mut self.temporary_store,
        };
        let slot = store.push(self.context).await;
        self.kv_slots.push(slot);
        if retention == Retention::Permanent {
            self.permanent_slots.push(slot);
        }
        self.decoder.peak_pages.fetch_max(self.pages(), Relaxed);
    }

    /// Frees the temporary entries. The permanent ones keep their positions.
    pub(super) fn evict_temporary(&mut self) {
        self.kv_slots.clone_from(&self.permanent_slots);
        self.temporary_store.truncate(0);
    }

    /// Takes rows from their inputs to their outputs. All thoughts are made before any row runs, so
    /// they are made from the outputs as those were before this call.
    pub(super) async fn forward(&mut self, inputs: Vec<InputRow>, kv_slots: Vec<KvSlot>) {
        let LatentDecoder { request, settings, .. } = self.decoder;
        self.core_passes += inputs.len() as u64;
        let mut feedback_rows = Vec::new();
        let mut embed_rows = Vec::new();
        for &(input, row) in &inputs {
            let input = match input {
                LatentInput::Token(token) | LatentInput::TemporaryToken(token) => {
                    RowInput::Token(token)
                }
                LatentInput::Thought(source) => {
                    feedback_rows.push(FeedbackRow {
                        state: row.state,
                        source,
                        position: row.position,
                    });
                    RowInput::Thought
                }
            };
            embed_rows.push(EmbedRow { input, row });
        }
        let mut rows: Vec<_> = inputs.into_iter().map(|(_, row)| row).collect();
        // A latent model's backbone is a plain one, so only its core has layers and a KV cache.
        let no_kv = || KvView::causal(Vec::new());

        let noise = request.sampler.sampling_rng().fork(NOISE_RNG_FORK);
        let feedback = Feedback { noise, noise_scale: settings.noise_scale, rows: feedback_rows };
        self.context.run(feedback, self.cohort).await;
        let embed = Embed { rows: embed_rows, kv: no_kv(), loop_start: LoopStart::Keep };
        self.context.run(embed, self.cohort).await;
        let core = CoreLayers {
            loop_index: 0,
            span: LoopSpan::Whole { measure_change: false },
            rows: rows.clone(),
            kv: KvView::causal(kv_slots),
        };
        self.context.run(core, self.cohort).await;
        rows.retain(|row| !row.kv_only);
        self.context.run(CodaLayers { rows, kv: no_kv() }, self.cohort).await;
    }

    /// Gives a new row its slot and its position.
    pub(super) async fn add_position(&mut self, input: LatentInput) {
        let retention = match input {
            LatentInput::TemporaryToken(_) => Retention::Temporary,
            LatentInput::Token(_) | LatentInput::Thought(_) => Retention::Permanent,
        };
        self.push_slot(retention).await;
        let is_thought = matches!(input, LatentInput::Thought(_));
        if is_thought {
            self.latent_steps += 1;
        }
        // PonderLM-2's thoughts have the position of their token.
        if !is_thought || self.decoder.settings.method != LatentMethod::PonderLm2 {
            self.next_position += 1;
        }
    }

    /// Runs a new row for each input. Returns the states that hold their outputs.
    pub(super) async fn append(
        &mut self,
        inputs: impl IntoIterator<Item = LatentInput>,
    ) -> Vec<DeviceState> {
        let (rows, states) = self.new_rows(inputs).await;
        self.forward(rows, self.kv_slots.clone()).await;
        states
    }

    /// Runs a new row for each input, and continues from the last. The others give no output.
    pub(super) async fn feed(&mut self, inputs: impl IntoIterator<Item = LatentInput>) {
        let (mut rows, states) = self.new_rows(inputs).await;
        for (_, row) in rows.iter_mut().rev().skip(1) {
            row.kv_only = true;
        }
        self.forward(rows, self.kv_slots.clone()).await;
        self.continue_from(states);
    }

    /// Gives each input the next position, a slot and a state.
    async fn new_rows(
        &mut self,
        inputs: impl IntoIterator<Item = LatentInput>,
    ) -> (Vec<InputRow>, Vec<DeviceState>) {
        let mut rows = Vec::new();
        let mut states = Vec::new();
        for input in inputs {
            self.add_position(input).await;
            let state = self.context.allocate_state();
            rows.push(input.row(&state, self.next_position - 1, &self.kv_slots));
            states.push(state);
        }
        (rows, states)
    }

    pub(super) async fn append_tokens(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        self.append(tokens.iter().copied().map(LatentInput::Token)).await
    }

    /// Makes the last of `states`, if there is one, the sequence's `last_state`.
    pub(super) fn continue_from(&mut self, mut states: Vec<DeviceState>) {
        if let Some(state) = states.pop() {
            self.last_state = state;
        }
    }

    /// Appends tokens, and continues from the last of them.
    pub(super) async fn feed_tokens(&mut self, tokens: &[u32]) {
        self.feed(tokens.iter().copied().map(LatentInput::Token)).await;
    }

    /// One latent step: appends a thought made from the latest output, and continues from it.
    pub(super) async fn feed_thought(&mut self) {
        self.feed([LatentInput::Thought(self.last_state.id)]).await;
        self.extra_forward_passes += 1;
    }

    /// Answers each request from the output of the state at the same index. States beyond the
    /// requests are not read.
    pub(super) fn run_head<'s>(
        &self,
        states: impl IntoIterator<Item = &'s DeviceState>,
        requests: Vec<LogitsRequest>,
    ) -> impl Future<Output = Vec<SamplerOutput>> {
        let states = states.into_iter().map(|state| state.id);
        self.context.run(Logits::new(states, requests), self.cohort)
    }

    /// Answers a request from the latest output.
    pub(super) async fn predict(&self, request: LogitsRequest) -> SamplerOutput {
        self.run_head([&self.last_state], vec![request]).await.remove(0)
    }

    /// The request for a thought's hint, if thoughts are being reported.
    pub(super) fn hint_request(&self) -> Option<LogitsRequest> {
        self.reports_thoughts
            .then(|| LogitsRequest { top_logprobs: HINT_LEN, ..LogitsRequest::default() })
    }

    /// Reads these outputs through the head, to show the caller which tokens they resemble. It runs
    /// nothing and returns nothing unless thoughts are being reported.
    pub(super) async fn logit_lens(&self, states: &[&DeviceState]) -> Vec<Thought> {
        let requests = states.iter().filter_map(|_| self.hint_request()).collect();
        let outputs = self.run_head(states.iter().copied(), requests).await;
        outputs.into_iter().map(|output| Thought { hint: output.top_logprobs }).collect()
    }

    /// The pages that the sequence would hold without the prefix cache.
    pub(super) fn pages(&self) -> usize {
        self.permanent_store.pages() + self.temporary_store.pages()
    }
}
