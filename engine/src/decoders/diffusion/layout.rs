//! The geometry of a canvas: how long it is, and where its blocks lie.
//!
//! There are two kinds of block. A plain *block* is a run of masks that is filled before the next
//! one begins, and is a range of [generation indices](super::canvas). An *attention block* is a run
//! of positions in a block-causal model, whose rows see their own attention block and earlier ones.
//! Such a model fills one attention block at a time.

use std::ops::Range;

use gyre_models::{DenoiserConfig, Visibility};

/// The lengths of a canvas. A layout holds no tokens, so a request's cost and blocks can be worked
/// out for a reply of any length.
#[derive(Clone, Copy)]
pub(super) struct CanvasLayout {
    /// The tokens of the prompt, and of the reply on any earlier canvases.
    pub(super) prompt_len: usize,
    /// The positions to generate, which begin as masks.
    pub(super) gen_len: usize,
    /// All positions, with infilling's known tokens and the model's closing token.
    pub(super) total_len: usize,
    /// `None` unless the model is block-causal.
    pub(super) attention_blocks: Option<AttentionBlocks>,
}

/// How a block-causal model divides a canvas into attention blocks.
#[derive(Clone, Copy)]
pub(super) struct AttentionBlocks {
    /// The positions in an attention block.
    pub(super) size: usize,
    /// By how many positions the first attention block is shorter than the others.
    pub(super) left_padding: usize,
}

impl AttentionBlocks {
    /// `None` unless the model is block-causal.
    pub(super) fn new(prompt_len: usize, model: &DenoiserConfig) -> Option<Self> {
        let Visibility::Blocks { size, after_prompt } = model.visibility else { return None };
        let left_padding =
            if after_prompt { prompt_len.next_multiple_of(size) - prompt_len } else { 0 };
        Some(Self { size, left_padding })
    }
}

impl CanvasLayout {
    pub(super) fn new(
        prompt_len: usize,
        num_known: usize,
        gen_len: usize,
        model: &DenoiserConfig,
    ) -> Self {
        let num_closing = usize::from(model.tokens.closing.is_some());
        Self {
            prompt_len,
            gen_len,
            total_len: prompt_len + num_known + gen_len + num_closing,
            attention_blocks: AttentionBlocks::new(prompt_len, model),
        }
    }

    pub(super) fn is_block_causal(self) -> bool {
        self.attention_blocks.is_some()
    }

    /// The positions that are not generated.
    pub(super) fn num_given(self) -> usize {
        self.total_len - self.gen_len
    }

    /// The attention block that holds this position. Unless the model is block-causal, that is the
    /// whole canvas.
    pub(super) fn attention_block(self, position: usize) -> Range<usize> {
        let Some(AttentionBlocks { size, left_padding }) = self.attention_blocks else {
            return 0..self.total_len;
        };
        let end = (left_padding + position + 1).next_multiple_of(size) - left_padding;
        end.saturating_sub(size)..end.min(self.total_len)
    }

    /// The blocks to fill, from the generation index `first` on. They have `block_len` masks, or in
    /// a block-causal model end where its attention blocks do.
    pub(super) fn blocks(
        self,
        first: usize,
        block_len: usize,
    ) -> impl Iterator<Item = Range<usize>> {
        let mut start = first;
        std::iter::from_fn(move || {
            let end = if self.is_block_causal() {
                // A block-causal model cannot infill, so its masks follow the prompt without a
                // break.
                self.attention_block(self.prompt_len + start).end - self.prompt_len
            } else {
                start.saturating_add(block_len)
            };
            let block = start..end.min(self.gen_len);
            start = block.end;
            (!block.is_empty()).then_some(block)
        })
    }
}
