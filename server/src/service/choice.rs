//! One sequence of a reply: the engine's events in, text out.

use std::collections::HashSet;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::Stream;
use gyre_engine::{Compute, Event, FinishReason, Generation, Token};

use super::form::Form;
use super::reply::{ChoiceFinish, GeneratedToken, ToolCall};
use super::{ChoiceDelta, LanguageModel, ScoredToken, ServiceError, ThoughtTrace};
use crate::metrics::SequenceMetrics;
use crate::text::{Detokenizer, ReasoningSplitter, StopScanner, StopStrings, ToolCallParser};

/// How the tokens that follow one prompt become text.
pub(super) struct Plan {
    pub(super) prompt_tokens: usize,
    pub(super) echo: Option<Echo>,
    /// Whether the reply is a text of its own, rather than the rest of the prompt.
    pub(super) starts_text: bool,
    /// A template's texts, each after so many tokens.
    pub(super) woven: Vec<(usize, String)>,
    pub(super) min_tokens: usize,
    pub(super) stop_tokens: HashSet<u32>,
    pub(super) stop_strings: StopStrings,
    pub(super) shows_stop_token: bool,
    pub(super) shows_special: bool,
    pub(super) shows_thoughts: bool,
    pub(super) form: Arc<Form>,
}

pub(super) struct Echo {
    pub(super) text: String,
    /// Each token, with the character at which it starts.
    pub(super) tokens: Vec<(u32, usize)>,
}

pub(super) struct Choice {
    model: Arc<LanguageModel>,
    plan: Arc<Plan>,
    /// `None` once the choice has ended.
    generation: Option<Generation>,
    /// What the next delta holds so far.
    next: ChoiceDelta,
    detokenizer: Detokenizer,
    stop: StopScanner,
    reasoning: Option<ReasoningSplitter>,
    calls: Option<ToolCallParser>,
    /// Those before the next token.
    thoughts: Vec<ThoughtTrace>,
    tokens: usize,
    chars: usize,
    metrics: SequenceMetrics,
}

impl Choice {
    pub(super) fn new(
        model: Arc<LanguageModel>,
        plan: Arc<Plan>,
        index: usize,
        generation: Generation,
        arrived: Instant,
    ) -> Self {
        Self {
            generation: Some(generation),
            next: ChoiceDelta { index, is_first: true, ..ChoiceDelta::default() },
            detokenizer: Detokenizer::new(plan.starts_text && !plan.form.is_exact),
            stop: plan.stop_strings.scanner(),
            reasoning: plan.form.splitter(),
            calls: plan
                .form
                .calling
                .as_ref()
                .map(|calling| ToolCallParser::new(calling.toolbox.clone())),
            thoughts: Vec::new(),
            tokens: 0,
            chars: 0,
            metrics: SequenceMetrics::new(model.metrics.clone(), arrived, plan.prompt_tokens),
            model,
            plan,
        }
    }

    /// The prompt tokens that the prefix cache has supplied, and that no delta has yet reported.
    pub(super) fn unreported_cached_tokens(&self) -> usize {
        self.next.cached_tokens
    }

    fn echo(&mut self) {
        let Some(echo) = &self.plan.echo else { return };
        let unscored = |&(id, offset)| ScoredToken {
            id,
            text_offset: offset,
            logprob: None,
            top_logprobs: Vec::new(),
        };
        self.next.prompt_tokens = echo.tokens.iter().map(unscored).collect();
        self.next.text.clone_from(&echo.text);
        self.next.echoed_bytes = echo.text.len();
        self.chars = echo.text.chars().count();
    }

    fn token(&mut self, Token { score, loops, step, compute, .. }: Token) {
        self.metrics.record_token(loops, compute);
        if self.tokens == 0 {
            self.weave();
        }
        self.tokens += 1;
        let (plan, tokenizer, id) = (&self.plan, &self.model.tokenizer, score.id);
        let hidden = (plan.stop_tokens.contains(&id) && !plan.shows_stop_token)
            || (tokenizer.is_special(id) && !plan.shows_special && !plan.form.tags.contains(&id));
        let text = if hidden { String::new() } else { self.detokenizer.push(tokenizer, id) };
        let piece = ScoredToken {
            id,
            text_offset: self.chars,
            logprob: Some(score.logprob),
            top_logprobs: score.top,
        };
        self.chars += text.chars().count();

        let (text, stopped) = self.stop.push(&text, self.tokens > plan.min_tokens);
        let was_thinking = self.is_thinking();
        self.write(&text, stopped);
        let reasoning = was_thinking || self.is_thinking();
        let thoughts = self.plan.shows_thoughts.then(|| std::mem::take(&mut self.thoughts));
        self.next.tokens.push(GeneratedToken { scored: piece, loops, step, thoughts, reasoning });
        self.weave();
        if stopped || self.calls.as_ref().is_some_and(ToolCallParser::is_done) {
            // The engine may be further on, by an amount that depends on timing: report this token.
            self.end(FinishReason::Stop, compute);
        }
    }

