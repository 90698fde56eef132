//! What a trainer saves beside the weights: their moving average, and its own settings.

use std::collections::BTreeMap;

use serde_json::Value;

use super::pickle::{FormatFault, ObjectId, Pickle, PickleObject};
use super::state_dict::StateDict;
use super::{Tensors, open_weights, safetensors, torch};
use crate::error::Result;
use crate::source::SourceFile;

/// The keys that lead to the moving average (EMA) of the weights, in EqR's and Lightning's files.
const EMA_PATHS: [&[&str]; 2] = [&["ema", "shadow"], &["callbacks", "EMACallback", "shadow"]];
/// The keys under which trainers save their settings.
const SETTINGS_KEYS: [&str; 2] = ["config", "hyper_parameters"];

const MAX_NESTING: usize = 16;
/// The most fields of an object that we search for OmegaConf's. Its own objects have only a few.
const MAX_FIELDS: usize = 32;
/// The most memory that the settings may take. A pickle can refer to one object many times over,
/// so a small file can stand for any amount of text.
const MAX_SETTINGS_BYTES: usize = 1 << 22;

impl Tensors {
    /// Reads the header of one file, and the trainer's settings if the file has them. Moving
    /// averages take the place of raw weights, because they are what was evaluated and published.
    pub(crate) fn open_training_run(file: &SourceFile) -> Result<(Self, Option<Value>)> {
        let reader = open_weights(file)?;
        if file.path().extension().is_some_and(|extension| extension == "safetensors") {
            return Ok((Self(safetensors::list(file, reader)?.into_iter().collect()), None));
        }
        torch::read(file, reader, |state_dict| {
            let pickle = state_dict.pickle;
            let mut bytes_left = MAX_SETTINGS_BYTES;
            let settings = SETTINGS_KEYS.iter().find_map(|key| pickle.field(pickle.root, key));
            let settings =
                settings.map(|id| to_json(pickle, id, 0, &mut bytes_left)).transpose()?;
            Ok((averaged_tensors(state_dict)?, settings))
        })
    }
}

/// The file's tensors, each replaced by its moving average if it has one.
fn averaged_tensors(state_dict: &StateDict) -> Result<Tensors, FormatFault> {
    // `torch.compile` wraps a model in a module named `_orig_mod`.
    let uncompiled = |(name, entry): (String, _)| (name.replace("_orig_mod.", ""), entry);
    let mut tensors: BTreeMap<_, _> = state_dict.entries()?.into_iter().map(uncompiled).collect();
    let pickle = state_dict.pickle;
    let follow =
        |keys: &&[&str]| keys.iter().try_fold(pickle.root, |id, key| pickle.field(id, key));
    let has_items = |&id: &ObjectId| pickle.dict(id).is_some_and(|items| !items.is_empty());
    if let Some(averages) = EMA_PATHS.iter().filter_map(follow).find(has_items) {
        for (name, entry) in state_dict.entries_of(averages)?.into_iter().map(uncompiled) {
            if tensors.insert(name.clone(), entry).is_none() {
                return Err(format!("it has a moving average of `{name}`, but no such tensor"));
            }
        }
    }
    Ok(Tensors(tensors))
}

/// Converts a pickled object to JSON, and charges its size to `bytes_left`.
fn to_json(
    pickle: &Pickle,
    id: ObjectId,
    nesting: usize,
    bytes_left: &mut usize,
) -> Result<Value, FormatFault> {
    let bytes = size_of::<Value>() + pickle.text(id).map_or(0, str::len);
    if bytes > *bytes_left || nesting >= MAX_NESTING {
        return Err("its settings are too large".into());
    }
    *bytes_left -= bytes;
    let mut inner = |id| to_json(pickle, id, nesting + 1, bytes_left);
    Ok(match pickle.get(id) {
        &PickleObject::Bool(value) => value.into(),
        &PickleObject::Int(value) => i64::try_from(value).ok().into(),
        &PickleObject::Float(value) => value.into(),
        PickleObject::Text(text) => text.as_str().into(),
        PickleObject::Sequence(items) => {
            items.iter().map(|&item| inner(item)).collect::<Result<_, _>>()?
        }
        PickleObject::Dict(items) => {
            let item =
                |&(key, value)| Ok((inner(key)?.as_str().unwrap_or("").into(), inner(value)?));
            Value::Object(items.iter().map(item).collect::<Result<_, FormatFault>>()?)
        }
        // OmegaConf keeps a container's items in `_content`, and a leaf's value in `_val`. Any
        // other object becomes `null`.
        _ => {
            let is_small =
                |&state: &ObjectId| pickle.dict(state).is_some_and(|d| d.len() <= MAX_FIELDS);
            let field = |key| pickle.field(pickle.state(id).filter(is_small)?, key);
            field("_content").or(field("_val")).map_or(Ok(Value::Null), inner)?
        }
    })
}
