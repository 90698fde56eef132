//! The request fields that every route shares, under their names on the wire.
//!
//! The limits here are the API's own. The engine checks whatever depends on the model. The doc
//! comments of the fields become their descriptions in `/openapi.json`.

use std::collections::BTreeMap;

use gyre_engine::{Depth, Diffusion, Effort, Latent, Sampling};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Number, Value};

use super::ServiceError;
use super::fields::{StringOrList, check_len, check_range, deserialize_string_or_list, parse_seed};
use super::sampling_defaults::SamplingDefaults;
use super::structured::{ResponseFormat, StructuredOutputs};

pub(crate) const MAX_LOGPROBS: usize = 20;
const MAX_SAMPLES: usize = 128;
const MAX_STOP_STRINGS: usize = 256;
const MAX_STOP_STRING_BYTES: usize = 4096;
const MAX_STOP_TOKENS: usize = 1024;
const MAX_LOGIT_BIASES: usize = 4096;
const MAX_SALT_BYTES: usize = 1024;

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RequestParams {
    /// How many samples to generate for each prompt.
    #[schemars(range(min = 1, max = MAX_SAMPLES))]
    pub(crate) n: Option<usize>,
    /// Report the answer that most of the `n` samples give.
    pub(crate) vote: bool,
    /// Report how each token came about. On a latent model, this includes its thoughts.
    pub(crate) trace: bool,
    /// The most tokens to generate. On a full-attention diffusion model this is also the length of
    /// the canvas, unless `diffusion.canvas` is smaller.
    pub(crate) max_tokens: Option<usize>,
    /// No stop token or stop string ends the reply before it has this many tokens.
    pub(crate) min_tokens: usize,

    /// A signed or unsigned 64-bit integer that makes sampling reproducible.
    #[schemars(with = "Option<i128>")]
    pub(crate) seed: Option<Number>,
    /// A temperature of 0 is greedy decoding.
    #[schemars(range(min = 0, max = 2))]
    pub(crate) temperature: Option<f32>,
    #[schemars(range(min = 0, max = 1))]
    pub(crate) top_p: Option<f32>,
    /// Sample among this many of the likeliest tokens. 0 or -1 keeps all tokens.
    #[schemars(range(min = -1))]
    pub(crate) top_k: Option<i64>,
    #[schemars(range(min = 0, max = 1))]
    pub(crate) min_p: Option<f32>,
    #[schemars(range(min = 0))]
    pub(crate) repetition_penalty: Option<f32>,
    #[schemars(range(min = -2, max = 2))]
    pub(crate) presence_penalty: f32,
    #[schemars(range(min = -2, max = 2))]
    pub(crate) frequency_penalty: f32,
    /// A map from token ids to biases of -100 to 100, which are added to their logits.
    #[schemars(with = "BTreeMap<u32, f32>")]
    pub(crate) logit_bias: BTreeMap<String, f32>,

    #[serde(deserialize_with = "deserialize_string_or_list")]
    #[schemars(with = "StringOrList")]
    pub(crate) stop: Vec<String>,
    #[schemars(length(max = MAX_STOP_TOKENS))]
    pub(crate) stop_token_ids: Vec<u32>,
    pub(crate) ignore_eos: bool,
    pub(crate) include_stop_str_in_output: bool,
    pub(crate) add_special_tokens: Option<bool>,
    pub(crate) skip_special_tokens: Option<bool>,

    pub(crate) response_format: Option<ResponseFormat>,
    pub(crate) structured_outputs: StructuredOutputs,
    // The `guided_` fields are vLLM's older names for those in `structured_outputs`.
    pub(crate) guided_json: Option<Value>,
    pub(crate) guided_regex: String,
    pub(crate) guided_choice: Vec<String>,

    /// Requests share cached prompts only if they have the same salt.
    #[schemars(length(max = MAX_SALT_BYTES))]
    pub(crate) cache_salt: String,
    /// Among waiting requests, the one with the lowest value is admitted first.
    pub(crate) priority: i64,

    pub(crate) reasoning_effort: Option<Effort>,
    pub(crate) diffusion: Option<Diffusion>,
    pub(crate) latent: Option<Latent>,
    pub(crate) depth: Depth,
    // The next three fields are aliases of `depth.loops`, `depth.min_loops` and `depth.threshold`.
    pub(crate) max_loops: Option<u32>,
    pub(crate) min_loops: Option<u32>,
    pub(crate) exit_threshold: Option<f32>,
}

impl RequestParams {
    /// The fields that [`Self::for_scoring`] keeps.
    pub(crate) const SCORING_FIELDS: &[&str] = &[
        "seed",
        "add_special_tokens",
        "cache_salt",
        "reasoning_effort",
        "diffusion",
        "latent",
        "depth",
        "max_loops",
        "min_loops",
        "exit_threshold",
    ];

