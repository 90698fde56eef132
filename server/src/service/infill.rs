//! Text that stands after or between the tokens to generate.

use gyre_engine::Request;

use super::{LanguageModel, Prompt, ServiceError};
use crate::text::Detokenizer;

pub(crate) enum Infill {
    /// It follows the last token, and is no part of the reply.
    Suffix(Prompt),
    /// Each piece follows so many tokens. The reply is the whole text, the prompt included.
    Template { pieces: Vec<(usize, Prompt)>, gaps: usize },
}

/// A part of a template, as it is written.
pub(crate) enum InfillPart {
    Given(Box<Prompt>),
    Gap(usize),
}

impl Infill {
    /// The template's prompt, which may be empty, and the rest of it.
    pub(crate) fn template(parts: Vec<InfillPart>) -> Result<(Prompt, Self), ServiceError> {
        let (mut pieces, mut gaps) = (Vec::new(), 0usize);
        for part in parts {
            match part {
                InfillPart::Given(piece) => pieces.push((gaps, *piece)),
                InfillPart::Gap(0) => {
                    return Err(ServiceError::invalid("template", "a gap has at least 1 token"));
                }
                InfillPart::Gap(len) => {
                    // A word's token brings the space before it.
                    if let Some((after, Prompt::Text(text))) = pieces.last_mut()
                        && *after == gaps
                        && text.ends_with(' ')
                    {
                        text.pop();
                    }
                    gaps = gaps.saturating_add(len);
                }
            }
        }
        if gaps == 0 {
            return Err(ServiceError::invalid(
                "template",
                "it has no gap: give a number of tokens between its texts",
            ));
        }
        let prompt = match pieces.first() {
            Some((0, _)) => pieces.remove(0).1,
            _ => Prompt::Text(String::new()),
        };
        Ok((prompt, Self::Template { pieces, gaps }))
    }

    pub(super) fn field(&self) -> &'static str {
        if matches!(self, Self::Suffix(_)) { "suffix" } else { "template" }
    }

    /// Adds it to a request.
    pub(super) fn apply(
        &self,
        model: &LanguageModel,
        request: &mut Request,
    ) -> Result<(), ServiceError> {
        let ids = |piece: &Prompt| model.continuation(piece, self.field());
        match self {
            Self::Suffix(suffix) => {
                let missing =
                    || ServiceError::invalid("suffix", "needs max_tokens, the length of the gap");
                request.known = vec![(request.max_tokens.ok_or_else(missing)?, ids(suffix)?)];
            }
            Self::Template { pieces, gaps } => {
                // An end token in one gap would leave the others unfilled.
                (request.max_tokens, request.min_tokens) = (Some(*gaps), *gaps);
                let known = pieces.iter().map(|(after, piece)| Ok((*after, ids(piece)?)));
                request.known = known.collect::<Result<_, ServiceError>>()?;
            }
        }
        Ok(())
    }

    /// The texts that go into the reply, each after so many tokens.
    pub(super) fn woven(&self, model: &LanguageModel, prompt: &Prompt) -> Vec<(usize, String)> {
        let Self::Template { pieces, .. } = self else { return Vec::new() };
        let text = |piece: &Prompt| match piece {
            Prompt::Text(text) => text.clone(),
            Prompt::Tokens(ids) => Detokenizer::decode(&model.tokenizer, ids).0,
            Prompt::Chat(_) => String::new(),
        };
        let pieces = pieces.iter().map(|(after, piece)| (*after, text(piece)));
        [(0, text(prompt))].into_iter().chain(pieces).collect()
    }
}
