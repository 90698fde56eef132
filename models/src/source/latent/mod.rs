//! Where a latent model's parts are. It is a fine-tune, so they may lie in three places:
//! `gyre.json` or a preset, a file of fine-tuned weights, and a base model.

mod presets;
pub(crate) mod tensor_names;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Map, Value};

pub use self::presets::LatentPreset;
use super::config::JsonConfig;
use super::tensors::Tensors;
use super::{GyreJson, ModelSource, SourceFile};
use crate::error::Result;

const PCCOT_ARGUMENTS: &str = "pccot_args.json";
const ADAPTER_CONFIG: &str = "adapter_config.json";
const ADAPTER_WEIGHTS: &str = "adapter_model.safetensors";

/// A latent model's settings, read far enough to tell which other files the model needs.
#[derive(Clone, Debug)]
pub struct LatentDescription {
    /// The fine-tune's own files.
    pub(crate) source: ModelSource,
    /// The `latent` object of `gyre.json`. A preset and the authors' files fill in what it omits.
    pub(crate) keys: JsonConfig,
    pub(crate) preset: Option<LatentPreset>,
    /// PEFT's `adapter_config.json`, which is empty if the model has none.
    pub(crate) adapter_config: JsonConfig,
    /// `latent.checkpoint`, as it is written.
    checkpoint_name: Option<String>,
    /// The file that `checkpoint_name` names, if it existed when the description was read.
    checkpoint_file: Option<SourceFile>,
    /// `latent.base_model`, as it is written.
    base_model: Option<String>,
    base_source: Option<ModelSource>,
    /// True if the model is opened from its configuration alone, ahead of its weights' download.
    awaits_download: bool,
}

impl LatentDescription {
    /// The files besides `config.json` and `gyre.json` from which a description takes settings.
    pub const SETTINGS_FILES: [&str; 2] = [PCCOT_ARGUMENTS, ADAPTER_CONFIG];

    /// Returns `None` unless `gyre.json`, a preset or PCCoT's files say that the model is latent.
    pub(super) fn read(
        source: &ModelSource,
        gyre_json: &GyreJson,
        preset: Option<LatentPreset>,
    ) -> Result<Option<Self>> {
        let mut description = Self::from_gyre_json(source, gyre_json)?;
        description.apply_preset(preset)?;
        description.apply_pccot_settings()?;
        if description.keys.is_empty() {
            return Ok(None);
        }
        if description.keys.has("method") {
            description.apply_adapter_config()?;
        }
        description.checkpoint_name = description.keys.optional("checkpoint")?;
        description.checkpoint_file = description.locate("checkpoint", gyre_json)?;
        description.base_model = description.keys.optional("base_model")?;
        description.base_source =
            description.locate("base_model", gyre_json)?.map(SourceFile::into_source);
        Ok(Some(description))
    }

    /// A description with only the keys that `gyre.json` has, and no other files. That is enough
    /// for a model such as PonderLM-2, whose `config.json` and weights are complete.
    pub(crate) fn from_gyre_json(source: &ModelSource, gyre_json: &GyreJson) -> Result<Self> {
        Ok(Self {
            source: source.clone(),
            keys: gyre_json.section("latent")?,
            preset: None,
            adapter_config: JsonConfig::new(&source.file(ADAPTER_CONFIG), Map::new()),
            checkpoint_name: None,
            checkpoint_file: None,
            base_model: None,
            base_source: None,
            awaits_download: false,
        })
    }

    /// Fills in the keys of the `requested` preset or, for a model that names no method, of the
    /// preset that its folder is named after.
    fn apply_preset(&mut self, requested: Option<LatentPreset>) -> Result<()> {
        let checkpoint: String = self.keys.get("checkpoint", String::new())?;
        let preset = match requested {
            None if !self.keys.has("method") => LatentPreset::of_folder(&self.source),
            requested => requested,
        };
        let Some(preset) = preset else { return Ok(()) };
        // `latent.checkpoint` may pick another model of the same repository.
        let preset = preset.in_same_repo(&checkpoint).unwrap_or(preset);
        for (key, value) in preset.keys() {
            self.keys.set_default(&key, value);
        }
        self.keys.set_default("checkpoint", preset.checkpoint);
        self.preset = Some(preset);
        Ok(())
    }

    /// Fills in the keys that a PCCoT checkpoint records in `config.json` and `pccot_args.json`.
    fn apply_pccot_settings(&mut self) -> Result<()> {
        // A broken config.json is reported later, and only if it is the backbone's: some
        // fine-tunes ship an empty file.
        let Ok(config) = JsonConfig::read_optional(&self.source.file("config.json")) else {
            return Ok(());
        };
        let model_type = config.optional::<String>("model_type")?;
        if !model_type.is_some_and(|name| name.starts_with("pccot-")) {
            return Ok(());
        }
        let arguments = JsonConfig::read_optional(&self.source.file(PCCOT_ARGUMENTS))?;
        self.keys.set_default("method", "pccot");
        for (our_key, file, their_key) in [
            ("iterations", &config, "num_iterations"),
            ("projection", &config, "use_projection"),
            ("steps", &arguments, "num_latent_tokens"),
            ("start_token_id", &arguments, "bot_token_id"),
            ("end_token_id", &arguments, "eot_token_id"),
            ("latent_token_id", &arguments, "latent_token_id"),
            ("answer_prompt", &arguments, "answer_prompt"),
        ] {
            self.keys.set_default(our_key, file.optional::<Value>(their_key)?);
        }
        Ok(())
    }

