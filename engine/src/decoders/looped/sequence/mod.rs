//! Taking tokens through prelude, loops, coda and head.
//!
//! One walk serves a prompt chunk, a decoded token and a replay after preemption. They differ only
//! in how each token's exit is decided, and in whether it goes on looping after it.

mod prompt;
mod readout;
mod wavefront;

use gyre_kernels::{KvSlot, LogitsRequest, SamplerOutput};
use gyre_models::op::{
    AverageKv, AverageRow, CoreLayers, Embed, EmbedRow, KvView, LoopSpan, LoopStart, Operation,
    RowInput, TokenRow,
};

pub(super) use self::wavefront::{Drafter, Pace};
use super::exit::Watch;
use crate::kv::{DeviceState, Plane, Planes, TokenSlots};
use crate::scheduler::DecoderContext;
use crate::validate::ValidatedRequest;
use crate::{Exit, KvRule};

/// Under backfill, every so many positions a token loops to the end and takes the laggards along.
/// That bounds the states held, and the delay that one hard token can suffer.
const MAX_LAG: u32 = 32;

/// A token to feed.
pub(super) struct Input {
    pub(super) token: u32,
    /// What to ask of its prediction.
    pub(super) query: Option<LogitsRequest>,
    /// The loop after which it left before a preemption.
    pub(super) recorded: Option<usize>,
}

/// A token in flight.
struct Flight {
    input: Input,
    state: DeviceState,
    position: u32,
    /// Its slot in each loop so far.
    entries: Vec<KvSlot>,
    watch: Watch,
    /// The loop of its readout, once that is known.
    exit: Option<usize>,
    /// It runs every loop, whatever its exit.
    exhaustive: bool,
    /// The loop whose state last went through the coda.
    coda: Option<usize>,
    reading: Option<SamplerOutput>,
}

impl Flight {
    /// The token's row in a stage that has one entry for each position, or has no layers.
    fn row_in(&self, plane: &Plane) -> TokenRow {
        TokenRow {
            write_slot: plane.kv_slots.get(self.position as usize).copied(),
            num_visible: self.position + 1,
            ..TokenRow::without_attention(self.state.id, self.position)
        }
    }
}

pub(super) struct Sequence<'a> {
    validated: &'a ValidatedRequest,
    context: &'a DecoderContext,
    prelude: Plane,
    core: Planes,
    coda: Plane,
    /// The tokens being fed, after any that backfill still owes loops.
    window: Vec<Flight>,
    /// The previous token's state, for a warm start.
    warm: Option<DeviceState>,
    in_prompt: bool,
    /// The slots of each token that other requests may share: the loops', then the prelude's and the
    /// coda's where they exist. They are the prompt's, and the reply's too if it is cached like one.
    pub(super) shareable: Vec<TokenSlots>,
    /// Loops from one readout to the next, if that is always the same.
    pub(super) pace: Option<u32>,
    /// Tokens fed so far.
    pub(super) len: usize,
    pub(super) core_passes: u64,
}

impl<'a> Sequence<'a> {
    pub(super) fn new(validated: &'a ValidatedRequest, context: &'a DecoderContext) -> Self {
        let (model, slots) =
            (&validated.structure, |layers| validated.kv_layout.slots_per_page(layers));
        let rules = &validated.depth;
        let steady = matches!(rules.exit, Exit::None | Exit::Weighted)
            || (rules.kv == KvRule::Full && !rules.exit.probes());
        Self {
            validated,
            context,
            prelude: Plane::new(slots(model.num_prelude_layers)),
            core: Planes::new(&validated.depth, slots(model.num_core_layers)),
            coda: Plane::new(slots(model.num_coda_layers)),
            window: Vec::new(),
            warm: None,
            in_prompt: true,
            shareable: Vec::new(),
            pace: steady.then_some(rules.loops as u32),
            len: 0,
            core_passes: 0,
        }
    }

    /// Feeds the next tokens. Returns each query's answer, with the depth of its readout.
    pub(super) async fn feed(&mut self, inputs: Vec<Input>) -> Vec<(SamplerOutput, usize)> {
        let fresh = self.enter(inputs).await;
        for lap in 0..self.validated.depth.loops {
            let active = self.active(lap);
            let pass = self.lap(lap, &active).await;
            let signals = self.run(pass).await;
            self.judge(lap + 1, &active, &signals).await;
        }
        let answers = self.read_out(&fresh).await;
        self.retire().await;
        answers
    }

    /// The pages that it would hold if it shared none.
    pub(super) fn pages(&self) -> usize {
        self.prelude.store.pages() + self.core.pages() + self.coda.store.pages()
    }

    /// Queues a pass. A prompt's passes are in no cohort, because they would hold it up.
    fn run<O: Operation>(&self, op: O) -> impl Future<Output = Vec<O::Output>> + use<O> {
        self.context.run(op, self.pace.filter(|_| !self.in_prompt))
    }

