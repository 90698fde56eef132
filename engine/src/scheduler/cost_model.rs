//! How long the device's batches take, learnt from the batches that run.
//!
//! A batch's time is a sum of terms: reading the weights, the rows' arithmetic, and attention. Each
//! batch key has its own price for each term. The prices start from what the back end states of its
//! economics, and follow the measured times, so they also track a machine whose speed drifts.
//!
//! An estimate may decide what runs when, and whether drafts pay. It must never decide an answer.

use std::array;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::{Add, Mul};
use std::time::Duration;

use gyre_kernels::Heads;
use gyre_models::ModelStructure;
use gyre_models::op::{BatchKey, PassChunk};

/// The terms of a batch's time, in the order of [`BatchSize::terms`].
const NUM_TERMS: usize = 5;
type Terms = [f64; NUM_TERMS];

/// The first guess at the time to read one value, which is that of bf16 at 40 GB/s. The first
/// batches correct it, so only its ratios to the other first guesses matter for long.
const SECONDS_PER_VALUE: f64 = 5e-11;
/// The first guess at the time of a batch or a row that reads no weights.
const MIN_SECONDS: f64 = 1e-7;
/// The first guess at how much of a free row's arithmetic the reading of the weights fails to hide.
const EXPOSED_SHARE_OF_FREE_ROW: f64 = 0.25;

// Variances of logarithms: of the error that all first guesses share, of each one's own error, and
// of one batch's measured time.
const SHARED_VARIANCE: f64 = 16.0;
const OWN_VARIANCE: f64 = 0.5;
const MEASUREMENT_VARIANCE: f64 = 0.04;
/// The share of what is known of the prices that each batch forgets.
const FORGETTING_RATE: f64 = 3e-5;
/// A time counts as at most this many standard deviations from its estimate, so that one batch that
/// the operating system has interrupted does little harm.
const MAX_DEVIATIONS: f64 = 1.5;

/// The amount of work in a batch. Sizes add up, and `size * n` is `n` such sizes together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BatchSize {
    pub(crate) rows: usize,
    /// The KV entries that attention reads. The rows of one pass share their reads.
    pub(crate) keys_read: usize,
    /// For each row, the keys that it attends to, summed over the rows.
    pub(crate) row_key_pairs: usize,
}

impl BatchSize {
    /// One pass, whose `rows` each attend to about `num_keys` keys. The head attends to none.
    pub(crate) fn of_pass(rows: usize, num_keys: usize) -> Self {
        Self { rows, keys_read: num_keys, row_key_pairs: rows * num_keys }
    }

    pub(super) fn of_chunk(chunk: &PassChunk) -> Self {
        let num_keys = chunk.rows.clone().map(|row| chunk.op.num_keys(row));
        Self {
            rows: chunk.rows.len(),
            keys_read: num_keys.clone().max().unwrap_or(0),
            row_key_pairs: num_keys.sum(),
        }
    }

    /// How often the batch pays each price. Up to `free_rows`, arithmetic overlaps with reading the
    /// weights, so those rows have a price of their own.
    fn terms(self, free_rows: usize) -> Terms {
        let num_free = self.rows.min(free_rows);
        [1, num_free, self.rows - num_free, self.keys_read, self.row_key_pairs].map(|n| n as f64)
    }
}

impl Add for BatchSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            rows: self.rows + other.rows,
            keys_read: self.keys_read + other.keys_read,
            row_key_pairs: self.row_key_pairs + other.row_key_pairs,
        }
    }
}

impl Mul<usize> for BatchSize {
    type Output = Self;

    fn mul(self, count: usize) -> Self {
        Self {
            rows: self.rows * count,
            keys_read: self.keys_read * count,
            row_key_pairs: self.row_key_pairs * count,
        }
    }
}

impl Sum for BatchSize {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::default(), Add::add)
    }
}

