//! Llama, and the layer that most other families vary.

use gyre_kernels::Activation;

use super::{Files, heads, qkv_sizes};
use crate::architecture::network::{
    Attention, Block, FeedForward, Mlp, Network, Norm, NormKind, Shape,
};
use crate::error::Result;
use crate::layers::manifest::{Manifest, MatrixId, Section, Style};
use crate::layers::rope::{self, Conventions};
use crate::source::config::JsonConfig;

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let llama = Llama::read(files.config)?;
    Ok(llama.network(manifest, |manifest, prefix| llama.block(manifest, prefix)))
}

pub(super) struct Llama {
    pub(super) shape: Shape,
    pub(super) layers: usize,
    pub(super) qkv_bias: bool,
    pub(super) output_bias: bool,
    /// The modules that normalise each query head and each key head.
    pub(super) head_norms: Option<[&'static str; 2]>,
    inner: usize,
    activation: Activation,
    mlp_bias: bool,
    eps: f32,
    tied: bool,
}

impl Llama {
    pub(super) fn read(config: &JsonConfig) -> Result<Self> {
        let (width, layers) =
            (config.size("hidden_size", None)?, config.count("num_hidden_layers", None)?);
        let heads = heads(config, "num_attention_heads", None, width)?;
        let conventions = Conventions { base: 1e4, share: 1.0, interleaved: false };
        let (rope, context) = rope::read(
            config,
            heads.head_size,
            config.size("max_position_embeddings", 2048)?,
            conventions,
        )?;
        config.refuse(&["use_sliding_window"])?;
        if config
            .get::<Vec<String>>("layer_types", Vec::new())?
            .iter()
            .any(|kind| kind != "full_attention")
        {
            return Err(config.error("layer_types", "may only hold \"full_attention\""));
        }
        let bias = config.flag("attention_bias", false)?;
        Ok(Self {
            shape: Shape {
                width,
                vocab: config.size("vocab_size", None)?,
                context,
                heads,
                rope: Some(rope),
            },
            layers,
            qkv_bias: bias,
            output_bias: bias,
            head_norms: None,
            inner: config.size("intermediate_size", None)?,
            activation: config.activation("hidden_act", "silu")?,
            mlp_bias: config.flag("mlp_bias", false)?,
            eps: config.positive("rms_norm_eps", 1e-6)? as f32,
            tied: config.flag("tie_word_embeddings", false)?,
        })
    }

    /// A plain network whose layers `block` makes from their prefixes.
    pub(super) fn network(
        &self,
        manifest: &mut Manifest,
        block: impl Fn(&mut Manifest, &str) -> Block,
    ) -> Network {
        let embedding = self.embedding(manifest);
        manifest.section = Section::Core;
        let core = (0..self.layers)
            .map(|layer| block(manifest, &format!("model.layers.{layer}")))
            .collect();
        self.finish(manifest, embedding, core)
    }

    pub(super) fn embedding(&self, manifest: &mut Manifest) -> MatrixId {
        manifest.table("model.embed_tokens", self.shape.vocab, self.shape.width)
    }

    /// Adds the final norm and the head.
    pub(super) fn finish(
        &self,
        manifest: &mut Manifest,
        embedding: MatrixId,
        core: Vec<Block>,
    ) -> Network {
        let head = manifest.head("lm_head", embedding, self.tied);
        Network::plain(
            self.shape.clone(),
            embedding,
            core,
            self.norm(manifest, "model", "norm"),
            head,
        )
    }

    pub(super) fn norm(&self, manifest: &mut Manifest, prefix: &str, name: &str) -> Norm {
        manifest.norm(&format!("{prefix}.{name}"), self.shape.width, NormKind::Rms, self.eps)
    }

    pub(super) fn block(&self, manifest: &mut Manifest, prefix: &str) -> Block {
        let (width, heads, [q, k, v]) =
            (self.shape.width, self.shape.heads, qkv_sizes(self.shape.heads));
        let style = |bias| Style { bias, ..Style::default() };

        let module = format!("{prefix}.self_attn");
        let input = manifest.linear(
            &module,
            &[("q_proj", q), ("k_proj", k), ("v_proj", v)],
            width,
            style(self.qkv_bias),
        );
        let output = manifest.linear(&module, &[("o_proj", width)], q, style(self.output_bias));
        let mut attention = Attention::new(heads, input, output);
        if let Some(names) = self.head_norms {
            [attention.query_norm, attention.key_norm] = names.map(|name| {
                Some(manifest.shared_norm(
                    &format!("{module}.{name}"),
                    heads.head_size,
                    NormKind::Rms,
                    self.eps,
                ))
            });
        }

        let (module, gated) =
            (format!("{prefix}.mlp"), Style { gated: true, ..style(self.mlp_bias) });
        let up = manifest.linear(
            &module,
            &[("gate_proj", self.inner), ("up_proj", self.inner)],
            width,
            gated,
        );
        let down =
            manifest.linear(&module, &[("down_proj", width)], self.inner, style(self.mlp_bias));

        let norms = ["input_layernorm", "post_attention_layernorm"]
            .map(|name| self.norm(manifest, prefix, name));
        Block::pre_norm(
            norms,
            attention,
            FeedForward::Dense(Mlp { up, activation: self.activation, down }),
        )
    }
}
