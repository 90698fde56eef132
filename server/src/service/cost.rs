//! What a reply would take, found by having the engine check requests that never run.

use gyre_engine::Request;

use super::Model;

impl Model {
    /// The most core passes that `request` takes with a prompt of this length and this
    /// `max_tokens`. `None` if the engine would refuse it.
    pub(crate) fn core_passes(
        &self,
        request: &Request,
        prompt_tokens: usize,
        max_tokens: Option<usize>,
    ) -> Option<u64> {
        let mut request = request.clone();
        request.prompt = vec![0; prompt_tokens];
        request.max_tokens = max_tokens;
        self.engine.prepare(request).ok().map(|prepared| prepared.cost())
    }

    /// Whether this is a diffusion model whose steps work on the prompt and a whole canvas
    /// together. Every other model reads its prompt once, and then writes from left to right, a
    /// token or a block at a time.
    pub(crate) fn denoises_whole_canvas(&self) -> bool {
        // Only such a model can write towards a suffix.
        let mut request = Request::default();
        request.known = vec![(1, vec![0])];
        self.core_passes(&request, 1, Some(1)).is_some()
    }

    /// The masks of the one canvas that `request` fills, on a model that denoises a whole canvas.
    /// `None` if `diffusion.canvas` is in force, so that the reply runs until its end token.
    pub(crate) fn only_canvas_len(&self, request: &Request, prompt_tokens: usize) -> Option<usize> {
        // At one token a step, every further mask costs more, so a cost tells the length.
        let mut request = request.clone();
        let pace = &mut request.diffusion;
        pace.tokens_per_step = Some(1);
        (pace.reveal, pace.steps, pace.threshold) = (None, None, None);
        (pace.kl_threshold, pace.kl_history) = (None, None);
        let cost_of = |max_tokens| self.core_passes(&request, prompt_tokens, max_tokens);

        // Only where `max_tokens` is a mere cap may it exceed the context.
        let context = self.engine.capacity().max_model_len;
        if cost_of(Some(context + 1)).is_some() {
            return None;
        }
        let cost = cost_of(request.max_tokens)?;
        let (mut too_short, mut long_enough) = (0, context);
        while long_enough - too_short > 1 {
            let middle = usize::midpoint(too_short, long_enough);
            if cost_of(Some(middle)).is_some_and(|other| other < cost) {
                too_short = middle;
            } else {
                long_enough = middle;
            }
        }
        Some(long_enough)
    }
}
