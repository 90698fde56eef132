//! The order network: a small network that reads a denoiser's predictions, and has learned in which
//! order to unmask. It has a folder of its own, laid out as PyTorch saves a `TransformerEncoder`.

use gyre_kernels::{Activation, Heads};

use crate::architecture::denoiser::OrderFeatures;
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Section};
use crate::layers::{Attention, AttentionConfig, Block, FeedForward, Linear, Mlp, NormKind};
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

const KEY: &str = "order_network";

/// Gives each position the priority `head(blocks(activation(input(features))))`.
pub(crate) struct OrderNetwork {
    /// How many of a position's statistics the network reads. With `None` it reads the denoiser's
    /// output vector instead.
    pub(crate) num_statistics: Option<usize>,
    pub(crate) input: Linear,
    pub(crate) activation: Activation,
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
    let Network::Diffusion(denoiser) = network else { return Ok(()) };
    let settings = diffusion.take(&[KEY]);
    let Some(folder) = settings.file_in(KEY, &settings.folder())? else { return Ok(()) };
    let folder = folder.into_source();
    let config = JsonConfig::read(&folder.file("config.json"))?;
    let own_tensors = Tensors::open(&folder)?;
    if own_tensors.is_empty() {
        return Err(Tensors::missing(&folder));
    }
    if !tensors.is_empty() {
        tensors.adopt("order", own_tensors);
    }

    let kinds = [
        ("transformer", OrderFeatures::Canvas),
        ("mlp", OrderFeatures::Position),
        ("hidden", OrderFeatures::Hidden),
    ];
    // `choice` alone would report a missing key as an unsupported value.
    config.get::<String>("kind", None)?;
    let kind = config.choice("kind", "", &kinds)?;
    let first_matrix = manifest.matrices.len();
    manifest.section = Section::Head;
    let order = build(&config, kind, denoiser.transformer.shape.hidden_size, manifest)?;
    denoiser.order = Some(Box::new(order));
    for spec in &mut manifest.matrices[first_matrix..] {
        spec.keep_f32 = true;
    }
    denoiser.config.order_features = Some(kind);
    Ok(())
}

fn build(
    config: &JsonConfig,
    kind: OrderFeatures,
    denoiser_hidden_size: usize,
    manifest: &mut Manifest,
) -> Result<OrderNetwork> {
    let hidden_size = config.size("d_model", None)?;
    let activation = config.activation("activation", "relu")?;
    let num_statistics = (kind != OrderFeatures::Hidden)
        .then(|| config.within("n_features", Some(3), 3, 4))
        .transpose()?;
    let layout = LinearLayout::BIASED;
    let mut order = OrderNetwork {
        num_statistics,
        input: manifest.linear(
            "order",
            &[("in_proj", hidden_size)],
            num_statistics.unwrap_or(denoiser_hidden_size),
            layout,
        ),
        activation,
        blocks: Vec::new(),
        head: manifest.linear("order", &[("head", 1)], hidden_size, layout),
    };
    if kind != OrderFeatures::Canvas {
        return Ok(order);
    }

    let num_heads = config.count("n_heads", None)?;
    let intermediate_size = config.size("d_ff", None)?;
    if !hidden_size.is_multiple_of(num_heads) {
        let problem = format_args!("is {num_heads}, which does not divide {hidden_size}");
        return Err(config.error("n_heads", problem));
    }
    let heads = Heads { num_heads, num_kv_heads: num_heads, head_size: hidden_size / num_heads };
    let attention_config = AttentionConfig::new(heads, None);
    // In a transformer the activation belongs to the MLPs of the blocks, and not to the input.
    order.activation = Activation::Identity;
    for layer in 0..config.count("n_layers", 1)? {
        let prefix = format!("order.encoder.layers.{layer}");
        let in_proj = format!("{prefix}.self_attn.in_proj");
        let qkv_size = 3 * hidden_size;
        let parts = vec![manifest.tensor(format!("{in_proj}_weight"), &[qkv_size, hidden_size])];
        let bias = vec![manifest.tensor(format!("{in_proj}_bias"), &[qkv_size])];
        let qkv = manifest.assemble(MatrixSpec { parts, bias, ..MatrixSpec::default() });
        let mut linear =
            |name, outputs, inputs| manifest.linear(&prefix, &[(name, outputs)], inputs, layout);
        let output = linear("self_attn.out_proj", hidden_size, hidden_size);
        let attention = Attention::new(&attention_config, qkv, output);
        let mlp = Mlp {
            up: linear("linear1", intermediate_size, hidden_size),
            activation,
            down: linear("linear2", hidden_size, intermediate_size),
        };
        let norms = [1, 2].map(|n| {
            manifest.norm(&format!("{prefix}.norm{n}"), hidden_size, NormKind::Layer, 1e-5)
        });
        order.blocks.push(if config.flag("norm_first", false)? {
            Block::pre_norm(norms, attention, FeedForward::Dense(mlp))
        } else {
            Block::post_norm(norms, attention, mlp)
        });
    }
    Ok(order)
}
