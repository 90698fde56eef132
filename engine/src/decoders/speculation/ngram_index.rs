//! Finds where the end of a text has occurred before.

/// The lengths of the n-grams that are indexed, longest first.
const NGRAM_LENS: [usize; 3] = [4, 2, 1];
/// A match's length is counted up to this.
pub(super) const MAX_MATCH_LEN: usize = 16;
/// The most entries in the table, which is then 256 KiB.
const MAX_TABLE_LEN: usize = 1 << 16;
/// The most positions that one update indexes. A longer prompt is caught up with over several
/// tokens, so that no step of the scheduler is long.
const MAX_POSITIONS_PER_UPDATE: usize = 4096;

/// A request's prompt, followed by its output.
#[derive(Clone, Copy)]
pub(super) struct Text<'a> {
    pub(super) prompt: &'a [u32],
    pub(super) output: &'a [u32],
}

impl Text<'_> {
    pub(super) fn len(self) -> usize {
        self.prompt.len() + self.output.len()
    }

    pub(super) fn at(self, position: usize) -> u32 {
        match self.prompt.get(position) {
            Some(&token) => token,
            None => self.output[position - self.prompt.len()],
        }
    }
}

/// An earlier occurrence of the text's last `len` tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Match {
    /// The position just after that occurrence.
    pub(super) end: usize,
    pub(super) len: usize,
}

/// A hash table from each n-gram of a growing text to the end of its latest occurrence.
///
/// An n-gram overwrites any other with its hash. That can only lose a match, because every entry is
/// compared with the text before it is used.
pub(super) struct NgramIndex {
    /// An empty entry is 0, the end of a match of no tokens.
    ends: Vec<u32>,
    /// The n-grams that end before this position are in the table.
    next_end: usize,
}

impl NgramIndex {
    /// An index for a text that may grow to `max_len` tokens.
    pub(super) fn new(max_len: usize) -> Self {
        let table_len = max_len.saturating_mul(4 * NGRAM_LENS.len()).clamp(1, MAX_TABLE_LEN);
        Self { ends: vec![0; table_len.next_power_of_two()], next_end: 0 }
    }

    /// Indexes the new n-grams that have a token after them. `text` must only ever grow.
    pub(super) fn update(&mut self, text: Text) {
        // Entries from further back would mostly be overwritten.
        let first = self.next_end.max(text.len().saturating_sub(MAX_TABLE_LEN));
        self.next_end = text.len().min(first + MAX_POSITIONS_PER_UPDATE);
        for end in first..self.next_end {
            for len in NGRAM_LENS.into_iter().filter(|&len| len <= end) {
                let entry = self.entry(text, end, len);
                self.ends[entry] = end as u32;
            }
        }
    }

    /// The longest of the matches that the table has for the end of `text`.
    pub(super) fn find(&self, text: Text) -> Option<Match> {
        let lens = NGRAM_LENS.into_iter().filter(|&len| len <= text.len());
        let matches = lens.map(|len| {
            let end = self.ends[self.entry(text, text.len(), len)] as usize;
            let agrees = |&back: &usize| text.at(end - back) == text.at(text.len() - back);
            Match { end, len: (1..=end.min(MAX_MATCH_LEN)).take_while(agrees).count() }
        });
        // Of equally long matches this takes the last, which is the most recent in the text.
        matches.filter(|found| found.len > 0).max_by_key(|found| found.len)
    }

    /// The entry of the `len` tokens before `end`, by Fibonacci hashing.
    fn entry(&self, text: Text, end: usize, len: usize) -> usize {
        let mix = |hash: u64, position| {
            (hash.rotate_left(23) ^ u64::from(text.at(position)))
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
        };
        let hash = (end - len..end).fold(len as u64, mix);
        (hash >> 40) as usize % self.ends.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(prompt: &[u32], output: &[u32]) -> Option<Match> {
        let text = Text { prompt, output };
        let mut index = NgramIndex::new(1000);
        index.update(text);
        index.find(text)
    }

    #[test]
    fn the_longest_match_wins_and_then_the_latest() {
        assert_eq!(find(&[1, 2, 3], &[4]), None);
        assert_eq!(find(&[7], &[]), None);
        assert_eq!(find(&[1, 2, 3, 2, 4], &[2]), Some(Match { end: 4, len: 1 }));
        assert_eq!(find(&[1, 2, 3, 2, 4, 1], &[2]), Some(Match { end: 2, len: 2 }));
        assert_eq!(find(&[5; 30], &[5]), Some(Match { end: 30, len: MAX_MATCH_LEN }));
    }

    #[test]
    fn a_long_prompt_is_indexed_over_several_updates() {
        let prompt = Vec::from_iter(0..3 * MAX_POSITIONS_PER_UPDATE as u32);
        let quote = prompt.len() - 20..prompt.len() - 10;
        let text = Text { prompt: &prompt, output: &prompt[quote.clone()] };
        let mut index = NgramIndex::new(text.len());
        let found = [(); 3].map(|()| {
            index.update(text);
            index.find(text)
        });
        assert_eq!(found, [None, None, Some(Match { end: quote.end, len: 10 })]);
    }
}
