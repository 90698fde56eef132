//! Finding a token's id by its text, in the tokenizer files beside a checkpoint's config.
//!
//! Families name their masks and end tokens by text, so that a fine-tune which has moved them, or a
//! model with another vocabulary, still gets the right ids. Nothing here splits text into tokens.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use serde::Deserialize;

use crate::config::Config;
use crate::error::Result;
use crate::files::{exists, read_json};

/// A token as `transformers` writes it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a token's text, or an object with `content`")]
enum Token {
    Text(String),
    Full { content: String },
}

impl Token {
    fn into_text(self) -> String {
        let (Self::Text(content) | Self::Full { content }) = self;
        content
    }
}

/// The tokens that a tokenizer matches whole. It is empty for a folder that has no tokenizer.
pub(crate) struct Vocabulary {
    ids: HashMap<String, u32>,
    /// The text of the tokenizer's `mask_token`.
    mask: Option<String>,
}

impl Vocabulary {
    /// Reads the tokenizer files in the folder of `config`.
    pub(crate) fn beside(config: &Config) -> Result<Self> {
        let file = |name: &str| config.path().with_file_name(name);
        let settings = Config::read_optional(&file("tokenizer_config.json"))?;
        let numbered: BTreeMap<u32, Token> =
            settings.get("added_tokens_decoder", BTreeMap::new())?;
        let mut mask: Option<Token> = settings.optional("mask_token")?;
        let mut ids = HashMap::new();
        // `added_tokens_decoder` superseded these two files.
        if numbered.is_empty() {
            let roles = Config::read_optional(&file("special_tokens_map.json"))?;
            mask = roles.optional("mask_token")?.or(mask);
            ids = read_or_default(&file("added_tokens.json"))?;
        }
        ids.extend(numbered.into_iter().map(|(id, token)| (token.into_text(), id)));

        // Where the files disagree, `tokenizer.json` is the one that encodes prompts.
        let whole: TokenizerJson = read_or_default(&file("tokenizer.json"))?;
        ids.extend(whole.added_tokens.into_iter().map(|token| (token.content, token.id)));
        Ok(Self { ids, mask: mask.map(Token::into_text) })
    }

    pub(crate) fn id(&self, text: &str) -> Option<u32> {
        self.ids.get(text).copied()
    }

    /// The id of the tokenizer's `mask_token`.
    pub(crate) fn mask(&self) -> Option<u32> {
        self.id(self.mask.as_deref().unwrap_or("<|mask|>"))
    }
}

/// The part of `tokenizer.json` that lists added tokens.
#[derive(Default, Deserialize)]
struct TokenizerJson {
    #[serde(default)]
    added_tokens: Vec<AddedToken>,
}

#[derive(Deserialize)]
struct AddedToken {
    id: u32,
    content: String,
}

fn read_or_default<T: serde::de::DeserializeOwned + Default>(path: &Path) -> Result<T> {
    if exists(path) { read_json(path) } else { Ok(T::default()) }
}
