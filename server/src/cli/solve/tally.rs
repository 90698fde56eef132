//! Counts the answers of a run, for the summary line that ends it.

use std::time::Instant;

use crate::service::SolveAnswer;

#[derive(Default)]
pub(super) struct SolveTally {
    pub(super) puzzles: u64,
    solved: u64,
    /// Puzzles for which the file gives an answer.
    with_known_answer: u64,
    /// Puzzles that got the very answer that the file gives.
    exact_matches: u64,
    segments: u64,
    verifier_assisted: bool,
}

impl SolveTally {
    /// `matches_known_answer` is `None` if the file gives no answer for this puzzle.
    pub(super) fn add(&mut self, answer: &SolveAnswer, matches_known_answer: Option<bool>) {
        self.puzzles += 1;
        self.solved += u64::from(answer.valid);
        self.with_known_answer += u64::from(matches_known_answer.is_some());
        self.exact_matches += u64::from(matches_known_answer == Some(true));
        self.segments += answer.compute.segments;
        self.verifier_assisted |= answer.verifier_assisted;
    }

    pub(super) fn summary(&self, started: Instant) -> String {
        let share =
            |part, whole| format!("{part} of {whole} ({:.1}%)", 100.0 * part as f64 / whole as f64);
        let mut parts = vec![format!("solved {}", share(self.solved, self.puzzles))];
        if self.verifier_assisted {
            parts.push("verifier-assisted".into());
        }
        if self.with_known_answer > 0 {
            parts
                .push(format!("exact match {}", share(self.exact_matches, self.with_known_answer)));
        }
        let puzzles = self.puzzles as f64;
        parts.push(format!("mean segments {:.2}", self.segments as f64 / puzzles));
        parts.push(format!("{:.2} puzzles/s", puzzles / started.elapsed().as_secs_f64()));
        format!("[{}]", parts.join(", "))
    }
}
