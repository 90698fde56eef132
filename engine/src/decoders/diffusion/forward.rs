//! One forward pass: a view's rows through prelude, loops and coda.

use gyre_models::{Pass, Readout, Row, Stage};

use super::Unmasking;
use super::canvas::Canvas;
use super::runner::{Prediction, Runner};
use super::view::View;
use crate::Cache;

impl Runner<'_> {
    /// Predicts the `wanted` slots. Side 0 is the canvas itself, and side 1 the twin of guidance.
    pub(super) async fn forward(
        &self,
        canvas: &Canvas,
        view: &View,
        wanted: &[usize],
        side: usize,
    ) -> Prediction {
        let (Unmasking { model, structure, .. }, depth) = (self.task, self.rules.depth);
        let (mut states, mut rows) = (Vec::new(), Vec::new());
        // A frozen row runs only where its output is wanted, as that of a shifted model can be.
        let frozen = if side == 0 { self.frozen.len() } else { 0 };
        let slots: Vec<_> =
            view.fresh.clone().filter(|slot| *slot >= frozen || wanted.contains(slot)).collect();
        if slots.is_empty() {
            return Prediction { states: Vec::new(), loops: depth.most as u32 };
        }
        for &slot in &slots {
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
            let transient_kv = self.rules.cache == Cache::None;
            let mut pass = Pass { whole: true, transient_kv, ..Pass::new(stage, rows.clone()) };
            if let Some(plane) = &planes[plane.min(planes.len() - 1)] {
                pass.keys.extend(&plane.keys[..view.positions.len()]);
                for (row, &slot) in pass.rows.iter_mut().zip(&slots) {
                    row.write = (slot >= frozen).then(|| plane.keys[slot]);
                }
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
        let wanted = wanted.iter().map(|slot| slots.partition_point(|other| other < slot));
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

/// How far a loop has moved all the rows, as a share of their norm.
fn movement(readouts: &[Readout]) -> f64 {
    let square = |length: fn(&Readout) -> f32| {
        readouts.iter().map(|row| f64::from(length(row)).powi(2)).sum::<f64>()
    };
    (square(|row| row.change.distance) / square(|row| row.change.after)).sqrt()
}
