//! bf16 panels in three quarters of the bytes, with nothing lost.
//!
//! A weight's high byte is its sign and most of its exponent, and a panel has few common ones. So
//! the low byte is kept, and the high one becomes an index of four bits into the panel's palette.
//! The rare unit that holds another has its high bytes listed apart. A product of few rows waits
//! for memory, so it gains what is saved, and computes on the very same numbers.

use std::array;
use std::cmp::Reverse;

/// Weights in a [`Unit`].
pub(super) const UNIT: usize = 128;

/// Four lines of weights: a line of indices, then two of low bytes.
pub(super) type Unit = [[u8; 64]; 3];

/// What a panel's indices stand for.
#[derive(Clone, Default)]
pub(super) struct Palette {
    pub(super) highs: [u8; 16],
    /// In order, the units that the palette cannot spell.
    pub(super) strays: Vec<u32>,
    /// Their high bytes, laid out as the low ones are.
    pub(super) stray_highs: Vec<[[u8; 64]; 2]>,
}

/// Which of a unit's two lines of bytes holds a weight, and where: the order that unpacking undoes.
fn place(weight: usize) -> (usize, usize) {
    let (line, lane) = (weight / 32, weight % 32);
    (line / 2, lane / 8 * 16 + line % 2 * 8 + lane % 8)
}

impl Palette {
    pub(super) fn encode(panel: &[u16], out: &mut [Unit]) -> Self {
        let mut counts = [0u32; 256];
        panel.iter().for_each(|&weight| counts[usize::from(weight >> 8)] += 1);
        let mut ranked: [u8; 256] = array::from_fn(|high| high as u8);
        ranked.sort_by_key(|&high| Reverse(counts[usize::from(high)]));
        let mut ranks = [0; 256];
        (0..=u8::MAX).zip(ranked).for_each(|(rank, high)| ranks[usize::from(high)] = rank);

        let mut palette = Self { highs: array::from_fn(|rank| ranked[rank]), ..Self::default() };
        for (index, (weights, unit)) in (0..).zip(panel.as_chunks::<UNIT>().0.iter().zip(out)) {
            let (mut highs, mut rarest) = ([[0; 64]; 2], 0);
            for (weight, bits) in weights.iter().enumerate() {
                let (half, byte) = place(weight);
                [unit[1 + half][byte], highs[half][byte]] = bits.to_le_bytes();
            }
            for (byte, indices) in unit[0].iter_mut().enumerate() {
                let [low, high] = [0, 1].map(|half| ranks[usize::from(highs[half][byte])]);
                (*indices, rarest) = (low & 0xf | high << 4, rarest | low | high);
            }
            if rarest > 0xf {
                palette.strays.push(index);
                palette.stray_highs.push(highs);
            }
        }
        palette
    }

    pub(super) fn weight(&self, panel: &[Unit], index: usize) -> u16 {
        let (unit, (half, byte)) = (&panel[index / UNIT], place(index % UNIT));
        let high = match self.strays.binary_search(&((index / UNIT) as u32)) {
            Ok(stray) => self.stray_highs[stray][half][byte],
            Err(_) => self.highs[usize::from(unit[0][byte] >> (4 * half) & 0xf)],
        };
        u16::from_le_bytes([unit[1 + half][byte], high])
    }
}
