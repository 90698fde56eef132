//! The geometry of a canvas: how long it is, and where its blocks lie.

use std::ops::Range;

use gyre_models::{DenoiserConfig, Visibility};

/// The lengths of a canvas. They hold no tokens, so a request's cost and blocks can be worked out
/// for a reply of any length.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// Tokens before the first gap's turn: the prompt, and the reply on any earlier canvases.
    pub(super) prompt: usize,
    /// Positions to generate.
    pub(super) gaps: usize,
    /// All positions, with infilling's known tokens and the model's closing token.
    pub(super) len: usize,
    pub(super) grid: Option<Grid>,
}

/// How a block-causal model divides positions into *cells*. A row sees its own cell and earlier
/// ones.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    /// Positions in a cell.
    pub(super) size: usize,
    /// By how many positions the first cell is shorter than the others.
    pub(super) padding: usize,
}

impl Shape {
    pub(super) fn new(prompt: usize, known: usize, gaps: usize, model: &DenoiserConfig) -> Self {
        let grid = match model.visibility {
            Visibility::Blocks { size, after_prompt } => {
                let padding = if after_prompt { prompt.next_multiple_of(size) - prompt } else { 0 };
                Some(Grid { size, padding })
            }
            _ => None,
        };
        let len = prompt + known + gaps + usize::from(model.tokens.closing.is_some());
        Self { prompt, gaps, len, grid }
    }

    /// The positions that share a cell of the grid with this one; without a grid, all.
    pub(super) fn cell(self, position: usize) -> Range<usize> {
        let Some(Grid { size, padding }) = self.grid else { return 0..self.len };
        let end = (position + padding + 1).next_multiple_of(size) - padding;
        end.saturating_sub(size)..end.min(self.len)
    }

    /// The gaps from `first` on, in blocks of `block_len` or as the grid cuts them.
    pub(super) fn blocks(
        self,
        first: usize,
        block_len: usize,
    ) -> impl Iterator<Item = Range<usize>> {
        let mut start = first;
        std::iter::from_fn(move || {
            let end = match self.grid {
                // A block-causal model cannot infill, so its gaps follow the prompt without a break.
                Some(_) => self.cell(self.prompt + start).end - self.prompt,
                None => start.saturating_add(block_len),
            };
            let block = start..end.min(self.gaps);
            start = block.end;
            (!block.is_empty()).then_some(block)
        })
    }
}
