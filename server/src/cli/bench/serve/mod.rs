//! `gyre bench serve`: a load generator for any server that speaks the OpenAI API.

mod target;
mod workload;

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde_json::{Value, json};

use self::target::{RequestTiming, TargetServer};
use self::workload::Workload;
use super::plot::Chart;
use super::report::{BenchReport, Column, OutputArgs};
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct ServeBench {
    /// Each server's address, which may be followed by a space and JSON to add to its requests
    #[arg(env = "GYRE_URL", value_name = "URL", default_value = "http://127.0.0.1:8000")]
    servers: Vec<String>,

    /// The model to ask for [default: the first that the server lists]
    #[arg(long, env = "GYRE_BENCH_MODEL")]
    model: Option<String>,

    /// The key to send
    #[arg(long, env = "GYRE_API_KEY", value_name = "KEY", hide_env_values = true)]
    api_key: Option<String>,

    /// Use the chat route
    #[arg(long, env = "GYRE_CHAT", value_parser = clap::builder::BoolishValueParser::new())]
    chat: bool,

    /// Times to repeat the workload; the servers take turns, so that they meet the same machine
    #[arg(long, env = "GYRE_ROUNDS", value_name = "N", default_value = "1")]
    rounds: NonZeroUsize,

    /// Seconds after which a request counts as failed
    #[arg(long, env = "GYRE_TIMEOUT", value_name = "SECONDS", default_value = "1800")]
    timeout: u32,

    #[command(flatten)]
    workload: Workload,

    #[command(flatten)]
    output: OutputArgs,
}

const OUTPUT_RATE: Column = Column::rounded("output_tokens_per_second", "output tokens/s", 1);
const FIRST_TOKEN_MS: Column = Column::rounded("first_token_ms_p50", "first token ms p50", 1);
const COLUMNS: &[Column] = &[
    Column::plain("server", "server"),
    OUTPUT_RATE,
    Column::rounded("prompt_tokens_per_second", "prompt tokens/s", 1),
    Column::rounded("first_server_ratio", "first/this", 2),
    Column::rounded("stream_tokens_per_second", "stream tokens/s", 1),
    FIRST_TOKEN_MS,
    Column::rounded("first_token_ms_p90", "p90", 1),
    Column::rounded("first_token_ms_p99", "p99", 1),
    Column::rounded("inter_token_ms_p50", "inter-token ms p50", 1),
    Column::rounded("inter_token_ms_p90", "p90", 1),
    Column::rounded("inter_token_ms_p99", "p99", 1),
];

/// The measurements of one run of the workload against one server.
struct RoundResult {
    seconds: f64,
    requests: Vec<RequestTiming>,
}

impl RoundResult {
    fn tokens_per_second(&self, tokens: fn(&RequestTiming) -> u64) -> f64 {
        self.requests.iter().map(tokens).sum::<u64>() as f64 / self.seconds
    }

    /// How fast a reply grows once it has begun, which leaves out its prompt. Accepted drafts
    /// arrive in bursts, so the usual gap between chunks does not tell this. `None` if no reply has
    /// a second chunk.
    fn stream_tokens_per_second(&self) -> Option<f64> {
        let (mut tokens, mut time) = (0, Duration::ZERO);
        for timing in &self.requests {
            if let [first, .., last] = timing.chunk_times[..] {
                tokens += timing.output_tokens.saturating_sub(1);
                time += last - first;
            }
        }
        (!time.is_zero()).then(|| tokens as f64 / time.as_secs_f64())
    }
}

impl ServeBench {
    pub(super) fn run(self) -> Result<()> {
        self.output.check_paths()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let rounds = runtime.block_on(self.measure())?;
        let rows = self
            .servers
            .iter()
            .zip(&rounds)
            .map(|(server, results)| report_row(server, results, &rounds[0]));
        self.output.write(&BenchReport {
            title: self.workload.to_string(),
            metadata: json!({"workload": self.workload, "rounds": self.rounds}),
            rows: rows.collect(),
            columns: COLUMNS,
            charts: &[Chart { x: OUTPUT_RATE, y: FIRST_TOKEN_MS }],
            series_name: |row| row["server"].as_str().unwrap_or_default().to_owned(),
        })
    }

