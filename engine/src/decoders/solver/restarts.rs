//! Independent trajectories, as in "Equilibrium Reasoners". A wave of them runs at a time, and one
//! that ends gives its place to the next.

use super::runner::Runner;
use super::{Answers, SolverDecoder, heaviest};
use crate::Select;
use crate::scheduler::DecoderContext;

/// With the verifier, the first trajectory *by number* that finds a valid grid ends the search.
/// Which is first in time would depend on the wave.
pub(super) async fn run(task: &SolverDecoder, context: &DecoderContext) -> Result<Answers, String> {
    let rules = &task.rules;
    let mut answers: Answers = vec![Default::default(); rules.trajectories];
    let (mut wave, mut begun) = (Vec::new(), 0);
    loop {
        while wave.len() < rules.wave && begun < answers.len() {
            wave.push(Runner::new(begun, task, context));
            begun += 1;
        }
        if wave.is_empty() {
            return Ok(answers);
        }
        Runner::advance(&mut wave, task.model.info.high_cycles, task, context).await?;
        wave.retain(|runner| {
            if runner.index >= answers.len() {
                return false;
            }
            let (segments, [halt, go_on]) = (runner.course.segments, runner.halt);
            let verified = task.is_verified(&runner.grid);
            let halts = rules.halt.is_some_and(|threshold| halt - go_on > threshold);
            let ended =
                verified || segments == rules.segments || halts && segments >= rules.min_segments;
            runner.report(ended, task, context);
            if ended {
                let mut course = runner.course.clone();
                let last = &course.deltas[course.deltas.len().saturating_sub(rules.window)..];
                // One that halts at once has no delta. The authors' code scores it 0, so it wins.
                course.score =
                    last.iter().fold(0.0, |sum, delta| sum + delta) / last.len().max(1) as f32;
                answers[runner.index] = (course, runner.grid.clone());
            }
            if verified {
                answers.truncate(runner.index + 1);
            }
            !ended
        });
    }
}

/// The number of the answer to return.
pub(super) fn select(task: &SolverDecoder, answers: &Answers) -> usize {
    let last = answers.len() - 1;
    if task.is_verified(&answers[last].1) {
        return last;
    }
    if task.rules.select == Select::Vote {
        return heaviest(answers.iter().map(|answer| (&answer.1[..], 1.0)));
    }
    let badness = |index: usize| {
        let course = &answers[index].0;
        match task.rules.select {
            Select::Halt => course.halt_logits.last().map_or(0.0, |logit| -logit),
            Select::Steps => course.segments as f32,
            _ => course.score,
        }
    };
    (0..=last).min_by(|&a, &b| badness(a).total_cmp(&badness(b))).unwrap_or(0)
}
