//! A recursive solver as its training run left it: a pickle under any name, with its settings
//! inside it, in a YAML file beside it, or known only from its preset.

mod presets;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

pub use self::presets::{PRESETS, Preset};
use crate::error::{LoadError, Result};
use crate::source::config::Config;
use crate::source::confine;
use crate::source::files::{exists, read_text};
use crate::source::name::model_names;
use crate::source::tensors::Tensors;

/// Where HRM's and TRM's trainers record their settings.
pub const SETTINGS: &str = "all_config.yaml";
const MAX_SETTINGS_BYTES: usize = 1 << 22;

/// nano-trm's spellings, with everyone else's.
const SPELLINGS: [(&str, &str); 5] = [
    ("num_layers", "L_layers"),
    ("use_mlp_t", "mlp_t"),
    ("use_mlp", "mlp_t"),
    ("pos_emb_type", "pos_encodings"),
    ("puzzle_emb_dim", "puzzle_emb_ndim"),
];

/// Whether a trainer would give a file of weights this name.
pub fn is_weights(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    match path.extension() {
        Some(extension) => ["pth", "pt", "ckpt"].iter().any(|known| extension == *known),
        None => name == "checkpoint" || name.contains("step_"),
    }
}

/// The configuration and the tensors of a folder, or of one `file` in it, unless it is laid out as
/// the hub's models are. Takes the keys that it needs out of `gyre.json`'s `solver`.
pub(crate) fn open(
    folder: &Path,
    file: Option<&Path>,
    solver: &mut Config,
) -> Result<Option<(Config, Tensors)>> {
    let (keys, json) = (solver.take(&["checkpoint", "preset"]), folder.join("config.json"));
    let named = keys.path_in("checkpoint", folder)?;
    let file = match file.map(PathBuf::from).or(named) {
        None if !exists(&json) => find(folder)?,
        file => file,
    };
    if file.is_none() && !keys.has("preset") {
        return Ok(None);
    }
    let (tensors, inside) = match &file {
        Some(file) => Tensors::of_run(file)?,
        None => (Tensors::open(folder)?, None),
    };

    let presets = PRESETS.map(|preset| (preset.name, preset));
    let chosen = keys.has("preset").then(|| keys.choice("preset", "", &presets)).transpose()?;
    let yaml = file.as_ref().map(|file| file.with_file_name(SETTINGS));
    let (path, settings) = match (inside, yaml) {
        (Some(inside), _) => (file.clone(), Some(inside)),
        _ if chosen.is_some() => (file.clone(), None),
        (None, Some(yaml)) if exists(&yaml) => (Some(yaml.clone()), Some(read_yaml(&yaml)?)),
        _ if exists(&json) => return Ok(Some((Config::read(&json)?, tensors))),
        _ => (file.clone(), None),
    };
    let path = path.unwrap_or_else(|| keys.path().into());
    let preset = chosen.or_else(|| file.as_deref().and_then(recognise));
    // One folder may hold a mixer and an attention model, and the settings of only one of them.
    let mixer = tensors.names().any(|name| name.contains(".mlp_t."));
    let fits =
        |settings: &Value| settings["arch"]["mlp_t"].as_bool().is_none_or(|own| own == mixer);
    let settings = settings.filter(|settings| preset.is_none() || fits(settings));
    if preset.is_none() && settings.is_none() {
        let problem = format_args!(
            "weights alone do not say how often the network runs; put their {SETTINGS} or a config.json beside them, or name a `solver.preset` in gyre.json"
        );
        return Err(LoadError::in_file(&path, problem));
    }
    let mut entries = preset.map(Preset::config).unwrap_or_default();
    if let Some(settings) = settings {
        let in_file = |fault| LoadError::in_file(&path, fault);
        let written = settings.get("arch").unwrap_or(&settings).as_object();
        let written = written.ok_or_else(|| in_file("its settings are not a mapping".into()))?;
        entries.extend(architecture(written));
        // A preset knows these, whatever its trainer called the module and the data.
        if preset.is_none() {
            entries.insert("model_type".into(), family(written).map_err(in_file)?.into());
            entries.extend(task(&settings).map(|task| ("task".into(), task.into())));
        }
    }
    Ok(Some((Config::new(&path, entries), tensors)))
}

