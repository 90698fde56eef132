//! FREE's adaptive threshold: a mixture of two Beta distributions over the shallow margin, one for
//! the tokens on which the shallow and deep layers agree, and one for those on which they differ.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libm::lgamma;

/// A margin counts as confident once agreement is this likely.
const CONFIDENT_POSTERIOR: f64 = 0.4;
/// Each sample also counts this much in the other class, as in the authors' code.
const CROSS_WEIGHT: f64 = 5e-4;

/// The most calibrations that an engine keeps for requests with a salt. Clients choose their salts,
/// so beyond this number the one that has gone unused the longest is forgotten.
const MAX_SALTED_CALIBRATIONS: usize = 1024;

/// Requests learn from each other only if they have the same key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CalibrationKey {
    exit_layer: usize,
    /// A salt may be long, so only its hash is kept. It is `None` for the empty salt.
    salt_hash: Option<u64>,
}

/// The shallow margins that an engine has seen, for each `cache_salt` and exit layer.
#[derive(Default)]
pub(crate) struct Calibrations {
    /// Its keys are random, so a client cannot find a salt with the same hash as another's.
    salt_hasher: RandomState,
    learnt: Mutex<LearntMargins>,
}

#[derive(Default)]
struct LearntMargins {
    by_key: HashMap<CalibrationKey, Calibration>,
    num_uses: u64,
}

#[derive(Default)]
struct Calibration {
    classes: MarginClasses,
    /// The value of [`LearntMargins::num_uses`] when a request last added to the classes.
    last_use: u64,
}

impl Calibrations {
    pub(super) fn key(&self, salt: &str, exit_layer: usize) -> CalibrationKey {
        let salt_hash = (!salt.is_empty()).then(|| self.salt_hasher.hash_one(salt));
        CalibrationKey { exit_layer, salt_hash }
    }

    /// Learns from shallow margins, each with whether the deep layers agreed on the top token.
    pub(super) fn observe(&self, key: CalibrationKey, samples: impl Iterator<Item = (f32, bool)>) {
        let mut learnt = self.lock();
        let classes = learnt.use_or_create(key);
        for (margin, agreed) in samples.filter(|(margin, _)| !margin.is_nan()) {
            let class = if agreed { &mut classes.agreed } else { &mut classes.differed };
            class.add(f64::from(margin).clamp(1e-4, 1.0 - 1e-4));
        }
    }

    /// The learned threshold, or `None` until both classes have enough samples to be fitted.
    pub(super) fn threshold(&self, key: CalibrationKey) -> Option<f32> {
        let classes = self.lock().by_key.get(&key)?.classes;
        BetaMixture::fit(classes, CROSS_WEIGHT).map(|mixture| mixture.threshold() as f32)
    }

    fn lock(&self) -> MutexGuard<'_, LearntMargins> {
        self.learnt.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LearntMargins {
    fn use_or_create(&mut self, key: CalibrationKey) -> &mut MarginClasses {
        if key.salt_hash.is_some() && !self.by_key.contains_key(&key) {
            self.make_room_for_salted();
        }
        self.num_uses += 1;
        let calibration = self.by_key.entry(key).or_default();
        calibration.last_use = self.num_uses;
        &mut calibration.classes
    }

    fn make_room_for_salted(&mut self) {
        let salted = self.by_key.iter().filter(|(key, _)| key.salt_hash.is_some());
        if salted.clone().count() >= MAX_SALTED_CALIBRATIONS
            && let Some((&stalest, _)) = salted.min_by_key(|(_, calibration)| calibration.last_use)
        {
            self.by_key.remove(&stalest);
        }
    }
}

/// Margins, split by whether the deep layers agreed with the shallow ones.
#[derive(Clone, Copy, Default)]
struct MarginClasses {
    differed: Moments,
    agreed: Moments,
}

/// Enough of some samples to give their mean and variance.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sum: f64,
    sum_of_squares: f64,
}

impl Moments {
    fn add(&mut self, sample: f64) {
        self.count += 1.0;
        self.sum += sample;
        self.sum_of_squares += sample * sample;
    }

    /// These samples together with `other`'s, each of which counts as `weight`.
    fn blend(self, other: Self, weight: f64) -> Self {
        Self {
            count: self.count + weight * other.count,
            sum: self.sum + weight * other.sum,
            sum_of_squares: self.sum_of_squares + weight * other.sum_of_squares,
        }
    }
}

#[derive(Clone, Copy)]
struct BetaDistribution {
    alpha: f64,
    beta: f64,
}

impl BetaDistribution {
    /// The distribution with the samples' mean and variance, if there is one.
    fn fit(Moments { count, sum, sum_of_squares }: Moments) -> Option<Self> {
        let mean = sum / count;
        let variance = sum_of_squares / count - mean * mean;
        let concentration = mean * (1.0 - mean) / variance - 1.0;
        (variance > 1e-12 && concentration > 0.0)
            .then_some(Self { alpha: mean * concentration, beta: (1.0 - mean) * concentration })
    }

