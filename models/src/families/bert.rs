//! BERT, RoBERTa and DistilBERT. A masked language model is a denoiser, though one that was only
//! trained on a few masks at a time.

use super::{Files, heads, qkv_sizes};
use crate::architecture::denoiser::{BannedTokens, DenoiserConfig, DiffusionDefaults};
use crate::architecture::network::{Attention, Block, Mlp, Network, Norm, NormKind, Shape};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Style};
use crate::source::vocabulary::Vocabulary;

/// An encoder cannot end a text, so it fills its whole canvas, which is therefore short.
const CANVAS: usize = 16;

struct Encoder {
    embeddings: &'static str,
    layers: &'static str,
    /// Query, key, value, output and norm.
    attention: [&'static str; 5],
    /// Up, down and norm.
    mlp: [&'static str; 3],
    /// The transform, its norm, and the module that holds the logits' bias.
    head: [&'static str; 3],
    token_types: bool,
    /// The row of the table of positions that position 0 reads.
    first_position: usize,
    /// Padding, unknown, opening and closing: their texts, and their ids in the authors' vocabulary.
    special: [(&'static str, u32); 4],
    /// The mask's id in the authors' vocabulary. `None` is the last token.
    mask: Option<u32>,
}

const BERT: Encoder = Encoder {
    embeddings: "bert.embeddings",
    layers: "bert.encoder.layer",
    attention: [
        "attention.self.query",
        "attention.self.key",
        "attention.self.value",
        "attention.output.dense",
        "attention.output.LayerNorm",
    ],
    mlp: ["intermediate.dense", "output.dense", "output.LayerNorm"],
    head: [
        "cls.predictions.transform.dense",
        "cls.predictions.transform.LayerNorm",
        "cls.predictions",
    ],
    token_types: true,
    first_position: 0,
    special: [("[PAD]", 0), ("[UNK]", 100), ("[CLS]", 101), ("[SEP]", 102)],
    mask: Some(103),
};

pub(super) fn build_bert(files: Files, manifest: &mut Manifest) -> Result<Network> {
    build(&BERT, files, manifest)
}

pub(super) fn build_roberta(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let roberta = Encoder {
        embeddings: "roberta.embeddings",
        layers: "roberta.encoder.layer",
        head: ["lm_head.dense", "lm_head.layer_norm", "lm_head"],
        first_position: 2,
        special: [("<pad>", 1), ("<unk>", 3), ("<s>", 0), ("</s>", 2)],
        mask: None,
        ..BERT
    };
    build(&roberta, files, manifest)
}

pub(super) fn build_distilbert(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let distilbert = Encoder {
        embeddings: "distilbert.embeddings",
        layers: "distilbert.transformer.layer",
        attention: [
            "attention.q_lin",
            "attention.k_lin",
            "attention.v_lin",
            "attention.out_lin",
            "sa_layer_norm",
        ],
        mlp: ["ffn.lin1", "ffn.lin2", "output_layer_norm"],
        head: ["vocab_transform", "vocab_layer_norm", "vocab_projector"],
        token_types: false,
        ..BERT
    };
    build(&distilbert, files, manifest)
}

fn build(encoder: &Encoder, files: Files, manifest: &mut Manifest) -> Result<Network> {
    let (config, &Encoder { embeddings, first_position, .. }) = (files.config, encoder);
    config.refuse(&["is_decoder"])?;
    config.choice("position_embedding_type", "absolute", &[("absolute", ())])?;
    if !config.flag("tie_word_embeddings", true)? {
        return Err(config.error("tie_word_embeddings", "is false, which is not supported"));
    }
    let (width, vocab) = (config.size("hidden_size|dim", 768)?, config.size("vocab_size", None)?);
    let heads = heads(config, "num_attention_heads|n_heads", Some(12), width)?;
    let rows = config.within("max_position_embeddings", Some(512), first_position + 1, 1 << 24)?;
    let inner = config.size("intermediate_size|hidden_dim", 4 * width)?;
    let activation = config.activation("hidden_act|activation", "gelu")?;
    let eps = config.positive("layer_norm_eps", 1e-12)? as f32;
    let old = files.tensors.names().any(|name| name.ends_with("LayerNorm.gamma"));
    let norm = |manifest: &mut Manifest, module: &str| {
        let names = if old { ["gamma", "beta"] } else { ["weight", "bias"] };
        let affine =
            vec![names.map(|name| Some(manifest.vector(format!("{module}.{name}"), width)))];
        Norm { kind: NormKind::Layer, eps, affine }
    };
    let style = Style { bias: true, ..Style::default() };
    manifest.ignored =
        &[".pooler.", ".seq_relationship.", ".position_ids", ".decoder.", "vocab_projector.weight"];

    let embedding = manifest.table(&format!("{embeddings}.word_embeddings"), vocab, width);
    let table = manifest.tensor(format!("{embeddings}.position_embeddings.weight"), &[rows, width]);
    let mut table = table.rows(first_position..rows);
    if encoder.token_types {
        // Every token is of the first type.
        let shape = [config.count("type_vocab_size", 2)?, width];
        let types = manifest.tensor(format!("{embeddings}.token_type_embeddings.weight"), &shape);
        table = manifest.derive(table.shape, [&table, &types.rows(0..1)], |[table, first]| {
            table.iter().zip(first.iter().cycle()).map(|(position, kind)| position + kind).collect()
        });
    }
    let positions = Some(manifest.matrix(table).matrix);
    let embedding_norm = Some(norm(manifest, &format!("{embeddings}.LayerNorm")));

    manifest.section = Section::Core;
    let core = (0..config.count("num_hidden_layers|n_layers", None)?).map(|layer| {
        let (prefix, sizes) = (format!("{}.{layer}", encoder.layers), qkv_sizes(heads));
        let ([q, k, v, output, first], [up, down, second]) = (encoder.attention, encoder.mlp);
        let mut linear = |maps: &[_], inputs| manifest.linear(&prefix, maps, inputs, style);
        let input = linear(&[(q, sizes[0]), (k, sizes[1]), (v, sizes[2])], width);
        let attention = Attention::new(heads, input, linear(&[(output, width)], sizes[0]));
        let mlp = Mlp {
            up: linear(&[(up, inner)], width),
            activation,
            down: linear(&[(down, width)], inner),
        };
        Block::post_norm(
            [first, second].map(|name| norm(manifest, &format!("{prefix}.{name}"))),
            attention,
            mlp,
        )
    });
    let core = core.collect();

    manifest.section = Section::Head;
    let [dense, final_norm, logits] = encoder.head;
    let parts = vec![manifest.tensor(format!("{dense}.weight"), &[width, width])];
    let bias = vec![manifest.tensor(format!("{dense}.bias"), &[width])];
    let transform =
        Some((manifest.assemble(Recipe { parts, bias, ..Recipe::default() }), activation));
    // Looking a token up disregards the bias, so one matrix is both the table and the head.
    let bias = manifest.tensor(format!("{logits}.bias"), &[vocab]);
    manifest.matrices[embedding.0].bias.push(bias);
    let shape = Shape { width, vocab, context: rows - first_position, heads, rope: None };
    let plain = Network::plain(shape, embedding, core, norm(manifest, final_norm), embedding);

    let vocabulary = Vocabulary::beside(config, None)?;
    let special = encoder.special.map(|(text, usual)| vocabulary.special(text).unwrap_or(usual));
    let [.., opening, closing] = special;
    let mut denoiser = DenoiserConfig {
        banned: BannedTokens(Some(special)),
        usual_canvas: CANVAS,
        ..DenoiserConfig::new(DiffusionDefaults::Confident)
    };
    denoiser.tokens.opening = Some(opening);
    denoiser.tokens.closing = Some(closing);
    let network = Network { positions, embedding_norm, transform, ..plain };
    denoiser.install(files, manifest, network, encoder.mask.or(Some(vocab as u32 - 1)))
}
