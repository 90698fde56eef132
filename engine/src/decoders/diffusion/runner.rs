//! Taking a canvas through prelude, loops and coda, to an output vector for each wanted position.

use std::future::poll_fn;
use std::ops::{Add, Range};
use std::task::Poll;

use gyre_kernels::{Query, Reading};
use gyre_models::{Pass, Readout, Row, Stage};

use super::canvas::Canvas;
use super::length::warn_past_trained_context;
use super::view::View;
use super::{Rules, Unmasking};
use crate::Cache;
use crate::decoders::plane::Plane;
use crate::scheduler::{Context, State};

#[derive(Clone, Copy, Default)]
pub(super) struct Spent {
    pub(super) forward_passes: u64,
    pub(super) rows: u64,
    pub(super) core_passes: u64,
}

impl Add for Spent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            forward_passes: self.forward_passes + other.forward_passes,
            rows: self.rows + other.rows,
            core_passes: self.core_passes + other.core_passes,
        }
    }
}

/// The output vectors of some gaps, on the device.
pub(super) struct Prediction {
    pub(super) states: Vec<State>,
    pub(super) loops: u32,
}

/// One canvas's way to the model, with its KV cache.
pub(super) struct Runner<'a> {
    pub(super) task: &'a Unmasking,
    pub(super) rules: &'a Rules,
    pub(super) context: &'a Context,
    /// The planes of the canvas, and with guidance those of its twin.
    sides: Vec<Vec<Option<Plane>>>,
    /// The slots that the last view left for later ones; `None` while the cache is empty.
    kept: Option<usize>,
    pub(super) spent: Spent,
}

impl<'a> Runner<'a> {
    pub(super) fn new(task: &'a Unmasking, rules: &'a Rules, context: &'a Context) -> Self {
        let planes = rules.planes(&task.structure, task.layout);
        let side = |_| planes.iter().map(|slots| slots.map(Plane::new)).collect();
        let sides = (0..rules.sides()).map(side).collect();
        Self { task, rules, context, sides, kept: None, spent: Spent::default() }
    }

    pub(super) fn pages(&self) -> usize {
        self.sides.iter().flatten().flatten().map(|plane| plane.store.pages()).sum()
    }

    /// Empties the cache.
    pub(super) fn forget(&mut self) {
        self.kept = None;
    }

    /// Takes the pages that passes over this block need.
    pub(super) async fn reserve(&mut self, canvas: &Canvas, block: &Range<usize>) {
        let len = canvas.shape.cell(canvas.positions[block.start]).end;
        warn_past_trained_context(len, &self.task.model);
        self.reserve_slots(len).await;
    }

    async fn reserve_slots(&mut self, len: usize) {
        for plane in self.sides.iter_mut().flatten().flatten() {
            plane.extend_to(len, self.context).await;
        }
    }

    /// After a preemption, brings a block-causal model's cache back to where it was before the block
    /// at `position`. That work was counted when it was first done.
    pub(super) async fn rebuild_cache(&mut self, canvas: &Canvas, position: usize) {
        if self.rules.cache != Cache::Exact {
            return;
        }
        let (spent, until) = (self.spent, canvas.shape.cell(position - 1).start);
        self.reserve_slots(until).await;
        while self.kept.unwrap_or(0) < until {
            let view = View::prefill(canvas, self.kept.unwrap_or(0), self.task.chunk, until);
            self.run(canvas, &view, &[]).await;
        }
        self.spent = spent;
    }

    /// The gaps, from the block's first on, that the next pass over it can predict.
    pub(super) fn reach(&self, canvas: &Canvas, block: &Range<usize>) -> Range<usize> {
        let dual =
            self.rules.cache == Cache::Dual && self.kept == Some(canvas.positions[block.start]);
        block.start..if dual || canvas.shape.grid.is_some() { block.end } else { canvas.shape.gaps }
    }

    /// One forward pass, for the `wanted` gaps. If the rules leave masks out, it has the `latents`.
    pub(super) async fn predict(
        &mut self,
        canvas: &Canvas,
        block: &Range<usize>,
        wanted: &[usize],
        latents: &[usize],
    ) -> Prediction {
        self.reserve(canvas, block).await;
        let (model, cache) = (&self.task.model, self.rules.cache);
        self.spent.forward_passes += self.sides.len() as u64;
        if self.rules.latent.is_some() {
            let masks = latents.iter().chain(wanted).copied();
            let view = View::reordered(canvas, masks, cache, self.kept.unwrap_or(0));
            let slots: Vec<_> = (view.fresh.end - wanted.len()..view.fresh.end).collect();
            return self.run(canvas, &view, &slots).await;
        }
        let span = canvas.positions[block.start]..canvas.positions[block.end - 1] + 1;
        if cache == Cache::Exact {
            // A long prompt goes in pieces, of which the last shares the block's pass.
            let until = canvas.shape.cell(span.start).start;
            while self.kept.unwrap_or(0) < until {
                let view = View::prefill(canvas, self.kept.unwrap_or(0), self.task.chunk, until);
                if view.kept == until {
                    break;
                }
                self.run(canvas, &view, &[]).await;
            }
        }
        let view = View::in_place(canvas, span, cache, self.kept, model);
        let slots: Vec<_> =
            wanted.iter().map(|&gap| canvas.positions[gap] - usize::from(model.shift)).collect();
        self.run(canvas, &view, &slots).await
    }

