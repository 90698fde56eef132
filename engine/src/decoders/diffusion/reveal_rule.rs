//! How many positions a step reveals.

use gyre_kernels::RngKey;

/// The timesteps fall from 1 to this, and not to 0.
const LAST_TIME: f32 = 1e-3;

/// A [`Reveal`](crate::Reveal), which describes each rule, with its parameters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RevealRule {
    Even,
    Fixed(usize),
    Timestep,
    Ancestral,
    Threshold(f64),
    Factor(f64),
    Klass { min_confidence: f64, max_divergence: f32, min_stable_steps: u32 },
}

/// How far the filling of a block has come.
#[derive(Clone, Copy)]
pub(super) struct BlockProgress {
    pub(super) steps_taken: usize,
    /// The steps that the block is given.
    pub(super) num_steps: usize,
    pub(super) masks_left: usize,
    pub(super) block_len: usize,
}

impl BlockProgress {
    fn is_last_step(self) -> bool {
        self.steps_taken + 1 >= self.num_steps
    }

    /// This step's equal share of the block. The first steps take the remainder.
    fn even_count(self) -> usize {
        let takes_remainder = self.steps_taken < self.block_len % self.num_steps;
        self.block_len / self.num_steps + usize::from(takes_remainder)
    }

    /// The share of the remaining masks that this step reveals, as time falls evenly.
    ///
    /// The count is rounded down, so the last bit matters. To match the reference sampler's
    /// `torch.linspace`, the times are in f32 and are counted from the nearer end of their range.
    fn timestep_share(self) -> f32 {
        let stride = (LAST_TIME - 1.0) / self.num_steps as f32;
        let time_at = |step: usize| {
            if step < self.num_steps.div_ceil(2) {
                1.0 + stride * step as f32
            } else {
                LAST_TIME - stride * (self.num_steps - step) as f32
            }
        };
        1.0 - time_at(self.steps_taken + 1) / time_at(self.steps_taken)
    }
}

impl RevealRule {
    /// Whether the count is known only once the model has run.
    pub(super) fn depends_on_confidence(self) -> bool {
        matches!(self, Self::Threshold(_) | Self::Factor(_) | Self::Klass { .. })
    }

    /// The work of finding a [scheduled count](Self::scheduled_count), in random numbers or the
    /// like of them.
    pub(super) fn scheduling_work(self, masks_left: usize) -> usize {
        if self == Self::Ancestral { masks_left } else { 1 }
    }

    /// How many positions the next step reveals. `None` if that depends on their confidences.
    pub(super) fn scheduled_count(self, progress: BlockProgress, rng: RngKey) -> Option<usize> {
        let masks_left = progress.masks_left;
        let count = match self {
            Self::Threshold(_) | Self::Factor(_) | Self::Klass { .. } => return None,
            Self::Fixed(count) => count,
            _ if progress.is_last_step() => masks_left,
            Self::Even => progress.even_count(),
            Self::Timestep => (masks_left as f32 * progress.timestep_share()) as usize,
            Self::Ancestral => {
                let probability = f64::from(progress.timestep_share());
                (0..masks_left as u64).filter(|&mask| rng.uniform(mask) < probability).count()
            }
        };
        Some(count.min(masks_left))
    }

    /// How many positions a step reveals when the candidates have these confidences: at least one.
    /// For KLASS, this is the count that it falls back on when no position is stable.
    pub(super) fn count_by_confidence(
        self,
        progress: BlockProgress,
        mut confidences: Vec<f64>,
    ) -> usize {
        confidences.sort_by(|a, b| b.total_cmp(a));
        let count = match self {
            Self::Threshold(threshold) => {
                confidences.partition_point(|&confidence| confidence >= threshold)
            }
            Self::Factor(factor) => (1..)
                .zip(&confidences)
                .take_while(|&(rank, confidence)| {
                    f64::from(rank + 1) * (1.0 - confidence) <= factor
                })
                .count(),
            _ => progress.even_count(),
        };
        count.clamp(1, confidences.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The count of each step of a block.
    fn schedule(rule: RevealRule, block_len: usize, num_steps: usize) -> Vec<usize> {
        let mut masks_left = block_len;
        let mut counts = Vec::new();
        for steps_taken in 0..num_steps {
            let progress = BlockProgress { steps_taken, num_steps, masks_left, block_len };
            let count = rule.scheduled_count(progress, RngKey::new(0)).unwrap();
            masks_left -= count;
            counts.push(count);
        }
        counts
    }

    #[test]
    fn schedules_are_those_of_llada_and_dream() {
        assert_eq!(schedule(RevealRule::Even, 10, 4), [3, 3, 2, 2]);
        assert_eq!(schedule(RevealRule::Timestep, 10, 4), [2, 2, 2, 4]);
        assert_eq!(schedule(RevealRule::Timestep, 16, 4), [3, 4, 4, 5]);
        assert_eq!(schedule(RevealRule::Timestep, 8, 8), [0, 1, 1, 1, 1, 1, 1, 2]);
    }

    #[test]
    fn ancestral_steps_take_equal_shares_on_average() {
        let counts = schedule(RevealRule::Ancestral, 40_000, 4);
        assert_eq!(counts.iter().sum::<usize>(), 40_000);
        assert!(counts.iter().all(|count| count.abs_diff(10_000) < 400), "{counts:?}");
    }

    #[test]
    fn the_factor_rule_holds_for_the_last_mask_too() {
        let progress = BlockProgress { steps_taken: 0, num_steps: 3, masks_left: 3, block_len: 3 };
        let confidences = vec![0.1, 0.99, 0.95];
        assert_eq!(RevealRule::Factor(1.0).count_by_confidence(progress, confidences), 2);
    }
}
