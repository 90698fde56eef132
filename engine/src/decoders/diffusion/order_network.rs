//! The `learned` policy: a small network ranks the masks from the denoiser's own outputs.

use gyre_kernels::SamplerOutput;
use gyre_models::OrderFeatures;
use gyre_models::op::{MaskInput, RankMasks, StateId};

use super::state::DenoiseState;

impl DenoiseState<'_> {
    /// The order network's score for each of `masks`, which have these final hidden `states` and
    /// these `outputs` of the head.
    pub(super) async fn order_network_scores(
        &self,
        features: OrderFeatures,
        masks: &[usize],
        states: &[StateId],
        outputs: &[SamplerOutput],
    ) -> Vec<f64> {
        let canvas = &self.canvas;
        // The network reads a position as a share of the canvas's length. An open-ended reply
        // counts as one typical canvas, until it has outgrown that.
        let nominal_gen_len = self.settings().step_budget_len(canvas.layout.gen_len);
        let canvas_len = (canvas.layout.num_given() + nominal_gen_len).max(canvas.tokens.len());
        let relative = |position: usize| position as f32 / canvas_len as f32;

        // A position's statistics: its top probability, its entropy, its place, and 1 if it is
        // masked.
        let revealed_input = |position| MaskInput::Statistics([1.0, 0.0, relative(position), 0.0]);
        let positions: Vec<_> =
            masks.iter().map(|&gen_index| canvas.positions[gen_index]).collect();
        let mask_inputs = positions.iter().zip(outputs).map(|(&position, output)| {
            let (_, top_logprob) = output.top_logprobs[0];
            MaskInput::Statistics([top_logprob.exp(), output.entropy, relative(position), 1.0])
        });

        let rows = match features {
            OrderFeatures::Position => mask_inputs.collect(),
            OrderFeatures::Hidden => states.iter().copied().map(MaskInput::Output).collect(),
            OrderFeatures::Canvas => {
                let num_visible = canvas.layout.attention_block(positions[0]).end;
                let mut rows: Vec<_> = (0..num_visible).map(revealed_input).collect();
                for (&position, input) in positions.iter().zip(mask_inputs) {
                    rows[position] = input;
                }
                rows
            }
        };
        let scores = self.runner.context.run(RankMasks { rows }, None).await;
        match features {
            OrderFeatures::Canvas => positions.iter().map(|&row| scores[row].into()).collect(),
            _ => scores.into_iter().map(f64::from).collect(),
        }
    }
}
