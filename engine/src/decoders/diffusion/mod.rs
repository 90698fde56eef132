//! Decoding and scoring with a masked-diffusion model.
//!
//! A *canvas* is the prompt followed by a mask for each token to generate. It is filled a block at
//! a time. Each step predicts the block's masks, ranks them, and reveals the best for good. With
//! `diffusion.canvas`, a reply that has not ended continues on a further canvas.
//!
//! Scoring a text takes the same steps, with the text's tokens in place of sampled ones. A
//! deterministic policy allows only one order of reveals, so the product of the probabilities along
//! that order is the exact likelihood ("DUEL").
//!
//! To follow a request, read `decode`, then `state` for one step, `ranking` for the policies, and
//! `runner` for the forward passes and the KV cache.

mod attention;
mod beam_search;
mod canvas;
mod conflicts;
mod constrained;
mod cost;
mod decode;
mod depth;
mod emitter;
mod estimates;
mod forward;
mod idle_steps;
mod layout;
mod length;
mod order_network;
mod preset;
mod prompt_scoring;
mod ranking;
mod resolve;
mod reveal_rule;
mod runner;
mod settings;
mod sharing;
mod state;
mod workload;

use std::pin::Pin;
use std::sync::{Arc, Mutex, Once};

use gyre_kernels::KvLayout;
use gyre_models::{Architecture, DenoiserConfig, ModelStructure, Visibility};

use self::decode::RestartPoint;
pub(super) use self::settings::DiffusionSettings;
use self::sharing::PrefixSharing;
use super::sampler::Sampler;
use crate::kv::CacheablePrompt;
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::RequestValidator;
use crate::{Eos, FirstCanvas, Refusal, Request};

/// The decoder of one validated request to a masked-diffusion model.
pub(super) struct DiffusionDecoder {
    sampler: Sampler,
    settings: DiffusionSettings,
    /// The positions that are not generated: the prompt, infilling's known tokens, and any closing
    /// token.
    num_given_tokens: usize,
    /// The model's end tokens and the request's stop tokens, sorted.
    end_tokens: Vec<u32>,
    model: DenoiserConfig,
    structure: ModelStructure,
    kv_layout: KvLayout,
    max_num_batched_tokens: usize,
    /// `None` if the request does not use the prefix cache.
    prefix_sharing: Option<PrefixSharing>,
    /// See [`FirstCanvas::may_continue`].
    may_continue: bool,
    /// Shared by all the requests to this model.
    trained_context_warning: Arc<Once>,
    /// Where the request goes on after a preemption, which drops the future that `start` returned.
    restart_point: Mutex<RestartPoint>,
}

/// The KV pages that a request with the default settings needs for `num_tokens` of prompt and
/// reply, and for the closing token that the engine adds if the model has one.
pub(super) fn default_pages(
    validator: &RequestValidator,
    model: &DenoiserConfig,
    num_tokens: usize,
) -> usize {
    let kv_layout = validator.structure.kv_layout(validator.capacity.dtype);
    let canvas_len = num_tokens + usize::from(model.tokens.closing.is_some());
    // Defaults that do not resolve are refused at start-up, and no pool could serve them.
    DiffusionSettings::resolve_unchecked(&Request::default(), validator, model)
        .map_or(usize::MAX, |settings| settings.pages(&validator.structure, kv_layout, canvas_len))
}

/// Whether the model's rows see only their own attention block and earlier ones.
fn is_block_causal(model: &DenoiserConfig) -> bool {
    matches!(model.visibility, Visibility::Blocks { .. })
}

/// The number of tokens in infilling's known pieces.
fn num_known_tokens(known: &[(usize, Vec<u32>)]) -> usize {
    known.iter().map(|(_, tokens)| tokens.len()).sum()
}

impl RequestValidator {
    /// See [`Engine::denoises_whole_canvas`](crate::Engine::denoises_whole_canvas).
    pub(crate) fn denoises_whole_canvas(&self) -> bool {
        matches!(&self.structure.architecture, Architecture::Diffusion(model)
            if !is_block_causal(model))
    }
}

impl DiffusionDecoder {
    pub(super) fn new(
        mut request: Request,
        validator: &RequestValidator,
        model: DenoiserConfig,
    ) -> Result<Self, Refusal> {
        if model.shift && request.prompt.is_empty() {
            let reason = "it has no tokens, but this model predicts each from the one before it";
            return Err(Refusal::invalid("prompt", reason));
        }
        let num_given_tokens = request.prompt.len()
            + num_known_tokens(&request.known)
            + usize::from(model.tokens.closing.is_some());
        let settings = DiffusionSettings::resolve_unchecked(&request, validator, &model)?;
        let max_tokens =
            length::max_tokens(&request, num_given_tokens, &settings, validator, &model)?;
        settings.check_conflicts(&request, max_tokens, &model)?;
        if settings.eos == Eos::Never {
            // The sampler bans stop tokens until `min_tokens`.
            request.min_tokens = request.min_tokens.max(max_tokens);
        }
        let mut end_tokens = [&validator.info.eos_token_ids[..], &request.stop_token_ids].concat();
        end_tokens.sort_unstable();
        end_tokens.dedup();
        Ok(Self {
            end_tokens,
            prefix_sharing: PrefixSharing::new(&request, &settings, &model),
            may_continue: length::full_canvas_fits(num_given_tokens, &settings, validator),
            sampler: Sampler::new(request, max_tokens, &validator.info)?,
            settings,
            num_given_tokens,
            model,
            structure: validator.structure,
            kv_layout: validator.structure.kv_layout(validator.capacity.dtype),
            max_num_batched_tokens: validator.capacity.max_num_batched_tokens,
            trained_context_warning: Arc::clone(&validator.trained_context_warning),
            restart_point: Mutex::default(),
        })
    }
}

impl Decoder for DiffusionDecoder {
    fn pages_needed(&self, num_committed: usize) -> usize {
        // Passes reach to the end of the attention block, or of the canvas, that holds the next
        // token.
        let reply_len = match (self.model.visibility, self.settings.max_canvas) {
            (Visibility::Blocks { size, .. }, _) => num_committed + size,
            (_, Some(canvas)) => (num_committed + 1).next_multiple_of(canvas),
            (_, None) => usize::MAX,
        };
        let canvas_len = self.num_given_tokens + reply_len.min(self.sampler.max_tokens());
        self.settings.pages(&self.structure, self.kv_layout, canvas_len)
    }

    fn max_core_passes(&self) -> u64 {
        cost::max_core_passes(self)
    }

    fn workload(&self) -> Workload {
        workload::workload(self)
    }

    fn first_canvas(&self) -> Option<FirstCanvas> {
        let num_masks = self.settings.canvas_gen_len(self.sampler.max_tokens(), &self.model);
        let canvas = FirstCanvas { num_masks, may_continue: self.may_continue };
        (!is_block_causal(&self.model)).then_some(canvas)
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        let sharing = self.prefix_sharing.as_ref()?;
        // Once its prompt is scored, a request has nothing more to find in the cache or to add.
        if self.restart_point().prompt_is_scored {
            return None;
        }
        Some(sharing.cacheable_prompt(self.sampler.prompt()))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.decode(&context).await })
    }
}