    /// Keeps only the fields that matter when a given text is scored, and none that would end the
    /// text early.
    pub(crate) fn for_scoring(self) -> Self {
        Self {
            seed: self.seed,
            ignore_eos: true,
            add_special_tokens: self.add_special_tokens,
            cache_salt: self.cache_salt,
            reasoning_effort: self.reasoning_effort,
            diffusion: self.diffusion,
            latent: self.latent,
            depth: self.depth,
            max_loops: self.max_loops,
            min_loops: self.min_loops,
            exit_threshold: self.exit_threshold,
            ..Self::default()
        }
    }

    pub(super) fn samples_per_prompt(&self) -> Result<usize, ServiceError> {
        check_range("n", self.n.unwrap_or(1), 1..=MAX_SAMPLES)
    }

    /// The engine's sampling settings, with the model's `defaults` for what the request leaves out.
    pub(super) fn sampling(&self, defaults: &SamplingDefaults) -> Result<Sampling, ServiceError> {
        let top_k = self.top_k.or(defaults.top_k).unwrap_or(0);
        if top_k < -1 {
            let reason = "must be positive, or 0 or -1 to keep all tokens";
            return Err(ServiceError::invalid("top_k", reason));
        }

        let mut sampling = Sampling::default();
        sampling.temperature = match self.temperature {
            Some(temperature) => check_range("temperature", temperature, 0.0..=2.0)?,
            None => {
                let beams = self.diffusion.as_ref().and_then(|diffusion| diffusion.beams);
                defaults.temperature(beams).unwrap_or(1.0)
            }
        };
        sampling.top_p = self.top_p.or(defaults.top_p).unwrap_or(1.0);
        // The engine knows only 0 for "keep all tokens", so -1 becomes 0.
        sampling.top_k = top_k.try_into().unwrap_or(0);
        sampling.min_p = self.min_p.or(defaults.min_p).unwrap_or(0.0);
        sampling.repetition_penalty =
            self.repetition_penalty.or(defaults.repetition_penalty).unwrap_or(1.0);
        sampling.presence_penalty =
            check_range("presence_penalty", self.presence_penalty, -2.0..=2.0)?;
        sampling.frequency_penalty =
            check_range("frequency_penalty", self.frequency_penalty, -2.0..=2.0)?;
        sampling.logit_bias = self.logit_biases()?;
        sampling.seed = self.seed.as_ref().map(parse_seed).transpose()?;
        Ok(sampling)
    }

    fn logit_biases(&self) -> Result<Vec<(u32, f32)>, ServiceError> {
        check_len("logit_bias", self.logit_bias.len(), MAX_LOGIT_BIASES)?;
        // Keys such as "9" and "09" name the same token, which must get only one bias.
        let mut biases = BTreeMap::new();
        for (key, &bias) in &self.logit_bias {
            let Ok(id) = key.parse::<u32>() else {
                return Err(ServiceError::invalid("logit_bias", "its keys must be token ids"));
            };
            biases.insert(id, check_range("logit_bias", bias, -100.0..=100.0)?);
        }
        Ok(biases.into_iter().collect())
    }

    pub(super) fn stop_token_ids(&self) -> Result<Vec<u32>, ServiceError> {
        check_len("stop_token_ids", self.stop_token_ids.len(), MAX_STOP_TOKENS)?;
        Ok(self.stop_token_ids.clone())
    }

    pub(super) fn stop_strings(&self) -> Result<&[String], ServiceError> {
        check_len("stop", self.stop.len(), MAX_STOP_STRINGS)?;
        if !self.stop.iter().all(|string| (1..=MAX_STOP_STRING_BYTES).contains(&string.len())) {
            let reason = format!("a string has 1 to {MAX_STOP_STRING_BYTES} bytes");
            return Err(ServiceError::invalid("stop", reason));
        }
        Ok(&self.stop)
    }

    pub(super) fn cache_salt(&self) -> Result<String, ServiceError> {
        if self.cache_salt.len() > MAX_SALT_BYTES {
            let reason = format!("has at most {MAX_SALT_BYTES} bytes");
            return Err(ServiceError::invalid("cache_salt", reason));
        }
        Ok(self.cache_salt.clone())
    }

    /// The `depth` object, with the values of its top-level aliases merged in.
    pub(super) fn depth(&self) -> Result<Depth, ServiceError> {
        let mut depth = self.depth.clone();
        merge_depth_alias("max_loops", self.max_loops, "loops", &mut depth.loops)?;
        merge_depth_alias("min_loops", self.min_loops, "min_loops", &mut depth.min_loops)?;
        merge_depth_alias(
            "exit_threshold",
            self.exit_threshold,
            "threshold",
            &mut depth.threshold,
        )?;
        Ok(depth)
    }
}

/// Copies an alias's value to the key of `depth` that it stands for, unless the two disagree.
fn merge_depth_alias<T: PartialEq>(
    alias: &str,
    alias_value: Option<T>,
    depth_key: &str,
    depth_value: &mut Option<T>,
) -> Result<(), ServiceError> {
    let Some(alias_value) = alias_value else { return Ok(()) };
    if depth_value.as_ref().is_some_and(|value| *value != alias_value) {
        return Err(ServiceError::invalid(alias, format!("contradicts depth.{depth_key}")));
    }
    *depth_value = Some(alias_value);
    Ok(())
}
