//! What a reply consists of (reasoning, an answer, tool calls), and the grammar that enforces it.

use super::chat::ThinkingState;
use super::tools::ToolPolicy;
use super::{Conversation, LanguageModel, RequestParams, ServiceError};
use crate::grammar::{self, GrammarError, GrammarOrder, GrammarSpec, ThinkBlock};
use crate::text::{ReasoningParser, THINK_TAGS, ToolCallParser};

pub(super) struct OutputFormat {
    /// The request field to blame if the reply's grammar comes to a dead end.
    grammar_field: &'static str,
    /// `None` if the reply can have no tool calls.
    pub(super) tool_policy: Option<ToolPolicy>,
    /// Whether the grammar governs every byte of the answer, as it does for structured output and
    /// for required tool calls.
    pub(super) is_fully_constrained: bool,
    /// The think and tool-call tags that the parsers must see. These tokens are detokenised even if
    /// they are special tokens.
    pub(super) tag_tokens: Vec<u32>,
    think_block: ThinkBlock,
}

impl LanguageModel {
    /// The format of a reply, and the grammar to compile for it unless the model may write anything.
    /// `conversation` and `thinking` are `None` unless the prompt is a chat.
    pub(super) fn output_format(
        &self,
        params: &RequestParams,
        conversation: Option<&Conversation>,
        thinking: Option<ThinkingState>,
    ) -> Result<(OutputFormat, Option<GrammarOrder>), ServiceError> {
        let answer = params.answer_constraint()?;
        let tool_policy = match conversation.zip(self.chat.as_ref()) {
            Some((conversation, chat)) => conversation.tool_policy(chat.template.call_format)?,
            None => None,
        };
        let tools = tool_policy.as_ref().map(|policy| policy.tools.clone());
        let is_fully_constrained =
            answer.is_some() || tools.as_ref().is_some_and(|tools| tools.call_required);
        let think_block = match thinking {
            Some(ThinkingState::Open) => ThinkBlock::AlreadyOpen,
            // Reasoning that nobody asked for could use up the tokens that were meant for the data.
            Some(ThinkingState::NotRequested) if is_fully_constrained => ThinkBlock::Absent,
            Some(_) => ThinkBlock::Optional,
            None => ThinkBlock::Absent,
        };

        let needs_grammar =
            is_fully_constrained || tool_policy.as_ref().is_some_and(|policy| policy.needs_grammar);
        let spec = GrammarSpec { think_block, answer, tools };
        let grammar_field = spec.field();
        let order = needs_grammar.then(|| GrammarOrder::new(spec)).transpose()?;
        let tag_tokens = if is_fully_constrained || tool_policy.is_some() {
            grammar::tag_tokens(&self.tokenizer).collect()
        } else if think_block == ThinkBlock::Absent {
            Vec::new()
        } else {
            THINK_TAGS.iter().filter_map(|tag| self.tokenizer.token_id(tag)).collect()
        };
        let format = OutputFormat {
            grammar_field,
            tool_policy,
            is_fully_constrained,
            tag_tokens,
            think_block,
        };
        Ok((format, order))
    }
}

impl From<GrammarError> for ServiceError {
    fn from(error: GrammarError) -> Self {
        match error {
            GrammarError::Invalid(invalid) => Self::invalid(invalid.field, invalid.reason),
            GrammarError::Budget(error) => error.into(),
            GrammarError::Failed(error) => Self::Failed(format!("{error:#}")),
        }
    }
}

impl OutputFormat {
    /// A parser for one choice, or `None` if the reply cannot have a think block.
    pub(super) fn reasoning_parser(&self) -> Option<ReasoningParser> {
        let parser = match self.think_block {
            ThinkBlock::Absent => return None,
            ThinkBlock::Optional => ReasoningParser::before_block(),
            ThinkBlock::AlreadyOpen => ReasoningParser::inside_block(),
        };
        let answer_is_data = self.is_fully_constrained || self.tool_policy.is_some();
        Some(if answer_is_data { parser.with_verbatim_answer() } else { parser })
    }

    /// A parser for one choice, or `None` if the reply cannot have tool calls.
    pub(super) fn tool_call_parser(&self) -> Option<ToolCallParser> {
        self.tool_policy.as_ref().map(|policy| ToolCallParser::new(policy.tools.clone()))
    }

    /// The error for a reply that its grammar does not let continue. It blames the request, so that
    /// clients do not retry it.
    pub(super) fn dead_end_error(&self) -> ServiceError {
        let reason = "the reply reached a point that no token can continue, or where finding those \
                      that can is too costly";
        ServiceError::invalid(self.grammar_field, reason)
    }
}
