//! Left-to-right decoding of a looped model. A plain transformer is the case of one loop.

mod exit;
mod sequence;

use std::pin::Pin;
use std::sync::Arc;

use gyre_kernels::LogitsRequest;
use gyre_models::TrainedKvSharing;

pub(super) use self::exit::margin;
use self::sequence::{Drafter, Input, Pace, Sequence};
use super::cache_keys::CacheKeys;
use crate::kv::{CacheablePrompt, Sharing};
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::validate::{RequestValidator, ValidatedRequest};
use crate::{Exit, Finish, KvRule, Score, Speculate, Token};

pub(super) struct Looped {
    validated: ValidatedRequest,
    /// `None` if the prompt's entries are overwritten later, and so cannot be shared.
    cache_keys: Option<CacheKeys>,
    /// `None` if the request cannot speculate.
    pace: Option<Pace>,
}

impl Looped {
    pub(super) fn new(validated: ValidatedRequest, validator: &RequestValidator) -> Self {
        let ValidatedRequest { depth: rules, sampler, .. } = &validated;
        let cache_keys = (!rules.collapse || rules.kv != KvRule::Mean)
            .then(|| CacheKeys::from_depth(&validated));

        // A token can start early only if its loops need no more than the same loops of the others.
        let speculates = validator.capacity.speculate == Speculate::Auto
            && (rules.exit, rules.sharing, rules.warm_start) == (Exit::None, Sharing::None, false)
            && rules.loops > 1
            && sampler.request().forced.is_empty();
        let pace = speculates
            .then(|| Pace::new(rules.loops, &validator.info, validator.economics.free_rows));
        Self { validated, cache_keys, pace }
    }
}

impl Decoder for Looped {
    fn pages_needed(&self, settled: usize) -> usize {
        self.validated.pages(settled)
    }

    fn max_core_passes(&self) -> u64 {
        let ValidatedRequest { sampler, depth: rules, .. } = &self.validated;
        let fed = sampler.prompt().len() + sampler.max_tokens().saturating_sub(1);
        fed as u64 * rules.loops as u64
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        let ValidatedRequest { sampler, structure, .. } = &self.validated;
        let stride =
            if let TrainedKvSharing::Gated { chunk } = structure.kv_sharing { chunk } else { 1 };
        Some(self.cache_keys.as_ref()?.prefix(sampler, stride))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(
            async move { decode(&self.validated, self.pace.map(Drafter::new), &context).await },
        )
    }
}

async fn decode(
    validated: &ValidatedRequest,
    mut drafter: Option<Drafter>,
    context: &DecoderContext,
) -> Outcome {
    let sampler = &validated.sampler;
    let settled: Vec<_> =
        context.committed_tokens().iter().map(|token| (token.id, token.loops)).collect();
    let mut output: Vec<u32> = settled.iter().map(|&(token, _)| token).collect();
    let mut sequence = Sequence::new(validated, context);
    let speculating = drafter.is_some();
    let compute = |sequence: &Sequence, output: &[u32]| {
        let fed = (sampler.prompt().len() + output.len().saturating_sub(1)) as u64;
        // Drafts come and go with the load, so they are not the request's to account for.
        let (pages, core_passes) = if speculating {
            (validated.pages(output.len()), fed * validated.depth.loops as u64)
        } else {
            (sequence.pages(), sequence.core_passes)
        };
        validated.compute(
            pages,
            core_passes,
            fed * u64::from(validated.structure.trained_loops),
            output.len().max(1) as u64,
        )
    };

    let first = (output.is_empty() && sampler.finish_reason(&output).is_none())
        .then(|| sampler.next_token_request(&output));
    let mut next = prefill(validated, context, &mut sequence, first).await?;
    replay(validated, &mut sequence, &settled).await;
    context.release_reservation();
    loop {
        if let Some((score, loops)) = next {
            let index = output.len();
            output.push(score.id);
            let compute = compute(&sequence, &output);
            context.commit_token(
                index,
                Token { score, loops: loops as u32, step: index as u32, compute },
            );
        }
        if let Some(reason) = sampler.finish_reason(&output) {
            return Ok(Finish { reason, compute: compute(&sequence, &output) });
        }
        let query = sampler.next_token_request(&output);
        let input =
            Input { token: output[output.len() - 1], query: Some(query.clone()), recorded: None };
        let (reading, loops) = match &mut drafter {
            Some(drafter) => sequence.advance(input, &output, drafter).await,
            None => sequence.feed(vec![input]).await.remove(0),
        };
        context.publish(&sequence.shareable);
        next = Some((sampler.score(&query, reading)?, loops));
    }
}

