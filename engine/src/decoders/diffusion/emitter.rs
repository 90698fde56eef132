//! Sending a reply's tokens to the caller, with what they have cost.

use super::DiffusionDecoder;
use super::canvas::Revealed;
use super::runner::Spent;
use super::walk::Walk;
use crate::scheduler::DecoderContext;
use crate::{Compute, Exit, Finish, KvRule, Token};

/// Sends the caller the frontier: the tokens before the first mask. An end token further right
/// ends nothing, as the masks before it are still to be filled.
pub(super) struct TokenEmitter<'a> {
    pub(super) task: &'a DiffusionDecoder,
    pub(super) context: &'a DecoderContext,
    /// The work that was done before the current walks began.
    pub(super) spent_before: Spent,
    /// The reply so far, on all canvases.
    pub(super) sent: Vec<u32>,
}

impl TokenEmitter<'_> {
    /// Settles what the first `rivals` of the walks agree on.
    pub(super) fn flush(&mut self, walks: &[Walk], rivals: usize) -> Option<Finish> {
        let compute = self.compute(walks);
        loop {
            let index = self.sent.len();
            let gap = index - walks[0].canvas.earlier;
            let next = walks[0].canvas.reveals.get(gap)?;
            let agreed = walks[1..rivals].iter().all(|walk| walk.canvas.reveals[gap] == *next);
            let Revealed { score, loops, step } = next.clone().filter(|_| agreed)?;
            self.sent.push(score.id);
            self.context.commit_token(index, Token { score, loops, step, compute });
            if let Some(reason) = self.task.sampler.finish_reason(&self.sent) {
                return Some(Finish { reason, compute });
            }
        }
    }

    /// The work of the whole request so far.
    pub(super) fn spent(&self, walks: &[Walk]) -> Spent {
        walks.iter().fold(self.spent_before, |total, walk| total + walk.runner.spent)
    }

    pub(super) fn compute(&self, walks: &[Walk]) -> Compute {
        let DiffusionDecoder { rules, structure, layout, .. } = self.task;
        let Spent { forward_passes, rows, core_passes } = self.spent(walks);
        let pages: usize = walks.iter().map(|walk| walk.runner.pages()).sum();
        Compute {
            latent_steps: None,
            core_passes,
            core_passes_saved: (rows * u64::from(structure.trained_loops))
                .saturating_sub(core_passes),
            forward_passes,
            kv_bytes: (pages * layout.page_bytes()) as u64,
            exit: if rules.depth.threshold.is_some() { Exit::Delta } else { Exit::None },
            threshold: rules.depth.threshold,
            kv: KvRule::Full,
            steps: Some(walks[0].step.into()),
            cache: Some(rules.cache),
        }
    }
}
