//! The controls that every route shares, under their names on the wire.
//!
//! The limits here are the API's own. The engine checks whatever depends on the model.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use gyre_engine::{Depth, Diffusion, Effort, Latent, Sampling};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};
use serde_json::{Number, Value};

use super::ServiceError;
use super::sampling_defaults::SamplingDefaults;
use super::structured::{ResponseFormat, StructuredOutputs};
use crate::text::StopStrings;

pub(crate) const MAX_LOGPROBS: usize = 20;
const MAX_SAMPLES: usize = 128;
const MAX_STOP_STRINGS: usize = 256;
const MAX_STOP_BYTES: usize = 4096;
const MAX_STOP_TOKENS: usize = 1024;
const MAX_BIASES: usize = 4096;
const MAX_SALT_BYTES: usize = 1024;

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RequestParams {
    /// Samples of each prompt.
    #[schemars(range(min = 1, max = MAX_SAMPLES))]
    pub(crate) n: Option<usize>,
    /// Report the answer that most of the `n` samples give.
    pub(crate) vote: bool,
    /// Read a latent model's thoughts out.
    pub(crate) trace: bool,
    /// On a full-attention diffusion model this is the canvas, unless `diffusion.canvas` is smaller.
    pub(crate) max_tokens: Option<usize>,
    /// No stop token or stop string ends the reply sooner.
    pub(crate) min_tokens: usize,

    /// Signed or not, of 64 bits.
    #[schemars(with = "Option<i128>")]
    pub(crate) seed: Option<Number>,
    /// 0 is greedy.
    #[schemars(range(min = 0, max = 2))]
    pub(crate) temperature: Option<f32>,
    #[schemars(range(min = 0, max = 1))]
    pub(crate) top_p: Option<f32>,
    /// 0 or -1 keeps all tokens.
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
    /// From token ids to biases of -100 to 100.
    #[schemars(with = "BTreeMap<u32, f32>")]
    pub(crate) logit_bias: BTreeMap<String, f32>,

    #[serde(deserialize_with = "one_or_many")]
    #[schemars(with = "Strings")]
    pub(crate) stop: Vec<String>,
    #[schemars(length(max = MAX_STOP_TOKENS))]
    pub(crate) stop_token_ids: Vec<u32>,
    pub(crate) ignore_eos: bool,
    pub(crate) include_stop_str_in_output: bool,
    pub(crate) add_special_tokens: Option<bool>,
    pub(crate) skip_special_tokens: Option<bool>,

    pub(crate) response_format: Option<ResponseFormat>,
    pub(crate) structured_outputs: StructuredOutputs,
    // The older names of `structured_outputs.json`, `regex` and `choice`.
    pub(crate) guided_json: Option<Value>,
    pub(crate) guided_regex: String,
    pub(crate) guided_choice: Vec<String>,

    /// Requests share cached prompts only if they have the same salt.
    #[schemars(length(max = MAX_SALT_BYTES))]
    pub(crate) cache_salt: String,
    /// Among requests that wait, the lowest is admitted first.
    pub(crate) priority: i64,

    pub(crate) reasoning_effort: Option<Effort>,
    pub(crate) diffusion: Option<Diffusion>,
    pub(crate) latent: Option<Latent>,
    pub(crate) depth: Depth,
    // Aliases of `depth.loops`, `depth.min_loops` and `depth.threshold`.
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

    /// Only what bears on the likelihood of a given text.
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

    pub(super) fn samples(&self) -> Result<usize, ServiceError> {
        check_range("n", self.n.unwrap_or(1), 1..=MAX_SAMPLES)
    }

    pub(super) fn sampling(&self, defaults: &SamplingDefaults) -> Result<Sampling, ServiceError> {
        let temperature =
            self.temperature.map(|value| check_range("temperature", value, 0.0..=2.0));
        let top_k = self.top_k.or(defaults.top_k).unwrap_or(0);
        if top_k < -1 {
            return Err(ServiceError::invalid(
                "top_k",
                "must be positive, or 0 or -1 to keep all tokens",
            ));
        }

        let mut sampling = Sampling::default();
        let beams = self.diffusion.as_ref().and_then(|diffusion| diffusion.beams);
        sampling.temperature =
            temperature.transpose()?.or(defaults.temperature(beams)).unwrap_or(1.0);
        sampling.top_p = self.top_p.or(defaults.top_p).unwrap_or(1.0);
        sampling.top_k = top_k.try_into().unwrap_or(0);
        sampling.min_p = self.min_p.or(defaults.min_p).unwrap_or(0.0);
        sampling.repetition_penalty =
            self.repetition_penalty.or(defaults.repetition_penalty).unwrap_or(1.0);
        sampling.presence_penalty =
            check_range("presence_penalty", self.presence_penalty, -2.0..=2.0)?;
        sampling.frequency_penalty =
            check_range("frequency_penalty", self.frequency_penalty, -2.0..=2.0)?;
        at_most("logit_bias", self.logit_bias.len(), MAX_BIASES)?;
        // "9" and "09" are one token.
        let biases: BTreeMap<_, _> = self.logit_bias.iter().map(bias).collect::<Result<_, _>>()?;
        sampling.logit_bias = biases.into_iter().collect();
        sampling.seed = self.seed.as_ref().map(parse_seed).transpose()?;
        Ok(sampling)
    }

    pub(super) fn stop_token_ids(&self) -> Result<Vec<u32>, ServiceError> {
        at_most("stop_token_ids", self.stop_token_ids.len(), MAX_STOP_TOKENS)?;
        Ok(self.stop_token_ids.clone())
    }

    pub(super) fn stop_strings(&self) -> Result<StopStrings, ServiceError> {
        at_most("stop", self.stop.len(), MAX_STOP_STRINGS)?;
        if !self.stop.iter().all(|string| (1..=MAX_STOP_BYTES).contains(&string.len())) {
            return Err(ServiceError::invalid(
                "stop",
                format!("a string has 1 to {MAX_STOP_BYTES} bytes"),
            ));
        }
        Ok(StopStrings::new(&self.stop, self.include_stop_str_in_output))
    }

    pub(super) fn cache_salt(&self) -> Result<String, ServiceError> {
        if self.cache_salt.len() > MAX_SALT_BYTES {
            return Err(ServiceError::invalid(
                "cache_salt",
                format!("has at most {MAX_SALT_BYTES} bytes"),
            ));
        }
        Ok(self.cache_salt.clone())
    }

    /// The `depth` object with its aliases folded in.
    pub(super) fn depth(&self) -> Result<Depth, ServiceError> {
        let mut depth = self.depth.clone();
        fold("max_loops", self.max_loops, "loops", &mut depth.loops)?;
        fold("min_loops", self.min_loops, "min_loops", &mut depth.min_loops)?;
        fold("exit_threshold", self.exit_threshold, "threshold", &mut depth.threshold)?;
        Ok(depth)
    }
}

