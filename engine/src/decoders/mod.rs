//! The decoders, each of which turns one kind of request into passes, and the choice among them.

mod cache_keys;
mod causal;
mod diffusion;
mod early_exit;
mod grammar_mask;
mod latent;
mod logit_biases;
mod looped;
mod sampler;
mod solver;
mod speculation;

use std::sync::Arc;

use gyre_models::{Architecture, DenoiserConfig};

pub(crate) use self::early_exit::Calibrations;
pub(crate) use self::looped::DraftHistory;
pub(crate) use self::sampler::Sampler;
use crate::scheduler::Decoder;
use crate::validate::{DefaultKvNeed, RequestValidator, ValidatedRequest};
use crate::{Depth, Refusal, Request, Search, Solve};

/// The decoder of a request to a language model.
pub(crate) fn for_request(
    request: Request,
    validator: &RequestValidator,
) -> Result<Arc<dyn Decoder>, Refusal> {
    match (validator.structure.architecture, &validator.info.latent) {
        (Architecture::Diffusion(model), _) => {
            Ok(Arc::new(diffusion::DiffusionDecoder::new(request, validator, model)?))
        }
        (Architecture::Causal { latent: Some(model) }, Some(info)) => {
            Ok(Arc::new(latent::LatentDecoder::new(request, validator, info, model)?))
        }
        _ => {
            let depth = validator.resolve_depth(&request.depth, request.effort)?;
            let prompt_len = request.prompt.len();
            let pages_needed = |output_len| {
                depth.kv.pages_needed(
                    &validator.structure,
                    validator.kv_layout(),
                    prompt_len,
                    output_len,
                )
            };
            let max_tokens = validator.fit(prompt_len, request.max_tokens, pages_needed)?;
            let request = ValidatedRequest::new(request, depth, max_tokens, validator)?;
            Ok(match request.depth.early_exit {
                Some(settings) => {
                    Arc::new(early_exit::EarlyExitDecoder::new(request, settings, validator))
                }
                None => Arc::new(looped::LoopedDecoder::new(request, validator)),
            })
        }
    }
}

/// The decoder of a request to a recursive solver.
pub(crate) fn for_puzzle(
    request: Solve,
    validator: &RequestValidator,
) -> Result<Arc<dyn Decoder>, Refusal> {
    Ok(Arc::new(solver::SolverDecoder::new(request, validator)?))
}

/// The search of a request that sets nothing. `None` unless the model is a recursive solver.
pub(crate) fn default_search(validator: &RequestValidator) -> Result<Option<Search>, Refusal> {
    let (Architecture::Solver(model), Some(puzzle)) =
        (&validator.structure.architecture, &validator.info.puzzle)
    else {
        return Ok(None);
    };
    Ok(Some(
        solver::SolverSettings::resolve(&Search::default(), validator, model, puzzle)?.describe(),
    ))
}

/// Refuses the defaults of a diffusion model if a request that sets nothing would be refused.
pub(crate) fn check_diffusion_defaults(
    validator: &RequestValidator,
    model: &DenoiserConfig,
) -> Result<(), Refusal> {
    diffusion::DiffusionSettings::resolve(&Request::default(), 1, validator, model).map(drop)
}

/// The KV memory that a request with the default settings needs on a language model.
pub(crate) fn default_kv_need(validator: &RequestValidator) -> Result<DefaultKvNeed<'_>, Refusal> {
    let structure = &validator.structure;
    let layout = validator.kv_layout();
    match (&structure.architecture, &validator.info.latent) {
        (Architecture::Diffusion(model), _) => {
            let num_separators = validator.num_separators();
            let pages = move |positions: usize| {
                diffusion::default_pages(validator, model, positions.saturating_sub(num_separators))
            };
            Ok(DefaultKvNeed { hidden_positions: num_separators, pages: Box::new(pages) })
        }
        (&Architecture::Causal { latent: Some(model) }, Some(info)) => {
            let vocab_size = validator.info.vocab_size;
            let settings =
                latent::LatentSettings::resolve(&Request::default(), info, model, vocab_size)?;
            let slots_per_token = settings.slots_per_token();
            let slots_per_page = layout.slots_per_page(layout.layers);
            let pages =
                move |positions: usize| (positions * slots_per_token).div_ceil(slots_per_page);
            Ok(DefaultKvNeed { hidden_positions: settings.added_positions, pages: Box::new(pages) })
        }
        _ => {
            let depth = validator.resolve_depth(&Depth::default(), None)?;
            // No KV rule keeps more for a generated token than for a prompt token, so count all
            // positions as prompt.
            let pages = move |positions| depth.kv.pages_needed(structure, layout, positions, 0);
            Ok(DefaultKvNeed { hidden_positions: 0, pages: Box::new(pages) })
        }
    }
}
