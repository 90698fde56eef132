//! Tells a model's reasoning from its answer.

const OPEN: &str = "<think>";
const CLOSE: &str = "</think>";
pub(crate) const THINK_TAGS: [&str; 2] = [OPEN, CLOSE];

/// Whether a reply to `prompt` begins inside a think block. `continued` is the part of that reply
/// which the prompt ends with; tags anywhere else may be a user's, and mean nothing.
pub(crate) fn opens_thinking(prompt: &str, continued: &str) -> bool {
    prompt.trim_end().ends_with(OPEN) || continued.rfind(OPEN) > continued.rfind(CLOSE)
}

/// Whether `prompt` ends with a closed think block, so that a reply to it begins with the answer.
pub(crate) fn closes_thinking(prompt: &str) -> bool {
    prompt.trim_end().ends_with(CLOSE)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    /// Only white space so far, so a block may still open.
    Undecided,
    Reasoning,
    Answer,
}

/// Sorts text into reasoning and answer. It drops every think tag, and the line breaks after those
/// that open and close the block.
pub(crate) struct ReasoningSplitter {
    part: Part,
    verbatim: bool,
    /// Line breaks that may still be dropped.
    breaks: usize,
    /// Text that may begin a tag.
    held: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Split {
    pub(crate) reasoning: String,
    pub(crate) answer: String,
}

impl ReasoningSplitter {
    pub(crate) fn new(thinking: bool) -> Self {
        let part = if thinking { Part::Reasoning } else { Part::Undecided };
        Self { part, verbatim: false, breaks: 0, held: String::new() }
    }

    /// For an answer that is data: it keeps its tags, and loses only the blank line before it.
    pub(crate) fn verbatim(thinking: bool) -> Self {
        Self { verbatim: true, ..Self::new(thinking) }
    }

    pub(crate) fn is_thinking(&self) -> bool {
        self.part == Part::Reasoning
    }

    /// Nothing is held back from the `last` piece.
    pub(crate) fn push(&mut self, piece: &str, last: bool) -> Split {
        let text = std::mem::take(&mut self.held) + piece;
        let (mut rest, mut split) = (text.as_str(), Split::default());
        while let Some(char) = rest.chars().next() {
            let tags =
                if self.verbatim && self.part == Part::Answer { &[][..] } else { &THINK_TAGS };
            if let Some(tag) = tags.iter().find(|&tag| rest.starts_with(tag)) {
                self.take_tag(tag);
                rest = &rest[tag.len()..];
            } else if !last && tags.iter().any(|tag| tag.starts_with(rest)) {
                break;
            } else {
                self.take_char(char, &mut split);
                rest = &rest[char.len_utf8()..];
            }
        }
        self.held = rest.to_owned();
        split
    }

    fn take_tag(&mut self, tag: &str) {
        self.part = match (self.part, tag) {
            (Part::Undecided, OPEN) => Part::Reasoning,
            (Part::Reasoning, CLOSE) => Part::Answer,
            _ => return,
        };
        self.breaks = if self.verbatim { 2 } else { usize::MAX };
    }

    fn take_char(&mut self, char: char, split: &mut Split) {
        if char == '\n' && self.breaks > 0 {
            self.breaks -= 1;
            return;
        }
        self.breaks = 0;
        if self.part == Part::Undecided && !char.is_whitespace() {
            self.part = Part::Answer;
        }
        match self.part {
            Part::Reasoning => split.reasoning.push(char),
            Part::Undecided | Part::Answer => split.answer.push(char),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::text::testing::{cut, seeded};

    #[test]
    fn text_lands_in_the_right_field() {
        for (thinking, text, reasoning, answer) in [
            (false, "<think>\nhmm\n</think>\n\n4\n", "hmm\n", "4\n"),
            (true, "hmm</think>4", "hmm", "4"),
            (true, "<think>hmm</thi", "hmm</thi", ""),
            (false, "1 < 2", "", "1 < 2"),
            (false, "4<think>, then</think> 5", "", "4, then 5"),
        ] {
            let split = ReasoningSplitter::new(thinking).push(text, true);
            assert_eq!((&*split.reasoning, &*split.answer), (reasoning, answer), "{text:?}");
        }
    }

    #[test]
    fn a_verbatim_answer_keeps_its_tags() {
        let split = ReasoningSplitter::verbatim(true).push("hmm</think>\n\n\n<think>", true);
        assert_eq!((&*split.reasoning, &*split.answer), ("hmm", "\n<think>"));
    }

    #[test]
    fn only_the_replys_own_tag_opens_a_block() {
        assert!(opens_thinking("assistant\n<think>\n", ""));
        assert!(opens_thinking("assistant\n<think>Well,", "<think>Well,"));
        assert!(!opens_thinking("assistant\n<think>\n\n</think>\n\n", ""));
        assert!(!opens_thinking("user\nWhat is <think>?\nassistant\n", ""));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_cutting_gives_the_same_split(
            text in "(<think>|</think>|</th|<|\n|é|a){0,10}",
            lengths in vec(0..9usize, 0..16),
            thinking: bool,
        ) {
            let (mut splitter, mut joined) = (ReasoningSplitter::new(thinking), Split::default());
            for (index, piece) in cut(&text, &lengths).iter().enumerate() {
                let split = splitter.push(piece, index == lengths.len());
                joined.reasoning += &split.reasoning;
                joined.answer += &split.answer;
            }
            prop_assert_eq!(joined, ReasoningSplitter::new(thinking).push(&text, true));
        }
    }
}
