//! Converts the parts of a reply to their gRPC messages.

use vllm_proto as vllm;
use vllm_proto::candidate_token_info::TokenInfo;

use super::proto;
use crate::service::{ChoiceDelta, ReplyTotals, ScoredTokenRef, ThoughtTrace, Vote};

/// The parallel lists in which vLLM's messages report logprobs, with an entry for each token.
#[derive(Default)]
pub(super) struct LogprobLists {
    /// 0 for a token that has no logprob, which is the first of a prompt.
    pub(super) logprobs: Vec<f32>,
    /// Ranks count from 1. A token that is not among its position's top logprobs has the rank 0.
    pub(super) ranks: Vec<u32>,
    pub(super) candidate_tokens: Vec<vllm::CandidateTokenInfo>,
}

impl LogprobLists {
    /// The lists are empty if `num_candidates` is `None`, which means that no logprobs are wanted.
    pub(super) fn of<'a>(
        tokens: impl Iterator<Item = ScoredTokenRef<'a>>,
        num_candidates: Option<usize>,
    ) -> Self {
        let mut lists = Self::default();
        let Some(num_candidates) = num_candidates else { return lists };
        for token in tokens {
            let candidates = (1..)
                .zip(token.top_logprobs)
                .map(|(rank, &(id, logprob))| TokenInfo { id, logprob, rank });
            let chosen = candidates.clone().find(|candidate| candidate.id == token.id);
            lists.logprobs.push(token.logprob.unwrap_or(0.0));
            lists.ranks.push(chosen.map_or(0, |chosen| chosen.rank));
            let tokens = candidates.take(num_candidates).collect();
            lists.candidate_tokens.push(vllm::CandidateTokenInfo { tokens });
        }
        lists
    }
}

pub(super) fn trace_message(delta: &ChoiceDelta) -> proto::Trace {
    let (loops, steps) = delta.tokens.iter().map(|token| (token.loops, token.step)).unzip();
    let thoughts_by_token = delta.tokens.iter().flat_map(|token| &token.thoughts);
    let thoughts = thoughts_by_token
        .map(|thoughts| proto::Thoughts {
            thoughts: thoughts.iter().map(thought_message).collect(),
        })
        .collect();
    proto::Trace { loops, steps, thoughts }
}

fn thought_message(thought: &ThoughtTrace) -> proto::Thought {
    let hints = thought.hint.iter().map(|hint| proto::Hint {
        id: hint.id,
        token: hint.token.clone(),
        probability: hint.probability,
    });
    proto::Thought { hint: hints.collect() }
}

/// A gRPC request has one prompt, so its reply has at most one vote.
pub(super) fn vote_message(totals: &ReplyTotals) -> Option<proto::Vote> {
    let Vote { answer, count, index } = totals.votes.first()?.clone();
    Some(proto::Vote { answer, count: count as u32, index: index as u32 })
}

/// Converts by way of JSON, since the message has the same fields as HTTP's `compute` object.
pub(super) fn compute_message(totals: &ReplyTotals) -> Option<proto::Compute> {
    serde_json::to_value(totals.compute.as_ref()?).and_then(serde_json::from_value).ok()
}
