//! How tokens are drawn when a request does not say: as the checkpoint's `generation_config.json`
//! has it, or else as the authors of the model's family do.

use gyre_engine::{Engine, Refusal, Request};
use serde::Deserialize;

/// The sampling keys of `generation_config.json`, and what the loaded model adds to them.
#[derive(Default, Deserialize)]
pub(super) struct SamplingDefaults {
    do_sample: Option<bool>,
    temperature: Option<f32>,
    pub(super) top_p: Option<f32>,
    pub(super) top_k: Option<i64>,
    pub(super) min_p: Option<f32>,
    pub(super) repetition_penalty: Option<f32>,
    /// The temperature of the family's authors, for a checkpoint that names none.
    #[serde(skip)]
    family_temperature: Option<f32>,
    /// Whether a request that does not set `diffusion.beams` runs a beam search.
    #[serde(skip)]
    searches_by_default: bool,
}

impl SamplingDefaults {
    pub(super) fn new(temperature: f32, top_p: f32, top_k: i64) -> Self {
        Self {
            temperature: Some(temperature),
            top_p: Some(top_p),
            top_k: Some(top_k),
            ..Self::default()
        }
    }

    /// Adds the defaults that come from the model's family and from its gyre.json.
    pub(super) fn with_engine_defaults(self, engine: &Engine) -> Self {
        Self {
            family_temperature: engine.info().default_temperature,
            searches_by_default: searches_by_default(engine),
            ..self
        }
    }

    /// The default temperature of a request with this `diffusion.beams`, if the model has one.
    pub(super) fn temperature(&self, beams: Option<u32>) -> Option<f32> {
        // Greedy beams would all be the same, so a beam search ignores a family's greedy default.
        if beams.map_or(self.searches_by_default, |beams| beams > 1) {
            return self.temperature;
        }
        // As in vLLM, `do_sample` never overrides a temperature. It only says that the checkpoint
        // wants sampling, even though its family is greedy.
        let wants_sampling = self.do_sample == Some(true);
        let family_temperature =
            self.family_temperature.map(|usual| if wants_sampling { 1.0 } else { usual });
        self.temperature.or(family_temperature)
    }
}

/// Whether the engine's request defaults (from gyre.json) set `diffusion.beams` above 1.
///
/// The engine merges those defaults into a request while it validates it, and does not expose the
/// result. But it refuses a beam search at temperature 0. So this validates, and never runs, a
/// greedy request that sets no `beams`: a refusal of that field can only be due to a default.
fn searches_by_default(engine: &Engine) -> bool {
    let mut greedy = Request::new(vec![0]);
    greedy.max_tokens = Some(0);
    greedy.sampling.temperature = 0.0;
    matches!(engine.prepare(greedy), Err(Refusal::Invalid { field: "diffusion.beams", .. }))
}
