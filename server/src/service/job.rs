//! Validation: from what a face was asked to what the engine will run.

use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Method, Prepared, Request};

use super::chat::{Chat, Thinking};
use super::choice::{Choice, Echo, Plan};
use super::latent::Questions;
use super::turn::alone_if_large;
use super::{Conversation, Infill, LanguageModel, ReplyStream, RequestParams, ServiceError};
use crate::text::Detokenizer;

/// Prompts times `n`.
const MAX_SEQUENCES: usize = 1024;

pub(crate) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Conversation),
}

impl Prompt {
    fn field(&self) -> &'static str {
        if matches!(self, Self::Chat(_)) { "messages" } else { "prompt" }
    }
}

/// A request that has not been checked.
#[derive(Default)]
pub(crate) struct GenerationRequest {
    pub(crate) prompts: Vec<Prompt>,
    pub(crate) params: RequestParams,
    /// Score the tokens, each with this many of the likeliest beside it.
    pub(crate) logprobs: Option<usize>,
    /// Put the prompt in front of the reply.
    pub(crate) echo: bool,
    pub(crate) infill: Option<Infill>,
    /// Score this text, instead of generating one.
    pub(crate) scored_completion: Option<(Prompt, Method)>,
    /// Report what each step of a diffusion model reveals.
    pub(crate) report_steps: bool,
}

/// A request that the engine has agreed to: a sequence for each sample of each prompt.
pub(crate) struct ValidatedRequest {
    sequences: Vec<(Prepared, Arc<Plan>)>,
    samples: usize,
    vote: bool,
    prompt_tokens: usize,
    arrived: Instant,
}

struct Encoded {
    ids: Vec<u32>,
    thinking: Option<Thinking>,
}

impl LanguageModel {
    /// This renders and tokenises, so async code runs it on a blocking thread.
    pub(crate) fn validate(
        &self,
        query: &GenerationRequest,
    ) -> Result<ValidatedRequest, ServiceError> {
        let samples = query.params.samples()?;
        let count = query.prompts.len() * samples;
        if !(1..=MAX_SEQUENCES).contains(&count) {
            let reason = format!("prompts times n must be from 1 to {MAX_SEQUENCES}, not {count}");
            return Err(ServiceError::invalid("prompt", reason));
        }
        let mut job = ValidatedRequest {
            sequences: Vec::new(),
            samples,
            vote: query.params.vote,
            prompt_tokens: 0,
            arrived: Instant::now(),
        };
        let stop_strings = query.params.stop_strings()?;
        let known = query.infill.as_ref().map_or("suffix", Infill::field);
        let (common, mut plain) = (self.engine_request(query)?, None);
        for prompt in &query.prompts {
            let field = if known == "template" { known } else { prompt.field() };
            let Encoded { ids, thinking } = self.encode(prompt, &query.params)?;
            let mut request = common.clone();
            request.prompt = self.with_opening(query, ids);
            let form = match (prompt, &plain) {
                (Prompt::Chat(chat), _) => self.form(&query.params, Some(chat), thinking)?,
                (_, Some(form)) => Arc::clone(form),
                (_, None) => plain.insert(self.form(&query.params, None, None)?).clone(),
            };
            let prepared = (0..samples as u64).map(|sample| {
                let mut request = request.clone();
                request.sampling.stream = sample;
                request.constraint = form.grammar.as_ref().map(|grammar| grammar.cursor());
                self.engine
                    .prepare(request)
                    .map_err(|refusal| ServiceError::refused(refusal, field, known))
            });
            let prepared = prepared.collect::<Result<Vec<_>, _>>()?;

            let mut stop_tokens = request.stop_token_ids.clone();
            if !request.ignore_eos {
                stop_tokens.extend(&self.engine.info().eos_token_ids);
            }
            let woven =
                query.infill.as_ref().map_or_else(Vec::new, |infill| infill.woven(self, prompt));
            let given: usize = request.known.iter().map(|(_, ids)| ids.len()).sum();
            let plan = Arc::new(Plan {
                prompt_tokens: request.prompt.len() + given,
                echo: query.echo.then(|| self.echo(query, prompt, &request.prompt)).transpose()?,
                starts_text: matches!(prompt, Prompt::Chat(chat) if !chat.continue_final_message)
                    || (!woven.is_empty()
                        && woven.iter().all(|(after, text)| *after > 0 || text.is_empty())),
                woven,
                min_tokens: request.min_tokens,
                stop_tokens: stop_tokens.into_iter().collect(),
                stop_strings: stop_strings.clone(),
                shows_stop_token: query.params.include_stop_str_in_output,
                shows_thoughts: request.report_thoughts && self.engine.info().latent.is_some(),
                shows_special: query.params.skip_special_tokens == Some(false),
                form,
            });
            job.prompt_tokens += plan.prompt_tokens;
            job.sequences.extend(prepared.into_iter().map(|sequence| (sequence, plan.clone())));
        }
        Ok(job)
    }

