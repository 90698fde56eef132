//! A recursive solver as its training run left it: a PyTorch file under any name, with no
//! `config.json`. The settings are inside that file, in a YAML file beside it, or in a preset.

mod presets;

use std::path::Path;

use serde_json::{Map, Value};

pub use self::presets::PublishedSolver;
use self::presets::{PRESETS, SolverPreset};
use super::config::JsonConfig;
use super::name::model_names;
use super::tensors::Tensors;
use super::{ModelSource, SourceFile};
use crate::error::Result;

/// The file in which HRM's and TRM's trainers record their settings.
pub const SETTINGS_FILE: &str = "all_config.yaml";
const MAX_SETTINGS_BYTES: usize = 1 << 22;

/// nano-trm's names for some settings, each with the name that the other trainers use.
const NANO_TRM_KEYS: [(&str, &str); 5] = [
    ("num_layers", "L_layers"),
    ("use_mlp_t", "mlp_t"),
    ("use_mlp", "mlp_t"),
    ("pos_emb_type", "pos_encodings"),
    ("puzzle_emb_dim", "puzzle_emb_ndim"),
];

/// Whether a trainer would give a file of weights this name.
pub fn is_weights_name(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    match path.extension() {
        Some(extension) => ["pth", "pt", "ckpt"].iter().any(|known| extension == *known),
        None => name == "checkpoint" || name.contains("step_"),
    }
}

/// Reads the configuration and the tensors of a training run, or returns `None` for a model that
/// is laid out as the hub's are. `named_weights` is the file that the user named the model by.
/// Removes `checkpoint` and `preset` from `solver`, which is that section of `gyre.json`.
pub(crate) fn open(
    source: &ModelSource,
    named_weights: Option<SourceFile>,
    solver: &mut JsonConfig,
) -> Result<Option<(JsonConfig, Tensors)>> {
    let keys = solver.take(&["checkpoint", "preset"]);
    let config_json = source.file("config.json");
    let weights = match named_weights.or(keys.file_in("checkpoint", source)?) {
        None if !config_json.exists() => find_weights(source)?,
        weights => weights,
    };
    if weights.is_none() && !keys.has("preset") {
        return Ok(None);
    }
    let (tensors, settings_in_weights) = match &weights {
        Some(weights) => Tensors::open_training_run(weights)?,
        None => (Tensors::open(source)?, None),
    };

    let presets = PRESETS.map(|preset| (preset.name, preset));
    let named_preset =
        keys.has("preset").then(|| keys.choice("preset", "", &presets)).transpose()?;
    // The settings come from the first of: the weights' file, a named preset, the YAML file and
    // `config.json`. Errors in them name `origin`.
    let mut origin = weights.clone().unwrap_or_else(|| keys.file().clone());
    let mut settings = settings_in_weights;
    if settings.is_none() && named_preset.is_none() {
        let yaml = origin.folder().file(SETTINGS_FILE);
        if yaml.exists() {
            settings = Some(read_yaml(&yaml)?);
            origin = yaml;
        } else if config_json.exists() {
            return Ok(Some((JsonConfig::read(&config_json)?, tensors)));
        }
    }
    let preset = named_preset.or_else(|| published_preset(weights.as_ref()?.path()));
    if preset.is_some() {
        // A published folder may hold an MLP-mixer and an attention model, but the settings of
        // only one of them.
        let is_mixer = tensors.names().any(|name| name.contains(".mlp_t."));
        settings.take_if(|settings| settings["arch"]["mlp_t"].as_bool() == Some(!is_mixer));
    }
    Ok(Some((merge_settings(preset, settings, &origin)?, tensors)))
}

/// The equivalent of a `config.json`: the preset's keys, overridden by the trainer's settings.
fn merge_settings(
    preset: Option<SolverPreset>,
    settings: Option<Value>,
    origin: &SourceFile,
) -> Result<JsonConfig> {
    if preset.is_none() && settings.is_none() {
        return Err(origin.error(format_args!(
            "weights alone do not say how often the network runs; put their {SETTINGS_FILE} or a \
             config.json beside them, or name a `solver.preset` in gyre.json"
        )));
    }
    let mut entries = preset.map(SolverPreset::config).unwrap_or_default();
    if let Some(settings) = settings {
        let arch = settings.get("arch").unwrap_or(&settings).as_object();
        let arch = arch.ok_or_else(|| origin.error("its settings are not a mapping"))?;
        entries.extend(config_entries(arch));
        // A preset already has the model type and the task, whatever the trainer called them.
        if preset.is_none() {
            let model_type = model_type(arch).map_err(|problem| origin.error(problem))?;
            entries.insert("model_type".into(), model_type.into());
            if let Some(task) = task(&settings) {
                entries.insert("task".into(), task.into());
            }
        }
    }
    Ok(JsonConfig::new(origin, entries))
}