pub(crate) fn check_range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, ServiceError> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (low, high) = range.into_inner();
    Err(ServiceError::invalid(field, format!("must be from {low} to {high}, not {value}")))
}

pub(super) fn at_most(field: &str, entries: usize, most: usize) -> Result<(), ServiceError> {
    if entries > most {
        return Err(ServiceError::invalid(
            field,
            format!("takes at most {most} entries, not {entries}"),
        ));
    }
    Ok(())
}

fn bias((id, &bias): (&String, &f32)) -> Result<(u32, f32), ServiceError> {
    let id = id
        .parse()
        .map_err(|_| ServiceError::invalid("logit_bias", "its keys must be token ids"))?;
    Ok((id, check_range("logit_bias", bias, -100.0..=100.0)?))
}

/// Clients send both signed and unsigned seeds.
pub(crate) fn parse_seed(number: &Number) -> Result<u64, ServiceError> {
    let seed = number.as_u64().or(number.as_i64().map(i64::cast_unsigned));
    seed.ok_or_else(|| ServiceError::invalid("seed", "must be a 64-bit integer"))
}

fn fold<T: PartialEq>(
    alias: &str,
    value: Option<T>,
    key: &str,
    slot: &mut Option<T>,
) -> Result<(), ServiceError> {
    match (value, &slot) {
        (Some(value), Some(other)) if value != *other => {
            return Err(ServiceError::invalid(alias, format!("contradicts depth.{key}")));
        }
        (Some(value), _) => *slot = Some(value),
        (None, _) => {}
    }
    Ok(())
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string or a list of strings")]
enum Strings {
    One(String),
    Many(Vec<String>),
}

fn one_or_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    Ok(match Strings::deserialize(input)? {
        Strings::One(string) => vec![string],
        Strings::Many(strings) => strings,
    })
}
