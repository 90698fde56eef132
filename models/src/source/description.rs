//! Where a model's parts are. A fine-tune's may lie in three places: `gyre.json` or a preset, a
//! file of weights, and a base model.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::files;
use super::latent_presets::Preset;
use super::tuning;
use crate::Checkpoint;
use crate::error::{LoadError, Result};
use crate::source::config::Config;
use crate::source::tensors::Tensors;

const ADAPTER: &str = "adapter_model.safetensors";

/// A model's `gyre.json`, read far enough to tell which other files it takes.
pub struct Description {
    pub(crate) folder: PathBuf,
    pub(crate) sidecar: Config,
    /// The sidecar's `latent` object, over what a preset and the authors' own files say.
    pub(crate) latent: Config,
    pub(crate) preset: Option<Preset>,
    /// PEFT's `adapter_config.json`.
    pub(crate) adapter: Config,
    checkpoint: Option<String>,
    /// Where that is, if it was on disk from the start.
    file: Option<PathBuf>,
    base_model: Option<String>,
    base: Option<PathBuf>,
    /// Leave the weights out.
    outline: bool,
}

impl Description {
    /// The files that PCCoT's training writes beside `config.json`, its weights aside.
    pub const COMPANIONS: [&str; 2] = ["pccot_args.json", "adapter_config.json"];

    /// `model_config` takes the place of the folder's `gyre.json`.
    pub fn read(
        folder: &Path,
        model_config: Option<&Path>,
        preset: Option<Preset>,
    ) -> Result<Self> {
        if !files::is_folder(folder) {
            let gguf = folder.extension().is_some_and(|extension| extension == "gguf");
            let hint = if gguf { "; GGUF files are not supported" } else { "" };
            return Err(LoadError::in_file(folder, format_args!("not a model's folder{hint}")));
        }
        let sidecar = match model_config {
            Some(path) => Config::new(path, files::parse_json(path, &files::read_input(path)?)?),
            None => Config::read_optional(&folder.join("gyre.json"))?,
        };
        let mut latent = sidecar.object("latent")?;
        let undescribed = !latent.has("method");
        let file: String = latent.get("checkpoint", String::new())?;
        let preset = preset.or_else(|| Preset::of_folder(folder).filter(|_| undescribed));
        let preset = preset.map(|preset| preset.sibling(&file).unwrap_or(preset));
        if let Some(preset) = preset {
            let keys: Map<_, _> = serde_json::from_str(preset.keys).expect("presets are objects");
            keys.into_iter().for_each(|(key, value)| latent.assume(&key, value));
            latent.assume("checkpoint", preset.checkpoint);
        }
        pccot(folder, &mut latent)?;

        let mut adapter = Config::new(&folder.join(Self::COMPANIONS[1]), Map::new());
        if latent.has("method") {
            adapter = Config::read_optional(adapter.path())?;
            adapter.refuse(&["use_rslora", "use_dora", "rank_pattern", "alpha_pattern"])?;
            latent.assume("lora_alpha", adapter.optional::<Value>("lora_alpha")?);
            latent.assume("base_model", adapter.optional::<Value>("base_model_name_or_path")?);
            latent.assume("checkpoint", adapter.has("lora_alpha").then_some(ADAPTER));
        }
        // Only the operator may name a place outside the model's folder.
        let written = sidecar.object("latent")?;
        let locate = |key: &str| -> Result<Option<PathBuf>> {
            let (Some(file), Some(name)) = (model_config, written.optional::<PathBuf>(key)?) else {
                let path = latent.path_in(key, folder)?;
                return Ok(path.filter(|path| files::exists(path) || files::is_folder(path)));
            };
            let paths = [folder.join(&name), file.with_file_name(&name), name];
            Ok(paths.iter().find_map(|path| path.canonicalize().ok()))
        };
        Ok(Self {
            folder: folder.into(),
            checkpoint: latent.optional("checkpoint")?,
            file: locate("checkpoint")?,
            base_model: latent.optional("base_model")?,
            base: locate("base_model")?,
            outline: false,
            sidecar,
            latent,
            preset,
            adapter,
        })
    }

