//! The request fields that go with a raw prompt, as opposed to a chat. Several routes share them.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::body::JsonBody;
use super::generation::check_logprobs_count;
use crate::service::{Infill, MAX_LOGPROBS, Prompt, ServiceError};

#[derive(JsonSchema)]
#[serde(untagged)]
pub(super) enum TextOrTokens {
    Text(String),
    Tokens(Vec<u32>),
}

#[derive(JsonSchema)]
#[serde(untagged)]
pub(super) enum OneOrMorePrompts {
    One(TextOrTokens),
    Many(Vec<TextOrTokens>),
}

impl<'de> Deserialize<'de> for TextOrTokens {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match PromptValue::deserialize(deserializer)? {
            PromptValue::One(prompt) => Ok(prompt),
            _ => Err(D::Error::custom("must be a string or a list of token ids")),
        }
    }
}

impl<'de> Deserialize<'de> for OneOrMorePrompts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match PromptValue::deserialize(deserializer)? {
            PromptValue::One(prompt) => Ok(Self::One(prompt)),
            PromptValue::Many(prompts) => Ok(Self::Many(prompts)),
            _ => {
                Err(D::Error::custom("must be a string, a list of token ids, or a list of either"))
            }
        }
    }
}

/// Any JSON value, sorted by the part of a prompt that it could be. serde's untagged enums would
/// first copy the value, which for a list of token ids takes eight times the size of the ids.
enum PromptValue {
    TokenId(u32),
    One(TextOrTokens),
    Many(Vec<TextOrTokens>),
    Other,
}

impl<'de> Deserialize<'de> for PromptValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PromptVisitor)
    }
}

struct PromptVisitor;

impl<'de> Visitor<'de> for PromptVisitor {
    type Value = PromptValue;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<PromptValue, E> {
        Ok(PromptValue::One(TextOrTokens::Text(text.into())))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<PromptValue, E> {
        Ok(number.try_into().map_or(PromptValue::Other, PromptValue::TokenId))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<PromptValue, A::Error> {
        let (mut ids, mut prompts, mut has_other) = (Vec::new(), Vec::new(), false);
        while let Some(item) = items.next_element()? {
            match item {
                PromptValue::TokenId(id) => ids.push(id),
                PromptValue::One(prompt) => prompts.push(prompt),
                PromptValue::Many(_) | PromptValue::Other => has_other = true,
            }
        }
        Ok(match (has_other, ids.is_empty(), prompts.is_empty()) {
            (false, _, true) => PromptValue::One(TextOrTokens::Tokens(ids)),
            (false, true, false) => PromptValue::Many(prompts),
            _ => PromptValue::Other,
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<PromptValue, A::Error> {
        IgnoredAny.visit_map(entries).map(|_| PromptValue::Other)
    }

    fn visit_i64<E: Error>(self, _: i64) -> Result<PromptValue, E> {
        Ok(PromptValue::Other)
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<PromptValue, E> {
        Ok(PromptValue::Other)
    }

    fn visit_bool<E: Error>(self, _: bool) -> Result<PromptValue, E> {
        Ok(PromptValue::Other)
    }

    fn visit_unit<E: Error>(self) -> Result<PromptValue, E> {
        Ok(PromptValue::Other)
    }
}

impl From<TextOrTokens> for Prompt {
    fn from(prompt: TextOrTokens) -> Self {
        match prompt {
            TextOrTokens::Text(text) => Self::Text(text),
            TextOrTokens::Tokens(ids) => Self::Tokens(ids),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct LogprobsAndEcho {
    /// Report each token's log-probability, and those of this many of the likeliest tokens.
    #[schemars(range(max = MAX_LOGPROBS))]
    pub(super) logprobs: Option<usize>,
    /// Put the prompt in front of the reply.
    #[serde(default)]
    pub(super) echo: bool,
}

impl LogprobsAndEcho {
    pub(super) fn parse(body: &JsonBody) -> Result<Self, ServiceError> {
        let fields: Self = body.fields()?;
        check_logprobs_count("logprobs", fields.logprobs)?;
        Ok(fields)
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct SuffixField {
    /// On a diffusion model, the text that follows the tokens to generate.
    suffix: Option<TextOrTokens>,
}

/// Reads `suffix`. An empty suffix counts as none, because some clients always send one.
pub(super) fn parse_suffix(body: &JsonBody) -> Result<Option<Infill>, ServiceError> {
    Ok(match body.fields::<SuffixField>()?.suffix {
        Some(TextOrTokens::Text(text)) if text.is_empty() => None,
        Some(TextOrTokens::Tokens(ids)) if ids.is_empty() => None,
        suffix => suffix.map(|suffix| Infill::Suffix(suffix.into())),
    })
}
