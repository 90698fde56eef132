//! The `logprobs` object of OpenAI's completions API, which `/generate` returns too.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

use super::json_reply::LazyList;
use super::reply_parts::clamp_logprob;
use crate::service::{ChoiceDelta, ScoredTokenRef};
use crate::text::Tokenizer;

/// Parallel lists, with an entry for each echoed and each generated token, an end token included.
#[derive(Serialize, JsonSchema)]
pub(super) struct CompletionLogprobs<'a> {
    tokens: LazyList<'a, Cow<'a, str>>,
    token_logprobs: LazyList<'a, Option<f32>>,
    #[schemars(with = "Vec<Option<BTreeMap<String, f32>>>")]
    top_logprobs: LazyList<'a, Option<TopLogprobs<'a>>>,
    text_offset: LazyList<'a, usize>,
}

impl<'a> CompletionLogprobs<'a> {
    pub(super) fn of(delta: &'a ChoiceDelta, tokenizer: &'a Tokenizer) -> Self {
        let token_text = move |id| tokenizer.token_text(id);
        Self {
            tokens: for_each_token(delta, move |token| token_text(token.id)),
            token_logprobs: for_each_token(delta, |token| token.logprob.map(clamp_logprob)),
            top_logprobs: for_each_token(delta, move |token| TopLogprobs::of(token, token_text)),
            text_offset: for_each_token(delta, |token| token.text_offset),
        }
    }
}

fn for_each_token<'a, T: 'a>(
    delta: &'a ChoiceDelta,
    entry: impl Fn(ScoredTokenRef<'a>) -> T + Copy + 'a,
) -> LazyList<'a, T> {
    LazyList::new(move || {
        let generated = delta.tokens.iter().map(|token| token.scored.as_ref());
        delta.prompt_tokens.iter().chain(generated).map(entry)
    })
}

/// The likeliest tokens at a position and the chosen one, serialised as a map from text to logprob.
struct TopLogprobs<'a>(Vec<(Cow<'a, str>, f32)>);

impl<'a> TopLogprobs<'a> {
    /// `None` for a token without a logprob, which is the first of a prompt.
    fn of(token: ScoredTokenRef, token_text: impl Fn(u32) -> Cow<'a, str>) -> Option<Self> {
        let chosen = (token.id, token.logprob?);
        let mut entries: Vec<(Cow<str>, f32)> = Vec::with_capacity(token.top_logprobs.len() + 1);
        for &(id, logprob) in token.top_logprobs.iter().chain([&chosen]) {
            // Tokens that are parts of characters all have the text U+FFFD. The likeliest comes
            // first and keeps the key, because evaluators find the greedy token by the maximum.
            let text = token_text(id);
            if entries.iter().all(|(taken, _)| *taken != text) {
                entries.push((text, clamp_logprob(logprob)));
            }
        }
        Some(Self(entries))
    }
}

impl Serialize for TopLogprobs<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(text, logprob)| (text, logprob)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The JSON for a position where token 3 was chosen, though tokens 1 and 2 were likelier.
    fn top_logprobs_json(chosen_logprob: f32, token_text: fn(u32) -> String) -> String {
        let token = ScoredTokenRef {
            id: 3,
            text_offset: 0,
            logprob: Some(chosen_logprob),
            top_logprobs: &[(1, -0.1), (2, -3.0)],
        };
        serde_json::to_string(&TopLogprobs::of(token, |id| token_text(id).into())).unwrap()
    }

    #[test]
    fn a_logprob_that_is_not_finite_is_clamped() {
        for logprob in [f32::NEG_INFINITY, f32::NAN] {
            let json = top_logprobs_json(logprob, |id| id.to_string());
            assert_eq!(json, r#"{"1":-0.1,"2":-3.0,"3":-9999.0}"#);
        }
    }

    #[test]
    fn the_likeliest_of_tokens_with_the_same_text_is_kept() {
        assert_eq!(top_logprobs_json(-5.0, |_| "?".into()), r#"{"?":-0.1}"#);
    }
}
