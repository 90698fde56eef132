//! Every kernel against its plain twin: the same formula in f64, written for clarity alone.
//! Each case runs on every instruction set that this processor has.

mod attention;
mod dense;
mod logits;
mod quantized;
mod states;

use gyre_kernels::{Backend, Cpu, Dtype, Isa, Stream};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

type Rows = <Cpu as Backend>::Rows;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

fn dtypes() -> impl Strategy<Value = Dtype> {
    prop_oneof![Just(Dtype::F32), Just(Dtype::Bf16)]
}

fn cpus(threads: usize) -> impl Iterator<Item = Cpu> {
    if let Ok(expected) = std::env::var("GYRE_TEST_ISA") {
        assert_eq!(Isa::available()[0].to_string(), expected);
    }
    Isa::available().into_iter().map(move |isa| Cpu::new(threads, Some(isa)).unwrap())
}

fn random(seed: u64, len: usize) -> Vec<f32> {
    (0..len as u64).map(|index| Stream::new(seed).truncated_normal(index)).collect()
}

fn upload(cpu: &mut Cpu, values: &[f32], width: usize) -> Rows {
    let mut rows = Rows::default();
    cpu.upload(values, width, &mut rows);
    rows
}

fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

fn round(dtype: Dtype, value: f64) -> f64 {
    if dtype == Dtype::Bf16 { half::bf16::from_f32(value as f32).to_f64() } else { value }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn norm(x: &[f64], gain: &[f32], centred: bool, eps: f64) -> Vec<f64> {
    let mean = if centred { x.iter().sum::<f64>() / x.len() as f64 } else { 0.0 };
    let variance = x.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / x.len() as f64;
    x.iter()
        .zip(gain)
        .map(|(x, &gain)| (x - mean) / (variance + eps).sqrt() * f64::from(gain))
        .collect()
}

fn softmax(logits: &[f64]) -> Vec<f64> {
    let highest = logits.iter().copied().fold(f64::MIN, f64::max);
    let total: f64 = logits.iter().map(|logit| (logit - highest).exp()).sum();
    logits.iter().map(|logit| (logit - highest).exp() / total).collect()
}

/// The error is at most `bound`, relative to the value or to 1, whichever is larger.
#[track_caller]
fn assert_close(got: &[f32], want: &[f64], bound: f64) {
    assert_eq!(got.len(), want.len());
    for (index, (&got, want)) in got.iter().zip(want).enumerate() {
        let error = (f64::from(got) - want).abs();
        assert!(error <= bound * want.abs().max(1.0), "value {index} is {got}, not {want}");
    }
}
