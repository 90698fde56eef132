//! Validation: from a front end's request to the sequences that the engine will run.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Prepared, Request};

use super::choice::{ChoiceStream, EchoedPrompt, OutputConfig};
use super::encode::EncodedPrompt;
use super::output_format::OutputFormat;
use super::{
    GenerationRequest, Infill, LanguageModel, Overlong, Prompt, ReplyMemory, ReplyStream,
    ServiceError, run_blocking,
};
use crate::budget::{MemoryUse, Reservation};
use crate::grammar::{Grammar, GrammarOrder};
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
    memory: Arc<ReplyMemory>,
}

/// A request whose texts are tokenised, before the engine has seen it.
struct EncodedRequest {
    request: Arc<GenerationRequest>,
    /// The engine's request, without a prompt.
    settings: Request,
    prompts: Vec<EncodedPrompt>,
    samples_per_prompt: usize,
    /// All prompts have the same format, because a chat is the only prompt of its request.
    format: Arc<OutputFormat>,
    /// `None` until it is compiled, and if the model may write anything.
    grammar: Option<Arc<Grammar>>,
    stop_memory: Arc<Reservation>,
    arrival_time: Instant,
}

/// Refuses a request whose prompts times `n` come to this many sequences, if that is out of range.
pub(crate) fn check_num_sequences(count: usize) -> Result<(), ServiceError> {
    if !(1..=MAX_SEQUENCES).contains(&count) {
        let reason = format!("prompts times n must be from 1 to {MAX_SEQUENCES}, not {count}");
        return Err(ServiceError::invalid("prompt", reason));
    }
    Ok(())
}

impl LanguageModel {
    /// Checks a request, renders and tokenises its prompts, compiles its grammar, and reserves the
    /// memory for its reply. It waits for memory in the order of [`MemoryUse`], and holds no thread
    /// while it waits.
    pub(crate) async fn validate(
        self: &Arc<Self>,
        request: GenerationRequest,
    ) -> Result<ValidatedRequest, ServiceError> {
        let (mut encoded, grammar_order) = self.encode_request(Arc::new(request)).await?;
        let EncodedRequest { request, settings, prompts, samples_per_prompt, grammar, .. } =
            &mut encoded;
        let estimate = self.estimate_reply(request, settings, prompts, *samples_per_prompt);
        if let Some(order) = grammar_order {
            *grammar = Some(self.compile_grammar(order, request, prompts).await?);
        }
        // A request that can never run is refused now, and not after a wait for its reply's memory.
        let longest = prompts.iter().enumerate().max_by_key(|(_, prompt)| prompt.ids.len());
        if let Some((index, prompt)) = longest {
            let mut trial = settings.clone();
            trial.constraint = grammar.as_ref().map(Grammar::new_constraint);
            self.check_prompt(request, index, prompt, trial).await?;
        }
        let memory = ReplyMemory::reserve(&self.budget, estimate, request.delivery).await?;
        let model = self.clone();
        run_blocking(estimate.fixed_bytes / 16, move || model.prepare_sequences(encoded, memory))
            .await
    }

    /// Also returns the grammar to compile, if the request has one.
    async fn encode_request(
        self: &Arc<Self>,
        request: Arc<GenerationRequest>,
    ) -> Result<(EncodedRequest, Option<GrammarOrder>), ServiceError> {
        let arrival_time = Instant::now();
        let samples_per_prompt = request.params.samples_per_prompt()?;
        let num_sequences = request.prompts.len() * samples_per_prompt;
        check_num_sequences(num_sequences)?;
        let stop_bytes = StopStrings::memory_for(request.params.stop_strings()?, num_sequences);
        let mut settings = self.engine_request(&request)?;
        self.add_given_texts(&request, &mut settings).await?;
        let mut prompts = Vec::new();
        for index in 0..request.prompts.len() {
            let prompt = self.encode_prompt(&request, index, Overlong::Refuse).await?;
            let is_overlong = prompt.ids.len() > self.engine.capacity().max_model_len;
            if is_overlong && index + 1 < request.prompts.len() {
                // The engine words the refusal, and the later prompts need not be tokenised.
                self.check_prompt(&request, index, &prompt, settings.clone()).await?;
            }
            prompts.push(prompt);
        }
        let stop_memory = self.budget.reserve(MemoryUse::StopLists, stop_bytes).await?.into();
        let (format, grammar_order) = self.request_format(&request, &prompts[0]).await?;
        let encoded = EncodedRequest {
            request,
            settings,
            prompts,
            samples_per_prompt,
            format: Arc::new(format),
            grammar: None,
            stop_memory,
            arrival_time,
        };
        Ok((encoded, grammar_order))
    }

    /// Has the engine check one sequence of the prompt of this index, and checks that sequence's cost.
    async fn check_prompt(
        self: &Arc<Self>,
        request: &Arc<GenerationRequest>,
        index: usize,
        prompt: &EncodedPrompt,
        mut settings: Request,
    ) -> Result<(), ServiceError> {
        settings.prompt = self.with_bos_if_empty(request, prompt.ids.clone());
        let (model, request) = (self.clone(), request.clone());
        run_blocking(request.parsed_bytes(), move || {
            model.check_cost(&[model.prepare(settings, &request, &request.prompts[index])?])
        })
        .await
    }

