//! What `tokenizer_config.json` and its older companions add to a vocabulary.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, bail};
use gyre_models::{ModelSource, auto_tokenizer_class, tokenizer_class};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokenizers::AddedToken;
use tokenizers::models::bpe::Vocab;

use super::class::{TokenizerClass, class_stem, is_unsupported_class};

/// The keys that give a token a role, in the order in which `transformers` adds missing ones.
const SPECIAL_TOKEN_ROLES: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];
/// The keys that list special tokens which have no role.
const SPECIAL_TOKEN_LISTS: [&str; 2] = ["additional_special_tokens", "extra_special_tokens"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct TokenizerConfig {
    tokenizer_class: Option<String>,
    /// The class that the model's family was trained with.
    #[serde(skip)]
    family_class: Option<&'static str>,
    pub(super) do_lower_case: Option<bool>,
    pub(super) strip_accents: Option<bool>,
    pub(super) tokenize_chinese_chars: Option<bool>,
    pub(super) add_prefix_space: Option<bool>,
    pub(super) add_bos_token: Option<bool>,
    pub(super) add_eos_token: Option<bool>,
    added_tokens_decoder: BTreeMap<u32, TokenEntry>,
    #[serde(flatten)]
    other_keys: Map<String, Value>,
}

/// A token as the config files write it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a token's text, or an object with `content`")]
enum TokenEntry {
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

impl TokenEntry {
    fn to_added_token(&self, has_role: bool) -> AddedToken {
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

impl TokenizerConfig {
    pub(super) fn read(source: &ModelSource) -> Result<Self> {
        let mut config: Self = source.file("tokenizer_config.json").read_json_or_default()?;
        // Without a `tokenizer.json`, only a class that we know can say how text is split.
        let lacks_rules = !source.has("tokenizer.json") && config.class().is_none();
        if config.tokenizer_class.is_none() || lacks_rules {
            config.infer_class(source)?;
        }
        if config.added_tokens_decoder.is_empty() {
            config.read_legacy_token_files(source)?;
        }
        if let Some(class) = config.class() {
            for &(role, text) in class.default_special_tokens() {
                config.other_keys.entry(role).or_insert(text.into());
            }
        }
        Ok(config)
    }

    /// Looks for the tokenizer's class in the model's `config.json`, and in what its family
    /// declares.
    fn infer_class(&mut self, source: &ModelSource) -> Result<()> {
        #[derive(Default, Deserialize)]
        struct ModelConfig {
            model_type: Option<String>,
            tokenizer_class: Option<String>,
        }

        let model: ModelConfig = source.file("config.json").read_json_or_default()?;
        let model_type = model.model_type.unwrap_or_default();
        if self.tokenizer_class.is_none() {
            self.tokenizer_class = model.tokenizer_class;
        }
        self.family_class = if source.has("tokenizer.json") {
            // `tokenizer.json` lacks only the roles of special tokens. `transformers` takes those
            // from a class only if it knows the model type.
            auto_tokenizer_class(&model_type)
        } else if source.has("vocab.json") {
            tokenizer_class(&model_type)
        } else {
            // The only other vocabulary is `vocab.txt`, which is BERT's unless a class is named.
            self.tokenizer_class.is_none().then_some("BertTokenizer")
        };
        Ok(())
    }

    /// Reads the two files that `added_tokens_decoder` has superseded.
    fn read_legacy_token_files(&mut self, source: &ModelSource) -> Result<()> {
        let roles: Map<_, _> = source.file("special_tokens_map.json").read_json_or_default()?;
        self.other_keys.extend(roles);
        let added: BTreeMap<String, u32> =
            source.file("added_tokens.json").read_json_or_default()?;
        self.added_tokens_decoder =
            added.into_iter().map(|(text, id)| (id, TokenEntry::Text(text))).collect();
        Ok(())
    }

    /// The tokenizer's class or, failing that, the family's.
    pub(super) fn class_name(&self) -> &str {
        self.tokenizer_class.as_deref().or(self.family_class).unwrap_or_default()
    }

    /// The class whose rules apply. A name that `transformers` does not have is taken for the class
    /// of the model's family, because checkpoints ship copies of that class under names of their
    /// own.
    pub(super) fn class(&self) -> Option<TokenizerClass> {
        let name = self.class_name();
        if is_unsupported_class(name) {
            return None;
        }
        TokenizerClass::named(name).or(self.family_class.and_then(TokenizerClass::named))
    }

    /// Whether [`Self::class`] is the family's, standing in for one that is not known.
    pub(super) fn is_class_assumed(&self) -> bool {
        self.class().is_some() && TokenizerClass::named(self.class_name()).is_none()
    }

    /// Logs that the family's class stands in for the checkpoint's own. That one is Python code,
    /// which gyre does not run, and which could differ from the family's.
    pub(super) fn warn_of_assumed_class(&self) {
        if let Some(family_class) = self.family_class.filter(|_| self.is_class_assumed()) {
            tracing::warn!(
                "the tokenizer class {:?} is not known, so text is split as by {family_class}, \
                 the class of this model's family; if they differ, add a tokenizer.json",
                self.class_name()
            );
        }
    }

    /// Whether `add_bos_token` and `add_eos_token` overrule `tokenizer.json`, as in Llama's class.
    pub(super) fn overrules_post_processor(&self) -> bool {
        class_stem(self.class_name()) == "Llama" && self.add_bos_token.is_some()
    }

    /// Puts the added tokens into a vocabulary at the ids that the files give them. Appending them
    /// would shift all those that follow a gap.
    pub(super) fn place_added_tokens(&self, source: &ModelSource, vocab: &mut Vocab) -> Result<()> {
        let taken: HashSet<u32> = vocab.values().copied().collect();
        for (&id, token) in &self.added_tokens_decoder {
            let text = token.to_added_token(false).content;
            match vocab.get(&text) {
                Some(&own) if own == id => {}
                None if !taken.contains(&id) => _ = vocab.insert(text, id),
                _ => bail!(
                    "{}: the added token {text:?} has the id {id}, which contradicts the vocabulary",
                    source.path().display()
                ),
            }
        }
        Ok(())
    }

    /// The tokens that have a role, by its key: `eos_token`, `bos_token`.
    pub(super) fn roles(&self) -> impl Iterator<Item = (&'static str, AddedToken)> {
        SPECIAL_TOKEN_ROLES
            .into_iter()
            .filter_map(|role| Some((role, parse_special_token(self.other_keys.get(role)?)?)))
    }

    /// The tokens that are matched whole before text is split, in the order that gives them their
    /// ids.
    pub(super) fn added_tokens(&self) -> Vec<AddedToken> {
        let listed = SPECIAL_TOKEN_LISTS
            .iter()
            .filter_map(|&key| self.other_keys.get(key)?.as_array())
            .flatten();
        let specials: Vec<_> = self
            .roles()
            .map(|(_, token)| token)
            .chain(listed.filter_map(parse_special_token))
            .collect();
        let numbered = self.added_tokens_decoder.values().map(|token| {
            let content = token.to_added_token(false).content;
            token.to_added_token(specials.iter().any(|special| special.content == content))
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

fn parse_special_token(value: &Value) -> Option<AddedToken> {
    Some(TokenEntry::deserialize(value).ok()?.to_added_token(true))
}
