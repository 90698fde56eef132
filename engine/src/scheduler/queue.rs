//! The passes that wait, and which of them run next.

use std::collections::{BTreeMap, BTreeSet};

use gyre_models::op::{BatchKey, PassChunk, RowOutput};

use super::context::PendingPass;
use super::cost_model::CostModel;
use super::packing::{BatchChoice, BatchLimits, PackedBatch};
use super::time_sharing::{ClassTimes, ServiceClass};
use crate::Batching;

/// A pass that has waited for more than this many of its class's batches goes first, whatever it
/// costs.
const MAX_WAIT_BATCHES: u32 = 8;
/// Scales passes per weight up to an integer that can be compared exactly.
const FIXED_POINT_BITS: u32 = 44;

#[derive(Default)]
pub(super) struct PassQueue {
    passes: Vec<QueuedPass>,
    class_times: ClassTimes,
}

/// The request that has posted a pass, as it was at that time.
#[derive(Clone, Copy)]
pub(super) struct PassOwner {
    pub(super) task_id: u64,
    pub(super) class: ServiceClass,
    /// Whether the request may have made a batch fail, and so must have its batches to itself.
    pub(super) is_suspect: bool,
}

pub(super) struct QueuedPass {
    pub(super) owner: PassOwner,
    pending: PendingPass,
    /// Passes with equal keys can share a batch. This, the next two fields and the number of keys
    /// that each row attends to are all that the scheduler knows of an op.
    pub(super) key: BatchKey,
    pub(super) num_rows: usize,
    pub(super) is_splittable: bool,
    /// The outputs of the rows that have run.
    outputs: Vec<RowOutput>,
    /// How many of its class's batches the pass has been ready for since any of its rows last ran.
    age: u32,
}

impl QueuedPass {
    pub(super) fn num_rows_left(&self) -> usize {
        self.num_rows - self.outputs.len()
    }

    pub(super) fn next_chunk(&self, num_rows: usize) -> PassChunk<'_> {
        PassChunk { op: &self.pending.op, rows: self.outputs.len()..self.outputs.len() + num_rows }
    }

    /// Whether the pass gets its place in a batch before the others of its class.
    pub(super) fn is_urgent(&self) -> bool {
        self.num_rows == 1 || self.age > MAX_WAIT_BATCHES
    }

    pub(super) fn may_share_with(&self, other: &Self) -> bool {
        let (own, other) = (self.owner, other.owner);
        own.task_id == other.task_id || !(own.is_suspect || other.is_suspect)
    }
}

/// A tally of the passes that are ready to run under one batch key.
#[derive(Default)]
struct StageDemand {
    num_passes: u64,
    oldest_age: u32,
}

