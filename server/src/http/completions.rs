//! `POST /v1/completions`.

use std::io::Write;
use std::sync::Arc;

use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::JsonBody;
use super::completion_logprobs::CompletionLogprobs;
use super::generation::GenerationRoute;
use super::openai::{OpenAiChoice, OpenAiWriter, openai_doc};
use super::openapi::OperationDoc;
use super::prompt::{LogprobsAndEcho, OneOrMorePrompts, SuffixField, parse_suffix};
use crate::service::{
    ChoiceDelta, GenerationRequest, LanguageModel, Prompt, ReplyTotals, RequestParams,
    ServiceError, check_num_sequences,
};

/// The `object` field of a response, and of each chunk of a streamed one.
const OBJECT: &str = "text_completion";
/// OpenAI's default for this route.
const DEFAULT_MAX_TOKENS: usize = 16;

pub(super) struct CompletionsRoute {
    writer: OpenAiWriter,
    wants_logprobs: bool,
}

#[derive(Deserialize, JsonSchema)]
struct CompletionFields {
    prompt: OneOrMorePrompts,
}

#[derive(Serialize, JsonSchema)]
struct CompletionContent<'a> {
    text: &'a str,
    logprobs: Option<CompletionLogprobs<'a>>,
}

pub(super) fn doc() -> OperationDoc {
    openai_doc::<CompletionContent>("Continue texts")
        .accepts::<CompletionFields>()
        .accepts::<LogprobsAndEcho>()
        .accepts::<SuffixField>()
}

impl GenerationRoute for CompletionsRoute {
    fn parse(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let prompts = match body.fields::<CompletionFields>()?.prompt {
            OneOrMorePrompts::One(prompt) => vec![prompt.into()],
            OneOrMorePrompts::Many(prompts) => {
                check_num_sequences(prompts.len())?;
                prompts.into_iter().map(Prompt::from).collect()
            }
        };
        let mut params: RequestParams = body.fields()?;
        params.max_tokens.get_or_insert(DEFAULT_MAX_TOKENS.max(params.min_tokens));
        let LogprobsAndEcho { logprobs, echo } = LogprobsAndEcho::parse(body)?;
        let writer = OpenAiWriter::new(body, model, "cmpl")?;
        let infill = parse_suffix(body)?;
        let request =
            GenerationRequest { prompts, params, logprobs, echo, infill, ..Default::default() };
        Ok((request, Self { writer, wants_logprobs: logprobs.is_some() }))
    }

    fn write_response(
        &self,
        choices: &[ChoiceDelta],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()> {
        let choices: Vec<_> = choices.iter().map(|choice| self.choice(choice)).collect();
        self.writer.write_response(OBJECT, &choices, totals, out)
    }

    fn stream_events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        self.writer.stream_events(OBJECT, &[self.choice(delta)], totals)
    }
}

impl CompletionsRoute {
    fn choice<'a>(&'a self, delta: &'a ChoiceDelta) -> OpenAiChoice<'a, CompletionContent<'a>> {
        let logprobs =
            self.wants_logprobs.then(|| CompletionLogprobs::of(delta, self.writer.tokenizer()));
        self.writer.choice(delta, CompletionContent { text: &delta.text, logprobs })
    }
}
