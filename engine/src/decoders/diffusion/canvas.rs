//! The tokens of one sequence, some of them still masks.
//!
//! A *gap* is a position that the request generates, numbered among those alone. Whether one is
//! masked is never read from its token, so a mask token in a prompt is inert.

use std::ops::Range;

use gyre_models::{Denoiser, Visibility};

use crate::Score;

#[derive(Clone, PartialEq)]
pub(super) struct Revealed {
    pub(super) score: Score,
    pub(super) loops: u32,
    pub(super) step: u32,
}

#[derive(Clone)]
pub(super) struct Canvas {
    pub(super) tokens: Vec<u32>,
    /// The length of the prompt.
    pub(super) prompt: usize,
    /// By gap.
    pub(super) positions: Vec<usize>,
    pub(super) reveals: Vec<Option<Revealed>>,
    mask: u32,
}

impl Canvas {
    pub(super) fn new(
        prompt: &[u32],
        known: &[(usize, Vec<u32>)],
        gaps: usize,
        model: &Denoiser,
    ) -> Self {
        let (mut tokens, mut positions, mask) = (prompt.to_vec(), Vec::new(), model.tokens.mask);
        let ending = (gaps, model.tokens.closing.into_iter().collect());
        for (after, known) in known.iter().chain([&ending]) {
            while positions.len() < *after {
                positions.push(tokens.len());
                tokens.push(mask);
            }
            tokens.extend(known);
        }
        Self { tokens, prompt: prompt.len(), positions, reveals: vec![None; gaps], mask }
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

    /// The tokens that have been revealed, from left to right.
    pub(super) fn output(&self) -> Vec<u32> {
        self.reveals.iter().flatten().map(|reveal| reveal.score.id).collect()
    }

    pub(super) fn revealed_at(&self, step: u32) -> Vec<(usize, u32)> {
        let reveals = self.reveals.iter().enumerate();
        let revealed = reveals.filter_map(|(gap, reveal)| Some((gap, reveal.as_ref()?)));
        revealed
            .filter(|(_, reveal)| reveal.step == step)
            .map(|(gap, reveal)| (gap, reveal.score.id))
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

    /// The gaps, in runs of `len` or as the model's own grid cuts them.
    pub(super) fn blocks(&self, len: usize, model: &Denoiser) -> Vec<Range<usize>> {
        let (mut blocks, mut start) = (Vec::new(), 0);
        while start < self.positions.len() {
            let len = match model.visibility {
                Visibility::Blocks { .. } => {
                    self.cell(self.positions[start], model).end - self.positions[start]
                }
                _ => len,
            };
            let end = self.positions.len().min(start + len);
            blocks.push(start..end);
            start = end;
        }
        blocks
    }

    /// The positions that share a block of the model's grid with this one; without a grid, all.
    pub(super) fn cell(&self, position: usize, model: &Denoiser) -> Range<usize> {
        let Visibility::Blocks { size, after_prompt } = model.visibility else {
            return 0..self.tokens.len();
        };
        let padding =
            if after_prompt { self.prompt.next_multiple_of(size) - self.prompt } else { 0 };
        let end = (position + padding + 1).next_multiple_of(size) - padding;
        end.saturating_sub(size)..end.min(self.tokens.len())
    }
}