    /// Runs the workload, and returns the results by server and then by round.
    async fn measure(&self) -> Result<Vec<Vec<RoundResult>>> {
        let mut targets = Vec::new();
        for server in &self.servers {
            let target = TargetServer::connect(server, self).await?;
            // A first request warms the server up, and shows early whether it answers at all.
            target.time_request("Hello", 4).await?;
            targets.push(target);
        }
        let total = (self.rounds.get() as u64)
            .saturating_mul((targets.len() * self.workload.requests()) as u64);
        let progress = Progress::counting("requests");
        let mut done = 0;
        let mut rounds: Vec<_> = targets.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.rounds.get() {
            for (target, rounds) in targets.iter().zip(&mut rounds) {
                let start = Instant::now();
                let requests = stream::iter(self.workload.planned_requests())
                    .map(|request| async move {
                        tokio::time::sleep_until((start + request.arrival).into()).await;
                        target.time_request(&request.prompt, request.max_tokens).await
                    })
                    .buffer_unordered(self.workload.concurrency())
                    .inspect(|_| {
                        done += 1;
                        progress.set(done, total);
                    });
                let requests: Vec<RequestTiming> = requests.try_collect().await?;
                ensure!(
                    requests.iter().any(|timing| timing.output_tokens > 0),
                    "the server generated nothing"
                );
                rounds.push(RoundResult { seconds: start.elapsed().as_secs_f64(), requests });
            }
        }
        Ok(rounds)
    }
}

/// One server's row of the report. Its rates are medians over the rounds, and its latencies are
/// percentiles over the requests of all rounds.
fn report_row(server: &str, rounds: &[RoundResult], first_server: &[RoundResult]) -> Value {
    let output_rate = |round: &RoundResult| round.tokens_per_second(|timing| timing.output_tokens);
    let prompt_rate = |round: &RoundResult| round.tokens_per_second(|timing| timing.prompt_tokens);
    let ratios =
        first_server.iter().zip(rounds).map(|(first, this)| output_rate(first) / output_rate(this));
    let stream_rates = rounds.iter().filter_map(RoundResult::stream_tokens_per_second);
    let mut row = json!({
        "server": server,
        OUTPUT_RATE.key: percentile(rounds.iter().map(output_rate), 50),
        "prompt_tokens_per_second": percentile(rounds.iter().map(prompt_rate), 50),
        "first_server_ratio": percentile(ratios, 50),
        "stream_tokens_per_second": percentile(stream_rates, 50),
    });
    let requests = || rounds.iter().flat_map(|round| &round.requests);
    let milliseconds = |time: Duration| time.as_secs_f64() * 1e3;
    for rank in [50, 90, 99] {
        let first_tokens = requests().filter_map(|timing| timing.chunk_times.first().copied());
        let gaps = requests()
            .flat_map(|timing| timing.chunk_times.windows(2).map(|pair| pair[1] - pair[0]));
        row[format!("first_token_ms_p{rank}")] =
            json!(percentile(first_tokens.map(milliseconds), rank));
        row[format!("inter_token_ms_p{rank}")] = json!(percentile(gaps.map(milliseconds), rank));
    }
    row
}

/// The `rank`th percentile, interpolated between the two nearest values. `None` if there are none.
fn percentile(values: impl Iterator<Item = f64>, rank: usize) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let place = values.len().checked_sub(1)? as f64 * rank as f64 / 100.0;
    let (below, above) = (values[place.floor() as usize], values[place.ceil() as usize]);
    Some(below + (above - below) * place.fract())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_timed_from_its_first_chunk() {
        let reply = |output_tokens, seconds: &[u64]| RequestTiming {
            chunk_times: seconds.iter().copied().map(Duration::from_secs).collect(),
            prompt_tokens: 0,
            output_tokens,
        };
        let rate = |requests| RoundResult { seconds: 60.0, requests }.stream_tokens_per_second();
        assert_eq!(
            rate(vec![reply(9, &[50, 51, 52]), reply(5, &[7, 11]), reply(1, &[3])]),
            Some(2.0)
        );
        assert_eq!(rate(vec![reply(1, &[3])]), None);
    }

    #[test]
    fn percentiles_interpolate() {
        let values = [40.0, 10.0, 30.0, 20.0];
        assert_eq!(
            [0, 50, 100].map(|rank| percentile(values.into_iter(), rank)),
            [10.0, 25.0, 40.0].map(Some)
        );
        assert_eq!(percentile([].into_iter(), 50), None);
    }
}
