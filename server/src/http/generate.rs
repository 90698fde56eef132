//! `POST /generate`: completes one prompt, and returns its text, token ids and trace as a flat
//! object, without OpenAI's list of choices.

use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;

use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::JsonBody;
use super::completion_logprobs::CompletionLogprobs;
use super::generation::{GenerationRoute, generation_doc};
use super::json_reply::LazyList;
use super::openapi::OperationDoc;
use super::prompt::{LogprobsAndEcho, SuffixField, TextOrTokens, parse_suffix};
use super::reply_parts::{TokenTrace, Usage, finish_reason, token_ids};
use super::sse::json_event;
use crate::service::{
    ChoiceDelta, ComputeUsage, GenerationRequest, Infill, InfillPart, LanguageModel, Prompt,
    ReplyTotals, RequestParams, ServiceError,
};

pub(super) struct GenerateRoute {
    model: Arc<LanguageModel>,
    wants_logprobs: bool,
    wants_reveals: bool,
}

#[derive(Deserialize, JsonSchema)]
struct GenerateFields {
    /// The text or the token ids to continue. It is required unless `template` is given.
    prompt: Option<TextOrTokens>,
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
    Given(TextOrTokens),
}

/// A token that a diffusion step revealed, perhaps long before the tokens to its left.
#[derive(Serialize, JsonSchema)]
struct RevealedToken<'a> {
    step: u32,
    index: usize,
    token: u32,
    text: Cow<'a, str>,
}

/// The whole reply or, in a stream, the next part of it.
#[derive(Serialize, JsonSchema)]
struct GenerateResponse<'a> {
    text: &'a str,
    tokens: Vec<u32>,
    trace: TokenTrace<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    logprobs: Option<CompletionLogprobs<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reveals: Option<LazyList<'a, RevealedToken<'a>>>,
    finish_reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<Usage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    compute: Option<ComputeUsage>,
}

pub(super) fn doc() -> OperationDoc {
    generation_doc("Continue one text, with its tokens and their trace")
        .accepts::<GenerateFields>()
        .accepts::<LogprobsAndEcho>()
        .accepts::<SuffixField>()
        .returns::<GenerateResponse>()
        .streams::<GenerateResponse>()
}

impl GenerationRoute for GenerateRoute {
    fn parse(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let GenerateFields { prompt, template, reveals } = body.fields()?;
        let (prompt, infill) = match (template, prompt) {
            (Some(parts), _) => {
                let (prompt, infill) = parse_template(body, parts)?;
                (prompt, Some(infill))
            }
            (None, Some(prompt)) => (prompt.into(), parse_suffix(body)?),
            (None, None) => return Err(ServiceError::invalid("prompt", "is required")),
        };
        let params: RequestParams = body.fields()?;
        if params.n.is_some_and(|n| n != 1) {
            return Err(ServiceError::invalid("n", "must be 1 here; /v1/completions takes more"));
        }
        if params.vote {
            return Err(ServiceError::invalid("vote", "it needs the samples of /v1/completions"));
        }
        let LogprobsAndEcho { logprobs, echo } = LogprobsAndEcho::parse(body)?;
        let request = GenerationRequest {
            prompts: vec![prompt],
            params,
            logprobs,
            echo,
            infill,
            report_steps: reveals,
            ..GenerationRequest::default()
        };
        let route = Self {
            model: model.clone(),
            wants_logprobs: logprobs.is_some(),
            wants_reveals: reveals,
        };
        Ok((request, route))
    }

    fn write_response(
        &self,
        choices: &[ChoiceDelta],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()> {
        serde_json::to_writer(out, &choices.first().map(|choice| self.response(choice, totals)))
    }

    fn stream_events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        vec![json_event(&self.response(delta, totals))]
    }
}

/// Splits a template into the prompt before its first gap, and the rest.
fn parse_template(
    body: &JsonBody,
    parts: Vec<TemplatePart>,
) -> Result<(Prompt, Infill), ServiceError> {
    let excluded = ["prompt", "suffix", "max_tokens", "min_tokens", "stop", "echo"];
    let is_set = |field: &&str| body.get(field).is_some_and(|value| *value != false);
    if let Some(field) = excluded.into_iter().find(is_set) {
        return Err(ServiceError::invalid(
            field,
            "cannot go with a template, which lays out the whole text",
        ));
    }
    let parts = parts.into_iter().map(|part| match part {
        TemplatePart::Gap(len) => InfillPart::Gap(len),
        TemplatePart::Given(text) => InfillPart::Given(text.into()),
    });
    Infill::template(parts.collect())
}

impl GenerateRoute {
    fn reveals<'a>(&'a self, delta: &'a ChoiceDelta) -> LazyList<'a, RevealedToken<'a>> {
        LazyList::new(move || {
            delta.steps.iter().flat_map(move |step| {
                step.revealed.iter().map(move |&(index, token)| RevealedToken {
                    step: step.index,
                    index,
                    token,
                    text: self.model.tokenizer.token_text(token),
                })
            })
        })
    }

    fn response<'a>(
        &'a self,
        delta: &'a ChoiceDelta,
        totals: &ReplyTotals,
    ) -> GenerateResponse<'a> {
        GenerateResponse {
            text: &delta.text,
            tokens: token_ids(delta),
            trace: TokenTrace::of(delta),
            logprobs: self
                .wants_logprobs
                .then(|| CompletionLogprobs::of(delta, &self.model.tokenizer)),
            reveals: self.wants_reveals.then(|| self.reveals(delta)),
            finish_reason: finish_reason(delta),
            usage: delta.finish.is_some().then(|| Usage::of(totals)),
            compute: totals.compute,
        }
    }
}
