//! Steps that reveal nothing. A schedule with more steps than masks has many of them, up to tens of
//! thousands for each token.
//!
//! Such an *idle* step runs no forward pass. It only moves on the step counter, by which random
//! numbers are addressed and reveals are reported.

use std::ops::Range;

use super::state::DenoiseState;
use crate::Step;

/// How much [work](super::reveal_rule::RevealRule::scheduling_work) on idle steps a decoder does
/// before it yields: about a tenth of a millisecond.
const WORK_PER_POLL: usize = 2048;

impl DenoiseState<'_> {
    /// Takes the idle steps before the next step that reveals part of this block.
    pub(super) async fn skip_idle_steps(&mut self, block: &Range<usize>) {
        let context = self.runner.context;
        let reports_steps = self.decoder().sampler.request().report_steps;
        let mut progress = self.progress(block);
        let mut work = 0;
        while self.step_size(progress).count() == Some(0) {
            if reports_steps {
                context.send_step(Step { index: self.step, revealed: Vec::new() });
            }
            self.step += 1;
            progress.steps_taken += 1;
            work += self.settings().reveal_rule.scheduling_work(progress.masks_left);
            if work >= WORK_PER_POLL {
                context.yield_now().await;
                work = 0;
            }
        }
    }
}