    /// Runs the prelude. Returns the tokens' places in the window.
    async fn enter(&mut self, inputs: Vec<Input>) -> Vec<usize> {
        let ValidatedRequest { depth: rules, sampler, structure, .. } = self.validated;
        let warm = self.warm.take().filter(|_| !self.in_prompt);
        // Huginn's reference hands on the normalised state at a fixed depth, and else the raw one.
        let loop_start = match warm {
            Some(_) if rules.exit == Exit::None => LoopStart::KeepNormalised,
            Some(_) => LoopStart::Keep,
            None => LoopStart::Noise { stream: sampler.noise_rng(), scale: rules.init_scale },
        };
        let (first, mut warm) = (self.window.len(), warm);
        for input in inputs {
            let position = self.len as u32;
            let exhaustive = match rules.kv {
                _ if self.in_prompt => rules.exit != Exit::Router,
                KvRule::Backfill => position.is_multiple_of(MAX_LAG),
                kv => kv == KvRule::Full,
            };
            let (state, watch) =
                (warm.take().unwrap_or_else(|| self.context.allocate_state()), Watch::new());
            let (entries, exit, coda, reading) = Default::default();
            self.window.push(Flight {
                input,
                state,
                position,
                entries,
                watch,
                exit,
                exhaustive,
                coda,
                reading,
            });
            self.len += 1;
        }
        let fresh: Vec<_> = (first..self.window.len()).collect();
        if structure.num_prelude_layers > 0 {
            self.prelude.extend_to(self.len, self.context).await;
        }
        let row = |flight: &Flight| EmbedRow {
            input: RowInput::Token(flight.input.token),
            row: flight.row_in(&self.prelude),
        };
        let rows = self.window[first..].iter().map(row).collect();
        self.run(Embed { rows, kv: KvView::causal(self.prelude.kv_slots.clone()), loop_start })
            .await;
        fresh
    }

    /// The tokens that run `lap`: those that want to, and under backfill all that they would miss.
    fn active(&self, lap: usize) -> Vec<usize> {
        let due = |place: &usize| self.window[*place].entries.len() == lap;
        let wants =
            |place: &usize| self.window[*place].exit.is_none() || self.window[*place].exhaustive;
        let due = (0..self.window.len()).filter(due);
        match self.validated.depth.kv {
            KvRule::Backfill => {
                let last = due.clone().rfind(wants);
                due.filter(|&place| Some(place) <= last).collect()
            }
            _ => due.filter(wants).collect(),
        }
    }

    /// The pass that takes the `active` tokens through a loop.
    async fn lap(&mut self, lap: usize, active: &[usize]) -> CoreLayers {
        let mut pass = CoreLayers {
            loop_index: lap as u32,
            span: LoopSpan::Whole { measure_change: self.validated.depth.exit.measures() },
            rows: Vec::new(),
            kv: KvView::causal(Vec::new()),
        };
        let Some(&last) = active.last() else { return pass };
        let slots = &mut pass.kv.slots;
        slots.extend(self.core.keys(lap));
        let mut active = active.iter().peekable();
        for (place, flight) in self.window[..=last].iter_mut().enumerate() {
            if active.next_if_eq(&&place).is_some() {
                let write_slot = self.core.open(&mut flight.entries, self.context).await;
                slots.push(flight.entries[lap]);
                pass.rows.push(TokenRow {
                    write_slot,
                    num_visible: slots.len() as u32,
                    ..TokenRow::without_attention(flight.state.id, flight.position)
                });
            } else {
                slots.extend(self.core.entry(&flight.entries, lap));
            }
        }
        self.core_passes += pass.rows.len() as u64;
        pass
    }

    /// Commits the tokens that need no more loops.
    async fn retire(&mut self) {
        let rules = &self.validated.depth;
        if rules.kv == KvRule::Mean && !self.in_prompt {
            self.average(self.window.iter().map(|flight| flight.entries.clone()).collect()).await;
        }
        let owed =
            |flight: &Flight| rules.kv == KvRule::Backfill && flight.entries.len() < rules.loops;
        let finished = self.window.iter().position(owed).unwrap_or(self.window.len());
        for flight in self.window.drain(..finished).collect::<Vec<_>>() {
            self.commit(flight);
        }
    }

    /// Makes the next token of the sequence visible for good.
    fn commit(&mut self, flight: Flight) {
        self.core.commit(&flight.entries);
        if self.in_prompt || self.caches_reply_like_prompt() {
            let outer = [&self.prelude, &self.coda]
                .map(|plane| plane.kv_slots.get(flight.position as usize));
            let entries = flight.entries.iter().chain(outer.into_iter().flatten());
            self.shareable.push(entries.copied().collect());
        }
        self.warm = self.validated.depth.warm_start.then_some(flight.state);
    }

    /// Replaces each token's first entry by the mean of all its entries.
    async fn average(&self, tokens: Vec<Vec<KvSlot>>) {
        let row = |sources: Vec<KvSlot>| AverageRow { destination: sources[0], sources };
        self.run(AverageKv { rows: tokens.into_iter().map(row).collect() }).await;
    }
}