    fn log_density(self, x: f64) -> f64 {
        let Self { alpha, beta } = self;
        (alpha - 1.0) * x.ln() + (beta - 1.0) * (1.0 - x).ln() + lgamma(alpha + beta)
            - lgamma(alpha)
            - lgamma(beta)
    }
}

struct BetaMixture {
    differ: BetaDistribution,
    agree: BetaDistribution,
}

impl BetaMixture {
    fn fit(MarginClasses { differed, agreed }: MarginClasses, cross_weight: f64) -> Option<Self> {
        let fit_class = |own: Moments, other: Moments| {
            // A class must have enough samples of its own, without those of the other.
            BetaDistribution::fit(own)?;
            BetaDistribution::fit(own.blend(other, cross_weight))
        };
        let mut fitted = [fit_class(differed, agreed)?, fit_class(agreed, differed)?];
        // The distribution with the lower mean stands for disagreement, whichever class it is from.
        fitted.sort_by(|a, b| (a.alpha / a.beta).total_cmp(&(b.alpha / b.beta)));
        let [differ, agree] = fitted;
        Some(Self { differ, agree })
    }

    /// The posterior probability that the deep layers agree, with equal priors.
    fn agreement(&self, margin: f64) -> f64 {
        (1.0 + (self.differ.log_density(margin) - self.agree.log_density(margin)).exp()).recip()
    }

    /// One of ten margins from 0.3 to 0.9. The posterior need not rise with the margin, so this
    /// counts the confident margins, and steps down from the top by that many.
    fn threshold(&self) -> f64 {
        const GRID_LEN: usize = 10;
        let margin_at = |index: usize| 0.3 + 0.6 * index as f64 / (GRID_LEN - 1) as f64;
        let is_confident = |&index: &usize| self.agreement(margin_at(index)) > CONFIDENT_POSTERIOR;
        let num_confident = (0..GRID_LEN).filter(is_confident).count();
        margin_at((GRID_LEN - num_confident).min(GRID_LEN - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIFFERED: [f64; 4] = [0.1, 0.2, 0.3, 0.4];
    const AGREED: [f64; 4] = [0.6, 0.7, 0.8, 0.9];

    #[test]
    fn the_fit_matches_a_worked_example() {
        let mut classes = MarginClasses::default();
        for (differed, agreed) in DIFFERED.into_iter().zip(AGREED) {
            classes.differed.add(differed);
            classes.agreed.add(agreed);
        }
        for (cross_weight, low, high) in [(0.0, 3.5, 10.5), (CROSS_WEIGHT, 3.468844, 10.392679)] {
            let mixture = BetaMixture::fit(classes, cross_weight).unwrap();
            let BetaMixture { differ, agree } = mixture;
            for (got, want) in
                [(differ.alpha, low), (differ.beta, high), (agree.alpha, high), (agree.beta, low)]
            {
                assert!((got - want).abs() < 1e-6, "{got} is not {want}");
            }
            assert!((mixture.threshold() - 0.5).abs() < 1e-12);
        }
        assert!(
            (BetaMixture::fit(classes, 0.0).unwrap().agreement(0.485523) - CONFIDENT_POSTERIOR)
                .abs()
                < 1e-5
        );
    }

    #[test]
    fn there_is_no_threshold_until_both_classes_vary() {
        let calibrations = Calibrations::default();
        let key = calibrations.key("", 3);
        calibrations.observe(key, AGREED.iter().map(|&margin| (margin as f32, true)));
        calibrations.observe(key, [(0.1, false)].into_iter());
        assert_eq!(calibrations.threshold(key), None);
        calibrations.observe(key, DIFFERED[1..].iter().map(|&margin| (margin as f32, false)));
        assert_eq!(calibrations.threshold(key), Some(0.5));
        assert_eq!(calibrations.threshold(calibrations.key("", 4)), None);
    }

    #[test]
    fn each_salt_learns_by_itself_and_the_stalest_salts_are_forgotten() {
        let calibrations = Calibrations::default();
        let teach = |salt: &str| {
            for (margins, agreed) in [(AGREED, true), (DIFFERED, false)] {
                let samples = margins.map(|margin| (margin as f32, agreed));
                calibrations.observe(calibrations.key(salt, 3), samples.into_iter());
            }
        };
        let has_learnt = |salt| calibrations.threshold(calibrations.key(salt, 3)).is_some();
        teach("idle");
        assert_eq!(["idle", "busy", ""].map(has_learnt), [true, false, false]);
        teach("");
        for salt in 0..MAX_SALTED_CALIBRATIONS {
            teach("busy");
            teach(&salt.to_string());
        }
        assert_eq!(["idle", "busy", ""].map(has_learnt), [false, true, true]);
        assert_eq!(calibrations.lock().by_key.len(), MAX_SALTED_CALIBRATIONS + 1);
    }
}
