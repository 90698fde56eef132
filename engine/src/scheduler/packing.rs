//! Which of the passes with the chosen key go into the batch, and how many of their rows.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use gyre_models::op::BatchKey;

use super::cost_model::{BatchSize, CostModel};
use super::queue::QueuedPass;
use super::time_sharing::ServiceClass;
use crate::binary_search::largest_fitting;

/// Other work may make a batch this many times as long as the streams' rows would take alone. So the
/// gaps between a stream's tokens grow by at most this factor, and a prompt beside it still gets
/// most of the device.
const MAX_STRETCH: u32 = 4;
/// A batch may always take this long. Nobody notices so short a gap, and shorter batches would spend
/// their time in the scheduler.
const MIN_TIME_LIMIT: Duration = Duration::from_millis(2);

/// The next batch, before it is filled.
#[derive(Clone, Copy)]
pub(super) struct BatchChoice {
    pub(super) key: BatchKey,
    /// `None` if the batch is not any class's turn, and so has no limit on its time.
    pub(super) leader: Option<ServiceClass>,
}

/// What limits a batch.
pub(super) struct BatchLimits {
    /// The most rows in a batch: `max_num_batched_tokens`.
    pub(super) row_budget: usize,
    /// The running requests in [`ServiceClass::Streams`], as of the latest batch or admission.
    pub(super) num_streams: Cell<usize>,
    pub(super) costs: CostModel,
}

impl BatchLimits {
    /// How long a batch may take, if the rows that it must not keep waiting have this size.
    fn time_limit(&self, key: BatchKey, shielded: BatchSize) -> Duration {
        // A stream that has no row in this batch waits for it all the same.
        let shielded = BatchSize { rows: shielded.rows.max(self.num_streams.get()), ..shielded };
        self.costs.batch_time(key, shielded).saturating_mul(MAX_STRETCH).max(MIN_TIME_LIMIT)
    }

    /// See [`DecoderContext::max_whole_chunk_len`](super::DecoderContext::max_whole_chunk_len).
    pub(super) fn max_whole_chunk_len(&self, key: BatchKey, num_keys: usize) -> usize {
        let num_streams = self.num_streams.get();
        if num_streams == 0 {
            return self.row_budget;
        }
        let streams = BatchSize { rows: num_streams, ..BatchSize::default() };
        let time_limit = self.time_limit(key, streams);
        let fits = |rows| {
            let size = streams + BatchSize::of_pass(rows, num_keys + rows);
            self.costs.batch_time(key, size) <= time_limit
        };
        largest_fitting(self.costs.free_rows().min(self.row_budget), self.row_budget, fits)
    }
}

/// The order in which passes get their places.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    /// A stream's pass or a single row, which only the row budget limits.
    Token,
    /// Another pass of the class that leads.
    Leader,
    Rider,
}

/// A batch that has been filled.
#[derive(Default)]
pub(super) struct PackedBatch {
    /// The index of each pass in the queue, with its number of rows in the batch.
    pub(super) chunks: Vec<(usize, usize)>,
    pub(super) size: BatchSize,
    pub(super) size_by_class: BTreeMap<ServiceClass, BatchSize>,
}

impl PackedBatch {
    /// Fills a batch. Single rows go before prompt chunks, which are cut to fit the row budget and
    /// the time limit. A pass that cannot be cut waits for room, or has a batch to itself.
    pub(super) fn fill(passes: &[QueuedPass], choice: BatchChoice, limits: &BatchLimits) -> Self {
        let precedence_of = |pass: &QueuedPass| match pass.owner.class {
            class if class == ServiceClass::Streams || pass.num_rows == 1 => Precedence::Token,
            class if choice.leader.is_none_or(|leader| leader == class) => Precedence::Leader,
            _ => Precedence::Rider,
        };
        let mut candidates: Vec<_> = (passes.iter().enumerate())
            .filter(|(_, pass)| pass.key == choice.key)
            .map(|(index, pass)| (precedence_of(pass), !pass.is_urgent(), index))
            .collect();
        candidates.sort_unstable();

        let mut batch = Self::default();
        let mut time_limit = None;
        let mut has_bulk = false;
        for (precedence, _, index) in candidates {
            let pass = &passes[index];
            if batch.size.rows >= limits.row_budget {
                break;
            }
            if batch.chunks.first().is_some_and(|&(first, _)| !passes[first].may_share_with(pass)) {
                continue;
            }
            // The streams are shielded from all other work. Without streams, the leader is shielded
            // from its riders.
            let first_limited =
                if limits.num_streams.get() > 0 { Precedence::Leader } else { Precedence::Rider };
            if choice.leader.is_some() && precedence >= first_limited {
                time_limit.get_or_insert_with(|| limits.time_limit(choice.key, batch.size));
            }

            let mut rows = batch.rows_within_budget(pass, limits.row_budget);
            if let Some(time_limit) = time_limit {
                // Some other work gets into each batch whatever the limit, or it might never run.
                let min_rows = match precedence {
                    _ if has_bulk => 0,
                    _ if pass.is_splittable => rows.min(limits.costs.free_rows()),
                    Precedence::Leader => rows,
                    _ => 0,
                };
                rows = batch.rows_within_time(pass, rows, time_limit, &limits.costs).max(min_rows);
            }
            if rows > 0 {
                batch.add(index, pass, rows);
                has_bulk |= precedence != Precedence::Token;
                if rows < pass.num_rows_left() {
                    // The pass has been cut, so the batch is full.
                    break;
                }
            }
        }
        batch
    }

    fn add(&mut self, index: usize, pass: &QueuedPass, rows: usize) {
        let size = BatchSize::of_chunk(&pass.next_chunk(rows));
        self.chunks.push((index, rows));
        self.size = self.size + size;
        let class_size = self.size_by_class.entry(pass.owner.class).or_default();
        *class_size = *class_size + size;
    }

    fn rows_within_budget(&self, pass: &QueuedPass, row_budget: usize) -> usize {
        let room = row_budget - self.size.rows;
        let rows = pass.num_rows_left();
        if pass.is_splittable {
            rows.min(room)
        } else if rows <= room || self.chunks.is_empty() {
            rows
        } else {
            0
        }
    }

    /// The most of the pass's next `max_rows` rows with which the batch keeps to its time limit.
    fn rows_within_time(
        &self,
        pass: &QueuedPass,
        max_rows: usize,
        time_limit: Duration,
        costs: &CostModel,
    ) -> usize {
        let fits = |rows| {
            let size = self.size + BatchSize::of_chunk(&pass.next_chunk(rows));
            costs.batch_time(pass.key, size) <= time_limit
        };
        if fits(max_rows) {
            max_rows
        } else if pass.is_splittable {
            largest_fitting(0, max_rows, fits)
        } else {
            0
        }
    }
}
