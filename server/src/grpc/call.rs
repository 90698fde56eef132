//! One call that generates: a reply's deltas in, messages out.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use gyre_engine::FinishReason;
use tokio::sync::oneshot;
use tonic::Request;
use vllm_proto as vllm;
use vllm_proto::candidate_token_info::TokenInfo;
use vllm_proto::finish_info::{self, StopReason};

use super::proto::{
    Compute, GenerateRequest, GenerateResponse, Hint, Thought, Thoughts, Trace, Vote,
};
use super::{Grpc, Stream, query, receive};
use crate::service::{
    self, ChoiceDelta, GenerationRequest, LanguageModel, MAX_LOGPROBS, Prompt, ReplyStream,
    ReplyTotals, ScoredToken, ServiceError,
};

pub(super) struct Call {
    model: Arc<LanguageModel>,
    /// `None` once it has been aborted.
    reply: Option<ReplyStream>,
    abort: oneshot::Receiver<()>,
    /// Until the first response takes it.
    prompt: Option<vllm::PromptInfo>,
    /// The sequences that have not ended, by index.
    open: BTreeMap<usize, Progress>,
    wants: vllm::ResponseOptions,
    /// The candidates to list in the prompt and in the output, where scores are wanted.
    candidates: [Option<usize>; 2],
    stop_tokens: Vec<u32>,
}

#[derive(Default)]
struct Progress {
    tokens: u32,
    last: Option<u32>,
    cached_tokens: u32,
}

impl Call {
    pub(super) async fn whole(
        grpc: &Grpc,
        request: Request<GenerateRequest>,
    ) -> Result<GenerateResponse, ServiceError> {
        let random =
            request.get_ref().request.as_ref().and_then(|request| request.sampling.as_ref());
        if random.is_some_and(|random| random.num_sequences > 1) {
            let reason = "a response holds one sequence; GenerateStream takes more";
            return Err(ServiceError::invalid("num_sequences", reason));
        }
        let (mut call, mut whole) = (Self::start(grpc, request).await?, ChoiceDelta::default());
        while whole.finish.is_none() && call.reply.is_some() {
            let Some(delta) = call.next().await else { break };
            whole.append(delta?);
        }
        let prompt_info = call.prompt_info(&whole);
        let mut message = call.message(whole);
        message.response.get_or_insert_default().prompt_info = prompt_info;
        Ok(message)
    }

    pub(super) async fn stream(
        grpc: &Grpc,
        request: Request<GenerateRequest>,
    ) -> Result<Stream<GenerateResponse>, ServiceError> {
        let batches = stream::unfold(Self::start(grpc, request).await?, |mut call| async move {
            let messages: Vec<Result<_, tonic::Status>> = match call.next().await? {
                Ok(delta) => {
                    let opening = call.prompt_info(&delta).map(|info| GenerateResponse {
                        response: vllm::GenerateResponse { prompt_info: Some(info), outputs: None }
                            .into(),
                        ..Default::default()
                    });
                    opening.into_iter().chain([call.message(delta)]).map(Ok).collect()
                }
                Err(error) => vec![Err(error.into())],
            };
            Some((stream::iter(messages), call))
        });
        Ok(batches.flatten().boxed())
    }

    async fn start(grpc: &Grpc, request: Request<GenerateRequest>) -> Result<Self, ServiceError> {
        let (GenerateRequest { request, controls, suffix }, turn) = receive::open(request)?;
        let mut request = request.unwrap_or_default();
        let abort = grpc.aborts.enlist(&request.request_id)?;
        tracing::Span::current().record("grpc_request_id", query::name(&request.request_id));
        let model = grpc.host.find_model::<LanguageModel>(query::name(&request.model))?.clone();
        turn.run_blocking(move || {
            let wants = request.response.clone().unwrap_or_default();
            let (of_prompt, of_output) = (&wants.prompt_candidates, &wants.output_candidates);
            let candidates = [
                query::candidates("prompt_candidates", wants.prompt_logprobs, of_prompt.as_ref())?,
                query::candidates("output_candidates", wants.output_logprobs, of_output.as_ref())?,
            ];
            let prompt = query::prompt(&mut request)?;
            let params = query::sampling(request, query::params(controls)?, &model)?;
            let ids = model.tokenize(&prompt, &params)?;
            let token_ids = if wants.prompt_token_ids { ids.clone() } else { Vec::new() };
            let query = GenerationRequest {
                prompts: vec![Prompt::Tokens(ids)],
                params,
                // As many as there may be, to find ranks among them.
                logprobs: candidates.iter().any(Option::is_some).then_some(MAX_LOGPROBS),
                echo: wants.prompt_logprobs,
                infill: query::suffix(suffix),
                ..GenerationRequest::default()
            };
            let reply = model.start(model.validate(&query)?)?;
            let num_prompt_tokens = reply.totals().prompt_tokens as u32;
            let sequences = 0..query.params.n.unwrap_or(1);
            Ok(Self {
                model,
                reply: Some(reply),
                abort,
                prompt: Some(vllm::PromptInfo {
                    num_prompt_tokens,
                    token_ids,
                    ..Default::default()
                }),
                open: sequences.map(|index| (index, Progress::default())).collect(),
                wants,
                candidates,
                stop_tokens: query.params.stop_token_ids,
            })
        })
        .await
    }

