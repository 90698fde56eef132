//! A request's wait for its grammar.
//!
//! Hundreds of requests may wait for one compiler. A parsed schema takes a hundred times its size,
//! so if they kept their memory for parsing, no other request could be parsed.

use std::sync::Arc;

use super::encode::EncodedPrompt;
use super::{Conversation, GenerationRequest, LanguageModel, Prompt, ServiceError};
use crate::grammar::{Grammar, GrammarOrder};

/// The structs of a request and of its engine settings.
const REQUEST_BYTES: usize = 4 << 10;
/// A prompt, a stop string, a stop token or a logit bias, with its copies but without any text.
const ENTRY_BYTES: usize = 256;

impl LanguageModel {
    /// Compiles the grammar of a request whose `prompts` have been encoded. First it frees what has
    /// been read from the request for the last time: its constraint, messages and tools.
    pub(super) async fn compile_grammar(
        &self,
        order: GrammarOrder,
        request: &mut Arc<GenerationRequest>,
        prompts: &[EncodedPrompt],
    ) -> Result<Arc<Grammar>, ServiceError> {
        let request = Arc::make_mut(request);
        let kept_bytes = order.memory_bytes + bytes_to_keep(request, prompts);
        request.params.clear_answer_constraint();
        if let [Prompt::Chat(chat)] = &mut request.prompts[..] {
            let continue_final_message = chat.continue_final_message;
            **chat = Conversation { continue_final_message, ..Conversation::default() };
        }
        // The texts of an infill or of a scored completion are not counted, and the engine will
        // refuse them with a grammar anyway.
        if let Some(memory) = &request.parse_memory
            && request.infill.is_none()
            && request.scored_completion.is_none()
        {
            memory.shrink_to(kept_bytes);
        }
        Ok(self.grammar_compiler.compile(&order).await?)
    }
}

/// The memory of what the request's sequences will be made from.
fn bytes_to_keep(request: &GenerationRequest, encoded: &[EncodedPrompt]) -> usize {
    let params = &request.params;
    let prompt_bytes = |(prompt, encoded): (&Prompt, &EncodedPrompt)| {
        let given = match prompt {
            Prompt::Text(text) => text.capacity(),
            Prompt::Tokens(ids) => ids.capacity() * size_of::<u32>(),
            Prompt::Chat(_) => 0,
        };
        let num_offsets = encoded.echo_offsets.as_ref().map_or(0, Vec::capacity);
        given + encoded.ids.capacity() * size_of::<u32>() + num_offsets * size_of::<usize>()
    };
    let texts = params.stop.iter().chain(params.logit_bias.keys()).chain([&params.cache_salt]);
    REQUEST_BYTES
        + request.prompts.iter().zip(encoded).map(prompt_bytes).sum::<usize>()
        + texts.map(|text| ENTRY_BYTES + text.capacity()).sum::<usize>()
        + (encoded.len() + params.stop_token_ids.len()) * ENTRY_BYTES
}
