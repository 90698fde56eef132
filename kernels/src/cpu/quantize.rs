//! Quantised weights within a panel.
//!
//! Each [`QUANT_GROUP`] of inputs makes one block of a panel. A block starts with a cache line of
//! the 32 outputs' scales in bf16. The codes follow, with four neighbouring inputs in each 32-bit
//! lane. At 4 bits, the second half of the group is in the high nibbles.

use super::math::from_bf16;
use super::matrix::PANEL;
use crate::Quantization;
use crate::quantize::{QUANT_GROUP, hadamard};

/// Bytes of scales at the start of a block.
const SCALE_BYTES: usize = 2 * PANEL;

impl Quantization {
    pub(super) fn block_bytes(self) -> usize {
        SCALE_BYTES + QUANT_GROUP * PANEL * self.bits() / 8
    }

    /// Where a block holds the code of one output (`lane`) for one input: the byte, and the shift
    /// within it.
    #[inline(always)]
    fn code_position(self, lane: usize, input: usize) -> (usize, usize) {
        let bytes_per_lane = QUANT_GROUP * self.bits() / 8;
        let (shift, input) = (input / bytes_per_lane * 4, input % bytes_per_lane);
        (SCALE_BYTES + (input / 4 * PANEL + lane) * 4 + input % 4, shift)
    }

    /// Writes one output's weights into a zeroed panel.
    #[inline(always)]
    pub(super) fn write_lane(self, values: &mut [f32], lane: usize, panel: &mut [u8]) {
        hadamard(values);
        for (group, block) in values
            .as_chunks::<QUANT_GROUP>()
            .0
            .iter()
            .zip(panel.chunks_exact_mut(self.block_bytes()))
        {
            let (scale, codes) = self.quantize_group(group);
            block[2 * lane..][..2].copy_from_slice(&scale.to_ne_bytes());
            for (input, code) in codes.into_iter().enumerate() {
                let (byte, shift) = self.code_position(lane, input);
                block[byte] |= code << shift;
            }
        }
    }

    /// Dequantises one output's weights, padded to whole groups.
    pub(super) fn read_lane(self, panel: &[u8], lane: usize) -> Vec<f32> {
        let group = |block: &[u8]| -> [f32; QUANT_GROUP] {
            let scale = from_bf16(u16::from_ne_bytes([block[2 * lane], block[2 * lane + 1]]));
            std::array::from_fn(|input| {
                let (byte, shift) = self.code_position(lane, input);
                let code = block[byte] >> shift & u8::MAX >> (8 - self.bits());
                scale * (f32::from(code) - self.zero_point())
            })
        };
        let mut values: Vec<_> = panel.chunks_exact(self.block_bytes()).flat_map(group).collect();
        hadamard(&mut values);
        values
    }
}
