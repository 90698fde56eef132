//! The two ends of a prompt: starting from the prefix cache, and handing over to generation.

use gyre_models::TrainedKvSharing;

use super::Sequence;
use crate::kv::Sharing;
use crate::validate::ValidatedRequest;
use crate::{Exit, KvRule};

impl Sequence<'_> {
    /// Takes the prompt's first tokens from the prefix cache, as if they had been fed.
    pub(in crate::decoders) fn adopt_prefix(&mut self) {
        let model = &self.validated.structure;
        self.shareable = self.context.take_reused();
        for entries in &self.shareable {
            let mut loops = &entries[..];
            for (plane, layers) in [
                (&mut self.coda, model.num_coda_layers),
                (&mut self.prelude, model.num_prelude_layers),
            ] {
                if let (Some((&slot, rest)), 1..) = (loops.split_last(), layers) {
                    plane.store.adopt(slot, self.context);
                    plane.kv_slots.push(slot);
                    loops = rest;
                }
            }
            self.core.adopt(loops, self.context);
            self.core_passes += loops.len() as u64;
        }
        self.len = self.shareable.len();
    }

    /// Switches from the prompt's exact planes to the request's rule.
    pub(in crate::decoders) async fn end_prompt(&mut self) {
        let rules = &self.validated.depth;
        if rules.collapse && rules.kv == KvRule::Mean {
            let mut prompt = std::mem::take(&mut self.shareable);
            prompt.iter_mut().for_each(|entries| entries.truncate(rules.loops));
            self.average(prompt).await;
        }
        self.core.end_prompt(rules.collapse);
        self.in_prompt = false;
    }

    /// Whether a generated token's entries are bit for bit those that it would write as part of a
    /// prompt. Only then may the next turn of a chat find the reply in the prefix cache.
    pub(super) fn caches_reply_like_prompt(&self) -> bool {
        let ValidatedRequest { depth: rules, structure, .. } = self.validated;
        let runs_the_same_loops = match (rules.exit, rules.kv) {
            // A router decides for prompt tokens too.
            (Exit::None | Exit::Router, _) => true,
            // Every loop runs in the end, but a coda's entries would come from the early readout.
            (Exit::Weighted, _) | (_, KvRule::Backfill) => structure.num_coda_layers == 0,
            (_, kv) => kv == KvRule::Full,
        };
        let writes_the_same_planes = matches!(rules.sharing, Sharing::None | Sharing::Always);
        // Under a KV gate, the tokens of one prompt chunk see each other as no reply's tokens do.
        let prompt_is_chunked =
            matches!(structure.kv_sharing, TrainedKvSharing::Gated { chunk: 2.. });
        runs_the_same_loops && writes_the_same_planes && !prompt_is_chunked && !rules.warm_start
    }
}
