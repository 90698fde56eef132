//! `gyre run` on a model that solves puzzles: one puzzle, or a file of them.

pub(crate) mod file;
mod tally;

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

use self::tally::SolveTally;
use super::parse_json;
use crate::progress::Progress;
use crate::service::{PuzzleInput, PuzzleSolver, ServiceError, SolveParams, grid};

/// How many puzzles are submitted at once. Answers are printed in order, so it takes this many to
/// keep the engine's batches full while an early, slow puzzle is awaited.
const MAX_CONCURRENT_PUZZLES: usize = 256;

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
    #[arg(long, env = "GYRE_SOLVER", value_name = "JSON", value_parser = parse_json::<Search>)]
    solver: Option<Box<Search>>,
}

impl SearchArgs {
    /// A flag such as `--segments` overrides its key in `--solver`.
    pub(super) fn into_search(self) -> Search {
        let mut search = *self.solver.unwrap_or_default();
        search.segments = self.segments.or(search.segments);
        search.halt = self.halt.then_some(true).or(search.halt);
        search.restarts = self.restarts.or(search.restarts);
        search.particles = self.particles.or(search.particles);
        search.verify = self.verify.then_some(true).or(search.verify);
        search
    }
}

/// Solves the puzzles in the file that `input` names, or else `input` itself as a puzzle. If
/// `input` is absent or `-`, the puzzles are read from standard input.
pub(super) fn run(
    solver: &Arc<PuzzleSolver>,
    input: Option<&str>,
    params: &SolveParams,
) -> Result<()> {
    let runtime = Builder::new_current_thread().enable_time().build()?;
    match input.filter(|&input| input != "-") {
        Some(path) if Path::new(path).exists() => {
            solve_file(solver, path, &read_input(Path::new(path))?, params, &runtime)
        }
        Some(text) => {
            let mut tally = SolveTally::default();
            let started = Instant::now();
            let updates = runtime
                .block_on(solver.start(PuzzleInput::Text(text.into()), params))
                .map_err(|error| {
                    let hint =
                        is_bad_puzzle(&error).then_some("PROMPT is neither a file nor a puzzle: ");
                    anyhow::anyhow!("{}{error}", hint.unwrap_or_default())
                })?;
            let answer = runtime.block_on(updates.finish())?;
            tally.add(&answer, None);
            writeln!(io::stdout(), "{}", answer.solution)?;
            Ok(writeln!(io::stderr(), "{}", tally.summary(started))?)
        }
        None => {
            let name = "standard input";
            let mut bytes = Vec::new();
            io::stdin().read_to_end(&mut bytes).context(name)?;
            solve_file(solver, name, &decode_text(Path::new(name), &bytes)?, params, &runtime)
        }
    }
}

/// Writes a line for each puzzle in `text`, in order. A malformed puzzle is reported under the
/// file's `name`, and does not stop the others.
fn solve_file(
    solver: &Arc<PuzzleSolver>,
    name: &str,
    text: &str,
    params: &SolveParams,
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
    let progress = Progress::counting("puzzles");
    let started = Instant::now();
    progress.set(0, records.len() as u64);
    let answers = stream::iter(&records).map(|record| async move {
        solver.start(PuzzleInput::Text(record.puzzle.clone()), params).await?.finish().await
    });
    let mut answers = answers.buffered(MAX_CONCURRENT_PUZZLES);
    let mut tally = SolveTally::default();
    let mut num_refused = 0;
    for record in &records {
        match runtime.block_on(answers.next()).context("an answer is missing")? {
            Ok(answer) => {
                let known = record.answer.as_ref().and_then(|text| grid::read(text, puzzle).ok());
                let matches_known =
                    known.map(|known| puzzle.decode(&known) == puzzle.decode(&answer.tokens));
                tally.add(&answer, matches_known);
                let verdict = if answer.valid { "valid" } else { "invalid" };
                let cells = answer.solution.replace('\n', "");
                progress.suspend(|| writeln!(io::stdout(), "{cells}\t{verdict}"))?;
            }
            Err(error) if is_bad_puzzle(&error) => {
                num_refused += 1;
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
    ensure!(num_refused == 0, "{name}: {num_refused} of {} puzzles were refused", records.len());
    Ok(())
}

fn is_bad_puzzle(error: &ServiceError) -> bool {
    matches!(error, ServiceError::Invalid { field, .. } if field == "puzzle")
}
