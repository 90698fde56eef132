//! `gyre run` on a model that solves puzzles: one puzzle, or a file of them.

pub(crate) mod file;

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use futures_util::stream::{self, StreamExt};
use gyre_engine::Search;
use gyre_models::files::{decode_text, read_input};
use tokio::runtime::{Builder, Runtime};

use super::object;
use crate::progress::Progress;
use crate::service::{PuzzleInput, PuzzleSolver, ServiceError, SolveAnswer, SolveParams, grid};

/// Puzzles in the engine at once: enough to fill its batches while an earlier one is awaited.
const AT_ONCE: usize = 256;

#[derive(clap::Args)]
#[command(next_help_heading = "Solving")]
pub(super) struct SearchArgs {
    /// The segments of a trajectory [default: as trained]
    #[arg(long, env = "GYRE_SEGMENTS", value_name = "N")]
    segments: Option<u32>,

    /// Stop a trajectory when its halt head says so
    #[arg(long, env = "GYRE_HALT", value_parser = BoolishValueParser::new())]
    halt: bool,

    /// Independent trajectories, whose best answer is taken
    #[arg(long, env = "GYRE_RESTARTS", value_name = "N")]
    restarts: Option<u32>,

    /// Guided stochastic exploration with this many trajectories
    #[arg(long, env = "GYRE_PARTICLES", value_name = "N")]
    particles: Option<u32>,

    /// Stop at the first valid grid; the solve rate is then verifier-assisted
    #[arg(long, env = "GYRE_VERIFY", value_parser = BoolishValueParser::new())]
    verify: bool,

    /// The keys of /v1/solve that have no flag, as an object
    #[arg(long, env = "GYRE_SOLVER", value_name = "JSON", value_parser = object::<Search>)]
    solver: Option<Box<Search>>,
}

impl SearchArgs {
    pub(super) fn search(self) -> Search {
        let mut search = *self.solver.unwrap_or_default();
        search.segments = self.segments.or(search.segments);
        search.halt = self.halt.then_some(true).or(search.halt);
        search.restarts = self.restarts.or(search.restarts);
        search.particles = self.particles.or(search.particles);
        search.verify = self.verify.then_some(true).or(search.verify);
        search
    }
}

/// `input` is a file, or else a puzzle. Without it, the file is standard input.
pub(super) fn run(
    solver: &Arc<PuzzleSolver>,
    input: Option<&str>,
    question: &SolveParams,
) -> Result<()> {
    let runtime = Builder::new_current_thread().build()?;
    match input.filter(|&input| input != "-") {
        Some(path) if Path::new(path).exists() => {
            solve_all(solver, path, &read_input(Path::new(path))?, question, &runtime)
        }
        Some(text) => {
            let (mut tally, started) = (Tally::default(), Instant::now());
            let attempt =
                solver.start(PuzzleInput::Text(text.into()), question).map_err(|error| {
                    let hint =
                        is_bad_puzzle(&error).then_some("PROMPT is neither a file nor a puzzle: ");
                    anyhow::anyhow!("{}{error}", hint.unwrap_or_default())
                })?;
            let answer = runtime.block_on(attempt.finish())?;
            tally.add(&answer, None);
            writeln!(io::stdout(), "{}", answer.solution)?;
            Ok(writeln!(io::stderr(), "{}", tally.summary(started))?)
        }
        None => {
            let (name, mut bytes) = ("standard input", Vec::new());
            io::stdin().read_to_end(&mut bytes).context(name)?;
            solve_all(solver, name, &decode_text(Path::new(name), &bytes)?, question, &runtime)
        }
    }
}

/// Writes a line for each record, in order. One that is no puzzle does not stop the others.
fn solve_all(
    solver: &Arc<PuzzleSolver>,
    name: &str,
    text: &str,
    question: &SolveParams,
    runtime: &Runtime,
) -> Result<()> {
    let puzzle = &solver.puzzle;
    let file::PuzzleFile { records, skipped_lines } = file::read(text, puzzle);
    let (size, task) = (puzzle.size(), puzzle.task().name());
    ensure!(!records.is_empty(), "{name} holds no {size} x {size} {task}");
    if let [first, rest @ ..] = &skipped_lines[..] {
        let more =
            if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        writeln!(io::stderr(), "{name}: skipping line {first}{more}, with no puzzle")?;
    }
    let (progress, started) = (Progress::counting("puzzles"), Instant::now());
    progress.set(0, records.len() as u64);
    let answers = stream::iter(&records).map(|record| async move {
        solver.start(PuzzleInput::Text(record.puzzle.clone()), question)?.finish().await
    });
    let mut answers = answers.buffered(AT_ONCE);
    let (mut tally, mut faulty) = (Tally::default(), 0);
    for record in &records {
        match runtime.block_on(answers.next()).context("an answer is missing")? {
            Ok(answer) => {
                let known = record.answer.as_ref().and_then(|text| grid::read(text, puzzle).ok());
                tally.add(
                    &answer,
                    known.map(|known| puzzle.decode(&known) == puzzle.decode(&answer.tokens)),
                );
                let verdict = if answer.valid { "valid" } else { "invalid" };
                let cells = answer.solution.replace('\n', "");
                progress.suspend(|| writeln!(io::stdout(), "{cells}\t{verdict}"))?;
            }
            Err(error) if is_bad_puzzle(&error) => {
                faulty += 1;
                progress.suspend(|| {
                    writeln!(io::stderr(), "{name}:{}: {error}", record.line)?;
                    writeln!(io::stdout(), "\trefused")
                })?;
            }
            Err(error) => return Err(error.into()),
        }
        progress.advance();
    }
    progress.clear();
    if tally.puzzles > 0 {
        writeln!(io::stderr(), "{}", tally.summary(started))?;
    }
    ensure!(faulty == 0, "{name}: {faulty} of {} puzzles were refused", records.len());
    Ok(())
}

fn is_bad_puzzle(error: &ServiceError) -> bool {
    matches!(error, ServiceError::Invalid { field, .. } if field == "puzzle")
}

#[derive(Default)]
struct Tally {
    puzzles: u64,
    solved: u64,
    /// Puzzles whose answer the file gives, and those of them that got that very one.
    known: u64,
    exact: u64,
    segments: u64,
    assisted: bool,
}

impl Tally {
    fn add(&mut self, answer: &SolveAnswer, exact: Option<bool>) {
        self.puzzles += 1;
        self.solved += u64::from(answer.valid);
        self.known += u64::from(exact.is_some());
        self.exact += u64::from(exact == Some(true));
        self.segments += answer.compute.segments;
        self.assisted |= answer.verifier_assisted;
    }

    fn summary(&self, started: Instant) -> String {
        let share =
            |part, whole| format!("{part} of {whole} ({:.1}%)", 100.0 * part as f64 / whole as f64);
        let mut parts = vec![format!("solved {}", share(self.solved, self.puzzles))];
        parts.extend(self.assisted.then(|| "verifier-assisted".into()));
        parts.extend(
            (self.known > 0).then(|| format!("exact match {}", share(self.exact, self.known))),
        );
        parts.push(format!("mean segments {:.2}", self.segments as f64 / self.puzzles as f64));
        parts.push(format!(
            "{:.2} puzzles/s",
            self.puzzles as f64 / started.elapsed().as_secs_f64()
        ));
        format!("[{}]", parts.join(", "))
    }
}
