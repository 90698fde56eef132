//! Turns the engine's events for one sequence into the deltas of one choice.
//!
//! Each token passes through the detokenizer, the stop strings, the reasoning parser and the
//! tool-call parser, in that order.

use std::collections::HashSet;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::Stream;
use gyre_engine::{Compute, Event, FinishReason, Token};

use super::delta::{ChoiceFinish, GeneratedToken, ScoredPrompt};
use super::output_format::OutputFormat;
use super::reply_memory::ChargedEvents;
use super::{ChoiceDelta, LanguageModel, ScoredToken, ServiceError, ThoughtTrace, ToolCall};
use crate::budget::Reservation;
use crate::metrics::SequenceMetrics;
use crate::text::{Detokenizer, ReasoningParser, StopScanner, StopStrings, ToolCallParser};

/// How generated tokens become text. All the samples of one prompt share it.
pub(super) struct OutputConfig {
    /// The prompt's tokens, and those of any text that was given for infilling.
    pub(super) prompt_tokens: usize,
    pub(super) echo: Option<EchoedPrompt>,
    /// Whether the output begins a text, as a chat turn does, and does not continue the prompt.
    /// Some tokenizers drop the leading space of a text's first token.
    pub(super) starts_new_text: bool,
    /// The given texts of an infill template, each with the number of generated tokens before it.
    pub(super) template_texts: Vec<(usize, String)>,
    pub(super) min_tokens: usize,
    pub(super) stop_tokens: HashSet<u32>,
    pub(super) stop_strings: StopStrings,
    pub(super) _stop_memory: Arc<Reservation>,
    pub(super) shows_stop_token: bool,
    pub(super) shows_special_tokens: bool,
    pub(super) shows_thoughts: bool,
    pub(super) format: Arc<OutputFormat>,
}

pub(super) struct EchoedPrompt {
    pub(super) text: String,
    /// Each token's id, with the character of `text` at which the token starts.
    pub(super) tokens: Vec<(u32, usize)>,
}

/// The stream of one choice's deltas.
pub(super) struct ChoiceStream {
    model: Arc<LanguageModel>,
    config: Arc<OutputConfig>,
    /// The engine's events. `None` once the choice has finished, which cancels the sequence.
    generation: Option<ChargedEvents>,
    /// The delta that is being filled, and that will be sent next.
    pending: ChoiceDelta,
    detokenizer: Detokenizer,
    stop_scanner: StopScanner,
    reasoning_parser: Option<ReasoningParser>,
    tool_call_parser: Option<ToolCallParser>,
    /// A latent model's thoughts since its last token. They are reported with its next token.
    pending_thoughts: Vec<ThoughtTrace>,
    num_output_tokens: usize,
    /// The characters so far, echo included, which is the text offset of the next token.
    num_chars: usize,
    metrics: SequenceMetrics,
}

impl ChoiceStream {
    pub(super) fn new(
        model: Arc<LanguageModel>,
        config: Arc<OutputConfig>,
        index: usize,
        generation: ChargedEvents,
        arrival_time: Instant,
    ) -> Self {
        let format = &config.format;
        Self {
            generation: Some(generation),
            pending: ChoiceDelta { index, is_first: true, ..ChoiceDelta::default() },
            // A grammar has checked every byte, so a constrained answer keeps its leading space.
            detokenizer: Detokenizer::new(config.starts_new_text && !format.is_fully_constrained),
            stop_scanner: config.stop_strings.scanner(),
            reasoning_parser: format.reasoning_parser(),
            tool_call_parser: format.tool_call_parser(),
            pending_thoughts: Vec::new(),
            num_output_tokens: 0,
            num_chars: 0,
            metrics: SequenceMetrics::new(
                model.metrics.clone(),
                arrival_time,
                config.prompt_tokens,
            ),
            model,
            config,
        }
    }

    /// The prompt tokens that the prefix cache has supplied, and that no delta has yet reported.
    pub(super) fn unreported_cached_tokens(&self) -> usize {
        self.pending.cached_tokens
    }

    /// Adds one of the engine's events to the pending delta. `None` means that the engine has gone.
    fn handle_event(
        &mut self,
        event: Option<Result<Event, ServiceError>>,
    ) -> Result<(), ServiceError> {
        let event =
            event.unwrap_or_else(|| Err(ServiceError::Failed("the engine has stopped".into())));
        match event.map_err(|error| self.fail(error))? {
            Event::Started => {
                self.metrics.record_admission();
                if self.model.engine.capacity().prefix_cache_pages.is_some() {
                    self.metrics.record_prefix_lookup();
                }
            }
            Event::Cached { tokens, .. } => {
                self.pending.cached_tokens += tokens;
                self.metrics.record_prefix_hit(tokens);
            }
            Event::Prompt(scores) => self.pending.prompt_tokens.add_scores(&scores),
            Event::Step(step) => self.pending.steps.push(step),
            Event::Thoughts(thoughts) => {
                let tokenizer = &self.model.tokenizer;
                let traces = thoughts.iter().map(|thought| ThoughtTrace::new(thought, tokenizer));
                self.pending_thoughts.extend(traces);
            }
            Event::Token(token) => self.push_token(token),
            Event::Finished(finish) if finish.reason == FinishReason::DeadEnd => {
                let error = self.config.format.dead_end_error();
                return Err(self.fail(error));
            }
            Event::Finished(finish) => {
                self.flush_text();
                self.finish(finish.reason, finish.compute);
            }
            Event::Failed { reason, .. } => return Err(self.fail(ServiceError::Failed(reason))),
            _ => {}
        }
        Ok(())
    }

    /// Whether the pending delta holds anything that is worth sending by itself.
    fn has_output(&self) -> bool {
        let reveals_tokens = self.pending.steps.iter().any(|step| !step.revealed.is_empty());
        reveals_tokens || !self.pending.tokens.is_empty() || self.pending.finish.is_some()
    }