/// Feeds the prompt and scores it if asked. Returns the answer to `first`, about what follows it.
async fn prefill(
    validated: &ValidatedRequest,
    context: &DecoderContext,
    sequence: &mut Sequence<'_>,
    first: Option<LogitsRequest>,
) -> Result<Option<(Score, usize)>, String> {
    let ValidatedRequest { sampler, depth: rules, structure, .. } = validated;
    let (prompt, scoring) =
        (sampler.prompt(), sampler.scores_prompt() && !context.has_sent_prompt_scores());
    let query = |position: usize| match prompt.get(position + 1) {
        Some(&next) => scoring.then(|| sampler.score_request(next)),
        None => first.clone(),
    };
    // An early readout through a coda with attention needs the tokens before it to be finished.
    let one_by_one =
        structure.num_coda_layers > 0 && !matches!(rules.exit, Exit::None | Exit::Router);
    let first_alone = match (one_by_one, scoring) {
        (false, _) => prompt.len(),
        (true, false) => prompt.len() - 1,
        (true, true) => 0,
    };
    // Under a KV gate the chunks are part of the model, so the row budget has no say in them.
    let chunk = if let TrainedKvSharing::Gated { chunk } = structure.kv_sharing {
        chunk
    } else {
        validated.prefill_chunk
    };

    sequence.adopt_prefix();
    let (mut scores, mut next) = (context.take_reused_scores(), None);
    while sequence.len < prompt.len() {
        let positions = sequence.len..(sequence.len + chunk).min(first_alone).max(sequence.len + 1);
        let input =
            |position| Input { token: prompt[position], query: query(position), recorded: None };
        let answers = sequence.feed(positions.clone().map(input).collect()).await;
        let asked = positions.filter_map(|position| Some((position, query(position)?)));
        for ((position, query), (reading, loops)) in asked.zip(answers) {
            let score = sampler.score(&query, reading)?;
            if position + 1 < prompt.len() {
                scores.push(score);
            } else {
                next = Some((score, loops));
            }
        }
        context.publish_scored(&sequence.shareable, &scores);
    }
    sequence.end_prompt().await;
    if scoring {
        context.send_prompt_scores(scores);
    }
    Ok(next)
}

/// Rebuilds the cache of the tokens settled before a preemption. Their entries depend on where each
/// left, so they leave where they did: at the depth of the next token's readout.
async fn replay(validated: &ValidatedRequest, sequence: &mut Sequence<'_>, settled: &[(u32, u32)]) {
    let ValidatedRequest { depth: rules, structure, .. } = validated;
    // Where a token builds on how the one before it ended, they cannot be in flight together.
    let serial = rules.sharing != Sharing::None
        || rules.warm_start
        || (rules.kv == KvRule::Backfill && structure.num_coda_layers > 0);
    let mut inputs = settled.windows(2).map(|pair| Input {
        token: pair[0].0,
        query: None,
        recorded: Some(pair[1].1 as usize),
    });
    // A replay never comes to the head, where its cohort would be waiting for it.
    let pace = sequence.pace.take();
    while inputs.len() > 0 {
        sequence
            .feed(inputs.by_ref().take(if serial { 1 } else { validated.prefill_chunk }).collect())
            .await;
    }
    sequence.pace = pace;
}
