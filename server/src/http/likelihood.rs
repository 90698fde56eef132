//! `POST /v1/likelihood`: how likely the model is to write a completion after a prompt.

use std::sync::Arc;

use axum::Json;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use gyre_engine::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{Body, Target};
use super::completions::{OnePrompt, Suffix, suffix};
use super::openai::{Trace, Usage, finite, token_ids};
use super::openapi::Operation;
use super::respond::{Delivery, Format};
use crate::service::{
    ChoiceDelta, ComputeUsage, GenerationRequest, LanguageModel, ReplyTotals, RequestParams,
    ServiceError,
};

pub(super) struct Likelihood {
    method: Method,
}

#[derive(Deserialize, JsonSchema)]
struct Fields {
    prompt: OnePrompt,
    completion: OnePrompt,
    method: Option<Method>,
}

#[derive(Serialize, JsonSchema)]
struct Scored {
    method: Method,
    /// What the number is, since only one method gives a probability.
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

pub(super) fn operation() -> Operation {
    let score = Operation::new("Score a completion").takes::<Target>().takes::<Fields>();
    let score = score
        .takes::<Suffix>()
        .takes_only::<RequestParams>(|name| RequestParams::SCORING_FIELDS.contains(&name));
    score.gives::<Scored>()
}

impl Format for Likelihood {
    fn read(
        body: &Body,
        _: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        if body.fields::<Delivery>()?.stream {
            return Err(ServiceError::invalid("stream", "a likelihood cannot be streamed"));
        }
        let Fields { prompt, completion, method } = body.fields()?;
        let method = method.unwrap_or_default();
        let query = GenerationRequest {
            prompts: vec![prompt.into()],
            scored_completion: Some((completion.into(), method)),
            infill: suffix(body)?,
            params: body.fields::<RequestParams>()?.for_scoring(),
            ..GenerationRequest::default()
        };
        Ok((query, Self { method }))
    }

    fn whole(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response {
        Json(choices.first().map(|only| self.scored(only, totals))).into_response()
    }

    fn events(&self, _: &ChoiceDelta, _: &ReplyTotals) -> Vec<Event> {
        Vec::new()
    }
}

impl Likelihood {
    fn scored(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Scored {
        let logprobs = delta.tokens.iter().filter_map(|token| token.scored.logprob);
        let token_logprobs: Vec<_> = logprobs.map(finite).collect();
        let logprob: f64 = token_logprobs.iter().copied().map(f64::from).sum();
        let Trace { loops, steps, .. } = Trace::of(delta);
        Scored {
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
