//! Checks every operation against its reference: the same formula in f64, written for clarity
//! alone.
//!
//! Each check is written once for all back ends. The tests run them, and so does `gyre self-test`.

mod attention;
mod case;
mod dense;
mod logits;
mod quantized;
mod rows;
mod timings;

use self::case::{CheckResult, TestCase};
pub use self::timings::OpTiming;
use crate::{Backend, Cpu, Cuda, DeviceError};

/// Runs one case of an operation on a back end, and compares the result with the reference.
type CheckFn<B> = fn(&mut B, &mut TestCase) -> CheckResult;

/// Whether a check has many seeded cases, or always runs the same one.
#[derive(Clone, Copy, PartialEq)]
enum Cases {
    Seeded,
    Fixed,
}

/// A check, with its name in the report.
type Check<B> = (&'static str, CheckFn<B>, Cases);

/// The checks of what every back end can do.
fn common_checks<B: Backend>() -> Vec<Check<B>> {
    vec![
        ("moving rows", rows::check_gather_and_scatter, Cases::Seeded),
        ("blending rows", rows::check_elementwise, Cases::Seeded),
        ("transposes", rows::check_transpose, Cases::Seeded),
        ("noise", rows::check_noise, Cases::Seeded),
        ("norms", dense::check_norm, Cases::Seeded),
        ("embeddings", dense::check_embed, Cases::Seeded),
        ("activations", dense::check_activations, Cases::Fixed),
        ("products", dense::check_matmul, Cases::Seeded),
        ("integer products", quantized::check_matmul, Cases::Seeded),
        ("grouped products", dense::check_moe, Cases::Seeded),
        ("attention", attention::check_prefill, Cases::Seeded),
        ("long attention", attention::check_long_history, Cases::Seeded),
        ("mean entries", attention::check_average_kv, Cases::Fixed),
        ("statistics", logits::check_statistics, Cases::Seeded),
        ("draws", logits::check_sampling, Cases::Seeded),
        ("races", logits::check_races, Cases::Seeded),
        ("broken logits", logits::check_non_finite, Cases::Fixed),
    ]
}

/// The checks on the back end `B` of all that the back end `Tested` can do.
fn checks<B: Backend, Tested: Backend>() -> Vec<Check<B>> {
    let mut checks = common_checks();
    if Tested::check_kv_layout(attention::INT8_LAYOUT).is_ok() {
        checks.push(("int8 KV cache", attention::check_int8_cache, Cases::Seeded));
    }
    if Tested::check_kv_layout(attention::WIDEST_LAYOUT).is_ok() {
        checks.push(("wide heads", attention::check_wide_heads, Cases::Seeded));
    }
    checks
}

/// The result of checking one operation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpReport {
    /// The operation's name.
    pub name: &'static str,
    /// How many cases passed.
    pub cases: u64,
    /// The largest error against the formula in f64, as a share of its bound.
    pub error: f64,
    /// The largest difference from the CPU's result, as a share of its bound.
    pub difference: f64,
    /// What was wrong with the first case that failed.
    pub failure: Option<String>,
}

/// A back end under test.
pub enum TestedBackend {
    /// A processor.
    Cpu(Cpu),
    /// A GPU.
    Cuda(Box<Cuda>),
}

impl TestedBackend {
    /// A description of the device, for the report.
    pub fn describe(&self) -> String {
        match self {
            Self::Cpu(cpu) => cpu.describe(),
            Self::Cuda(cuda) => cuda.describe(),
        }
    }

    /// Runs the first `cases` cases of each check, on this back end and on `cpu`. The first two
    /// cases are small, and eight reach every kernel. With `bit_exact`, the two back ends must
    /// agree to the bit.
    pub fn compare(&mut self, cpu: &mut Cpu, cases: u64, bit_exact: bool) -> Vec<OpReport> {
        match self {
            Self::Cpu(backend) => compare(backend, cpu, cases, bit_exact),
            Self::Cuda(backend) => compare(&mut **backend, cpu, cases, bit_exact),
        }
    }

    /// Times the main operations, at sizes that suit the device's speed.
    pub fn time(&mut self) -> Result<Vec<OpTiming>, DeviceError> {
        match self {
            Self::Cpu(backend) => timings::time(backend),
            Self::Cuda(backend) => timings::time(&mut **backend),
        }
    }
}

fn compare<B: Backend>(
    backend: &mut B,
    cpu: &mut Cpu,
    cases: u64,
    bit_exact: bool,
) -> Vec<OpReport> {
    let mut reports = Vec::new();
    for ((name, check, kind), (_, check_on_cpu, _)) in
        checks::<B, B>().into_iter().zip(checks::<Cpu, B>())
    {
        let mut report = OpReport { name, cases: 0, error: 0.0, difference: 0.0, failure: None };
        let num_cases = if kind == Cases::Fixed { 1 } else { cases };
        let outcome = (0..num_cases).try_for_each(|seed| {
            let mut own = TestCase::new(seed);
            let mut on_cpu = TestCase::new(seed);
            check(backend, &mut own)?;
            check_on_cpu(cpu, &mut on_cpu)
                .map_err(|problem| format!("on the CPU, {}", problem.0))?;
            report.difference = report.difference.max(own.difference(&on_cpu, bit_exact)?);
            report.error = report.error.max(own.error);
            report.cases += 1;
            CheckResult::Ok(())
        });
        report.failure =
            outcome.err().map(|problem| format!("case {}: {}", report.cases, problem.0));
        reports.push(report);
    }
    reports
}

fn upload<B: Backend>(backend: &mut B, values: &[f32], width: usize) -> B::Rows {
    let mut rows = B::Rows::default();
    backend.upload(values, width, &mut rows);
    rows
}

fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

/// Rounds values as an operand of this precision is rounded.
fn round(dtype: crate::Dtype, values: &[f64]) -> Vec<f64> {
    let narrow = |&value: &f64| half::bf16::from_f32(value as f32).to_f64();
    if dtype == crate::Dtype::Bf16 { values.iter().map(narrow).collect() } else { values.into() }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn rms_norm(x: &[f64], gain: &[f32], eps: f64) -> Vec<f64> {
    let mean_square = x.iter().map(|x| x.powi(2)).sum::<f64>() / x.len() as f64;
    x.iter().zip(gain).map(|(x, &gain)| x / (mean_square + eps).sqrt() * f64::from(gain)).collect()
}

fn layer_norm(x: &[f64], gain: &[f32], eps: f64) -> Vec<f64> {
    let mean = x.iter().sum::<f64>() / x.len() as f64;
    rms_norm(&Vec::from_iter(x.iter().map(|x| x - mean)), gain, eps)
}

fn softmax(logits: &[f64]) -> Vec<f64> {
    let highest = logits.iter().copied().fold(f64::MIN, f64::max);
    let total: f64 = logits.iter().map(|logit| (logit - highest).exp()).sum();
    logits.iter().map(|logit| (logit - highest).exp() / total).collect()
}

/// The indices of `values`, from the largest value down. A tie goes to the lowest index.
fn ranked(values: &[f64]) -> Vec<usize> {
    let mut indices: Vec<_> = (0..values.len()).collect();
    indices.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    indices
}
