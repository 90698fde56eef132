//! FREE, from "Fast and Robust Early-Exiting Framework for Autoregressive Language Models with
//! Synchronized Parallel Decoding": one early exit within the layers of a plain model.
//!
//! A confident token leaves after the shallow layers and waits on a stack. The next token that goes
//! deep takes the stack along, so the cache is exact. Shallow and deep each count as one loop.

mod calibration;

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::op::{
    CodaLayers, CoreLayers, Embed, EmbedRow, KvView, Logits, LoopSpan, LoopStart, RowInput,
    TokenRow,
};

pub(crate) use self::calibration::Calibrations;
use super::cache_keys::CacheKeys;
use super::looped::margin;
use crate::kv::{CacheablePrompt, DeviceState, Plane, TokenSlots};
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::validate::{EarlyExitSettings, ValidatedRequest};
use crate::{Compute, Finish, Rollback, Score, Token};

/// The longest stack. It bounds the states held, and how long rollback holds tokens back.
const MAX_STACK: usize = 16;

pub(super) struct Free {
    validated: ValidatedRequest,
    shallow: EarlyExitSettings,
    calibrations: Arc<Calibrations>,
    cache_keys: CacheKeys,
}

impl Free {
    pub(super) fn new(
        mut validated: ValidatedRequest,
        shallow: EarlyExitSettings,
        calibrations: &Arc<Calibrations>,
    ) -> Self {
        if shallow.adaptive {
            // Frozen here, so that the request's text depends on nothing that happens later.
            validated.depth.threshold =
                calibrations.threshold(shallow.layer).or(validated.depth.threshold);
        }
        // Every entry and every prompt score is the plain model's, so plain requests share them.
        let cache_keys = CacheKeys::from_depth(&validated);
        Self { validated, shallow, calibrations: Arc::clone(calibrations), cache_keys }
    }
}

impl Decoder for Free {
    fn pages_needed(&self, settled: usize) -> usize {
        self.validated.pages(settled)
    }

    /// A token has a shallow and a deep pass, and a rollback may withdraw a whole stack for it.
    fn max_core_passes(&self) -> u64 {
        let (sampler, verifying) =
            (&self.validated.sampler, self.shallow.rollback != Rollback::Mismatch(false));
        let tries = if verifying { MAX_STACK.min(sampler.max_tokens()) } else { 1 };
        2 * (sampler.prompt().len() as u64 + sampler.max_tokens() as u64 * tries as u64)
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        Some(self.cache_keys.prefix(&self.validated.sampler, 1))
    }

    /// After a preemption it decodes again from the start: only that repeats every rollback.
    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move {
            Run {
                free: &self,
                context: &context,
                plane: Plane::new(
                    self.validated
                        .kv_layout
                        .slots_per_page(self.validated.structure.num_core_layers),
                ),
                shareable: Vec::new(),
                output: Vec::new(),
                stack: Vec::new(),
                repeated: context.committed_tokens().len(),
                core_passes: 0,
                forward_passes: 0,
            }
            .decode()
            .await
        })
    }
}

/// A token that has run the shallow layers only.
struct Stacked {
    _state: DeviceState,
    row: TokenRow,
    /// Its shallow prediction.
    reading: SamplerOutput,
    /// The token drawn from that, if it was confident.
    guess: Option<Score>,
}

struct Run<'a> {
    free: &'a Free,
    context: &'a DecoderContext,
    plane: Plane,
    /// The slots of the tokens that have run every layer, and that no rollback can withdraw.
    shareable: Vec<TokenSlots>,
    /// The stack's guesses included.
    output: Vec<u32>,
    stack: Vec<Stacked>,
    /// Tokens that were settled before a preemption.
    repeated: usize,
    core_passes: u64,
    forward_passes: u64,
}

