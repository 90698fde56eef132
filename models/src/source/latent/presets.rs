//! Settings for the published latent models, whose files do not say how they reason.

use std::path::Path;

use serde_json::{Map, Value};

use crate::source::ModelSource;
use crate::source::config::JsonConfig;
use crate::source::name::model_names;

/// The `latent` object that a published checkpoint's `gyre.json` would hold, if it had that file.
#[derive(Clone, Copy, Debug)]
pub struct LatentPreset {
    /// The model's id on the hub.
    pub repo: &'static str,
    /// The file of weights in the repository, or `None` if it has one of the usual names.
    pub checkpoint: Option<&'static str>,
    /// The keys other than `checkpoint`, as a JSON object.
    keys: &'static str,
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
/// PCCoT's `config.json` and `pccot_args.json` supply the other keys.
const PCCOT_GPT2: &str = r#"{"method": "pccot", "base_model": "openai-community/gpt2"}"#;
/// CoLaR starts and ends its reasoning with Llama 3's token for `###`.
const COLAR_LLAMA: &str = r#"{
    "method": "colar", "base_model": "meta-llama/Llama-3.2-1B-Instruct", "max_steps": 64,
    "lora_alpha": 32, "latent_scale": 0.018, "start_token_id": 14711, "end_token_id": 14711
}"#;
const COLAR_FILE: &str = "logs/colar/qsa-gsm/colar-final/checkpoints/colar_best.ckpt";

/// Each preset's repository, file and keys. A repository named alone stands for its first preset.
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

impl LatentPreset {
    fn all() -> impl Iterator<Item = Self> {
        PRESETS.into_iter().map(|(repo, checkpoint, keys)| Self { repo, checkpoint, keys })
    }

    /// The preset for `OWNER/NAME` or `OWNER/NAME/FILE`. Case is ignored, as it is on the hub.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|preset| {
            let names_file = |file| format!("{}/{file}", preset.repo).eq_ignore_ascii_case(name);
            preset.repo.eq_ignore_ascii_case(name) || preset.checkpoint.is_some_and(names_file)
        })
    }

    /// The preset for a file of weights in a downloaded repository whose folder has kept its name.
    pub fn of_file(path: &Path) -> Option<Self> {
        let preset = Self::of_folder(&ModelSource::folder(path.with_file_name(".")))?;
        preset.in_same_repo(path.file_name()?.to_str()?)
    }

    /// The preset for a downloaded repository whose folder has kept its name.
    pub(super) fn of_folder(source: &ModelSource) -> Option<Self> {
        let folder_names = model_names(source.path());
        Self::all().find(|preset| {
            let repo_name = Path::new(preset.repo).file_name().unwrap_or_default();
            folder_names.iter().any(|name| repo_name.eq_ignore_ascii_case(name))
                && preset.checkpoint.is_none_or(|file| source.has(file))
        })
    }

    /// The preset for the file `checkpoint` in this preset's repository.
    pub(super) fn in_same_repo(self, checkpoint: &str) -> Option<Self> {
        Self::all().find(|other| other.repo == self.repo && other.checkpoint == Some(checkpoint))
    }

    pub(super) fn keys(self) -> Map<String, Value> {
        serde_json::from_str(self.keys).expect("presets are objects")
    }

    /// Adds to `config.json` what the authors' scripts set, in case the file spells it otherwise.
    pub(crate) fn complete_config(self, config: &mut JsonConfig) {
        if self.keys == PONDERLM2 {
            config.set_default("num_latent_thoughts", 1);
            config.set_default("scale_embeds", true);
        }
    }
}
