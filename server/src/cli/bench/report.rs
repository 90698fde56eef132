//! A benchmark's results, as a table on standard output, as JSON and as a plot.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::plot::{self, Chart};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputArgs {
    /// Also write the results as JSON; - prints that in place of the table
    #[arg(long, env = "GYRE_JSON", value_name = "FILE")]
    json: Option<PathBuf>,

    /// Also plot the results, as SVG
    #[arg(long, env = "GYRE_SVG", value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// One field of a report's rows.
#[derive(Clone, Copy)]
pub(super) struct Column {
    /// The field's key in the JSON output.
    pub(super) key: &'static str,
    /// The field's name in the table, and on a chart's axis.
    pub(super) heading: &'static str,
    /// How many decimals the table shows. `None` prints a value as it is.
    decimals: Option<usize>,
}

pub(super) struct BenchReport {
    /// The heading of the table and of the plot.
    pub(super) title: String,
    /// An object that says what was measured. With `rows` added, it is the JSON output.
    pub(super) metadata: Value,
    /// An object for each measurement.
    pub(super) rows: Vec<Value>,
    pub(super) columns: &'static [Column],
    pub(super) charts: &'static [Chart],
    /// Names the line of the plot that a row is on.
    pub(super) series_name: fn(&Value) -> String,
}

impl OutputArgs {
    /// Catches a mistyped path before the benchmark, rather than after it.
    pub(super) fn check_paths(&self) -> Result<()> {
        for path in self.json.iter().chain(&self.svg) {
            let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
            ensure!(folder.is_dir(), "{}: no such folder", folder.display());
            ensure!(!path.is_dir(), "{} is a folder; name a file", path.display());
        }
        ensure!(self.json.is_none() || self.json != self.svg, "--json and --svg name one file");
        Ok(())
    }

    pub(super) fn write(&self, report: &BenchReport) -> Result<()> {
        let mut json = report.metadata.clone();
        json["rows"] = json!(report.rows);
        let json = format!("{json:#}\n");
        let json_file = self.json.as_deref().filter(|path| *path != "-");
        let shown =
            if self.json.is_some() && json_file.is_none() { &json } else { &report.table() };

        // All three outputs are tried before a failure is reported, so that the results survive.
        let save = |path: &Path, text: &str| {
            fs::write(path, text).with_context(|| path.display().to_string())
        };
        let printed = io::stdout().write_all(shown.as_bytes());
        let saved = json_file.map_or(Ok(()), |path| save(path, &json));
        let plotted = self.svg.as_ref().map_or(Ok(()), |path| save(path, &plot::svg(report)?));
        saved.and(plotted).and(printed.map_err(Into::into))
    }
}

impl BenchReport {
    /// The title without control characters, which neither a terminal nor XML should get.
    pub(super) fn safe_title(&self) -> String {
        self.title.replace(gyre_models::files::is_unprintable, " ")
    }

    /// The rows as aligned text: columns of text to the left, and of numbers to the right.
    fn table(&self) -> String {
        let mut lines = vec![String::new(); self.rows.len() + 1];
        for column in self.columns {
            let values = || self.rows.iter().map(|row| &row[column.key]);
            let cells = values().map(|value| column.cell(value));
            let cells: Vec<_> = [column.heading.to_owned()].into_iter().chain(cells).collect();
            let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
            let is_text_column = values().any(Value::is_string);
            for (line, cell) in lines.iter_mut().zip(cells) {
                *line += &if is_text_column {
                    format!("{cell:<width$}  ")
                } else {
                    format!("{cell:>width$}  ")
                };
            }
        }
        let lines: Vec<_> = lines.iter().map(|line| line.trim_end()).collect();
        format!("{}\n\n{}\n", self.safe_title(), lines.join("\n"))
    }
}

impl Column {
    pub(super) const fn plain(key: &'static str, heading: &'static str) -> Self {
        Self { key, heading, decimals: None }
    }

    pub(super) const fn rounded(key: &'static str, heading: &'static str, decimals: usize) -> Self {
        Self { key, heading, decimals: Some(decimals) }
    }

    fn cell(&self, value: &Value) -> String {
        match (value, value.as_f64().zip(self.decimals)) {
            (_, Some((number, _))) if number.abs() >= 1e12 => format!("{number:.2e}"),
            (_, Some((number, decimals))) => format!("{number:.decimals$}"),
            (Value::Null, _) => "-".into(),
            (Value::String(text), _) => text.clone(),
            _ => value.to_string(),
        }
    }
}
