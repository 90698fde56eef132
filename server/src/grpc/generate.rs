//! A `Generate` or `GenerateStream` call, of either `vllm.Inference` or `gyre.v1.Gyre`: it submits
//! the request, and turns the reply's deltas into response messages.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use gyre_engine::FinishReason;
use tokio::sync::oneshot;
use tonic::Request;
use vllm_proto as vllm;
use vllm_proto::finish_info::{self, StopReason};

use super::proto::{GenerateRequest, GenerateResponse};
use super::receive::message_and_memory;
use super::request::{
    merge_params, non_empty, num_candidates, parse_controls, take_prompt, to_infill,
};
use super::response::{LogprobLists, compute_message, trace_message, vote_message};
use super::{GrpcState, RpcStream};
use crate::service::{
    ChoiceDelta, Delivery, GenerationRequest, LanguageModel, MAX_LOGPROBS, Overlong, Prompt,
    ReplyStream, ServiceError, run_blocking,
};

pub(super) struct GenerateCall {
    model: Arc<LanguageModel>,
    /// `None` once the call has been aborted.
    reply: Option<ReplyStream>,
    abort_signal: oneshot::Receiver<()>,
    /// What the first response says about the prompt. `None` once that has been sent.
    prompt_info: Option<vllm::PromptInfo>,
    /// The sequences that have not ended, by index.
    unfinished: BTreeMap<usize, SequenceProgress>,
    options: vllm::ResponseOptions,
    /// How many candidates to list for each prompt token. `None` if no logprobs are wanted there.
    num_prompt_candidates: Option<usize>,
    /// How many candidates to list for each output token. `None` if no logprobs are wanted there.
    num_output_candidates: Option<usize>,
    stop_token_ids: Vec<u32>,
}

/// The running totals of a sequence, which its `FinishInfo` reports.
#[derive(Default)]
struct SequenceProgress {
    num_output_tokens: u32,
    num_cached_tokens: u32,
    last_token: Option<u32>,
}

impl GenerateCall {
    /// Answers `Generate` with one message that holds the whole sequence.
    pub(super) async fn unary(
        state: &GrpcState,
        request: Request<GenerateRequest>,
    ) -> Result<GenerateResponse, ServiceError> {
        let sampling =
            request.get_ref().request.as_ref().and_then(|request| request.sampling.as_ref());
        if sampling.is_some_and(|sampling| sampling.num_sequences > 1) {
            let reason = "a response holds one sequence; GenerateStream takes more";
            return Err(ServiceError::invalid("num_sequences", reason));
        }
        let mut call = Self::start(state, request, Delivery::OneMessage).await?;
        let mut sequence = ChoiceDelta::default();
        while sequence.finish.is_none() && call.reply.is_some() {
            let Some(delta) = call.next_delta().await else { break };
            sequence.append(delta?);
        }
        let prompt_info = call.take_prompt_info(&sequence);
        let mut message = call.output_message(sequence);
        message.response.get_or_insert_default().prompt_info = prompt_info;
        Ok(message)
    }

    /// Answers `GenerateStream` with a message about the prompt, and then one for each delta.
    pub(super) async fn streaming(
        state: &GrpcState,
        request: Request<GenerateRequest>,
    ) -> Result<RpcStream<GenerateResponse>, ServiceError> {
        let call = Self::start(state, request, Delivery::Stream).await?;
        let batches = stream::unfold(call, |mut call| async move {
            let mut messages: Vec<Result<_, tonic::Status>> = Vec::new();
            match call.next_delta().await? {
                Ok(delta) => {
                    if let Some(prompt_info) = call.take_prompt_info(&delta) {
                        messages.push(Ok(prompt_message(prompt_info)));
                    }
                    messages.push(Ok(call.output_message(delta)));
                }
                Err(error) => messages.push(Err(error.into())),
            }
            Some((stream::iter(messages), call))
        });
        Ok(batches.flatten().boxed())
    }

    async fn start(
        state: &GrpcState,
        request: Request<GenerateRequest>,
        delivery: Delivery,
    ) -> Result<Self, ServiceError> {
        let (GenerateRequest { request, controls, suffix }, memory) = message_and_memory(request)?;
        let mut message = request.unwrap_or_default();
        let abort_signal = state.aborts.register(&message.request_id)?;
        tracing::Span::current().record("grpc_request_id", non_empty(&message.request_id));
        let model = state.host.find_model::<LanguageModel>(non_empty(&message.model))?.clone();

        // The call keeps the options, so the lists that a client may have put in them are taken out.
        let options = message.response.get_or_insert_default();
        let num_prompt_candidates = num_candidates(
            "prompt_candidates",
            options.prompt_logprobs,
            options.prompt_candidates.take().as_ref(),
        )?;
        let num_output_candidates = num_candidates(
            "output_candidates",
            options.output_logprobs,
            options.output_candidates.take().as_ref(),
        )?;
        let options = options.clone();
        let prompt = take_prompt(&mut message)?;
        let mut request =
            GenerationRequest { parse_memory: Some(memory.parsing), ..Default::default() };
        let merging_model = model.clone();
        let merge = move || merge_params(message, parse_controls(controls)?, &merging_model);
        request.params = run_blocking(request.parsed_bytes(), merge).await?;

        let to_tokenize = GenerationRequest { prompts: vec![prompt], ..request.clone() };
        let prompt_ids = model.tokenize(to_tokenize, Overlong::Refuse).await?;
        let token_ids = if options.prompt_token_ids { prompt_ids.clone() } else { Vec::new() };
        request.prompts = vec![Prompt::Tokens(prompt_ids)];
        // A token's rank is its place among the top logprobs, so the most are asked for, however
        // few candidates the client wants.
        let wants_logprobs = options.prompt_logprobs || options.output_logprobs;
        request.logprobs = wants_logprobs.then_some(MAX_LOGPROBS);
        request.num_listed_logprobs = num_prompt_candidates.max(num_output_candidates);
        request.echo = options.prompt_logprobs;
        request.infill = to_infill(suffix);
        request.delivery = delivery;
        let indices = 0..request.params.n.unwrap_or(1);
        let stop_token_ids = request.params.stop_token_ids.clone();

        let reply = model.start(model.validate(request).await?)?;
        memory.reply.hold(reply.memory());
        let num_prompt_tokens = reply.totals().prompt_tokens as u32;
        let prompt_info = vllm::PromptInfo { num_prompt_tokens, token_ids, ..Default::default() };
        Ok(Self {
            model,
            reply: Some(reply),
            abort_signal,
            prompt_info: Some(prompt_info),
            unfinished: indices.map(|index| (index, SequenceProgress::default())).collect(),
            options,
            num_prompt_candidates,
            num_output_candidates,
            stop_token_ids,
        })
    }

