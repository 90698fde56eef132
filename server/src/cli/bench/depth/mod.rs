//! `gyre bench depth`: what each exit threshold and KV rule saves and costs on a text.

mod score;
mod settings;

use anyhow::{Result, ensure};
use gyre_models::files::read_input;
use serde_json::{Value, json};

use self::score::{cut_windows, score};
use self::settings::SweepArgs;
use super::plot::Chart;
use super::report::{BenchReport, Column, OutputArgs};
use super::text::{TextArgs, TextWindow};
use crate::cli::load::LoadArgs;
use crate::progress::Progress;

const LOOPS: Column = Column::rounded("mean_loops", "mean loops", 2);
const PERPLEXITY: Column = Column::rounded("perplexity", "perplexity", 2);
const AGREEMENT: Column = Column::rounded("agreement", "agreement", 3);
const SPEED: Column = Column::rounded("tokens_per_second", "tokens/s", 1);
const COLUMNS: [Column; 9] = [
    Column::plain("exit", "exit"),
    Column::plain("loops", "loops"),
    Column::plain("kv", "kv"),
    Column::plain("threshold", "threshold"),
    LOOPS,
    PERPLEXITY,
    AGREEMENT,
    Column::rounded("kv_bytes_per_token", "KV bytes/token", 0),
    SPEED,
];
const CHARTS: [Chart; 3] = [
    Chart { x: LOOPS, y: PERPLEXITY },
    Chart { x: LOOPS, y: AGREEMENT },
    Chart { x: SPEED, y: PERPLEXITY },
];

#[derive(clap::Args)]
pub(crate) struct DepthBench {
    #[command(flatten)]
    text: TextArgs,

    #[command(flatten)]
    load: LoadArgs,

    #[command(flatten)]
    settings: SweepArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl DepthBench {
    pub(super) fn run(self) -> Result<()> {
        self.output.check_paths()?;
        let TextArgs { file, max_tokens, window, prompt_tokens } = &self.text;
        let text = read_input(file)?;
        let name = &self.load.model.model;
        let model = self.load.load()?;
        let engine = &model.engine;
        let capacity = engine.capacity();

        let window_len = window.get().min(capacity.max_model_len);
        let file = file.display();
        let windows = cut_windows(
            &text,
            &model.tokenizer,
            window_len,
            prompt_tokens.get(),
            max_tokens.get(),
        )?;
        ensure!(!windows.is_empty(), "{file}: the text must be longer than {prompt_tokens} tokens");
        let tokens = TextWindow::num_scored_tokens(&windows);
        let settings = self.settings.expand(engine)?;

        let progress = Progress::timed("scoring");
        progress.set(0, (tokens * (settings.len() + 1)) as u64);
        // Agreement is measured against the first setting, which is full depth. This extra run of
        // it also touches the memory, whose first use would otherwise slow the first timed row.
        let reference = score(engine, &windows, &settings[0].depth, &progress)?;
        let mut rows = Vec::new();
        for setting in &settings {
            let scores = score(engine, &windows, &setting.depth, &progress)?;
            rows.push(json!({
                "kind": setting.kind,
                "exit": scores.exit,
                "loops": setting.loops,
                "kv": scores.kv,
                "threshold": setting.threshold,
                LOOPS.key: setting.mean_loops(&scores.loops),
                PERPLEXITY.key: scores.perplexity,
                AGREEMENT.key: scores.agreement(&reference),
                "kv_bytes_per_token": scores.kv_bytes_per_token,
                SPEED.key: scores.tokens_per_second,
                "depth": setting.depth_json(),
            }));
        }
        progress.clear();

        let (dtype, device) = (capacity.dtype, &capacity.device);
        let mut metadata = self.text.report_metadata(name, engine, &windows, window_len);
        metadata["device"] = json!(device);
        self.output.write(&BenchReport {
            title: format!("{name} on {file}: {tokens} tokens, {dtype}, {device}"),
            metadata,
            rows,
            columns: &COLUMNS,
            charts: &CHARTS,
            series_name,
        })
    }
}

fn series_name(row: &Value) -> String {
    let field = |key: &str| row[key].as_str().unwrap_or_default();
    match field("kind") {
        "full" => "full depth".into(),
        "fixed" if field("exit") == "router" => "capped depth".into(),
        "fixed" => "fixed depth".into(),
        _ => format!("kv: {}", field("kv")),
    }
}
