//! Encodes a text of any length in bounded memory, to the ids that it would get as a whole.
//!
//! The `tokenizers` crate takes some 300 bytes for each byte of text, so a long text is encoded a
//! *window* at a time. No place in a text is a safe cut for every tokenizer, because both ends of a
//! window can change its tokens. So windows overlap, and are joined at a token that neither end
//! has affected:
//!
//! - **The end** may cut a word, an added token or a character's accents in two, and a pattern may
//!   look ahead over a whole word or a run of white space. So the join comes before all of those.
//! - **The start** may get a prefix space, or put a pattern that takes three digits at a time out
//!   of step. So the next window's start is found by trial: from there, the tokenizer must repeat
//!   the present window's tokens and word boundaries from the join on.
//!
//! A window that has no place for a join grows. Only when it cannot grow is a word itself cut, and
//! only under BPE, where two encodings that share a token can always be joined at that token.
//! A run of white space that the tokenizer drops, as BERT's does, is shortened instead.

use std::ops::Range;

use tokenizers::{ModelWrapper, NormalizedString, Normalizer, Token};

use super::{Tokenizer, catch_panic};

/// The tokenizer's peak memory for each byte of normalised text, when every byte is a word.
const MEMORY_PER_BYTE: usize = 400;
/// A window of this size takes some milliseconds, so other requests soon get their turn.
const USUAL_WINDOW_BYTES: usize = 32 << 10;
/// How far a join stays from the window's end, besides the length of the longest added token.
const END_MARGIN_BYTES: usize = 256;
/// How far the next window starts before the join, at least.
const START_MARGIN_BYTES: usize = 32;
const MAX_STARTS_TRIED: usize = 32;
/// Characters that Unicode's normal forms or case mappings lengthen the most.
const EXPANDING_CHARS: &str = "\u{fdfa}\u{390}\u{1d160}\u{ac01}\u{130}\u{4e2d}";