    /// The format of the request's replies, and any grammar that enforces it.
    async fn request_format(
        self: &Arc<Self>,
        request: &Arc<GenerationRequest>,
        first_prompt: &EncodedPrompt,
    ) -> Result<(OutputFormat, Option<GrammarOrder>), ServiceError> {
        let (model, request, thinking) = (self.clone(), request.clone(), first_prompt.thinking);
        run_blocking(request.parsed_bytes(), move || match &request.prompts[0] {
            Prompt::Chat(chat) => model.output_format(&request.params, Some(chat), thinking),
            _ => model.output_format(&request.params, None, None),
        })
        .await
    }

    /// Makes the engine's request for each sample of each prompt, and has the engine check it.
    fn prepare_sequences(
        &self,
        mut encoded: EncodedRequest,
        memory: Arc<ReplyMemory>,
    ) -> Result<ValidatedRequest, ServiceError> {
        let prompts = std::mem::take(&mut encoded.prompts);
        let EncodedRequest { request, grammar, .. } = &encoded;
        let params = &request.params;
        let stop_strings = StopStrings::new(&params.stop, params.include_stop_str_in_output);
        let mut validated = ValidatedRequest {
            sequences: Vec::new(),
            samples_per_prompt: encoded.samples_per_prompt,
            vote: params.vote,
            prompt_tokens: 0,
            arrival_time: encoded.arrival_time,
            memory,
        };
        for (prompt, EncodedPrompt { ids, echo_offsets, .. }) in request.prompts.iter().zip(prompts)
        {
            let mut engine_request = encoded.settings.clone();
            engine_request.prompt = self.with_bos_if_empty(request, ids);
            let mut samples = Vec::new();
            for sample_index in 0..encoded.samples_per_prompt {
                let mut sample = engine_request.clone();
                sample.sampling.stream = sample_index as u64;
                sample.constraint = grammar.as_ref().map(Grammar::new_constraint);
                samples.push(self.prepare(sample, request, prompt)?);
            }

            let echo = request
                .echo
                .then(|| self.echoed_prompt(prompt, &engine_request.prompt, echo_offsets));
            let config = self.output_config(&encoded, prompt, &engine_request, echo, &stop_strings);
            validated.prompt_tokens += config.prompt_tokens;
            let config = Arc::new(config);
            validated.sequences.extend(samples.into_iter().map(|sample| (sample, config.clone())));
        }
        Ok(validated)
    }

    /// Queues all of a request's sequences, or none. Dropping the reply cancels them. This must be
    /// called within a tokio runtime.
    pub(crate) fn start(
        self: &Arc<Self>,
        request: ValidatedRequest,
    ) -> Result<ReplyStream, ServiceError> {
        let ValidatedRequest {
            sequences,
            samples_per_prompt,
            vote,
            prompt_tokens,
            arrival_time,
            memory,
        } = request;
        let (sequences, configs): (Vec<_>, Vec<_>) = sequences.into_iter().unzip();
        let generations = self.submit(sequences)?;
        let choices = generations.into_iter().zip(configs).enumerate().map(
            |(index, (generation, config))| {
                let events = memory.charge_events(generation);
                ChoiceStream::new(self.clone(), config, index, events, arrival_time)
            },
        );
        Ok(ReplyStream::new(choices.collect(), samples_per_prompt, vote, prompt_tokens, memory))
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
        encoded: &EncodedRequest,
        prompt: &Prompt,
        engine_request: &Request,
        echo: Option<EchoedPrompt>,
        stop_strings: &StopStrings,
    ) -> OutputConfig {
        let request = &encoded.request;
        let info = self.engine.info();
        let mut stop_tokens: HashSet<_> = engine_request.stop_token_ids.iter().copied().collect();
        if !engine_request.ignore_eos {
            stop_tokens.extend(&info.eos_token_ids);
        }
        let template_texts = match &request.infill {
            Some(infill) => infill.template_texts(self, prompt),
            None => Vec::new(),
        };
        let is_new_turn = matches!(prompt, Prompt::Chat(chat) if !chat.continue_final_message);
        let template_begins_with_gap = !template_texts.is_empty()
            && template_texts.iter().all(|(after, text)| *after > 0 || text.is_empty());
        let infill_tokens: usize = engine_request.known.iter().map(|(_, ids)| ids.len()).sum();

        OutputConfig {
            prompt_tokens: engine_request.prompt.len() + infill_tokens,
            echo,
            starts_new_text: is_new_turn || template_begins_with_gap,
            template_texts,
            min_tokens: engine_request.min_tokens,
            stop_tokens,
            stop_strings: stop_strings.clone(),
            _stop_memory: encoded.stop_memory.clone(),
            shows_stop_token: request.params.include_stop_str_in_output,
            shows_special_tokens: request.params.skip_special_tokens == Some(false),
            shows_thoughts: engine_request.report_thoughts && info.latent.is_some(),
            format: encoded.format.clone(),
        }
    }

    /// The prompt as `echo` shows it. `ids` are the tokens that the model is given for it.
    fn echoed_prompt(
        &self,
        prompt: &Prompt,
        ids: &[u32],
        offsets: Option<Vec<usize>>,
    ) -> EchoedPrompt {
        let (text, offsets) = match (prompt, offsets) {
            // A text that was tokenised as it stands is echoed as the client wrote it.
            (Prompt::Text(text), Some(offsets)) => (text.clone(), offsets),
            _ => Detokenizer::decode(&self.tokenizer, ids),
        };
        EchoedPrompt { text, tokens: ids.iter().copied().zip(offsets).collect() }
    }
}
