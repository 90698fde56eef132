//! Quantised weights within a panel.
//!
//! Each [`GROUP`] of inputs makes a block: a line with every lane's scale in bf16, then the codes,
//! four neighbouring inputs to a lane. At 4 bits the group's second half is in the high nibbles.

use super::math::from_bf16;
use super::matrix::PANEL;
use crate::Quantization;
use crate::quantize::{GROUP, rotate};

const SCALES: usize = 2 * PANEL;

impl Quantization {
    pub(super) fn block_bytes(self) -> usize {
        SCALES + GROUP * PANEL * self.bits() / 8
    }

    /// The byte of a block that holds a lane's code for an input, and the code's lowest bit.
    #[inline(always)]
    fn place(self, lane: usize, input: usize) -> (usize, usize) {
        let per_byte_plane = GROUP * self.bits() / 8;
        let (shift, input) = (input / per_byte_plane * 4, input % per_byte_plane);
        (SCALES + (input / 4 * PANEL + lane) * 4 + input % 4, shift)
    }

    /// Writes one output's weights into a zeroed panel.
    #[inline(always)]
    pub(super) fn write_lane(self, values: &mut [f32], lane: usize, panel: &mut [u8]) {
        rotate(values);
        for (group, block) in
            values.as_chunks::<GROUP>().0.iter().zip(panel.chunks_exact_mut(self.block_bytes()))
        {
            let (scale, codes) = self.round(group);
            block[2 * lane..][..2].copy_from_slice(&scale.to_ne_bytes());
            for (input, code) in codes.into_iter().enumerate() {
                let (byte, shift) = self.place(lane, input);
                block[byte] |= code << shift;
            }
        }
    }

    /// One output's weights, padded to whole groups.
    pub(super) fn read_lane(self, panel: &[u8], lane: usize) -> Vec<f32> {
        let group = |block: &[u8]| -> [f32; GROUP] {
            let scale = from_bf16(u16::from_ne_bytes([block[2 * lane], block[2 * lane + 1]]));
            std::array::from_fn(|input| {
                let (byte, shift) = self.place(lane, input);
                scale
                    * (f32::from(block[byte] >> shift & u8::MAX >> (8 - self.bits())) - self.zero())
            })
        };
        let mut values: Vec<_> = panel.chunks_exact(self.block_bytes()).flat_map(group).collect();
        rotate(&mut values);
        values
    }
}
