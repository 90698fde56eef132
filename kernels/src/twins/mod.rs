//! Every operation against its plain twin: the same formula in f64, written for clarity alone.
//!
//! A twin is written once for all back ends. The tests run it, and so does `gyre self-test`.

mod attention;
mod dense;
mod logits;
mod quantized;
mod rows;
mod timings;
mod trial;

pub use self::timings::Timing;
use self::trial::{Outcome, Trial};
use crate::{Backend, Cpu, Cuda, DeviceError};

type Twin<B> = fn(&mut B, &mut Trial) -> Outcome;

/// Each with whether it has only one case.
fn twins<B: Backend>() -> [(&'static str, Twin<B>, bool); 16] {
    [
        ("moving rows", rows::moves, false),
        ("blending rows", rows::blends, false),
        ("transposes", rows::transposes, false),
        ("noise", rows::noise, false),
        ("norms", dense::norms, false),
        ("embeddings", dense::embeddings, false),
        ("activations", dense::activations, true),
        ("products", dense::products, false),
        ("integer products", quantized::products, false),
        ("grouped products", dense::mixtures, false),
        ("attention", attention::prompts, false),
        ("long attention", attention::histories, false),
        ("mean entries", attention::means, true),
        ("statistics", logits::statistics, false),
        ("draws", logits::draws, false),
        ("broken logits", logits::broken, true),
    ]
}

/// How one operation fared.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// The operation.
    pub name: &'static str,
    /// The cases that it passed.
    pub cases: u64,
    /// The largest error against the formula in f64, as a share of its bound.
    pub error: f64,
    /// The largest difference from the CPU's result, as a share of its bound.
    pub difference: f64,
    /// What was wrong with the first case that failed.
    pub failure: Option<String>,
}

/// A back end under test.
pub enum Subject {
    /// A processor.
    Cpu(Cpu),
    /// A GPU.
    Cuda(Box<Cuda>),
}

impl Subject {
    /// The device, in words.
    pub fn describe(&self) -> String {
        match self {
            Self::Cpu(cpu) => cpu.describe(),
            Self::Cuda(cuda) => cuda.describe(),
        }
    }

    /// Runs the first cases of each twin, here and on `cpu`. The first two are small, and eight reach
    /// every kernel. If `exactly`, the two back ends must agree to the bit.
    pub fn compare(&mut self, cpu: &mut Cpu, cases: u64, exactly: bool) -> Vec<Verdict> {
        match self {
            Self::Cpu(subject) => compare(subject, cpu, cases, exactly),
            Self::Cuda(subject) => compare(&mut **subject, cpu, cases, exactly),
        }
    }

    /// Times the main operations, at sizes that suit the device's speed.
    pub fn time(&mut self) -> Result<Vec<Timing>, DeviceError> {
        match self {
            Self::Cpu(subject) => timings::time(subject),
            Self::Cuda(subject) => timings::time(&mut **subject),
        }
    }
}

fn compare<B: Backend>(subject: &mut B, cpu: &mut Cpu, cases: u64, exactly: bool) -> Vec<Verdict> {
    let pairs = twins::<B>().into_iter().zip(twins::<Cpu>());
    let verdicts = pairs.map(|((name, twin, single), (_, twin_on_cpu, _))| {
        let mut verdict = Verdict { name, cases: 0, error: 0.0, difference: 0.0, failure: None };
        let outcome = (0..if single { 1 } else { cases }).try_for_each(|case| {
            let (mut own, mut other) = (Trial::new(case), Trial::new(case));
            twin(subject, &mut own)?;
            twin_on_cpu(cpu, &mut other).map_err(|problem| format!("on the CPU, {}", problem.0))?;
            verdict.difference = verdict.difference.max(own.difference(&other, exactly)?);
            (verdict.error, verdict.cases) = (verdict.error.max(own.error), case + 1);
            Outcome::Ok(())
        });
        verdict.failure =
            outcome.err().map(|problem| format!("case {}: {}", verdict.cases, problem.0));
        verdict
    });
    verdicts.collect()
}

fn upload<B: Backend>(backend: &mut B, values: &[f32], width: usize) -> B::Rows {
    let mut rows = B::Rows::default();
    backend.upload(values, width, &mut rows);
    rows
}

fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

fn round(dtype: crate::Dtype, values: &[f64]) -> Vec<f64> {
    let narrow = |&value: &f64| half::bf16::from_f32(value as f32).to_f64();
    if dtype == crate::Dtype::Bf16 { values.iter().map(narrow).collect() } else { values.into() }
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

/// Indices, best first, and the lowest first among equals.
fn ranked(values: &[f64]) -> Vec<usize> {
    let mut indices: Vec<_> = (0..values.len()).collect();
    indices.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    indices
}
