//! What a trainer saves beside the weights: their moving average, and its own settings.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::pickle::{Fault, Id, Object, Pickle};
use super::state_dict::StateDict;
use super::{Tensors, open, safetensors, torch};
use crate::error::Result;

/// Where EqR's trainer and Lightning keep the averaged weights.
const AVERAGES: [&[&str]; 2] = [&["ema", "shadow"], &["callbacks", "EMACallback", "shadow"]];
const SETTINGS: [&str; 2] = ["config", "hyper_parameters"];

const MAX_NESTING: usize = 16;
/// OmegaConf's objects have a few, and a search through more would be slow.
const MAX_FIELDS: usize = 32;
/// Objects can hold each other many times over, so a small file can stand for any amount of text.
const MAX_BYTES: usize = 1 << 22;

impl Tensors {
    /// The tensors of one file, and the settings in it. Averages take the place of raw weights,
    /// because they are what was evaluated and published.
    pub(crate) fn of_run(path: &Path) -> Result<(Self, Option<Value>)> {
        if path.extension().is_some_and(|extension| extension == "safetensors") {
            return Ok((Self(safetensors::list(path, open(path)?)?.into_iter().collect()), None));
        }
        torch::read(path, open(path)?, |file| {
            let pickle = file.pickle;
            let settings = SETTINGS.iter().find_map(|key| pickle.field(pickle.root, key));
            let settings =
                settings.map(|id| plain(pickle, id, 0, &mut { MAX_BYTES })).transpose()?;
            Ok((averaged(file)?, settings))
        })
    }
}

fn averaged(file: &StateDict) -> Result<Tensors, Fault> {
    // `torch.compile` wraps a module in one of this name.
    let uncompiled = |(name, entry): (String, _)| (name.replace("_orig_mod.", ""), entry);
    let mut tensors: BTreeMap<_, _> = file.entries()?.into_iter().map(uncompiled).collect();
    let pickle = file.pickle;
    let follow =
        |keys: &&[&str]| keys.iter().try_fold(pickle.root, |id, key| pickle.field(id, key));
    let filled = |&id: &Id| pickle.dict(id).is_some_and(|items| !items.is_empty());
    if let Some(average) = AVERAGES.iter().filter_map(follow).find(filled) {
        for (name, entry) in file.entries_of(average)?.into_iter().map(uncompiled) {
            if tensors.insert(name.clone(), entry).is_none() {
                return Err(format!("it has a moving average of `{name}`, but no such tensor"));
            }
        }
    }
    Ok(Tensors(tensors))
}

/// An object as data. OmegaConf's containers and leaves stand for what they hold.
fn plain(pickle: &Pickle, id: Id, nesting: usize, room: &mut usize) -> Result<Value, Fault> {
    *room = (room.checked_sub(size_of::<Value>() + pickle.text(id).map_or(0, str::len)))
        .filter(|_| nesting < MAX_NESTING)
        .ok_or("its settings are too large")?;
    let mut inner = |id| plain(pickle, id, nesting + 1, room);
    Ok(match pickle.get(id) {
        &Object::Bool(value) => value.into(),
        &Object::Int(value) => i64::try_from(value).ok().into(),
        &Object::Float(value) => value.into(),
        Object::Text(text) => text.as_str().into(),
        Object::Sequence(items) => {
            items.iter().map(|&item| inner(item)).collect::<Result<_, _>>()?
        }
        Object::Dict(items) => {
            let item =
                |&(key, value)| Ok((inner(key)?.as_str().unwrap_or("").into(), inner(value)?));
            Value::Object(items.iter().map(item).collect::<Result<_, Fault>>()?)
        }
        _ => {
            let is_small = |&state: &Id| pickle.dict(state).is_some_and(|d| d.len() <= MAX_FIELDS);
            let held = |key| pickle.field(pickle.state(id).filter(is_small)?, key);
            held("_content").or(held("_val")).map_or(Ok(Value::Null), inner)?
        }
    })
}