    fn push_echo(&mut self) {
        let Some(echo) = &self.config.echo else { return };
        self.pending.prompt_tokens = ScoredPrompt::unscored(&echo.tokens);
        self.pending.text.clone_from(&echo.text);
        self.pending.echoed_bytes = echo.text.len();
        self.num_chars = echo.text.chars().count();
    }

    fn push_token(&mut self, Token { score, loops, step, compute, .. }: Token) {
        self.metrics.record_token(loops, compute);
        if self.num_output_tokens == 0 {
            self.push_template_texts();
        }
        self.num_output_tokens += 1;

        let text = if self.is_hidden(score.id) {
            String::new()
        } else {
            self.detokenizer.push(&self.model.tokenizer, score.id)
        };
        let scored = ScoredToken {
            id: score.id,
            text_offset: self.num_chars,
            logprob: Some(score.logprob),
            top_logprobs: score.top,
        };
        self.num_chars += text.chars().count();

        let may_stop = self.num_output_tokens > self.config.min_tokens;
        let (text, hit_stop_string) = self.stop_scanner.push(&text, may_stop);
        // The tags that open and close the think block count as reasoning too.
        let was_thinking = self.is_thinking();
        self.push_text(&text, hit_stop_string);
        let is_reasoning = was_thinking || self.is_thinking();

        let thoughts =
            self.config.shows_thoughts.then(|| std::mem::take(&mut self.pending_thoughts));
        self.pending.tokens.push(GeneratedToken { scored, loops, step, thoughts, is_reasoning });
        self.push_template_texts();

        if hit_stop_string || self.tool_call_parser.as_ref().is_some_and(ToolCallParser::is_done) {
            // The engine may have run ahead, by an amount that depends on timing. Reporting the
            // cost up to this token keeps the usage reproducible.
            self.finish(FinishReason::Stop, compute);
        }
    }

    /// Whether this token adds no text to the reply.
    fn is_hidden(&self, id: u32) -> bool {
        let config = &self.config;
        let is_hidden_stop_token = config.stop_tokens.contains(&id) && !config.shows_stop_token;
        let is_hidden_special_token = self.model.tokenizer.is_special(id)
            && !config.shows_special_tokens
            && !config.format.tag_tokens.contains(&id);
        is_hidden_stop_token || is_hidden_special_token
    }

    /// Writes the texts of an infill template that come right after the tokens generated so far.
    fn push_template_texts(&mut self) {
        let texts = &self.config.template_texts;
        let start = texts.partition_point(|(after, _)| *after < self.num_output_tokens);
        let end = texts.partition_point(|(after, _)| *after <= self.num_output_tokens);
        for (_, text) in &texts[start..end] {
            let text = self.detokenizer.finish() + text;
            self.num_chars += text.chars().count();
            self.pending.text += &text;
        }
    }

    /// Passes on the text that the stop scanner and the detokenizer have held back.
    fn flush_text(&mut self) {
        let text = self.stop_scanner.finish() + &self.detokenizer.finish();
        self.push_text(&text, true);
    }

    /// Sorts text into reasoning and answer. `is_last` says that no more text will follow.
    fn push_text(&mut self, text: &str, is_last: bool) {
        match &mut self.reasoning_parser {
            Some(parser) => {
                let split = parser.push(text, is_last);
                self.pending.reasoning += &split.reasoning;
                self.push_answer_text(&split.answer);
            }
            None => self.push_answer_text(text),
        }
    }

    /// Sorts the answer's text into content and tool calls.
    fn push_answer_text(&mut self, text: &str) {
        let Some(parser) = &mut self.tool_call_parser else {
            self.pending.text += text;
            return;
        };
        let first_index = parser.num_calls();
        let parsed = parser.push(text);
        self.pending.text += &parsed.text;
        for (index, function) in (first_index..).zip(parsed.calls) {
            let id = format!("call_{:032x}", rand::random::<u128>());
            self.pending.tool_calls.push(ToolCall { index, id, function });
        }
    }

    fn is_thinking(&self) -> bool {
        self.reasoning_parser.as_ref().is_some_and(ReasoningParser::is_thinking)
    }

    fn finish(&mut self, reason: FinishReason, compute: Compute) {
        self.generation = None;
        self.metrics.finish(reason, compute);
        let mut calls_tools = false;
        if let Some(parser) = &mut self.tool_call_parser
            && let Some(policy) = &self.config.format.tool_policy
        {
            let is_truncated = reason == FinishReason::Length;
            self.pending.text += &parser.finish(is_truncated);
            calls_tools = parser.num_calls() > 0 && !policy.names_function;
        }
        let stop_string = self.stop_scanner.take_matched_string();
        self.pending.finish = Some(ChoiceFinish { reason, stop_string, calls_tools, compute });
    }

    fn fail(&mut self, error: ServiceError) -> ServiceError {
        self.generation = None;
        self.metrics.fail();
        error
    }
}

impl Stream for ChoiceStream {
    type Item = Result<ChoiceDelta, ServiceError>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        while let Some(generation) = &mut self.generation {
            let event = ready!(generation.poll_recv(context));
            // The echo is copied in only when the first event arrives, so that the many choices
            // which may wait in the queue do not each hold a copy of their prompt.
            if self.pending.is_first && self.pending.prompt_tokens.is_empty() {
                self.push_echo();
            }
            self.handle_event(event)?;
            if self.has_output() {
                let empty = ChoiceDelta { index: self.pending.index, ..ChoiceDelta::default() };
                return Poll::Ready(Some(Ok(std::mem::replace(&mut self.pending, empty))));
            }
        }
        Poll::Ready(None)
    }
}