    /// Whether it says anything of latent reasoning.
    pub fn is_latent(&self) -> bool {
        !self.latent.is_empty()
    }

    /// The file of fine-tuned weights, unless they have one of the usual names.
    pub fn checkpoint(&self) -> Option<&str> {
        self.checkpoint.as_deref()
    }

    /// Whether that file is on disk.
    pub fn has_checkpoint(&self) -> bool {
        self.file().is_some()
    }

    /// The model that was fine-tuned: a folder, or an id on the hub.
    pub fn base_model(&self) -> Option<&str> {
        self.base_model.as_deref()
    }

    /// The base model's folder, once that is known.
    pub fn base(&self) -> Option<&Path> {
        self.base.as_deref()
    }

    /// Says where the base model has been fetched to.
    pub fn set_base(&mut self, folder: &Path) {
        self.base = Some(folder.into());
    }

    /// Whether the checkpoint holds only what was added to the base model.
    pub fn is_adapter(&self) -> Result<bool> {
        Ok(!self.tensors()?.renamed(tuning::plain_name).names().any(tuning::is_layer))
    }

    /// As [`Checkpoint::open`].
    pub fn open(&self) -> Result<Checkpoint> {
        Checkpoint::read(self, None)
    }

    /// As [`Self::open`], from the configuration alone: the weights may be yet to come.
    pub fn outline(&mut self) -> Result<Checkpoint> {
        self.outline = true;
        let checkpoint = self.open();
        self.outline = false;
        checkpoint
    }

    /// The folder of the backbone's configuration.
    pub(crate) fn backbone(&self) -> Result<&Path> {
        let fault = |problem: &str| Err(self.latent.error("base_model", problem));
        match (&self.base_model, &self.base) {
            (_, Some(base)) => Ok(base),
            (Some(name), None) => fault(&format!("is {name:?}, but there is no such folder")),
            (None, None)
                if self.is_latent() && !files::exists(&self.folder.join("config.json")) =>
            {
                fault("is missing, and the folder has no config.json of its own")
            }
            (None, None) => Ok(&self.folder),
        }
    }

    pub(crate) fn wants_weights(&self) -> bool {
        !self.outline
    }

    /// The checkpoint's own tensors.
    pub(crate) fn tensors(&self) -> Result<Tensors> {
        Ok(match &self.checkpoint {
            _ if self.outline => Tensors::default(),
            Some(name) => Tensors::open_file(&self.file().ok_or_else(|| {
                let problem = format_args!("is {name:?}, but there is no such file");
                self.latent.error("checkpoint", problem)
            })?)?,
            None => Tensors::open(&self.folder)?,
        })
    }

    /// The checkpoint, which may have been downloaded since the description was read.
    fn file(&self) -> Option<PathBuf> {
        let own = || self.latent.path_in("checkpoint", &self.folder).ok().flatten();
        self.file.clone().or_else(|| own().filter(|path| files::exists(path)))
    }
}

/// PCCoT's checkpoints describe themselves, in files of their own.
fn pccot(folder: &Path, latent: &mut Config) -> Result<()> {
    // If it is the backbone's, its faults are reported later. Some fine-tunes have an empty one.
    let Ok(config) = Config::read_optional(&folder.join("config.json")) else { return Ok(()) };
    if !config.optional::<String>("model_type")?.is_some_and(|name| name.starts_with("pccot-")) {
        return Ok(());
    }
    let arguments = Config::read_optional(&folder.join(Description::COMPANIONS[0]))?;
    latent.assume("method", "pccot");
    for (key, file, theirs) in [
        ("iterations", &config, "num_iterations"),
        ("projection", &config, "use_projection"),
        ("steps", &arguments, "num_latent_tokens"),
        ("start_token_id", &arguments, "bot_token_id"),
        ("end_token_id", &arguments, "eot_token_id"),
        ("latent_token_id", &arguments, "latent_token_id"),
        ("answer_prompt", &arguments, "answer_prompt"),
    ] {
        latent.assume(key, file.optional::<Value>(theirs)?);
    }
    Ok(())
}
