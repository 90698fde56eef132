//! Huginn, from "Scaling up Test-Time Compute with Latent Reasoning: A Recurrent Depth Approach":
//! a core that refines a random state, with the prelude's output injected into every loop.

use gyre_kernels::{Activation, Dtype};

use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::{Injection, Recurrence, TrainedExit, Transformer};
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, NormKind, PostNorm};
use crate::source::config::MAX_COUNT;

pub(super) const HUGINN: Family =
    Family { name: "huginn", model_types: &["huginn_raven"], tokenizer_class: None, build };

/// The authors' training code can build many variants, of which only this one was published.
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

fn build(ModelFiles { config, .. }: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    config.refuse(&["bias", "test_time_noise"])?;
    for (key, value) in VARIANT {
        config.choice(key, value, &[(value, ())])?;
    }
    let hidden_size = config.size("n_embd", None)?;
    let intermediate_size = config.size("intermediate_size", None)?;
    let heads = read_heads(config, "n_heads|num_attention_heads", None, hidden_size)?;
    let max_positions = config.size("block_size", 4096)?;
    let rope_defaults = RopeDefaults { base: 5e4, interleaved: true, ..RopeDefaults::LLAMA };
    let (rope, context) = rope::read(config, heads.head_size, max_positions, rope_defaults)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    let shape = NetworkShape {
        hidden_size,
        vocab_size: config.size("padded_vocab_size|vocab_size", None)?,
        context,
    };
    let qk_bias = config.flag("qk_bias", true)?;
    let qkv_sizes = attention_config.qkv_sizes();
    if qk_bias && heads.num_kv_heads != heads.num_heads {
        return Err(config
            .error("num_key_value_heads", "must equal the query heads when there is a `qk_bias`"));
    }
    let eps = config.positive("norm_eps", 1e-6)? as f32;
    let norm = |manifest: &mut Manifest, module: String| {
        manifest.norm(&module, hidden_size, NormKind::Rms, eps)
    };

    let block = |manifest: &mut Manifest, prefix: String| {
        let qkv_shape = [qkv_sizes.iter().sum(), hidden_size];
        let parts = vec![manifest.tensor(format!("{prefix}.attn.Wqkv.weight"), &qkv_shape)];
        // The bias covers queries and keys. Values get the zeros that it is padded with.
        let bias = qk_bias.then(|| {
            manifest
                .tensor(format!("{prefix}.attn.qk_bias"), &[2, 1, heads.num_heads, heads.head_size])
        });
        let qkv = manifest.assemble(MatrixSpec {
            parts,
            bias: bias.into_iter().collect(),
            ..MatrixSpec::default()
        });
        let mut linear = |name, outputs, inputs, layout| {
            manifest.linear(&prefix, &[(name, outputs)], inputs, layout)
        };
        let attention_size = attention_config.output_size();
        let output = linear("attn.proj", hidden_size, attention_size, LinearLayout::PLAIN);
        let attention = Attention::new(&attention_config, qkv, output);
        let up = linear("mlp.fc", 2 * intermediate_size, hidden_size, LinearLayout::GATED);
        let down = linear("mlp.proj", hidden_size, intermediate_size, LinearLayout::PLAIN);
        let mlp = FeedForward::Dense(Mlp { up, activation: Activation::Silu, down });
        let [first, second, third, fourth] =
            [1, 2, 3, 4].map(|n| norm(manifest, format!("{prefix}.norm_{n}")));
        let mut block = Block::pre_norm([first, third], attention, mlp);
        block.attention.post_norm = PostNorm::OfSum(second);
        block.feed_forward.post_norm = PostNorm::OfSum(fourth);
        block
    };
    let stage = |manifest: &mut Manifest, section, name: &str, key: &str| -> Result<Vec<Block>> {
        manifest.section = section;
        let min_layers = if section == Section::Core { 1 } else { 0 };
        let layers = config.within(key, None, min_layers, MAX_COUNT)?;
        Ok((0..layers)
            .map(|layer| block(manifest, format!("transformer.{name}.{layer}")))
            .collect())
    };

    let embedding = manifest.table("transformer.wte", shape.vocab_size, hidden_size);
    let prelude = stage(manifest, Section::Prelude, "prelude", "n_layers_in_prelude")?;
    let core = stage(manifest, Section::Core, "core_block", "n_layers_in_recurrent_block")?;
    // The adapter reads the state and the prelude's output side by side. Its two halves are kept
    // apart, so that the prelude's half is computed once for all loops.
    let adapter = manifest.tensor("transformer.adapter.weight", &[hidden_size, 2 * hidden_size]);
    let [state, input] =
        [0, hidden_size].map(|start| manifest.matrix(adapter.columns(start..start + hidden_size)));
    let coda = stage(manifest, Section::Coda, "coda", "n_layers_in_coda")?;
    let final_norm = norm(manifest, "transformer.ln_f".into());
    let head = manifest.head(
        "lm_head",
        embedding,
        config.flag("tie_embeddings|tie_word_embeddings", true)?,
    );
    Ok(Network::causal(Transformer {
        embedding_scale: (hidden_size as f32).sqrt(),
        prelude,
        recurrence: Recurrence {
            injection: Some(Injection { state, input, noise_std: 0.4f32.sqrt() }),
            allows_extra_loops: true,
            ..Recurrence::new(config.count("mean_recurrence", 32)?, TrainedExit::Convergence)
        },
        exit_norm: Some(final_norm.clone()),
        coda,
        defaults: DEFAULTS,
        ..Transformer::plain(shape, embedding, core, final_norm, head)
    }))
}