    /// Answers a query about each of these rows' output vectors.
    pub(super) async fn read(&self, rows: Vec<Row>, queries: Vec<Query>) -> Vec<Reading> {
        let readouts =
            self.context.run(Pass { queries, ..Pass::new(Stage::Head, rows) }, None).await;
        readouts.into_iter().map(|readout| readout.reading).collect()
    }

    async fn run(&mut self, canvas: &Canvas, view: &View, wanted: &[usize]) -> Prediction {
        let sides = (0..self.sides.len()).map(|side| self.forward(canvas, view, wanted, side));
        let mut sides = join_all(sides).await;
        for side in &sides {
            self.spent.rows += view.fresh.len() as u64;
            self.spent.core_passes += view.fresh.len() as u64 * u64::from(side.loops);
        }
        self.kept = Some(view.kept);
        if let [own, twin] = &sides[..] {
            let rows = own.rows().zip(twin.rows()).map(|(own, twin)| Row {
                weight: self.rules.guidance,
                other: Some(twin.state),
                ..own
            });
            self.context.run(Pass::new(Stage::Guide, rows.collect()), None).await;
        }
        sides.swap_remove(0)
    }

    async fn forward(
        &self,
        canvas: &Canvas,
        view: &View,
        wanted: &[usize],
        side: usize,
    ) -> Prediction {
        let (Unmasking { model, structure, .. }, depth) = (self.task, self.rules.depth);
        let (mut states, mut rows) = (Vec::new(), Vec::new());
        for slot in view.fresh.clone() {
            let (state, position) = (self.context.state(), view.positions[slot]);
            let (visible, apart) = view.sight(slot, canvas, model);
            let hidden = side > 0 && position < canvas.shape.prompt;
            rows.push(Row {
                state: state.number,
                token: if hidden { model.tokens.mask } else { canvas.tokens[position] },
                position: position as u32,
                visible: visible as u32,
                apart,
                ..Row::default()
            });
            states.push(Some(state));
        }
        let planes = &self.sides[side];
        let pass = |stage, plane: usize| {
            let mut pass = Pass { whole: true, ..Pass::new(stage, rows.clone()) };
            if let Some(plane) = &planes[plane.min(planes.len() - 1)] {
                pass.keys.extend(&plane.keys[..view.positions.len()]);
                let slots = &plane.keys[view.fresh.clone()];
                pass.rows.iter_mut().zip(slots).for_each(|(row, &slot)| row.write = Some(slot));
            }
            pass
        };

        self.context.run(pass(Stage::Prelude, 0), None).await;
        // A canvas cannot be cut by rows, so one beyond the budget is cut by layers, and others get
        // their turn in between. A loop's movement is measured over one pass.
        let share = structure.core * self.task.chunk / rows.len().max(1);
        let layers = if depth.threshold.is_some() { structure.core } else { share }.max(1);
        let mut loops = 0;
        while loops < depth.most {
            let mut readouts = Vec::new();
            for from in (0..structure.core).step_by(layers) {
                let to = structure.core.min(from + layers);
                let core = pass(Stage::Core { from, to }, 1 + loops);
                let core = Pass { lap: loops as u32, measure: depth.threshold.is_some(), ..core };
                readouts = self.context.run(core, None).await;
            }
            loops += 1;
            if loops >= depth.least
                && depth.threshold.is_some_and(|least| movement(&readouts) < least.into())
            {
                break;
            }
        }
        let wanted = wanted.iter().map(|slot| slot - view.fresh.start);
        let coda = match structure.coda {
            0 => Pass::new(Stage::Coda, wanted.clone().map(|row| rows[row]).collect()),
            _ => pass(Stage::Coda, 1 + depth.most),
        };
        self.context.run(coda, None).await;
        Prediction {
            states: wanted.filter_map(|row| states[row].take()).collect(),
            loops: loops as u32,
        }
    }
}

impl Prediction {
    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        self.states.iter().map(|state| Row { state: state.number, ..Row::default() })
    }
}

/// How far a loop has moved all the rows, as a share of their norm.
fn movement(readouts: &[Readout]) -> f64 {
    let square = |length: fn(&Readout) -> f32| {
        readouts.iter().map(|row| f64::from(length(row)).powi(2)).sum::<f64>()
    };
    (square(|row| row.change.distance) / square(|row| row.change.after)).sqrt()
}

/// Runs futures side by side, so that their passes share batches. They must have their pages: a
/// request waits for one page at a time.
pub(super) async fn join_all<F: Future>(futures: impl Iterator<Item = F>) -> Vec<F::Output> {
    let mut futures: Vec<_> = futures.map(|future| (Box::pin(future), None)).collect();
    poll_fn(|context| {
        for (future, output) in futures.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(ready) = future.as_mut().poll(context) {
                *output = Some(ready);
            }
        }
        if futures.iter().any(|(_, output)| output.is_none()) {
            return Poll::Pending;
        }
        Poll::Ready(futures.drain(..).filter_map(|(_, output)| output).collect())
    })
    .await
}
