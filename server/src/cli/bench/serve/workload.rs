//! Which requests are sent, and when.

use std::fmt;
use std::time::Duration;

use clap::value_parser;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde::Serialize;

/// The words of the prompts. With a space before it, each is one token in the common vocabularies.
const WORDS: [&str; 16] = [
    "the", "of", "and", "to", "in", "is", "it", "on", "for", "as", "with", "at", "by", "we", "you",
    "or",
];

#[derive(clap::Args, Serialize)]
#[command(next_help_heading = "Workload")]
pub(super) struct Workload {
    /// Requests in a round
    #[arg(long, env = "GYRE_REQUESTS", value_name = "N", default_value = "32")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    requests: u32,

    /// Requests in flight at most [default: 16, or no limit with --rate]
    #[arg(long, env = "GYRE_CLIENTS", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    clients: Option<u32>,

    /// Poisson arrivals at this many requests a second, in place of a closed loop
    #[arg(long, env = "GYRE_RATE", value_parser = parse_rate)]
    rate: Option<f64>,

    /// Words in a prompt, each about one token
    #[arg(long, env = "GYRE_PROMPT_TOKENS", value_name = "N", default_value = "32")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    prompt_tokens: u32,

    /// Tokens to generate
    #[arg(long, env = "GYRE_OUTPUT_TOKENS", value_name = "N", default_value = "64")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    output_tokens: u32,

    /// Vary both lengths by up to half, either way
    #[arg(long, env = "GYRE_RAGGED", value_parser = clap::builder::BoolishValueParser::new())]
    ragged: bool,

    /// Decides the lengths and the arrivals
    #[arg(long, env = "GYRE_SEED", default_value = "0")]
    seed: u64,
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (1e-3..=1e6).contains(rate)).ok_or("expected 0.001 to 1000000")
}

pub(super) struct PlannedRequest {
    /// When to send the request, from the start of the round. It waits longer if no client is free.
    pub(super) arrival: Duration,
    pub(super) prompt: String,
    pub(super) max_tokens: u32,
}

impl Workload {
    pub(super) fn requests(&self) -> usize {
        self.requests as usize
    }

    pub(super) fn concurrency(&self) -> usize {
        self.clients.unwrap_or(if self.rate.is_some() { self.requests } else { 16 }) as usize
    }

    /// The requests of one round. Every round has the same lengths and arrival times, but new
    /// words, so that a server's prefix cache cannot help it.
    pub(super) fn planned_requests(&self) -> impl Iterator<Item = PlannedRequest> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let mut arrival = 0.0;
        (0..self.requests).map(move |_| {
            let [words, max_tokens] = [self.prompt_tokens, self.output_tokens].map(|mean| {
                if self.ragged { rng.random_range(mean - mean / 2..=mean + mean / 2) } else { mean }
            });
            let prompt = (0..words)
                .flat_map(|_| [" ", WORDS.choose(&mut rand::rng()).unwrap_or(&"")])
                .collect();
            let request =
                PlannedRequest { arrival: Duration::from_secs_f64(arrival), prompt, max_tokens };
            if let Some(rate) = self.rate {
                // The gaps between Poisson arrivals are exponentially distributed.
                arrival += -(1.0 - rng.random::<f64>()).ln() / rate;
            }
            request
        })
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, prompt_tokens, output_tokens, .. } = self;
        let about = if self.ragged { "about " } else { "" };
        write!(f, "{requests} requests of {about}{prompt_tokens} + {output_tokens} tokens, ")?;
        match self.rate {
            Some(rate) => write!(f, "{rate} a second"),
            None => write!(f, "{} at a time", self.concurrency()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn poisson_gaps_have_the_mean_and_the_spread_of_their_rate() {
        let workload = Workload {
            requests: 20_000,
            clients: None,
            rate: Some(4.0),
            prompt_tokens: 1,
            output_tokens: 1,
            ragged: false,
            seed: 0,
        };
        let arrivals: Vec<_> =
            workload.planned_requests().map(|request| request.arrival.as_secs_f64()).collect();
        let moment = |power| {
            arrivals.windows(2).map(|pair| (pair[1] - pair[0]).powi(power)).sum::<f64>() / 20_000.0
        };
        // An exponential distribution has the moments 1 / rate and 2 / rate².
        assert!((moment(1) - 0.25).abs() < 0.01);
        assert!((moment(2) - 0.125).abs() < 0.01);
    }
}
