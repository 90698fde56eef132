//! Validation: from a front end's request to the sequences that the engine will run.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Prepared, Request};

use super::chat::ChatRenderer;
use super::choice::{ChoiceStream, EchoedPrompt, OutputConfig};
use super::encode::EncodedPrompt;
use super::output_format::OutputFormat;
use super::{GenerationRequest, Infill, LanguageModel, Prompt, ReplyStream, ServiceError};
use crate::text::{Detokenizer, StopStrings};

/// The most sequences in one request, which has `n` for each of its prompts.
const MAX_SEQUENCES: usize = 1024;

/// A request that the engine has accepted, and that is ready to be queued.
pub(crate) struct ValidatedRequest {
    /// A sequence for each sample of each prompt, with the rules for turning its tokens into text.
    sequences: Vec<(Prepared, Arc<OutputConfig>)>,
    samples_per_prompt: usize,
    vote: bool,
    prompt_tokens: usize,
    arrival_time: Instant,
}

impl LanguageModel {
    /// Checks a request, renders and tokenises its prompts, and compiles its grammar. This can be
    /// slow, so async code calls it on a blocking thread.
    pub(crate) fn validate(
        &self,
        request: &GenerationRequest,
    ) -> Result<ValidatedRequest, ServiceError> {
        let params = &request.params;
        let samples_per_prompt = params.samples_per_prompt()?;
        let count = request.prompts.len() * samples_per_prompt;
        if !(1..=MAX_SEQUENCES).contains(&count) {
            let reason = format!("prompts times n must be from 1 to {MAX_SEQUENCES}, not {count}");
            return Err(ServiceError::invalid("prompt", reason));
        }
        let mut validated = ValidatedRequest {
            sequences: Vec::new(),
            samples_per_prompt,
            vote: params.vote,
            prompt_tokens: 0,
            arrival_time: Instant::now(),
        };
        let stop_strings = params.stop_strings()?;
        let shared_settings = self.engine_request(request)?;
        // Prompts that are not chats all have the same format, so its grammar is compiled once.
        let mut completion_format = None;

        for prompt in &request.prompts {
            let EncodedPrompt { ids, thinking } = self.encode_prompt(prompt, params)?;
            let mut engine_request = shared_settings.clone();
            engine_request.prompt = self.with_bos_if_empty(request, ids);
            let format = match (prompt, &completion_format) {
                (Prompt::Chat(chat), _) => self.output_format(params, Some(chat), thinking)?,
                (_, Some(format)) => Arc::clone(format),
                (_, None) => {
                    Arc::clone(completion_format.insert(self.output_format(params, None, None)?))
                }
            };

            let mut samples = Vec::new();
            for sample_index in 0..samples_per_prompt {
                let mut sample = engine_request.clone();
                sample.sampling.stream = sample_index as u64;
                sample.constraint = format.grammar.as_ref().map(|grammar| grammar.new_constraint());
                samples.push(self.prepare(sample, request, prompt)?);
            }

            let config =
                self.output_config(request, prompt, &engine_request, format, &stop_strings)?;
            validated.prompt_tokens += config.prompt_tokens;
            let config = Arc::new(config);
            validated.sequences.extend(samples.into_iter().map(|sample| (sample, config.clone())));
        }
        Ok(validated)
    }

    /// Queues all of a request's sequences, or none. Dropping the reply cancels them.
    pub(crate) fn start(
        self: &Arc<Self>,
        request: ValidatedRequest,
    ) -> Result<ReplyStream, ServiceError> {
        let ValidatedRequest { sequences, samples_per_prompt, vote, prompt_tokens, arrival_time } =
            request;
        let (sequences, configs): (Vec<_>, Vec<_>) = sequences.into_iter().unzip();
        let generations = self.submit(sequences)?;
        let choices = generations.into_iter().zip(configs).enumerate().map(
            |(index, (generation, config))| {
                ChoiceStream::new(self.clone(), config, index, generation, arrival_time)
            },
        );
        Ok(ReplyStream::new(choices.collect(), samples_per_prompt, vote, prompt_tokens))
    }

    /// An engine request with every setting that the prompts of `request` share, and no prompt.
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

        if let Some((completion, method)) = &request.scored_completion {
            settings.forced = self.encode_continuation(completion, "completion")?;
            if settings.forced.is_empty() {
                return Err(ServiceError::invalid("completion", "it has no tokens"));
            }
            settings.method = *method;
            settings.max_tokens = Some(settings.forced.len());
        }
        if let Some(infill) = &request.infill {
            infill.apply(self, &mut settings)?;
        }
        Ok(settings)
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

