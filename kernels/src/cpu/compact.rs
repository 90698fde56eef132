//! Lossless compression of bf16 weight panels, to three quarters of their size.
//!
//! A weight's high byte is its sign and most of its exponent, and only a few high bytes are common
//! in one panel. So the low byte is stored as it is, and the high byte becomes a 4-bit index into
//! the panel's palette. A unit of 128 weights that has a high byte outside the palette is an
//! *outlier*, and its high bytes are stored separately. A matmul of few rows is bound by memory, so
//! it gains as much time as this saves bytes, and still computes on the same numbers.

use std::array;

/// Weights in a [`CompactUnit`].
pub(super) const UNIT_WEIGHTS: usize = 128;

/// A palette is chosen from one weight in this many. The number is odd, to visit every lane.
const SAMPLE_STRIDE: usize = 7;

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
#[inline(always)]
fn byte_position(weight: usize) -> (usize, usize) {
    let (line, lane) = (weight / 32, weight % 32);
    (line / 2, lane / 8 * 16 + line % 2 * 8 + lane % 8)
}

/// The sixteen high bytes that a sample of the panel suggests are its commonest.
fn commonest_high_bytes(panel: &[u16]) -> [u8; 16] {
    let mut counts = [0u32; 256];
    for &weight in panel.iter().step_by(SAMPLE_STRIDE) {
        counts[usize::from(weight >> 8)] += 1;
    }
    // The sample misses rare small weights. Each high byte covers a quarter of the range of the
    // next, and weights are spread evenly near zero, so it is expected a quarter as often at least.
    let mut expected = counts.map(|count| count as f32);
    for of_one_sign in expected.as_chunks_mut::<128>().0 {
        for high in (0..127).rev() {
            let from_above = of_one_sign[high + 1] / 4.0;
            // Stopping at a negligible count avoids subnormal numbers, which are slow.
            if from_above > of_one_sign[high].max(1e-9) {
                of_one_sign[high] = from_above;
            }
        }
    }
    let mut ranked: [u8; 256] = array::from_fn(|high| high as u8);
    ranked.select_nth_unstable_by(16, |&a, &b| {
        expected[usize::from(b)].total_cmp(&expected[usize::from(a)])
    });
    array::from_fn(|rank| ranked[rank])
}

impl Palette {
    /// Compresses a panel of bf16 bits into `out`, and returns its palette.
    #[inline(always)]
    pub(super) fn encode(panel: &[u16], out: &mut [CompactUnit]) -> Self {
        const NOT_IN_PALETTE: u8 = 0x10;
        let mut palette = Self { high_bytes: commonest_high_bytes(panel), ..Self::default() };
        for (index, (weights, unit)) in
            (0..).zip(panel.as_chunks::<UNIT_WEIGHTS>().0.iter().zip(out))
        {
            // Runs of eight weights stay together, so they are put in order before they are split.
            let mut ordered = [[0; 64]; 2];
            for (run, weights) in weights.as_chunks::<8>().0.iter().enumerate() {
                let (half, byte) = byte_position(8 * run);
                ordered[half][byte..][..8].copy_from_slice(weights);
            }
            let mut high_bytes = [[0; 64]; 2];
            let mut indices = [[NOT_IN_PALETTE; 64]; 2];
            for half in 0..2 {
                for byte in 0..64 {
                    unit[1 + half][byte] = ordered[half][byte] as u8;
                    high_bytes[half][byte] = (ordered[half][byte] >> 8) as u8;
                }
                // Comparing with every entry vectorises, and a look-up in a table does not.
                for (entry, entry_byte) in (0..).zip(palette.high_bytes) {
                    for (index, high) in indices[half].iter_mut().zip(high_bytes[half]) {
                        *index = if high == entry_byte { entry } else { *index };
                    }
                }
            }
            let mut all_bits = 0;
            for (byte, both) in unit[0].iter_mut().enumerate() {
                *both = indices[0][byte] & 0xf | indices[1][byte] << 4;
                all_bits |= indices[0][byte] | indices[1][byte];
            }
            if all_bits & NOT_IN_PALETTE != 0 {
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