/// The preset whose published weights have this file's name.
fn published_preset(weights: &Path) -> Option<SolverPreset> {
    let folder_names = model_names(&weights.with_file_name(""));
    let matches = |PublishedSolver { repo, file }| {
        // HRM's files are all called `checkpoint`, so the folder's name must tell which this is.
        let repo_name = repo.split_once('/').map_or(repo, |(_owner, name)| name);
        let is_in_repo = folder_names.iter().any(|folder| folder.contains(repo_name));
        weights.ends_with(file) && (file != "checkpoint" || is_in_repo)
    };
    PRESETS.into_iter().find(|preset| preset.published.is_some_and(matches))
}

/// The folder's only file of weights or, among the files `step_N` of one run, the latest.
fn find_weights(source: &ModelSource) -> Result<Option<SourceFile>> {
    let mut files = source.list();
    // Some published weights are in a subfolder.
    let published = PublishedSolver::all().map(|solver| Path::new(solver.file));
    files.extend(published.filter_map(|name| source.confined_file(name)));
    files.retain(|file| is_weights_name(file.path()) && file.is_file());

    let step = |file: &SourceFile| {
        let rest = file.path().file_name()?.to_str()?.strip_prefix("step_")?;
        rest.split(['.', '_']).next()?.parse::<u64>().ok()
    };
    files.sort_by_key(|file| (step(file), file.path().to_owned()));
    files.dedup();
    let is_ambiguous =
        files.windows(2).any(|pair| step(&pair[0]).is_none() || step(&pair[0]) == step(&pair[1]));
    if is_ambiguous {
        let paths = files.iter().map(SourceFile::path);
        let names: Vec<_> = paths
            .map(|path| path.strip_prefix(source.path()).unwrap_or(path).to_string_lossy())
            .collect();
        return Err(source.error(format_args!(
            "it has no config.json, and several files of weights; name one of {}",
            names.join(", ")
        )));
    }
    Ok(files.pop())
}

fn read_yaml(file: &SourceFile) -> Result<Value> {
    let text = file.read_text()?;
    // Each YAML alias (`*name`) can double the document, and the parser expands them all.
    let starts_name = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let aliases = text.split('*').skip(1).filter(|rest| rest.starts_with(starts_name));
    let max_expanded_bytes = aliases.fold(text.len(), |bytes, _| bytes.saturating_mul(2));
    if max_expanded_bytes > MAX_SETTINGS_BYTES {
        let problem = format_args!("with its aliases it may exceed {MAX_SETTINGS_BYTES} bytes");
        return Err(file.error(problem));
    }
    serde_norway::from_str(&text).map_err(|error| file.error(error))
}

/// A trainer's `arch` settings, with the keys and values that a `config.json` would have.
fn config_entries(arch: &Map<String, Value>) -> Map<String, Value> {
    let mut entries = Map::new();
    for (key, value) in arch {
        // OmegaConf may leave a reference to another key, such as `${.hidden_size}`.
        let reference = value.as_str().and_then(|text| text.strip_prefix("${")?.strip_suffix('}'));
        let value = reference.and_then(|path| arch.get(path.rsplit('.').next()?)).unwrap_or(value);
        let renamed = NANO_TRM_KEYS.iter().find(|(nano_key, _)| nano_key == key);
        let key = renamed.map_or(key.as_str(), |(_, usual_key)| usual_key);
        entries.insert(key.into(), value.clone());
    }
    entries
}

/// The `model_type` that a trainer's `arch` settings stand for.
fn model_type(arch: &Map<String, Value>) -> Result<&str, String> {
    // `recursive_reasoning.trm@TinyRecursiveReasoningModel_ACTV1` is a module and its class.
    match arch.get("name").and_then(Value::as_str) {
        None if arch.contains_key("num_layers") => Ok("nano_trm"),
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

/// The puzzle, going by the name of the training data, or else by nano-trm's record of the
/// vocabulary's size and the sequence's length.
fn task(settings: &Value) -> Option<&'static str> {
    let data = ["data_path", "data_paths", "dataset"].iter().filter_map(|key| settings.get(key));
    let names = data.map(Value::to_string).collect::<String>().to_lowercase();
    let is_named =
        |task: &&str| names.split(|c: char| !c.is_alphabetic()).any(|word| word == *task);
    let named: Vec<_> = ["sudoku", "maze", "arc"].into_iter().filter(is_named).collect();
    match (&named[..], ["vocab_size", "seq_len"].map(|key| settings[key].as_u64())) {
        (&[task], _) => Some(task),
        // A maze has six kinds of token. A sudoku of side 4, 6 or 9 has its digits and three more.
        (_, [Some(6), Some(_)]) => Some("maze"),
        (_, [Some(7 | 9 | 12), Some(..=121)]) => Some("sudoku"),
        _ => None,
    }
}
