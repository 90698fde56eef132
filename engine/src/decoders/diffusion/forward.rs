//! One forward pass: a view's rows through prelude, loops and coda.

use gyre_models::op::{
    AttentionKind, CodaLayers, CoreLayers, Embed, EmbedRow, ExitSignals, KvView, LoopSpan,
    LoopStart, RowInput, TokenRow,
};

use super::DiffusionDecoder;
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
        let (DiffusionDecoder { model, structure, .. }, depth) = (self.task, self.rules.depth);
        let (mut states, mut tokens, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        // A frozen row runs only where its output is wanted, as that of a shifted model can be.
        let frozen = if side == 0 { self.frozen.len() } else { 0 };
        let slots: Vec<_> =
            view.fresh.clone().filter(|slot| *slot >= frozen || wanted.contains(slot)).collect();
        if slots.is_empty() {
            return Prediction { states: Vec::new(), loops: depth.most as u32 };
        }
        for &slot in &slots {
            let (state, position) = (self.context.allocate_state(), view.positions[slot]);
            let (visible, apart) = view.sight(slot, canvas, model);
            let hidden = side > 0 && position < canvas.shape.prompt;
            tokens.push(if hidden { model.tokens.mask } else { canvas.tokens[position] });
            rows.push(TokenRow {
                state: state.id,
                position: position as u32,
                write_slot: None,
                num_visible: visible as u32,
                sees_own_entry: apart,
            });
            states.push(Some(state));
        }
        let planes = &self.sides[side];
        let kind = match self.rules.cache {
            Cache::None => AttentionKind::Transient,
            _ => AttentionKind::Bidirectional,
        };
        // The rows as they write to one plane, and what they see there.
        let in_plane = |plane: usize| {
            let (mut rows, mut kv) = (rows.clone(), KvView { slots: Vec::new(), kind });
            if let Some(plane) = &planes[plane.min(planes.len() - 1)] {
                kv.slots.extend(&plane.kv_slots[..view.positions.len()]);
                for (row, &slot) in rows.iter_mut().zip(&slots) {
                    row.write_slot = (slot >= frozen).then(|| plane.kv_slots[slot]);
                }
            }
            (rows, kv)
        };

        let (prelude_rows, kv) = in_plane(0);
        let embed = |(token, row)| EmbedRow { input: RowInput::Token(token), row };
        let embeddings = tokens.into_iter().zip(prelude_rows).map(embed).collect();
        self.context.run(Embed { rows: embeddings, kv, loop_start: LoopStart::Keep }, None).await;
        let spans = self.loop_spans(rows.len());
        let mut loops = 0;
        while loops < depth.most {
            let mut signals = Vec::new();
            for span in spans.iter().cloned() {
                let (rows, kv) = in_plane(1 + loops);
                let core = CoreLayers { loop_index: loops as u32, span, rows, kv };
                signals = self.context.run(core, None).await;
            }
            loops += 1;
            if loops >= depth.least
                && depth.threshold.is_some_and(|least| movement(&signals) < least.into())
            {
                break;
            }
        }
        let wanted = wanted.iter().map(|slot| slots.partition_point(|other| other < slot));
        let (rows, kv) = match structure.num_coda_layers {
            // Without layers the coda is only a norm, which the wanted rows alone need.
            0 => (wanted.clone().map(|row| rows[row]).collect(), KvView::causal(Vec::new())),
            _ => in_plane(1 + depth.most),
        };
        self.context.run(CodaLayers { rows, kv }, None).await;
        Prediction {
            states: wanted.filter_map(|row| states[row].take()).collect(),
            loops: loops as u32,
        }
    }

    /// The passes of one loop over so many rows. A canvas cannot be cut by rows, so one beyond the
    /// row budget is cut by layers, and other requests get their turn in between.
    fn loop_spans(&self, num_rows: usize) -> Vec<LoopSpan> {
        let (num_layers, measure_change) =
            (self.task.structure.num_core_layers, self.rules.depth.threshold.is_some());
        let layers_per_pass = (num_layers * self.task.chunk / num_rows).max(1);
        if measure_change || layers_per_pass >= num_layers {
            return vec![LoopSpan::Whole { measure_change }];
        }
        let span = |first| LoopSpan::Layers(first..num_layers.min(first + layers_per_pass));
        (0..num_layers).step_by(layers_per_pass).map(span).collect()
    }
}

/// How far a loop has moved all the rows, as a share of their norm.
fn movement(signals: &[ExitSignals]) -> f64 {
    let square = |length: fn(&ExitSignals) -> f32| {
        signals.iter().map(|row| f64::from(length(row)).powi(2)).sum::<f64>()
    };
    (square(|row| row.change.distance) / square(|row| row.change.norm_after)).sqrt()
}
