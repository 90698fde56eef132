//! Finding a token's id by its text, in the tokenizer files beside a checkpoint's config.
//!
//! Families name their masks and end tokens by text, so that a fine-tune which has moved them, or a
//! model with another vocabulary, still gets the right ids. Nothing here splits text into tokens.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;

use super::config::JsonConfig;
use super::model_source::VOCABULARY_FILES;
use super::{ModelSource, SourceFile};
use crate::error::Result;

/// A tokenizer on the Hugging Face hub, which a family's authors load by its id in place of
/// publishing a copy with their weights.
#[derive(Debug)]
pub(crate) struct HubTokenizer {
    pub(crate) repo: &'static str,
    /// The number of tokens in the vocabulary.
    pub(crate) size: usize,
    /// The special tokens that families look up, so that a model is complete before the download.
    pub(crate) special_tokens: &'static [(&'static str, u32)],
}

/// Looks up a checkpoint's tokens by their text. Without a tokenizer, every lookup gives `None`.
pub(crate) struct Vocabulary {
    source: ModelSource,
    /// The ids of the added tokens, which the tokenizer matches whole, by their text.
    added: HashMap<String, u32>,
    /// The files that give tokens roles such as `mask_token`, in order of precedence.
    role_files: Vec<JsonConfig>,
}

impl Vocabulary {
    /// Reads the tokenizer files in the folder of `config`. If that folder has no tokenizer, the
    /// tokens are those of `fallback`, which the model will be served with.
    pub(crate) fn beside(config: &JsonConfig, fallback: Option<&HubTokenizer>) -> Result<Self> {
        let source = config.folder();
        if let Some(fallback) = fallback.filter(|_| !source.has_tokenizer()) {
            let added = fallback.special_tokens.iter().map(|&(text, id)| (text.to_owned(), id));
            return Ok(Self { source, added: added.collect(), role_files: Vec::new() });
        }

        let tokenizer_config = JsonConfig::read_optional(&source.file("tokenizer_config.json"))?;
        let added_by_id: BTreeMap<u32, WrittenToken> =
            tokenizer_config.get("added_tokens_decoder", BTreeMap::new())?;
        let mut role_files = vec![tokenizer_config];
        let mut added = HashMap::new();
        // `added_tokens_decoder` superseded `special_tokens_map.json` and `added_tokens.json`.
        if added_by_id.is_empty() {
            let roles = JsonConfig::read_optional(&source.file("special_tokens_map.json"))?;
            role_files.insert(0, roles);
            added = source.file("added_tokens.json").read_json_or_default()?;
        }
        added.extend(added_by_id.into_iter().map(|(id, token)| (token.into_text(), id)));

        // Where the files disagree, `tokenizer.json` wins, because it encodes the prompts.
        let listed: AddedTokens = source.file("tokenizer.json").read_json_or_default()?;
        added.extend(listed.added_tokens.into_iter().map(|token| (token.content, token.id)));
        // BERT's older layout lists its special tokens among its words.
        if added.is_empty() && source.has("vocab.txt") {
            added = read_word_list(&source.file("vocab.txt"))?;
            added.retain(|text, _| text.starts_with('[') && text.ends_with(']'));
        }
        Ok(Self { source, added, role_files })
    }

    /// The id of a token that the tokenizer matches whole.
    pub(crate) fn special(&self, text: &str) -> Option<u32> {
        self.added.get(text).copied()
    }

    /// The id of the token that has a role, such as `mask_token`. A tokenizer's files may leave
    /// the role to its Python class, so `class_defaults` lists the texts that classes give it.
    pub(crate) fn role(&self, role: &str, class_defaults: &[&str]) -> Result<Option<u32>> {
        for file in &self.role_files {
            if let Some(text) = file.optional(role)?.map(WrittenToken::into_text) {
                return match self.special(&text) {
                    Some(id) => Ok(Some(id)),
                    None => self.ordinary(&text),
                };
            }
        }
        Ok(class_defaults.iter().find_map(|text| self.special(text)))
    }

    /// The id of a token that is not an added one. This reads the whole vocabulary.
    fn ordinary(&self, text: &str) -> Result<Option<u32>> {
        let [tokenizer_json, vocab_json, vocab_txt] =
            VOCABULARY_FILES.map(|name| self.source.file(name));
        let ids = if tokenizer_json.exists() {
            tokenizer_json.read_json::<TokenizerJson>()?.model.vocab.into_ids()
        } else if vocab_txt.exists() {
            read_word_list(&vocab_txt)?
        } else {
            vocab_json.read_json_or_default()?
        };
        Ok(ids.get(text).copied())
    }
}

/// A token as `transformers` writes it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a token's text, or an object with `content`")]
enum WrittenToken {
    Text(String),
    Full { content: String },
}

impl WrittenToken {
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

/// The part of `tokenizer.json` that lists the ordinary tokens.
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
fn read_word_list(file: &SourceFile) -> Result<HashMap<String, u32>> {
    Ok(file.read_text()?.lines().map(str::to_owned).zip(0..).collect())
}
