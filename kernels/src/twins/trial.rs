//! One case of a twin: its seeded choices, and the results that it was held to.

use std::ops::Range;

use crate::{DeviceError, Dtype, Stream};

pub(super) struct Problem(pub(super) String);

pub(super) type Outcome<T = ()> = Result<T, Problem>;

impl From<DeviceError> for Problem {
    fn from(error: DeviceError) -> Self {
        Self(error.to_string())
    }
}

impl From<String> for Problem {
    fn from(problem: String) -> Self {
        Self(problem)
    }
}

pub(super) struct Trial {
    stream: Stream,
    draws: u64,
    /// What is left of the case's number.
    turn: usize,
    /// Each with its bound.
    results: Vec<(Vec<f32>, f64)>,
    /// The largest so far, as a share of its bound.
    pub(super) error: f64,
}

/// The largest error as a share of `bound`, which is relative to the value or to 1, if that is larger.
fn share(got: &[f32], want: &[f64], bound: f64) -> Outcome<f64> {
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

impl Trial {
    pub(super) fn new(case: u64) -> Self {
        Self {
            stream: Stream::new(case),
            draws: 0,
            turn: case as usize,
            results: Vec::new(),
            error: 0.0,
        }
    }

    /// Not by chance: cases go through every combination of these, the first choice fastest.
    pub(super) fn in_turn<T: Copy>(&mut self, options: &[T]) -> T {
        let option = options[self.turn % options.len()];
        self.turn /= options.len();
        option
    }

    pub(super) fn dtype(&mut self) -> Dtype {
        self.in_turn(&[Dtype::F32, Dtype::Bf16])
    }

    pub(super) fn stream(&mut self) -> Stream {
        self.draws += 1;
        self.stream.fork(self.draws)
    }

    pub(super) fn real(&mut self, Range { start, end }: Range<f32>) -> f32 {
        start + (end - start) * self.stream().uniform(0) as f32
    }

    pub(super) fn size(&mut self, range: Range<usize>) -> usize {
        range.start + (range.len() as f64 * self.stream().uniform(0)) as usize
    }

    pub(super) fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.size(0..options.len())]
    }

    pub(super) fn flags<const N: usize>(&mut self) -> [bool; N] {
        std::array::from_fn(|_| self.pick(&[false, true]))
    }

    pub(super) fn values(&mut self, len: usize) -> Vec<f32> {
        let stream = self.stream();
        (0..len as u64).map(|index| stream.truncated_normal(index)).collect()
    }

    pub(super) fn close(&mut self, got: &[f32], want: &[f64], bound: f64) -> Outcome {
        self.error = self.error.max(share(got, want, bound)?);
        self.keep(got, bound);
        Ok(())
    }

    pub(super) fn equal(&mut self, got: &[f32], want: &[f32]) -> Outcome {
        self.close(got, &super::widen(want), 0.0)
    }

    /// Holds a result only against the other back end's.
    pub(super) fn keep(&mut self, got: &[f32], bound: f64) {
        self.results.push((got.into(), bound));
    }

    /// Each of the two may be out by its bound.
    pub(super) fn difference(&self, cpu: &Self, exactly: bool) -> Outcome<f64> {
        self.results.iter().zip(&cpu.results).try_fold(
            0.0,
            |worst: f64, ((own, bound), (other, _))| {
                let share =
                    share(own, &super::widen(other), if exactly { 0.0 } else { 2.0 * bound });
                Ok(worst.max(share.map_err(|problem| format!("against the CPU, {}", problem.0))?))
            },
        )
    }
}

pub(super) fn require(holds: bool, problem: &str) -> Outcome {
    if holds { Ok(()) } else { Err(Problem(problem.into())) }
}

/// Batch invariance.
pub(super) fn invariant(together: &[f32], apart: &[f32]) -> Outcome {
    require(together == apart, "a row's result depends on the rest of its batch")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_missing_and_broken_values_fail() {
        let mut trial = Trial::new(0);
        assert!(trial.close(&[100.5, 0.005], &[100.0, 0.0], 0.01).is_ok());
        assert!((trial.error - 0.5).abs() < 1e-6);
        for got in [&[102.0, 0.0][..], &[100.0, 0.02], &[100.0], &[100.0, f32::NAN]] {
            assert!(trial.close(got, &[100.0, 0.0], 0.01).is_err());
        }
        let mut cpu = Trial::new(0);
        cpu.keep(&[100.0, 0.0], 0.01);
        assert!(trial.difference(&cpu, false).is_ok() && trial.difference(&cpu, true).is_err());
    }
}
