//! An average that follows its latest samples.

/// The plain mean of the samples until there are `memory` of them, and from then on an exponential
/// moving average with that span.
#[derive(Clone, Copy, Debug)]
pub(in crate::decoders) struct RunningMean {
    mean: f64,
    /// How many samples the mean counts for.
    weight: f64,
}

impl RunningMean {
    /// Starts from a guess, which counts for `weight` samples.
    pub(in crate::decoders) const fn new(guess: f64, weight: f64) -> Self {
        Self { mean: guess, weight }
    }

    pub(in crate::decoders) fn get(self) -> f64 {
        self.mean
    }

    pub(in crate::decoders) fn record(&mut self, sample: impl Into<f64>, memory: f64) {
        self.weight = memory.min(self.weight + 1.0);
        self.mean += (sample.into() - self.mean) / self.weight;
    }

    /// The same mean, counting for at most `weight` samples.
    pub(in crate::decoders) fn with_max_weight(self, weight: f64) -> Self {
        Self { weight: self.weight.min(weight), ..self }
    }
}