/// Estimates the time of any batch on one engine's device.
pub(super) struct CostModel {
    structure: ModelStructure,
    /// See [`BackendEconomics::free_rows`](gyre_kernels::BackendEconomics::free_rows).
    free_rows: usize,
    /// The weights that a batch reads in the prelude, a whole loop, the coda and the head.
    stage_weights: BTreeMap<BatchKey, u64>,
    learnt: RefCell<BTreeMap<BatchKey, Prices>>,
}

impl CostModel {
    pub(super) fn new(
        structure: ModelStructure,
        free_rows: usize,
        weights_read: impl Fn(BatchKey) -> u64,
    ) -> Self {
        let stages = [BatchKey::Embed, BatchKey::WHOLE_LOOP, BatchKey::Coda, BatchKey::Logits];
        let stage_weights = stages.map(|key| (key, weights_read(key))).into();
        Self { structure, free_rows, stage_weights, learnt: RefCell::default() }
    }

    pub(super) fn free_rows(&self) -> usize {
        self.free_rows
    }

    /// The expected time of a batch. A batch of no rows does not run, and takes none.
    pub(super) fn batch_time(&self, key: BatchKey, size: BatchSize) -> Duration {
        if size.rows == 0 {
            return Duration::ZERO;
        }
        let prices = self.learnt.borrow().get(&key).map(|prices| prices.seconds);
        let prices = prices.unwrap_or_else(|| self.first_guesses(key));
        let seconds = dot(&prices, &size.terms(self.free_rows));
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    /// Learns from a batch that has run.
    pub(super) fn observe(&self, key: BatchKey, size: BatchSize, elapsed: Duration) {
        let mut learnt = self.learnt.borrow_mut();
        let prices = learnt.entry(key).or_insert_with(|| Prices::new(self.first_guesses(key)));
        prices.update(&size.terms(self.free_rows), elapsed.as_secs_f64().max(MIN_SECONDS));
    }

    /// The prices that follow from the model's shape and the back end's stated economics.
    fn first_guesses(&self, key: BatchKey) -> Terms {
        let structure = &self.structure;
        let weights_of = |key| self.stage_weights.get(&key).map_or(0.0, |&weights| weights as f64);
        let (num_weights, num_layers) = match key {
            BatchKey::Embed => (weights_of(key), structure.num_prelude_layers),
            BatchKey::Core { from, to } => {
                let num_layers = to.min(structure.num_core_layers) - from;
                let share = num_layers as f64 / structure.num_core_layers as f64;
                (share * weights_of(BatchKey::WHOLE_LOOP), num_layers)
            }
            BatchKey::Coda => (weights_of(key), structure.num_coda_layers),
            _ => (weights_of(key), 0),
        };
        // The arithmetic of `free_rows` rows takes as long as reading their operand.
        let seconds_per_product = SECONDS_PER_VALUE / self.free_rows as f64;
        let row = MIN_SECONDS + num_weights * seconds_per_product;
        let Heads { num_heads, num_kv_heads, head_size } = structure.heads;
        let values_per_head = (2 * head_size * num_layers) as f64;
        [
            MIN_SECONDS + num_weights * SECONDS_PER_VALUE,
            EXPOSED_SHARE_OF_FREE_ROW * row,
            row,
            num_kv_heads as f64 * values_per_head * SECONDS_PER_VALUE,
            num_heads as f64 * values_per_head * seconds_per_product,
        ]
    }
}

/// The prices of one batch key, which an extended Kalman filter estimates.
///
/// The filter works on logarithms. So no price turns negative, and a short batch teaches as much as
/// a long one. It knows that the first guesses are mostly wrong by a common factor, so batches of
/// one size also correct the estimates of all other sizes.
struct Prices {
    seconds: Terms,
    /// The covariance of the errors in the logarithms of `seconds`.
    covariance: [Terms; NUM_TERMS],
}

impl Prices {
    fn new(seconds: Terms) -> Self {
        Self { seconds, covariance: array::from_fn(|i| array::from_fn(|j| first_covariance(i, j))) }
    }

