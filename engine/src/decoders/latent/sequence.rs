//! One request's rows and cache, and the moves that every method is made of.

use std::sync::atomic::Ordering::Relaxed;

use gyre_kernels::{KvSlot, LogitsRequest, SamplerOutput};
use gyre_models::LatentMethod;
use gyre_models::op::{
    CodaLayers, CoreLayers, Embed, EmbedRow, Feedback, FeedbackRow, KvView, Logits, LoopSpan,
    LoopStart, RowInput, TokenRow,
};

use super::Thinking;
use crate::kv::{DeviceState, SlotStore, TokenSlots};
use crate::scheduler::DecoderContext;
use crate::{Compute, Score, Thought};

/// Tokens in a thought's hint.
const HINT: usize = 5;
/// Labels of the random streams that a request has besides that of its tokens.
pub(super) const STOPS: u64 = 1;
const NOISE: u64 = 2;

/// What a row is made from.
#[derive(Clone, Copy)]
pub(super) enum Input {
    Token(u32),
    /// A token whose entry lasts only until the next eviction.
    Temporary(u32),
    /// The output of this state.
    Thought(u32),
}

/// An input, with its state and its place in the cache.
pub(super) type InputRow = (Input, TokenRow);

impl Input {
    /// The row that feeds it to `state`, and sees all of `keys`, the last of which is its own.
    pub(super) fn row(self, state: &DeviceState, position: usize, keys: &[KvSlot]) -> InputRow {
        let row = TokenRow {
            write_slot: keys.last().copied(),
            num_visible: keys.len() as u32,
            ..TokenRow::without_attention(state.id, position as u32)
        };
        (self, row)
    }
}

pub(super) struct Sequence<'a> {
    pub(super) plan: &'a Thinking,
    pub(super) context: &'a DecoderContext,
    /// What attention sees, in the order in which it was fed.
    pub(super) keys: Vec<KvSlot>,
    /// Those of `keys` that no eviction takes.
    lasting: Vec<KvSlot>,
    /// The slots of each token that has been offered to the prefix cache.
    shareable: Vec<TokenSlots>,
    /// The pages of `lasting`, and apart from them the others', so that an eviction frees whole pages and
    /// copies nothing.
    pub(super) kept: SlotStore,
    pub(super) temporary: SlotStore,
    /// That of the next token.
    pub(super) position: usize,
    /// Holds the latest output.
    pub(super) last: DeviceState,
    /// The text is within HybridCoT's maths tags.
    pub(super) in_math: bool,
    /// Whether to read thoughts out, into `thoughts`.
    pub(super) watched: bool,
    pub(super) thoughts: Vec<Thought>,
    cohort: Option<u32>,
    /// Rows through the core, thoughts in the cache, and forward passes that drew no token.
    rows: u64,
    pub(super) steps: u64,
    pub(super) passes: u64,
}

impl<'a> Sequence<'a> {
    pub(super) fn new(plan: &'a Thinking, context: &'a DecoderContext) -> Self {
        Self {
            plan,
            context,
            keys: Vec::new(),
            lasting: Vec::new(),
            shareable: Vec::new(),
            kept: SlotStore::new(plan.slots_per_page()),
            temporary: SlotStore::new(plan.slots_per_page()),
            position: 0,
            last: context.allocate_state(),
            in_math: false,
            watched: false,
            thoughts: Vec::new(),
            cohort: None,
            rows: 0,
            steps: 0,
            passes: 0,
        }
    }

    /// Takes the prompt's first tokens from the prefix cache, as if they had been fed.
    pub(super) fn adopt_prefix(&mut self) {
        let reused = self.context.take_reused();
        self.keys = reused.concat();
        self.keys.iter().for_each(|&slot| self.kept.adopt(slot, self.context));
        self.lasting.clone_from(&self.keys);
        (self.position, self.rows) = (reused.len(), self.keys.len() as u64);
        self.steps = (self.keys.len() - reused.len()) as u64;
        self.shareable = reused;
    }

    /// Offers every token so far to the prefix cache. Each must have been fed as a prompt's is.
    pub(super) fn publish(&mut self, prompt_scores: &[Score]) {
        let tokens = self.keys.chunks(self.plan.rules.slots_per_token());
        let new_tokens = tokens.skip(self.shareable.len());
        self.shareable.extend(new_tokens.map(TokenSlots::from));
        self.context.publish_scored(&self.shareable, prompt_scores);
    }

    /// PonderLM-2's tokens all take as long, so it pays to read them out together.
    pub(super) fn join_cohort(&mut self) {
        let rules = &self.plan.rules;
        self.cohort = (rules.method == LatentMethod::PonderLm2).then_some(rules.steps as u32);
    }

    /// Adds a slot to `keys`.
    pub(super) async fn open(&mut self, lasts: bool) {
        let store = if lasts { &mut self.kept } else { &mut self.temporary };
        let slot = store.push(self.context).await;
        self.keys.push(slot);
        self.lasting.extend(lasts.then_some(slot));
        self.plan.peak.fetch_max(self.pages(), Relaxed);
    }

