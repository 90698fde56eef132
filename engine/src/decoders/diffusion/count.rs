//! How many positions a step reveals.

use gyre_kernels::RngKey;

/// The grid of times ends here, rather than at 0.
const LAST_TIME: f32 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Count {
    Even,
    Fixed(usize),
    Timestep,
    Ancestral,
    Threshold(f64),
    Factor(f64),
    Klass { confidence: f64, divergence: f32, history: u32 },
}

/// How far a block has come.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    /// Steps taken, and those that the block is given.
    pub(super) step: usize,
    pub(super) steps: usize,
    /// Masks left, and those that it began with.
    pub(super) masks: usize,
    pub(super) len: usize,
}

impl Progress {
    fn is_last(self) -> bool {
        self.step + 1 >= self.steps
    }

    fn even(self) -> usize {
        self.len / self.steps + usize::from(self.step < self.len % self.steps)
    }

    /// The share of the masks that this step removes. In f32, and from the nearer end of the grid,
    /// as Dream has it: the count is rounded down, so the last bit matters.
    fn share(self) -> f32 {
        let stride = (LAST_TIME - 1.0) / self.steps as f32;
        let time = |step: usize| match step < self.steps.div_ceil(2) {
            true => 1.0 + stride * step as f32,
            false => LAST_TIME - stride * (self.steps - step) as f32,
        };
        1.0 - time(self.step + 1) / time(self.step)
    }
}

impl Count {
    /// The count, if it does not depend on the predictions.
    pub(super) fn planned(self, progress: Progress, chance: RngKey) -> Option<usize> {
        let masks = progress.masks;
        let count = match self {
            Self::Threshold(_) | Self::Factor(_) | Self::Klass { .. } => return None,
            Self::Fixed(count) => count,
            _ if progress.is_last() => masks,
            Self::Even => progress.even(),
            Self::Timestep => (masks as f32 * progress.share()) as usize,
            Self::Ancestral => (0..masks as u64)
                .filter(|&mask| chance.uniform(mask) < progress.share().into())
                .count(),
        };
        Some(count.min(masks))
    }

    /// The count that is not planned, for candidates of these confidences. KLASS's is the one that
    /// it falls back on.
    pub(super) fn given(self, progress: Progress, mut confidences: Vec<f64>) -> usize {
        confidences.sort_by(|a, b| b.total_cmp(a));
        let count = match self {
            Self::Threshold(least) => {
                confidences.partition_point(|&confidence| confidence >= least)
            }
            Self::Factor(factor) => (2..)
                .zip(&confidences)
                .take_while(|&(n, c)| f64::from(n) * (1.0 - c) <= factor)
                .count(),
            _ => progress.even(),
        };
        count.clamp(1, confidences.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(count: Count, len: usize, steps: usize) -> Vec<usize> {
        let mut masks = len;
        let counts = (0..steps).map(|step| {
            let count =
                count.planned(Progress { step, steps, masks, len }, RngKey::new(0)).unwrap();
            masks -= count;
            count
        });
        counts.collect()
    }

    #[test]
    fn schedules_are_those_of_llada_and_dream() {
        assert_eq!(schedule(Count::Even, 10, 4), [3, 3, 2, 2]);
        assert_eq!(schedule(Count::Timestep, 10, 4), [2, 2, 2, 4]);
        assert_eq!(schedule(Count::Timestep, 16, 4), [3, 4, 4, 5]);
        assert_eq!(schedule(Count::Timestep, 8, 8), [0, 1, 1, 1, 1, 1, 1, 2]);
    }

    #[test]
    fn ancestral_steps_take_equal_shares_on_average() {
        let counts = schedule(Count::Ancestral, 40_000, 4);
        assert_eq!(counts.iter().sum::<usize>(), 40_000);
        assert!(counts.iter().all(|count| count.abs_diff(10_000) < 400), "{counts:?}");
    }

    #[test]
    fn the_factor_rule_holds_for_the_last_mask_too() {
        let progress = Progress { step: 0, steps: 3, masks: 3, len: 3 };
        assert_eq!(Count::Factor(1.0).given(progress, vec![0.1, 0.99, 0.95]), 2);
    }
}