    fn update(&mut self, terms: &Terms, measured_seconds: f64) {
        let estimate = dot(&self.seconds, terms);
        // A term's share of the estimate is the derivative of log(estimate) by its log(price).
        let shares: Terms = array::from_fn(|i| self.seconds[i] * terms[i] / estimate);
        let covariance_with_error = self.covariance.map(|row| dot(&row, &shares));
        let usual_variance = dot(&covariance_with_error, &shares) + MEASUREMENT_VARIANCE;
        let error = (measured_seconds / estimate).ln();
        // An outlier counts as a noisier measurement, so it also leaves the prices less certain.
        let deviations = error.abs() / usual_variance.sqrt();
        let error_variance = usual_variance * (deviations / MAX_DEVIATIONS).max(1.0);
        for (i, row) in self.covariance.iter_mut().enumerate() {
            let gain = covariance_with_error[i] / error_variance;
            self.seconds[i] *= (gain * error).exp();
            for (j, covariance) in row.iter_mut().enumerate() {
                *covariance -= gain * covariance_with_error[j];
                *covariance += FORGETTING_RATE * (first_covariance(i, j) - *covariance);
            }
        }
    }
}

fn first_covariance(i: usize, j: usize) -> f64 {
    if i == j { SHARED_VARIANCE + OWN_VARIANCE } else { SHARED_VARIANCE }
}

fn dot(a: &Terms, b: &Terms) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use gyre_kernels::RngKey;

    use super::*;

    const FREE_ROWS: usize = 12;
    const GUESSES: Terms = [5e-3, 1e-4, 4e-4, 8e-7, 7e-8];

    /// A device whose time is the longer of reading and of arithmetic, which no sum of prices gives
    /// exactly.
    fn roofline_seconds(size: BatchSize) -> f64 {
        let products = f64::max(0.02, 1.5e-3 * size.rows as f64);
        products + f64::max(6e-6 * size.keys_read as f64, 5e-7 * size.row_key_pairs as f64)
    }

    /// Runs `count` batches of a stream, every fourth with a prompt chunk. Their times are `slowdown`
    /// times the device's, give or take a tenth, and one in fifty is interrupted.
    fn learn(prices: &mut Prices, count: u64, slowdown: f64) {
        for batch in 0..count {
            let draw = |index| RngKey::new(batch).uniform(index);
            let pick = |index, max: f64| 1 + (draw(index) * max) as usize;
            let mut size = BatchSize::of_pass(1, pick(0, 2000.0)) * pick(1, 4.0);
            if batch % 4 == 0 {
                size = size + BatchSize::of_pass(pick(2, 200.0), pick(3, 2000.0));
            }
            let noise = if draw(4) < 0.02 { 30.0 } else { 0.9 + 0.2 * draw(5) };
            prices.update(&size.terms(FREE_ROWS), slowdown * noise * roofline_seconds(size));
        }
    }

    fn assert_estimates(prices: &Prices, slowdown: f64) {
        for (rows, num_keys) in [(1, 100), (1, 2000), (8, 100), (64, 100), (64, 2000), (512, 500)] {
            let size = BatchSize::of_pass(rows, num_keys);
            let estimate = dot(&prices.seconds, &size.terms(FREE_ROWS));
            let ratio = estimate / (slowdown * roofline_seconds(size));
            assert!((0.75..1.33).contains(&ratio), "{size:?} is off by a factor of {ratio}");
        }
    }

    #[test]
    fn prices_are_learnt_from_noisy_times_however_wrong_the_first_guesses() {
        for slowdown in [0.002, 1.0, 100.0] {
            let mut prices = Prices::new(GUESSES);
            learn(&mut prices, 300, slowdown);
            assert_estimates(&prices, slowdown);
        }
    }

    #[test]
    fn prices_follow_a_device_that_slows_down() {
        let mut prices = Prices::new(GUESSES);
        learn(&mut prices, 20_000, 1.0);
        learn(&mut prices, 100, 3.0);
        assert_estimates(&prices, 3.0);
    }
}
