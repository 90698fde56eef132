//! Qwen models that were trained on to fill in masks: Dream, SDAR, and dLLM's A2D conversions.

use super::Files;
use super::qwen::{qwen2, qwen3};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults, FastPreset, Visibility};
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::name::model_names;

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

pub(super) fn build_dream(files: Files, manifest: &mut Manifest) -> Result<Network> {
    // DreamReasoner has Dream's `model_type`, but other layers, no shift, and attention by blocks.
    let classes: Vec<String> = files.config.get("architectures", Vec::new())?;
    if classes.iter().any(|class| class == "DreamForCausalLM") {
        files.config.refuse(&["block_size"])?;
    }
    let network = qwen2(files.config, manifest)?;
    let mut denoiser = DenoiserConfig {
        shift: true,
        usual_canvas: DREAM_CANVAS,
        ranks_by_processed_scores: true,
        fast_preset: Some(FastPreset::FAST_DLLM),
        ..DenoiserConfig::new(DiffusionDefaults::Dream)
    };
    denoiser.tokens.trained_context = Some(DREAM_TRAINED_CONTEXT);
    denoiser.install(files, manifest, network, None)
}

pub(super) fn build_sdar(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = qwen3(files.config, manifest)?;
    let visibility = Visibility::Blocks { size: 4, after_prompt: false };
    // The published tokenizers spell this token in two ways, and not all give it its role.
    let mask = Some(151669).filter(|&mask| (mask as usize) < network.shape.vocab);
    DenoiserConfig { visibility, ..DenoiserConfig::new(DiffusionDefaults::Threshold) }
        .install(files, manifest, network, mask)
}

pub(super) fn build_a2d_qwen2(mut files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = Network { defaults: A2D_DEFAULTS, ..qwen2(files.config, manifest)? };
    a2d(&mut files)?.install(files, manifest, network, None)
}

pub(super) fn build_a2d_qwen3(mut files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = Network { defaults: A2D_DEFAULTS, ..qwen3(files.config, manifest)? };
    a2d(&mut files)?.install(files, manifest, network, None)
}

/// The two kinds of A2D checkpoint have the same config, and differ only in name.
fn a2d(Files { config, diffusion, notes, .. }: &mut Files) -> Result<DenoiserConfig> {
    let denoiser = |visibility| DenoiserConfig {
        visibility,
        ..DenoiserConfig::new(DiffusionDefaults::Blockwise)
    };
    if diffusion.has("visibility") {
        // `install` applies the operator's choice, and takes from here only the blocks' layout.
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
