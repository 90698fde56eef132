//! Lossless compression of bf16 weight panels, to three quarters of their size.
//!
//! A weight's high byte is its sign and most of its exponent, and only a few high bytes are common
//! in one panel. So the low byte is stored as it is, and the high byte becomes a 4-bit index into
//! the panel's palette. A unit of 128 weights that has a high byte outside the palette is an
//! *outlier*, and its high bytes are stored separately. A matmul of few rows is bound by memory, so
//! it gains as much time as this saves bytes, and still computes on the same numbers.

use std::array;
use std::cmp::Reverse;

/// Weights in a [`CompactUnit`].
pub(super) const UNIT_WEIGHTS: usize = 128;

/// Four cache lines of bf16 weights, compressed to three: one of palette indices, then two of low
/// bytes.
pub(super) type CompactUnit = [[u8; 64]; 3];

/// A panel's sixteen commonest high bytes, and the units that need others.
#[derive(Clone, Default)]
pub(super) struct Palette {
    pub(super) high_bytes: [u8; 16],
    /// The indices of the outlier units, in ascending order.
    pub(super) outliers: Vec<u32>,
    /// The high bytes of each outlier unit, in the same layout as its low bytes.
    pub(super) outlier_high_bytes: Vec<[[u8; 64]; 2]>,
}

/// Where a unit stores the bytes of its `weight`th weight: which of the two lines, and which byte
/// of it. AVX-512's byte-unpack instructions turn this order back into the plain one.
fn byte_position(weight: usize) -> (usize, usize) {
    let (line, lane) = (weight / 32, weight % 32);
    (line / 2, lane / 8 * 16 + line % 2 * 8 + lane % 8)
}

impl Palette {
    /// Compresses a panel of bf16 bits into `out`, and returns its palette.
    pub(super) fn encode(panel: &[u16], out: &mut [CompactUnit]) -> Self {
        let mut counts = [0u32; 256];
        for &weight in panel {
            counts[usize::from(weight >> 8)] += 1;
        }
        let mut ranked: [u8; 256] = array::from_fn(|high| high as u8);
        ranked.sort_by_key(|&high| Reverse(counts[usize::from(high)]));
        let mut ranks = [0; 256];
        for (rank, high) in (0..=u8::MAX).zip(ranked) {
            ranks[usize::from(high)] = rank;
        }

        let mut palette =
            Self { high_bytes: array::from_fn(|rank| ranked[rank]), ..Self::default() };
        for (index, (weights, unit)) in
            (0..).zip(panel.as_chunks::<UNIT_WEIGHTS>().0.iter().zip(out))
        {
            let mut high_bytes = [[0; 64]; 2];
            let mut rank_bits = 0;
            for (weight, bits) in weights.iter().enumerate() {
                let (half, byte) = byte_position(weight);
                [unit[1 + half][byte], high_bytes[half][byte]] = bits.to_le_bytes();
            }
            for (byte, indices) in unit[0].iter_mut().enumerate() {
                let [low, high] = [0, 1].map(|half| ranks[usize::from(high_bytes[half][byte])]);
                *indices = low & 0xf | high << 4;
                rank_bits |= low | high;
            }
            // A rank above 15 is a high byte that is not in the palette.
            if rank_bits > 0xf {
                palette.outliers.push(index);
                palette.outlier_high_bytes.push(high_bytes);
            }
        }
        palette
    }

    /// The bf16 bits of the weight at `index` in a compressed panel.
    pub(super) fn weight(&self, panel: &[CompactUnit], index: usize) -> u16 {
        let unit = &panel[index / UNIT_WEIGHTS];
        let (half, byte) = byte_position(index % UNIT_WEIGHTS);
        let high = match self.outliers.binary_search(&((index / UNIT_WEIGHTS) as u32)) {
            Ok(outlier) => self.outlier_high_bytes[outlier][half][byte],
            Err(_) => self.high_bytes[usize::from(unit[0][byte] >> (4 * half) & 0xf)],
        };
        u16::from_le_bytes([unit[1 + half][byte], high])
    }
}