/// What has to be known of a tokenizer to encode in windows.
#[derive(Clone, Copy)]
pub(super) struct WindowRules {
    /// The most memory that encoding takes for each byte of a text.
    memory_per_byte: usize,
    end_margin: usize,
    /// Whether white space may vanish because of what follows it, however far away.
    strips_white_space: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct EncodeOptions {
    pub(crate) add_special_tokens: bool,
    pub(crate) with_offsets: bool,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct EncodedText {
    pub(crate) ids: Vec<u32>,
    /// The character at which each token starts. Empty unless offsets were asked for.
    pub(crate) offsets: Vec<usize>,
}

/// The encoding of one text, which its caller advances a window at a time.
pub(crate) struct TextEncoder {
    text: String,
    options: EncodeOptions,
    rules: WindowRules,
    usual_window_bytes: usize,
    max_window_bytes: usize,
    /// The bytes of the text to encode next. `None` once all are encoded.
    window: Option<Range<usize>>,
    /// Where the window takes over from the one before it. `None` in the first.
    join: Option<Join>,
    /// The tokens before the join. Until the text ends, their offsets are in bytes.
    encoded: EncodedText,
    /// The byte up to which those tokens reach.
    covered: usize,
    /// The places where white space has been taken out of `text`, each with its characters.
    removed_runs: Vec<(usize, usize)>,
}

#[derive(Clone, PartialEq)]
struct WindowToken {
    id: u32,
    /// The token's bytes in the whole text.
    span: Range<usize>,
    starts_word: bool,
}

/// The first token that a window contributes, and its index among the window's tokens.
struct Join {
    index: usize,
    token: WindowToken,
}

impl WindowRules {
    pub(super) fn of(tokenizer: &tokenizers::Tokenizer) -> Self {
        let normalized_len = |text: &str| {
            let mut normalized = NormalizedString::from(text);
            // A normaliser that fails here fails on requests too, and is reported then.
            if let Some(normalizer) = tokenizer.get_normalizer() {
                catch_panic(|| normalizer.normalize(&mut normalized)).ok();
            }
            normalized.len()
        };
        let expansion = |char: char| {
            let added = normalized_len(&format!("a{char}a")).saturating_sub(normalized_len("aa"));
            added.div_ceil(char.len_utf8())
        };
        let max_expansion = ('\0'..='\x7f').chain(EXPANDING_CHARS.chars()).map(expansion).max();
        let added_tokens = tokenizer.get_added_vocabulary().get_added_tokens_decoder();
        let longest_added_token = added_tokens.values().map(|token| token.content.len()).max();
        Self {
            memory_per_byte: MEMORY_PER_BYTE * max_expansion.unwrap_or(1).max(1),
            end_margin: END_MARGIN_BYTES + longest_added_token.unwrap_or(0),
            strips_white_space: added_tokens.values().any(|token| token.lstrip)
                || normalized_len("a ") == normalized_len("a"),
        }
    }
}

impl TextEncoder {
    /// No step will take more than `max_memory` bytes.
    pub(crate) fn new(
        tokenizer: &Tokenizer,
        text: String,
        options: EncodeOptions,
        max_memory: usize,
    ) -> Self {
        let rules = tokenizer.window_rules;
        let max_window_bytes = max_memory / rules.memory_per_byte;
        Self::with_windows(text, options, rules, USUAL_WINDOW_BYTES, max_window_bytes)
    }

    pub(super) fn with_windows(
        text: String,
        options: EncodeOptions,
        rules: WindowRules,
        usual_window_bytes: usize,
        max_window_bytes: usize,
    ) -> Self {
        let usual_window_bytes = usual_window_bytes.min(max_window_bytes);
        Self {
            window: Some(0..text.floor_char_boundary(usual_window_bytes)),
            text,
            options,
            rules,
            usual_window_bytes,
            max_window_bytes,
            join: None,
            encoded: EncodedText::default(),
            covered: 0,
            removed_runs: Vec::new(),
        }
    }

    /// The bytes of text in the next step, and the most memory that it takes. `None` once the whole
    /// text is encoded.
    pub(crate) fn next_step(&self) -> Option<(usize, usize)> {
        let len = self.window.as_ref()?.len();
        Some((len, len * self.rules.memory_per_byte))
    }

    /// The tokens so far, which later steps only add to.
    pub(crate) fn num_tokens(&self) -> usize {
        self.encoded.ids.len()
    }

    /// The bytes of text that no token covers yet.
    pub(crate) fn remaining_bytes(&self) -> usize {
        self.window.as_ref().map_or(0, |window| self.text.len() - window.start)
    }

    pub(crate) fn finish(self) -> EncodedText {
        self.encoded
    }

    /// Encodes the next window.
    pub(crate) fn step(&mut self, tokenizer: &Tokenizer) -> tokenizers::Result<()> {
        let Some(window) = self.window.take() else { return Ok(()) };
        if window == (0..self.text.len()) && self.removed_runs.is_empty() {
            return self.encode_whole(tokenizer);
        }
        let is_last = window.end == self.text.len();
        let largest = self.window_at(window.start, self.max_window_bytes);
        let can_grow = largest.end > window.end;
        let grown = self.window_at(window.start, (4 * window.len()).min(self.max_window_bytes));

        let tokens = match self.encode_window(tokenizer, window.clone()) {
            Ok(tokens) => tokens,
            // A vocabulary without an unknown token may fail only because a word has been cut.
            Err(_) if can_grow => {
                self.window = Some(grown);
                return Ok(());
            }
            Err(error) => {
                return Err(tokenizer.explain_unknown_char(&self.text[window]).unwrap_or(error));
            }
        };
        let tokens = match &self.join {
            None => &tokens[..],
            Some(join) if tokens.get(join.index) == Some(&join.token) => &tokens[join.index..],
            Some(_) => return Err(self.unbroken_text_error()),
        };
        if is_last {
            self.push_tokens(tokens);
            return self.complete(tokenizer);
        }

        let between_words = self.join_between_words(tokens, &window);
        let index = match between_words {
            None if !can_grow => self.join_within_word(tokenizer, tokens, &window),
            index => index,
        };
        let next = index.and_then(|index| self.find_next_start(tokenizer, tokens, index, &window));
        match index.zip(next) {
            Some((index, (start, join))) => {
                self.push_tokens(&tokens[..index]);
                // What is left of this window had no place for a join, so the next reaches further.
                let len = window.end - start + self.usual_window_bytes;
                self.window = Some(self.window_at(start, len.min(self.max_window_bytes)));
                self.join = Some(join);
            }
            None if can_grow => self.window = Some(grown),
            None => {
                self.shorten_dropped_run(tokenizer, self.longest_gap(tokens, &window))
                    .ok_or_else(|| self.unbroken_text_error())?;
                self.window = Some(self.window_at(window.start, self.max_window_bytes));
            }
        }
        Ok(())
    }

    fn encode_whole(&mut self, tokenizer: &Tokenizer) -> tokenizers::Result<()> {
        let EncodeOptions { add_special_tokens, with_offsets } = self.options;
        self.encoded.ids = tokenizer.encode(&self.text, add_special_tokens)?;
        if with_offsets {
            self.encoded.offsets = tokenizer.offsets(&self.text, add_special_tokens)?;
        }
        Ok(())
    }

    fn window_at(&self, start: usize, len: usize) -> Range<usize> {
        start..self.text.floor_char_boundary(start + len)
    }

    fn encode_window(
        &self,
        tokenizer: &Tokenizer,
        window: Range<usize>,
    ) -> tokenizers::Result<Vec<WindowToken>> {
        let encoding = catch_panic(|| tokenizer.inner.encode(&self.text[window.clone()], false))?;
        let words = encoding.get_word_ids();
        let tokens = encoding.get_ids().iter().zip(encoding.get_offsets()).enumerate();
        let tokens = tokens.map(|(index, (&id, &(start, end)))| WindowToken {
            id,
            span: window.start + start..window.start + end,
            starts_word: index == 0 || words[index] != words[index - 1],
        });
        Ok(tokens.collect())
    }

    /// The window without its end margin.
    fn before_margin(&self, window: &Range<usize>) -> &str {
        let text = &self.text[window.clone()];
        &text[..text.floor_char_boundary(text.len().saturating_sub(self.rules.end_margin))]
    }

    /// The start of the last word that the window's end cannot have affected.
    fn join_between_words(&self, tokens: &[WindowToken], window: &Range<usize>) -> Option<usize> {
        let limit = window.start + self.before_margin(window).trim_end_matches(is_sticky).len();
        let is_candidate = |token: &WindowToken| token.starts_word && token.span.end <= limit;
        // A long last word may run to the window's end, and decide how the word before it ends.
        (1..tokens.len()).rev().filter(|&index| is_candidate(&tokens[index])).nth(1)
    }

    /// A token near the window's end, for a window that consists of one or two words.
    fn join_within_word(
        &self,
        tokenizer: &Tokenizer,
        tokens: &[WindowToken],
        window: &Range<usize>,
    ) -> Option<usize> {
        if !matches!(tokenizer.inner.get_model(), ModelWrapper::BPE(_)) {
            return None;
        }
        let text = self.before_margin(window);
        let mut limit = window.start + text.trim_end_matches(is_sticky).len();
        // A run of one character is the same wherever it is cut.
        let rest = &self.text[limit..];
        let after_run = rest.chars().next().map_or(rest, |char| rest.trim_start_matches(char));
        if !after_run.starts_with(is_sticky) && !self.rules.strips_white_space {
            limit = window.start + text.len();
        }
        // A join in the first half would make so little progress that the time became quadratic.
        let middle = window.start + window.len() / 2;
        (1..tokens.len()).rev().find(|&index| (middle..=limit).contains(&tokens[index].span.end))
    }

    /// A start for the next window from which the tokenizer repeats `tokens[index..]`.
    fn find_next_start(
        &self,
        tokenizer: &Tokenizer,
        tokens: &[WindowToken],
        index: usize,
        window: &Range<usize>,
    ) -> Option<(usize, Join)> {
        let (before, repeated) = tokens.split_at(index);
        let latest = repeated[0].span.start.saturating_sub(START_MARGIN_BYTES);
        // The end of a token is the likeliest to be in step, and then the characters before it.
        let token_end = before.iter().rev().map(|token| token.span.end).find(|&end| end <= latest);
        let first_try = self.text.floor_char_boundary(token_end.unwrap_or(window.start));
        let earlier = (window.start..=first_try).rev();
        let starts = earlier.filter(|&start| self.text.is_char_boundary(start));
        starts.take(MAX_STARTS_TRIED).find_map(|start| {
            let trial = self.encode_window(tokenizer, start..window.end).ok()?;
            let index = trial.strip_suffix(repeated)?.len();
            Some((start, Join { index, token: repeated[0].clone() }))
        })
    }

    /// The longest stretch of the window, after its join, that no token covers.
    fn longest_gap(&self, tokens: &[WindowToken], window: &Range<usize>) -> Range<usize> {
        let first_start = self.join.as_ref().map_or(window.start, |join| join.token.span.start);
        let starts = [first_start].into_iter().chain(tokens.iter().map(|token| token.span.end));
        let ends = tokens.iter().map(|token| token.span.start).chain([window.end]);
        let gaps = starts.zip(ends).map(|(start, end)| start..end);
        gaps.max_by_key(|gap| gap.len()).unwrap_or_default()
    }

    /// Takes the middle out of `run`, if that is long, is all white space, and makes no difference
    /// to the tokens of the texts on its two sides.
    fn shorten_dropped_run(&mut self, tokenizer: &Tokenizer, run: Range<usize>) -> Option<()> {
        let text = &self.text;
        if run.len() < self.max_window_bytes / 8 || !text.get(run.clone())?.trim().is_empty() {
            return None;
        }
        let middle = text.floor_char_boundary(run.start + START_MARGIN_BYTES)
            ..text.floor_char_boundary(run.end.checked_sub(START_MARGIN_BYTES)?);
        let removed = text.get(middle.clone()).filter(|removed| !removed.is_empty())?;
        let context_start = text.floor_char_boundary(run.start.saturating_sub(START_MARGIN_BYTES));
        let (before, kept) = (&text[context_start..middle.start], &text[middle.end..run.end]);
        let after = text[run.end..].trim_start();
        let after = &after[..after.floor_char_boundary(START_MARGIN_BYTES)];
        let ids_with =
            |run: &str| tokenizer.encode(&[before, run, kept, after].concat(), false).ok();
        if ids_with(removed)? != ids_with("")? {
            return None;
        }
        let index = self.removed_runs.partition_point(|&(start, _)| start <= middle.start);
        for (later_start, _) in &mut self.removed_runs[index..] {
            *later_start = later_start.saturating_sub(middle.len()).max(middle.start);
        }
        self.removed_runs.insert(index, (middle.start, removed.chars().count()));
        self.text.drain(middle);
        Some(())
    }

    fn push_tokens(&mut self, tokens: &[WindowToken]) {
        self.encoded.ids.extend(tokens.iter().map(|token| token.id));
        if self.options.with_offsets {
            for WindowToken { span, .. } in tokens {
                // A span may leave out the token's leading space.
                self.encoded.offsets.push(span.start.min(self.covered));
                self.covered = self.covered.max(span.end);
            }
        }
    }

    /// Adds the special tokens around the text, and turns the offsets into characters.
    fn complete(&mut self, tokenizer: &Tokenizer) -> tokenizers::Result<()> {
        const TEXT: u32 = u32::MAX;
        let stand_in = vec![Token::new(TEXT, String::new(), (0, 0))];
        let stand_in = tokenizers::Encoding::from_tokens(stand_in, 0);
        let add_special_tokens = self.options.add_special_tokens;
        let layout =
            catch_panic(|| tokenizer.inner.post_process(stand_in, None, add_special_tokens))?;
        let [before, after] = layout.get_ids().split(|&id| id == TEXT).collect::<Vec<_>>()[..]
        else {
            return Err("the tokenizer's template does not have the text exactly once".into());
        };

        let EncodedText { ids, offsets } = &mut self.encoded;
        ids.splice(..0, before.iter().copied());
        ids.extend(after);
        if self.options.with_offsets {
            offsets.splice(..0, before.iter().map(|_| 0));
            offsets.resize(ids.len(), self.covered);
            let mut char_starts = self.text.char_indices().map(|(start, _)| start).peekable();
            let mut removed_runs = self.removed_runs.iter().peekable();
            let mut num_chars = 0;
            for offset in offsets {
                while char_starts.next_if(|start| start < offset).is_some() {
                    num_chars += 1;
                }
                while let Some((_, len)) = removed_runs.next_if(|(start, _)| *start < *offset) {
                    num_chars += len;
                }
                *offset = num_chars;
            }
        }
        Ok(())
    }

    fn unbroken_text_error(&self) -> tokenizers::Error {
        format!(
            "it has a word or a run of white space that must be tokenised in one piece, and this \
             server's --request-memory allows pieces of {} bytes",
            self.max_window_bytes
        )
        .into()
    }
}

/// Whether a character's token may depend on text that is any distance ahead, over a run of such
/// characters. That is so for white space, and for the accents that normalisation sorts.
fn is_sticky(char: char) -> bool {
    // Normalisation sorts every other accent in front of this one.
    const LAST_ACCENT: char = '\u{345}';
    let is_accent = || {
        let mut pair = NormalizedString::from(format!("{LAST_ACCENT}{char}"));
        char == LAST_ACCENT || !pair.nfd().get().starts_with(LAST_ACCENT)
    };
    char.is_whitespace() || (!char.is_ascii() && is_accent())
}
