//! The form of a reply: its reasoning, its answer and its calls, and the grammar that enforces them.

use std::sync::Arc;

use super::chat::Thinking;
use super::tools::Calling;
use super::{Conversation, LanguageModel, RequestParams, ServiceError};
use crate::grammar::{self, Grammar, Outline, Thought};
use crate::text::{ReasoningSplitter, THINK_TAGS};

pub(super) struct Form {
    pub(super) grammar: Option<Arc<Grammar>>,
    pub(super) calling: Option<Calling>,
    /// The grammar has a say in every byte of the answer, so a first token keeps its space.
    pub(super) is_exact: bool,
    /// Special or not, these tokens have a text.
    pub(super) tags: Vec<u32>,
    thought: Thought,
}

impl LanguageModel {
    pub(super) fn form(
        &self,
        params: &RequestParams,
        conversation: Option<&Conversation>,
        thinking: Option<Thinking>,
    ) -> Result<Arc<Form>, ServiceError> {
        let shape = params.shape()?;
        let calling = match conversation.zip(self.chat.as_ref()) {
            Some((conversation, chat)) => conversation.calling(chat.template.call_format)?,
            None => None,
        };
        let toolbox = calling.as_ref().map(|calling| &*calling.toolbox);
        let is_exact = shape.is_some() || toolbox.is_some_and(|toolbox| toolbox.required);
        let thought = match thinking {
            Some(Thinking::Open) => Thought::Open,
            // Reasoning that nobody expects could use up the tokens that were meant for the data.
            Some(Thinking::Unasked) if is_exact => Thought::None,
            Some(_) => Thought::Optional,
            None => Thought::None,
        };

        let mut grammar = None;
        if is_exact || calling.as_ref().is_some_and(|calling| calling.enforced) {
            let answer = shape.as_ref().map(|(field, shape)| (*field, shape));
            let compiled =
                self.compiler.compile(&self.tokenizer, &Outline { thought, answer, toolbox });
            let compiled = compiled.map_err(|error| ServiceError::Failed(format!("{error:#}")))?;
            grammar = Some(
                compiled
                    .map_err(|unusable| ServiceError::invalid(unusable.field, unusable.reason))?,
            );
        }
        let tags = match thought {
            _ if is_exact || calling.is_some() => grammar::tags(&self.tokenizer).collect(),
            Thought::None => Vec::new(),
            _ => THINK_TAGS.iter().filter_map(|tag| self.tokenizer.token_id(tag)).collect(),
        };
        Ok(Arc::new(Form { grammar, calling, is_exact, tags, thought }))
    }
}

impl Form {
    /// For a reply that may reason.
    pub(super) fn splitter(&self) -> Option<ReasoningSplitter> {
        let is_data = self.is_exact || self.calling.is_some();
        let new = if is_data { ReasoningSplitter::verbatim } else { ReasoningSplitter::new };
        (self.thought != Thought::None).then(|| new(self.thought == Thought::Open))
    }

    /// The request's fault, and not to be tried again.
    pub(super) fn dead_end(&self) -> ServiceError {
        let field = self.grammar.as_ref().map_or("response_format", |grammar| grammar.field);
        let reason = "the reply reached a point that no token can continue, or where finding those \
                      that can is too costly";
        ServiceError::invalid(field, reason)
    }
}
