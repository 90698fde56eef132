//! SMDM, from "Scaling up Masked Diffusion Models on Text": Llama's layers under Lit-GPT's names.
//! The published files have no config. The `config.json` that a user writes for them names one of
//! the authors' sizes, or spells the sizes out.

use gyre_kernels::Activation;

use super::tokenizers::TINYLLAMA;
use super::{Family, deinterleave_qkv, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind};

pub(super) const SMDM: Family =
    Family { name: "smdm", model_types: &["smdm"], tokenizer_class: None, build };

/// One of the sizes that the authors trained.
#[derive(Clone, Copy)]
struct SmdmSize {
    num_layers: usize,
    num_heads: usize,
    hidden_size: usize,
}

const PRESETS: [(&str, SmdmSize); 3] = [
    ("170M", SmdmSize { num_layers: 18, num_heads: 12, hidden_size: 768 }),
    ("336M", SmdmSize { num_layers: 20, num_heads: 16, hidden_size: 1024 }),
    ("1028M", SmdmSize { num_layers: 20, num_heads: 14, hidden_size: 1792 }),
];

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let config = files.config;
    let preset = config.has("preset").then(|| config.choice("preset", "", &PRESETS)).transpose()?;

    config.refuse(&["num_key_value_heads|n_kv_heads", "head_dim"])?;
    let hidden_size = config.size("n_embd", preset.map(|size| size.hidden_size))?;
    let heads = read_heads(config, "n_head", preset.map(|size| size.num_heads), hidden_size)?;
    let intermediate_size = config.size("intermediate_size", 4 * hidden_size)?;
    let max_positions = config.size("max_position_embeddings", 2048)?;
    let (rope, context) = rope::read(config, heads.head_size, max_positions, RopeDefaults::LLAMA)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    // The mask's id follows those of the text tokens. It has a row in the embedding, but none in
    // the head.
    let text_tokens = config.size("vocab_size", 32000)?;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, hidden_size, NormKind::Rms, 1e-5)
    };

    let embedding = manifest.table("transformer.wte", text_tokens + 1, hidden_size);
    manifest.section = Section::Core;
    let num_layers = config.count("n_layer", preset.map(|size| size.num_layers))?;
    let core = (0..num_layers).map(|layer| {
        let prefix = format!("transformer.h.{layer}");
        let fused =
            manifest.tensor(format!("{prefix}.attn.attn.weight"), &[3 * hidden_size, hidden_size]);
        let parts = deinterleave_qkv(&fused, heads);
        let qkv = manifest.assemble(MatrixSpec { parts, ..MatrixSpec::default() });
        let mut linear =
            |maps: &[_], inputs, layout| manifest.linear(&prefix, maps, inputs, layout);
        let attention = Attention::new(
            &attention_config,
            qkv,
            linear(&[("attn.proj", hidden_size)], hidden_size, LinearLayout::PLAIN),
        );
        let mlp = Mlp {
            up: linear(
                &[("mlp.swiglu.w1", intermediate_size), ("mlp.swiglu.w2", intermediate_size)],
                hidden_size,
                LinearLayout::GATED,
            ),
            activation: Activation::Silu,
            down: linear(&[("mlp.swiglu.w3", hidden_size)], intermediate_size, LinearLayout::PLAIN),
        };
        let norms = [1, 2].map(|n| norm(manifest, format!("{prefix}.norm_{n}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();

    manifest.section = Section::Head;
    let table = manifest.tensor("lm_head.weight", &[text_tokens, hidden_size]);
    // The head needs a row for the mask. Any row will do, since a bias of minus infinity bans it.
    let bias = manifest.derive([1, text_tokens + 1], [], move |[]| {
        [vec![0.0; text_tokens], vec![f32::NEG_INFINITY]].concat()
    });
    let parts = vec![table.clone(), table.rows(0..1)];
    let head =
        manifest.assemble(MatrixSpec { parts, bias: vec![bias], ..MatrixSpec::default() }).matrix;
    let shape = NetworkShape { hidden_size, vocab_size: text_tokens + 1, context };
    let transformer =
        Transformer::plain(shape, embedding, core, norm(manifest, "transformer.ln_f".into()), head);
    let defaults =
        FamilyDefaults { tokenizer: TINYLLAMA.of_size(text_tokens), ..FamilyDefaults::NONE };
    let transformer = Transformer { defaults, ..transformer };
    DenoiserConfig::new(DiffusionDefaults::Confident)
        .build(files, manifest, transformer, Some(text_tokens as u32))
        .map(Network::Diffusion)
}
