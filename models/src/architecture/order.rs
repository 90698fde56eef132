//! A small network that has learned in which order to unmask, beside a denoiser that it leaves as
//! it is. It has a folder of its own, laid out as PyTorch saves a `TransformerEncoder`.

use gyre_kernels::{Activation, Heads};

use crate::OrderFeatures;
use crate::architecture::network::{Attention, Block, FeedForward, Linear, Mlp, Network, NormKind};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Style};
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

const KEY: &str = "order_network";

/// `head(blocks(activation(input(features))))`.
pub(crate) struct Order {
    /// How many of a row's features it reads; `None` reads the row's output vector.
    pub(crate) features: Option<usize>,
    pub(crate) input: Linear,
    pub(crate) activation: Activation,
    pub(crate) heads: Heads,
    pub(crate) blocks: Vec<Block>,
    pub(crate) head: Linear,
}

/// Adds the order network that `gyre.json` names, if it names one, and takes in its tensors.
pub(crate) fn attach(
    diffusion: &mut JsonConfig,
    network: &mut Network,
    manifest: &mut Manifest,
    tensors: &mut Tensors,
) -> Result<()> {
    let Some(denoiser) = &mut network.denoiser else { return Ok(()) };
    let sidecar = diffusion.take(&[KEY]);
    let Some(folder) = sidecar.file_in(KEY, &sidecar.folder())? else { return Ok(()) };
    let folder = folder.into_source();
    let (config, own) = (JsonConfig::read(&folder.file("config.json"))?, Tensors::open(&folder)?);
    if own.is_empty() {
        return Err(Tensors::missing(&folder));
    }
    if !tensors.is_empty() {
        tensors.adopt("order", own);
    }

    let kinds = [
        ("transformer", OrderFeatures::Canvas),
        ("mlp", OrderFeatures::Position),
        ("hidden", OrderFeatures::Hidden),
    ];
    config.get::<String>("kind", None)?;
    let kind = config.choice("kind", "", &kinds)?;
    let first = manifest.matrices.len();
    manifest.section = Section::Head;
    network.order = Some(build(&config, kind, network.shape.width, manifest)?);
    manifest.matrices[first..].iter_mut().for_each(|recipe| recipe.exact = true);
    denoiser.order_features = Some(kind);
    Ok(())
}

fn build(
    config: &JsonConfig,
    kind: OrderFeatures,
    hidden: usize,
    manifest: &mut Manifest,
) -> Result<Order> {
    let (width, activation) =
        (config.size("d_model", None)?, config.activation("activation", "relu")?);
    let features = (kind != OrderFeatures::Hidden)
        .then(|| config.within("n_features", Some(3), 3, 4))
        .transpose()?;
    let style = Style { bias: true, ..Style::default() };
    let mut order = Order {
        features,
        input: manifest.linear("order", &[("in_proj", width)], features.unwrap_or(hidden), style),
        activation,
        heads: Heads { num_heads: 1, num_kv_heads: 1, head_size: width },
        blocks: Vec::new(),
        head: manifest.linear("order", &[("head", 1)], width, style),
    };
    if kind != OrderFeatures::Canvas {
        return Ok(order);
    }

    let (heads, inner) = (config.count("n_heads", None)?, config.size("d_ff", None)?);
    if !width.is_multiple_of(heads) {
        return Err(
            config.error("n_heads", format_args!("is {heads}, which does not divide {width}"))
        );
    }
    order.heads = Heads { num_heads: heads, num_kv_heads: heads, head_size: width / heads };
    order.activation = Activation::Identity;
    for layer in 0..config.count("n_layers", 1)? {
        let prefix = format!("order.encoder.layers.{layer}");
        let parts = vec![
            manifest.tensor(format!("{prefix}.self_attn.in_proj_weight"), &[3 * width, width]),
        ];
        let bias = vec![manifest.tensor(format!("{prefix}.self_attn.in_proj_bias"), &[3 * width])];
        let input = manifest.assemble(Recipe { parts, bias, ..Recipe::default() });
        let mut linear =
            |name, outputs, inputs| manifest.linear(&prefix, &[(name, outputs)], inputs, style);
        let attention =
            Attention::new(order.heads, input, linear("self_attn.out_proj", width, width));
        let mlp = Mlp {
            up: linear("linear1", inner, width),
            activation,
            down: linear("linear2", width, inner),
        };
        let norms = [1, 2]
            .map(|n| manifest.norm(&format!("{prefix}.norm{n}"), width, NormKind::Layer, 1e-5));
        order.blocks.push(if config.flag("norm_first", false)? {
            Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
        } else {
            Block::post_norm(norms, attention, mlp)
        });
    }
    Ok(order)
}