/// The preset whose published file this is.
fn recognise(file: &Path) -> Option<Preset> {
    let folder_names = model_names(&file.with_file_name(""));
    let is_it = |(id, name): (&str, &str)| {
        // HRM's files all have one name, so its folder must tell which this is.
        let repository = id.split_once('/').map_or(id, |parts| parts.1);
        let in_repository = folder_names.iter().any(|folder| folder.contains(repository));
        file.ends_with(name) && (name != "checkpoint" || in_repository)
    };
    PRESETS.into_iter().find(|preset| preset.published.is_some_and(is_it))
}

/// A folder's only file of weights, or that of a run's latest step.
fn find(folder: &Path) -> Result<Option<PathBuf>> {
    let listed = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let nested =
        PRESETS.iter().filter_map(|preset| confine::join(folder, Path::new(preset.published?.1)));
    let mut files: Vec<_> = listed.chain(nested).filter(|f| is_weights(f) && f.is_file()).collect();
    let step = |file: &PathBuf| {
        let rest = file.file_name()?.to_str()?.strip_prefix("step_")?;
        rest.split(['.', '_']).next()?.parse::<u64>().ok()
    };
    files.sort_by_key(|file| (step(file), file.clone()));
    files.dedup();
    if files.windows(2).any(|pair| step(&pair[0]).is_none() || step(&pair[0]) == step(&pair[1])) {
        let names =
            files.iter().map(|file| file.strip_prefix(folder).unwrap_or(file).to_string_lossy());
        let problem = format_args!(
            "it has no config.json, and several files of weights; name one of {}",
            names.collect::<Vec<_>>().join(", ")
        );
        return Err(LoadError::in_file(folder, problem));
    }
    Ok(files.pop())
}

fn read_yaml(path: &Path) -> Result<Value> {
    let text = read_text(path)?;
    // Each alias can double the document, and the parser expands them all.
    let names = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let aliases = text.split('*').skip(1).filter(|rest| rest.starts_with(names));
    if aliases.fold(text.len(), |bytes, _| bytes.saturating_mul(2)) > MAX_SETTINGS_BYTES {
        let problem = format_args!("with its aliases it may exceed {MAX_SETTINGS_BYTES} bytes");
        return Err(LoadError::in_file(path, problem));
    }
    serde_norway::from_str(&text).map_err(|error| LoadError::in_file(path, error))
}

/// A trainer's settings as a `config.json` would have them.
fn architecture(written: &Map<String, Value>) -> Map<String, Value> {
    let mut entries = Map::new();
    for (key, value) in written {
        // OmegaConf may leave a reference to another key, such as `${.hidden_size}`.
        let reference = value.as_str().and_then(|text| text.strip_prefix("${")?.strip_suffix('}'));
        let value =
            reference.and_then(|path| written.get(path.rsplit('.').next()?)).unwrap_or(value);
        let key = SPELLINGS.iter().find(|pair| pair.0 == key).map_or(key.as_str(), |pair| pair.1);
        entries.insert(key.into(), value.clone());
    }
    entries
}

fn family(written: &Map<String, Value>) -> Result<&str, String> {
    // `recursive_reasoning.trm@TinyRecursiveReasoningModel_ACTV1` is a module and its class.
    match written.get("name").and_then(Value::as_str) {
        None if written.contains_key("num_layers") => Ok("nano_trm"),
        None => Err("`arch.name` is missing, so this is no solver that gyre knows".into()),
        Some(name) => match name.split('@').next().and_then(|module| module.rsplit('.').next()) {
            Some("hrm" | "hrm_act_v1") => Ok("hrm"),
            Some(family @ ("trm" | "eqr")) => Ok(family),
            _ => {
                Err(format!("`arch.name` is {name:?}, which is not supported (only hrm, trm, eqr)"))
            }
        },
    }
}

/// The puzzle, going by the name of the training data, or else by nano-trm's record of its shape.
fn task(settings: &Value) -> Option<&'static str> {
    let data = ["data_path", "data_paths", "dataset"].iter().filter_map(|key| settings.get(key));
    let names = data.map(Value::to_string).collect::<String>().to_lowercase();
    let has = |task: &&str| names.split(|c: char| !c.is_alphabetic()).any(|word| word == *task);
    let named: Vec<_> = ["sudoku", "maze", "arc"].into_iter().filter(has).collect();
    match (&named[..], ["vocab_size", "seq_len"].map(|key| settings[key].as_u64())) {
        (&[task], _) => Some(task),
        (_, [Some(6), Some(_)]) => Some("maze"),
        (_, [Some(7 | 9 | 12), Some(..=121)]) => Some("sudoku"),
        _ => None,
    }
}
