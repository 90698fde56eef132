//! The context length that the server advertises.

use super::{LanguageModel, ServedModel};

impl LanguageModel {
    /// Prompt and output tokens that a request with the default settings can use.
    pub(crate) fn usable_context(&self) -> usize {
        // The server adds these between a latent model's thoughts and its answer.
        let answer_prompt = self.questions.as_ref().map_or(0, |own| own.answer_prompt.len());
        self.engine.capacity().usable_context.saturating_sub(answer_prompt)
    }
}

impl ServedModel {
    pub(crate) fn usable_context(&self) -> usize {
        match self {
            Self::Language(model) => model.usable_context(),
            Self::Solver(solver) => solver.engine.capacity().usable_context,
        }
    }
}
