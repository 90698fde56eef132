//! Huginn, from "Scaling up Test-Time Compute with Latent Reasoning: A Recurrent Depth Approach":
//! a core that refines a random state, with the prelude's output injected into every loop.

use gyre_kernels::{Activation, Dtype};

use super::{Files, heads, qkv_sizes};
use crate::TrainedExit;
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::network::{
    After, Attention, Block, FeedForward, Injection, Mlp, Network, NormKind, Recurrence, Shape,
};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Style};
use crate::layers::rope::{self, Conventions};
use crate::source::config::MAX_COUNT;

/// The only variant that was published, of the many that its training code can build.
const VARIANT: [(&str, &str); 6] = [
    ("block_class_name", "SandwichBlock"),
    ("injection_type", "linear"),
    ("mlp_class_name", "GatedMLP"),
    ("nonlin_name", "SiLU"),
    ("norm_class_name", "RMSNorm_llama"),
    ("state_init", "like-init"),
];

/// The weights are published in f32, but the model was trained and evaluated in bf16. Its config
/// files list only `<|end_text|>`, and its authors stop on all three.
const DEFAULTS: FamilyDefaults = FamilyDefaults {
    dtype: Some(Dtype::Bf16),
    end_tokens: &["<|begin_text|>", "<|end_text|>", "<|end_turn|>"],
    ..FamilyDefaults::NONE
};

pub(super) fn build(Files { config, .. }: Files, manifest: &mut Manifest) -> Result<Network> {
    config.refuse(&["bias", "test_time_noise"])?;
    for (key, value) in VARIANT {
        config.choice(key, value, &[(value, ())])?;
    }
    let (width, inner) = (config.size("n_embd", None)?, config.size("intermediate_size", None)?);
    let heads = heads(config, "n_heads|num_attention_heads", None, width)?;
    let conventions = Conventions { base: 5e4, share: 1.0, interleaved: true };
    let (rope, context) =
        rope::read(config, heads.head_size, config.size("block_size", 4096)?, conventions)?;
    let shape = Shape {
        width,
        vocab: config.size("padded_vocab_size|vocab_size", None)?,
        context,
        heads,
        rope: Some(rope),
    };
    let (qk_bias, sizes) = (config.flag("qk_bias", true)?, qkv_sizes(heads));
    if qk_bias && heads.num_kv_heads != heads.num_heads {
        return Err(config
            .error("num_key_value_heads", "must equal the query heads when there is a `qk_bias`"));
    }
    let eps = config.positive("norm_eps", 1e-6)? as f32;
    let norm =
        |manifest: &mut Manifest, module: String| manifest.norm(&module, width, NormKind::Rms, eps);

    let block = |manifest: &mut Manifest, prefix: String| {
        let parts = vec![
            manifest.tensor(format!("{prefix}.attn.Wqkv.weight"), &[sizes.iter().sum(), width]),
        ];
        let bias = qk_bias.then(|| {
            manifest
                .tensor(format!("{prefix}.attn.qk_bias"), &[2, 1, heads.num_heads, heads.head_size])
        });
        let input = manifest.assemble(Recipe {
            parts,
            bias: bias.into_iter().collect(),
            ..Recipe::default()
        });
        let mut linear = |name, outputs, inputs, gated| {
            manifest.linear(
                &prefix,
                &[(name, outputs)],
                inputs,
                Style { gated, ..Style::default() },
            )
        };
        let attention = Attention::new(heads, input, linear("attn.proj", width, sizes[0], false));
        let (up, down) =
            (linear("mlp.fc", 2 * inner, width, true), linear("mlp.proj", width, inner, false));
        let mlp = FeedForward::Dense(Mlp { up, activation: Activation::Silu, down });
        let [first, second, third, fourth] =
            [1, 2, 3, 4].map(|n| norm(manifest, format!("{prefix}.norm_{n}")));
        let mut block = Block::pre_norm([first, third], attention, mlp);
        (block.attention.after, block.feed_forward.after) =
            (After::Sum(second), After::Sum(fourth));
        block
    };
    let stage = |manifest: &mut Manifest, section, name: &str, key: &str| -> Result<Vec<Block>> {
        manifest.section = section;
        let layers = config.within(key, None, usize::from(section == Section::Core), MAX_COUNT)?;
        Ok((0..layers)
            .map(|layer| block(manifest, format!("transformer.{name}.{layer}")))
            .collect())
    };

    let embedding = manifest.table("transformer.wte", shape.vocab, width);
    let prelude = stage(manifest, Section::Prelude, "prelude", "n_layers_in_prelude")?;
    let core = stage(manifest, Section::Core, "core_block", "n_layers_in_recurrent_block")?;
    let adapter = manifest.tensor("transformer.adapter.weight", &[width, 2 * width]);
    let [state, input] =
        [0, width].map(|start| manifest.matrix(adapter.columns(start..start + width)));
    let coda = stage(manifest, Section::Coda, "coda", "n_layers_in_coda")?;
    let final_norm = norm(manifest, "transformer.ln_f".into());
    let head = manifest.head(
        "lm_head",
        embedding,
        config.flag("tie_embeddings|tie_word_embeddings", true)?,
    );
    Ok(Network {
        embedding_scale: (width as f32).sqrt(),
        prelude,
        recurrence: Recurrence {
            injection: Some(Injection { state, input, sigma: 0.4f32.sqrt() }),
            extensible: true,
            ..Recurrence::new(config.count("mean_recurrence", 32)?, TrainedExit::Convergence)
        },
        exit_norm: Some(final_norm.clone()),
        coda,
        defaults: DEFAULTS,
        ..Network::plain(shape, embedding, core, final_norm, head)
    })
}
