//! The diffusion transformer of MDLM, from "Simple and Effective Masked Diffusion Language Models",
//! and of BD3-LM, from "Block Diffusion".
//!
//! The norms and branches are modulated by the diffusion time, which these models hold at 0. The
//! modulation is then constant, and is folded into the weights: what runs is a plain transformer.

use gyre_kernels::Activation;

use super::tokenizers::{BERT_UNCASED, GPT2};
use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::{
    DenoiserConfig, DiffusionDefaults, Visibility, tokenizer_mask,
};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section, Slice};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Linear, Mlp, Norm, NormKind};
use crate::source::config::MAX_COUNT;
use crate::source::vocabulary::Vocabulary;

pub(super) const MDLM: Family = Family {
    name: "mdlm",
    model_types: &["mdlm"],
    tokenizer_class: Some("GPT2Tokenizer"),
    build: build_mdlm,
};

pub(super) const BD3LM: Family = Family {
    name: "bd3lm",
    model_types: &["bd3lm"],
    tokenizer_class: Some("GPT2Tokenizer"),
    build: build_bd3lm,
};

/// The time is embedded as this many cosines, and as many sines.
const TIME_FREQUENCIES: usize = 128;

fn build_mdlm(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    build(files, manifest, DenoiserConfig::new(DiffusionDefaults::Ancestral))
}

fn build_bd3lm(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let size = files.config.size("block_size", None)?;
    let visibility = Visibility::Blocks { size, after_prompt: false };
    build(
        files,
        manifest,
        DenoiserConfig { visibility, ..DenoiserConfig::new(DiffusionDefaults::FirstHitting) },
    )
}

fn build(
    files: ModelFiles,
    manifest: &mut Manifest,
    mut denoiser: DenoiserConfig,
) -> Result<Network> {
    let config = files.config;
    config.refuse(&[
        "time_conditioning",
        "causal",
        "num_key_value_heads|n_kv_heads",
        "head_dim",
    ])?;
    if !config.flag("adaln", true)? {
        return Err(config.error("adaln", "is false, which is not supported"));
    }
    let hidden_size = config.size("hidden_dim", 768)?;
    let vocab_size = config.size("vocab_size", 50258)?;
    let heads = read_heads(config, "n_heads", Some(12), hidden_size)?;
    let max_positions = config.size("model_length", 1024)?;
    let (rope, context) = rope::read(config, heads.head_size, max_positions, RopeDefaults::LLAMA)?;
    let attention_config = AttentionConfig::new(heads, Some(rope));
    // The stored size comes first, because some configs hold a `cond_dim` that their weights
    // contradict.
    let cond_dim = match files.tensors.find("backbone.sigma_map.mlp.0.bias") {
        Some((_, entry)) if matches!(entry.shape[..], [1..=MAX_COUNT]) => entry.shape[0],
        _ => config.size("cond_dim", 128)?,
    };
    manifest.ignored = &["sampling_eps_"];

    let table = manifest.tensor("backbone.vocab_embed.embedding", &[vocab_size, hidden_size]);
    let embedding = manifest.matrix(table).matrix;
    // At time 0, every cosine is 1 and every sine is 0.
    let mut time = manifest.derive([1, 2 * TIME_FREQUENCIES], [], |[]| {
        [[1.0; TIME_FREQUENCIES], [0.0; TIME_FREQUENCIES]].concat()
    });
    for module in ["backbone.sigma_map.mlp.0", "backbone.sigma_map.mlp.2"] {
        let silu = |x: f64| x / (1.0 + (-x).exp());
        time = apply_linear(manifest, module, cond_dim, &time, silu);
    }

    manifest.section = Section::Core;
    let core = (0..config.count("n_blocks", 12)?).map(|layer| {
        let prefix = format!("backbone.blocks.{layer}");
        let [shift1, scale1, gate1, shift2, scale2, gate2] =
            modulation(manifest, &prefix, hidden_size, &time);
        let qkv = manifest.linear(
            &prefix,
            &[("attn_qkv", 3 * hidden_size)],
            hidden_size,
            LinearLayout::PLAIN,
        );
        let output = gated_linear(
            manifest,
            &format!("{prefix}.attn_out"),
            hidden_size,
            LinearLayout::PLAIN,
            &gate1,
        );
        let mlp = Mlp {
            up: manifest.linear(
                &prefix,
                &[("mlp.0", 4 * hidden_size)],
                hidden_size,
                LinearLayout::BIASED,
            ),
            activation: Activation::GeluTanh,
            down: gated_linear(
                manifest,
                &format!("{prefix}.mlp.2"),
                4 * hidden_size,
                LinearLayout::BIASED,
                &gate2,
            ),
        };
        let norms =
            [("norm1", shift1, scale1), ("norm2", shift2, scale2)].map(|(name, shift, scale)| {
                modulated_norm(manifest, &format!("{prefix}.{name}"), shift, &scale)
            });
        Block::pre_norm(
            norms,
            Attention::new(&attention_config, qkv, output),
            FeedForward::Dense(mlp),
        )
    });
    let core = core.collect();

    manifest.section = Section::Head;
    let [shift, scale] = modulation(manifest, "backbone.output_layer", hidden_size, &time);
    let final_norm = modulated_norm(manifest, "backbone.output_layer.norm_final", shift, &scale);
    let head = manifest.table("backbone.output_layer.linear", vocab_size, hidden_size);
    let shape = NetworkShape { hidden_size, vocab_size, context };
    let defaults = defaults(vocab_size);
    let transformer =
        Transformer { defaults, ..Transformer::plain(shape, embedding, core, final_norm, head) };

    // The authors use their tokenizer's mask. If it has none, as GPT-2's, they append one.
    let appended_mask = vocab_size as u32 - 1;
    let vocabulary = Vocabulary::beside(config, defaults.tokenizer)?;
    denoiser.tokens.opening = opening_token(&vocabulary, appended_mask)?;
    denoiser.tokens.separator = vocabulary.role("sep_token", &["[SEP]"])?;
    let denoiser = denoiser.build(files, manifest, transformer, Some(appended_mask))?;

    // The model never predicts the mask, so a bias of minus infinity bans it.
    let mask = denoiser.config.tokens.mask as usize;
    let bias = manifest.tensor("backbone.output_layer.linear.bias", &[vocab_size]);
    let bias = manifest.derive([1, vocab_size], [&bias], move |[mut bias]| {
        bias[mask] = f32::NEG_INFINITY;
        bias
    });
    manifest.matrices[head.0].bias.push(bias);
    Ok(Network::Diffusion(denoiser))
}

