//! Joining a fine-tune to its base model: the tensors that it lacks, and its PEFT adapters.

use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::{Manifest, MatrixId, Section};
use crate::layers::patch::WeightPatch;
use crate::source::LatentDescription;
use crate::source::tensors::Tensors;

/// Adds to `tensors`, from the base model, every tensor of the backbone that the fine-tune lacks.
pub(super) fn add_base_tensors(
    description: &LatentDescription,
    transformer: &Transformer,
    manifest: &Manifest,
    tensors: &mut Tensors,
) -> Result<()> {
    let name_of = |matrix: MatrixId| manifest.matrices[matrix.0].parts[0].tensor.as_str();
    let is_tied = manifest.matrices[transformer.head.0].tied_to.is_some();
    let find = |tensors: &Tensors, name: &str| {
        let mut found = tensors.find(name);
        // A tied embedding may have been saved under the name of the output head.
        if found.is_none() && is_tied && name == name_of(transformer.embedding) {
            found = tensors.find(name_of(transformer.head));
        }
        found.map(|(_, entry)| entry.clone())
    };
    let missing: Vec<_> =
        manifest.tensors.keys().filter(|name| find(tensors, name).is_none()).collect();
    let Some(first_missing) = missing.first() else { return Ok(()) };

    let base_tensors = Tensors::open(description.backbone()?)?;
    if base_tensors.is_empty() {
        Tensors::require_shards(description.backbone()?)?;
        let state = description.base_model().map_or("is missing", |_| "has no weights");
        let problem = format_args!("{state}, and the checkpoint lacks tensor `{first_missing}`");
        return Err(description.keys.error("base_model", problem));
    }
    for name in missing {
        if let Some(entry) = find(&base_tensors, name) {
            tensors.insert(name, entry);
        }
    }
    Ok(())
}

/// Adds to the manifest a patch for each LoRA pair, and for each table with rows of trained tokens.
pub(super) fn add_patches(
    description: &LatentDescription,
    transformer: &Transformer,
    manifest: &mut Manifest,
    tensors: &Tensors,
) -> Result<()> {
    let backbone_shapes: Vec<_> =
        manifest.tensors.iter().map(|(name, tensor)| (name.clone(), tensor.0.clone())).collect();
    manifest.section = Section::Aside;
    for (name, shape) in backbone_shapes {
        let (Some(module), &[rows, columns]) = (name.strip_suffix(".weight"), &shape[..]) else {
            continue;
        };
        let lora_a = format!("{module}.lora_A.weight");
        let trained_rows = format!("{module}.trainable_tokens_delta");
        let patch = if let Some(rank) = tensors.rows(&lora_a) {
            // GPT-2 stores its layers' matrices as [in, out].
            let transposed = module.starts_with("transformer.h.");
            let [outputs, inputs] = if transposed { [columns, rows] } else { [rows, columns] };
            let down = manifest.tensor(lora_a, &[rank, inputs]).transposed();
            let up = manifest.tensor(format!("{module}.lora_B.weight"), &[outputs, rank]);
            let [left, right] = if transposed { [down, up] } else { [up, down] };
            let scale = description.keys.positive("lora_alpha", None)? as f32 / rank as f32;
            WeightPatch::LowRank { left, right, scale }
        } else if tensors.find(&trained_rows).is_some() {
            let tokens = description.trained_tokens()?;
            if tokens.is_empty() || tokens.iter().any(|&token| token as usize >= rows) {
                let problem =
                    format_args!("must list the {rows} or fewer rows of `{trained_rows}`");
                return Err(description.adapter_config.error("trainable_token_indices", problem));
            }
            // The base model's table may be shorter, if the adapter supplies every further row.
            let stored_rows = tensors.rows(&name).unwrap_or(rows).min(rows);
            let mut added_tokens = stored_rows as u32..rows as u32;
            if let Some(token) = added_tokens.find(|token| !tokens.contains(token)) {
                let problem = format_args!("no file has the embedding of token {token}");
                return Err(description.source.error(problem));
            }
            manifest.tensors.entry(name.clone()).and_modify(|tensor| tensor.0[0] = stored_rows);
            let slice =
                manifest.tensor(trained_rows, &[tokens.len(), transformer.shape.hidden_size]);
            WeightPatch::TokenRows { tokens, rows: slice, vocab_size: rows }
        } else {
            continue;
        };
        manifest.patches.insert(name, patch);
    }
    Ok(())
}
