//! GPT-2: learned positions, LayerNorm, and matrices stored [in, out]. DiffuGPT, from "Scaling
//! Diffusion Language Models via Adaptation from Autoregressive Models", is the same as a denoiser.

use super::{Files, heads, qkv_sizes};
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults};
use crate::architecture::network::{Attention, Block, FeedForward, Mlp, Network, NormKind, Shape};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section, Style};
use crate::source::config::JsonConfig;

const VOCAB: usize = 50257;

pub(super) fn build(Files { config, .. }: Files, manifest: &mut Manifest) -> Result<Network> {
    let vocab = config.size("vocab_size", VOCAB)?;
    network(config, manifest, vocab, "transformer.wte", "transformer")
}

/// Its config is plain GPT-2's.
pub(super) fn is_diffugpt(files: &Files) -> bool {
    files.tensors.names().any(|name| name.starts_with("denoise_model.wpe."))
}

pub(super) fn build_diffugpt(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let listed = files.config.size("vocab_size", VOCAB)?;
    // The larger model appends its mask to the vocabulary; the smaller reuses a rare token.
    let table = files.tensors.find("embed_tokens.weight").or(files.tensors.find("lm_head.weight"));
    let vocab =
        listed + usize::from(table.is_some_and(|(_, e)| e.shape.first() == Some(&(listed + 1))));
    let mask = if vocab == VOCAB { 10541 } else { vocab as u32 - 1 };
    let network = network(files.config, manifest, vocab, "embed_tokens", "denoise_model")?;
    let mut denoiser =
        DenoiserConfig { shift: true, ..DenoiserConfig::new(DiffusionDefaults::Ancestral) };
    denoiser.tokens.opening = Some(files.config.get("bos_token_id", VOCAB as u32 - 1)?);
    denoiser.install(files, manifest, network, Some(mask))
}

fn network(
    config: &JsonConfig,
    manifest: &mut Manifest,
    vocab: usize,
    table: &str,
    body: &str,
) -> Result<Network> {
    let width = config.size("n_embd|hidden_size", 768)?;
    let shape = Shape {
        width,
        vocab,
        context: config.size("n_positions|max_position_embeddings|n_ctx", 1024)?,
        heads: heads(config, "n_head|num_attention_heads", Some(12), width)?,
        rope: None,
    };
    let (inner, activation) =
        (config.size("n_inner", 4 * width)?, config.activation("activation_function", "gelu_new")?);
    let (scaled, by_depth) = (
        config.flag("scale_attn_weights", true)?,
        config.flag("scale_attn_by_inverse_layer_idx", false)?,
    );
    let eps = config.positive("layer_norm_epsilon", 1e-5)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, width, NormKind::Layer, eps)
    };
    let (style, sizes) =
        (Style { bias: true, transposed: true, gated: false }, qkv_sizes(shape.heads));

    let embedding = manifest.table(table, shape.vocab, width);
    let positions = manifest.table(&format!("{body}.wpe"), shape.context, width);
    manifest.section = Section::Core;
    let core = (0..config.count("n_layer|num_hidden_layers", 12)?).map(|layer| {
        let prefix = format!("{body}.h.{layer}");
        let mut linear =
            |name, outputs, inputs| manifest.linear(&prefix, &[(name, outputs)], inputs, style);
        let (input, output) = (
            linear("attn.c_attn", sizes.iter().sum(), width),
            linear("attn.c_proj", width, sizes[0]),
        );
        let mlp = Mlp {
            up: linear("mlp.c_fc", inner, width),
            activation,
            down: linear("mlp.c_proj", width, inner),
        };
        let mut attention = Attention::new(shape.heads, input, output);
        attention.scale = if scaled { attention.scale } else { 1.0 }
            / if by_depth { layer as f32 + 1.0 } else { 1.0 };
        let norms = ["ln_1", "ln_2"].map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();
    let head = manifest.head("lm_head", embedding, config.flag("tie_word_embeddings", true)?);
    let network =
        Network::plain(shape, embedding, core, norm(manifest, format!("{body}.ln_f")), head);
    Ok(Network { positions: Some(positions), ..network })
}
