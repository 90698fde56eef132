//! What the published checkpoints do not say about themselves.

use std::path::Path;

use crate::source::config::Config;
use crate::source::name::model_names;

/// The `latent` object of a published checkpoint's missing `gyre.json`.
#[derive(Clone, Copy, Debug)]
pub struct Preset {
    /// Its id on the hub.
    pub repo: &'static str,
    /// Its weights, unless they have one of the usual names.
    pub checkpoint: Option<&'static str>,
    /// The other keys.
    pub(crate) keys: &'static str,
}

const PONDERLM2: &str = r#"{"method": "ponderlm2"}"#;
const COCONUT_GPT2: &str = r#"{
    "method": "coconut", "base_model": "openai-community/gpt2", "steps": 6,
    "start_token_id": 50257, "end_token_id": 50258
}"#;
const CODI_GPT2: &str = r#"{
    "method": "codi", "base_model": "openai-community/gpt2", "steps": 6, "lora_alpha": 32,
    "start_token_id": 50258, "end_token_id": 50259
}"#;
const CODI_LLAMA: &str = r#"{
    "method": "codi", "base_model": "meta-llama/Llama-3.2-1B-Instruct", "steps": 6,
    "lora_alpha": 32, "start_token_id": 128257, "end_token_id": 128258
}"#;
/// Its own files say the rest.
const PCCOT_GPT2: &str = r#"{"method": "pccot", "base_model": "openai-community/gpt2"}"#;
/// The marker is Llama 3's `###`.
const COLAR_LLAMA: &str = r#"{
    "method": "colar", "base_model": "meta-llama/Llama-3.2-1B-Instruct", "max_steps": 64,
    "lora_alpha": 32, "latent_scale": 0.018, "start_token_id": 14711, "end_token_id": 14711
}"#;
const COLAR_FILE: &str = "logs/colar/qsa-gsm/colar-final/checkpoints/colar_best.ckpt";

/// A repository's first entry is its default.
const PRESETS: [(&str, Option<&str>, &str); 11] = [
    ("zeng123/PonderLM-2-Pythia-410m", None, PONDERLM2),
    ("zeng123/PonderLM-2-Pythia-1.4b", None, PONDERLM2),
    ("connordilgren/gpt2-gsm8k-coconut", Some("checkpoint_33"), COCONUT_GPT2),
    ("connordilgren/gpt2-prosqa-coconut", Some("checkpoint_40"), COCONUT_GPT2),
    ("MisakiTaro0414/MUX", Some("mux-gpt2-gsm8k.bin"), CODI_GPT2),
    ("MisakiTaro0414/MUX", Some("mux-llama1b-gsm8k.bin"), CODI_LLAMA),
    ("zen-E/CODI-gpt2", None, CODI_GPT2),
    ("zen-E/CODI-llama3.2-1b-Instruct", None, CODI_LLAMA),
    ("internlm/SIM_COT-GPT2-CODI", Some("model-00001-of-00001.safetensors"), CODI_GPT2),
    ("whynlp/pccot-gpt2", None, PCCOT_GPT2),
    ("AlbertTan/CoLaR", Some(COLAR_FILE), COLAR_LLAMA),
];

impl Preset {
    fn all() -> impl Iterator<Item = Self> {
        PRESETS.into_iter().map(|(repo, checkpoint, keys)| Self { repo, checkpoint, keys })
    }

    /// By `OWNER/NAME`, or by `OWNER/NAME/FILE`. Like the hub, it disregards case.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|preset| {
            let file = preset.checkpoint.map(|file| format!("{}/{file}", preset.repo));
            file.as_deref().into_iter().chain([preset.repo]).any(|id| id.eq_ignore_ascii_case(name))
        })
    }

    /// For a file in a download of a repository, whose folder has kept its name.
    pub fn of_file(path: &Path) -> Option<Self> {
        let preset = Self::of_folder(&path.with_file_name("."))?;
        preset.sibling(path.file_name()?.to_str()?)
    }

    /// Likewise for the whole download.
    pub(crate) fn of_folder(folder: &Path) -> Option<Self> {
        let names = model_names(folder);
        Self::all().find(|preset| {
            let own = Path::new(preset.repo).file_name().unwrap_or_default();
            names.iter().any(|name| own.eq_ignore_ascii_case(name))
                && preset.checkpoint.is_none_or(|file| folder.join(file).exists())
        })
    }

    /// That of another file in its repository.
    pub(crate) fn sibling(self, file: &str) -> Option<Self> {
        Self::all().find(|other| other.repo == self.repo && other.checkpoint == Some(file))
    }

    /// Adds what the authors' scripts set, in case `config.json` spells it otherwise.
    pub(crate) fn complete(self, config: &mut Config) {
        if self.keys == PONDERLM2 {
            config.assume("num_latent_thoughts", 1);
            config.assume("scale_embeds", true);
        }
    }
}
