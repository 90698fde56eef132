//! What a request to a language model pays for before it is queued. See [`super::reply_memory`].

use gyre_engine::{Request, Score};

use super::encode::EncodedPrompt;
use super::reply_memory::{ReplyEstimate, token_bytes, top_logprobs_bytes};
use super::{Delivery, GenerationRequest, LanguageModel, Prompt, ScoredToken};

/// A sequence's decoder, parsers, channels and task, whatever its settings.
const SEQUENCE_BYTES: usize = 16 << 10;
/// A token id that a sequence is given, with the copies that its decoder makes.
const INPUT_TOKEN_BYTES: usize = 12;
/// A logit bias or a stop token, in the sequence's settings and in its sampler.
const SETTING_ENTRY_BYTES: usize = 24;
/// A token and its logprob in an encoded message, with the copies that encoding makes.
const ENCODED_LOGPROB_BYTES: usize = 96;
/// The tokens that a sequence pays for in advance if it may end at any time.
const PREPAID_TOKENS: usize = 256;

impl LanguageModel {
    /// `settings` is the engine's request without its prompt.
    pub(super) fn estimate_reply(
        &self,
        request: &GenerationRequest,
        settings: &Request,
        prompts: &[EncodedPrompt],
        samples_per_prompt: usize,
    ) -> ReplyEstimate {
        let logprobs_per_token = request.logprobs.map_or(0, |_| 1 + num_alternatives(request));
        let encoded_token_bytes = (1 + logprobs_per_token) * ENCODED_LOGPROB_BYTES;
        let encoded_bytes_per_event =
            if request.delivery == Delivery::OneMessage { encoded_token_bytes } else { 0 };
        let output_token_bytes = token_bytes(settings.top_logprobs) + encoded_bytes_per_event;

        // The samples of a prompt share one more copy of what each of them holds.
        let copies = samples_per_prompt + 1;
        let mut fixed_bytes = tools_bytes(request);
        let mut event_bytes = 0;
        let mut longest_echo = 0;
        for prompt in prompts {
            let prompt_len = prompt.ids.len();
            let mut sequence_bytes = settings_bytes(settings) + prompt_len * INPUT_TOKEN_BYTES;
            let mut sequence_events =
                self.prepaid_tokens(request, settings, prompt_len) * output_token_bytes;
            if request.echo {
                sequence_bytes += prompt.echo_text_bytes;
                sequence_events +=
                    prompt_len * top_logprobs_bytes(settings.top_logprobs) + token_bytes(0);
                let scored_bytes = prompt_len * (size_of::<ScoredToken>() + size_of::<Score>());
                fixed_bytes += samples_per_prompt * scored_bytes;
                longest_echo = longest_echo.max(prompt_len);
            }
            fixed_bytes += copies * sequence_bytes + samples_per_prompt * SEQUENCE_BYTES;
            event_bytes += samples_per_prompt * sequence_events;
        }
        // An echo is one event or one message, and one of those is encoded at a time.
        if request.delivery != Delivery::Whole {
            fixed_bytes += longest_echo * encoded_token_bytes;
        }
        ReplyEstimate { fixed_bytes, event_bytes, encoded_bytes_per_event }
    }

    /// The output tokens that a sequence pays for in advance. That is all of `max_tokens` if they
    /// are kept whole with their likeliest tokens. Only such replies get large before long, and so
    /// they wait, or are refused, before any work is spent on them.
    fn prepaid_tokens(
        &self,
        request: &GenerationRequest,
        settings: &Request,
        prompt_len: usize,
    ) -> usize {
        let room = self.engine.capacity().max_model_len.saturating_sub(prompt_len);
        let most = settings.max_tokens.map_or(room, |max_tokens| max_tokens.min(room));
        let has_many_logprobs = num_alternatives(request) > 0 && settings.max_tokens.is_some();
        let is_kept_whole = request.delivery != Delivery::Stream;
        if has_many_logprobs && is_kept_whole { most } else { most.min(PREPAID_TOKENS) }
    }
}

/// The alternatives that the reply lists for each token.
fn num_alternatives(request: &GenerationRequest) -> usize {
    request.num_listed_logprobs.or(request.logprobs).unwrap_or(0)
}

/// The bytes of the lists in one sequence's settings.
fn settings_bytes(settings: &Request) -> usize {
    let known_tokens: usize = settings.known.iter().map(|(_, ids)| ids.len()).sum();
    let entries = settings.sampling.logit_bias.len() + settings.stop_token_ids.len();
    (known_tokens + settings.forced.len()) * INPUT_TOKEN_BYTES
        + (entries + settings.known.len()) * SETTING_ENTRY_BYTES
        + settings.cache_salt.len()
}

/// The tool-call parser keeps a copy of a chat's tools, which may be most of its request.
fn tools_bytes(request: &GenerationRequest) -> usize {
    match &request.prompts[..] {
        [Prompt::Chat(chat)] if !chat.tools.is_empty() => request.parsed_bytes(),
        _ => 0,
    }
}