    /// Has the engine check one sequence, and words a refusal in the client's field names.
    fn prepare(
        &self,
        sequence: Request,
        request: &GenerationRequest,
        prompt: &Prompt,
    ) -> Result<Prepared, ServiceError> {
        let (prompt_field, infill_field) = match &request.infill {
            // An infill template holds the prompt too.
            Some(template @ Infill::Template { .. }) => (template.field(), template.field()),
            _ => (prompt.field(), "suffix"),
        };
        let prepared = self.engine.prepare(sequence);
        prepared.map_err(|refusal| ServiceError::from_refusal(refusal, prompt_field, infill_field))
    }

    /// Diffusion and scoring allow an empty prompt, but the engine needs a token before the first
    /// one that it predicts. This supplies the token with which the model's texts begin.
    fn with_bos_if_empty(&self, request: &GenerationRequest, mut ids: Vec<u32>) -> Vec<u32> {
        let diffusion = self.engine.info().diffusion;
        let allows_empty_prompt = diffusion.is_some() || request.scored_completion.is_some();
        if ids.is_empty() && allows_empty_prompt && !request.echo {
            let opening = diffusion.and_then(|diffusion| diffusion.opening);
            ids.extend(opening.or(self.tokenizer.special_token_id("bos_token")));
        }
        ids
    }

    /// The rules by which the tokens that follow `prompt` become text.
    fn output_config(
        &self,
        request: &GenerationRequest,
        prompt: &Prompt,
        engine_request: &Request,
        format: Arc<OutputFormat>,
        stop_strings: &StopStrings,
    ) -> Result<OutputConfig, ServiceError> {
        let info = self.engine.info();
        let mut stop_tokens: HashSet<_> = engine_request.stop_token_ids.iter().copied().collect();
        if !engine_request.ignore_eos {
            stop_tokens.extend(&info.eos_token_ids);
        }
        let echo = if request.echo {
            Some(self.echoed_prompt(request, prompt, &engine_request.prompt)?)
        } else {
            None
        };
        let template_texts = match &request.infill {
            Some(infill) => infill.template_texts(self, prompt),
            None => Vec::new(),
        };
        let is_new_turn = matches!(prompt, Prompt::Chat(chat) if !chat.continue_final_message);
        let template_begins_with_gap = !template_texts.is_empty()
            && template_texts.iter().all(|(after, text)| *after > 0 || text.is_empty());
        let infill_tokens: usize = engine_request.known.iter().map(|(_, ids)| ids.len()).sum();

        Ok(OutputConfig {
            prompt_tokens: engine_request.prompt.len() + infill_tokens,
            echo,
            starts_new_text: is_new_turn || template_begins_with_gap,
            template_texts,
            min_tokens: engine_request.min_tokens,
            stop_tokens,
            stop_strings: stop_strings.clone(),
            shows_stop_token: request.params.include_stop_str_in_output,
            shows_special_tokens: request.params.skip_special_tokens == Some(false),
            shows_thoughts: engine_request.report_thoughts && info.latent.is_some(),
            format,
        })
    }

    /// The prompt as `echo` shows it. `ids` are the tokens that the model is given for it.
    fn echoed_prompt(
        &self,
        request: &GenerationRequest,
        prompt: &Prompt,
        ids: &[u32],
    ) -> Result<EchoedPrompt, ServiceError> {
        let (text, offsets) = match prompt {
            // A text that was tokenised as it stands is echoed as the client wrote it.
            Prompt::Text(text) if self.question_format_for(prompt, &request.params).is_none() => {
                let add_special = request.params.add_special_tokens.unwrap_or(true);
                let invalid = |error| ServiceError::invalid("prompt", error);
                let mut offsets = self.tokenizer.offsets(text, add_special).map_err(invalid)?;
                // A diffusion model's prompt may begin with a token that the tokenizer did not add.
                if self.engine.info().diffusion.is_some() {
                    let tokenized = self.tokenizer.encode(text, add_special).map_err(invalid)?;
                    if tokenized.first() != ids.first() {
                        offsets.insert(0, 0);
                    }
                }
                (text.clone(), offsets)
            }
            _ => Detokenizer::decode(&self.tokenizer, ids),
        };
        Ok(EchoedPrompt { text, tokens: ids.iter().copied().zip(offsets).collect() })
    }
}