    /// Queues all of a job's sequences, or none. Dropping the reply cancels them.
    pub(crate) fn start(
        self: &Arc<Self>,
        job: ValidatedRequest,
    ) -> Result<ReplyStream, ServiceError> {
        let (sequences, plans): (_, Vec<_>) = job.sequences.into_iter().unzip();
        let choices = self.submit(sequences)?.into_iter().zip(plans).enumerate();
        let choices = choices.map(|(index, (generation, plan))| {
            Choice::new(self.clone(), plan, index, generation, job.arrived)
        });
        Ok(ReplyStream::new(choices.collect(), job.samples, job.vote, job.prompt_tokens))
    }

    /// The ids that the model would be given for this prompt.
    pub(crate) fn tokenize(
        &self,
        prompt: &Prompt,
        params: &RequestParams,
    ) -> Result<Vec<u32>, ServiceError> {
        Ok(self.encode(prompt, params)?.ids)
    }

    fn encode(&self, prompt: &Prompt, params: &RequestParams) -> Result<Encoded, ServiceError> {
        let questions = self.questions_for(prompt, params);
        let encode = |text: &str, add_special| {
            let ids = match questions {
                Some(questions) => questions.pose(text, &self.tokenizer),
                None => {
                    self.tokenizer.encode(text, params.add_special_tokens.unwrap_or(add_special))
                }
            };
            ids.map_err(|error| ServiceError::invalid(prompt.field(), error))
        };
        Ok(match prompt {
            Prompt::Tokens(ids) => Encoded { ids: ids.clone(), thinking: None },
            Prompt::Text(text) => {
                let mut ids = encode(text, true)?;
                if params.add_special_tokens != Some(false) {
                    self.frame(&mut ids);
                }
                Encoded { ids, thinking: None }
            }
            Prompt::Chat(conversation) => {
                let chat = self.chat.as_ref().ok_or_else(|| {
                    let reason = "this model has no chat template; use /v1/completions, or start \
                                  gyre with --chat-template";
                    ServiceError::invalid("messages", reason)
                })?;
                let effort = params.reasoning_effort;
                if effort.is_some() && !chat.reads_effort() && !self.has_loops_or_steps() {
                    let reason = "this model has no loops, and its chat template no such setting";
                    return Err(ServiceError::invalid("reasoning_effort", reason));
                }
                let rendered = chat.render(conversation, effort)?;
                // The template has written the special tokens already.
                let ids = alone_if_large(&rendered.text, || encode(&rendered.text, false))?;
                Encoded { ids, thinking: rendered.thinking }
            }
        })
    }

    /// How to pose this prompt, if it is a bare question to a latent model.
    fn questions_for(&self, prompt: &Prompt, params: &RequestParams) -> Option<&Questions> {
        self.questions.as_ref().filter(|questions| match prompt {
            Prompt::Text(_) => params.add_special_tokens != Some(false),
            Prompt::Chat(_) => questions.in_chats,
            Prompt::Tokens(_) => false,
        })
    }

    /// Makes a text's ids the beginning of a canvas, if the model fills one.
    fn frame(&self, ids: &mut Vec<u32>) {
        let Some(canvas) = self.engine.info().diffusion else { return };
        // The tokenizer ends a text with its separator, but the prompt is only the beginning of one.
        ids.pop_if(|&mut last| [canvas.closing, canvas.separator].contains(&Some(last)));
        if let Some(opening) = canvas.opening.filter(|opening| ids.first() != Some(opening)) {
            ids.insert(0, opening);
        }
    }

    /// The ids of a text that follows another.
    pub(super) fn continuation(
        &self,
        text: &Prompt,
        field: &str,
    ) -> Result<Vec<u32>, ServiceError> {
        match text {
            Prompt::Text(text) => self
                .tokenizer
                .encode(text, false)
                .map_err(|error| ServiceError::invalid(field, error)),
            _ => self.tokenize(text, &RequestParams::default()),
        }
    }

    /// Whether the engine takes a `reasoning_effort` for this model.
    fn has_loops_or_steps(&self) -> bool {
        let info = self.engine.info();
        info.loops > 1 || info.diffusion.is_some() || info.latent.is_some()
    }

