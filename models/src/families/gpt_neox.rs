//! GPT-NeoX and Pythia: partly rotated heads, and branches side by side.

use super::{Files, heads};
use crate::architecture::network::{Attention, Block, FeedForward, Mlp, Network, NormKind, Shape};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Slice, Style};
use crate::layers::rope::{self, Conventions};

pub(super) fn build(Files { config, .. }: Files, manifest: &mut Manifest) -> Result<Network> {
    let width = config.size("hidden_size", None)?;
    let heads = heads(config, "num_attention_heads", None, width)?;
    if heads.num_kv_heads != heads.num_heads {
        return Err(
            config.error("num_key_value_heads", "must equal the query heads in this family")
        );
    }
    let conventions = Conventions { base: 1e4, share: 0.25, interleaved: false };
    let (rope, context) = rope::read(
        config,
        heads.head_size,
        config.size("max_position_embeddings", 2048)?,
        conventions,
    )?;
    let shape =
        Shape { width, vocab: config.size("vocab_size", None)?, context, heads, rope: Some(rope) };
    let (inner, activation) =
        (config.size("intermediate_size", None)?, config.activation("hidden_act", "gelu")?);
    let (parallel, bias) =
        (config.flag("use_parallel_residual", true)?, config.flag("attention_bias", true)?);
    let eps = config.positive("layer_norm_eps", 1e-5)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, width, NormKind::Layer, eps)
    };

    // Each head's query, key and value are stored together; attention wants them by kind.
    let attended = heads.num_heads * heads.head_size;
    let by_kind = |stored: Slice| -> Vec<Slice> {
        let starts = (0..3).flat_map(|kind| {
            (0..heads.num_heads).map(move |head| (3 * head + kind) * heads.head_size)
        });
        starts.map(|start| stored.rows(start..start + heads.head_size)).collect()
    };

    let embedding = manifest.table("gpt_neox.embed_in", shape.vocab, width);
    manifest.section = Section::Core;
    let core = (0..config.count("num_hidden_layers", None)?).map(|layer| {
        let prefix = format!("gpt_neox.layers.{layer}");
        let qkv = format!("{prefix}.attention.query_key_value");
        let mut recipe = Recipe {
            parts: by_kind(manifest.tensor(format!("{qkv}.weight"), &[3 * attended, width])),
            ..Recipe::default()
        };
        if bias {
            recipe.bias =
                by_kind(manifest.tensor(format!("{qkv}.bias"), &[3 * attended]).transposed());
        }
        let input = manifest.assemble(recipe);
        let mut linear = |name, outputs, inputs, bias| {
            manifest.linear(&prefix, &[(name, outputs)], inputs, Style { bias, ..Style::default() })
        };
        let attention =
            Attention::new(heads, input, linear("attention.dense", width, attended, bias));
        let (up, down) = (
            linear("mlp.dense_h_to_4h", inner, width, true),
            linear("mlp.dense_4h_to_h", width, inner, true),
        );
        let norms = ["input_layernorm", "post_attention_layernorm"]
            .map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block {
            parallel,
            ..Block::pre_norm(norms, attention, FeedForward::Dense(Mlp { up, activation, down }))
        }
    });
    let core = core.collect();
    let head = manifest.head("embed_out", embedding, config.flag("tie_word_embeddings", false)?);
    Ok(Network::plain(
        shape,
        embedding,
        core,
        norm(manifest, "gpt_neox.final_layer_norm".into()),
        head,
    ))
}
