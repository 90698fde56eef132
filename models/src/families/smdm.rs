//! SMDM, from "Scaling up Masked Diffusion Models on Text": Llama's layers under Lit-GPT's names.
//! Its files have no config, so ours names one of the authors' sizes, or spells the sizes out.

use gyre_kernels::Activation;

use super::tokenizers::TINYLLAMA;
use super::{Files, heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{DenoiserConfig, DiffusionDefaults};
use crate::architecture::network::{Attention, Block, FeedForward, Mlp, Network, NormKind, Shape};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Style};
use crate::layers::rope::{self, Conventions};

/// Layers, heads and width.
const PRESETS: [(&str, [usize; 3]); 3] =
    [("170M", [18, 12, 768]), ("336M", [20, 16, 1024]), ("1028M", [20, 14, 1792])];

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let config = files.config;
    let preset = config.has("preset").then(|| config.choice("preset", "", &PRESETS)).transpose()?;
    let usual = |index: usize| preset.map(|sizes| sizes[index]);
    config.refuse(&["num_key_value_heads|n_kv_heads", "head_dim"])?;
    let width = config.size("n_embd", usual(2))?;
    let (heads, inner) =
        (heads(config, "n_head", usual(1), width)?, config.size("intermediate_size", 4 * width)?);
    let conventions = Conventions { base: 1e4, share: 1.0, interleaved: false };
    let (rope, context) = rope::read(
        config,
        heads.head_size,
        config.size("max_position_embeddings", 2048)?,
        conventions,
    )?;
    // The mask comes after these, with an embedding but no logit.
    let words = config.size("vocab_size", 32000)?;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, width, NormKind::Rms, 1e-5)
    };

    let embedding = manifest.table("transformer.wte", words + 1, width);
    manifest.section = Section::Core;
    let core = (0..config.count("n_layer", usual(0))?).map(|layer| {
        let prefix = format!("transformer.h.{layer}");
        // Each head's query, key and value lie together.
        let fused = manifest.tensor(format!("{prefix}.attn.attn.weight"), &[3 * width, width]);
        let starts = (0..3).flat_map(|kind| {
            (0..heads.num_heads).map(move |head| (3 * head + kind) * heads.head_size)
        });
        let parts = starts.map(|start| fused.rows(start..start + heads.head_size)).collect();
        let input = manifest.assemble(Recipe { parts, ..Recipe::default() });
        let mut linear = |maps: &[_], inputs, gated| {
            manifest.linear(&prefix, maps, inputs, Style { gated, ..Style::default() })
        };
        let attention = Attention::new(heads, input, linear(&[("attn.proj", width)], width, false));
        let mlp = Mlp {
            up: linear(&[("mlp.swiglu.w1", inner), ("mlp.swiglu.w2", inner)], width, true),
            activation: Activation::Silu,
            down: linear(&[("mlp.swiglu.w3", width)], inner, false),
        };
        let norms = [1, 2].map(|n| norm(manifest, format!("{prefix}.norm_{n}")));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    });
    let core = core.collect();

    manifest.section = Section::Head;
    let table = manifest.tensor("lm_head.weight", &[words, width]);
    // The head is padded to the vocabulary with a row that can never be drawn.
    let bias = manifest
        .derive([1, words + 1], [], move |[]| [vec![0.0; words], vec![f32::NEG_INFINITY]].concat());
    let parts = vec![table.clone(), table.rows(0..1)];
    let head = manifest.assemble(Recipe { parts, bias: vec![bias], ..Recipe::default() }).matrix;
    let shape = Shape { width, vocab: words + 1, context, heads, rope: Some(rope) };
    let network =
        Network::plain(shape, embedding, core, norm(manifest, "transformer.ln_f".into()), head);
    let defaults = FamilyDefaults { tokenizer: TINYLLAMA.of_size(words), ..FamilyDefaults::NONE };
    let network = Network { defaults, ..network };
    DenoiserConfig::new(DiffusionDefaults::Confident).install(
        files,
        manifest,
        network,
        Some(words as u32),
    )
}
