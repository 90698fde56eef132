//! `POST /generate`: one prompt in; its text, tokens and trace out, with no envelope.

use std::sync::Arc;

use axum::Json;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::Body;
use super::completions::{Extras, Logprobs, OnePrompt, Suffix, suffix};
use super::openai::{Trace, Usage, finish_reason, token_ids};
use super::openapi::Operation;
use super::respond::{Format, event, generating};
use crate::service::{
    ChoiceDelta, ComputeUsage, GenerationRequest, Infill, InfillPart, LanguageModel, Prompt,
    ReplyTotals, RequestParams, ServiceError,
};

pub(super) struct Generate {
    model: Arc<LanguageModel>,
    logprobs: bool,
    steps: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Fields {
    /// Required, unless there is a template.
    prompt: Option<OnePrompt>,
    /// On a diffusion model: texts, and between them the lengths of gaps to fill.
    template: Option<Vec<TemplatePart>>,
    /// Report the tokens that each of a diffusion model's steps reveals.
    #[serde(default)]
    reveals: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a list of texts, lists of token ids and lengths of gaps")]
enum TemplatePart {
    Gap(usize),
    Given(OnePrompt),
}

/// A token as a step revealed it, perhaps long before those to its left.
#[derive(Serialize, JsonSchema)]
struct Reveal {
    step: u32,
    index: usize,
    token: u32,
    text: String,
}

/// The reply, or a stretch of it.
#[derive(Serialize, JsonSchema)]
struct Generated<'a> {
    text: &'a str,
    tokens: Vec<u32>,
    trace: Trace,
    #[serde(skip_serializing_if = "Option::is_none")]
    logprobs: Option<Logprobs>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reveals: Option<Vec<Reveal>>,
    finish_reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<Usage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    compute: Option<ComputeUsage>,
}

pub(super) fn operation() -> Operation {
    let generate = generating("Continue one text, with its tokens and their trace");
    let generate = generate.takes::<Fields>().takes::<Extras>().takes::<Suffix>();
    generate.gives::<Generated>().streams::<Generated>()
}

impl Format for Generate {
    fn read(
        body: &Body,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let Fields { prompt, template: parts, reveals: steps } = body.fields()?;
        let (prompt, infill) = match (parts, prompt) {
            (Some(parts), _) => template(body, parts).map(|(prompt, rest)| (prompt, Some(rest)))?,
            (None, Some(prompt)) => (prompt.into(), suffix(body)?),
            (None, None) => return Err(ServiceError::invalid("prompt", "is required")),
        };
        let params: RequestParams = body.fields()?;
        if params.n.is_some_and(|n| n != 1) {
            return Err(ServiceError::invalid("n", "must be 1 here; /v1/completions takes more"));
        }
        if params.vote {
            return Err(ServiceError::invalid("vote", "it needs the samples of /v1/completions"));
        }
        let (logprobs, echo) = Extras::read(body)?;
        let query = GenerationRequest {
            prompts: vec![prompt],
            params,
            logprobs,
            echo,
            infill,
            report_steps: steps,
            scored_completion: None,
        };
        Ok((query, Self { model: model.clone(), logprobs: logprobs.is_some(), steps }))
    }

    fn whole(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response {
        Json(choices.first().map(|only| self.generated(only, totals))).into_response()
    }

    fn events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        vec![event(&self.generated(delta, totals))]
    }
}

fn template(body: &Body, parts: Vec<TemplatePart>) -> Result<(Prompt, Infill), ServiceError> {
    let excluded = ["prompt", "suffix", "max_tokens", "min_tokens", "stop", "echo"];
    if let Some(field) =
        excluded.into_iter().find(|field| body.get(field).is_some_and(|value| *value != false))
    {
        return Err(ServiceError::invalid(
            field,
            "cannot go with a template, which lays out the whole text",
        ));
    }
    let parts = parts.into_iter().map(|part| match part {
        TemplatePart::Gap(len) => InfillPart::Gap(len),
        TemplatePart::Given(text) => InfillPart::Given(Box::new(text.into())),
    });
    Infill::template(parts.collect())
}

impl Generate {
    fn reveals(&self, delta: &ChoiceDelta) -> Vec<Reveal> {
        let text = |id| String::from_utf8_lossy(&self.model.tokenizer.token_bytes(id)).into_owned();
        let reveals = delta.steps.iter().flat_map(|step| {
            step.revealed.iter().map(move |&(index, token)| Reveal {
                step: step.index,
                index,
                token,
                text: text(token),
            })
        });
        reveals.collect()
    }

    fn generated<'a>(&self, delta: &'a ChoiceDelta, totals: &ReplyTotals) -> Generated<'a> {
        Generated {
            text: &delta.text,
            tokens: token_ids(delta),
            trace: Trace::of(delta),
            logprobs: self.logprobs.then(|| Logprobs::of(delta, &self.model.tokenizer)),
            reveals: self.steps.then(|| self.reveals(delta)),
            finish_reason: finish_reason(delta),
            usage: delta.finish.is_some().then(|| Usage::of(totals)),
            compute: totals.compute,
        }
    }
}
