//! Llama, and the builder for every family that has Llama's config keys and tensor names.

use gyre_kernels::Activation;

use super::{Family, read_heads};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixId, Section};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Mlp, Norm, NormKind};
use crate::source::config::JsonConfig;

pub(super) const LLAMA: Family =
    Family { name: "llama", model_types: &["llama"], tokenizer_class: None, build };

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    Ok(Network::causal(llama(files.config, manifest)?))
}

pub(super) fn llama(config: &JsonConfig, manifest: &mut Manifest) -> Result<Transformer> {
    Ok(LlamaBuilder::read(config)?.transformer(manifest))
}

/// The settings of a Llama-like model. A family calls [`Self::read`], changes the fields in which
/// it differs from Llama, and calls [`Self::transformer`].
pub(super) struct LlamaBuilder {
    pub(super) shape: NetworkShape,
    pub(super) num_layers: usize,
    /// The heads, RoPE and window that every layer gets.
    pub(super) attention: AttentionConfig,
    /// Whether `q_proj`, `k_proj` and `v_proj` have biases.
    pub(super) qkv_bias: bool,
    /// Whether `o_proj` has a bias.
    pub(super) output_bias: bool,
    /// The names, under `self_attn`, of the RMSNorms of each query head and of each key head.
    pub(super) qk_norms: Option<[&'static str; 2]>,
    pub(super) intermediate_size: usize,
    pub(super) activation: Activation,
    pub(super) mlp_bias: bool,
    pub(super) rms_norm_eps: f32,
    pub(super) tie_word_embeddings: bool,
}

impl LlamaBuilder {
    /// Reads the keys of `LlamaConfig` in `transformers`, with its defaults. Llama has no window,
    /// so this does not read `sliding_window`: a family that obeys that key sets
    /// `attention.window`.
    pub(super) fn read(config: &JsonConfig) -> Result<Self> {
        let hidden_size = config.size("hidden_size", None)?;
        let num_layers = config.count("num_hidden_layers", None)?;
        let heads = read_heads(config, "num_attention_heads", None, hidden_size)?;
        let max_positions = config.size("max_position_embeddings", 2048)?;
        let (rope, context) =
            rope::read(config, heads.head_size, max_positions, RopeDefaults::LLAMA)?;

        // Qwen's configs turn windows on with these two keys.
        config.refuse(&["use_sliding_window"])?;
        let layer_types: Vec<String> = config.get("layer_types", Vec::new())?;
        if layer_types.iter().any(|layer_type| layer_type != "full_attention") {
            return Err(config.error("layer_types", "may only hold \"full_attention\""));
        }

        let attention_bias = config.flag("attention_bias", false)?;
        let vocab_size = config.size("vocab_size", None)?;
        Ok(Self {
            shape: NetworkShape { hidden_size, vocab_size, context },
            num_layers,
            attention: AttentionConfig::new(heads, Some(rope)),
            qkv_bias: attention_bias,
            output_bias: attention_bias,
            qk_norms: None,
            intermediate_size: config.size("intermediate_size", None)?,
            activation: config.activation("hidden_act", "silu")?,
            mlp_bias: config.flag("mlp_bias", false)?,
            rms_norm_eps: config.positive("rms_norm_eps", 1e-6)? as f32,
            tie_word_embeddings: config.flag("tie_word_embeddings", false)?,
        })
    }

    /// The whole model: `model.embed_tokens`, `model.layers.{i}`, `model.norm` and `lm_head`.
    pub(super) fn transformer(&self, manifest: &mut Manifest) -> Transformer {
        self.transformer_with(manifest, |manifest, prefix| self.block(manifest, prefix))
    }

    /// The whole model, with layers that `make_block` builds from prefixes such as
    /// `model.layers.0`.
    pub(super) fn transformer_with(
        &self,
        manifest: &mut Manifest,
        make_block: impl Fn(&mut Manifest, &str) -> Block,
    ) -> Transformer {
        let embedding = self.embedding(manifest);
        manifest.section = Section::Core;
        let core = (0..self.num_layers)
            .map(|layer| make_block(manifest, &format!("model.layers.{layer}")))
            .collect();
        self.finish(manifest, embedding, core)
    }

    pub(super) fn embedding(&self, manifest: &mut Manifest) -> MatrixId {
        manifest.table("model.embed_tokens", self.shape.vocab_size, self.shape.hidden_size)
    }

    /// Adds the final norm and the head to an embedding and some layers.
    pub(super) fn finish(
        &self,
        manifest: &mut Manifest,
        embedding: MatrixId,
        core: Vec<Block>,
    ) -> Transformer {
        let head = manifest.head("lm_head", embedding, self.tie_word_embeddings);
        let final_norm = self.norm(manifest, "model", "norm");
        Transformer::plain(self.shape, embedding, core, final_norm, head)
    }

    /// The RMSNorm `{prefix}.{name}` of the hidden state.
    pub(super) fn norm(&self, manifest: &mut Manifest, prefix: &str, name: &str) -> Norm {
        let module = format!("{prefix}.{name}");
        manifest.norm(&module, self.shape.hidden_size, NormKind::Rms, self.rms_norm_eps)
    }

    /// The layer whose tensors' names begin with `prefix`.
    pub(super) fn block(&self, manifest: &mut Manifest, prefix: &str) -> Block {
        let attention = self.self_attention(manifest, &format!("{prefix}.self_attn"));
        let mlp = self.mlp(manifest, &format!("{prefix}.mlp"));
        let norms = ["input_layernorm", "post_attention_layernorm"]
            .map(|name| self.norm(manifest, prefix, name));
        Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
    }

    fn self_attention(&self, manifest: &mut Manifest, module: &str) -> Attention {
        let hidden_size = self.shape.hidden_size;
        let [q_size, k_size, v_size] = self.attention.qkv_sizes();
        let projections = [("q_proj", q_size), ("k_proj", k_size), ("v_proj", v_size)];
        let layout = LinearLayout { bias: self.qkv_bias, ..LinearLayout::PLAIN };
        let qkv = manifest.linear(module, &projections, hidden_size, layout);
        let layout = LinearLayout { bias: self.output_bias, ..LinearLayout::PLAIN };
        let output = manifest.linear(module, &[("o_proj", hidden_size)], q_size, layout);

        let mut attention = Attention::new(&self.attention, qkv, output);
        if let Some([query_norm, key_norm]) = self.qk_norms {
            let head_size = self.attention.heads.head_size;
            let mut head_norm = |name| {
                let module = format!("{module}.{name}");
                manifest.shared_norm(&module, head_size, NormKind::Rms, self.rms_norm_eps)
            };
            attention.query_norm = Some(head_norm(query_norm));
            attention.key_norm = Some(head_norm(key_norm));
        }
        attention
    }

    fn mlp(&self, manifest: &mut Manifest, module: &str) -> Mlp {
        let hidden_size = self.shape.hidden_size;
        let size = self.intermediate_size;
        let layout = LinearLayout { bias: self.mlp_bias, ..LinearLayout::PLAIN };
        let gated = LinearLayout { gated: true, ..layout };
        Mlp {
            up: manifest.linear(
                module,
                &[("gate_proj", size), ("up_proj", size)],
                hidden_size,
                gated,
            ),
            activation: self.activation,
            down: manifest.linear(module, &[("down_proj", hidden_size)], size, layout),
        }
    }
}
