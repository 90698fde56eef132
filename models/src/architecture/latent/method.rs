//! From the keys of `latent` in `gyre.json` to a method and its settings.

use super::{LatentConfig, LatentInfo, LatentMethod};
use crate::error::Result;
use crate::source::config::JsonConfig;

/// The families that a latent model may be built on, by `model_type`.
pub(super) const BACKBONES: [&str; 5] = ["gpt2", "gpt_neox", "llama", "qwen2", "qwen3"];
/// The keys that PonderLM's training adds to `config.json`.
const PONDER_KEYS: &str = "num_latent_thoughts|num_jacobi_iterations|more_iterations|\
                           recurrent_model|scale_embeds|interpolation";
const QUESTION: &str = "{question}";
const MAX_STEPS: usize = 1 << 16;

/// The method, if the model has one. PonderLM-2's weights would load as a plain model's and then
/// talk nonsense, so any trace of it in the config counts.
pub(super) fn recognise(latent: &JsonConfig, config: &JsonConfig) -> Result<Option<LatentMethod>> {
    let model_type = config.get("model_type", String::new())?;
    let is_backbone = BACKBONES.contains(&model_type.as_str());
    if let Some(method) = latent.optional("method")? {
        if !is_backbone {
            let problem =
                format_args!("is {model_type:?}; a latent model needs {}", BACKBONES.join(", "));
            return Err(config.error("model_type", problem));
        }
        return Ok(Some(method));
    }
    if is_ponderlm2(config)? {
        return Ok(Some(LatentMethod::PonderLm2));
    }
    if latent.is_empty() { Ok(None) } else { Err(latent.error("method", "is missing")) }
}

/// Whether `config.json` has the keys that PonderLM-2's training adds.
pub(super) fn is_ponderlm2(config: &JsonConfig) -> Result<bool> {
    let model_type = config.get("model_type", String::new())?;
    // The authors' Llama obeys this switch, and their GPT-NeoX does not.
    let switched_off = model_type == "llama" && config.optional("recurrent_model")? == Some(false);
    Ok(BACKBONES.contains(&model_type.as_str()) && config.has(PONDER_KEYS) && !switched_off)
}

/// Reads a method's settings from `latent`, the object of that name in `gyre.json`.
pub(super) fn read(
    method: LatentMethod,
    latent: &JsonConfig,
    config: &JsonConfig,
) -> Result<(LatentInfo, LatentConfig)> {
    use LatentMethod::*;
    latent.allow_only(&allowed_keys(method))?;
    let number = |file: &JsonConfig, key, default, max| {
        file.within(key, default, 0, max).map(|number| number as u32)
    };
    let (key, default) = match method {
        PonderLm2 if latent.has("steps") => ("steps", None),
        PonderLm2 if config.has("num_latent_thoughts") => {
            ("steps", Some(config.within("num_latent_thoughts", None, 0, MAX_STEPS)?))
        }
        PonderLm2 => {
            let problem = "is missing from what looks like a PonderLM-2 checkpoint; give the \
                           thoughts per token as `latent.steps` in gyre.json";
            return Err(config.error("num_latent_thoughts", problem));
        }
        Colar => ("steps|max_steps", Some(64)),
        Ltf => ("steps|max_steps", Some(32)),
        _ => ("steps", None),
    };
    let steps = number(latent, key, default, MAX_STEPS)?;
    let default_step_limit = (steps as usize).max(if method.thinks_once() { 1024 } else { 64 });
    let answer_prompt = if method == Pccot { "The answer is:" } else { "" };
    let (answer_temperature, answer_top_p, answer_top_k) = match method {
        Colar => (1.0, 0.9, 50),
        Ltf => (0.9, 0.95, 0),
        _ => (0.0, 1.0, 0),
    };
    let info = LatentInfo {
        method,
        steps,
        step_limit: latent.within(
            "step_limit",
            Some(default_step_limit),
            steps as usize,
            MAX_STEPS,
        )? as u32,
        template: method.thinks_once().then(|| template(method, latent)).transpose()?,
        answer_prompt: latent.get("answer_prompt", answer_prompt.to_owned())?,
        trims_question: method == Codi,
        start_marker: (method == Colar).then_some("###"),
        adds_bos: !matches!(method, Colar | Ltf),
        answer_temperature,
        answer_top_p,
        answer_top_k,
    };

    // A marker is required by the methods that use it.
    let read_token = |key, required: bool| {
        if required { latent.get(key, None).map(Some) } else { latent.optional(key) }
    };
    let needs_start_token = !matches!(method, PonderLm2 | Ltf);
    let end = read_token("end_token_id", method.thinks_once())?;
    let iterations = match method {
        PonderLm2 => Some(config.get("num_jacobi_iterations", 3)?),
        Pccot => None,
        _ => Some(0),
    };
    let noise = latent.get("noise", if method.is_sampled() { 1.0 } else { 0.0 })?;
    if !(0.0..=LatentConfig::MAX_NOISE).contains(&noise) {
        let problem = format_args!("is {noise}, but must be from 0 to {}", LatentConfig::MAX_NOISE);
        return Err(latent.error("noise", problem));
    }
    let latent_config = LatentConfig {
        start_token: read_token("start_token_id", needs_start_token)?,
        end_token: if latent.flag("feed_end_token", true)? { end } else { None },
        stop_token: end.filter(|_| method.is_sampled()),
        stop_temperature: latent.positive("stop_temperature", 1.0)? as f32,
        placeholder_token: read_token("latent_token_id", method == Pccot)?,
        noise,
        jacobi: method == PonderLm2
            && latent.choice("prefill", "jacobi", &[("jacobi", true), ("exact", false)])?,
        iterations: number(
            latent,
            "iterations",
            iterations,
            LatentConfig::MAX_ITERATIONS as usize,
        )?,
        math_tags: latent.optional("math_token_ids")?,
        keeps_tags: latent.flag("keep_tags", false)?,
    };
    Ok((info, latent_config))
}