    /// Reads PEFT's `adapter_config.json`, if there is one, and fills in the keys that it implies.
    fn apply_adapter_config(&mut self) -> Result<()> {
        let adapter = JsonConfig::read_optional(&self.source.file(ADAPTER_CONFIG))?;
        adapter.refuse(&["use_rslora", "use_dora", "rank_pattern", "alpha_pattern"])?;
        self.keys.set_default("lora_alpha", adapter.optional::<Value>("lora_alpha")?);
        self.keys.set_default("base_model", adapter.optional::<Value>("base_model_name_or_path")?);
        self.keys.set_default("checkpoint", adapter.has("lora_alpha").then_some(ADAPTER_WEIGHTS));
        self.adapter_config = adapter;
        Ok(())
    }

    /// The file or folder that a key names, if it exists. Only the operator's `--model-config` may
    /// name a place outside the model's folder.
    fn locate(&self, key: &str, gyre_json: &GyreJson) -> Result<Option<SourceFile>> {
        let written = gyre_json.section("latent")?.optional::<PathBuf>(key)?;
        if let (Some(override_path), Some(name)) = (gyre_json.override_path(), written) {
            let candidates =
                [self.source.path().join(&name), override_path.with_file_name(&name), name];
            let found = candidates.iter().find_map(|path| path.canonicalize().ok());
            return Ok(found.map(SourceFile::on_disk));
        }
        Ok(self.keys.file_in(key, &self.source)?.filter(SourceFile::exists))
    }

    /// The name of the file of fine-tuned weights, or `None` if it has one of the usual names.
    pub fn checkpoint_name(&self) -> Option<&str> {
        self.checkpoint_name.as_deref()
    }

    /// Whether the file that [`Self::checkpoint_name`] names exists.
    pub fn has_checkpoint(&self) -> bool {
        self.checkpoint_file().is_some()
    }

    /// The model that was fine-tuned: a folder, or an id on the hub.
    pub fn base_model(&self) -> Option<&str> {
        self.base_model.as_deref()
    }

    /// The base model's files, once they have been found on disk or downloaded.
    pub fn base_source(&self) -> Option<&ModelSource> {
        self.base_source.as_ref()
    }

    pub(super) fn set_base_source(&mut self, base: ModelSource) {
        self.base_source = Some(base);
    }

    /// Whether the checkpoint holds only what was added to the base model, and none of its layers.
    pub fn is_adapter(&self) -> Result<bool> {
        let tensors = self.tensors()?.renamed(tensor_names::backbone_name);
        Ok(!tensors.names().any(tensor_names::is_backbone_layer))
    }

    pub(super) fn before_download(self) -> Self {
        Self { awaits_download: true, ..self }
    }

    /// Whether it is an error for the fine-tuned weights to be missing.
    pub(crate) fn requires_weights(&self) -> bool {
        !self.awaits_download
    }

    /// The source of the backbone's `config.json`: the base model, or else the fine-tune itself.
    pub(crate) fn backbone(&self) -> Result<&ModelSource> {
        let problem = match (&self.base_source, &self.base_model) {
            (Some(base), _) => return Ok(base),
            (None, None) if self.source.has("config.json") => return Ok(&self.source),
            (None, None) => "is missing, and the folder has no config.json of its own".into(),
            (None, Some(name)) => format!("is {name:?}, but there is no such folder"),
        };
        Err(self.keys.error("base_model", problem))
    }

    /// Reads the headers of the fine-tune's own weights.
    pub(super) fn tensors(&self) -> Result<Tensors> {
        if self.awaits_download {
            return Ok(Tensors::default());
        }
        let Some(name) = &self.checkpoint_name else { return Tensors::open(&self.source) };
        let file = self.checkpoint_file().ok_or_else(|| {
            self.keys.error("checkpoint", format_args!("is {name:?}, but there is no such file"))
        })?;
        Tensors::open_fine_tune(file)
    }

    /// The tokens whose embeddings PEFT has trained, and saved apart from the embedding table.
    pub(crate) fn trained_tokens(&self) -> Result<Vec<u32>> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a list of token ids, or one for each table")]
        enum TokenIndices {
            List(Vec<u32>),
            ByTable(BTreeMap<String, Vec<u32>>),
        }
        Ok(match self.adapter_config.optional("trainable_token_indices")? {
            Some(TokenIndices::List(tokens)) => tokens,
            Some(TokenIndices::ByTable(tables)) => tables.into_values().flatten().collect(),
            None => Vec::new(),
        })
    }

    /// The file of fine-tuned weights, which may have been downloaded since `read`.
    fn checkpoint_file(&self) -> Option<SourceFile> {
        self.checkpoint_file.clone().or_else(|| {
            let file = self.keys.file_in("checkpoint", &self.source).ok()?;
            file.filter(SourceFile::exists)
        })
    }
}
