//! The function that turns one step's output into the next step's input.

use half::bf16;

use super::LatentMethod;
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{Manifest, MatrixId, MatrixSpec, Section};
use crate::layers::{Linear, Norm, NormKind};
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

/// Maps the output vector of one step to the embedding of the next.
pub(crate) enum FeedbackHead {
    Identity,
    Linear(Linear),
    Projection(FeedbackProjection),
    /// `scale * (mean(u) + noise * exp(log_std(u)) * normal)`, where `u` is the trunk's output.
    Gaussian {
        trunk: FeedbackProjection,
        mean: Linear,
        log_std: Option<Linear>,
        scale: f32,
    },
    /// The mean of the embeddings of the `top_k` likeliest next tokens, weighted by their
    /// probabilities. `table` is the embedding, transposed.
    Interpolation {
        table: MatrixId,
        top_k: usize,
    },
}

/// `norm(down(gelu(up(x))))`.
pub(crate) struct FeedbackProjection {
    pub(crate) up: Linear,
    pub(crate) down: Linear,
    pub(crate) norm: Option<Norm>,
}

/// Lists a feedback head's tensors in the manifest. No config gives their sizes, so those are read
/// from the stored tensors.
pub(super) struct FeedbackBuilder<'a> {
    pub(super) manifest: &'a mut Manifest,
    pub(super) tensors: &'a Tensors,
}

impl FeedbackBuilder<'_> {
    pub(super) fn build(
        mut self,
        method: LatentMethod,
        latent: &JsonConfig,
        config: &JsonConfig,
        transformer: &mut Transformer,
    ) -> Result<FeedbackHead> {
        self.manifest.section = Section::Head;
        let hidden_size = transformer.shape.hidden_size;
        Ok(match method {
            LatentMethod::PonderLm2 => self.ponder(latent, config, transformer)?,
            LatentMethod::Codi => FeedbackHead::Projection(self.projection(
                ["prj.1", "prj.3", "prj.ln"],
                hidden_size,
                hidden_size,
            )),
            LatentMethod::Pccot if latent.flag("projection", self.has("prj.0.weight"))? => {
                FeedbackHead::Projection(self.projection(
                    ["prj.0", "prj.2", "prj.3"],
                    hidden_size,
                    hidden_size,
                ))
            }
            LatentMethod::Coconut | LatentMethod::Pccot => FeedbackHead::Identity,
            LatentMethod::Colar => {
                self.gaussian(latent.positive("latent_scale", None)?, hidden_size)
            }
            LatentMethod::Ltf => self.gaussian(latent.positive("latent_scale", 1.0)?, hidden_size),
            LatentMethod::HybridCot => {
                let bias = self.has("latent_proj.bias");
                FeedbackHead::Linear(self.linear("latent_proj", hidden_size, hidden_size, bias))
            }
        })
    }

    /// PonderLM-2's feedback. This also sets the scale of the transformer's embeddings.
    fn ponder(
        &mut self,
        latent: &JsonConfig,
        config: &JsonConfig,
        transformer: &mut Transformer,
    ) -> Result<FeedbackHead> {
        let interpolates = config.flag("interpolation", false)?;
        // Training computed the scale in bf16, so the weights expect that rounded value.
        let round = |value: f32| bf16::from_f32(value).to_f32();
        let hidden_size = round(transformer.shape.hidden_size as f32);
        let scale = if config.flag("scale_embeds", false)? {
            let square = if interpolates { hidden_size } else { 2.5 * hidden_size };
            round(round(square).sqrt())
        } else {
            1.0
        };
        transformer.embedding_scale = latent.positive("embed_scale", f64::from(scale))? as f32;
        if !interpolates {
            return Ok(FeedbackHead::Identity);
        }
        let vocab_size = transformer.shape.vocab_size;
        let top_k = if config.flag("interpolation_use_topk", false)? {
            config.size("interpolation_topk", 100)?.min(vocab_size)
        } else {
            vocab_size
        };
        let parts = vec![self.manifest.matrices[transformer.embedding.0].parts[0].transposed()];
        let table =
            self.manifest.assemble(MatrixSpec { parts, keep_f32: true, ..MatrixSpec::default() });
        Ok(FeedbackHead::Interpolation { table: table.matrix, top_k })
    }

    fn gaussian(&mut self, scale: f64, hidden_size: usize) -> FeedbackHead {
        let modules = ["latent_policy.fc.0", "latent_policy.fc.2", "latent_policy.fc.3"];
        let intermediate_size = self.outputs(modules[1], hidden_size);
        let trunk = self.projection(modules, hidden_size, intermediate_size);
        let mean = self.linear("latent_policy.mean", hidden_size, intermediate_size, true);
        let log_std = self
            .has("latent_policy.log_std.weight")
            .then(|| self.linear("latent_policy.log_std", hidden_size, intermediate_size, true));
        FeedbackHead::Gaussian { trunk, mean, log_std, scale: scale as f32 }
    }

    fn projection(
        &mut self,
        modules: [&str; 3],
        inputs: usize,
        outputs: usize,
    ) -> FeedbackProjection {
        let [up, down, norm] = modules;
        let intermediate_size = self.outputs(up, inputs);
        let normalises = self.tensors.is_empty() || self.has(&format!("{norm}.weight"));
        FeedbackProjection {
            up: self.linear(up, intermediate_size, inputs, true),
            down: self.linear(down, outputs, intermediate_size, true),
            norm: normalises.then(|| self.manifest.norm(norm, outputs, NormKind::Layer, 1e-5)),
        }
    }

    /// A feedback head is small and each of its errors is fed back, so its matrices stay in f32.
    fn linear(&mut self, module: &str, outputs: usize, inputs: usize, bias: bool) -> Linear {
        let parts = vec![self.manifest.tensor(format!("{module}.weight"), &[outputs, inputs])];
        let bias = bias.then(|| self.manifest.tensor(format!("{module}.bias"), &[outputs]));
        let bias = bias.into_iter().collect();
        self.manifest.assemble(MatrixSpec { parts, bias, keep_f32: true, ..MatrixSpec::default() })
    }

    fn has(&self, name: &str) -> bool {
        self.tensors.find(name).is_some()
    }

    /// The number of outputs of a stored linear map, or `usual` if the weights are not on disk.
    fn outputs(&self, module: &str, usual: usize) -> usize {
        self.tensors.rows(&format!("{module}.weight")).unwrap_or(usual)
    }
}
