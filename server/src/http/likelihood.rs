//! `POST /v1/likelihood`: how likely the model is to write a completion after a prompt.

use std::io::Write;
use std::sync::Arc;

use axum::response::sse::Event;
use gyre_engine::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{JsonBody, ModelField};
use super::generation::GenerationRoute;
use super::openapi::OperationDoc;
use super::prompt::{SuffixField, TextOrTokens, parse_suffix};
use super::reply_parts::{TokenTrace, Usage, clamp_logprob, token_ids};
use super::sse::StreamField;
use crate::service::{
    ChoiceDelta, ComputeUsage, GenerationRequest, LanguageModel, ReplyTotals, RequestParams,
    ServiceError,
};

pub(super) struct LikelihoodRoute {
    method: Method,
}

#[derive(Deserialize, JsonSchema)]
struct LikelihoodFields {
    prompt: TextOrTokens,
    completion: TextOrTokens,
    method: Option<Method>,
}

#[derive(Serialize, JsonSchema)]
struct LikelihoodResponse {
    method: Method,
    /// Says in words what `logprob` is, since only the `exact` method gives a true probability.
    description: &'static str,
    logprob: f64,
    perplexity: f64,
    tokens: Vec<u32>,
    token_logprobs: Vec<f32>,
    steps: Option<Vec<u32>>,
    loops: Vec<u32>,
    usage: Usage,
    compute: Option<ComputeUsage>,
}

pub(super) fn doc() -> OperationDoc {
    OperationDoc::new("Score a completion")
        .accepts::<ModelField>()
        .accepts::<LikelihoodFields>()
        .accepts::<SuffixField>()
        .accepts_only::<RequestParams>(|name| RequestParams::SCORING_FIELDS.contains(&name))
        .returns::<LikelihoodResponse>()
}

impl GenerationRoute for LikelihoodRoute {
    fn parse(
        body: &JsonBody,
        _: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        if body.fields::<StreamField>()?.stream {
            return Err(ServiceError::invalid("stream", "a likelihood cannot be streamed"));
        }
        let LikelihoodFields { prompt, completion, method } = body.fields()?;
        let method = method.unwrap_or_default();
        let request = GenerationRequest {
            prompts: vec![prompt.into()],
            scored_completion: Some((completion.into(), method)),
            infill: parse_suffix(body)?,
            params: body.fields::<RequestParams>()?.for_scoring(),
            ..GenerationRequest::default()
        };
        Ok((request, Self { method }))
    }

    fn write_response(
        &self,
        choices: &[ChoiceDelta],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()> {
        serde_json::to_writer(out, &choices.first().map(|choice| self.response(choice, totals)))
    }

    /// Never called, because `parse` refuses to stream.
    fn stream_events(&self, _: &ChoiceDelta, _: &ReplyTotals) -> Vec<Event> {
        Vec::new()
    }
}

impl LikelihoodRoute {
    fn response(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> LikelihoodResponse {
        let logprobs = delta.tokens.iter().filter_map(|token| token.scored.logprob);
        let token_logprobs: Vec<_> = logprobs.map(clamp_logprob).collect();
        let logprob: f64 = token_logprobs.iter().copied().map(f64::from).sum();
        let TokenTrace { loops, steps, .. } = TokenTrace::of(delta);
        LikelihoodResponse {
            method: self.method,
            description: match self.method {
                Method::Elbo => "a Monte Carlo estimate of a lower bound on the log-likelihood",
                Method::Oracle => {
                    "the score under the best order, chosen by looking at the text: \
                     a diagnostic, not a probability"
                }
                _ => "the exact log-likelihood of sampling at temperature 1 under these controls",
            },
            logprob,
            perplexity: (-logprob / token_logprobs.len() as f64).exp().min(f64::MAX),
            tokens: token_ids(delta),
            token_logprobs,
            steps: (self.method != Method::Elbo).then_some(steps),
            loops,
            usage: Usage::of(totals),
            compute: totals.compute,
        }
    }
}
