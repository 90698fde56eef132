//! Decoding and scoring with a masked-diffusion model.
//!
//! A canvas of masks is filled a block at a time. Each step predicts the block's masks, ranks them,
//! and reveals the best for good. Scoring a text is the same walk with its tokens in place of the
//! draws: a deterministic policy allows one order only, so one product is the exact likelihood
//! ("DUEL"). A walk depends on its seed alone, so after a preemption it simply starts again.

mod beams;
mod canvas;
mod conflicts;
mod cost;
mod count;
mod estimates;
mod guided;
mod loops;
mod ranking;
mod rules;
mod runner;
mod view;
mod walk;

use std::pin::Pin;
use std::sync::Arc;

use gyre_kernels::KvLayout;
use gyre_models::{Denoiser, Structure, Visibility};

use self::canvas::Canvas;
pub(super) use self::rules::Rules;
use self::runner::Spent;
use self::walk::Walk;
use super::Desk;
use super::sampler::Sampler;
use crate::scheduler::{Context, Decoder, Outcome};
use crate::{
    Compute, Eos, Exit, Finish, FinishReason, KvRule, Method, Refusal, Request, Step, Token,
};

/// The canvas of a request that names none; a model that cannot end a text gets a short one.
const CANVAS: usize = 128;
const SHORT_CANVAS: usize = 16;

/// A checked request.
pub(super) struct Unmasking {
    sampler: Sampler,
    rules: Rules,
    /// As the request begins.
    canvas: Canvas,
    /// The model's end tokens and the request's.
    ends: Vec<u32>,
    model: Denoiser,
    structure: Structure,
    layout: KvLayout,
    /// Rows in a batch.
    chunk: usize,
}

impl Unmasking {
    pub(super) fn new(mut request: Request, desk: &Desk, model: Denoiser) -> Result<Self, Refusal> {
        let (structure, capacity) = (desk.structure, &desk.capacity);
        let known: usize = request.known.iter().map(|(_, tokens)| tokens.len()).sum();
        let given = request.prompt.len() + known + usize::from(model.tokens.closing.is_some());
        let usual = if model.tokens.closing.is_some() { SHORT_CANVAS } else { CANVAS };
        let usual =
            usual.min(capacity.max_model_len.saturating_sub(given)).max(request.min_tokens).max(1);
        let gaps = request.max_tokens.unwrap_or(if request.forced.is_empty() {
            usual
        } else {
            request.forced.len()
        });

        let rules = Rules::resolve(&request, gaps, desk, &model)?;
        let layout = structure.kv_layout(capacity.dtype);
        desk.fit(given, Some(gaps), |gaps| rules.pages(&structure, layout, given + gaps))?;
        if rules.eos == Eos::Never {
            request.min_tokens = request.min_tokens.max(gaps);
        }
        let ends = [&desk.info.eos_token_ids[..], &request.stop_token_ids].concat();
        let canvas = Canvas::new(&request.prompt, &request.known, gaps, &model);
        let sampler = Sampler::new(request, gaps, &desk.info)?;
        Ok(Self {
            sampler,
            rules,
            canvas,
            ends,
            model,
            structure,
            layout,
            chunk: capacity.max_num_batched_tokens,
        })
    }

    async fn decode(&self, context: &Context) -> Outcome {
        let (request, rules) = (self.sampler.request(), &self.rules);
        let spent = if request.prompt_logprobs {
            self.score_prompt(context).await?
        } else {
            Spent::default()
        };
        let mut outlet = Outlet { task: self, context, spent, sent: Vec::new() };
        let walk =
            |beam| Walk::new(self, rules, context, self.canvas.clone(), &request.forced, beam);
        let mut walks: Vec<_> = (0..rules.beams).map(walk).collect();
        if let Some(reason) = self.sampler.finish_reason(&[]) {
            return Ok(Finish { reason, compute: outlet.compute(&walks) });
        }
        for block in self.canvas.blocks(rules.block, &self.model) {
            while !walks[0].canvas.masks(block.clone()).is_empty() {
                let (step, walk) = (walks[0].step, &mut walks[0]);
                match request.method {
                    Method::Elbo => estimates::elbo(walk, &block).await?,
                    Method::Oracle => estimates::oracle(walk, &block).await?,
                    Method::Exact if rules.beams > 1 => beams::step(&mut walks, &block).await?,
                    Method::Exact => walk.step(&block).await?,
                }
                if request.report_steps {
                    context
                        .report(Step { index: step, revealed: walks[0].canvas.revealed_at(step) });
                }
                if let Some(finish) = outlet.flush(&walks, walks.len()) {
                    return Ok(finish);
                }
            }
        }
        let compute = outlet.compute(&walks);
        Ok(outlet.flush(&walks, 1).unwrap_or(Finish { reason: FinishReason::Length, compute }))
    }

