//! Looped-MoE: a small stack in a loop, with a mixture of experts in each layer, and its dense and
//! unlooped controls.

use gyre_kernels::Activation;

use super::tokenizers::GPT2;
use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::{Recurrence, TrainedExit, Transformer};
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind};
use crate::source::config::{JsonConfig, MAX_COUNT};

pub(super) const LOOPED_MOE: Family = Family {
    name: "looped-moe",
    model_types: &["loop-moe", "loop-lm"],
    tokenizer_class: Some("GPT2Tokenizer"),
    build,
};

/// The most experts in all layers together. The manifest lists every expert before any is checked
/// against the files, so a corrupt config could otherwise exhaust memory.
const MAX_EXPERTS: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Variant {
    has_loops: bool,
    has_experts: bool,
}

const VARIANTS: [(&str, Variant); 5] = [
    ("base", Variant { has_loops: false, has_experts: false }),
    ("looped", Variant { has_loops: true, has_experts: false }),
    ("moe", Variant { has_loops: false, has_experts: true }),
    ("looped_moe", Variant { has_loops: true, has_experts: true }),
    ("looped-moe", Variant { has_loops: true, has_experts: true }),
];

/// Whether the config has the flat keys of the hub's uploads, whatever `model_type` they carry.
pub(super) fn recognises(config: &JsonConfig) -> bool {
    config.has("model_variant") && config.has("d_model")
}

fn build(ModelFiles { config, .. }: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let config = &if config.has("model") { config.object("model")? } else { config.clone() };
    config.refuse(&["weight_tying"])?;
    let Variant { has_loops, has_experts } = config.choice("arch|model_variant", "", &VARIANTS)?;
    let (stack, layers, loops) = if has_loops {
        let layers = config.count("num_unique_layers|num_layers_in_stack", None)?;
        ("model.stack.layers", layers, config.count("num_loops|num_stacks", None)?)
    } else {
        ("model.layers", config.count("num_layers", None)?, 1)
    };
    let hidden_size = config.size("d_model", None)?;
    let intermediate_size = config.size("d_ff", (8 * hidden_size / 3).next_multiple_of(64))?;
    let heads = read_heads(config, "num_heads", Some(hidden_size / 64), hidden_size)?;
    let max_positions = config.size("context_length", 1024)?;
    let rope_defaults = RopeDefaults { interleaved: true, ..RopeDefaults::LLAMA };
    let (rope, context) = rope::read(config, heads.head_size, max_positions, rope_defaults)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    let shape =
        NetworkShape { hidden_size, vocab_size: config.size("vocab_size", 50257)?, context };
    let max_experts = MAX_COUNT.min(MAX_EXPERTS / layers);
    let experts =
        if has_experts { config.within("num_experts", Some(8), 1, max_experts)? } else { 0 };
    let top_k = if has_experts {
        config.within("num_active", Some(2), 1, experts.min(intermediate_size))?
    } else {
        1
    };
    let norm = manifest.norm("", hidden_size, NormKind::BareRms, 1e-5);
    let plain = LinearLayout::PLAIN;
    let activation = Activation::Silu;

    let dense = |manifest: &mut Manifest, prefix: &str| {
        let up = manifest.linear(
            prefix,
            &[("ffn.w1", intermediate_size), ("ffn.w3", intermediate_size)],
            hidden_size,
            LinearLayout::GATED,
        );
        FeedForward::Dense(Mlp {
            up,
            activation,
            down: manifest.linear(prefix, &[("ffn.w2", hidden_size)], intermediate_size, plain),
        })
    };
    // One tensor holds the [in, out] matrices of all experts. The `top_k` experts of a token
    // together have the dense MLP's intermediate size.
    let moe = |manifest: &mut Manifest, prefix: &str| {
        let intermediate_size = intermediate_size / top_k;
        let expert =
            |manifest: &mut Manifest, name: &str, index: usize, inputs: usize, outputs: usize| {
                let all_experts = manifest
                    .tensor(format!("{prefix}.experts_{name}"), &[experts, inputs, outputs]);
                all_experts.rows(index * inputs..(index + 1) * inputs).transposed()
            };
        let ups: Vec<_> = (0..experts)
            .map(|index| {
                let parts = ["w1", "w3"]
                    .map(|name| expert(manifest, name, index, hidden_size, intermediate_size))
                    .into();
                manifest.assemble(MatrixSpec { parts, gated: true, ..MatrixSpec::default() })
            })
            .collect();
        let mlps = ups
            .into_iter()
            .enumerate()
            .map(|(index, up)| {
                let down = expert(manifest, "w2", index, intermediate_size, hidden_size);
                Mlp { up, activation, down: manifest.matrix(down) }
            })
            .collect();
        FeedForward::Experts {
            experts: mlps,
            router: manifest.decision(
                prefix,
                ("router.gate", experts),
                hidden_size,
                LinearLayout::PLAIN,
            ),
            top_k,
        }
    };

    let embedding = manifest.table("model.token_embeddings", shape.vocab_size, hidden_size);
    manifest.section = Section::Core;
    let core = (0..layers).map(|layer| {
        let prefix = format!("{stack}.{layer}");
        let [q, k, v] = attention_config.qkv_sizes();
        let qkv = manifest.linear(
            &prefix,
            &[("attn.q_proj", q), ("attn.k_proj", k), ("attn.v_proj", v)],
            hidden_size,
            plain,
        );
        let output = manifest.linear(&prefix, &[("attn.output_proj", hidden_size)], q, plain);
        let attention = Attention {
            scale: (heads.head_size as f32).recip(),
            ..Attention::new(&attention_config, qkv, output)
        };
        let feed_forward =
            if has_experts { moe(manifest, &prefix) } else { dense(manifest, &prefix) };
        Block::pre_norm([norm.clone(), norm.clone()], attention, feed_forward)
    });
    let core = core.collect();
    let head = manifest.head("model.lm_head", embedding, false);
    let recurrence =
        Recurrence::new(loops, if loops > 1 { TrainedExit::Entropy } else { TrainedExit::None });
    let defaults =
        FamilyDefaults { tokenizer: GPT2.of_size(shape.vocab_size), ..FamilyDefaults::NONE };
    let plain = Transformer::plain(shape, embedding, core, norm, head);
    Ok(Network::causal(Transformer { recurrence, defaults, ..plain }))
}
