//! GPT-NeoX and Pythia: RoPE turns only a part of each head, and attention and the MLP run in
//! parallel.

use super::{Family, deinterleave_qkv, read_heads};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind};

pub(super) const GPT_NEOX: Family = Family {
    name: "gpt-neox",
    model_types: &["gpt_neox"],
    tokenizer_class: Some("GPTNeoXTokenizer"),
    build,
};

fn build(ModelFiles { config, .. }: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let hidden_size = config.size("hidden_size", None)?;
    let heads = read_heads(config, "num_attention_heads", None, hidden_size)?;
    if heads.num_kv_heads != heads.num_heads {
        return Err(
            config.error("num_key_value_heads", "must equal the query heads in this family")
        );
    }
    let max_positions = config.size("max_position_embeddings", 2048)?;
    let rope_defaults = RopeDefaults { rotary_fraction: 0.25, ..RopeDefaults::LLAMA };
    let (rope, context) = rope::read(config, heads.head_size, max_positions, rope_defaults)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    let shape = NetworkShape { hidden_size, vocab_size: config.size("vocab_size", None)?, context };
    let intermediate_size = config.size("intermediate_size", None)?;
    let activation = config.activation("hidden_act", "gelu")?;
    let parallel = config.flag("use_parallel_residual", true)?;
    let bias = config.flag("attention_bias", true)?;
    let eps = config.positive("layer_norm_eps", 1e-5)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, hidden_size, NormKind::Layer, eps)
    };

    let attention_layout = LinearLayout { bias, ..LinearLayout::PLAIN };
    let mlp_layout = LinearLayout::BIASED;
    let attention_size = attention_config.output_size();

    let embedding = manifest.table("gpt_neox.embed_in", shape.vocab_size, hidden_size);
    manifest.section = Section::Core;
    let core = (0..config.count("num_hidden_layers", None)?).map(|layer| {
        let prefix = format!("gpt_neox.layers.{layer}");
        let qkv_module = format!("{prefix}.attention.query_key_value");
        let mut spec = MatrixSpec {
            parts: deinterleave_qkv(
                &manifest
                    .tensor(format!("{qkv_module}.weight"), &[3 * attention_size, hidden_size]),
                heads,
            ),
            ..MatrixSpec::default()
        };
        if bias {
            let stored = manifest.tensor(format!("{qkv_module}.bias"), &[3 * attention_size]);
            spec.bias = deinterleave_qkv(&stored.transposed(), heads);
        }
        let qkv = manifest.assemble(spec);
        let mut linear = |name, outputs, inputs, layout| {
            manifest.linear(&prefix, &[(name, outputs)], inputs, layout)
        };
        let output = linear("attention.dense", hidden_size, attention_size, attention_layout);
        let attention = Attention::new(&attention_config, qkv, output);
        let up = linear("mlp.dense_h_to_4h", intermediate_size, hidden_size, mlp_layout);
        let down = linear("mlp.dense_4h_to_h", hidden_size, intermediate_size, mlp_layout);
        let norms = ["input_layernorm", "post_attention_layernorm"]
            .map(|name| norm(manifest, format!("{prefix}.{name}")));
        Block {
            parallel,
            ..Block::pre_norm(norms, attention, FeedForward::Dense(Mlp { up, activation, down }))
        }
    });
    let core = core.collect();
    let head = manifest.head("embed_out", embedding, config.flag("tie_word_embeddings", false)?);
    let final_norm = norm(manifest, "gpt_neox.final_layer_norm".into());
    Ok(Network::causal(Transformer::plain(shape, embedding, core, final_norm, head)))
}
