//! The tokens of one sequence, some of them still masks.
//!
//! A *position* counts all the tokens of a canvas. A *generation index* (`gen_index`) counts only
//! the tokens that the canvas generates, and so skips the prompt and infilling's known tokens.
//!
//! Whether a position is masked is never read from its token, so a mask token in a prompt is inert.

use std::ops::Range;

use gyre_models::DenoiserConfig;

use super::layout::CanvasLayout;
use super::num_known_tokens;
use crate::Score;

/// A generated token, which never changes again.
#[derive(Clone, PartialEq)]
pub(super) struct RevealedToken {
    pub(super) score: Score,
    /// The loops of the forward pass that predicted the token.
    pub(super) loops: u32,
    /// The step that revealed the token.
    pub(super) step: u32,
}

/// A prompt and the positions to generate.
///
/// A block-causal model cannot see past its current block, so its canvas gets its masks only
/// [as they are needed](Self::extend_to). It thus takes memory for what is written, not for
/// `max_tokens`.
#[derive(Clone)]
pub(super) struct Canvas {
    pub(super) layout: CanvasLayout,
    /// What the model reads at each position.
    pub(super) tokens: Vec<u32>,
    /// The tokens of the reply that earlier canvases generated. They end this canvas's prompt.
    pub(super) reply_offset: usize,
    /// The position of each generation index.
    pub(super) positions: Vec<usize>,
    /// The token at each generation index, once it is revealed.
    pub(super) revealed: Vec<Option<RevealedToken>>,
    mask_token: u32,
    /// The model's closing token, until it has been put after the last mask.
    closing_token: Option<u32>,
}

impl Canvas {
    /// Each of the `known` pieces of infilling comes after the number of masks that it names.
    pub(super) fn new(
        prompt: &[u32],
        known: &[(usize, Vec<u32>)],
        gen_len: usize,
        model: &DenoiserConfig,
    ) -> Self {
        let mut canvas = Self {
            layout: CanvasLayout::new(prompt.len(), num_known_tokens(known), gen_len, model),
            tokens: prompt.to_vec(),
            reply_offset: 0,
            positions: Vec::new(),
            revealed: Vec::new(),
            mask_token: model.tokens.mask,
            closing_token: model.tokens.closing,
        };
        for (masks_before, tokens) in known {
            canvas.add_masks_up_to(*masks_before);
            canvas.tokens.extend(tokens);
        }
        if !canvas.layout.is_block_causal() {
            canvas.extend_to(gen_len);
        }
        canvas
    }

    /// A further canvas, on which `reply` continues. Its prompt is everything so far.
    pub(super) fn continuing(
        prompt: &[u32],
        reply: &[u32],
        gen_len: usize,
        model: &DenoiserConfig,
    ) -> Self {
        let text_so_far = [prompt, reply].concat();
        Self { reply_offset: reply.len(), ..Self::new(&text_so_far, &[], gen_len, model) }
    }

    /// Makes sure that the canvas holds the generation indices before `end`, and after the last of
    /// all the closing token.
    pub(super) fn extend_to(&mut self, end: usize) {
        self.add_masks_up_to(end);
        if end == self.layout.gen_len {
            self.tokens.extend(self.closing_token.take());
        }
    }

    fn add_masks_up_to(&mut self, end: usize) {
        while self.positions.len() < end {
            self.positions.push(self.tokens.len());
            self.revealed.push(None);
            self.tokens.push(self.mask_token);
        }
    }

    /// Reveals the tokens that were sent before a preemption. Only their ids are read again, so
    /// their other fields are placeholders.
    pub(super) fn restore(&mut self, sent: &[u32]) {
        self.add_masks_up_to(sent.len());
        for (gen_index, &id) in sent.iter().enumerate() {
            let score = Score { id, logprob: f32::NAN, top: Vec::new() };
            self.reveal(gen_index, RevealedToken { score, loops: 0, step: 0 });
        }
    }

    pub(super) fn reveal(&mut self, gen_index: usize, token: RevealedToken) {
        self.show_token(gen_index, token.score.id);
        self.revealed[gen_index] = Some(token);
    }

    /// Has the model read this token at a generation index, without revealing it.
    pub(super) fn show_token(&mut self, gen_index: usize, token: u32) {
        self.tokens[self.positions[gen_index]] = token;
    }

    /// Has the model read the mask at a generation index, whether or not that is revealed.
    pub(super) fn show_mask(&mut self, gen_index: usize) {
        self.show_token(gen_index, self.mask_token);
    }

    /// The generation indices in `range` that are not yet revealed.
    pub(super) fn masks_in(&self, range: &Range<usize>) -> Vec<usize> {
        range.clone().filter(|&gen_index| self.revealed[gen_index].is_none()).collect()
    }

    /// Whether every token of the block is revealed.
    pub(super) fn is_filled(&self, block: &Range<usize>) -> bool {
        self.revealed[block.clone()].iter().all(Option::is_some)
    }

    /// The reply's tokens that have been revealed on any canvas, from left to right.
    pub(super) fn revealed_reply(&self) -> Vec<u32> {
        let prompt_len = self.layout.prompt_len;
        let earlier = &self.tokens[prompt_len - self.reply_offset..prompt_len];
        let revealed = self.revealed.iter().flatten().map(|token| token.score.id);
        earlier.iter().copied().chain(revealed).collect()
    }

    /// The tokens that this step revealed, as pairs of an index in the whole reply and an id.
    pub(super) fn revealed_in_step(&self, step: u32) -> Vec<(usize, u32)> {
        (self.reply_offset..)
            .zip(&self.revealed)
            .filter_map(|(reply_index, token)| Some((reply_index, token.as_ref()?)))
            .filter(|(_, token)| token.step == step)
            .map(|(reply_index, token)| (reply_index, token.score.id))
            .collect()
    }

    /// The positions that hold no mask: first the given ones, and then the generated ones in the
    /// order in which they were revealed.
    pub(super) fn clean_positions(&self) -> Vec<usize> {
        let is_given = |position: &usize| self.positions.binary_search(position).is_err();
        let given = (0..self.tokens.len()).filter(is_given);
        let mut generated: Vec<_> = (self.revealed.iter().zip(&self.positions))
            .filter_map(|(token, &position)| Some((token.as_ref()?.step, position)))
            .collect();
        generated.sort_unstable();
        given.chain(generated.into_iter().map(|(_step, position)| position)).collect()
    }
}
