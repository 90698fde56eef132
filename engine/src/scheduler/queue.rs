//! The passes that wait, and which of them run next.

use std::collections::{BTreeMap, BTreeSet};

use gyre_models::op::{BatchKey, PassChunk, RowOutput};

use super::context::PendingPass;
use crate::Batching;

/// A pass that has waited for more than this many batches goes first, whatever it costs.
const MAX_WAIT_BATCHES: u32 = 8;
/// Scales passes per weight up to an integer that can be compared exactly.
const FIXED_POINT_BITS: u32 = 44;

#[derive(Default)]
pub(super) struct PassQueue {
    passes: Vec<QueuedPass>,
    /// The current batch: indices into `passes`, each with its number of rows in the batch.
    packed: Vec<(usize, usize)>,
}

struct QueuedPass {
    task_id: u64,
    pending: PendingPass,
    /// Passes with equal keys can share a batch. This and the next two fields are all that the
    /// scheduler knows of an op.
    key: BatchKey,
    num_rows: usize,
    is_splittable: bool,
    /// The outputs of the rows that have run.
    outputs: Vec<RowOutput>,
    /// How many batches the pass has been ready for since any of its rows last ran.
    age: u32,
}

/// A tally of the passes that are ready to run under one batch key.
#[derive(Default)]
struct StageDemand {
    num_passes: u64,
    oldest_age: u32,
}

impl PassQueue {
    pub(super) fn push(&mut self, task_id: u64, pending: PendingPass) {
        self.passes.push(QueuedPass {
            task_id,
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
        self.passes.retain(|pass| pass.task_id != task_id);
    }

    /// The task and the number of rows of each pass that has more than one row.
    pub(super) fn multi_row_passes(&self) -> impl Iterator<Item = (u64, usize)> {
        self.passes
            .iter()
            .filter(|pass| pass.num_rows > 1)
            .map(|pass| (pass.task_id, pass.num_rows))
    }

    /// The key of the next batch, given the row budget and the weights that each key has to read.
    pub(super) fn choose(
        &mut self,
        batching: Batching,
        budget: usize,
        weights_read: impl Fn(BatchKey) -> u64,
    ) -> Option<BatchKey> {
        let keys: BTreeSet<_> = self.passes.iter().map(|pass| pass.key).collect();
        if batching == Batching::Lockstep {
            // Every token in flight finishes before any request starts its next one.
            return keys.into_iter().min_by_key(|&key| (key.starts_tokens(), key));
        }
        // A batch that reads no weights gains nothing by waiting for more rows.
        if let Some(&key) = keys.iter().find(|&&key| weights_read(key) == 0) {
            return Some(key);
        }

        // The requests of a cohort all take the same passes for each token. Batch keys sort in the
        // order of the stages, and the requests in front wait for the rearmost, because once they
        // are in step they share every batch from then on.
        let mut rearmost = BTreeMap::new();
        for pass in &self.passes {
            let key = rearmost.entry(pass.pending.cohort).or_insert(pass.key);
            *key = pass.key.min(*key);
        }
        let mut demands = BTreeMap::<BatchKey, StageDemand>::new();
        for pass in &mut self.passes {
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

    /// Fills a batch, and says which task each chunk is for. Single rows go before prompt chunks,
    /// which are cut to fit. A pass that cannot be cut waits for room, or has a batch to itself.
    pub(super) fn pack(
        &mut self,
        key: BatchKey,
        mut budget: usize,
    ) -> (Vec<u64>, Vec<PassChunk<'_>>) {
        self.packed.clear();
        for urgent_round in [true, false] {
            for (index, pass) in self.passes.iter().enumerate() {
                let is_urgent = pass.num_rows == 1 || pass.age > MAX_WAIT_BATCHES;
                if budget == 0 || pass.key != key || is_urgent != urgent_round {
                    continue;
                }
                let rows_left = pass.num_rows - pass.outputs.len();
                let rows = if pass.is_splittable { rows_left.min(budget) } else { rows_left };
                if rows <= budget || self.packed.is_empty() {
                    self.packed.push((index, rows));
                    budget = budget.saturating_sub(rows);
                }
            }
        }
        let chunk = |&(index, rows): &(usize, usize)| {
            let QueuedPass { task_id, pending, outputs, .. } = &self.passes[index];
            (*task_id, PassChunk { op: &pending.op, rows: outputs.len()..outputs.len() + rows })
        };
        self.packed.iter().map(chunk).unzip()
    }

    /// Hands out the outputs of the packed batch. Returns the tasks that now have a finished pass.
    pub(super) fn deliver(&mut self, outputs: Vec<RowOutput>) -> Vec<u64> {
        let mut outputs = outputs.into_iter();
        for &(index, rows) in &self.packed {
            self.passes[index].outputs.extend(outputs.by_ref().take(rows));
            self.passes[index].age = 0;
        }
        let mut tasks = Vec::new();
        for pass in self.passes.extract_if(.., |pass| pass.outputs.len() == pass.num_rows) {
            pass.pending.reply.set(Some(pass.outputs));
            tasks.push(pass.task_id);
        }
        tasks
    }
}
