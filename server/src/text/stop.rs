//! Stop strings, matched on text as it arrives, in time that is linear in the text.
//!
//! A request may have a megabyte of them, so they are kept as they are, with no tables beside them.

use std::sync::Arc;

/// A request's stop strings, shared by its choices.
#[derive(Clone)]
pub(crate) struct StopStrings {
    patterns: Arc<[Box<[u8]>]>,
    keep_match: bool,
}

impl StopStrings {
    /// With `keep_match` the text ends after the string that matched, otherwise before it.
    pub(crate) fn new(strings: &[String], keep_match: bool) -> Self {
        let strings = strings.iter().filter(|string| !string.is_empty());
        Self { patterns: strings.map(|string| string.as_bytes().into()).collect(), keep_match }
    }

    /// The memory that these strings take as a [`StopStrings`] with this many scanners.
    pub(crate) fn memory_for(strings: &[String], num_scanners: usize) -> usize {
        const OVERHEAD_PER_STRING: usize = 48;
        let per_string = OVERHEAD_PER_STRING + num_scanners * size_of::<usize>();
        let longest = strings.iter().map(String::len).max().unwrap_or(0);
        // A scanner holds back less text than the longest string has.
        strings.iter().map(|string| string.len() + per_string).sum::<usize>()
            + num_scanners * longest
    }

    pub(crate) fn scanner(&self) -> StopScanner {
        let matched = vec![0; self.patterns.len()];
        StopScanner { stops: self.clone(), matched, held: String::new(), found: None }
    }
}

/// How many of the first bytes of `pattern` a text ends with, if it ended with `matched` of them
/// before `byte` came. Each length that is tried and fails shortens the match, which only grows by
/// one with each byte. So this takes, on average, at most two comparisons.
fn advance(pattern: &[u8], matched: usize, byte: u8) -> usize {
    let text = &pattern[..matched];
    let continues =
        |&len: &usize| pattern[len] == byte && (len == matched || text.ends_with(&pattern[..len]));
    (0..=matched).rev().find(continues).map_or(0, |len| len + 1)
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
                *matched = advance(pattern, *matched, byte);
                if *matched == pattern.len() {
                    longest = longest.max(Some((*matched, pattern)));
                    let is_partial_match = |&len: &usize| pattern.ends_with(&pattern[..len]);
                    *matched = (1..*matched).rev().find(is_partial_match).unwrap_or(0);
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
