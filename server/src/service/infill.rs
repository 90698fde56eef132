//! Infilling on a diffusion model: given text that stands after or between the tokens to generate.

use std::sync::Arc;

use gyre_engine::Request;

use super::{GenerationRequest, LanguageModel, Prompt, ServiceError};
use crate::text::Detokenizer;

#[derive(Clone)]
pub(crate) enum Infill {
    /// Text that follows the last generated token. The reply does not include it.
    Suffix(Prompt),
    /// Texts with gaps between them. The reply is the whole text: prompt, gaps and given texts.
    Template {
        /// The texts after the prompt, each with the number of generated tokens before it.
        texts: Vec<(usize, Prompt)>,
        /// The tokens to generate, over all gaps.
        gap_tokens: usize,
    },
}

/// One item of a request's `template` list.
pub(crate) enum InfillPart {
    Given(Prompt),
    /// A gap of this many tokens.
    Gap(usize),
}

impl Infill {
    /// Splits a template into its prompt and the rest. The prompt is the text that the template
    /// begins with, and is empty if it begins with a gap.
    pub(crate) fn template(parts: Vec<InfillPart>) -> Result<(Prompt, Self), ServiceError> {
        let mut texts = Vec::new();
        let mut gap_tokens = 0usize;
        for part in parts {
            match part {
                InfillPart::Given(text) => texts.push((gap_tokens, text)),
                InfillPart::Gap(0) => {
                    return Err(ServiceError::invalid("template", "a gap has at least 1 token"));
                }
                InfillPart::Gap(len) => {
                    // A word's token includes the space before the word, so a space just before a
                    // gap is left for the model to write.
                    if let Some((after, Prompt::Text(text))) = texts.last_mut()
                        && *after == gap_tokens
                        && text.ends_with(' ')
                    {
                        text.pop();
                    }
                    gap_tokens = gap_tokens.saturating_add(len);
                }
            }
        }
        if gap_tokens == 0 {
            let reason = "it has no gap: give a number of tokens between its texts";
            return Err(ServiceError::invalid("template", reason));
        }
        let prompt = match texts.first() {
            Some((0, _)) => texts.remove(0).1,
            _ => Prompt::Text(String::new()),
        };
        Ok((prompt, Self::Template { texts, gap_tokens }))
    }

    /// The request field to name in an error about the infill.
    pub(super) fn field(&self) -> &'static str {
        if matches!(self, Self::Suffix(_)) { "suffix" } else { "template" }
    }

    /// Tokenises the given texts, and places them in the engine's request.
    pub(super) async fn apply(
        &self,
        model: &Arc<LanguageModel>,
        request: &GenerationRequest,
        settings: &mut Request,
    ) -> Result<(), ServiceError> {
        let encode = |text| model.encode_continuation(request, text, self.field());
        match self {
            Self::Suffix(suffix) => {
                let Some(gap_tokens) = settings.max_tokens else {
                    let reason = "needs max_tokens, the length of the gap";
                    return Err(ServiceError::invalid("suffix", reason));
                };
                settings.known.push((gap_tokens, encode(suffix).await?));
            }
            Self::Template { texts, gap_tokens } => {
                settings.max_tokens = Some(*gap_tokens);
                // An end token in one gap would leave the later gaps unfilled, so none is allowed.
                settings.min_tokens = *gap_tokens;
                let mut num_tokens = 0;
                for (after, text) in texts {
                    model.check_fits_context(num_tokens, self.field())?;
                    let ids = encode(text).await?;
                    num_tokens += ids.len();
                    settings.known.push((*after, ids));
                }
            }
        }
        Ok(())
    }

    /// The given texts that the reply includes, each with the number of generated tokens before it.
    pub(super) fn template_texts(
        &self,
        model: &LanguageModel,
        prompt: &Prompt,
    ) -> Vec<(usize, String)> {
        let Self::Template { texts, .. } = self else { return Vec::new() };
        let as_string = |text: &Prompt| match text {
            Prompt::Text(text) => text.clone(),
            Prompt::Tokens(ids) => Detokenizer::decode(&model.tokenizer, ids).0,
            Prompt::Chat(_) => String::new(),
        };
        let mut strings = vec![(0, as_string(prompt))];
        strings.extend(texts.iter().map(|(after, text)| (*after, as_string(text))));
        strings
    }
}
