//! `POST /v1/completions`.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::response::Response;
use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use super::body::Body;
use super::openai::{self, Choice, Envelope, finite};
use super::openapi::Operation;
use super::respond::{Format, logprobs_count};
use crate::service::{
    ChoiceDelta, GenerationRequest, Infill, LanguageModel, MAX_LOGPROBS, Prompt, ReplyTotals,
    RequestParams, ScoredToken, ServiceError,
};
use crate::text::Tokenizer;

const OBJECT: &str = "text_completion";
const DEFAULT_MAX_TOKENS: usize = 16;

pub(super) struct Completions {
    envelope: Envelope,
    logprobs: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Fields {
    prompt: Prompts,
}

/// What may go with a prompt of text.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Extras {
    /// Score the tokens, each with this many of the likeliest beside it.
    #[schemars(range(max = MAX_LOGPROBS))]
    logprobs: Option<usize>,
    /// Put the prompt in front of the reply.
    #[serde(default)]
    echo: bool,
}

impl Extras {
    pub(super) fn read(body: &Body) -> Result<(Option<usize>, bool), ServiceError> {
        let Self { logprobs, echo } = body.fields()?;
        Ok((logprobs_count("logprobs", logprobs)?, echo))
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Suffix {
    /// On a diffusion model, what follows the tokens to generate.
    suffix: Option<OnePrompt>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string, a list of token ids, or a list of either")]
enum Prompts {
    One(OnePrompt),
    Many(Vec<OnePrompt>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string or a list of token ids")]
pub(super) enum OnePrompt {
    Text(String),
    Tokens(Vec<u32>),
}

impl From<OnePrompt> for Prompt {
    fn from(prompt: OnePrompt) -> Self {
        match prompt {
            OnePrompt::Text(text) => Self::Text(text),
            OnePrompt::Tokens(ids) => Self::Tokens(ids),
        }
    }
}

/// Clients send an empty one regardless.
pub(super) fn suffix(body: &Body) -> Result<Option<Infill>, ServiceError> {
    Ok(match body.fields::<Suffix>()?.suffix {
        Some(OnePrompt::Text(text)) if text.is_empty() => None,
        Some(OnePrompt::Tokens(ids)) if ids.is_empty() => None,
        suffix => suffix.map(|suffix| Infill::Suffix(suffix.into())),
    })
}

pub(super) fn operation() -> Operation {
    openai::operation::<Text>("Continue texts")
        .takes::<Fields>()
        .takes::<Extras>()
        .takes::<Suffix>()
}

impl Format for Completions {
    fn read(
        body: &Body,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let prompts = match body.fields::<Fields>()?.prompt {
            Prompts::One(prompt) => vec![prompt.into()],
            Prompts::Many(prompts) => prompts.into_iter().map(Prompt::from).collect(),
        };
        let mut params: RequestParams = body.fields()?;
        params.max_tokens.get_or_insert(DEFAULT_MAX_TOKENS.max(params.min_tokens));
        let (logprobs, echo) = Extras::read(body)?;
        let envelope = Envelope::read(body, model, "cmpl")?;
        let format = Self { envelope, logprobs: logprobs.is_some() };
        Ok((
            GenerationRequest {
                prompts,
                params,
                logprobs,
                echo,
                infill: suffix(body)?,
                ..GenerationRequest::default()
            },
            format,
        ))
    }

    fn whole(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response {
        let choices: Vec<_> = choices.iter().map(|choice| self.choice(choice)).collect();
        self.envelope.whole(OBJECT, &choices, totals)
    }

    fn events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        self.envelope.events(OBJECT, &[self.choice(delta)], totals)
    }
}

impl Completions {
    fn choice<'a>(&self, delta: &'a ChoiceDelta) -> Choice<Text<'a>> {
        let logprobs = self.logprobs.then(|| Logprobs::of(delta, self.envelope.tokenizer()));
        self.envelope.choice(delta, Text { text: &delta.text, logprobs })
    }
}

#[derive(Serialize, JsonSchema)]
struct Text<'a> {
    text: &'a str,
    logprobs: Option<Logprobs>,
}

/// Parallel lists, with an entry for each echoed and each generated token, an end token included.
#[derive(Default, Serialize, JsonSchema)]
pub(super) struct Logprobs {
    tokens: Vec<String>,
    token_logprobs: Vec<Option<f32>>,
    #[schemars(with = "Vec<Option<BTreeMap<String, f32>>>")]
    top_logprobs: Vec<Option<Top>>,
    text_offset: Vec<usize>,
}

impl Logprobs {
    pub(super) fn of(delta: &ChoiceDelta, tokenizer: &Tokenizer) -> Self {
        let text = |id| String::from_utf8_lossy(&tokenizer.token_bytes(id)).into_owned();
        let mut lists = Self::default();
        for piece in
            delta.prompt_tokens.iter().chain(delta.tokens.iter().map(|token| &token.scored))
        {
            lists.tokens.push(text(piece.id));
            lists.token_logprobs.push(piece.logprob.map(finite));
            lists.top_logprobs.push(Top::of(piece, text));
            lists.text_offset.push(piece.text_offset);
        }
        lists
    }
}

/// The likeliest tokens and the chosen one, as a map from their text.
struct Top(Vec<(String, f32)>);

impl Top {
    fn of(piece: &ScoredToken, text: impl Fn(u32) -> String) -> Option<Self> {
        let mut entries: Vec<(String, f32)> = Vec::new();
        for &(id, logprob) in piece.top_logprobs.iter().chain(&[(piece.id, piece.logprob?)]) {
            // Parts of characters all read as U+FFFD. The likeliest comes first and keeps the key,
            // because evaluators find the greedy token by the map's maximum.
            let text = text(id);
            if entries.iter().all(|(taken, _)| *taken != text) {
                entries.push((text, finite(logprob)));
            }
        }
        Some(Self(entries))
    }
}

impl Serialize for Top {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(text, logprob)| (text, logprob)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn top(logprob: f32, text: fn(u32) -> String) -> String {
        let piece = ScoredToken {
            id: 3,
            text_offset: 0,
            logprob: Some(logprob),
            top_logprobs: vec![(1, -0.1), (2, -3.0)],
        };
        serde_json::to_string(&Top::of(&piece, text)).unwrap()
    }

    #[test]
    fn a_logprob_that_is_not_finite_is_clamped() {
        for logprob in [f32::NEG_INFINITY, f32::NAN] {
            assert_eq!(top(logprob, |id| id.to_string()), r#"{"1":-0.1,"2":-3.0,"3":-9999.0}"#);
        }
    }

    #[test]
    fn of_tokens_that_read_alike_the_likeliest_is_kept() {
        assert_eq!(top(-5.0, |_| "?".into()), r#"{"?":-0.1}"#);
    }
}
