//! `gyre bench serve`: a load generator for any server that speaks the OpenAI API.

mod target;
mod workload;

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde_json::{Map, Value, json};

use self::target::{Target, Timing};
use self::workload::Workload;
use super::plot::Chart;
use super::report::{Column, OutputArgs, Report};
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Load {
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

const OUTPUT: Column = Column::rounded("output_tokens_per_second", "output tokens/s", 1);
const FIRST: Column = Column::rounded("first_token_ms_p50", "first token ms p50", 1);
const COLUMNS: &[Column] = &[
    Column::plain("server", "server"),
    OUTPUT,
    Column::rounded("prompt_tokens_per_second", "prompt tokens/s", 1),
    Column::rounded("first_server_ratio", "first/this", 2),
    FIRST,
    Column::rounded("first_token_ms_p90", "p90", 1),
    Column::rounded("first_token_ms_p99", "p99", 1),
    Column::rounded("inter_token_ms_p50", "inter-token ms p50", 1),
    Column::rounded("inter_token_ms_p90", "p90", 1),
    Column::rounded("inter_token_ms_p99", "p99", 1),
];

/// One server's go at the workload.
struct Round {
    seconds: f64,
    requests: Vec<Timing>,
}

impl Round {
    fn rate(&self, tokens: fn(&Timing) -> u64) -> f64 {
        self.requests.iter().map(tokens).sum::<u64>() as f64 / self.seconds
    }
}

impl Load {
    pub(super) fn run(self) -> Result<()> {
        self.output.check()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let rounds = runtime.block_on(self.measure())?;
        let rows =
            self.servers.iter().zip(&rounds).map(|(server, own)| row(server, own, &rounds[0]));
        self.output.write(&Report {
            title: self.workload.to_string(),
            setting: json!({"workload": self.workload, "rounds": self.rounds}),
            rows: rows.collect(),
            columns: COLUMNS,
            charts: &[Chart { x: OUTPUT, y: FIRST }],
            series: |row| row["server"].as_str().unwrap_or_default().to_owned(),
        })
    }

    /// Each server's rounds.
    async fn measure(&self) -> Result<Vec<Vec<Round>>> {
        let mut targets = Vec::new();
        for server in &self.servers {
            let target = Target::connect(server, self).await?;
            target.time("Hello", 4).await?;
            targets.push(target);
        }
        let total = (self.rounds.get() as u64)
            .saturating_mul((targets.len() * self.workload.requests()) as u64);
        let (progress, mut done) = (Progress::counting("requests"), 0);
        let mut rounds: Vec<_> = targets.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.rounds.get() {
            for (target, rounds) in targets.iter().zip(&mut rounds) {
                let start = Instant::now();
                let requests = stream::iter(self.workload.calls())
                    .map(|call| async move {
                        tokio::time::sleep_until((start + call.arrival).into()).await;
                        target.time(&call.prompt, call.max_tokens).await
                    })
                    .buffer_unordered(self.workload.concurrency())
                    .inspect(|_| {
                        done += 1;
                        progress.set(done, total);
                    });
                let requests: Vec<Timing> = requests.try_collect().await?;
                ensure!(
                    requests.iter().any(|timing| timing.output_tokens > 0),
                    "the server generated nothing"
                );
                rounds.push(Round { seconds: start.elapsed().as_secs_f64(), requests });
            }
        }
        Ok(rounds)
    }
}

/// Rates are medians over the rounds, and times are pooled.
fn row(server: &str, rounds: &[Round], first: &[Round]) -> Value {
    let output = |round: &Round| round.rate(|timing| timing.output_tokens);
    let ratios = first.iter().zip(rounds).map(|(first, own)| output(first) / output(own));
    let mut row = Map::from_iter([
        ("server".into(), json!(server)),
        (OUTPUT.key.into(), json!(percentile(rounds.iter().map(output), 50))),
        (
            "prompt_tokens_per_second".into(),
            json!(percentile(
                rounds.iter().map(|round| round.rate(|timing| timing.prompt_tokens)),
                50
            )),
        ),
        ("first_server_ratio".into(), json!(percentile(ratios, 50))),
    ]);
    let requests = || rounds.iter().flat_map(|round| &round.requests);
    let milliseconds = |time: Duration| time.as_secs_f64() * 1e3;
    for rank in [50, 90, 99] {
        let firsts = requests().filter_map(|timing| timing.chunks.first().copied());
        let gaps =
            requests().flat_map(|timing| timing.chunks.windows(2).map(|pair| pair[1] - pair[0]));
        row.insert(
            format!("first_token_ms_p{rank}"),
            json!(percentile(firsts.map(milliseconds), rank)),
        );
        row.insert(
            format!("inter_token_ms_p{rank}"),
            json!(percentile(gaps.map(milliseconds), rank)),
        );
    }
    row.into()
}

/// Interpolated between the two nearest ranks.
fn percentile(values: impl Iterator<Item = f64>, rank: usize) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let place = values.len().checked_sub(1)? as f64 * rank as f64 / 100.0;
    let (below, above) = (values[place.floor() as usize], values[place.ceil() as usize]);
    Some(below + (above - below) * place.fract())
}

#[cfg(test)]
mod tests {
    use super::percentile;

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
