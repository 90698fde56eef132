//! The stack of tokens that have exited early, and their way through the deep layers.

mod drafts;

use std::ops::Range;

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::op::{
    CodaLayers, CoreLayers, Embed, EmbedRow, KvView, Logits, LoopSpan, LoopStart, RowInput,
    TokenRow,
};

use super::{EarlyExitDecoder, FULL_DEPTH, MAX_STACK_LEN, SHALLOW_DEPTH};
use crate::decoders::causal::{self, CausalSequence};
use crate::decoders::looped::margin;
use crate::decoders::speculation::{DraftInput, NgramDrafter, RowsAhead};
use crate::kv::{DeviceState, Plane, TokenSlots};
use crate::scheduler::{DecoderContext, Outcome};
use crate::validate::{ValidatedRequest, WorkDone};
use crate::{Compute, Finish, Rollback, Score, Token};

/// A token that has run the shallow layers only.
struct StackedToken {
    /// Keeps the state that `row` names.
    _state: DeviceState,
    row: TokenRow,
    /// The index in the output of the token that this one predicts.
    output_index: usize,
    /// The request for that token, with its grammar mask.
    request: LogitsRequest,
    shallow_output: SamplerOutput,
    /// The token that was drawn from `shallow_output`, if that was confident.
    guess: Option<Score>,
    /// Present if the token came with drafts, and so has run the deep layers ahead of its stack.
    deep_output: Option<SamplerOutput>,
}

pub(super) struct EarlyExitSequence<'a> {
    decoder: &'a EarlyExitDecoder,
    context: &'a DecoderContext,
    plane: Plane,
    /// The slots of the tokens that have run every layer, and that no rollback can remove.
    shareable_slots: Vec<TokenSlots>,
    /// The generated tokens, including the guesses of the stack.
    output: Vec<u32>,
    stack: Vec<StackedToken>,
    /// The tokens that were committed before a preemption. The calibration has seen them already.
    num_replayed: usize,
    core_passes: u64,
    forward_passes: u64,
    num_flushes: u64,
    /// Present if the request speculates.
    ngram_drafter: Option<NgramDrafter<'a>>,
    rows_ahead: RowsAhead<StackedToken>,
}

impl<'a> EarlyExitSequence<'a> {
    pub(super) fn new(decoder: &'a EarlyExitDecoder, context: &'a DecoderContext) -> Self {
        Self {
            decoder,
            context,
            plane: Plane::new(decoder.request.core_slots_per_page()),
            shareable_slots: Vec::new(),
            output: Vec::new(),
            stack: Vec::new(),
            num_replayed: context.committed_tokens().len(),
            core_passes: 0,
            forward_passes: 0,
            num_flushes: 0,
            ngram_drafter: decoder
                .drafts_by_ngram
                .then(|| NgramDrafter::for_request(&decoder.request.sampler)),
            rows_ahead: RowsAhead::new(),
        }
    }

    /// Runs the request to its end.
    ///
    /// This is not [`causal::generate`], because a token may be committed long after it is drawn,
    /// or never. After a preemption it decodes the whole reply again: only that repeats every
    /// rollback, which the request's `compute` counts.
    pub(super) async fn generate(mut self) -> Outcome {
        let EarlyExitDecoder { request, settings, .. } = self.decoder;
        let context = self.context;
        causal::prefill(&mut self, &request.sampler, context).await?;
        loop {
            match request.sampler.finish_reason(&self.output, context).await {
                // A guess that has not been verified may yet be rolled back, even the last token.
                Some(_) if settings.verifies() && !self.stack.is_empty() => {
                    self.flush_stack().await?;
                }
                Some(reason) => return Ok(Finish { reason, compute: self.compute() }),
                None => self.feed_latest_token().await?,
            }
        }
    }

    /// Runs the latest token through the shallow layers, and puts it on the stack. The stack goes
    /// through the deep layers if this token is not confident, or if the stack is full.
    async fn feed_latest_token(&mut self) -> Result<(), String> {
        let prompt = self.decoder.request.sampler.prompt();
        let token = self.output.last().copied().unwrap_or(prompt[prompt.len() - 1]);
        let stacked = match self.feed_with_drafts(token).await {
            Some(stacked) => stacked,
            None => self.run_to_exit(vec![self.latest_input(token)]).await.remove(0)?,
        };
        self.forward_passes += 1;

        let is_confident = stacked.guess.is_some();
        if let Some(guess) = &stacked.guess {
            self.output.push(guess.id);
            if !self.decoder.settings.verifies() {
                self.commit(stacked.output_index, guess.clone(), SHALLOW_DEPTH);
            }
        }
        self.stack.push(stacked);
        if !is_confident || self.stack.len() == MAX_STACK_LEN {
            self.flush_stack().await?;
        }
        Ok(())
    }