    /// The prompt's exact likelihood from left to right, on a canvas of its own length.
    async fn score_prompt(&self, context: &Context) -> Result<Spent, String> {
        let (first, rest) = self.sampler.prompt().split_at(1);
        let (rules, canvas) =
            (self.rules.left_to_right(), Canvas::new(first, &[], rest.len(), &self.model));
        let blocks = canvas.blocks(rules.block, &self.model);
        let mut walk = Walk::new(self, &rules, context, canvas, rest, 0);
        for block in blocks {
            while !walk.canvas.masks(block.clone()).is_empty() {
                walk.step(&block).await?;
            }
        }
        context
            .score(walk.canvas.reveals.into_iter().flatten().map(|reveal| reveal.score).collect());
        Ok(walk.runner.spent)
    }
}

impl Decoder for Unmasking {
    fn pages(&self, settled: usize) -> usize {
        let reach = match self.model.visibility {
            Visibility::Blocks { size, .. } => self.canvas.prompt + settled + size,
            _ => usize::MAX,
        };
        self.rules.pages(&self.structure, self.layout, self.canvas.tokens.len().min(reach))
    }

    fn cost(&self) -> u64 {
        cost::most(self)
    }

    fn start(self: Arc<Self>, context: Context) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.decode(&context).await })
    }
}

/// Sends the caller the frontier: the tokens before the first mask. An end token further right
/// ends nothing, as the masks before it are still to be filled.
struct Outlet<'a> {
    task: &'a Unmasking,
    context: &'a Context,
    /// Before the walks began.
    spent: Spent,
    sent: Vec<u32>,
}

impl Outlet<'_> {
    /// Settles what the first `rivals` of the walks agree on.
    fn flush(&mut self, walks: &[Walk], rivals: usize) -> Option<Finish> {
        let compute = self.compute(walks);
        loop {
            let index = self.sent.len();
            let next = walks[0].canvas.reveals.get(index)?;
            let agreed = walks[1..rivals].iter().all(|walk| walk.canvas.reveals[index] == *next);
            let canvas::Revealed { score, loops, step } = next.clone().filter(|_| agreed)?;
            self.sent.push(score.id);
            self.context.settle(index, Token { score, loops, step, compute });
            if let Some(reason) = self.task.sampler.finish_reason(&self.sent) {
                return Some(Finish { reason, compute });
            }
        }
    }

    fn compute(&self, walks: &[Walk]) -> Compute {
        let Unmasking { rules, structure, layout, .. } = self.task;
        let total = |field: fn(&Spent) -> u64| {
            field(&self.spent) + walks.iter().map(|walk| field(&walk.runner.spent)).sum::<u64>()
        };
        let (core_passes, rows) = (total(|spent| spent.core_passes), total(|spent| spent.rows));
        let pages: usize = walks.iter().map(|walk| walk.runner.pages()).sum();
        Compute {
            latent_steps: None,
            core_passes,
            core_passes_saved: (rows * u64::from(structure.loops)).saturating_sub(core_passes),
            forward_passes: total(|spent| spent.forward_passes),
            kv_bytes: (pages * layout.page_bytes()) as u64,
            exit: if rules.depth.threshold.is_some() { Exit::Delta } else { Exit::None },
            threshold: rules.depth.threshold,
            kv: KvRule::Full,
            steps: Some(walks[0].step.into()),
            cache: Some(rules.cache),
        }
    }
}
