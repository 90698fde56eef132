//! One case of a check: its seeded random choices, and the results that it has compared.

use std::ops::Range;

use crate::{DeviceError, Dtype, RngKey};

pub(super) struct CheckFailure(pub(super) String);

pub(super) type CheckResult<T = ()> = Result<T, CheckFailure>;

impl From<DeviceError> for CheckFailure {
    fn from(error: DeviceError) -> Self {
        Self(error.to_string())
    }
}

impl From<String> for CheckFailure {
    fn from(problem: String) -> Self {
        Self(problem)
    }
}

pub(super) struct TestCase {
    key: RngKey,
    keys_used: u64,
    /// The part of the case's number that [`Self::cycle_through`] has not used up.
    remaining_turn: usize,
    /// Every result so far, with its error bound, to compare with another back end's.
    results: Vec<(Vec<f32>, f64)>,
    /// The largest error so far, as a share of its bound.
    pub(super) error: f64,
}

/// The largest error, as a share of `bound`. An error is relative to the wanted value, or absolute
/// where that is below 1. Fails if one exceeds the bound.
fn worst_error(got: &[f32], want: &[f64], bound: f64) -> CheckResult<f64> {
    if got.len() != want.len() {
        return Err(format!("there are {} values, not {}", got.len(), want.len()).into());
    }
    got.iter().zip(want).enumerate().try_fold(0.0, |worst: f64, (index, (&got, want))| {
        match (f64::from(got) - want).abs() / want.abs().max(1.0) {
            error if error <= bound => Ok(worst.max(error / bound)),
            _ => Err(format!("value {index} is {got}, not {want} within {bound}").into()),
        }
    })
}

impl TestCase {
    pub(super) fn new(case: u64) -> Self {
        Self {
            key: RngKey::new(case),
            keys_used: 0,
            remaining_turn: case as usize,
            results: Vec::new(),
            error: 0.0,
        }
    }

    /// Chooses an option by the case's number, and not at random. Successive cases go through every
    /// combination of such choices, and the first choice changes fastest.
    pub(super) fn cycle_through<T: Copy>(&mut self, options: &[T]) -> T {
        let option = options[self.remaining_turn % options.len()];
        self.remaining_turn /= options.len();
        option
    }

    pub(super) fn dtype(&mut self) -> Dtype {
        self.cycle_through(&[Dtype::F32, Dtype::Bf16])
    }

    pub(super) fn next_key(&mut self) -> RngKey {
        self.keys_used += 1;
        self.key.fork(self.keys_used)
    }

    pub(super) fn real(&mut self, Range { start, end }: Range<f32>) -> f32 {
        start + (end - start) * self.next_key().uniform(0) as f32
    }

    pub(super) fn size(&mut self, range: Range<usize>) -> usize {
        range.start + (range.len() as f64 * self.next_key().uniform(0)) as usize
    }

    pub(super) fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.size(0..options.len())]
    }

    pub(super) fn flags<const N: usize>(&mut self) -> [bool; N] {
        std::array::from_fn(|_| self.pick(&[false, true]))
    }

    pub(super) fn values(&mut self, len: usize) -> Vec<f32> {
        let key = self.next_key();
        (0..len as u64).map(|index| key.truncated_normal(index)).collect()
    }

    pub(super) fn check_close(&mut self, got: &[f32], want: &[f64], bound: f64) -> CheckResult {
        self.error = self.error.max(worst_error(got, want, bound)?);
        self.record(got, bound);
        Ok(())
    }

    pub(super) fn check_equal(&mut self, got: &[f32], want: &[f32]) -> CheckResult {
        self.check_close(got, &super::widen(want), 0.0)
    }

    /// Records a result, to be compared only with the other back end's.
    pub(super) fn record(&mut self, got: &[f32], bound: f64) {
        self.results.push((got.into(), bound));
    }

    /// The largest difference from the same case on the CPU, as a share of its bound. That is twice
    /// the error bound, because each back end may be off by one.
    pub(super) fn difference(&self, cpu: &Self, bit_exact: bool) -> CheckResult<f64> {
        let mut worst = 0.0f64;
        for ((own, bound), (other, _)) in self.results.iter().zip(&cpu.results) {
            let bound = if bit_exact { 0.0 } else { 2.0 * bound };
            let difference = worst_error(own, &super::widen(other), bound)
                .map_err(|problem| format!("against the CPU, {}", problem.0))?;
            worst = worst.max(difference);
        }
        Ok(worst)
    }
}

pub(super) fn require(holds: bool, problem: &str) -> CheckResult {
    if holds { Ok(()) } else { Err(CheckFailure(problem.into())) }
}

/// Fails unless rows have the same results in a batch as apart from it.
pub(super) fn check_batch_invariance(together: &[f32], apart: &[f32]) -> CheckResult {
    require(together == apart, "a row's result depends on the rest of its batch")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_missing_and_broken_values_fail() {
        let mut case = TestCase::new(0);
        assert!(case.check_close(&[100.5, 0.005], &[100.0, 0.0], 0.01).is_ok());
        assert!((case.error - 0.5).abs() < 1e-6);
        for got in [&[102.0, 0.0][..], &[100.0, 0.02], &[100.0], &[100.0, f32::NAN]] {
            assert!(case.check_close(got, &[100.0, 0.0], 0.01).is_err());
        }
        let mut cpu = TestCase::new(0);
        cpu.record(&[100.0, 0.0], 0.01);
        assert!(case.difference(&cpu, false).is_ok() && case.difference(&cpu, true).is_err());
    }
}
