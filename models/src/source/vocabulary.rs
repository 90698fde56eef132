//! Finding a token's id by its text, in the tokenizer files beside a checkpoint's config.
//!
//! Families name their masks and end tokens by text, so that a fine-tune which has moved them, or a
//! model with another vocabulary, still gets the right ids. Nothing here splits text into tokens.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::families::HubTokenizer;
use crate::source::config::Config;
use crate::source::files::{exists, read_json, read_text};

/// The files that hold a vocabulary. A folder with none of them has no tokenizer of its own.
const VOCABULARY_FILES: [&str; 3] = ["tokenizer.json", "vocab.json", "vocab.txt"];

/// Whether a checkpoint's folder holds a tokenizer.
pub fn has_tokenizer(folder: &Path) -> bool {
    VOCABULARY_FILES.iter().any(|name| exists(&folder.join(name)))
}

/// A checkpoint's special tokens. It has none if its folder has no tokenizer.
pub(crate) struct Vocabulary {
    folder: PathBuf,
    /// The tokens that the tokenizer matches whole, by their text.
    added: HashMap<String, u32>,
    /// The files that give tokens roles such as `mask_token`, in order of precedence.
    roles: Vec<Config>,
}

impl Vocabulary {
    /// Reads the tokenizer files in the folder of `config`. If it has no tokenizer, the model will
    /// be served with `fallback`.
    pub(crate) fn beside(config: &Config, fallback: Option<&HubTokenizer>) -> Result<Self> {
        let folder = config.path().with_file_name("");
        if let Some(fallback) = fallback.filter(|_| !has_tokenizer(&folder)) {
            let added = fallback.special_tokens.iter().map(|&(text, id)| (text.to_owned(), id));
            return Ok(Self { folder, added: added.collect(), roles: Vec::new() });
        }

        let settings = Config::read_optional(&folder.join("tokenizer_config.json"))?;
        let numbered: BTreeMap<u32, Token> =
            settings.get("added_tokens_decoder", BTreeMap::new())?;
        let mut roles = vec![settings];
        let mut added = HashMap::new();
        // `added_tokens_decoder` superseded these two files.
        if numbered.is_empty() {
            roles.insert(0, Config::read_optional(&folder.join("special_tokens_map.json"))?);
            added = read_or_default(&folder.join("added_tokens.json"))?;
        }
        added.extend(numbered.into_iter().map(|(id, token)| (token.into_text(), id)));

        // Where the files disagree, `tokenizer.json` is the one that encodes prompts.
        let listed: AddedTokens = read_or_default(&folder.join("tokenizer.json"))?;
        added.extend(listed.added_tokens.into_iter().map(|token| (token.content, token.id)));
        // BERT's older layout lists its special tokens among its words.
        if added.is_empty() && exists(&folder.join("vocab.txt")) {
            added = read_word_list(&folder.join("vocab.txt"))?;
            added.retain(|text, _| text.starts_with('[') && text.ends_with(']'));
        }
        Ok(Self { folder, added, roles })
    }

    /// The id of a token that the tokenizer matches whole.
    pub(crate) fn special(&self, text: &str) -> Option<u32> {
        self.added.get(text).copied()
    }

    /// The id of the token that has a role, such as `mask_token`. A tokenizer's files may leave
    /// the role to its class, so `usual` lists the texts that classes give it.
    pub(crate) fn role(&self, role: &str, usual: &[&str]) -> Result<Option<u32>> {
        for file in &self.roles {
            if let Some(text) = file.optional(role)?.map(Token::into_text) {
                return self.special(&text).map_or_else(|| self.ordinary(&text), |id| Ok(Some(id)));
            }
        }
        Ok(usual.iter().find_map(|text| self.special(text)))
    }

    /// The id of any other token, which takes reading the whole vocabulary.
    fn ordinary(&self, text: &str) -> Result<Option<u32>> {
        let [whole, byte_pairs, word_list] = VOCABULARY_FILES.map(|name| self.folder.join(name));
        let ids = if exists(&whole) {
            read_json::<TokenizerJson>(&whole)?.model.vocab.into_ids()
        } else if exists(&word_list) {
            read_word_list(&word_list)?
        } else {
            read_or_default(&byte_pairs)?
        };
        Ok(ids.get(text).copied())
    }
}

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

/// The part of `tokenizer.json` that lists added tokens.
#[derive(Default, Deserialize)]
struct AddedTokens {
    #[serde(default)]
    added_tokens: Vec<AddedToken>,
}

#[derive(Deserialize)]
struct AddedToken {
    id: u32,
    content: String,
}

/// The part of `tokenizer.json` that lists all other tokens.
#[derive(Deserialize)]
struct TokenizerJson {
    model: TokenizerModel,
}

#[derive(Deserialize)]
struct TokenizerModel {
    vocab: ModelVocabulary,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected tokens with their ids, or with their scores")]
enum ModelVocabulary {
    Ids(HashMap<String, u32>),
    /// A Unigram model lists its tokens in the order of their ids.
    Scores(Vec<(String, f64)>),
}

impl ModelVocabulary {
    fn into_ids(self) -> HashMap<String, u32> {
        match self {
            Self::Ids(ids) => ids,
            Self::Scores(tokens) => tokens.into_iter().map(|(text, _)| text).zip(0..).collect(),
        }
    }
}

/// `vocab.txt` has a token on each line, in the order of their ids.
fn read_word_list(path: &Path) -> Result<HashMap<String, u32>> {
    Ok(read_text(path)?.lines().map(str::to_owned).zip(0..).collect())
}

fn read_or_default<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    if exists(path) { read_json(path) } else { Ok(T::default()) }
}
