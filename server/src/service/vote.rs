//! A majority vote among the samples of a prompt.

use schemars::JsonSchema;
use serde::Serialize;

/// What models write before their final answer.
const LEADS: [&str; 4] = ["#", "answer is", "Answer:", "\\boxed"];

/// The answer that most of a prompt's samples gave. Among equals, the earliest wins.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Vote {
    /// Empty if no sample gave one.
    pub(crate) answer: String,
    /// The samples that gave it.
    pub(crate) count: usize,
    /// The first choice that gave it.
    pub(crate) index: usize,
}

/// A vote for each run of `samples` texts.
pub(super) fn tally(texts: &[String], samples: usize) -> Vec<Vote> {
    let vote = |(prompt, texts): (usize, &[String])| {
        let answers: Vec<_> = texts.iter().map(|text| answer(text)).collect();
        let votes = (prompt * samples..).zip(&answers).map(|(index, answer)| {
            let count = answers.iter().filter(|&other| other == answer).count();
            Vote { answer: answer.clone(), count, index }
        });
        votes.min_by_key(|vote| (vote.answer.is_empty(), samples - vote.count))
    };
    texts.chunks(samples).enumerate().filter_map(vote).collect()
}

/// Of what follows the last lead, the last number, or else all of it.
fn answer(text: &str) -> String {
    let starts = LEADS.iter().filter_map(|lead| Some(text.rfind(lead)? + lead.len()));
    let tail = &text[starts.max().unwrap_or(0)..];
    last_number(&tail.replace(',', "")).unwrap_or_else(|| {
        tail.trim_matches(|char: char| char.is_whitespace() || ":.{}$".contains(char)).into()
    })
}

/// Without the zeros that end a fraction, so that 18.0 and 18 agree.
fn last_number(text: &str) -> Option<String> {
    let text = &text[..=text.rfind(|char: char| char.is_ascii_digit())?];
    let before = text.trim_end_matches(|char: char| char.is_ascii_digit() || char == '.');
    let mut digits = text[before.len()..].trim_start_matches('.');
    if digits.contains('.') {
        digits = digits.trim_end_matches('0').trim_end_matches('.');
    }
    // After an operand, a minus subtracts.
    let negative =
        before.strip_suffix('-').is_some_and(|rest| !rest.ends_with(char::is_alphanumeric));
    Some(format!("{}{digits}", if negative { "-" } else { "" }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_found_however_it_is_led_up_to() {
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
            assert_eq!(answer(text), expected, "{text}");
        }
    }

    #[test]
    fn the_commonest_answer_wins_and_silence_never_does() {
        let texts = ["1", "# 2", "2.0", "3", "", "", "b", "a"].map(String::from);
        let vote = |answer: &str, count, index| Vote { answer: answer.into(), count, index };
        assert_eq!(tally(&texts, 4), [vote("2", 2, 1), vote("b", 1, 6)]);
    }
}