impl Run<'_> {
    async fn decode(mut self) -> Outcome {
        let ValidatedRequest { sampler, depth: rules, .. } = &self.free.validated;
        let verifying = self.free.shallow.rollback != Rollback::Mismatch(false);
        self.prefill().await?;
        loop {
            match sampler.finish_reason(&self.output) {
                // Unchecked guesses may yet be withdrawn, the last one too.
                Some(_) if verifying && !self.stack.is_empty() => self.flush().await?,
                Some(reason) => return Ok(Finish { reason, compute: self.compute() }),
                None => {
                    let token = self.output.last().or(sampler.prompt().last()).copied();
                    let (mut states, rows) = self.shallow(token.as_slice()).await;
                    let query = sampler.next_token_request(&self.output);
                    let reading = self
                        .read(
                            &rows,
                            vec![LogitsRequest {
                                top_logprobs: query.top_logprobs.max(2),
                                ..query.clone()
                            }],
                        )
                        .await
                        .remove(0);
                    let confident = Some(margin(&reading)) > rules.threshold;
                    let guess =
                        confident.then(|| sampler.score(&query, reading.clone())).transpose()?;
                    self.forward_passes += 1;
                    if let Some(guess) = &guess {
                        self.output.push(guess.id);
                        if !verifying {
                            self.settle(self.output.len() - 1, guess.clone(), 1);
                        }
                    }
                    self.stack.push(Stacked {
                        _state: states.remove(0),
                        row: rows[0],
                        reading,
                        guess,
                    });
                    if !confident || self.stack.len() == MAX_STACK {
                        self.flush().await?;
                    }
                }
            }
        }
    }

    /// Runs all but the prompt's last token at full depth.
    async fn prefill(&mut self) -> Result<(), String> {
        let ValidatedRequest { sampler, prefill_chunk: chunk, .. } = &self.free.validated;
        let (prompt, cached) = (sampler.prompt(), self.adopt_prefix());
        let scoring = sampler.scores_prompt() && !self.context.has_sent_prompt_scores();
        let mut scores = self.context.take_reused_scores();
        for (tokens, next) in
            prompt[cached..prompt.len() - 1].chunks(*chunk).zip(prompt[cached + 1..].chunks(*chunk))
        {
            let (_states, rows) = self.shallow(tokens).await;
            self.deep(&rows).await;
            if scoring {
                let queries: Vec<_> =
                    next.iter().map(|&token| sampler.score_request(token)).collect();
                for (query, reading) in queries.iter().zip(self.read(&rows, queries.clone()).await)
                {
                    scores.push(sampler.score(query, reading)?);
                }
            }
            self.publish(&scores);
        }
        if scoring {
            self.context.send_prompt_scores(scores);
        }
        Ok(())
    }

    /// Takes the prompt's first tokens from the prefix cache, as if they had run. Returns how many.
    fn adopt_prefix(&mut self) -> usize {
        self.shareable = self.context.take_reused();
        for &slot in self.shareable.iter().flatten() {
            self.plane.store.adopt(slot, self.context);
            self.plane.kv_slots.push(slot);
        }
        self.core_passes += 2 * self.shareable.len() as u64;
        self.shareable.len()
    }

    /// Offers every token so far to the prefix cache. The stack must be empty.
    fn publish(&mut self, prompt_scores: &[Score]) {
        let new_slots = &self.plane.kv_slots[self.shareable.len()..];
        self.shareable.extend(new_slots.iter().map(|&slot| vec![slot]));
        self.context.publish_scored(&self.shareable, prompt_scores);
    }

    /// Runs the stack through the deep layers, and settles what that decides.
    async fn flush(&mut self) -> Result<(), String> {
        let Free { validated: ValidatedRequest { sampler, .. }, shallow, calibrations, .. } =
            self.free;
        let stack = std::mem::take(&mut self.stack);
        let rows: Vec<_> = stack.iter().map(|stacked| stacked.row).collect();
        self.deep(&rows).await;

        let verifying = shallow.rollback != Rollback::Mismatch(false);
        let asked: Vec<_> = stack
            .iter()
            .filter(|stacked| verifying || shallow.adaptive || stacked.guess.is_none())
            .collect();
        let index = |stacked: &Stacked| stacked.row.position as usize + 1 - sampler.prompt().len();
        let query = |stacked: &&Stacked| {
            let query = sampler.next_token_request(&self.output[..index(stacked)]);
            LogitsRequest {
                top_logprobs: query.top_logprobs.max(1),
                score_token: stacked.guess.as_ref().map(|guess| guess.id).or(query.score_token),
                ..query
            }
        };
        let (rows, queries): (Vec<_>, Vec<_>) =
            asked.iter().map(|stacked| (stacked.row, query(stacked))).unzip();
        let readings = self.read(&rows, queries.clone()).await;

        if shallow.adaptive && stack.len() > 1 && self.output.len() >= self.repeated {
            let agree = |shallow: &SamplerOutput, deep: &SamplerOutput| {
                shallow.top_logprobs[0].0 == deep.top_logprobs[0].0
            };
            let pairs = asked
                .iter()
                .zip(&readings)
                .map(|(stacked, deep)| (margin(&stacked.reading), agree(&stacked.reading, deep)));
            calibrations.observe(shallow.layer, pairs);
        }
        for ((stacked, query), reading) in asked.into_iter().zip(&queries).zip(readings) {
            let surprisal = -reading.token_logprob.unwrap_or(0.0);
            let deep = sampler.score(query, reading)?;
            match (&stacked.guess, shallow.rollback) {
                (Some(_), Rollback::Mismatch(false)) => {}
                (Some(guess), Rollback::Mismatch(true)) if guess.id == deep.id => {
                    self.settle(index(stacked), deep, 1)
                }
                (Some(guess), Rollback::Surprisal(most)) if surprisal <= most => {
                    self.settle(index(stacked), guess.clone(), 1)
                }
                _ => {
                    self.plane.truncate(stacked.row.position as usize + 1);
                    self.output.truncate(index(stacked));
                    self.output.push(deep.id);
                    self.settle(index(stacked), deep, 2);
                    break;
                }
            }
        }
        self.publish(&[]);
        Ok(())
    }

    async fn shallow(&mut self, tokens: &[u32]) -> (Vec<DeviceState>, Vec<TokenRow>) {
        let first = self.plane.kv_slots.len();
        self.plane.extend_to(first + tokens.len(), self.context).await;
        let states: Vec<_> = tokens.iter().map(|_| self.context.allocate_state()).collect();
        let row = |(position, state): (usize, &DeviceState)| TokenRow {
            write_slot: Some(self.plane.kv_slots[position]),
            num_visible: position as u32 + 1,
            ..TokenRow::without_attention(state.id, position as u32)
        };
        let rows: Vec<_> = (first..).zip(&states).map(row).collect();
        let embed = |(&token, &row)| EmbedRow { input: RowInput::Token(token), row };
        let embed = Embed {
            rows: tokens.iter().zip(&rows).map(embed).collect(),
            kv: KvView::causal(Vec::new()),
            loop_start: LoopStart::Keep,
        };
        self.context.run(embed, None).await;
        self.layers(0..self.free.shallow.layer, &rows).await;
        (states, rows)
    }

    async fn deep(&mut self, rows: &[TokenRow]) {
        self.layers(self.free.shallow.layer..self.free.validated.structure.num_core_layers, rows)
            .await;
    }

    async fn layers(&mut self, layers: Range<usize>, rows: &[TokenRow]) {
        self.core_passes += rows.len() as u64;
        let (span, kv) = (LoopSpan::Layers(layers), KvView::causal(self.plane.kv_slots.clone()));
        self.context.run(CoreLayers { loop_index: 0, span, rows: rows.into(), kv }, None).await;
    }

    async fn read(&self, rows: &[TokenRow], queries: Vec<LogitsRequest>) -> Vec<SamplerOutput> {
        let coda = CodaLayers { rows: rows.into(), kv: KvView::causal(Vec::new()) };
        self.context.run(coda, None).await;
        self.context.run(Logits::new(rows.iter().map(|row| row.state), queries), None).await
    }

    fn settle(&self, index: usize, score: Score, loops: u32) {
        self.context.commit_token(
            index,
            Token { score, loops, step: index as u32, compute: self.compute() },
        );
    }

    fn compute(&self) -> Compute {
        let full = 2 * self.plane.kv_slots.len() as u64;
        self.free.validated.compute(
            self.plane.store.pages(),
            self.core_passes,
            full,
            self.forward_passes.max(1),
        )
    }
}
