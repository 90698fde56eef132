//! Decoding and scoring with a masked-diffusion model.
//!
//! A canvas of masks is filled a block at a time. Each step predicts the block's masks, ranks them,
//! and reveals the best for good. Scoring a text is the same walk with its tokens in place of the
//! draws: a deterministic policy allows one order only, so one product is the exact likelihood
//! ("DUEL"). With `diffusion.canvas`, a reply that has not ended continues on a further canvas.

mod beams;
mod canvas;
mod conflicts;
mod cost;
mod count;
mod decode;
mod echo;
mod emitter;
mod estimates;
mod forward;
mod guided;
mod length;
mod loops;
mod preset;
mod ranking;
mod rules;
mod runner;
mod shape;
mod sharing;
mod view;
mod walk;

use std::pin::Pin;
use std::sync::{Arc, Mutex, Once};

use gyre_kernels::KvLayout;
use gyre_models::{Architecture, DenoiserConfig, ModelStructure, Visibility};

use self::decode::RestartPoint;
pub(super) use self::rules::DiffusionSettings;
use self::sharing::Sharing;
use super::sampler::Sampler;
use crate::kv::CacheablePrompt;
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::validate::RequestValidator;
use crate::{Eos, FirstCanvas, Refusal, Request};

/// A checked request.
pub(super) struct DiffusionDecoder {
    sampler: Sampler,
    rules: DiffusionSettings,
    /// The tokens that it does not generate: the prompt, known tokens and any closing token.
    given: usize,
    /// The model's end tokens and the request's.
    ends: Vec<u32>,
    model: DenoiserConfig,
    structure: ModelStructure,
    layout: KvLayout,
    /// Rows in a batch.
    chunk: usize,
    sharing: Option<Sharing>,
    /// See [`FirstCanvas::may_continue`].
    may_continue: bool,
    trained_context_warning: Arc<Once>,
    /// It is kept here because a preemption drops the decoder's future.
    restart_point: Mutex<RestartPoint>,
}

/// The KV pages that a request with the server's default settings needs for `tokens` of prompt
/// and reply. They include the closing token that the engine adds for the BERT family.
pub(super) fn default_pages(
    validator: &RequestValidator,
    model: &DenoiserConfig,
    tokens: usize,
) -> usize {
    let layout = validator.structure.kv_layout(validator.capacity.dtype);
    let len = tokens + usize::from(model.tokens.closing.is_some());
    // Defaults that do not resolve are refused at start-up, and no pool could serve them.
    DiffusionSettings::for_any_length(&Request::default(), validator, model)
        .map_or(usize::MAX, |rules| rules.pages(&validator.structure, layout, len))
}

impl RequestValidator {
    pub(crate) fn denoises_whole_canvas(&self) -> bool {
        matches!(self.structure.architecture, Architecture::Diffusion(model)
            if !matches!(model.visibility, Visibility::Blocks { .. }))
    }
}

impl DiffusionDecoder {
    pub(super) fn new(
        mut request: Request,
        validator: &RequestValidator,
        model: DenoiserConfig,
    ) -> Result<Self, Refusal> {
        let (structure, capacity) = (validator.structure, &validator.capacity);
        let known: usize = request.known.iter().map(|(_, tokens)| tokens.len()).sum();
        let given = request.prompt.len() + known + usize::from(model.tokens.closing.is_some());
        let rules = DiffusionSettings::for_any_length(&request, validator, &model)?;
        let max_tokens = length::max_tokens(&request, given, &rules, validator, &model)?;
        rules.check(&request, max_tokens, &model)?;
        if rules.eos == Eos::Never {
            request.min_tokens = request.min_tokens.max(max_tokens);
        }
        Ok(Self {
            ends: [&validator.info.eos_token_ids[..], &request.stop_token_ids].concat(),
            may_continue: length::full_canvas_fits(given, &rules, validator),
            trained_context_warning: Arc::clone(&validator.trained_context_warning),
            sharing: Sharing::new(&request, &rules, &model),
            sampler: Sampler::new(request, max_tokens, &validator.info)?,
            rules,
            given,
            model,
            structure,
            layout: structure.kv_layout(capacity.dtype),
            chunk: capacity.max_num_batched_tokens,
            restart_point: Mutex::default(),
        })
    }
}

impl Decoder for DiffusionDecoder {
    fn pages_needed(&self, settled: usize) -> usize {
        // Passes reach to the end of the block, or of the canvas, that holds the next token.
        let reach = match (self.model.visibility, self.rules.canvas) {
            (Visibility::Blocks { size, .. }, _) => settled + size,
            (_, Some(canvas)) => (settled + 1).next_multiple_of(canvas),
            (_, None) => usize::MAX,
        };
        let len = self.given + reach.min(self.sampler.max_tokens());
        self.rules.pages(&self.structure, self.layout, len)
    }

    fn max_core_passes(&self) -> u64 {
        cost::most(self)
    }

    fn first_canvas(&self) -> Option<FirstCanvas> {
        if matches!(self.model.visibility, Visibility::Blocks { .. }) {
            return None;
        }
        let num_masks = self.sampler.max_tokens().min(self.rules.canvas.unwrap_or(usize::MAX));
        Some(FirstCanvas { num_masks, may_continue: self.may_continue })
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        // Once its prompt is scored, a request has nothing more to find in the cache or to add.
        let sharing = self.sharing.as_ref().filter(|_| !self.restart_point().prompt_is_scored)?;
        Some(sharing.prefix(self.sampler.prompt()))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.decode(&context).await })
    }
}
