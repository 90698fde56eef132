//! The request fields that go with a raw prompt, as opposed to a chat. Several routes share them.

use schemars::JsonSchema;
use serde::Deserialize;

use super::body::JsonBody;
use super::generation::check_logprobs_count;
use crate::service::{Infill, MAX_LOGPROBS, Prompt, ServiceError};

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string or a list of token ids")]
pub(super) enum TextOrTokens {
    Text(String),
    Tokens(Vec<u32>),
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
