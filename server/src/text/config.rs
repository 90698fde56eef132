//! What `tokenizer_config.json` and its older companions add to a vocabulary.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use gyre_models::files::{exists, read_json};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokenizers::AddedToken;

/// The keys that give a token a role, in the order in which `transformers` adds missing ones.
const ROLES: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];
const LISTS: [&str; 2] = ["additional_special_tokens", "extra_special_tokens"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    tokenizer_class: Option<String>,
    pub(super) add_prefix_space: Option<bool>,
    pub(super) add_bos_token: Option<bool>,
    pub(super) add_eos_token: Option<bool>,
    added_tokens_decoder: BTreeMap<u32, Token>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a token's text, or an object with `content`")]
enum Token {
    Text(String),
    Full {
        content: String,
        #[serde(default)]
        lstrip: bool,
        #[serde(default)]
        rstrip: bool,
        #[serde(default)]
        single_word: bool,
        #[serde(default)]
        special: bool,
        normalized: Option<bool>,
    },
}

impl Token {
    fn added(&self, has_role: bool) -> AddedToken {
        match *self {
            Self::Text(ref content) => AddedToken::from(content, has_role),
            Self::Full { ref content, lstrip, rstrip, single_word, special, normalized } => {
                let special = special || has_role;
                let normalized = normalized.unwrap_or(!special);
                let content = content.clone();
                AddedToken { content, lstrip, rstrip, single_word, special, normalized }
            }
        }
    }
}

/// The `transformers` classes whose code holds settings that a checkpoint's files leave out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Gpt2,
    GptNeox,
    Qwen2,
}

impl Config {
    pub(super) fn read(folder: &Path) -> Result<Self> {
        #[derive(Default, Deserialize)]
        struct ModelConfig {
            model_type: Option<String>,
        }

        let mut config: Self = read_or_default(&folder.join("tokenizer_config.json"))?;
        if config.tokenizer_class.is_none() {
            let model: ModelConfig = read_or_default(&folder.join("config.json"))?;
            config.tokenizer_class = model.model_type;
        }
        // `added_tokens_decoder` superseded these two files.
        if config.added_tokens_decoder.is_empty() {
            let roles: Map<_, _> = read_or_default(&folder.join("special_tokens_map.json"))?;
            config.rest.extend(roles);
            let added: BTreeMap<String, u32> = read_or_default(&folder.join("added_tokens.json"))?;
            config.added_tokens_decoder =
                added.into_iter().map(|(text, id)| (id, Token::Text(text))).collect();
        }
        let implied: &[&str] = match config.class() {
            Some(Class::Gpt2 | Class::GptNeox) => &["bos_token", "eos_token", "unk_token"],
            Some(Class::Qwen2) => &["eos_token", "unk_token", "pad_token"],
            None => &[],
        };
        for &role in implied {
            config.rest.entry(role).or_insert("<|endoftext|>".into());
        }
        Ok(config)
    }

    /// The tokenizer's class or, failing that, the model's type.
    pub(super) fn class_name(&self) -> &str {
        self.tokenizer_class.as_deref().unwrap_or_default()
    }

    pub(super) fn class(&self) -> Option<Class> {
        match self.class_name().trim_end_matches("Fast") {
            "GPT2Tokenizer" | "gpt2" => Some(Class::Gpt2),
            "GPTNeoXTokenizer" | "gpt_neox" => Some(Class::GptNeox),
            "Qwen2Tokenizer" | "qwen2" | "qwen3" => Some(Class::Qwen2),
            _ => None,
        }
    }

    /// The tokens that have a role, by its key: `eos_token`, `bos_token`.
    pub(super) fn roles(&self) -> impl Iterator<Item = (&'static str, AddedToken)> {
        ROLES.into_iter().filter_map(|role| Some((role, special(self.rest.get(role)?)?)))
    }

    /// The tokens that are matched whole, in the order that gives them their ids.
    pub(super) fn added_tokens(&self) -> Vec<AddedToken> {
        let listed = LISTS.iter().filter_map(|&key| self.rest.get(key)?.as_array()).flatten();
        let specials: Vec<_> =
            self.roles().map(|(_, token)| token).chain(listed.filter_map(special)).collect();
        let numbered = self.added_tokens_decoder.values().map(|token| {
            let content = token.added(false).content;
            token.added(specials.iter().any(|special| special.content == content))
        });
        let mut tokens: Vec<_> = numbered.collect();
        for special in specials {
            if !tokens.iter().any(|token| token.content == special.content) {
                tokens.push(special);
            }
        }
        tokens
    }
}

fn special(value: &Value) -> Option<AddedToken> {
    Some(Token::deserialize(value).ok()?.added(true))
}

/// Reads a JSON file that a checkpoint need not have.
pub(crate) fn read_or_default<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    Ok(if exists(path) { read_json(path)? } else { T::default() })
}
