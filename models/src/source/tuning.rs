//! A fine-tune's tensors: their names, what the base model adds, and PEFT's patches.

use gyre_kernels::{Backend, Dtype, ElementType, LinearWeights, MatmulFusion, MatrixView};
use serde::Deserialize;

use super::description::Description;
use crate::architecture::network::Network;
use crate::error::{LoadError, Result};
use crate::layers::manifest::{Manifest, Section, Slice};
use crate::source::tensors::{Tensor, Tensors};

/// The modules that training code wraps around a backbone, outermost first.
const WRAPPERS: [&str; 5] = ["module.", "base_causallm.", "codi.", "llm.", "base_model.model."];
/// Those that PEFT wraps around a layer.
const LAYER_WRAPPERS: [&str; 4] = ["base_layer", "token_adapter", "modules_to_save", "default"];
/// Aliases, untrained originals, and the heads that only training uses: SIM-CoT's decoder of steps,
/// and a classifier in CODI's Llama checkpoint.
const UNUSED: [&str; 4] = ["embedding.", "lm_head.trainable_tokens", "decoder.", "dynamic_cls."];
/// Each backbone's embedding, then the heads that may be tied to them.
const TABLES: [&str; 5] =
    ["transformer.wte", "model.embed_tokens", "gpt_neox.embed_in", "lm_head", "embed_out"];

/// The name that a tensor would have in the plain backbone, unless it is of no use.
pub(crate) fn plain_name(name: &str) -> Option<String> {
    let name = WRAPPERS.iter().fold(name, |name, wrap| name.strip_prefix(wrap).unwrap_or(name));
    let parts: Vec<_> = name.split('.').filter(|part| !LAYER_WRAPPERS.contains(part)).collect();
    let name = parts.join(".");
    let unused = UNUSED.iter().any(|start| name.starts_with(start)) || name.contains("original");
    (!unused).then_some(name)
}

/// Whether it is one of the backbone's own layers' tensors.
pub(crate) fn is_layer(name: &str) -> bool {
    name.split('.').any(|part| part == "h" || part == "layers") && !name.contains(".lora_")
}

/// Rows in the checkpoint's table of tokens, if it has one.
pub(crate) fn table_rows(tensors: &Tensors) -> Option<usize> {
    TABLES.iter().find_map(|table| tensors.rows(&format!("{table}.weight")))
}

/// The tokens whose embeddings PEFT has trained, and saved apart from the table.
pub(crate) fn trained_tokens(description: &Description) -> Result<Vec<u32>> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of token ids, or one for each table")]
    enum Indices {
        List(Vec<u32>),
        ByTable(std::collections::BTreeMap<String, Vec<u32>>),
    }
    Ok(match description.adapter.optional("trainable_token_indices")? {
        Some(Indices::List(tokens)) => tokens,
        Some(Indices::ByTable(tables)) => tables.into_values().flatten().collect(),
        None => Vec::new(),
    })
}

/// Takes from the base model what the checkpoint lacks of the backbone.
pub(crate) fn complete(
    description: &Description,
    network: &Network,
    manifest: &Manifest,
    tensors: &mut Tensors,
) -> Result<()> {
    let name = |matrix: usize| manifest.matrices[matrix].parts[0].tensor.as_str();
    // Exporters keep either name of a tied pair.
    let twin = |tensor: &str| {
        let tied = manifest.matrices[network.head.0].tied_to.is_some();
        (tied && tensor == name(network.embedding.0)).then(|| name(network.head.0))
    };
    let find = |tensors: &Tensors, name: &str| {
        tensors.find(name).or_else(|| tensors.find(twin(name)?)).map(|(_, entry)| entry.clone())
    };
    let lacking: Vec<_> = manifest.tensors.keys().filter(|n| find(tensors, n).is_none()).collect();
    let Some(first) = lacking.first() else { return Ok(()) };
    let base = Tensors::open(description.backbone()?)?;
    if base.is_empty() {
        Tensors::require_shards(description.backbone()?)?;
        let state = description.base_model().map_or("is missing", |_| "has no weights");
        let problem = format_args!("{state}, and the checkpoint lacks tensor `{first}`");
        return Err(description.latent.error("base_model", problem));
    }
    for name in lacking {
        find(&base, name).into_iter().for_each(|entry| tensors.insert(name, entry));
    }
    Ok(())
}

