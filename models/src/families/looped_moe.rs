//! Looped-MoE: a small stack in a loop, with a mixture of experts in each layer, and its dense and
//! unlooped controls.

use gyre_kernels::Activation;

use super::tokenizers::GPT2;
use super::{Files, heads, qkv_sizes};
use crate::TrainedExit;
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::network::{
    Attention, Block, FeedForward, Mlp, Network, NormKind, Recurrence, Shape,
};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Style};
use crate::layers::rope::{self, Conventions};
use crate::source::config::{JsonConfig, MAX_COUNT};

/// In all layers together: each is listed before any is checked against the files.
const MAX_EXPERTS: usize = 1 << 16;

/// Whether each variant loops, and whether it has experts.
const VARIANTS: [(&str, (bool, bool)); 5] = [
    ("base", (false, false)),
    ("looped", (true, false)),
    ("moe", (false, true)),
    ("looped_moe", (true, true)),
    ("looped-moe", (true, true)),
];

/// The flat layout of the hub's uploads, whatever `model_type` they carry.
pub(super) fn recognises(config: &JsonConfig) -> bool {
    config.has("model_variant") && config.has("d_model")
}

pub(super) fn build(Files { config, .. }: Files, manifest: &mut Manifest) -> Result<Network> {
    let config = &if config.has("model") { config.object("model")? } else { config.clone() };
    config.refuse(&["weight_tying"])?;
    let (looped, sparse) = config.choice("arch|model_variant", "", &VARIANTS)?;
    let (stack, layers, loops) = if looped {
        let layers = config.count("num_unique_layers|num_layers_in_stack", None)?;
        ("model.stack.layers", layers, config.count("num_loops|num_stacks", None)?)
    } else {
        ("model.layers", config.count("num_layers", None)?, 1)
    };
    let width = config.size("d_model", None)?;
    let inner = config.size("d_ff", (8 * width / 3).next_multiple_of(64))?;
    let heads = heads(config, "num_heads", Some(width / 64), width)?;
    let conventions = Conventions { base: 1e4, share: 1.0, interleaved: true };
    let (rope, context) =
        rope::read(config, heads.head_size, config.size("context_length", 1024)?, conventions)?;
    let shape =
        Shape { width, vocab: config.size("vocab_size", 50257)?, context, heads, rope: Some(rope) };
    let most = MAX_COUNT.min(MAX_EXPERTS / layers);
    let experts = if sparse { config.within("num_experts", Some(8), 1, most)? } else { 0 };
    let active =
        if sparse { config.within("num_active", Some(2), 1, experts.min(inner))? } else { 1 };
    let norm = manifest.norm("", width, NormKind::BareRms, 1e-5);
    let (plain, activation) = (Style::default(), Activation::Silu);

    let dense = |manifest: &mut Manifest, prefix: &str| {
        let up = manifest.linear(
            prefix,
            &[("ffn.w1", inner), ("ffn.w3", inner)],
            width,
            Style { gated: true, ..plain },
        );
        FeedForward::Dense(Mlp {
            up,
            activation,
            down: manifest.linear(prefix, &[("ffn.w2", width)], inner, plain),
        })
    };
    // All experts are one tensor of [in, out] matrices, and the active ones share the dense width.
    let mixture = |manifest: &mut Manifest, prefix: &str| {
        let inner = inner / active;
        let expert =
            |manifest: &mut Manifest, name: &str, index: usize, inputs: usize, outputs: usize| {
                let all = manifest
                    .tensor(format!("{prefix}.experts_{name}"), &[experts, inputs, outputs]);
                all.rows(index * inputs..(index + 1) * inputs).transposed()
            };
        let ups: Vec<_> = (0..experts)
            .map(|index| {
                let parts =
                    ["w1", "w3"].map(|name| expert(manifest, name, index, width, inner)).into();
                manifest.assemble(Recipe { parts, gated: true, ..Recipe::default() })
            })
            .collect();
        let mlps = ups
            .into_iter()
            .enumerate()
            .map(|(index, up)| {
                let down = expert(manifest, "w2", index, inner, width);
                Mlp { up, activation, down: manifest.matrix(down) }
            })
            .collect();
        FeedForward::Experts {
            experts: mlps,
            router: manifest.decision(prefix, ("router.gate", experts), width, false),
            active,
        }
    };

    let embedding = manifest.table("model.token_embeddings", shape.vocab, width);
    manifest.section = Section::Core;
    let core = (0..layers).map(|layer| {
        let (prefix, [q, k, v]) = (format!("{stack}.{layer}"), qkv_sizes(heads));
        let input = manifest.linear(
            &prefix,
            &[("attn.q_proj", q), ("attn.k_proj", k), ("attn.v_proj", v)],
            width,
            plain,
        );
        let output = manifest.linear(&prefix, &[("attn.output_proj", width)], q, plain);
        let attention = Attention {
            scale: (heads.head_size as f32).recip(),
            ..Attention::new(heads, input, output)
        };
        let feed_forward =
            if sparse { mixture(manifest, &prefix) } else { dense(manifest, &prefix) };
        Block::pre_norm([norm.clone(), norm.clone()], attention, feed_forward)
    });
    let core = core.collect();
    let head = manifest.head("model.lm_head", embedding, false);
    let recurrence =
        Recurrence::new(loops, if loops > 1 { TrainedExit::Entropy } else { TrainedExit::None });
    let defaults = FamilyDefaults { tokenizer: GPT2.of_size(shape.vocab), ..FamilyDefaults::NONE };
    Ok(Network { recurrence, defaults, ..Network::plain(shape, embedding, core, norm, head) })
}
