//! `gyre bench policies`: what each unmasking policy makes of a text, for its forward passes.

use std::num::NonZeroU32;

use anyhow::{Context, Result, ensure};
use gyre_engine::Diffusion;
use gyre_models::files::read_input;
use serde_json::{Map, Value, json};

use super::forcing::Forced;
use super::plot::Chart;
use super::report::{Column, OutputArgs, Report};
use super::text::{TextArgs, Window, first_ids};
use crate::cli::load::LoadArgs;
use crate::cli::object;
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
pub(crate) struct Policies {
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
    #[arg(long, env = "GYRE_DIFFUSION", value_name = "JSON", value_parser = object::<Map<String, Value>>)]
    diffusion: Option<Box<Map<String, Value>>>,

    #[command(flatten)]
    load: LoadArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl Policies {
    pub(super) fn run(self) -> Result<()> {
        self.output.check()?;
        let TextArgs { file, max_tokens, window, prompt_tokens } = &self.text;
        let (text, name) = (read_input(file)?, &self.load.model.model);
        let settings = self.settings()?;
        let model = self.load.load()?;
        let (engine, file) = (&model.engine, file.display());
        let canvas = engine
            .info()
            .diffusion
            .with_context(|| format!("{name} is not a masked-diffusion model"))?;

        let (most, window, prompt) = (max_tokens.get(), window.get(), prompt_tokens.get());
        let mut ids = first_ids(&text, &model.tokenizer, most)?;
        ids.truncate(most);
        let windows = Window::cut(&ids, canvas.opening.as_slice(), window, prompt, most);
        ensure!(
            !windows.is_empty(),
            "{file}: the text and a window must be longer than {prompt} tokens"
        );
        let tokens = Window::scored(&windows);

        // Every row is checked before the first one runs.
        let prepare = |diffusion: &Diffusion, window: &Window| {
            let mut request = window.request();
            request.diffusion = diffusion.clone();
            engine.prepare(request)
        };
        let prepared = settings.iter().map(|(_, diffusion)| {
            windows.iter().map(|window| prepare(diffusion, window)).collect()
        });
        let prepared: Vec<Vec<_>> = prepared.collect::<Result<_, _>>()?;

        let (progress, mut rows) = (Progress::timed("scoring"), Vec::new());
        progress.set(0, (tokens * settings.len()) as u64);
        for ((spelled, _), requests) in settings.into_iter().zip(prepared) {
            let forced = Forced::run(engine, requests, &progress)?;
            let passes: u64 = forced.spent.iter().map(|compute| compute.forward_passes).sum();
            rows.push(json!({
                "policy": spelled["policy"],
                "tokens_per_step": spelled["tokens_per_step"],
                "threshold": spelled["threshold"],
                PASSES.key: passes,
                PERPLEXITY.key: forced.perplexity(),
                "diffusion": spelled,
            }));
        }
        progress.clear();

        let dtype = engine.capacity().dtype;
        self.output.write(&Report {
            title: format!("{name} on {file}: {tokens} tokens, {dtype}"),
            setting: self.text.setting(name, engine, &windows, window),
            rows,
            columns: &COLUMNS,
            charts: &[Chart { x: PASSES, y: PERPLEXITY }],
            series: |row| match row["threshold"] {
                Value::Null => row["policy"].as_str().unwrap_or_default().into(),
                _ => "threshold".into(),
            },
        })
    }

    /// Each row's `diffusion` object, as a request would spell it and as the engine takes it.
    fn settings(&self) -> Result<Vec<(Value, Diffusion)>> {
        let fixed = self.policies.iter().flat_map(|policy| {
            self.tokens_per_step.iter().map(
                move |count| json!({"policy": policy, "reveal": "fixed", "tokens_per_step": count}),
            )
        });
        let adaptive = self.thresholds.iter().map(
            |least| json!({"policy": "confidence", "reveal": "threshold", "threshold": least}),
        );
        let complete = |mut spelled: Value| {
            for (key, value) in self.diffusion.as_deref().into_iter().flatten() {
                ensure!(spelled.get(key).is_none(), "--diffusion: each row sets its own `{key}`");
                spelled[key] = value.clone();
            }
            let diffusion = serde_json::from_value(spelled.clone()).context("diffusion")?;
            Ok((spelled, diffusion))
        };
        fixed.chain(adaptive).map(complete).collect()
    }
}
