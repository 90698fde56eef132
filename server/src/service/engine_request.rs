//! Translates a front end's request into the settings of the engine's.

use std::sync::Arc;

use gyre_engine::Request;

use super::chat::ChatRenderer;
use super::{GenerationRequest, Infill, LanguageModel, Prompt, ServiceError};

impl LanguageModel {
    /// An engine request with every setting that the prompts of `request` share, and none of its
    /// texts.
    pub(crate) fn engine_request(
        &self,
        request: &GenerationRequest,
    ) -> Result<Request, ServiceError> {
        let params = &request.params;
        let info = self.engine.info();
        let is_chat = matches!(request.prompts[..], [Prompt::Chat(_)]);
        let chat = self.chat.as_ref().filter(|_| is_chat);

        let mut settings = Request::new(Vec::new());
        settings.max_tokens = params.max_tokens;
        settings.min_tokens = params.min_tokens;
        settings.ignore_eos = params.ignore_eos;
        settings.sampling = params.sampling(&self.sampling_defaults)?;
        settings.top_logprobs = request.logprobs.unwrap_or(0);
        settings.prompt_logprobs = request.echo && request.logprobs.is_some();
        settings.depth = params.depth()?;
        settings.cache_salt = params.cache_salt()?;
        if !chat.is_some_and(ChatRenderer::reads_effort) {
            settings.effort = params.reasoning_effort;
        }
        settings.priority = params.priority;
        settings.stop_token_ids = params.stop_token_ids()?;
        settings.stop_token_ids.extend(self.implied_stop_tokens(request, chat));

        if params.latent.is_some() && info.latent.is_none() {
            return Err(ServiceError::invalid(
                "latent",
                "it needs a model that reasons in vectors",
            ));
        }
        settings.latent = params.latent.clone().unwrap_or_default();
        settings.report_thoughts = params.trace;
        if let Some(format) = &self.question_format {
            settings.answer_prompt.clone_from(&format.answer_prompt);
        }

        if info.diffusion.is_none() && (params.diffusion.is_some() || request.infill.is_some()) {
            let field = request.infill.as_ref().map_or("diffusion", Infill::field);
            return Err(ServiceError::invalid(field, "it needs a masked-diffusion model"));
        }
        settings.diffusion = params.diffusion.clone().unwrap_or_default();
        settings.report_steps = request.report_steps;
        Ok(settings)
    }

    /// Tokenises the texts that a request gives besides its prompts, and adds them to `settings`.
    pub(super) async fn add_given_texts(
        self: &Arc<Self>,
        request: &GenerationRequest,
        settings: &mut Request,
    ) -> Result<(), ServiceError> {
        if let Some((completion, method)) = &request.scored_completion {
            settings.forced = self.encode_continuation(request, completion, "completion").await?;
            if settings.forced.is_empty() {
                return Err(ServiceError::invalid("completion", "it has no tokens"));
            }
            settings.method = *method;
            settings.max_tokens = Some(settings.forced.len());
        }
        if let Some(infill) = &request.infill {
            infill.apply(self, request, settings).await?;
        }
        Ok(())
    }

    /// The tokens that end a reply although neither `stop_token_ids` nor the model's config lists
    /// them.
    fn implied_stop_tokens(
        &self,
        request: &GenerationRequest,
        chat: Option<&ChatRenderer>,
    ) -> Vec<u32> {
        let tokenizer = &self.tokenizer;
        // A special token adds no text to a reply, so a stop string could never match it. A stop
        // string that spells such a token therefore stands for the token.
        let spelled = request.params.stop.iter().filter_map(|stop| tokenizer.token_id(stop));
        let mut ids: Vec<_> = spelled.filter(|&id| tokenizer.is_special(id)).collect();
        if !request.params.ignore_eos {
            ids.extend(tokenizer.special_token_id("eos_token"));
            if let Some(chat) = chat {
                ids.extend(&chat.end_of_turn_tokens);
            }
        }
        // A tokenizer may have tokens that the model lacks, and the engine would refuse those.
        ids.retain(|&id| (id as usize) < self.engine.info().vocab_size);
        ids
    }
}
