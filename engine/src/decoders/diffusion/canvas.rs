//! The tokens of one sequence, some of them still masks.
//!
//! A *gap* is a position that the request generates, numbered among those alone. Whether one is
//! masked is never read from its token, so a mask token in a prompt is inert.

use std::ops::Range;

use gyre_models::DenoiserConfig;

use super::shape::Shape;
use crate::Score;

#[derive(Clone, PartialEq)]
pub(super) struct Revealed {
    pub(super) score: Score,
    pub(super) loops: u32,
    pub(super) step: u32,
}

/// A block-causal model cannot see past its current block, so its canvas stores the blocks only as
/// they are [opened](Self::open). It thus takes memory for what is written, not for what may be.
#[derive(Clone)]
pub(super) struct Canvas {
    pub(super) shape: Shape,
    pub(super) tokens: Vec<u32>,
    /// Tokens of the reply that were generated on earlier canvases. They end this one's prompt.
    pub(super) earlier: usize,
    /// By gap.
    pub(super) positions: Vec<usize>,
    pub(super) reveals: Vec<Option<Revealed>>,
    mask: u32,
    /// The model's closing token, until it has been put after the last gap.
    closing: Option<u32>,
}

impl Canvas {
    pub(super) fn new(
        prompt: &[u32],
        known: &[(usize, Vec<u32>)],
        gaps: usize,
        model: &DenoiserConfig,
    ) -> Self {
        let known_len = known.iter().map(|(_, tokens)| tokens.len()).sum();
        let mut canvas = Self {
            shape: Shape::new(prompt.len(), known_len, gaps, model),
            tokens: prompt.to_vec(),
            earlier: 0,
            positions: Vec::new(),
            reveals: Vec::new(),
            mask: model.tokens.mask,
            closing: model.tokens.closing,
        };
        for (after, tokens) in known {
            canvas.add_masks(*after);
            canvas.tokens.extend(tokens);
        }
        if canvas.shape.grid.is_none() {
            canvas.open(gaps);
        }
        canvas
    }

    /// The canvas on which a reply continues. Its prompt is everything so far.
    pub(super) fn further(
        prompt: &[u32],
        reply: &[u32],
        gaps: usize,
        model: &DenoiserConfig,
    ) -> Self {
        Self { earlier: reply.len(), ..Self::new(&[prompt, reply].concat(), &[], gaps, model) }
    }

    /// Makes sure that the first `gaps` gaps are stored.
    pub(super) fn open(&mut self, gaps: usize) {
        self.add_masks(gaps);
        if gaps == self.shape.gaps {
            self.tokens.extend(self.closing.take());
        }
    }

    fn add_masks(&mut self, gaps: usize) {
        while self.positions.len() < gaps {
            self.positions.push(self.tokens.len());
            self.reveals.push(None);
            self.tokens.push(self.mask);
        }
    }

    /// Fills the first gaps with tokens that were sent before a preemption. Only their ids are read
    /// again.
    pub(super) fn restore(&mut self, sent: &[u32]) {
        self.add_masks(sent.len());
        for (gap, &id) in sent.iter().enumerate() {
            let score = Score { id, logprob: f32::NAN, top: Vec::new() };
            self.reveal(gap, Revealed { score, loops: 0, step: 0 });
        }
    }

    pub(super) fn reveal(&mut self, gap: usize, revealed: Revealed) {
        self.tokens[self.positions[gap]] = revealed.score.id;
        self.reveals[gap] = Some(revealed);
    }

    /// Shows the model a token that is not revealed for good, or else the mask.
    pub(super) fn show(&mut self, gap: usize, token: Option<u32>) {
        self.tokens[self.positions[gap]] = token.unwrap_or(self.mask);
    }

    /// Those of the gaps that are not yet revealed.
    pub(super) fn masks(&self, gaps: Range<usize>) -> Vec<usize> {
        gaps.filter(|&gap| self.reveals[gap].is_none()).collect()
    }

    /// The reply's tokens that have been revealed on any canvas, from left to right.
    pub(super) fn output(&self) -> Vec<u32> {
        let earlier = &self.tokens[self.shape.prompt - self.earlier..self.shape.prompt];
        let revealed = self.reveals.iter().flatten().map(|reveal| reveal.score.id);
        earlier.iter().copied().chain(revealed).collect()
    }

    /// The tokens that this step revealed, each after its index in the whole reply.
    pub(super) fn revealed_at(&self, step: u32) -> Vec<(usize, u32)> {
        let reveals = (self.earlier..).zip(&self.reveals);
        let revealed = reveals.filter_map(|(index, reveal)| Some((index, reveal.as_ref()?)));
        revealed
            .filter(|(_, reveal)| reveal.step == step)
            .map(|(index, reveal)| (index, reveal.score.id))
            .collect()
    }

    /// The positions that were given, and then the others in the order of their reveal.
    pub(super) fn clean(&self) -> Vec<usize> {
        let given = (0..self.tokens.len()).filter(|p| self.positions.binary_search(p).is_err());
        let reveals = self.reveals.iter().zip(&self.positions);
        let mut revealed: Vec<_> =
            reveals.filter_map(|(reveal, &p)| Some((reveal.as_ref()?.step, p))).collect();
        revealed.sort_unstable();
        given.chain(revealed.into_iter().map(|(_, position)| position)).collect()
    }
}
