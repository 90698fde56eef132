//! Qwen models that were trained on to fill in masks: Dream, SDAR, and dLLM's A2D conversions.

use super::Family;
use super::qwen::{qwen2, qwen3};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults, FastPreset, Visibility};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::name::model_names;

pub(super) const DREAM: Family = Family {
    name: "dream",
    model_types: &["Dream", "DreamOn"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_dream,
};

pub(super) const A2D_QWEN2: Family = Family {
    name: "a2d-qwen2",
    model_types: &["a2d-qwen2"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_a2d_qwen2,
};

pub(super) const A2D_QWEN3: Family = Family {
    name: "a2d-qwen3",
    model_types: &["a2d-qwen3"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_a2d_qwen3,
};

pub(super) const SDAR: Family = Family {
    name: "sdar",
    model_types: &["sdar"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_sdar,
};

/// The context that Dream's authors give. Its config keeps Qwen2.5's 131,072 positions.
const DREAM_TRAINED_CONTEXT: usize = 2048;

/// The canvas of Dream's chat example, and the steps of its `generation_config.json`.
const DREAM_CANVAS: usize = 512;

/// dLLM's samplers are greedy. Its models keep Qwen's chat template, but were trained with the
/// think block left empty.
const A2D_DEFAULTS: FamilyDefaults = FamilyDefaults {
    temperature: Some(0.0),
    template_variables: &[("enable_thinking", false)],
    ..FamilyDefaults::NONE
};

/// The attention of A2D's bd3lm checkpoints.
const A2D_BLOCKS: Visibility = Visibility::Blocks { size: 32, after_prompt: true };

fn build_dream(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    // DreamReasoner has Dream's `model_type`, but other layers, no shift, and attention by blocks.
    let classes: Vec<String> = files.config.get("architectures", Vec::new())?;
    if classes.iter().any(|class| class == "DreamForCausalLM") {
        files.config.refuse(&["block_size"])?;
    }
    let transformer = qwen2(files.config, manifest)?;
    let mut denoiser = DenoiserConfig {
        shift: true,
        usual_canvas: DREAM_CANVAS,
        ranks_by_processed_scores: true,
        fast_preset: Some(FastPreset::FAST_DLLM),
        ..DenoiserConfig::new(DiffusionDefaults::EntropyTimestep)
    };
    denoiser.tokens.trained_context = Some(DREAM_TRAINED_CONTEXT);
    denoiser.build(files, manifest, transformer, None).map(Network::Diffusion)
}

fn build_sdar(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let transformer = qwen3(files.config, manifest)?;
    let visibility = Visibility::Blocks { size: 4, after_prompt: false };
    // The published tokenizers spell the mask in two ways, and not all of them name it as
    // `mask_token`, so its usual id is the fallback.
    let mask = Some(151669).filter(|&mask| (mask as usize) < transformer.shape.vocab_size);
    DenoiserConfig { visibility, ..DenoiserConfig::new(DiffusionDefaults::Threshold) }
        .build(files, manifest, transformer, mask)
        .map(Network::Diffusion)
}

fn build_a2d_qwen2(mut files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let transformer = Transformer { defaults: A2D_DEFAULTS, ..qwen2(files.config, manifest)? };
    a2d(&mut files)?.build(files, manifest, transformer, None).map(Network::Diffusion)
}

fn build_a2d_qwen3(mut files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let transformer = Transformer { defaults: A2D_DEFAULTS, ..qwen3(files.config, manifest)? };
    a2d(&mut files)?.build(files, manifest, transformer, None).map(Network::Diffusion)
}

/// The settings of an A2D checkpoint. Its two kinds, mdlm and bd3lm, have the same config, so only
/// the model's name or `gyre.json` tells which attention it was trained with.
fn a2d(ModelFiles { config, diffusion, notes, .. }: &mut ModelFiles) -> Result<DenoiserConfig> {
    let denoiser = |visibility| DenoiserConfig {
        visibility,
        ..DenoiserConfig::new(DiffusionDefaults::Blockwise)
    };
    if diffusion.has("visibility") {
        // `DenoiserConfig::build` applies the visibility in `gyre.json`. If that is by blocks, it
        // takes their size and alignment from here.
        return Ok(denoiser(A2D_BLOCKS));
    }
    for name in model_names(&config.path().with_file_name("")) {
        let lowercase = name.to_lowercase();
        // A name such as `mdlm-to-bd3lm` ends with what the model has become.
        let (kind, attention, visibility) =
            match (lowercase.rfind("mdlm"), lowercase.rfind("bd3lm")) {
                (None, None) => continue,
                (mdlm, bd3lm) if mdlm > bd3lm => ("mdlm", "full", Visibility::Full),
                _ => ("bd3lm", "block_causal", A2D_BLOCKS),
            };
        notes.push(format!(
            "using {attention} attention, because the name {name:?} says {kind}; \
             `diffusion.visibility` in gyre.json overrides that"
        ));
        return Ok(denoiser(visibility));
    }
    let problem = "is needed, because the model's name does not say which kind it is: \
                   \"full\" for an mdlm checkpoint, or \"block_causal\" for a bd3lm one";
    Err(diffusion.error("visibility", problem))
}
