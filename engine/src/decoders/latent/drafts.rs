//! Speculation on the text between a latent model's thoughts, with drafts from a lookup.
//!
//! Nothing can guess a thought, and the rows after it need its entry. So drafts stop before
//! HybridCoT's start marker, and PonderLM-2, which thinks after every token, has none.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::LatentMethod;
use gyre_models::op::BatchKey;

use super::sequence::{LatentInput, LatentSequence};
use crate::decoders::grammar_mask::GrammarMask;
use crate::decoders::speculation::{DraftInput, PassCosts};
use crate::kv::DeviceState;

/// A token of the text that has been through the model and the head.
pub(super) struct TextRow {
    state: DeviceState,
    prediction: SamplerOutput,
}

impl LatentSequence<'_> {
    /// Feeds the last token of `output` and answers `request`, if that token was drafted or has
    /// drafts to follow it. Otherwise it feeds nothing, and returns `None`.
    pub(super) async fn predict_with_drafts(
        &mut self,
        output: &[u32],
        request: &LogitsRequest,
        mask: &GrammarMask,
    ) -> Option<SamplerOutput> {
        let &token = output.last()?;
        let row = match self.rows_ahead.verify(token, self.context) {
            Some(row) => row,
            None => {
                self.permanent_store.free_unused_pages();
                self.temporary_store.free_unused_pages();
                let drafts = self.look_up_drafts(output).await?;
                let current =
                    DraftInput { id: token, request: request.clone(), mask: mask.clone() };
                self.run_ahead([current].into_iter().chain(drafts).collect()).await?
            }
        };
        let input = self.text_input(token);
        self.add_position(input).await;
        self.core_passes += 1;
        self.last_state = row.state;
        Some(row.prediction)
    }

    /// The drafts after `output`, unless none is worth feeding.
    async fn look_up_drafts(&mut self, output: &[u32]) -> Option<Vec<DraftInput>> {
        let costs = PassCosts::new(self.context, self.kv_slots.len());
        let time_of = |rows| {
            costs.pass(BatchKey::Embed, rows)
                + costs.pass(BatchKey::WHOLE_LOOP, rows)
                + costs.readout(rows)
        };
        let mut drafts = self.ngram_drafter.as_mut()?.propose(output, time_of)?.tokens;
        if self.decoder.settings.method == LatentMethod::HybridCot {
            drafts.truncate(self.num_drafts_in_block(*output.last()?, &drafts));
        }
        let sampler = &self.decoder.request.sampler;
        Some(DraftInput::of_all(output, &drafts, sampler, self.context).await)
            .filter(|drafts| !drafts.is_empty())
    }

    /// Runs and reads out `inputs`, but leaves the sequence as it was. Returns the first one's row.
    async fn run_ahead(&mut self, inputs: Vec<DraftInput>) -> Option<TextRow> {
        let (num_slots, num_permanent) = (self.kv_slots.len(), self.permanent_slots.len());
        let num_temporary = self.temporary_store.len();
        let before = (self.next_position, self.in_math, self.core_passes);

        let rows: Vec<LatentInput> = inputs.iter().map(|input| self.text_input(input.id)).collect();
        let states = self.append(rows).await;
        let mut requests = Vec::new();
        for DraftInput { request, mask, .. } in &inputs {
            requests.push(self.text_request(request.clone(), mask).await);
        }
        let predictions = self.run_head(&states, requests).await;

        self.kv_slots.truncate(num_slots);
        self.permanent_slots.truncate(num_permanent);
        self.permanent_store.rewind(num_permanent);
        self.temporary_store.rewind(num_temporary);
        (self.next_position, self.in_math, self.core_passes) = before;

        let rows = states
            .into_iter()
            .zip(predictions)
            .map(|(state, prediction)| TextRow { state, prediction });
        self.rows_ahead.fill(inputs.iter().map(|input| input.id).zip(rows))
    }
}