    /// The input of `token`, the latest.
    fn latest_input(&self, token: u32) -> DraftInput {
        let sampler = &self.decoder.request.sampler;
        let mask = sampler.start_mask(&self.output, self.context);
        DraftInput { id: token, request: sampler.next_token_request(&self.output), mask }
    }

    /// Runs the latest token and any drafts through the shallow layers, and reads them out.
    async fn run_to_exit(
        &mut self,
        mut inputs: Vec<DraftInput>,
    ) -> Vec<Result<StackedToken, String>> {
        let ValidatedRequest { sampler, depth, .. } = &self.decoder.request;
        let ids: Vec<_> = inputs.iter().map(|input| input.id).collect();
        let (states, rows) = self.run_shallow_layers(&ids).await;
        let mut requests = Vec::new();
        for DraftInput { request, mask, .. } in &mut inputs {
            mask.apply_to(request).await;
            // The margin needs the two likeliest tokens.
            requests.push(LogitsRequest {
                top_logprobs: request.top_logprobs.max(2),
                ..request.clone()
            });
        }
        let outputs = self.read_out(&rows, requests).await;

        let mut stacked = Vec::new();
        for (index, (state, shallow_output)) in states.into_iter().zip(outputs).enumerate() {
            let request = inputs[index].request.clone();
            let is_confident = Some(margin(&shallow_output)) > depth.threshold;
            let guess = is_confident.then(|| sampler.score(&request, shallow_output.clone()));
            stacked.push(guess.transpose().map(|guess| StackedToken {
                _state: state,
                row: rows[index],
                output_index: self.output.len() + index,
                request,
                shallow_output,
                guess,
                deep_output: None,
            }));
        }
        stacked
    }

    /// Runs the stack through the deep layers. Then it commits the guesses that hold, and the whole
    /// model's token at the first place that has a wrong guess or none.
    async fn flush_stack(&mut self) -> Result<(), String> {
        let EarlyExitDecoder { request, settings, .. } = self.decoder;
        let stack = std::mem::take(&mut self.stack);
        self.num_flushes += 1;
        // The tokens that have run the deep layers ahead come first.
        let num_ahead = stack.partition_point(|token| token.deep_output.is_some());
        self.core_passes += num_ahead as u64;
        let rows: Vec<_> = stack[num_ahead..].iter().map(|token| token.row).collect();
        self.run_deep_layers(&rows).await;

        // A guess needs its deep prediction only to be verified, or to calibrate the threshold.
        let reads_guesses = settings.verifies() || settings.adaptive;
        let to_read: Vec<_> =
            stack.iter().filter(|token| reads_guesses || token.guess.is_none()).collect();
        let rows: Vec<_> = to_read.iter().map(|token| token.row).collect();
        let requests: Vec<_> = to_read.iter().map(|token| Self::deep_request(token)).collect();
        let mut deep_outputs: Vec<_> =
            to_read.iter().filter_map(|token| token.deep_output.clone()).collect();
        let unread = deep_outputs.len()..;
        deep_outputs.extend(self.read_out(&rows[unread.clone()], requests[unread].to_vec()).await);
        if settings.adaptive && stack.len() > 1 && self.output.len() >= self.num_replayed {
            self.calibrate(&stack, &deep_outputs);
        }

        for ((token, deep_request), deep_output) in to_read.iter().zip(&requests).zip(deep_outputs)
        {
            let guess_surprisal = -deep_output.token_logprob.unwrap_or(0.0);
            let deep_score = request.sampler.score(deep_request, deep_output)?;
            match (&token.guess, settings.rollback) {
                // Without rollback, a guess was committed when it was drawn.
                (Some(_), Rollback::Mismatch(false)) => {}
                (Some(guess), Rollback::Mismatch(true)) if guess.id == deep_score.id => {
                    self.commit(token.output_index, deep_score, SHALLOW_DEPTH);
                }
                (Some(guess), Rollback::Surprisal(limit)) if guess_surprisal <= limit => {
                    self.commit(token.output_index, guess.clone(), SHALLOW_DEPTH);
                }
                _ => {
                    if token.guess.is_some() {
                        // Roll back the guess, and whatever followed it.
                        self.plane.truncate(token.row.position as usize + 1);
                        self.output.truncate(token.output_index);
                        self.rows_ahead.clear();
                    }
                    self.output.push(deep_score.id);
                    self.commit(token.output_index, deep_score, FULL_DEPTH);
                    break;
                }
            }
        }
        self.mark_all_shareable();
        self.context.publish(&self.shareable_slots);
        Ok(())
    }

    /// Asks the whole model for its own draw, its likeliest token, and the score of any guess.
    fn deep_request(token: &StackedToken) -> LogitsRequest {
        let request = token.request.clone();
        LogitsRequest {
            top_logprobs: request.top_logprobs.max(1),
            score_token: token.guess.as_ref().map(|guess| guess.id).or(request.score_token),
            ..request
        }
    }