    /// All that a query's prompts have in common. A chat is the only prompt of its query.
    pub(crate) fn engine_request(
        &self,
        query: &GenerationRequest,
    ) -> Result<Request, ServiceError> {
        let params = &query.params;
        let chat = self.chat.as_ref().filter(|_| matches!(query.prompts[..], [Prompt::Chat(_)]));
        let mut request = Request::new(Vec::new());
        request.max_tokens = params.max_tokens;
        request.min_tokens = params.min_tokens;
        request.ignore_eos = params.ignore_eos;
        request.sampling = params.sampling(&self.defaults)?;
        request.top_logprobs = query.logprobs.unwrap_or(0);
        request.prompt_logprobs = query.echo && query.logprobs.is_some();
        request.depth = params.depth()?;
        request.cache_salt = params.cache_salt()?;
        request.effort = params.reasoning_effort.filter(|_| !chat.is_some_and(Chat::reads_effort));
        request.priority = params.priority;
        request.stop_token_ids = params.stop_token_ids()?;
        // A special token has no text in a reply, so a stop string that names one is that token.
        let named = params.stop.iter().filter_map(|stop| self.tokenizer.token_id(stop));
        let vocab_size = self.engine.info().vocab_size;
        request.stop_token_ids.extend(
            named.filter(|&id| self.tokenizer.is_special(id) && (id as usize) < vocab_size),
        );
        request.diffusion = params.diffusion.clone().unwrap_or_default();
        request.report_steps = query.report_steps;
        if params.latent.is_some() && self.engine.info().latent.is_none() {
            return Err(ServiceError::invalid(
                "latent",
                "it needs a model that reasons in vectors",
            ));
        }
        request.latent = params.latent.clone().unwrap_or_default();
        request.report_thoughts = params.trace;
        request.answer_prompt.extend(self.questions.iter().flat_map(|own| &own.answer_prompt));
        let canvas = self.engine.info().diffusion;
        if canvas.is_none() && (params.diffusion.is_some() || query.infill.is_some()) {
            let field = query.infill.as_ref().map_or("diffusion", Infill::field);
            return Err(ServiceError::invalid(field, "it needs a masked-diffusion model"));
        }
        if let Some((completion, method)) = &query.scored_completion {
            (request.forced, request.method) =
                (self.continuation(completion, "completion")?, *method);
            if request.forced.is_empty() {
                return Err(ServiceError::invalid("completion", "it has no tokens"));
            }
            request.max_tokens = Some(request.forced.len());
        }
        query.infill.iter().try_for_each(|infill| infill.apply(self, &mut request))?;
        if !params.ignore_eos {
            let eos = self
                .tokenizer
                .special_token("eos_token")
                .and_then(|token| self.tokenizer.token_id(token));
            let ends = eos.iter().chain(chat.iter().flat_map(|chat| &chat.end_tokens));

            request.stop_token_ids.extend(ends.filter(|&&id| (id as usize) < vocab_size));
        }
        Ok(request)
    }

    /// Something must come before the first token that is predicted.
    fn with_opening(&self, query: &GenerationRequest, mut ids: Vec<u32>) -> Vec<u32> {
        let canvas = self.engine.info().diffusion;
        if ids.is_empty() && !query.echo && (canvas.is_some() || query.scored_completion.is_some())
        {
            let bos = self
                .tokenizer
                .special_token("bos_token")
                .and_then(|token| self.tokenizer.token_id(token));
            ids.extend(canvas.and_then(|canvas| canvas.opening).or(bos));
        }
        ids
    }

    fn echo(
        &self,
        query: &GenerationRequest,
        prompt: &Prompt,
        ids: &[u32],
    ) -> Result<Echo, ServiceError> {
        let (text, offsets) = match prompt {
            Prompt::Text(text) if self.questions_for(prompt, &query.params).is_none() => {
                let add_special = query.params.add_special_tokens.unwrap_or(true);
                let refuse = |error| ServiceError::invalid("prompt", error);
                let mut offsets = self.tokenizer.offsets(text, add_special).map_err(refuse)?;
                // A canvas may open with a token that the tokenizer does not add.
                if self.engine.info().diffusion.is_some()
                    && self.tokenizer.encode(text, add_special).map_err(refuse)?.first()
                        != ids.first()
                {
                    offsets.insert(0, 0);
                }
                (text.clone(), offsets)
            }
            _ => Detokenizer::decode(&self.tokenizer, ids),
        };
        Ok(Echo { text, tokens: ids.iter().copied().zip(offsets).collect() })
    }
}
