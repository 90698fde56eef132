//! Separates a model's reasoning, between `<think>` and `</think>`, from its answer.

const OPEN_TAG: &str = "<think>";
const CLOSE_TAG: &str = "</think>";
pub(crate) const THINK_TAGS: [&str; 2] = [OPEN_TAG, CLOSE_TAG];

/// Whether a reply to `prompt` begins inside a think block. `continued` is the assistant's message
/// that the reply continues, if any. Tags in other messages may be a user's, and mean nothing.
pub(crate) fn opens_thinking(prompt: &str, continued: &str) -> bool {
    // A tag that is missing gives `None`, which compares as less than any position.
    let has_unclosed_tag = continued.rfind(OPEN_TAG) > continued.rfind(CLOSE_TAG);
    prompt.trim_end().ends_with(OPEN_TAG) || has_unclosed_tag
}

/// Whether `prompt` ends with a closed think block, so that a reply to it begins with the answer.
pub(crate) fn closes_thinking(prompt: &str) -> bool {
    prompt.trim_end().ends_with(CLOSE_TAG)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    /// The reply has only white space so far, so a think block may still open.
    Undecided,
    Reasoning,
    Answer,
}

/// Sorts text into reasoning and answer. It drops every think tag, and the line breaks after those
/// that open and close the block.
pub(crate) struct ReasoningParser {
    section: Section,
    verbatim_answer: bool,
    /// How many more line breaks to drop after the tag that was just read.
    droppable_breaks: usize,
    /// Text that is held back because it may be the beginning of a tag.
    held: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct SplitText {
    pub(crate) reasoning: String,
    pub(crate) answer: String,
}

impl ReasoningParser {
    /// For a reply that may open a think block itself.
    pub(crate) fn before_block() -> Self {
        Self {
            section: Section::Undecided,
            verbatim_answer: false,
            droppable_breaks: 0,
            held: String::new(),
        }
    }

    /// For a reply whose prompt has opened the think block.
    pub(crate) fn inside_block() -> Self {
        Self { section: Section::Reasoning, ..Self::before_block() }
    }

    /// For an answer that is data, such as JSON. Think tags within that answer are kept, and only
    /// the blank line before it is dropped.
    pub(crate) fn with_verbatim_answer(self) -> Self {
        Self { verbatim_answer: true, ..self }
    }

    pub(crate) fn is_thinking(&self) -> bool {
        self.section == Section::Reasoning
    }

    /// Sorts the next piece of the reply. If `is_last` is set, nothing is held back.
    pub(crate) fn push(&mut self, piece: &str, is_last: bool) -> SplitText {
        let text = std::mem::take(&mut self.held) + piece;
        let mut rest = text.as_str();
        let mut split = SplitText::default();
        while let Some(char) = rest.chars().next() {
            let tags_are_text = self.verbatim_answer && self.section == Section::Answer;
            let tags = if tags_are_text { &[][..] } else { &THINK_TAGS };
            if let Some(tag) = tags.iter().find(|&tag| rest.starts_with(tag)) {
                self.push_tag(tag);
                rest = &rest[tag.len()..];
            } else if !is_last && tags.iter().any(|tag| tag.starts_with(rest)) {
                break;
            } else {
                self.push_char(char, &mut split);
                rest = &rest[char.len_utf8()..];
            }
        }
        self.held = rest.to_owned();
        split
    }

    fn push_tag(&mut self, tag: &str) {
        self.section = match (self.section, tag) {
            (Section::Undecided, OPEN_TAG) => Section::Reasoning,
            (Section::Reasoning, CLOSE_TAG) => Section::Answer,
            _ => return,
        };
        self.droppable_breaks = if self.verbatim_answer { 2 } else { usize::MAX };
    }

    fn push_char(&mut self, char: char, split: &mut SplitText) {
        if char == '\n' && self.droppable_breaks > 0 {
            self.droppable_breaks -= 1;
            return;
        }
        self.droppable_breaks = 0;
        if self.section == Section::Undecided && !char.is_whitespace() {
            self.section = Section::Answer;
        }
        match self.section {
            Section::Reasoning => split.reasoning.push(char),
            Section::Undecided | Section::Answer => split.answer.push(char),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::text::testing::{seeded, split_into_pieces};

    fn new_parser(thinking: bool) -> ReasoningParser {
        if thinking { ReasoningParser::inside_block() } else { ReasoningParser::before_block() }
    }

    #[test]
    fn text_lands_in_the_right_field() {
        for (thinking, text, reasoning, answer) in [
            (false, "<think>\nhmm\n</think>\n\n4\n", "hmm\n", "4\n"),
            (true, "hmm</think>4", "hmm", "4"),
            (true, "<think>hmm</thi", "hmm</thi", ""),
            (false, "1 < 2", "", "1 < 2"),
            (false, "4<think>, then</think> 5", "", "4, then 5"),
        ] {
            let split = new_parser(thinking).push(text, true);
            assert_eq!((&*split.reasoning, &*split.answer), (reasoning, answer), "{text:?}");
        }
    }

    #[test]
    fn a_verbatim_answer_keeps_its_tags() {
        let split = ReasoningParser::inside_block()
            .with_verbatim_answer()
            .push("hmm</think>\n\n\n<think>", true);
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
        fn any_split_into_pieces_gives_the_same_result(
            text in "(<think>|</think>|</th|<|\n|é|a){0,10}",
            lengths in vec(0..9usize, 0..16),
            thinking: bool,
        ) {
            let mut parser = new_parser(thinking);
            let mut joined = SplitText::default();
            for (index, piece) in split_into_pieces(&text, &lengths).iter().enumerate() {
                let split = parser.push(piece, index == lengths.len());
                joined.reasoning += &split.reasoning;
                joined.answer += &split.answer;
            }
            prop_assert_eq!(joined, new_parser(thinking).push(&text, true));
        }
    }
}