impl PassQueue {
    pub(super) fn push(&mut self, owner: PassOwner, pending: PendingPass) {
        self.passes.push(QueuedPass {
            owner,
            key: pending.op.batch_key(),
            num_rows: pending.op.num_rows(),
            is_splittable: pending.op.is_splittable(),
            pending,
            outputs: Vec::new(),
            age: 0,
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.passes.is_empty()
    }

    pub(super) fn remove_task(&mut self, task_id: u64) {
        self.passes.retain(|pass| pass.owner.task_id != task_id);
    }

    /// The task and the number of rows of each pass that has more than one row.
    pub(super) fn multi_row_passes(&self) -> impl Iterator<Item = (u64, usize)> {
        self.passes
            .iter()
            .filter(|pass| pass.num_rows > 1)
            .map(|pass| (pass.owner.task_id, pass.num_rows))
    }

    /// The rows of the largest pass that cannot be split.
    #[cfg(test)]
    pub(super) fn largest_whole_pass(&self) -> usize {
        let whole_passes = self.passes.iter().filter(|pass| !pass.is_splittable);
        whole_passes.map(|pass| pass.num_rows).max().unwrap_or(0)
    }

    /// The key of the next batch, given the row budget and the weights that each key has to read.
    pub(super) fn choose(
        &mut self,
        batching: Batching,
        budget: usize,
        weights_read: impl Fn(BatchKey) -> u64,
    ) -> Option<BatchChoice> {
        let keys: BTreeSet<_> = self.passes.iter().map(|pass| pass.key).collect();
        if batching == Batching::Lockstep {
            // Every token in flight finishes before any request starts its next one.
            let key = keys.into_iter().min_by_key(|&key| (key.starts_tokens(), key))?;
            return Some(BatchChoice { key, leader: None });
        }
        // A batch that reads no weights gains nothing by waiting for more rows.
        if let Some(&key) = keys.iter().find(|&&key| weights_read(key) == 0) {
            return Some(BatchChoice { key, leader: None });
        }
        let classes = self.passes.iter().map(|pass| pass.owner.class).collect();
        let leader = self.class_times.pick_leader(&classes)?;
        let key = self.best_key_for(leader, budget, weights_read)?;
        Some(BatchChoice { key, leader: Some(leader) })
    }

    /// The key that serves this class best. Its passes that are ready grow one batch older.
    fn best_key_for(
        &mut self,
        class: ServiceClass,
        budget: usize,
        weights_read: impl Fn(BatchKey) -> u64,
    ) -> Option<BatchKey> {
        // The requests of a cohort all take the same passes for each token. Batch keys sort in the
        // order of the stages, and the requests in front wait for the rearmost, because once they
        // are in step they share every batch from then on.
        let mut rearmost = BTreeMap::new();
        for pass in self.passes.iter().filter(|pass| pass.owner.class == class) {
            let key = rearmost.entry(pass.pending.cohort).or_insert(pass.key);
            *key = pass.key.min(*key);
        }
        let mut demands = BTreeMap::<BatchKey, StageDemand>::new();
        for pass in self.passes.iter_mut().filter(|pass| pass.owner.class == class) {
            let cohort = pass.pending.cohort;
            if cohort.is_none() || rearmost[&cohort] == pass.key {
                pass.age += 1;
                let demand = demands.entry(pass.key).or_default();
                demand.oldest_age = demand.oldest_age.max(pass.age);
                // A pass larger than the row budget would run alone, so it counts towards its key's
                // priority only by its age.
                if pass.is_splittable || pass.num_rows <= budget {
                    demand.num_passes += 1;
                }
            }
        }
        // A batch reads its weights however few rows it has, so serve the most passes per weight.
        let priority = |(&key, demand): (&BatchKey, &StageDemand)| {
            let overdue = demand.oldest_age.saturating_sub(MAX_WAIT_BATCHES);
            (overdue, (demand.num_passes << FIXED_POINT_BITS) / weights_read(key), key)
        };
        demands.iter().map(priority).max().map(|(.., key)| key)
    }

    pub(super) fn pack(&self, choice: BatchChoice, limits: &BatchLimits) -> PackedBatch {
        PackedBatch::fill(&self.passes, choice, limits)
    }

    /// The chunks of a batch that has just been packed, and the task that each is for.
    pub(super) fn chunks_of(&self, batch: &PackedBatch) -> (Vec<u64>, Vec<PassChunk<'_>>) {
        let chunk = |&(index, rows): &(usize, usize)| {
            let pass = &self.passes[index];
            (pass.owner.task_id, pass.next_chunk(rows))
        };
        batch.chunks.iter().map(chunk).unzip()
    }

    /// Counts a batch that has run towards the time of the classes that had rows in it.
    pub(super) fn charge_time(
        &mut self,
        choice: BatchChoice,
        batch: &PackedBatch,
        costs: &CostModel,
    ) {
        let Some(leader) = choice.leader else { return };
        let time_alone = |(&class, &size)| (class, costs.batch_time(choice.key, size));
        self.class_times.charge(leader, &batch.size_by_class.iter().map(time_alone).collect());
    }

    /// Hands out the outputs of a batch. Returns the tasks that now have a finished pass.
    pub(super) fn deliver(&mut self, batch: &PackedBatch, outputs: Vec<RowOutput>) -> Vec<u64> {
        let mut outputs = outputs.into_iter();
        for &(index, rows) in &batch.chunks {
            self.passes[index].outputs.extend(outputs.by_ref().take(rows));
            self.passes[index].age = 0;
        }
        let mut tasks = Vec::new();
        for pass in self.passes.extract_if(.., |pass| pass.outputs.len() == pass.num_rows) {
            pass.pending.reply.set(Some(pass.outputs));
            tasks.push(pass.owner.task_id);
        }
        tasks
    }
}
