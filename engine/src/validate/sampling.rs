//! Checks of a request's token ids and sampling settings, which every language model shares.

use crate::{Refusal, Request};

const MAX_TOP_LOGPROBS: usize = 1024;

pub(crate) fn check_sampling(
    request: &Request,
    max_tokens: usize,
    vocab_size: usize,
) -> Result<(), Refusal> {
    check_token_ids(request, vocab_size)?;

    let sampling = &request.sampling;
    let settings = [
        ("temperature", sampling.temperature, 0.0..=1e3),
        ("top_p", sampling.top_p, 0.0..=1.0),
        ("min_p", sampling.min_p, 0.0..=1.0),
        ("repetition_penalty", sampling.repetition_penalty, 1e-3..=1e3),
        ("presence_penalty", sampling.presence_penalty, -1e3..=1e3),
        ("frequency_penalty", sampling.frequency_penalty, -1e3..=1e3),
    ];
    let biases = sampling.logit_bias.iter().map(|&(_, bias)| ("logit_bias", bias, -1e3..=1e3));
    for (field, value, range) in settings.into_iter().chain(biases) {
        if !range.contains(&value) {
            let reason = format!("{value} is not from {} to {}", range.start(), range.end());
            return Err(Refusal::invalid(field, reason));
        }
    }

    for (field, count, max) in [
        ("min_tokens", request.min_tokens, max_tokens),
        ("forced", request.forced.len(), max_tokens),
        ("top_logprobs", request.top_logprobs, MAX_TOP_LOGPROBS),
    ] {
        if count > max {
            let reason = format!("{count} tokens are more than the {max} allowed");
            return Err(Refusal::invalid(field, reason));
        }
    }
    Ok(())
}

fn check_token_ids(request: &Request, vocab_size: usize) -> Result<(), Refusal> {
    let biased: Vec<_> = request.sampling.logit_bias.iter().map(|&(token, _)| token).collect();
    let known: Vec<_> = request.known.iter().flat_map(|(_, tokens)| tokens).copied().collect();
    for (field, tokens) in [("forced", &request.forced), ("known", &known)] {
        if request.constraint.is_some() && !tokens.is_empty() {
            return Err(Refusal::invalid(field, "it cannot go with constrained output"));
        }
    }
    for (field, tokens) in [
        ("prompt", &request.prompt),
        ("stop_token_ids", &request.stop_token_ids),
        ("logit_bias", &biased),
        ("forced", &request.forced),
        ("known", &known),
    ] {
        if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab_size) {
            let reason = format!("token id {token} is outside the vocabulary of {vocab_size}");
            return Err(Refusal::invalid(field, reason));
        }
    }
    Ok(())
}
