//! What a request's KV rule means. Decoders ask a [`KvPolicy`], and never look at the rule itself.

use gyre_kernels::{KvLayout, KvSlot};
use gyre_models::{ModelStructure, TrainedKvSharing};

use crate::{Exit, KvRule, PromptKv};

/// Under backfill, a token at every so many positions runs all loops, and takes along the tokens
/// that still owe some. That bounds the states held, and the delay that one hard token can suffer.
pub(crate) const MAX_BACKFILL_LAG: u32 = 32;

/// Which loops of a token store their entries in the same slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PlaneSharing {
    /// Each loop has its own plane.
    None,
    /// Loops take turns in this many planes.
    Ring(usize),
    /// This many loops have a plane each, and all later loops share one.
    Anchor(usize),
    /// A token's loops each attend to their own entry, but only one entry is kept for later tokens.
    Summary,
    /// All loops share one plane. Unlike the others, this applies while the prompt is computed too.
    Always,
}

/// What a generated token still has to do for the loops that it skips by exiting early.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OwedAfterExit {
    Nothing,
    /// Run them later, in the same passes as the next token that goes as deep.
    Backfill,
    /// Project keys and values for them from the state in which it exited.
    Projection,
}

/// A [`KvRule`], resolved for one request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KvPolicy {
    rule: KvRule,
    sharing: PlaneSharing,
    prompt_kv: PromptKv,
    num_loops: usize,
}

impl KvPolicy {
    /// Validation has checked that these go together.
    pub(crate) fn new(
        rule: KvRule,
        sharing: PlaneSharing,
        prompt_kv: PromptKv,
        num_loops: usize,
    ) -> Self {
        Self { rule, sharing, prompt_kv, num_loops }
    }

    /// The rule's name, for the request's report.
    pub(crate) fn reported_rule(&self) -> KvRule {
        self.rule
    }

    /// The rule, if the prompt's entries depend on it. Otherwise requests share their prompts
    /// whatever their rules are.
    pub(crate) fn rule_in_prompt(&self, exit: Exit) -> Option<KvRule> {
        // The loops are in the cache key already, and a collapse comes after the prompt.
        let Self { rule, sharing, num_loops: _, prompt_kv: _ } = *self;
        // Only a router lets prompt tokens skip loops.
        (exit == Exit::Router || sharing == PlaneSharing::Always).then_some(rule)
    }

    pub(super) fn num_loops(&self) -> usize {
        self.num_loops
    }

    /// Whether any loops of a generated token share a plane.
    pub(crate) fn shares_planes(&self) -> bool {
        self.sharing != PlaneSharing::None
    }

    /// Whether a generated token's later loops change the entries that its earlier loops left for
    /// the next token. Under `Recursive` the loops share a plane, but only the first writes to it.
    pub(crate) fn overwrites_entries(&self) -> bool {
        self.shares_planes() && !(self.shares_planes_in_prompt() && self.rule == KvRule::Recursive)
    }

    /// Whether loops share a plane even while the prompt is computed.
    pub(super) fn shares_planes_in_prompt(&self) -> bool {
        self.sharing == PlaneSharing::Always
    }

    /// The plane that stores a loop's entry. Loops that overwrite each other use the plane of the
    /// last of them, so that collapsing the prompt just drops the other planes.
    pub(super) fn home_plane(&self, loop_index: usize) -> usize {
        let last_loop = self.num_loops - 1;
        match self.sharing {
            // The last loop whose index is the same modulo the size of the ring.
            PlaneSharing::Ring(size) => loop_index + (last_loop - loop_index) / size * size,
            PlaneSharing::Anchor(num_anchors) if loop_index >= num_anchors => last_loop,
            PlaneSharing::None | PlaneSharing::Anchor(_) => loop_index,
            PlaneSharing::Summary | PlaneSharing::Always => 0,
        }
    }

    /// Whether a token's loops after the first write to scratch slots, which the next token reuses.
    pub(super) fn uses_scratch_slots(&self) -> bool {
        self.sharing == PlaneSharing::Summary
    }

    /// Whether this loop writes its keys and values, or only reads the first loop's.
    pub(super) fn loop_writes(&self, loop_index: usize) -> bool {
        loop_index == 0 || self.rule != KvRule::Recursive
    }

