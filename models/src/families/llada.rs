//! LLaDA, from "Large Language Diffusion Models": Llama's layers under OLMo's names, with no
//! causal mask.

use gyre_kernels::{Activation, ElementType};

use super::{Files, heads, qkv_sizes};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults, FastPreset};
use crate::architecture::network::{Attention, Block, FeedForward, Mlp, Network, NormKind, Shape};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section, Style};
use crate::layers::rope::{self, Conventions};

/// The only variant that was published, of the many that its code can build.
const VARIANT: [(&str, &str); 3] =
    [("block_type", "llama"), ("activation_type", "silu"), ("layer_norm_type", "rms")];

/// Its authors' sampler is greedy. Its config does not say that its weights are bf16.
const DEFAULTS: FamilyDefaults =
    FamilyDefaults { temperature: Some(0.0), stored_as: ElementType::Bf16, ..FamilyDefaults::NONE };

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let config = files.config;
    config.refuse(&[
        "alibi",
        "attention_layer_norm",
        "bias_for_layer_norm",
        "clip_qkv",
        "include_bias",
        "include_qkv_bias",
        "input_emb_norm",
        "multi_query_attention",
        "num_experts",
        "scale_logits",
    ])?;
    for (key, value) in VARIANT {
        config.choice(key, value, &[(value, ())])?;
    }
    for key in ["rope", "rope_full_precision", "layer_norm_with_affine"] {
        if !config.flag(key, true)? {
            return Err(config.error(key, "is false, which is not supported"));
        }
    }
    config.within("block_group_size", Some(1), 1, 1)?;

    let width = config.size("d_model", None)?;
    let inner = config.size("mlp_hidden_size", width * config.count("mlp_ratio", 4)?)?;
    let heads = heads(config, "n_heads", None, width)?;
    let conventions = Conventions { base: 1e4, share: 1.0, interleaved: false };
    let (rope, context) = rope::read(
        config,
        heads.head_size,
        config.size("max_sequence_length", 1024)?,
        conventions,
    )?;
    let vocab = config.size("embedding_size|vocab_size", None)?;
    let eps = config.positive("rms_norm_eps", 1e-5)? as f32;
    let norm =
        |manifest: &mut Manifest, module: String| manifest.norm(&module, width, NormKind::Rms, eps);

    let embedding = manifest.table("model.transformer.wte", vocab, width);
    manifest.section = Section::Core;
    let core = (0..config.count("n_layers", None)?).map(|layer| {
        let (prefix, [q, k, v]) = (format!("model.transformer.blocks.{layer}"), qkv_sizes(heads));
        let mut linear = |maps: &[_], inputs, gated| {
            manifest.linear(&prefix, maps, inputs, Style { gated, ..Style::default() })
        };
        let input = linear(&[("q_proj", q), ("k_proj", k), ("v_proj", v)], width, false);
        let attention = Attention::new(heads, input, linear(&[("attn_out", width)], q, false));
        let mlp = Mlp {
            up: linear(&[("ff_proj", inner), ("up_proj", inner)], width, true),
            activation: Activation::Silu,
            down: linear(&[("ff_out", width)], inner, false),
        };
        let norms = ["attn_norm", "ff_norm"].map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();
    let head =
        manifest.head("model.transformer.ff_out", embedding, config.flag("weight_tying", true)?);
    let shape = Shape { width, vocab, context, heads, rope: Some(rope) };
    let network = Network::plain(
        shape,
        embedding,
        core,
        norm(manifest, "model.transformer.ln_f".into()),
        head,
    );
    let network = Network { defaults: DEFAULTS, ..network };
    let denoiser = DenoiserConfig {
        fast_preset: Some(FastPreset::FAST_DLLM),
        ..DenoiserConfig::new(DiffusionDefaults::Blockwise)
    };
    denoiser.install(files, manifest, network, None)
}