/// The marker tokens that need rows in the embedding, each with the key of `latent` that names it.
pub(super) fn markers(latent_config: &LatentConfig) -> impl Iterator<Item = (&'static str, u32)> {
    let markers = [
        ("start_token_id", latent_config.start_token),
        ("end_token_id", latent_config.end_token.or(latent_config.stop_token)),
        ("latent_token_id", latent_config.placeholder_token),
        ("math_token_ids", latent_config.math_tags.map(|[open, close]| open.max(close))),
    ];
    markers.into_iter().filter_map(|(key, token)| Some((key, token?)))
}

/// The keys that `latent` may have with this method.
fn allowed_keys(method: LatentMethod) -> Vec<&'static str> {
    use LatentMethod::*;
    let mut keys = vec!["method", "checkpoint", "base_model", "lora_alpha", "steps", "step_limit"];
    if method != PonderLm2 {
        keys.extend(["start_token_id", "end_token_id"]);
    }
    if method.thinks_once() {
        keys.extend(["template", "answer_prompt"]);
    }
    if method.is_sampled() {
        keys.extend(["max_steps", "noise", "latent_scale", "stop_temperature"]);
    }
    keys.extend::<&[&str]>(match method {
        PonderLm2 => &["prefill", "iterations", "embed_scale"],
        Pccot => &["latent_token_id", "iterations", "projection"],
        Ltf => &["feed_end_token"],
        HybridCot => &["math_token_ids", "keep_tags"],
        Coconut | Codi | Colar => &[],
    });
    keys
}

/// The texts before and after a question.
fn template(method: LatentMethod, latent: &JsonConfig) -> Result<[String; 2]> {
    let usual = match method {
        LatentMethod::Coconut => "{question}\n",
        LatentMethod::Colar | LatentMethod::Ltf => {
            "Question: {question} Let's think step by step:(Thinking speed: 5)"
        }
        _ => QUESTION,
    };
    match latent.get("template", usual.to_owned())?.split(QUESTION).collect::<Vec<_>>()[..] {
        [before, after] => Ok([before.into(), after.into()]),
        _ => Err(latent.error("template", format_args!("must hold {QUESTION} once"))),
    }
}
