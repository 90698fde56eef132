//! Networks whose layers differ in their attention, which no family builds yet.

use std::path::Path;

use gyre_kernels::{Activation, Cpu, Dtype, Heads, KvSlot, LogitsRequest, Rope};
use serde_json::Map;

use super::weights::TensorSources;
use crate::architecture::info::ModelStructure;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::layers::manifest::Manifest;
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Linear, Mlp, NormKind};
use crate::op::{
    CodaLayers, CoreLayers, Embed, EmbedRow, Executor, KvView, Logits, LoopSpan, LoopStart,
    Operation, PassChunk, RowInput, TokenRow,
};
use crate::source::SourceFile;
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

const SHAPE: NetworkShape = NetworkShape { hidden_size: 32, vocab_size: 32, context: 16 };
const HEADS: Heads = Heads { num_heads: 2, num_kv_heads: 2, head_size: 16 };
const PROMPT: [u32; 6] = [3, 1, 4, 15, 9, 26];

fn with_rope(base: f32) -> AttentionConfig {
    let frequencies = (0..8).map(|pair| base.powf(-(pair as f32) / 8.0)).collect();
    AttentionConfig::new(HEADS, Some(Rope { frequencies, amplitude: 1.0, interleaved: false }))
}

/// A matrix whose values look random, and depend only on its place in the manifest.
fn matrix(manifest: &mut Manifest, outputs: usize, inputs: usize, scale: f32) -> Linear {
    let seed = manifest.matrices.len();
    let value = move |index: usize| scale * ((index * index + 7 * seed) as f32).sin();
    let values = move |[]: [Vec<f32>; 0]| (0..outputs * inputs).map(value).collect();
    let slice = manifest.derive([outputs, inputs], [], values);
    manifest.matrix(slice)
}

/// A transformer with a layer for each config. With `only_attending`, the attention of all other
/// layers has an output projection of zeros, so that their RoPE cannot matter.
fn network(configs: &[&AttentionConfig], only_attending: Option<usize>) -> (Network, Manifest) {
    let size = SHAPE.hidden_size;
    let mut manifest = Manifest::default();
    let norm = manifest.norm("", size, NormKind::BareRms, 1e-5);
    let embedding = matrix(&mut manifest, SHAPE.vocab_size, size, 1.0).matrix;
    let mut core = Vec::new();
    for (layer, config) in configs.iter().enumerate() {
        let attends = only_attending.is_none_or(|only| only == layer);
        let output_scale = if attends { 0.3 } else { 0.0 };
        let qkv = matrix(&mut manifest, config.qkv_sizes().iter().sum(), size, 0.3);
        let output = matrix(&mut manifest, size, config.output_size(), output_scale);
        let mlp = FeedForward::Dense(Mlp {
            up: matrix(&mut manifest, size, size, 0.3),
            activation: Activation::Silu,
            down: matrix(&mut manifest, size, size, 0.3),
        });
        let attention = Attention::new(config, qkv, output);
        core.push(Block::pre_norm([norm.clone(), norm.clone()], attention, mlp));
    }
    let transformer = Transformer::plain(SHAPE, embedding, core, norm, embedding);
    (Network::causal(transformer), manifest)
}

fn run<O: Operation>(executor: &mut dyn Executor, arguments: O) -> Vec<O::Output> {
    let op = arguments.into_op();
    let chunk = PassChunk { op: &op, rows: 0..op.num_rows() };
    executor.run(op.batch_key(), &[chunk]).unwrap().into_iter().map(O::output).collect()
}

/// The likeliest tokens after the prompt, with their logprobs.
fn predict((network, manifest): (Network, Manifest)) -> Vec<(u32, f32)> {
    let mut cpu = Cpu::new(1, None).unwrap();
    let no_files = Tensors::default();
    let sources = TensorSources::find(&manifest, &no_files, Path::new("")).unwrap();
    let weights = sources.load(&mut cpu, Dtype::F32, None, &network, &mut |_| {}).unwrap();
    let layout = ModelStructure::of(&network).kv_layout(Dtype::F32);
    let mut executor = super::create(cpu, network, weights, layout, 1).unwrap();
    let executor = executor.as_mut();

    // Each token's state and slot have the number of its position.
    let slots: Vec<_> = (0..PROMPT.len()).map(|index| KvSlot::new(0, index)).collect();
    let row = |(position, &slot): (u32, &KvSlot)| TokenRow {
        write_slot: Some(slot),
        num_visible: position + 1,
        ..TokenRow::without_attention(position, position)
    };
    let rows: Vec<_> = (0..).zip(&slots).map(row).collect();
    let kv = KvView::causal(slots);
    let embed = |(token, &row)| EmbedRow { input: RowInput::Token(token), row };
    let tokens = PROMPT.into_iter().zip(&rows).map(embed).collect();
    run(executor, Embed { rows: tokens, kv: kv.clone(), loop_start: LoopStart::Keep });
    let span = LoopSpan::Whole { measure_change: false };
    run(executor, CoreLayers { loop_index: 0, span, rows: rows.clone(), kv: kv.clone() });
    run(executor, CodaLayers { rows, kv });
    let request = LogitsRequest { top_logprobs: 8, ..LogitsRequest::default() };
    let last_state = PROMPT.len() as u32 - 1;
    run(executor, Logits::new([last_state], [request])).remove(0).top_logprobs
}

/// If only one layer attends, a network must answer as if all its layers had that one's RoPE.
#[test]
fn each_layer_rotates_by_its_own_rope() {
    let fast = with_rope(10.0);
    let slow = with_rope(1e6);
    let unrotated = AttentionConfig::new(HEADS, None);
    let mixed = [&fast, &slow, &unrotated, &fast];
    for (layer, own) in mixed.into_iter().enumerate() {
        let answer = predict(network(&mixed, Some(layer)));
        for config in [&fast, &slow, &unrotated] {
            let uniform_answer = predict(network(&[config; 4], Some(layer)));
            assert_eq!(answer == uniform_answer, std::ptr::eq(config, own), "layer {layer}");
        }
    }
}

/// Why a network of a usual layer and then `second_layer` is refused, if it is.
fn refusal(second_layer: AttentionConfig) -> Option<String> {
    let (network, _) = network(&[&with_rope(1e4), &second_layer], None);
    let config = JsonConfig::new(&SourceFile::on_disk(Path::new("config.json")), Map::new());
    network.check_attention(&config).err().map(|error| error.to_string())
}

#[test]
fn a_window_is_refused_unless_it_covers_the_context() {
    let windowed = |window| AttentionConfig { window: Some(window), ..with_rope(1e4) };
    assert_eq!(refusal(windowed(SHAPE.context)), None);
    let error = refusal(windowed(SHAPE.context - 1)).unwrap();
    assert!(error.contains("layer 1 has a sliding window of 15 tokens"), "{error}");
}

#[test]
fn layers_whose_heads_differ_are_refused() {
    for heads in [
        Heads { num_kv_heads: 1, ..HEADS },
        Heads { num_heads: 4, ..HEADS },
        Heads { head_size: 32, ..HEADS },
    ] {
        let error = refusal(AttentionConfig::new(heads, None)).unwrap();
        assert!(error.contains("but layer 0 has 2 query and 2 KV heads of size 16"), "{error}");
    }
}