/// A change to a stored tensor, made in f32 as it loads.
pub(crate) enum Patch {
    /// Adds `scale * left * right^T`: a LoRA pair.
    LowRank { left: Slice, right: Slice, scale: f32 },
    /// Replaces these tokens' rows, in a table that grows to `len` rows.
    Rows { tokens: Vec<u32>, rows: Slice, len: usize },
}

/// Lists a patch for each LoRA pair, and for the rows of trained tokens.
pub(crate) fn patch(
    description: &Description,
    network: &Network,
    manifest: &mut Manifest,
    tensors: &Tensors,
) -> Result<()> {
    let backbone: Vec<_> = manifest.tensors.iter().map(|(n, t)| (n.clone(), t.0.clone())).collect();
    manifest.section = Section::Aside;
    for (name, shape) in backbone {
        let (Some(module), &[rows, columns]) = (name.strip_suffix(".weight"), &shape[..]) else {
            continue;
        };
        let (down, trained) =
            (format!("{module}.lora_A.weight"), format!("{module}.trainable_tokens_delta"));
        let patch = if let Some(rank) = tensors.rows(&down) {
            // GPT-2 stores its layers' matrices [in, out].
            let transposed = module.starts_with("transformer.h.");
            let [outputs, inputs] = if transposed { [columns, rows] } else { [rows, columns] };
            let down = manifest.tensor(down, &[rank, inputs]).transposed();
            let up = manifest.tensor(format!("{module}.lora_B.weight"), &[outputs, rank]);
            let [left, right] = if transposed { [down, up] } else { [up, down] };
            let scale = description.latent.positive("lora_alpha", None)? as f32 / rank as f32;
            Patch::LowRank { left, right, scale }
        } else if tensors.find(&trained).is_some() {
            let tokens = trained_tokens(description)?;
            if tokens.is_empty() || tokens.iter().any(|&token| token as usize >= rows) {
                let problem = format_args!("must list the {rows} or fewer rows of `{trained}`");
                return Err(description.adapter.error("trainable_token_indices", problem));
            }
            let stored = tensors.rows(&name).unwrap_or(rows).min(rows);
            if let Some(token) = (stored as u32..rows as u32).find(|row| !tokens.contains(row)) {
                let problem = format_args!("no file has the embedding of token {token}");
                return Err(LoadError::in_file(&description.folder, problem));
            }
            manifest.tensors.entry(name.clone()).and_modify(|tensor| tensor.0[0] = stored);
            let slice = manifest.tensor(trained, &[tokens.len(), network.shape.width]);
            Patch::Rows { tokens, rows: slice, len: rows }
        } else {
            continue;
        };
        manifest.patches.insert(name, patch);
    }
    Ok(())
}

impl Patch {
    /// `read` gives a slice's values, row by row.
    pub(crate) fn apply<B: Backend>(
        &self,
        mut values: Vec<f32>,
        backend: &mut B,
        read: impl Fn(&Slice) -> Result<Vec<f32>>,
    ) -> Result<Tensor> {
        match self {
            Self::LowRank { left, right, scale } => {
                let (Tensor { bytes, element }, rank) = (single(read(right)?), right.shape[1]);
                let right = backend.pack_weights(LinearWeights {
                    parts: &[MatrixView {
                        bytes: &bytes,
                        element,
                        shape: right.shape,
                        strides: [rank, 1],
                    }],
                    bias: None,
                    gated: false,
                    dtype: Dtype::F32,
                    quantization: None,
                    activation_scales: &[],
                })?;
                let (mut x, mut product) = Default::default();
                backend.upload(&read(left)?, rank, &mut x);
                backend.matmul(&x, &right, MatmulFusion::default(), &mut product);
                let product = backend.download(&product)?;
                values.iter_mut().zip(product).for_each(|(value, term)| *value += scale * term);
            }
            Self::Rows { tokens, rows, len } => {
                let width = rows.shape[1];
                values.resize(len * width, 0.0);
                for (&token, row) in tokens.iter().zip(read(rows)?.chunks(width)) {
                    values[token as usize * width..][..width].copy_from_slice(row);
                }
            }
        }
        Ok(single(values))
    }
}

fn single(values: Vec<f32>) -> Tensor {
    Tensor {
        element: ElementType::F32,
        bytes: values.into_iter().flat_map(f32::to_le_bytes).collect(),
    }
}
