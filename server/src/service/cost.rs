//! What a reply would take, as the engine works it out when it prepares a request.

use gyre_engine::{FirstCanvas, Prepared, Request};

use super::LanguageModel;

impl LanguageModel {
    /// The most core passes that `request` takes with a prompt of this length and this
    /// `max_tokens`. `None` if the engine would refuse the request.
    pub(crate) fn core_passes(
        &self,
        request: &Request,
        prompt_tokens: usize,
        max_tokens: Option<usize>,
    ) -> Option<u64> {
        let mut request = request.clone();
        request.max_tokens = max_tokens;
        Some(self.prepare_with_prompt_len(request, prompt_tokens)?.cost())
    }

    /// See [`gyre_engine::Engine::denoises_whole_canvas`].
    pub(crate) fn denoises_whole_canvas(&self) -> bool {
        self.engine.denoises_whole_canvas()
    }

    /// The first canvas that `request` fills after a prompt of this length. `None` if the model
    /// does not denoise whole canvases, or the engine would refuse the request.
    pub(crate) fn first_canvas(
        &self,
        request: &Request,
        prompt_tokens: usize,
    ) -> Option<FirstCanvas> {
        self.prepare_with_prompt_len(request.clone(), prompt_tokens)?.first_canvas()
    }

    /// The masks of the first canvas, if that canvas is the whole reply. `None` also if
    /// `diffusion.canvas` is in force, so that the reply runs until its end token.
    pub(crate) fn only_canvas_len(&self, request: &Request, prompt_tokens: usize) -> Option<usize> {
        let canvas = self.first_canvas(request, prompt_tokens)?;
        (!canvas.may_continue).then_some(canvas.num_masks)
    }

    /// Lengths and costs depend on the number of the prompt's tokens, and not on their ids.
    fn prepare_with_prompt_len(
        &self,
        mut request: Request,
        prompt_tokens: usize,
    ) -> Option<Prepared> {
        request.prompt = vec![0; prompt_tokens];
        self.engine.prepare(request).ok()
    }
}
