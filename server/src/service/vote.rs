//! A majority vote among the samples of a prompt (self-consistency).

use std::cmp::Reverse;

use schemars::JsonSchema;
use serde::Serialize;

/// What models write just before their final answer.
const ANSWER_MARKERS: [&str; 4] = ["#", "answer is", "Answer:", "\\boxed"];

/// The answer that most of a prompt's samples gave. In a tie, the earliest answer wins.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Vote {
    /// The winning answer, or an empty string if no sample gave an answer.
    pub(crate) answer: String,
    /// How many samples gave this answer.
    pub(crate) count: usize,
    /// The index of the first choice that gave this answer.
    pub(crate) index: usize,
}

/// The winning answer of each prompt. `texts` has the text of every choice, prompt by prompt.
pub(super) fn tally(texts: &[String], samples_per_prompt: usize) -> Vec<Vote> {
    let mut winners = Vec::new();
    for (prompt_index, samples) in texts.chunks(samples_per_prompt).enumerate() {
        let first_choice_index = prompt_index * samples_per_prompt;
        let answers: Vec<_> = samples.iter().map(|text| extract_answer(text)).collect();
        let candidates = (first_choice_index..).zip(&answers).map(|(index, answer)| {
            let count = answers.iter().filter(|&other| other == answer).count();
            Vote { answer: answer.clone(), count, index }
        });
        // Any answer beats an empty one, however many samples are empty.
        winners.extend(candidates.min_by_key(|vote| (vote.answer.is_empty(), Reverse(vote.count))));
    }
    winners
}

/// Takes the text after the last answer marker, or all the text if it has no marker. The answer is
/// the last number in that text or, if there is none, the text without punctuation at its ends.
fn extract_answer(text: &str) -> String {
    let marker_ends =
        ANSWER_MARKERS.iter().filter_map(|marker| Some(text.rfind(marker)? + marker.len()));
    let tail = &text[marker_ends.max().unwrap_or(0)..];
    last_number(&tail.replace(',', "")).unwrap_or_else(|| {
        tail.trim_matches(|char: char| char.is_whitespace() || ":.{}$".contains(char)).into()
    })
}

/// The last number in `text`, without the zeros that end a fraction, so that 18.0 and 18 agree.
fn last_number(text: &str) -> Option<String> {
    let last_digit = text.rfind(|char: char| char.is_ascii_digit())?;
    let text = &text[..=last_digit];
    let before = text.trim_end_matches(|char: char| char.is_ascii_digit() || char == '.');
    let mut digits = text[before.len()..].trim_start_matches('.');
    if digits.contains('.') {
        digits = digits.trim_end_matches('0').trim_end_matches('.');
    }
    // A minus that follows an operand, as in "20-7", is a subtraction and not a sign.
    let is_negative =
        before.strip_suffix('-').is_some_and(|rest| !rest.ends_with(char::is_alphanumeric));
    let sign = if is_negative { "-" } else { "" };
    Some(format!("{sign}{digits}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answer_is_extracted_after_any_marker() {
        for (text, expected) in [
            ("The answer is: 1,800.", "1800"),
            ("9 * 2\n### 18", "18"),
            ("Answer:-3.50", "-3.5"),
            ("so $\\boxed{100.0}$.", "100"),
            ("20-7", "7"),
            ("Step 1. ### Tom is a zhorpus.", "Tom is a zhorpus"),
            ("é", "é"),
            ("7 ###", ""),
        ] {
            assert_eq!(extract_answer(text), expected, "{text}");
        }
    }

    #[test]
    fn the_most_common_non_empty_answer_wins() {
        let texts = ["1", "# 2", "2.0", "3", "", "", "b", "a"].map(String::from);
        let vote = |answer: &str, count, index| Vote { answer: answer.into(), count, index };
        assert_eq!(tally(&texts, 4), [vote("2", 2, 1), vote("b", 1, 6)]);
    }
}
