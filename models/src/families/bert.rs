//! BERT, RoBERTa and DistilBERT. A masked language model is a denoiser, though one that was only
//! trained on a few masks at a time.

use super::{Family, read_heads};
use crate::architecture::denoiser::{BannedTokens, DenoiserConfig, DiffusionDefaults};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::{Attention, AttentionConfig, Block, Mlp, Norm, NormKind};
use crate::source::vocabulary::Vocabulary;

pub(super) const BERT: Family =
    Family { name: "bert", model_types: &["bert"], tokenizer_class: None, build: build_bert };

pub(super) const ROBERTA: Family = Family {
    name: "roberta",
    model_types: &["roberta"],
    tokenizer_class: None,
    build: build_roberta,
};

pub(super) const DISTILBERT: Family = Family {
    name: "distilbert",
    model_types: &["distilbert"],
    tokenizer_class: None,
    build: build_distilbert,
};

/// An encoder cannot end a text, so it fills its whole canvas, which is therefore short.
const CANVAS: usize = 16;

/// The names of an encoder's modules, and its special tokens.
struct EncoderLayout {
    embeddings: &'static str,
    layers: &'static str,
    /// The modules of attention: query, key, value, output and norm.
    attention: [&'static str; 5],
    /// The modules of the MLP: up, down and norm.
    mlp: [&'static str; 3],
    /// The modules of the head: the dense layer, its norm, and the holder of the logits' bias.
    head: [&'static str; 3],
    /// Whether there is an embedding of token types.
    token_types: bool,
    /// The row of the table of positions that position 0 reads.
    first_position: usize,
    /// The padding, unknown, opening and closing tokens: the text of each, and its id in the
    /// authors' vocabulary.
    special: [(&'static str, u32); 4],
    /// The mask's id in the authors' vocabulary. `None` is the last token.
    mask: Option<u32>,
}

const BERT_LAYOUT: EncoderLayout = EncoderLayout {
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

fn build_bert(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    build(&BERT_LAYOUT, files, manifest)
}

fn build_roberta(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let roberta = EncoderLayout {
        embeddings: "roberta.embeddings",
        layers: "roberta.encoder.layer",
        head: ["lm_head.dense", "lm_head.layer_norm", "lm_head"],
        first_position: 2,
        special: [("<pad>", 1), ("<unk>", 3), ("<s>", 0), ("</s>", 2)],
        mask: None,
        ..BERT_LAYOUT
    };
    build(&roberta, files, manifest)
}

fn build_distilbert(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let distilbert = EncoderLayout {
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
        ..BERT_LAYOUT
    };
    build(&distilbert, files, manifest)
}

fn build(encoder: &EncoderLayout, files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let config = files.config;
    let &EncoderLayout { embeddings, first_position, .. } = encoder;
    config.refuse(&["is_decoder"])?;
    config.choice("position_embedding_type", "absolute", &[("absolute", ())])?;
    if !config.flag("tie_word_embeddings", true)? {
        return Err(config.error("tie_word_embeddings", "is false, which is not supported"));
    }
    let hidden_size = config.size("hidden_size|dim", 768)?;
    let vocab_size = config.size("vocab_size", None)?;
    let heads = read_heads(config, "num_attention_heads|n_heads", Some(12), hidden_size)?;
    let attention_config = AttentionConfig::new(heads, None);
    let rows = config.within("max_position_embeddings", Some(512), first_position + 1, 1 << 24)?;
    let intermediate_size = config.size("intermediate_size|hidden_dim", 4 * hidden_size)?;
    let activation = config.activation("hidden_act|activation", "gelu")?;
    let eps = config.positive("layer_norm_eps", 1e-12)? as f32;
    let has_tensorflow_names = files.tensors.names().any(|name| name.ends_with("LayerNorm.gamma"));
    let norm = |manifest: &mut Manifest, module: &str| {
        let names = if has_tensorflow_names { ["gamma", "beta"] } else { ["weight", "bias"] };
        let affine =
            vec![names.map(|name| Some(manifest.vector(format!("{module}.{name}"), hidden_size)))];
        Norm { kind: NormKind::Layer, eps, affine }
    };
    let layout = LinearLayout::BIASED;
    manifest.ignored =
        &[".pooler.", ".seq_relationship.", ".position_ids", ".decoder.", "vocab_projector.weight"];

    let embedding =
        manifest.table(&format!("{embeddings}.word_embeddings"), vocab_size, hidden_size);
    let table =
        manifest.tensor(format!("{embeddings}.position_embeddings.weight"), &[rows, hidden_size]);
    let mut table = table.rows(first_position..rows);
    if encoder.token_types {
        // Every token is of the first type, so that type's embedding is added to the positions'
        // once.
        let shape = [config.count("type_vocab_size", 2)?, hidden_size];
        let types = manifest.tensor(format!("{embeddings}.token_type_embeddings.weight"), &shape);
        table = manifest.derive(table.shape, [&table, &types.rows(0..1)], |[table, first]| {
            table.iter().zip(first.iter().cycle()).map(|(position, kind)| position + kind).collect()
        });
    }
    let position_table = Some(manifest.matrix(table).matrix);
    let embedding_norm = Some(norm(manifest, &format!("{embeddings}.LayerNorm")));

    manifest.section = Section::Core;
    let core = (0..config.count("num_hidden_layers|n_layers", None)?).map(|layer| {
        let prefix = format!("{}.{layer}", encoder.layers);
        let [q_size, k_size, v_size] = attention_config.qkv_sizes();
        let [q, k, v, output, attention_norm] = encoder.attention;
        let [up, down, mlp_norm] = encoder.mlp;
        let mut linear = |maps: &[_], inputs| manifest.linear(&prefix, maps, inputs, layout);
        let qkv = linear(&[(q, q_size), (k, k_size), (v, v_size)], hidden_size);
        let attention =
            Attention::new(&attention_config, qkv, linear(&[(output, hidden_size)], q_size));
        let mlp = Mlp {
            up: linear(&[(up, intermediate_size)], hidden_size),
            activation,
            down: linear(&[(down, hidden_size)], intermediate_size),
        };
        let norms =
            [attention_norm, mlp_norm].map(|name| norm(manifest, &format!("{prefix}.{name}")));
        Block::post_norm(norms, attention, mlp)
    });
    let core = core.collect();

    manifest.section = Section::Head;
    let [dense, final_norm, logits] = encoder.head;
    let parts = vec![manifest.tensor(format!("{dense}.weight"), &[hidden_size, hidden_size])];
    let bias = vec![manifest.tensor(format!("{dense}.bias"), &[hidden_size])];
    let head_transform =
        Some((manifest.assemble(MatrixSpec { parts, bias, ..MatrixSpec::default() }), activation));
    // Looking a token up disregards the bias, so one matrix is both the table and the head.
    let bias = manifest.tensor(format!("{logits}.bias"), &[vocab_size]);
    manifest.matrices[embedding.0].bias.push(bias);
    let shape = NetworkShape { hidden_size, vocab_size, context: rows - first_position };
    let plain = Transformer::plain(shape, embedding, core, norm(manifest, final_norm), embedding);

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
    let transformer = Transformer { position_table, embedding_norm, head_transform, ..plain };
    let mask = encoder.mask.unwrap_or(vocab_size as u32 - 1);
    denoiser.build(files, manifest, transformer, Some(mask)).map(Network::Diffusion)
}
