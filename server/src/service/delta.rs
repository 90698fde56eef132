//! The pieces that a reply is streamed in.

use gyre_engine::{Compute, FinishReason, Score, Step};

use super::ThoughtTrace;
use crate::text::ParsedCall;

/// What one choice has produced since its last delta. Appending all the deltas of a choice gives
/// one delta that holds the whole choice.
#[derive(Default)]
pub(crate) struct ChoiceDelta {
    /// The index of the choice: all samples of the first prompt come first.
    pub(crate) index: usize,
    /// Whether this is the choice's first delta. None is sent before there is output to report.
    pub(crate) is_first: bool,
    pub(crate) text: String,
    /// How many bytes at the start of `text` are the echoed prompt.
    pub(crate) echoed_bytes: usize,
    /// Text from inside the think block, which is not part of `text`.
    pub(crate) reasoning: String,
    pub(crate) tool_calls: Vec<ToolCall>,
    /// The prompt's tokens, if the prompt is echoed.
    pub(crate) prompt_tokens: ScoredPrompt,
    /// The new tokens. A token's text may come in a later delta, or be cut off by a stop string.
    pub(crate) tokens: Vec<GeneratedToken>,
    /// A diffusion model's steps, if the request asked for them. A token that a step reveals also
    /// appears in `tokens`, once every token before it is known.
    pub(crate) steps: Vec<Step>,
    /// Set in the choice's last delta.
    pub(crate) finish: Option<ChoiceFinish>,
    /// Prompt tokens that were found in the prefix cache, and that no earlier delta has reported.
    pub(crate) cached_tokens: usize,
}

/// A token of the prompt or of the output, with its logprobs.
pub(crate) struct ScoredToken<Top = Vec<(u32, f32)>> {
    pub(crate) id: u32,
    /// The number of characters before this token in the choice's text.
    pub(crate) text_offset: usize,
    /// `None` for a prompt's first token, which nothing predicts, and for an unscored prompt.
    pub(crate) logprob: Option<f32>,
    /// The likeliest tokens at this position, as ids with their logprobs.
    pub(crate) top_logprobs: Top,
}

/// A [`ScoredToken`] that borrows its list.
pub(crate) type ScoredTokenRef<'a> = ScoredToken<&'a [(u32, f32)]>;

/// The tokens of an echoed prompt. One reply may have millions, so they share two allocations.
#[derive(Default)]
pub(crate) struct ScoredPrompt {
    tokens: Vec<PromptToken>,
    /// The likeliest tokens of every position, one list after another.
    top_logprobs: Vec<(u32, f32)>,
}

struct PromptToken {
    id: u32,
    text_offset: u32,
    logprob: Option<f32>,
    num_top_logprobs: u32,
}

impl ScoredToken {
    pub(crate) fn as_ref(&self) -> ScoredTokenRef<'_> {
        let &Self { id, text_offset, logprob, ref top_logprobs } = self;
        ScoredToken { id, text_offset, logprob, top_logprobs }
    }
}

impl ScoredPrompt {
    /// `tokens` are the ids, each with its text offset.
    pub(super) fn unscored(tokens: &[(u32, usize)]) -> Self {
        let token = |&(id, text_offset): &(u32, usize)| PromptToken {
            id,
            text_offset: text_offset as u32,
            logprob: None,
            num_top_logprobs: 0,
        };
        Self { tokens: tokens.iter().map(token).collect(), top_logprobs: Vec::new() }
    }

    /// Nothing predicts the first token, so `scores` begin with the second.
    pub(super) fn add_scores(&mut self, scores: &[Score]) {
        self.top_logprobs.reserve_exact(scores.iter().map(|score| score.top.len()).sum());
        for (token, score) in self.tokens.iter_mut().skip(1).zip(scores) {
            token.logprob = Some(score.logprob);
            token.num_top_logprobs = score.top.len() as u32;
            self.top_logprobs.extend(&score.top);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.tokens.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tokens.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = ScoredTokenRef<'_>> {
        let mut later_lists = &self.top_logprobs[..];
        self.tokens.iter().map(
            move |&PromptToken { id, text_offset, logprob, num_top_logprobs }| {
                let top_logprobs;
                (top_logprobs, later_lists) = later_lists.split_at(num_top_logprobs as usize);
                ScoredToken { id, text_offset: text_offset as usize, logprob, top_logprobs }
            },
        )
    }
}

pub(crate) struct GeneratedToken {
    pub(crate) scored: ScoredToken,
    /// How many loops of the model's core this token took.
    pub(crate) loops: u32,
    /// On a diffusion model, the step that revealed this token.
    pub(crate) step: u32,
    /// The thoughts that a latent model had before this token, if the request asked for a trace.
    pub(crate) thoughts: Option<Vec<ThoughtTrace>>,
    /// Whether the token belongs to the think block, and so counts as a reasoning token.
    pub(super) is_reasoning: bool,
}

/// A complete tool call. Calls are never streamed in parts.
pub(crate) struct ToolCall {
    /// The position of this call among the calls of its choice.
    pub(crate) index: usize,
    pub(crate) id: String,
    pub(crate) function: ParsedCall,
}

/// Why a choice ended, and what it cost.
pub(crate) struct ChoiceFinish {
    pub(crate) reason: FinishReason,
    /// The stop string that ended the choice, if one did.
    pub(crate) stop_string: Option<String>,
    /// Whether the model chose to call tools, which OpenAI's API reports as the finish reason
    /// `tool_calls`. A call of the function that `tool_choice` named does not count.
    pub(crate) calls_tools: bool,
    pub(super) compute: Compute,
}

impl ChoiceDelta {
    pub(crate) fn append(&mut self, next: Self) {
        self.index = next.index;
        self.is_first |= next.is_first;
        self.text += &next.text;
        self.echoed_bytes += next.echoed_bytes;
        self.reasoning += &next.reasoning;
        self.tool_calls.extend(next.tool_calls);
        if next.is_first {
            self.prompt_tokens = next.prompt_tokens;
        }
        self.tokens.extend(next.tokens);
        self.steps.extend(next.steps);
        self.finish = next.finish;
        self.cached_tokens += next.cached_tokens;
    }
}