/// The checkpoints come without a tokenizer. Those trained on OpenWebText use GPT-2's, with a mask
/// appended. Those trained on LM1B use BERT's, whose separator ends a text.
fn defaults(vocab_size: usize) -> FamilyDefaults {
    FamilyDefaults {
        tokenizer: GPT2.of_size(vocab_size - 1).or(BERT_UNCASED.of_size(vocab_size)),
        end_tokens: &["[SEP]"],
        ..FamilyDefaults::NONE
    }
}

/// The token with which every training text begins: the tokenizer's BOS, or else its CLS.
fn opening_token(vocabulary: &Vocabulary, appended_mask: u32) -> Result<Option<u32>> {
    let bos = vocabulary.role("bos_token", &[])?;
    let named = bos.or(vocabulary.role("cls_token", &["[CLS]"])?);
    // GPT-2's files name neither. Its only special token comes last, just before the appended mask.
    let is_like_gpt2 = tokenizer_mask(vocabulary)?.is_none_or(|mask| mask == appended_mask);
    Ok(named.or(appended_mask.checked_sub(1).filter(|_| is_like_gpt2)))
}

/// `activation(module(x))`, for a vector that is known at load time.
fn apply_linear(
    manifest: &mut Manifest,
    module: &str,
    outputs: usize,
    x: &Slice,
    activation: fn(f64) -> f64,
) -> Slice {
    let weight = manifest.tensor(format!("{module}.weight"), &[outputs, x.shape[1]]);
    let bias = manifest.tensor(format!("{module}.bias"), &[outputs]);
    manifest.derive([1, outputs], [&weight, &bias, x], move |[weight, bias, x]| {
        let dot = |row: &[f32]| {
            row.iter().zip(&x).map(|(&w, &x)| f64::from(w) * f64::from(x)).sum::<f64>()
        };
        let rows = weight.chunks(x.len()).zip(bias);
        rows.map(|(row, bias)| activation(dot(row) + f64::from(bias)) as f32).collect()
    })
}

/// The `N` vectors (shifts, scales and gates) that a layer's adaLN makes of the time's embedding.
fn modulation<const N: usize>(
    manifest: &mut Manifest,
    prefix: &str,
    hidden_size: usize,
    time: &Slice,
) -> [Slice; N] {
    let all =
        apply_linear(manifest, &format!("{prefix}.adaLN_modulation"), N * hidden_size, time, |x| x);
    std::array::from_fn(|index| all.columns(index * hidden_size..(index + 1) * hidden_size))
}

/// A LayerNorm that computes `norm(x) * (1 + scale) + shift`.
fn modulated_norm(manifest: &mut Manifest, module: &str, shift: Slice, scale: &Slice) -> Norm {
    let gain = manifest.tensor(format!("{module}.weight"), &[scale.shape[1]]);
    let gain = manifest.derive(scale.shape, [&gain, scale], |[gain, scale]| {
        gain.iter().zip(scale).map(|(gain, scale)| gain * (1.0 + scale)).collect()
    });
    let affine = vec![[gain, shift].map(|vector| Some(manifest.row(vector)))];
    Norm { kind: NormKind::Layer, eps: 1e-5, affine }
}

/// A linear map that computes `gate * module(x)`.
fn gated_linear(
    manifest: &mut Manifest,
    module: &str,
    inputs: usize,
    layout: LinearLayout,
    gate: &Slice,
) -> Linear {
    let outputs = gate.shape[1];
    let mut scaled = |name, shape: &[usize]| {
        let tensor = manifest.tensor(format!("{module}.{name}"), shape);
        manifest.derive(tensor.shape, [&tensor, gate], move |[values, gate]| {
            let rows = values.chunks(values.len() / outputs).zip(gate);
            rows.flat_map(|(row, gate)| row.iter().map(move |value| value * gate)).collect()
        })
    };
    let parts = vec![scaled("weight", &[outputs, inputs])];
    let bias = layout.bias.then(|| scaled("bias", &[outputs])).into_iter().collect();
    manifest.assemble(MatrixSpec { parts, bias, ..MatrixSpec::default() })
}
