//! Quantised weights within a panel.
//!
//! Each [`QUANT_GROUP`] of inputs makes one block of a panel. A block starts with a cache line of
//! the 32 outputs' scales in bf16. The codes follow, with four neighbouring inputs in each 32-bit
//! lane. At 4 bits, the second half of the group is in the high nibbles.

use super::math::from_bf16;
use super::matrix::PANEL;
use super::simd::LANES;
use crate::Quantization;
use crate::quantize::{Groups, QUANT_GROUP, hadamard};

/// Bytes of scales at the start of a block.
const SCALE_BYTES: usize = 2 * PANEL;

/// One 32-bit word of codes for each lane of a panel's two vectors.
type CodeStep = [[u32; LANES]; 2];

impl Quantization {
    pub(super) fn block_bytes(self) -> usize {
        SCALE_BYTES + QUANT_GROUP * PANEL * self.bits() / 8
    }

    /// Where a block holds an input's codes: the step, and the shift within each lane's word.
    #[inline(always)]
    fn code_position(self, input: usize) -> (usize, usize) {
        match self {
            Self::Int8 => (input / 4, input % 4 * 8),
            Self::Int4 => (input % 16 / 4, input % 4 * 8 + input / 16 * 4),
        }
    }

    /// Quantises the groups of one of a panel's two vectors, and writes them into their block.
    #[inline(always)]
    pub(super) fn write_vector(self, groups: Groups<f32, LANES>, vector: usize, block: &mut [u8]) {
        let (scales, codes) = self.quantize_groups(groups);
        let mut words = [[0; LANES]; QUANT_GROUP / 4];
        for (input, codes) in codes.iter().enumerate() {
            let (step, shift) = self.code_position(input);
            for (word, code) in words[step].iter_mut().zip(codes) {
                *word |= code << shift;
            }
        }
        let (scale_bytes, code_bytes) = block.split_at_mut(SCALE_BYTES);
        bytemuck::cast_slice_mut(scale_bytes)[vector] = scales;
        let steps: &mut [CodeStep] = bytemuck::cast_slice_mut(code_bytes);
        for (step, words) in steps.iter_mut().zip(words) {
            step[vector] = words;
        }
    }

    /// Dequantises one output's weights, padded to whole groups.
    pub(super) fn read_lane(self, panel: &[u8], lane: usize) -> impl Iterator<Item = f32> {
        panel.chunks_exact(self.block_bytes()).flat_map(move |block| {
            let (scale_bytes, code_bytes) = block.split_at(SCALE_BYTES);
            let scale = from_bf16(bytemuck::cast_slice(scale_bytes)[lane]);
            let steps: &[CodeStep] = bytemuck::cast_slice(code_bytes);
            let mut group = std::array::from_fn(|input| {
                let (step, shift) = self.code_position(input);
                let code = steps[step].as_flattened()[lane] >> shift & ((1 << self.bits()) - 1);
                [scale * (code as f32 - self.zero_point())]
            });
            hadamard(&mut group);
            group.map(|[value]| value)
        })
    }
}