    /// Writes the texts of a template that follow the tokens so far.
    fn weave(&mut self) {
        let first = self.plan.woven.partition_point(|(after, _)| *after < self.tokens);
        for (_, text) in
            self.plan.woven[first..].iter().take_while(|(after, _)| *after == self.tokens)
        {
            let text = self.detokenizer.finish() + text;
            self.chars += text.chars().count();
            self.next.text += &text;
        }
    }

    fn finish(&mut self, reason: FinishReason, compute: Compute) {
        let text = self.stop.finish() + &self.detokenizer.finish();
        self.write(&text, true);
        self.end(reason, compute);
    }

    fn end(&mut self, reason: FinishReason, compute: Compute) {
        self.generation = None;
        self.metrics.finish(reason, compute);
        let mut calls_tools = false;
        if let (Some(parser), Some(calling)) = (&mut self.calls, &self.plan.form.calling) {
            self.next.text += &parser.finish(reason == FinishReason::Length);
            calls_tools = parser.calls() > 0 && !calling.named;
        }
        self.next.finish =
            Some(ChoiceFinish { reason, stop_string: self.stop.found(), calls_tools, compute });
    }

    fn fail(&mut self, error: ServiceError) -> ServiceError {
        self.generation = None;
        self.metrics.fail();
        error
    }

    fn is_thinking(&self) -> bool {
        self.reasoning.as_ref().is_some_and(ReasoningSplitter::is_thinking)
    }

    fn write(&mut self, text: &str, last: bool) {
        match &mut self.reasoning {
            Some(splitter) => {
                let split = splitter.push(text, last);
                self.next.reasoning += &split.reasoning;
                self.answer(&split.answer);
            }
            None => self.answer(text),
        }
    }

    fn answer(&mut self, text: &str) {
        let Some(parser) = &mut self.calls else { return self.next.text += text };
        let (earlier, parsed) = (parser.calls(), parser.push(text));
        self.next.text += &parsed.text;
        self.next.tool_calls.extend((earlier..).zip(parsed.calls).map(|(index, call)| ToolCall {
            index,
            id: format!("call_{:032x}", rand::random::<u128>()),
            function: call,
        }));
    }

    /// Takes in an event, and says whether it completes a delta.
    fn handle(&mut self, event: Option<Event>) -> Result<bool, ServiceError> {
        let Some(event) = event else {
            return Err(self.fail(ServiceError::Failed("the engine has stopped".into())));
        };
        match event {
            Event::Started => {
                let looks_up = self.model.engine.capacity().prefix_cache_pages.is_some();
                self.metrics.record_admission();
                if looks_up {
                    self.metrics.record_prefix_lookup();
                }
            }
            Event::Cached { tokens, .. } => {
                self.next.cached_tokens += tokens;
                self.metrics.record_prefix_hit(tokens);
            }
            Event::Prompt(scores) => {
                for (piece, score) in self.next.prompt_tokens.iter_mut().skip(1).zip(scores) {
                    (piece.logprob, piece.top_logprobs) = (Some(score.logprob), score.top);
                }
            }
            Event::Step(step) => self.next.steps.push(step),
            Event::Thoughts(thoughts) => {
                let tokenizer = &self.model.tokenizer;
                self.thoughts
                    .extend(thoughts.iter().map(|thought| ThoughtTrace::of(thought, tokenizer)));
            }
            Event::Token(token) => self.token(token),
            Event::Finished(finish) if finish.reason == FinishReason::DeadEnd => {
                let error = self.plan.form.dead_end();
                return Err(self.fail(error));
            }
            Event::Finished(finish) => self.finish(finish.reason, finish.compute),
            Event::Failed { reason, .. } => return Err(self.fail(ServiceError::Failed(reason))),
            _ => {}
        }
        let revealed = self.next.steps.iter().any(|step| !step.revealed.is_empty());
        Ok(revealed || !self.next.tokens.is_empty() || self.next.finish.is_some())
    }
}

impl Stream for Choice {
    type Item = Result<ChoiceDelta, ServiceError>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        while let Some(generation) = &mut self.generation {
            let event = ready!(generation.poll_recv(context));
            // Not sooner: a queued choice should hold no copy of its prompt.
            if self.next.is_first && self.next.prompt_tokens.is_empty() {
                self.echo();
            }
            if self.handle(event)? {
                let fresh = ChoiceDelta { index: self.next.index, ..ChoiceDelta::default() };
                return Poll::Ready(Some(Ok(std::mem::replace(&mut self.next, fresh))));
            }
        }
        Poll::Ready(None)
    }
}