    /// Gives back the temporary entries. The others keep their positions.
    pub(super) fn evict(&mut self) {
        self.keys.clone_from(&self.lasting);
        self.temporary.truncate(0);
    }

    /// Takes rows from their inputs to their outputs. All thoughts are made before any row runs, so
    /// they are of the outputs from before this call.
    pub(super) async fn run(&mut self, inputs: Vec<InputRow>, keys: Vec<KvSlot>) {
        let (Thinking { validated, rules, .. }, context) = (self.plan, self.context);
        self.rows += inputs.len() as u64;
        let (mut thoughts, mut embeddings) = (Vec::new(), Vec::new());
        for &(input, row) in &inputs {
            let input = match input {
                Input::Token(token) | Input::Temporary(token) => RowInput::Token(token),
                Input::Thought(source) => {
                    thoughts.push(FeedbackRow { state: row.state, source, position: row.position });
                    RowInput::Thought
                }
            };
            embeddings.push(EmbedRow { input, row });
        }
        let rows: Vec<_> = inputs.into_iter().map(|(_, row)| row).collect();
        // A latent model's backbone is a plain one, so only its core has layers and a cache.
        let no_cache = || KvView::causal(Vec::new());

        let noise = validated.sampler.sampling_rng().fork(NOISE);
        context
            .run(Feedback { noise, noise_scale: rules.noise, rows: thoughts }, self.cohort)
            .await;
        let embed = Embed { rows: embeddings, kv: no_cache(), loop_start: LoopStart::Keep };
        context.run(embed, self.cohort).await;
        let (span, kv) = (LoopSpan::Whole { measure_change: false }, KvView::causal(keys));
        context.run(CoreLayers { loop_index: 0, span, rows: rows.clone(), kv }, self.cohort).await;
        context.run(CodaLayers { rows, kv: no_cache() }, self.cohort).await;
    }

    /// Runs a new row for each input. Returns the states that hold their outputs.
    pub(super) async fn append(
        &mut self,
        inputs: impl IntoIterator<Item = Input>,
    ) -> Vec<DeviceState> {
        let (mut rows, mut states) = (Vec::new(), Vec::new());
        for input in inputs {
            let thought = matches!(input, Input::Thought(_));
            self.open(!matches!(input, Input::Temporary(_))).await;
            // PonderLM-2's thoughts have their token's position.
            self.position +=
                usize::from(!thought || self.plan.rules.method != LatentMethod::PonderLm2);
            self.steps += u64::from(thought);
            let state = self.context.allocate_state();
            rows.push(input.row(&state, self.position - 1, &self.keys));
            states.push(state);
        }
        self.run(rows, self.keys.clone()).await;
        states
    }

    pub(super) async fn feed(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        self.append(tokens.iter().copied().map(Input::Token)).await
    }

    /// Makes the last of `states` the latest output.
    pub(super) fn go_on_from(&mut self, states: &mut Vec<DeviceState>) {
        if let Some(state) = states.pop() {
            self.last = state;
        }
    }

    /// Feeds tokens, and goes on from the last.
    pub(super) async fn say(&mut self, tokens: &[u32]) {
        let mut states = self.feed(tokens).await;
        self.go_on_from(&mut states);
    }

    /// Feeds the latest output back, and goes on from that.
    pub(super) async fn step(&mut self) {
        let mut states = self.append([Input::Thought(self.last.id)]).await;
        self.go_on_from(&mut states);
        self.passes += 1;
    }

    /// Answers each query from the output of its state.
    pub(super) fn read<'s>(
        &self,
        states: impl IntoIterator<Item = &'s DeviceState>,
        queries: Vec<LogitsRequest>,
    ) -> impl Future<Output = Vec<SamplerOutput>> {
        let states = states.into_iter().map(|state| state.id);
        self.context.run(Logits::new(states, queries), self.cohort)
    }

    /// Answers a query from the latest output.
    pub(super) async fn predict(&self, query: LogitsRequest) -> SamplerOutput {
        self.read([&self.last], vec![query]).await.remove(0)
    }

    /// What to ask of a thought, if anything.
    pub(super) fn hint(&self) -> Option<LogitsRequest> {
        self.watched.then(|| LogitsRequest { top_logprobs: HINT, ..LogitsRequest::default() })
    }

    /// These outputs as thoughts, if anyone is watching.
    pub(super) async fn glimpse(&self, states: &[&DeviceState]) -> Vec<Thought> {
        let queries = states.iter().filter_map(|_| self.hint()).collect();
        let readings = self.read(states.iter().copied(), queries).await;
        readings.into_iter().map(|reading| Thought { hint: reading.top_logprobs }).collect()
    }

    /// The pages that it would hold if it shared none.
    fn pages(&self) -> usize {
        self.kept.pages() + self.temporary.pages()
    }

    /// What it has spent, once it has drawn so many tokens.
    pub(super) fn compute(&self, tokens: usize) -> Compute {
        let passes = tokens.max(1) as u64 + self.passes;
        let compute = self.plan.validated.compute(self.pages(), self.rows, self.rows, passes);
        Compute { latent_steps: Some(self.steps), ..compute }
    }
}