    /// After an abort, an empty delta of a sequence that has not ended.
    async fn next(&mut self) -> Option<Result<ChoiceDelta, ServiceError>> {
        if let Some(reply) = &mut self.reply {
            tokio::select! {
                biased;
                _ = &mut self.abort => {}
                delta = reply.next() => return delta,
            }
            self.reply = None;
        }
        self.open.keys().next().map(|&index| Ok(ChoiceDelta { index, ..ChoiceDelta::default() }))
    }

    fn prompt_info(&mut self, first: &ChoiceDelta) -> Option<vllm::PromptInfo> {
        let info = self.prompt.take()?;
        let (logprobs, ranks, candidate_tokens) =
            scores(first.prompt_tokens.iter(), self.candidates[0]);
        Some(vllm::PromptInfo { logprobs, ranks, candidate_tokens, ..info })
    }

    fn message(&mut self, mut delta: ChoiceDelta) -> GenerateResponse {
        let text = delta.text.split_off(delta.echoed_bytes);
        let pieces = delta.tokens.iter().map(|token| &token.scored);
        let (logprobs, ranks, candidate_tokens) = scores(pieces.clone(), self.candidates[1]);
        let ids = pieces.map(|piece| piece.id).filter(|_| self.wants.output_token_ids);
        let outputs = vllm::SequenceOutput {
            index: delta.index as u32,
            text: if self.wants.output_text == Some(false) { String::new() } else { text },
            num_tokens: delta.tokens.len() as u32,
            token_ids: ids.collect(),
            logprobs,
            ranks,
            candidate_tokens,
            finish_info: self.count_in(&delta),
            sampling_mask: Vec::new(),
        };
        GenerateResponse {
            response: Some(vllm::GenerateResponse { prompt_info: None, outputs: Some(outputs) }),
            trace: Some(trace(&delta)),
            compute: self.reply.as_ref().and_then(|reply| compute(reply.totals())),
            vote: self.reply.as_ref().and_then(|reply| vote(reply.totals())),
        }
    }

    /// Adds a delta to its sequence, and says how that has ended, if it has.
    fn count_in(&mut self, delta: &ChoiceDelta) -> Option<vllm::FinishInfo> {
        let progress = self.open.get_mut(&delta.index)?;
        progress.tokens += delta.tokens.len() as u32;
        progress.cached_tokens += delta.cached_tokens as u32;
        progress.last = delta.tokens.last().map(|token| token.scored.id).or(progress.last);
        let last = progress.last;
        let (reason, stop_reason) = match &delta.finish {
            Some(end) if end.reason == FinishReason::Length => {
                (finish_info::FinishReason::Length, None)
            }
            Some(end) => {
                let string = end.stop_string.clone().map(StopReason::StopString);
                (finish_info::FinishReason::Stop, string.or_else(|| self.stop_token(last?)))
            }
            None if self.reply.is_none() => (finish_info::FinishReason::Aborted, None),
            None => return None,
        };
        let progress = self.open.remove(&delta.index)?;
        Some(vllm::FinishInfo {
            num_output_tokens: progress.tokens,
            num_cached_tokens: Some(progress.cached_tokens),
            finish_reason: reason.into(),
            stop_reason,
            ..Default::default()
        })
    }

    /// A sequence that has completed its grammar may end on any token.
    fn stop_token(&self, last: u32) -> Option<StopReason> {
        if self.stop_tokens.contains(&last) {
            return Some(StopReason::StopTokenId(last));
        }
        (self.model.engine.info().eos_token_ids.contains(&last)
            || self.model.tokenizer.is_special(last))
        .then_some(StopReason::EosTokenId(last))
    }
}

/// Log-probabilities, ranks from 1, and candidates. A token that has no score, or that is not among
/// the likeliest, has the rank 0.
fn scores<'a>(
    pieces: impl Iterator<Item = &'a ScoredToken>,
    candidates: Option<usize>,
) -> (Vec<f32>, Vec<u32>, Vec<vllm::CandidateTokenInfo>) {
    let Some(count) = candidates else { return Default::default() };
    let score = |piece: &ScoredToken| {
        let ranked = (1..).zip(&piece.top_logprobs).map(|(rank, &(id, logprob))| TokenInfo {
            id,
            logprob,
            rank,
        });
        let rank = ranked.clone().find(|token| token.id == piece.id).map_or(0, |token| token.rank);
        let tokens = ranked.take(count).collect();
        (piece.logprob.unwrap_or(0.0), rank, vllm::CandidateTokenInfo { tokens })
    };
    pieces.map(score).collect()
}

pub(super) fn trace(delta: &ChoiceDelta) -> Trace {
    let (loops, steps) = delta.tokens.iter().map(|token| (token.loops, token.step)).unzip();
    let thought = |thought: &service::ThoughtTrace| {
        let hint = thought.hint.iter().cloned();
        let hint =
            hint.map(|own| Hint { id: own.id, token: own.token, probability: own.probability });
        Thought { hint: hint.collect() }
    };
    let thoughts = delta.tokens.iter().flat_map(|token| &token.thoughts);
    let thoughts = thoughts.map(|those| Thoughts { thoughts: those.iter().map(thought).collect() });
    Trace { loops, steps, thoughts: thoughts.collect() }
}

fn vote(totals: &ReplyTotals) -> Option<Vote> {
    let service::Vote { answer, count, index } = totals.votes.first()?.clone();
    Some(Vote { answer, count: count as u32, index: index as u32 })
}

/// The message has the keys of the HTTP object.
pub(super) fn compute(totals: &ReplyTotals) -> Option<Compute> {
    serde_json::to_value(totals.compute.as_ref()?).and_then(serde_json::from_value).ok()
}
