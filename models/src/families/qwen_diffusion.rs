//! Qwen models that were trained on to fill in masks: Dream, SDAR, and dLLM's A2D conversions.

use super::Files;
use super::qwen::{qwen2, qwen3};
use crate::defaults::FamilyDefaults;
use crate::denoiser::{Custom, Denoiser, Visibility};
use crate::error::Result;
use crate::manifest::Manifest;
use crate::network::Network;

/// The context that Dream's authors give. Its config keeps Qwen2.5's 131,072 positions.
const DREAM_TRAINED_CONTEXT: usize = 2048;

/// dLLM's samplers are greedy.
const A2D_DEFAULTS: FamilyDefaults =
    FamilyDefaults { temperature: Some(0.0), ..FamilyDefaults::NONE };

pub(super) fn build_dream(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = qwen2(files.config, manifest)?;
    let mut denoiser = Denoiser { shift: true, ..Denoiser::new(Custom::Dream) };
    denoiser.tokens.trained_context = Some(DREAM_TRAINED_CONTEXT);
    denoiser.install(files, manifest, network, None)
}

pub(super) fn build_sdar(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = qwen3(files.config, manifest)?;
    let visibility = Visibility::Blocks { size: 4, after_prompt: false };
    // The published tokenizers spell this token in two ways.
    let mask = Some(151669).filter(|&mask| (mask as usize) < network.shape.vocab);
    Denoiser { visibility, ..Denoiser::new(Custom::Threshold) }
        .install(files, manifest, network, mask)
}

pub(super) fn build_a2d_qwen2(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = Network { defaults: A2D_DEFAULTS, ..qwen2(files.config, manifest)? };
    a2d(&files)?.install(files, manifest, network, None)
}

pub(super) fn build_a2d_qwen3(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let network = Network { defaults: A2D_DEFAULTS, ..qwen3(files.config, manifest)? };
    a2d(&files)?.install(files, manifest, network, None)
}

/// The two kinds of A2D checkpoint have the same config, and differ only in name.
fn a2d(Files { config, diffusion, .. }: &Files) -> Result<Denoiser> {
    let path = std::path::absolute(config.path()).unwrap_or_default();
    let path = path.to_string_lossy().to_lowercase();
    let visibility = match (path.rfind("mdlm"), path.rfind("bd3lm")) {
        (None, None) if !diffusion.has("visibility") => {
            let problem =
                "is needed: \"full\" for an mdlm checkpoint, or \"block_causal\" for a bd3lm one";
            return Err(diffusion.error("visibility", problem));
        }
        (full, blocks) if full > blocks && !diffusion.has("visibility") => Visibility::Full,
        _ => Visibility::Blocks { size: 32, after_prompt: true },
    };
    Ok(Denoiser { visibility, ..Denoiser::new(Custom::Blockwise) })
}