    /// The reply's next delta. After an abort, each unfinished sequence gets one empty delta, whose
    /// message tells the client that the sequence was aborted.
    async fn next_delta(&mut self) -> Option<Result<ChoiceDelta, ServiceError>> {
        if let Some(reply) = &mut self.reply {
            tokio::select! {
                biased;
                _ = &mut self.abort_signal => {}
                delta = reply.next() => return delta,
            }
            self.reply = None;
        }
        let &index = self.unfinished.keys().next()?;
        Some(Ok(ChoiceDelta { index, ..ChoiceDelta::default() }))
    }

    /// The prompt's info, with the prompt logprobs that the first delta carries. Later calls
    /// return `None`.
    fn take_prompt_info(&mut self, delta: &ChoiceDelta) -> Option<vllm::PromptInfo> {
        let info = self.prompt_info.take()?;
        let LogprobLists { logprobs, ranks, candidate_tokens } =
            LogprobLists::of(delta.prompt_tokens.iter(), self.num_prompt_candidates);
        Some(vllm::PromptInfo { logprobs, ranks, candidate_tokens, ..info })
    }

    fn output_message(&mut self, mut delta: ChoiceDelta) -> GenerateResponse {
        // The prompt is echoed only to get its logprobs, so its text is cut off again.
        let text = delta.text.split_off(delta.echoed_bytes);
        let tokens = delta.tokens.iter().map(|token| token.scored.as_ref());
        let LogprobLists { logprobs, ranks, candidate_tokens } =
            LogprobLists::of(tokens.clone(), self.num_output_candidates);
        let token_ids = if self.options.output_token_ids {
            tokens.map(|token| token.id).collect()
        } else {
            Vec::new()
        };
        let outputs = vllm::SequenceOutput {
            index: delta.index as u32,
            text: if self.options.output_text == Some(false) { String::new() } else { text },
            num_tokens: delta.tokens.len() as u32,
            token_ids,
            logprobs,
            ranks,
            candidate_tokens,
            finish_info: self.advance_sequence(&delta),
            sampling_mask: Vec::new(),
        };
        GenerateResponse {
            response: Some(vllm::GenerateResponse { prompt_info: None, outputs: Some(outputs) }),
            trace: Some(trace_message(&delta)),
            compute: self.reply.as_ref().and_then(|reply| compute_message(reply.totals())),
            vote: self.reply.as_ref().and_then(|reply| vote_message(reply.totals())),
        }
    }

    /// Adds a delta to its sequence's totals. Returns how the sequence ended, if this ends it.
    fn advance_sequence(&mut self, delta: &ChoiceDelta) -> Option<vllm::FinishInfo> {
        let progress = self.unfinished.get_mut(&delta.index)?;
        progress.num_output_tokens += delta.tokens.len() as u32;
        progress.num_cached_tokens += delta.cached_tokens as u32;
        if let Some(token) = delta.tokens.last() {
            progress.last_token = Some(token.scored.id);
        }
        let last_token = progress.last_token;
        let (reason, stop_reason) = match &delta.finish {
            Some(finish) if finish.reason == FinishReason::Length => {
                (finish_info::FinishReason::Length, None)
            }
            Some(finish) => {
                let stop_string = finish.stop_string.clone().map(StopReason::StopString);
                let stop_reason = stop_string.or_else(|| self.token_stop_reason(last_token?));
                (finish_info::FinishReason::Stop, stop_reason)
            }
            None if self.reply.is_none() => (finish_info::FinishReason::Aborted, None),
            None => return None,
        };
        let progress = self.unfinished.remove(&delta.index)?;
        Some(vllm::FinishInfo {
            num_output_tokens: progress.num_output_tokens,
            num_cached_tokens: Some(progress.num_cached_tokens),
            finish_reason: reason.into(),
            stop_reason,
            ..Default::default()
        })
    }

    /// Why a sequence stopped at `last_token`. `None` if that is an ordinary token, as when the
    /// sequence stopped because its grammar was complete.
    fn token_stop_reason(&self, last_token: u32) -> Option<StopReason> {
        if self.stop_token_ids.contains(&last_token) {
            return Some(StopReason::StopTokenId(last_token));
        }
        let is_end_token = self.model.engine.info().eos_token_ids.contains(&last_token)
            || self.model.tokenizer.is_special(last_token);
        is_end_token.then_some(StopReason::EosTokenId(last_token))
    }
}

fn prompt_message(prompt_info: vllm::PromptInfo) -> GenerateResponse {
    let response = vllm::GenerateResponse { prompt_info: Some(prompt_info), outputs: None };
    GenerateResponse { response: Some(response), ..Default::default() }
}
