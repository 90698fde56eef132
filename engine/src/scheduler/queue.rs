//! The passes that wait, and which of them run next.

use std::collections::{BTreeMap, BTreeSet};

use gyre_models::{Part, Readout, Stage};

use super::context::Order;
use crate::Batching;

/// Batches after which a pass goes first, whatever it costs.
const PATIENCE: u32 = 8;

#[derive(Default)]
pub(super) struct Queue {
    tickets: Vec<Ticket>,
    /// The current batch: tickets, and how many rows of each.
    packed: Vec<(usize, usize)>,
}

struct Ticket {
    task: u64,
    order: Order,
    /// For the rows that have run.
    readouts: Vec<Readout>,
    /// Batches since it was posted.
    age: u32,
}

impl Ticket {
    fn stage(&self) -> Stage {
        self.order.pass.stage
    }

    fn is_bulk(&self) -> bool {
        self.order.pass.rows.len() > 1
    }

    fn is_done(&self) -> bool {
        self.readouts.len() == self.order.pass.rows.len()
    }
}

impl Queue {
    pub(super) fn push(&mut self, task: u64, order: Order) {
        self.tickets.push(Ticket { task, order, readouts: Vec::new(), age: 0 });
    }

    pub(super) fn forget(&mut self, task: u64) {
        self.tickets.retain(|ticket| ticket.task != task);
    }

    /// The task and the rows of each pass of more than one.
    pub(super) fn bulk_rows(&self) -> impl Iterator<Item = (u64, usize)> {
        self.tickets
            .iter()
            .filter(|ticket| ticket.is_bulk())
            .map(|ticket| (ticket.task, ticket.order.pass.rows.len()))
    }

    /// The stage to run, given the weights that each has to read.
    pub(super) fn choose(
        &mut self,
        batching: Batching,
        budget: usize,
        cost: impl Fn(Stage) -> u64,
    ) -> Option<Stage> {
        let stages: BTreeSet<_> = self.tickets.iter().map(Ticket::stage).collect();
        if batching == Batching::Lockstep {
            // A round takes everyone as far as they go before anyone starts a new token.
            return stages.into_iter().min_by_key(|&stage| (stage == Stage::Prelude, stage));
        }
        if let Some(&free) = stages.iter().find(|&&stage| cost(stage) == 0) {
            return Some(free);
        }

        // A cohort moves at one pace, so once its stragglers catch up it stays together for good.
        let mut rearmost = BTreeMap::new();
        for ticket in &self.tickets {
            let stage = rearmost.entry(ticket.order.cohort).or_insert(ticket.stage());
            *stage = ticket.stage().min(*stage);
        }
        let mut ready = BTreeMap::<Stage, (u64, u32)>::new();
        for ticket in &mut self.tickets {
            if ticket.order.cohort.is_none() || rearmost[&ticket.order.cohort] == ticket.stage() {
                ticket.age += 1;
                let (passes, age) = ready.entry(ticket.stage()).or_default();
                // One that exceeds the budget keeps all others waiting, so only its age speaks for it.
                let oversized = ticket.order.pass.whole && ticket.order.pass.rows.len() > budget;
                (*passes, *age) = (*passes + u64::from(!oversized), ticket.age.max(*age));
            }
        }
        // A batch reads its stage's weights however few its rows: serve the most requests per byte.
        let merit = |(&stage, &(passes, age)): (&Stage, &(u64, u32))| {
            (age.saturating_sub(PATIENCE), (passes << 44) / cost(stage), stage)
        };
        ready.iter().map(merit).max().map(|(.., stage)| stage)
    }

    /// Fills a batch, and says whose passes are in it. Single rows go before prompt chunks, which
    /// are cut to fit. A pass that cannot be cut waits for room, or has a batch to itself.
    pub(super) fn pack(&mut self, stage: Stage, mut budget: usize) -> (Vec<u64>, Vec<Part<'_>>) {
        self.packed.clear();
        for urgent in [true, false] {
            for (index, ticket) in self.tickets.iter().enumerate() {
                if budget > 0
                    && ticket.stage() == stage
                    && urgent == (!ticket.is_bulk() || ticket.age > PATIENCE)
                {
                    let pass = &ticket.order.pass;
                    let left = pass.rows.len() - ticket.readouts.len();
                    let rows = if pass.whole { left } else { left.min(budget) };
                    if rows <= budget || self.packed.is_empty() {
                        self.packed.push((index, rows));
                        budget = budget.saturating_sub(rows);
                    }
                }
            }
        }
        let part = |&(index, rows): &(usize, usize)| {
            let Ticket { task, order, readouts, .. } = &self.tickets[index];
            (*task, Part { pass: &order.pass, range: readouts.len()..readouts.len() + rows })
        };
        self.packed.iter().map(part).unzip()
    }

    /// Hands out the readouts of the packed batch. Returns the tasks that have a pass done.
    pub(super) fn deliver(&mut self, readouts: Vec<Readout>) -> Vec<u64> {
        let mut readouts = readouts.into_iter();
        for &(index, rows) in &self.packed {
            self.tickets[index].readouts.extend(readouts.by_ref().take(rows));
            self.tickets[index].age = 0;
        }
        let done = self.tickets.extract_if(.., |ticket| ticket.is_done());
        done.map(|ticket| {
            ticket.order.reply.set(Some(ticket.readouts));
            ticket.task
        })
        .collect()
    }
}
