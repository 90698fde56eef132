//! One forward pass over a canvas: its rows go through the prelude, the loops and the coda.

use std::collections::BTreeSet;

use gyre_models::op::{
    AttentionKind, CodaLayers, CoreLayers, Embed, EmbedRow, ExitSignals, KvView, LoopSpan,
    LoopStart, RowInput, TokenRow,
};

use super::DiffusionDecoder;
use super::attention::AttentionPlan;
use super::canvas::Canvas;
use super::runner::{CanvasRunner, CfgBranch, Prediction};
use crate::Cache;

impl CanvasRunner<'_> {
    /// Runs the plan on one branch of the canvas, and returns the outputs of `output_slots`.
    pub(super) async fn forward(
        &self,
        canvas: &Canvas,
        plan: &AttentionPlan,
        output_slots: &[usize],
        branch: CfgBranch,
    ) -> Prediction {
        let DiffusionDecoder { model, structure, .. } = self.decoder;
        let depth = self.settings.depth;
        let num_shared = match branch {
            CfgBranch::Conditional => self.shared_slots.len(),
            CfgBranch::Unconditional => 0,
        };
        // A row whose entry is shared through the prefix cache runs only if its output is wanted.
        // In a shifted model, the last shared row may predict the first mask.
        let outputs: BTreeSet<_> = output_slots.iter().collect();
        let must_run = |slot: &usize| *slot >= num_shared || outputs.contains(slot);
        let slots: Vec<_> = plan.query_slots.clone().filter(must_run).collect();
        if slots.is_empty() {
            return Prediction { states: Vec::new(), loops: depth.max_loops as u32 };
        }

        let mut states = Vec::new();
        let mut tokens = Vec::new();
        let mut rows = Vec::new();
        for &slot in &slots {
            let state = self.context.allocate_state();
            let position = plan.position(slot);
            let span = plan.attention_span(slot, canvas, model);
            let is_masked_prompt =
                branch == CfgBranch::Unconditional && position < canvas.layout.prompt_len;
            tokens.push(if is_masked_prompt { model.tokens.mask } else { canvas.tokens[position] });
            rows.push(TokenRow {
                state: state.id,
                position: position as u32,
                write_slot: None,
                num_visible: span.num_visible as u32,
                sees_own_entry: span.sees_own_entry,
                kv_only: false,
            });
            states.push(Some(state));
        }

        // The rows with their write slots in one plane, and the slots that they attend to there.
        // The prelude has plane 0, each loop has the next, and the coda has the last.
        let rows_in_plane = |plane_index: usize| {
            let planes = self.planes(branch);
            let (plane, kind) = match self.settings.cache {
                // Without a cache, all stages take turns in one plane.
                Cache::None => (&planes[0], AttentionKind::Transient),
                _ => (&planes[plane_index], AttentionKind::Bidirectional),
            };
            let mut rows = rows.clone();
            let mut kv = KvView { slots: Vec::new(), kind };
            if let Some(plane) = plane {
                kv.slots.extend(&plane.kv_slots[..plan.num_slots]);
                for (row, &slot) in rows.iter_mut().zip(&slots) {
                    row.write_slot = (slot >= num_shared).then(|| plane.kv_slots[slot]);
                }
            }
            (rows, kv)
        };

        // In the last layer of all, a row that is no output runs only for its key and value.
        let skip_unread_rows = |rows: &mut [TokenRow]| {
            for (row, slot) in rows.iter_mut().zip(&slots) {
                row.kv_only = !outputs.contains(slot);
            }
        };

        let (prelude_rows, kv) = rows_in_plane(0);
        let embed_rows = (tokens.into_iter().zip(prelude_rows))
            .map(|(token, row)| EmbedRow { input: RowInput::Token(token), row })
            .collect();
        self.context.run(Embed { rows: embed_rows, kv, loop_start: LoopStart::Keep }, None).await;

        let spans = self.loop_spans(rows.len());
        let mut num_loops = 0;
        while num_loops < depth.max_loops {
            let mut signals = Vec::new();
            let is_last_stage = structure.num_coda_layers == 0 && num_loops + 1 == depth.max_loops;
            for (index, span) in spans.iter().cloned().enumerate() {
                let (mut rows, kv) = rows_in_plane(1 + num_loops);
                if is_last_stage && index + 1 == spans.len() {
                    skip_unread_rows(&mut rows);
                }
                let core = CoreLayers { loop_index: num_loops as u32, span, rows, kv };
                signals = self.context.run(core, None).await;
            }
            num_loops += 1;
            let has_converged = |threshold: f32| relative_change(&signals) < threshold.into();
            if num_loops >= depth.min_loops && depth.exit_threshold.is_some_and(has_converged) {
                break;
            }
        }

        let row_of_slot = |slot| slots.partition_point(|other| other < slot);
        let output_rows: Vec<_> = output_slots.iter().map(row_of_slot).collect();
        let (rows, kv) = match structure.num_coda_layers {
            // Without layers the coda is only a norm, which the output rows alone need.
            0 => (output_rows.iter().map(|&row| rows[row]).collect(), KvView::causal(Vec::new())),
            _ => {
                let (mut rows, kv) = rows_in_plane(1 + depth.max_loops);
                skip_unread_rows(&mut rows);
                (rows, kv)
            }
        };
        self.context.run(CodaLayers { rows, kv }, None).await;
        Prediction {
            states: output_rows.into_iter().filter_map(|row| states[row].take()).collect(),
            loops: num_loops as u32,
        }
    }

    /// The passes that make up one loop over `num_rows` rows.
    ///
    /// A canvas's rows see each other, so it cannot be cut by rows. A canvas with more rows than a
    /// batch is cut by layers instead, which gives other requests their turn in between. A loop
    /// whose change is measured has to run whole.
    fn loop_spans(&self, num_rows: usize) -> Vec<LoopSpan> {
        let num_layers = self.decoder.structure.num_core_layers;
        let measure_change = self.settings.depth.is_adaptive();
        let layers_per_pass = (num_layers * self.decoder.max_num_batched_tokens / num_rows).max(1);
        if measure_change || layers_per_pass >= num_layers {
            return vec![LoopSpan::Whole { measure_change }];
        }
        (0..num_layers)
            .step_by(layers_per_pass)
            .map(|first| LoopSpan::Layers(first..num_layers.min(first + layers_per_pass)))
            .collect()
    }
}

/// How far a loop has moved the hidden states of all the rows, as a share of their norm.
fn relative_change(signals: &[ExitSignals]) -> f64 {
    let square = |value: f32| f64::from(value).powi(2);
    let squared_change: f64 = signals.iter().map(|row| square(row.change.distance)).sum();
    let squared_norm: f64 = signals.iter().map(|row| square(row.change.norm_after)).sum();
    (squared_change / squared_norm).sqrt()
}
