//! Steps that reveal nothing. A schedule with more steps than masks has many of them, up to tens of
//! thousands for each token.
//!
//! Such an *idle* step runs no forward pass. It only moves on the step counter, by which random
//! numbers are addressed and reveals are reported.

use std::ops::Range;

use super::DiffusionSettings;
use super::layout::CanvasLayout;
use super::reveal_rule::RevealRule;
use super::state::DenoiseState;
use crate::{Method, Request, Step};

/// How much [work](RevealRule::scheduling_work) on idle steps a decoder does
/// before it yields: about a tenth of a millisecond.
const WORK_PER_POLL: usize = 2048;

/// What a canvas's idle steps add to the cost of its request, in core passes: one for the work of
/// each poll, and one for each step that is reported. As many steps as there are masks are free,
/// since the cost has a whole forward pass for each mask already.
pub(super) fn max_cost(
    request: &Request,
    settings: &DiffusionSettings,
    layout: CanvasLayout,
) -> u128 {
    let rule = settings.reveal_rule;
    let may_idle = matches!(rule, RevealRule::Timestep | RevealRule::Ancestral);
    if !may_idle || request.method != Method::Exact {
        return 0;
    }
    let mut num_steps = 0;
    let mut work = 0;
    for block in layout.blocks(0, settings.block_len) {
        let surplus = settings.block_steps(block.len(), layout.gen_len).saturating_sub(block.len());
        num_steps += surplus as u128;
        work += surplus as u128 * rule.scheduling_work(block.len()) as u128;
    }
    work / WORK_PER_POLL as u128 + if request.report_steps { num_steps } else { 0 }
}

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
