//! Stop strings, matched on text as it arrives, in time that is linear in the text.

use std::sync::Arc;

/// A request's stop strings, shared by its choices.
#[derive(Clone)]
pub(crate) struct StopStrings {
    patterns: Arc<[StopPattern]>,
    keep_match: bool,
}

impl StopStrings {
    /// With `keep_match` the text ends after the string that matched, otherwise before it.
    pub(crate) fn new(strings: &[String], keep_match: bool) -> Self {
        let strings = strings.iter().filter(|string| !string.is_empty());
        Self { patterns: strings.map(|string| StopPattern::new(string)).collect(), keep_match }
    }

    pub(crate) fn scanner(&self) -> StopScanner {
        let matched = vec![0; self.patterns.len()];
        StopScanner { stops: self.clone(), matched, held: String::new(), found: None }
    }
}

/// A Knuth-Morris-Pratt automaton, whose state is the number of bytes matched.
struct StopPattern {
    bytes: Vec<u8>,
    /// For each state, the longest shorter one that the same text also matches.
    fallback: Vec<usize>,
}

impl StopPattern {
    fn new(string: &str) -> Self {
        let mut pattern = Self { bytes: string.into(), fallback: vec![0, 0] };
        for (index, byte) in string.bytes().enumerate().skip(1) {
            pattern.fallback.push(pattern.advance(pattern.fallback[index], byte));
        }
        pattern
    }

    fn advance(&self, mut matched: usize, byte: u8) -> usize {
        while self.bytes.get(matched) != Some(&byte) {
            if matched == 0 {
                return 0;
            }
            matched = self.fallback[matched];
        }
        matched + 1
    }
}

/// Passes text on, except what may turn out to begin a stop string.
pub(crate) struct StopScanner {
    stops: StopStrings,
    /// For each stop string, how many of its first bytes the text so far ends with.
    matched: Vec<usize>,
    held: String,
    /// The stop string that ended the text.
    found: Option<String>,
}

impl StopScanner {
    /// Returns the text that is now safe to send, and whether a stop string has ended it.
    ///
    /// The match that ends first wins, and of those the longest: any other rule would depend on
    /// where tokens end. Unless `may_stop` is set, a match that ends in this piece is ignored.
    pub(crate) fn push(&mut self, text: &str, may_stop: bool) -> (String, bool) {
        let start = self.held.len();
        self.held += text;
        for (end, byte) in (start + 1..).zip(text.bytes()) {
            let mut longest = None;
            for (pattern, matched) in self.stops.patterns.iter().zip(&mut self.matched) {
                *matched = pattern.advance(*matched, byte);
                if *matched == pattern.bytes.len() {
                    longest = longest.max(Some((*matched, &pattern.bytes)));
                    *matched = pattern.fallback[*matched];
                }
            }
            if may_stop && let Some((length, found)) = longest {
                self.found = Some(String::from_utf8_lossy(found).into());
                self.held.truncate(if self.stops.keep_match { end } else { end - length });
                return (self.finish(), true);
            }
        }
        // Bytes that may begin a stop string are held back, unless a match would be sent anyway.
        let longest_partial_match = self.matched.iter().copied().max().unwrap_or(0);
        let bytes_to_hold = if self.stops.keep_match { 0 } else { longest_partial_match };
        (self.held.drain(..self.held.len() - bytes_to_hold).collect(), false)
    }

    /// The stop string that ended the text, if one did.
    pub(crate) fn take_matched_string(&mut self) -> Option<String> {
        self.found.take()
    }

    /// Returns the text that was held back.
    pub(crate) fn finish(&mut self) -> String {
        std::mem::take(&mut self.held)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::text::testing::{seeded, split_into_pieces};

    fn scanner(stop: &str) -> StopScanner {
        StopStrings::new(&[stop.into()], false).scanner()
    }

    #[test]
    fn a_possible_match_is_held_until_it_fails() {
        let mut scanner = scanner("END");
        assert_eq!(scanner.push("the EN", true), ("the ".into(), false));
        assert_eq!(scanner.push("VY E", true), ("ENVY ".into(), false));
        assert_eq!(scanner.finish(), "E");
    }

    #[test]
    fn a_match_is_ignored_while_the_text_may_not_stop() {
        let mut scanner = scanner("aa");
        assert_eq!(scanner.push("baa", false), ("ba".into(), false));
        assert_eq!(scanner.push("ab", true), (String::new(), true));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_split_into_pieces_stops_where_a_plain_search_does(
            text in "[abé]{0,24}",
            stops in vec("[abé]{1,6}", 0..4),
            lengths in vec(0..5usize, 0..12),
            keep_match: bool,
        ) {
            let first = (stops.iter())
                .filter_map(|stop| text.find(stop).map(|start| (start + stop.len(), start)))
                .min();
            let end = first.map_or(text.len(), |(end, start)| if keep_match { end } else { start });

            let mut scanner = StopStrings::new(&stops, keep_match).scanner();
            let mut seen = String::new();
            let stopped = split_into_pieces(&text, &lengths).iter().any(|piece| {
                let (released, stopped) = scanner.push(piece, true);
                seen += &released;
                stopped
            });
            prop_assert_eq!(seen + &scanner.finish(), &text[..end]);
            prop_assert_eq!(stopped, first.is_some());
        }
    }
}
