//! A denoiser whose predictions come from a function, in place of a network.

use std::collections::HashMap;

use gyre_kernels::{Backend, Cpu, DeviceError};
use gyre_models::op::{
    BatchKey, EmbedRow, Executor, LogitsRow, Op, PassChunk, RowInput, RowOutput,
};

use super::*;

/// A toy model: the unnormalised probability of each token at an index, given the revealed tokens.
type ToyConditional = fn(&[Option<u32>], usize) -> Vec<f64>;

/// An executor that stands in for LLaDA's network, after a prompt of one token.
struct ToyDenoiser {
    law: ToyConditional,
    mask: u32,
    vocab: usize,
    cpu: Cpu,
    /// For each state: the canvas that its pass saw, with `None` for a mask, and the row's
    /// position.
    rows: HashMap<u32, (Vec<Option<u32>>, usize)>,
}

impl ToyDenoiser {
    fn predict(&mut self, row: &LogitsRow) -> Result<RowOutput, DeviceError> {
        let mut logits = Vec::new();
        for state in [row.state].into_iter().chain(row.compare_with) {
            let (canvas, position) = &self.rows[&state];
            logits.extend((self.law)(canvas, position - 1).iter().map(|p| p.ln() as f32));
            logits.resize(logits.len().next_multiple_of(self.vocab), f32::NEG_INFINITY);
        }
        let mut request = row.request.clone();
        if let Some(divergence) = &mut request.divergence {
            divergence.earlier_row = Some(1);
        }
        let mut rows = Default::default();
        self.cpu.upload(&logits, self.vocab, &mut rows);
        Ok(RowOutput::Sampled(self.cpu.read_logits(&rows, &[request])?.remove(0)))
    }
}

impl Executor for ToyDenoiser {
    fn weights_read(&self, _: BatchKey) -> u64 {
        1
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let mut outputs = Vec::new();
        for PassChunk { op, rows } in batch {
            for index in rows.clone() {
                if let Op::Embed(embed) = op {
                    let shown = |row: &EmbedRow| match row.input {
                        RowInput::Token(token) if token != self.mask => Some(token),
                        _ => None,
                    };
                    let canvas = embed.rows[1..].iter().map(shown).collect();
                    let row = embed.rows[index].row;
                    self.rows.insert(row.state, (canvas, row.position as usize));
                }
                outputs.push(match op {
                    Op::Logits(logits) => self.predict(&logits.rows[index])?,
                    _ => blank_output(key),
                });
            }
        }
        Ok(outputs)
    }
}

/// An engine whose model is this function.
pub(super) fn toy_rig(law: ToyConditional) -> Rig {
    let Rig { validator, .. } = golden_rig("llada", json!({}));
    let mask = validator.info.diffusion.unwrap().mask;
    let vocab = validator.info.vocab_size;
    let toy =
        ToyDenoiser { law, mask, vocab, cpu: Cpu::new(1, None).unwrap(), rows: HashMap::new() };
    Rig::with_executor(validator, Box::new(toy), &options(Dtype::F32))
}