    /// Tells the calibration each token's shallow margin, and whether the deep layers agreed.
    fn calibrate(&self, stack: &[StackedToken], deep_outputs: &[SamplerOutput]) {
        let top_token = |output: &SamplerOutput| output.top_logprobs[0].0;
        let samples = stack.iter().zip(deep_outputs).map(|(token, deep_output)| {
            let agreed = top_token(&token.shallow_output) == top_token(deep_output);
            (margin(&token.shallow_output), agreed)
        });
        self.decoder.calibrations.observe(self.decoder.calibration_key, samples);
    }

    /// Records that every token so far has run every layer. The stack must be empty.
    fn mark_all_shareable(&mut self) {
        let new_slots = &self.plane.kv_slots[self.shareable_slots.len()..];
        self.shareable_slots.extend(new_slots.iter().map(|&slot| vec![slot]));
    }

    /// Embeds the next tokens and runs the shallow layers. Returns their states and their rows.
    async fn run_shallow_layers(&mut self, tokens: &[u32]) -> (Vec<DeviceState>, Vec<TokenRow>) {
        let start = self.plane.kv_slots.len();
        self.plane.extend_to(start + tokens.len(), self.context).await;
        let states: Vec<_> = tokens.iter().map(|_| self.context.allocate_state()).collect();
        let token_row = |(position, state): (usize, &DeviceState)| TokenRow {
            write_slot: Some(self.plane.kv_slots[position]),
            num_visible: position as u32 + 1,
            ..TokenRow::without_attention(state.id, position as u32)
        };
        let rows: Vec<_> = (start..).zip(&states).map(token_row).collect();
        let embed_row = |(&token, &row)| EmbedRow { input: RowInput::Token(token), row };
        let embed = Embed {
            rows: tokens.iter().zip(&rows).map(embed_row).collect(),
            kv: KvView::causal(Vec::new()),
            loop_start: LoopStart::Keep,
        };
        self.context.run(embed, None).await;
        self.run_layers(0..self.decoder.settings.layer, &rows).await;
        (states, rows)
    }

    async fn run_deep_layers(&mut self, rows: &[TokenRow]) {
        let num_layers = self.decoder.request.structure.num_core_layers;
        self.run_layers(self.decoder.settings.layer..num_layers, rows).await;
    }

    async fn run_layers(&mut self, layers: Range<usize>, rows: &[TokenRow]) {
        self.core_passes += rows.len() as u64;
        let pass = CoreLayers {
            loop_index: 0,
            span: LoopSpan::Layers(layers),
            rows: rows.into(),
            kv: KvView::causal(self.plane.kv_slots.clone()),
        };
        self.context.run(pass, None).await;
    }

    /// Answers one request for each row, from its current state.
    async fn read_out(
        &self,
        rows: &[TokenRow],
        requests: Vec<LogitsRequest>,
    ) -> Vec<SamplerOutput> {
        // A plain model's coda has no layers, only the final norm.
        let coda = CodaLayers { rows: rows.into(), kv: KvView::causal(Vec::new()) };
        self.context.run(coda, None).await;
        self.context.run(Logits::new(rows.iter().map(|row| row.state), requests), None).await
    }

    fn commit(&self, index: usize, score: Score, loops: u32) {
        let token = Token { score, loops, step: index as u32, compute: self.compute() };
        self.context.commit_token(index, token);
    }

    fn compute(&self) -> Compute {
        self.decoder.request.compute(WorkDone {
            pages: self.plane.store.pages(),
            core_passes: self.core_passes,
            full_depth_core_passes: u64::from(FULL_DEPTH) * self.plane.kv_slots.len() as u64,
            forward_passes: self.forward_passes.max(1),
        })
    }
}

impl CausalSequence for EarlyExitSequence<'_> {
    fn adopt_prefix(&mut self, reused: Vec<TokenSlots>) {
        for &slot in reused.iter().flatten() {
            self.plane.adopt(slot, self.context);
        }
        self.core_passes += u64::from(FULL_DEPTH) * reused.len() as u64;
        self.shareable_slots = reused;
    }

    fn shareable_slots(&self) -> &[TokenSlots] {
        &self.shareable_slots
    }

    /// The prompt's last token may exit early, so it is fed as a generated token is.
    fn prefill_len(&self) -> usize {
        self.decoder.request.sampler.prompt().len() - 1
    }

    fn max_chunk_len(&self, _start: usize) -> usize {
        self.decoder.request.prefill_chunk_len
    }

    async fn prefill_chunk(
        &mut self,
        tokens: &[u32],
        score_requests: &[LogitsRequest],
    ) -> Vec<SamplerOutput> {
        let (_states, rows) = self.run_shallow_layers(tokens).await;
        self.run_deep_layers(&rows).await;
        self.mark_all_shareable();
        self.read_out(&rows[..score_requests.len()], score_requests.to_vec()).await
    }
}
