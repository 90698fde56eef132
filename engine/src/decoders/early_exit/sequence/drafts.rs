//! Speculation under an early exit, with drafts from a lookup.
//!
//! The drafts go through the shallow and the deep layers at once, and are read out after both. The
//! stack then fills and empties as it would without them, but finds its rows computed.

use gyre_models::op::BatchKey;

use super::{EarlyExitSequence, StackedToken};
use crate::decoders::speculation::{DraftInput, PassCosts};

impl EarlyExitSequence<'_> {
    /// Feeds `token`, the latest, if it was drafted or has drafts to follow it. Otherwise it feeds
    /// nothing, and returns `None`.
    pub(super) async fn feed_with_drafts(&mut self, token: u32) -> Option<StackedToken> {
        let stacked = match self.rows_ahead.verify(token, self.context) {
            Some(stacked) => stacked,
            None => {
                self.plane.store.free_unused_pages();
                let drafts = self.look_up_drafts().await?;
                self.run_ahead([self.latest_input(token)].into_iter().chain(drafts).collect())
                    .await?
            }
        };
        self.plane.extend_to(self.plane.kv_slots.len() + 1, self.context).await;
        self.core_passes += 1;
        Some(stacked)
    }

    /// The drafts after the output, unless none is worth feeding.
    async fn look_up_drafts(&mut self) -> Option<Vec<DraftInput>> {
        // The drafts' deep layers need the stack's entries, and its guesses may yet be rolled back.
        if !self.stack.is_empty() {
            return None;
        }
        let request = &self.decoder.request;
        let exit_layer = self.decoder.settings.layer;
        let shallow = BatchKey::Core { from: 0, to: exit_layer };
        let deep = BatchKey::Core { from: exit_layer, to: request.structure.num_core_layers };
        let costs = PassCosts::new(self.context, self.plane.kv_slots.len());
        // A token without drafts often shares its deep pass with others on the stack.
        let flushes_per_token = (1 + self.num_flushes) as f64 / (1 + self.forward_passes) as f64;
        let time_of = |rows| {
            let deep_passes = if rows == 1 { flushes_per_token } else { 1.0 };
            costs.pass(BatchKey::Embed, rows)
                + costs.pass(shallow, rows)
                + costs.readout(rows)
                + deep_passes * (costs.pass(deep, rows) + costs.readout(rows))
        };
        let drafts = self.ngram_drafter.as_mut()?.propose(&self.output, time_of)?.tokens;
        let drafts =
            DraftInput::of_all(&self.output, &drafts, &request.sampler, self.context).await;
        Some(drafts).filter(|drafts| !drafts.is_empty())
    }

    /// Runs and reads out `inputs`, but leaves the sequence as it was. Returns the first one's row.
    async fn run_ahead(&mut self, inputs: Vec<DraftInput>) -> Option<StackedToken> {
        let (num_slots, core_passes) = (self.plane.kv_slots.len(), self.core_passes);
        let ids: Vec<_> = inputs.iter().map(|input| input.id).collect();
        // Logits that are not finite fail the request only if it gets that far, and it then finds
        // them again by itself.
        let stacked = self.run_to_exit(inputs).await;
        let mut stacked: Vec<_> = stacked.into_iter().map_while(Result::ok).collect();

        let rows: Vec<_> = stacked.iter().map(|token| token.row).collect();
        self.run_deep_layers(&rows).await;
        let requests = stacked.iter().map(Self::deep_request).collect();
        for (token, output) in stacked.iter_mut().zip(self.read_out(&rows, requests).await) {
            token.deep_output = Some(output);
        }

        self.plane.kv_slots.truncate(num_slots);
        self.plane.store.rewind(num_slots);
        self.core_passes = core_passes;
        self.rows_ahead.fill(ids.into_iter().zip(stacked))
    }
}
