//! What `tokenizer_config.json` and its older companions add to a vocabulary.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, bail};
use gyre_models::{ModelSource, tokenizer_class};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokenizers::AddedToken;
use tokenizers::models::bpe::Vocab;

/// The keys that give a token a role, in the order in which `transformers` adds missing ones.
const ROLES: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];
const LISTS: [&str; 2] = ["additional_special_tokens", "extra_special_tokens"];

const TRANSFORMERS_MODEL_TYPES: [&str; 4] = ["gpt2", "gpt_neox", "qwen2", "qwen3"];

/// The other classes of `transformers` that read `vocab.json` with `merges.txt`, less their suffix
/// `Tokenizer`. Each has rules of its own, so none can be taken for a renamed copy of a [`Class`].
const UNSUPPORTED_CLASSES: &str = "Bart BioGpt Blenderbot BlenderbotSmall CLIP Clvp CodeGen CTRL \
    Deberta Flaubert FSMT Herbert LayoutLMv3 LED Longformer Luke MarkupLM Mvp OpenAIGPT Roberta \
    Whisper XLM";

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Config {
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
    Bert,
}

impl Class {
    fn named(name: &str) -> Option<Self> {
        match class_stem(name) {
            "GPT2" => Some(Self::Gpt2),
            "GPTNeoX" => Some(Self::GptNeox),
            // Dream's class is a copy of Qwen2's.
            "Qwen2" | "Dream" => Some(Self::Qwen2),
            "Bert" | "DistilBert" => Some(Self::Bert),
            _ => None,
        }
    }
}

/// `Qwen2` for `Qwen2Tokenizer` and `Qwen2TokenizerFast`, which give the same tokens.
fn class_stem(name: &str) -> &str {
    name.trim_end_matches("Fast").trim_end_matches("Tokenizer")
}

impl Config {
    pub(super) fn read(folder: &ModelSource) -> Result<Self> {
        #[derive(Default, Deserialize)]
        struct ModelConfig {
            model_type: Option<String>,
            tokenizer_class: Option<String>,
        }

        let mut config: Self = folder.file("tokenizer_config.json").read_json_or_default()?;
        let has = |name| folder.has(name);
        if config.tokenizer_class.is_none() || !has("tokenizer.json") && config.class().is_none() {
            let model: ModelConfig = folder.file("config.json").read_json_or_default()?;
            let model_type = model.model_type.unwrap_or_default();
            config.tokenizer_class = config.tokenizer_class.or(model.tokenizer_class);
            config.family_class = tokenizer_class(&model_type);
            if has("tokenizer.json") {
                // That file is complete but for the roles, which `transformers` takes from the
                // class of a model type that it knows.
                let is_known = TRANSFORMERS_MODEL_TYPES.contains(&model_type.as_str());
                config.family_class.take_if(|_| !is_known);
            } else if !has("vocab.json") {
                // That leaves `vocab.txt`, which is BERT's unless a class says otherwise.
                config.family_class = config.tokenizer_class.is_none().then_some("BertTokenizer");
            }
        }
        // `added_tokens_decoder` superseded these two files.
        if config.added_tokens_decoder.is_empty() {
            let roles: Map<_, _> = folder.file("special_tokens_map.json").read_json_or_default()?;
            config.rest.extend(roles);
            let added: BTreeMap<String, u32> =
                folder.file("added_tokens.json").read_json_or_default()?;
            config.added_tokens_decoder =
                added.into_iter().map(|(text, id)| (id, Token::Text(text))).collect();
        }
        const END: &str = "<|endoftext|>";
        let implied: &[_] = match config.class() {
            Some(Class::Gpt2 | Class::GptNeox) => {
                &[("bos_token", END), ("eos_token", END), ("unk_token", END)]
            }
            Some(Class::Qwen2) => &[("eos_token", END), ("unk_token", END), ("pad_token", END)],
            Some(Class::Bert) => &[
                ("unk_token", "[UNK]"),
                ("sep_token", "[SEP]"),
                ("pad_token", "[PAD]"),
                ("cls_token", "[CLS]"),
                ("mask_token", "[MASK]"),
            ],
            None => &[],
        };
        for &(role, text) in implied {
            config.rest.entry(role).or_insert(text.into());
        }
        Ok(config)
    }

    /// The tokenizer's class or, failing that, the family's.
    pub(super) fn class_name(&self) -> &str {
        self.tokenizer_class.as_deref().or(self.family_class).unwrap_or_default()
    }

    /// The class whose rules apply. Checkpoints ship copies of their family's class under names of
    /// their own, so that is what a name which `transformers` does not have is taken for.
    pub(super) fn class(&self) -> Option<Class> {
        let name = self.class_name();
        if UNSUPPORTED_CLASSES.split(' ').any(|other| other == class_stem(name)) {
            return None;
        }
        Class::named(name).or(self.family_class.and_then(Class::named))
    }

    /// Whether [`Self::class`] is the family's, standing in for one that is not known.
    pub(super) fn is_class_assumed(&self) -> bool {
        self.class().is_some() && Class::named(self.class_name()).is_none()
    }

    /// The checkpoint's own class is Python code, which could differ from the one that it stands for.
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
    pub(super) fn place_added_tokens(&self, folder: &ModelSource, vocab: &mut Vocab) -> Result<()> {
        let taken: HashSet<u32> = vocab.values().copied().collect();
        for (&id, token) in &self.added_tokens_decoder {
            let text = token.added(false).content;
            match vocab.get(&text) {
                Some(&own) if own == id => {}
                None if !taken.contains(&id) => _ = vocab.insert(text, id),
                _ => bail!(
                    "{}: the added token {text:?} has the id {id}, which contradicts the vocabulary",
                    folder.path().display()
                ),
            }
        }
        Ok(())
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