    /// What later tokens see of a token in a loop that it skipped, given its slot in each loop that
    /// it ran. `None` makes it invisible there.
    pub(super) fn stand_in_for_skipped_loop(&self, loop_slots: &[KvSlot]) -> Option<KvSlot> {
        match self.rule {
            KvRule::Skip => None,
            KvRule::Hybrid => loop_slots.first().copied(),
            _ => loop_slots.last().copied(),
        }
    }

    /// Whether every token runs every loop at once, so that its exit only picks the readout.
    pub(crate) fn runs_every_loop(&self) -> bool {
        self.rule == KvRule::Full
    }

    /// Whether the generated token at `position` runs every loop now, even if it exits early: always
    /// under `Full`, and at every [`MAX_BACKFILL_LAG`]-th position under `Backfill`.
    pub(crate) fn runs_every_loop_at(&self, position: u32) -> bool {
        self.runs_every_loop() || (self.backfills() && position.is_multiple_of(MAX_BACKFILL_LAG))
    }

    pub(crate) fn owed_after_exit(&self) -> OwedAfterExit {
        match self.rule {
            KvRule::Backfill => OwedAfterExit::Backfill,
            KvRule::StateCopy => OwedAfterExit::Projection,
            _ => OwedAfterExit::Nothing,
        }
    }

    pub(crate) fn backfills(&self) -> bool {
        self.owed_after_exit() == OwedAfterExit::Backfill
    }

    /// Whether the entry that is kept of a generated token is the mean over its loops.
    pub(crate) fn averages_loops(&self) -> bool {
        self.rule == KvRule::Mean
    }

    /// Whether the prompt, once it has been computed exactly, keeps only its shared planes.
    pub(super) fn collapses_prompt(&self) -> bool {
        self.prompt_kv == PromptKv::Collapse
    }

    /// Whether the prompt's entries are overwritten with their mean. Such a prompt cannot be in the
    /// prefix cache.
    pub(crate) fn averages_prompt(&self) -> bool {
        self.collapses_prompt() && self.averages_loops()
    }

    /// Whether a generated token's entries are bit for bit those that it would write as part of a
    /// prompt. Only then may the next turn of a chat find the reply in the prefix cache.
    pub(crate) fn caches_reply_like_prompt(&self, exit: Exit, model: &ModelStructure) -> bool {
        let runs_the_same_loops = match (exit, self.rule) {
            // A router decides for prompt tokens too.
            (Exit::None | Exit::Router, _) => true,
            // Every loop runs in the end, but a coda's entries would come from the early readout.
            (Exit::Weighted, _) | (_, KvRule::Backfill) => model.num_coda_layers == 0,
            _ => self.runs_every_loop(),
        };
        let writes_the_same_planes = !self.shares_planes() || self.shares_planes_in_prompt();
        // Under a KV gate, the tokens of one prompt chunk see each other as no reply's tokens do.
        let prompt_is_chunked = matches!(model.kv_sharing, TrainedKvSharing::Gated { chunk: 2.. });
        runs_the_same_loops && writes_the_same_planes && !prompt_is_chunked
    }

    /// KV pages that are enough for a prompt and an output of these lengths.
    pub(crate) fn pages_needed(
        &self,
        model: &ModelStructure,
        layout: KvLayout,
        prompt_len: usize,
        output_len: usize,
    ) -> usize {
        // The last output token is never fed back.
        let total_len = prompt_len + output_len.saturating_sub(1);
        let plane_pages = |num_layers: usize, num_slots: usize| {
            if num_layers == 0 { 0 } else { num_slots.div_ceil(layout.slots_per_page(num_layers)) }
        };
        // Every loop's plane holds the prompt at first, but only the home planes grow after that.
        let num_growing =
            (0..self.num_loops).filter(|&index| self.home_plane(index) == index).count();
        let prompt_plane = plane_pages(model.num_core_layers, prompt_len);
        let grown_plane = plane_pages(model.num_core_layers, total_len);
        let core = if self.shares_planes_in_prompt() {
            grown_plane
        } else if self.collapses_prompt() {
            (self.num_loops * prompt_plane).max(num_growing * grown_plane)
        } else {
            (self.num_loops - num_growing) * prompt_plane + num_growing * grown_plane
        };
        let num_scratch_slots = if self.uses_scratch_slots() { self.num_loops - 1 } else { 0 };
        core + plane_pages(model.num_core_layers, num_scratch_slots)
            + plane_pages(model.num_prelude_layers, total_len)
            + plane_pages(model.num_coda_layers, total_len)
    }
}
