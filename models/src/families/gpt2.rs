//! GPT-2: learned positions, LayerNorm, and matrices stored [in, out]. DiffuGPT, from "Scaling
//! Diffusion Language Models via Adaptation from Autoregressive Models", is the same as a denoiser.

use super::{Family, read_heads};
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, Section};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind};
use crate::source::config::JsonConfig;

pub(super) const GPT2: Family = Family {
    name: "gpt2",
    model_types: &["gpt2"],
    tokenizer_class: Some("GPT2Tokenizer"),
    build: build_gpt2,
};

pub(super) const DIFFUGPT: Family =
    Family { name: "diffugpt", model_types: &[], tokenizer_class: None, build: build_diffugpt };

const GPT2_VOCAB_SIZE: usize = 50257;

fn build_gpt2(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    Ok(Network::causal(gpt2(files.config, manifest)?))
}

pub(super) fn gpt2(config: &JsonConfig, manifest: &mut Manifest) -> Result<Transformer> {
    let vocab_size = config.size("vocab_size", GPT2_VOCAB_SIZE)?;
    transformer(config, manifest, vocab_size, "transformer.wte", "transformer")
}

/// DiffuGPT's config is plain GPT-2's, so only the names of its tensors tell them apart.
pub(super) fn is_diffugpt(files: &ModelFiles) -> bool {
    files.tensors.names().any(|name| name.starts_with("denoise_model.wpe."))
}

fn build_diffugpt(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let listed_vocab_size = files.config.size("vocab_size", GPT2_VOCAB_SIZE)?;
    // The larger model appends its mask to the vocabulary; the smaller reuses a rare token.
    let table = files.tensors.find("embed_tokens.weight").or(files.tensors.find("lm_head.weight"));
    let stored_vocab_size = table.and_then(|(_, entry)| entry.shape.first().copied());
    let appends_mask = stored_vocab_size == Some(listed_vocab_size + 1);
    let vocab_size = listed_vocab_size + usize::from(appends_mask);
    let mask = if vocab_size == GPT2_VOCAB_SIZE { 10541 } else { vocab_size as u32 - 1 };
    let transformer =
        transformer(files.config, manifest, vocab_size, "embed_tokens", "denoise_model")?;
    let mut denoiser =
        DenoiserConfig { shift: true, ..DenoiserConfig::new(DiffusionDefaults::Ancestral) };
    denoiser.tokens.opening = Some(files.config.get("bos_token_id", GPT2_VOCAB_SIZE as u32 - 1)?);
    denoiser.build(files, manifest, transformer, Some(mask)).map(Network::Diffusion)
}

/// GPT-2's layers. `table` names the embedding, and `body_module` holds all else but the head.
fn transformer(
    config: &JsonConfig,
    manifest: &mut Manifest,
    vocab_size: usize,
    table: &str,
    body_module: &str,
) -> Result<Transformer> {
    let hidden_size = config.size("n_embd|hidden_size", 768)?;
    let shape = NetworkShape {
        hidden_size,
        vocab_size,
        context: config.size("n_positions|max_position_embeddings|n_ctx", 1024)?,
    };
    let heads = read_heads(config, "n_head|num_attention_heads", Some(12), hidden_size)?;
    let attention_config = AttentionConfig::new(heads, None);
    let intermediate_size = config.size("n_inner", 4 * hidden_size)?;
    let activation = config.activation("activation_function", "gelu_new")?;
    let scaled = config.flag("scale_attn_weights", true)?;
    let scaled_by_layer = config.flag("scale_attn_by_inverse_layer_idx", false)?;
    let eps = config.positive("layer_norm_epsilon", 1e-5)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, hidden_size, NormKind::Layer, eps)
    };
    let layout = LinearLayout { bias: true, transposed: true, gated: false };
    let qkv_size = attention_config.qkv_sizes().iter().sum();

    let embedding = manifest.table(table, shape.vocab_size, hidden_size);
    let positions = manifest.table(&format!("{body_module}.wpe"), shape.context, hidden_size);
    manifest.section = Section::Core;
    let core = (0..config.count("n_layer|num_hidden_layers", 12)?).map(|layer| {
        let prefix = format!("{body_module}.h.{layer}");
        let mut linear =
            |name, outputs, inputs| manifest.linear(&prefix, &[(name, outputs)], inputs, layout);
        let qkv = linear("attn.c_attn", qkv_size, hidden_size);
        let output = linear("attn.c_proj", hidden_size, attention_config.output_size());
        let mlp = Mlp {
            up: linear("mlp.c_fc", intermediate_size, hidden_size),
            activation,
            down: linear("mlp.c_proj", hidden_size, intermediate_size),
        };
        let mut attention = Attention::new(&attention_config, qkv, output);
        if !scaled {
            attention.scale = 1.0;
        }
        if scaled_by_layer {
            attention.scale /= layer as f32 + 1.0;
        }
        let norms = ["ln_1", "ln_2"].map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();
    let head = manifest.head("lm_head", embedding, config.flag("tie_word_embeddings", true)?);
    let transformer = Transformer::plain(
        shape,
        embedding,
        core,
        norm(manifest, format!("{body_module}.ln_f")),
        head,
    );
    Ok(Transformer { position_table: Some(positions), ..transformer })
}
