//! Drafts by prompt lookup: if the text's last tokens have occurred before, then what followed them
//! there may follow again. That is so wherever a reply quotes, edits or repeats.

use super::ngram_index::{MAX_MATCH_LEN, Match, NgramIndex, Text};
use super::{MAX_DRAFTS, RunningMean, is_worth_drafting};
use crate::decoders::Sampler;
use crate::validate::RequestValidator;

/// First guesses at how often a match predicts the next token, if its length is 1, 2 to 3, 4 to 7,
/// 8 to 15, or more.
const GUESSED_HIT_RATES: [f64; MAX_MATCH_LEN.ilog2() as usize + 1] = [0.1, 0.25, 0.5, 0.75, 0.9];
/// How many predictions a first guess counts for, and how many a hit rate remembers.
const GUESS_WEIGHT: f64 = 4.0;
const MEMORY: f64 = 32.0;

/// Drafts that are expected to pay.
pub(in crate::decoders) struct NgramDrafts {
    pub(in crate::decoders) tokens: Vec<u32>,
    /// The expected time for each token, in the unit of the costs that they were chosen by.
    pub(in crate::decoders) time_per_token: f64,
}

/// One sequence's lookups, and how they have fared.
///
/// Every match is scored against the token that follows, whether or not it was fed as a draft. So
/// drafting stops when matches fail and resumes when they hold, and finding that out costs no pass.
pub(in crate::decoders) struct NgramDrafter<'a> {
    prompt: &'a [u32],
    index: NgramIndex,
    /// The length of the text at the latest update, and the best match of its end.
    text_len: usize,
    best_match: Option<Match>,
    /// See [`GUESSED_HIT_RATES`].
    hit_rates: [RunningMean; GUESSED_HIT_RATES.len()],
}

impl<'a> NgramDrafter<'a> {
    /// Whether the engine's options let a request draft by lookup. Forced tokens are not drawn.
    pub(in crate::decoders) fn is_enabled(sampler: &Sampler, validator: &RequestValidator) -> bool {
        validator.capacity.speculate.uses_ngrams() && sampler.request().forced.is_empty()
    }

    pub(in crate::decoders) fn for_request(sampler: &'a Sampler) -> Self {
        Self::new(sampler.prompt(), sampler.max_tokens())
    }

    fn new(prompt: &'a [u32], max_tokens: usize) -> Self {
        Self {
            prompt,
            index: NgramIndex::new(prompt.len() + max_tokens),
            text_len: 0,
            best_match: None,
            hit_rates: GUESSED_HIT_RATES.map(|rate| RunningMean::new(rate, GUESS_WEIGHT)),
        }
    }

    /// Takes in the new tokens of `output`, which must only ever grow.
    fn update(&mut self, output: &[u32]) {
        let text = Text { prompt: self.prompt, output };
        for position in self.text_len..text.len() {
            let Some(Match { end, len }) = self.best_match else { break };
            let is_hit = text.at(end) == text.at(position);
            self.hit_rates[length_class(len)].record(is_hit, MEMORY);
            self.best_match = is_hit.then_some(Match { end: end + 1, len: len + 1 });
        }
        self.text_len = text.len();
        self.index.update(text);
        // A match that has held so far gives way only to a longer one.
        let candidates = self.index.find(text).into_iter().chain(self.best_match);
        self.best_match = candidates.max_by_key(|found| found.len);
    }

    /// The drafts after `output` that give the most tokens for their time, if any are worth
    /// feeding. `time_of` estimates the time to feed a number of tokens together and read them out.
    pub(in crate::decoders) fn propose(
        &mut self,
        output: &[u32],
        time_of: impl Fn(usize) -> f64,
    ) -> Option<NgramDrafts> {
        self.update(output);
        let Match { end, len } = self.best_match?;
        let plain_time = time_of(1);
        let (mut num_drafts, mut time_per_token) = (0, plain_time);
        let (mut chance_all_hold, mut expected_tokens) = (1.0, 1.0);
        for count in 1..=MAX_DRAFTS {
            chance_all_hold *= self.hit_rates[length_class(len + count - 1)].get();
            expected_tokens += chance_all_hold;
            let time = time_of(1 + count) / expected_tokens;
            if time >= time_per_token {
                break;
            }
            (num_drafts, time_per_token) = (count, time);
        }
        // A match that runs into the end of the text goes on through its own drafts.
        let text = Text { prompt: self.prompt, output };
        let continuation = (end..text.len()).cycle().map(|position| text.at(position));
        is_worth_drafting(time_per_token, plain_time).then(|| NgramDrafts {
            tokens: continuation.take(num_drafts).collect(),
            time_per_token,
        })
    }
}

/// The index in [`GUESSED_HIT_RATES`] of a match of this length.
fn length_class(match_len: usize) -> usize {
    match_len.min(MAX_MATCH_LEN).ilog2() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The drafts after each token of `output`, if a further row costs this share of the first.
    fn drafts_along(prompt: &[u32], output: &[u32], row_cost: f64) -> Vec<Vec<u32>> {
        let mut drafter = NgramDrafter::new(prompt, output.len());
        let time_of = |rows: usize| 1.0 + row_cost * (rows - 1) as f64;
        let drafts_at = |len| drafter.propose(&output[..len], time_of).map(|drafts| drafts.tokens);
        (1..=output.len()).map(drafts_at).map(Option::unwrap_or_default).collect()
    }

    #[test]
    fn drafts_grow_along_a_quotation_unless_rows_are_dear() {
        let prompt = Vec::from_iter(0..100);
        let drafts = drafts_along(&prompt, &prompt[10..70], 0.1);
        assert!(drafts[0].is_empty());
        assert_eq!(drafts[4][..2], [15, 16]);
        assert_eq!(drafts[59], prompt[70..70 + MAX_DRAFTS]);
        assert!(drafts_along(&prompt, &prompt[10..70], 1.0).iter().all(Vec::is_empty));
    }

    #[test]
    fn a_cycle_is_continued_beyond_the_text() {
        let drafts = drafts_along(&[9], &[1, 2, 3].repeat(20), 0.1);
        assert_eq!(drafts[59], [1, 2, 3].repeat(5));
    }

    #[test]
    fn drafts_stop_while_matches_fail_and_resume_when_they_hold() {
        // Each run of five tokens is a match of the one before it, and then goes its own way.
        let misleading = (100..140).flat_map(|last| [1, 2, 3, 4, last]);
        let output = Vec::from_iter(misleading.chain([1, 2, 3, 4, 5].repeat(10)));
        let drafts = drafts_along(&[9], &output, 0.3);
        let drafts_after_run = |run: usize| &drafts[5 * run + 3];
        assert_eq!(drafts_after_run(1)[0], 100);
        assert!(drafts_after_run(39).is_empty());
        assert_eq!(drafts_after_run(49)[0], 5);
    }
}
