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
    /// The temperature of the family's authors, for a file that says nothing on the matter.
    #[serde(skip)]
    family_temperature: Option<f32>,
    /// Whether gyre.json sets `diffusion.beams` above 1.
    #[serde(skip)]
    searches_by_default: bool,
}

impl SamplingDefaults {
    pub(super) fn new(temperature: f32, top_p: f32, top_k: i64) -> Self {
        let (temperature, top_p, top_k) = (Some(temperature), Some(top_p), Some(top_k));
        Self { temperature, top_p, top_k, ..Self::default() }
    }

    /// Adds what only the loaded model can tell.
    pub(super) fn for_engine(self, engine: &Engine) -> Self {
        let mut greedy = Request::new(vec![0]);
        greedy.max_tokens = Some(0);
        greedy.sampling.temperature = 0.0;
        let searches_by_default = matches!(
            engine.prepare(greedy),
            Err(Refusal::Invalid { field: "diffusion.beams", .. })
        );
        Self { family_temperature: engine.info().default_temperature, searches_by_default, ..self }
    }

    /// The default temperature of a request with this `diffusion.beams`, if the model has one.
    pub(super) fn temperature(&self, beams: Option<u32>) -> Option<f32> {
        // Greedy beams would all be the same, so asking for a search is asking to sample.
        if beams.map_or(self.searches_by_default, |beams| beams > 1) {
            return self.temperature;
        }
        // As in vLLM, `do_sample` never overrides a temperature. It only says that the checkpoint
        // wants sampling, even though its family is greedy.
        let family_temperature = self.family_temperature.filter(|_| self.do_sample != Some(true));
        self.temperature.or(family_temperature)
    }
}
