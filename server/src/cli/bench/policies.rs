//! `gyre bench policies`: scores a text under each unmasking policy, and reports the perplexity
//! against the number of forward passes.

use std::num::NonZeroU32;

use anyhow::{Context, Result, ensure};
use gyre_engine::Diffusion;
use gyre_models::files::read_input;
use serde_json::{Map, Value, json};

use super::forcing::ForcedRun;
use super::plot::Chart;
use super::report::{BenchReport, Column, OutputArgs};
use super::text::{TextArgs, TextWindow, tokenize_start};
use crate::cli::load::LoadArgs;
use crate::cli::parse_json;
use crate::progress::Progress;

const PASSES: Column = Column::plain("forward_passes", "forward passes");
const PERPLEXITY: Column = Column::rounded("perplexity", "perplexity", 2);
const COLUMNS: [Column; 5] = [
    Column::plain("policy", "policy"),
    Column::plain("tokens_per_step", "tokens/step"),
    Column::plain("threshold", "threshold"),
    PASSES,
    PERPLEXITY,
];

#[derive(clap::Args)]
#[command(mut_arg("max_tokens", |flag| flag.default_value("256")
    .help("The most tokens to read, from the start of the text")))]
#[command(mut_arg("window", |flag| flag.default_value("64")
    .help("Tokens in each of the canvases that the text is cut into")))]
#[command(mut_arg("prompt_tokens", |flag| flag.default_value("16")
    .help("The first tokens of a window are its prompt, and are not scored")))]
pub(crate) struct PoliciesBench {
    #[command(flatten)]
    text: TextArgs,

    /// Policies, with commas between them
    #[arg(long, env = "GYRE_POLICIES", value_name = "POLICY", value_delimiter = ',')]
    #[arg(default_value = "left_to_right,confidence,margin,entropy")]
    policies: Vec<String>,

    /// The counts at which to try each policy
    #[arg(long, env = "GYRE_TOKENS_PER_STEP", value_name = "N", value_delimiter = ',')]
    #[arg(default_value = "1,2,4,8")]
    tokens_per_step: Vec<NonZeroU32>,

    /// The confidences at which to try the threshold rule
    #[arg(long, env = "GYRE_THRESHOLDS", value_name = "X", value_delimiter = ',')]
    #[arg(default_value = "0.9,0.5,0.2,0.1,0.05")]
    thresholds: Vec<f64>,

    /// Keys of a `diffusion` object that all rows share, such as block or cache
    #[arg(long, env = "GYRE_DIFFUSION", value_name = "JSON")]
    #[arg(value_parser = parse_json::<Map<String, Value>>)]
    diffusion: Option<Box<Map<String, Value>>>,

    #[command(flatten)]
    load: LoadArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl PoliciesBench {
    pub(super) fn run(self) -> Result<()> {
        self.output.check_paths()?;
        let TextArgs { file, max_tokens, window, prompt_tokens } = &self.text;
        let text = read_input(file)?;
        let name = &self.load.model.model;
        let settings = self.settings()?;
        let model = self.load.load()?;
        let engine = &model.engine;
        let file = file.display();
        let diffusion_info = engine
            .info()
            .diffusion
            .with_context(|| format!("{name} is not a masked-diffusion model"))?;

        let max_tokens = max_tokens.get();
        let window_len = window.get();
        let prompt_len = prompt_tokens.get();
        let mut ids = tokenize_start(&text, &model.tokenizer, max_tokens)?;
        ids.truncate(max_tokens);
        let windows = TextWindow::cut(
            &ids,
            diffusion_info.opening.as_slice(),
            window_len,
            prompt_len,
            max_tokens,
        );
        ensure!(
            !windows.is_empty(),
            "{file}: the text and a window must be longer than {prompt_len} tokens"
        );
        let tokens = TextWindow::num_scored_tokens(&windows);

        // Every setting is validated before the first one runs, so that a bad one fails at once.
        let prepare = |diffusion: &Diffusion, window: &TextWindow| {
            let mut request = window.request();
            request.diffusion = diffusion.clone();
            engine.prepare(request)
        };
        let prepared = settings.iter().map(|(_, diffusion)| {
            windows.iter().map(|window| prepare(diffusion, window)).collect()
        });
        let prepared: Vec<Vec<_>> = prepared.collect::<Result<_, _>>()?;

        let mut rows = Vec::new();
        let progress = Progress::timed("scoring");
        progress.set(0, (tokens * settings.len()) as u64);
        for ((json, _), requests) in settings.into_iter().zip(prepared) {
            let forced = ForcedRun::run(engine, requests, &progress)?;
            let passes: u64 = forced.compute.iter().map(|compute| compute.forward_passes).sum();
            rows.push(json!({
                "policy": json["policy"],
                "tokens_per_step": json["tokens_per_step"],
                "threshold": json["threshold"],
                PASSES.key: passes,
                PERPLEXITY.key: forced.perplexity(),
                "diffusion": json,
            }));
        }
        progress.clear();

        let dtype = engine.capacity().dtype;
        self.output.write(&BenchReport {
            title: format!("{name} on {file}: {tokens} tokens, {dtype}"),
            metadata: self.text.report_metadata(name, engine, &windows, window_len),
            rows,
            columns: &COLUMNS,
            charts: &[Chart { x: PASSES, y: PERPLEXITY }],
            series_name: |row| match row["threshold"] {
                Value::Null => row["policy"].as_str().unwrap_or_default().into(),
                _ => "threshold".into(),
            },
        })
    }

    /// Each row's `diffusion` object, both as JSON for the report and parsed for the engine.
    fn settings(&self) -> Result<Vec<(Value, Diffusion)>> {
        let fixed = self.policies.iter().flat_map(|policy| {
            self.tokens_per_step.iter().map(
                move |count| json!({"policy": policy, "reveal": "fixed", "tokens_per_step": count}),
            )
        });
        let adaptive = self.thresholds.iter().map(|threshold| {
            json!({"policy": "confidence", "reveal": "threshold", "threshold": threshold})
        });
        let add_shared_keys = |mut json: Value| {
            for (key, value) in self.diffusion.as_deref().into_iter().flatten() {
                ensure!(json.get(key).is_none(), "--diffusion: each row sets its own `{key}`");
                json[key] = value.clone();
            }
            let diffusion = serde_json::from_value(json.clone()).context("diffusion")?;
            Ok((json, diffusion))
        };
        fixed.chain(adaptive).map(add_shared_keys).collect()
    }
}
