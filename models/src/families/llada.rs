//! LLaDA, from "Large Language Diffusion Models": Llama's layers under OLMo's names, with no
//! causal mask.

use gyre_kernels::{Activation, ElementType};

use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults, FastPreset};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind};

pub(super) const LLADA: Family =
    Family { name: "llada", model_types: &["llada"], tokenizer_class: None, build };

/// The authors' code can build many variants, of which only this one was published.
const VARIANT: [(&str, &str); 3] =
    [("block_type", "llama"), ("activation_type", "silu"), ("layer_norm_type", "rms")];

/// LLaDA's own sampler is greedy. Its weights are bf16, which its config does not say.
const DEFAULTS: FamilyDefaults =
    FamilyDefaults { temperature: Some(0.0), stored_as: ElementType::Bf16, ..FamilyDefaults::NONE };

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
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

    let hidden_size = config.size("d_model", None)?;
    let intermediate_size =
        config.size("mlp_hidden_size", hidden_size * config.count("mlp_ratio", 4)?)?;
    let heads = read_heads(config, "n_heads", None, hidden_size)?;
    let max_positions = config.size("max_sequence_length", 1024)?;
    let (rope, context) = rope::read(config, heads.head_size, max_positions, RopeDefaults::LLAMA)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    let vocab_size = config.size("embedding_size|vocab_size", None)?;
    let eps = config.positive("rms_norm_eps", 1e-5)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, hidden_size, NormKind::Rms, eps)
    };

    let embedding = manifest.table("model.transformer.wte", vocab_size, hidden_size);
    manifest.section = Section::Core;
    let core = (0..config.count("n_layers", None)?).map(|layer| {
        let prefix = format!("model.transformer.blocks.{layer}");
        let [q, k, v] = attention_config.qkv_sizes();
        let mut linear =
            |maps: &[_], inputs, layout| manifest.linear(&prefix, maps, inputs, layout);
        let qkv = linear(
            &[("q_proj", q), ("k_proj", k), ("v_proj", v)],
            hidden_size,
            LinearLayout::PLAIN,
        );
        let output = linear(&[("attn_out", hidden_size)], q, LinearLayout::PLAIN);
        let attention = Attention::new(&attention_config, qkv, output);
        let mlp = Mlp {
            up: linear(
                &[("ff_proj", intermediate_size), ("up_proj", intermediate_size)],
                hidden_size,
                LinearLayout::GATED,
            ),
            activation: Activation::Silu,
            down: linear(&[("ff_out", hidden_size)], intermediate_size, LinearLayout::PLAIN),
        };
        let norms = ["attn_norm", "ff_norm"].map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();
    let head =
        manifest.head("model.transformer.ff_out", embedding, config.flag("weight_tying", true)?);
    let shape = NetworkShape { hidden_size, vocab_size, context };
    let final_norm = norm(manifest, "model.transformer.ln_f".into());
    let mut transformer = Transformer::plain(shape, embedding, core, final_norm, head);
    transformer.defaults = DEFAULTS;
    let denoiser = DenoiserConfig {
        fast_preset: Some(FastPreset::FAST_DLLM),
        ..DenoiserConfig::new(DiffusionDefaults::Blockwise)
    };
    denoiser.build(files, manifest, transformer, None).map(Network::Diffusion)
}
