//! `gyre bench depth`: what each exit threshold and KV rule saves and costs on a text.

mod score;
mod settings;

use anyhow::{Result, ensure};
use gyre_models::files::read_input;
use serde_json::{Value, json};

use self::score::{score, windows};
use self::settings::SettingsArgs;
use super::plot::Chart;
use super::report::{Column, OutputArgs, Report};
use super::text::{TextArgs, Window};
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
pub(crate) struct Sweep {
    #[command(flatten)]
    text: TextArgs,

    #[command(flatten)]
    load: LoadArgs,

    #[command(flatten)]
    settings: SettingsArgs,

    #[command(flatten)]
    output: OutputArgs,
}

impl Sweep {
    pub(super) fn run(self) -> Result<()> {
        self.output.check()?;
        let TextArgs { file, max_tokens, window, prompt_tokens: prompt } = &self.text;
        let (text, name) = (read_input(file)?, &self.load.model.model);
        let model = self.load.load()?;
        let (engine, capacity) = (&model.engine, model.engine.capacity());

        let (window, file) = (window.get().min(capacity.max_model_len), file.display());
        let windows = windows(&text, &model.tokenizer, window, prompt.get(), max_tokens.get())?;
        ensure!(!windows.is_empty(), "{file}: the text must be longer than {prompt} tokens");
        let tokens = Window::scored(&windows);
        let settings = self.settings.expand(engine)?;

        let progress = Progress::timed("scoring");
        progress.set(0, (tokens * (settings.len() + 1)) as u64);
        // This run also warms the memory, whose first use would slow the first row.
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
                "depth": setting.spelled(),
            }));
        }
        progress.clear();

        let (dtype, device) = (capacity.dtype, &capacity.device);
        let mut setting = self.text.setting(name, engine, &windows, window);
        setting["device"] = json!(device);
        self.output.write(&Report {
            title: format!("{name} on {file}: {tokens} tokens, {dtype}, {device}"),
            setting,
            rows,
            columns: &COLUMNS,
            charts: &CHARTS,
            series,
        })
    }
}

fn series(row: &Value) -> String {
    let word = |key: &str| row[key].as_str().unwrap_or_default();
    match word("kind") {
        "full" => "full depth".into(),
        "fixed" if word("exit") == "router" => "capped depth".into(),
        "fixed" => "fixed depth".into(),
        _ => format!("kv: {}", word("kv")),
    }
}
