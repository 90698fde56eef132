//! A checkpoint's tokenizer: text to ids, and an id to its bytes.

mod wordpiece;

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow, bail};
use gyre_models::ModelSource;
use tokenizers::processors::template::{SpecialToken, TemplateProcessing};
use tokenizers::{Decoder, DecoderWrapper};

use super::bpe;
use super::config::{Class, Config};
use super::contain::contain;

pub(crate) struct Tokenizer {
    inner: tokenizers::Tokenizer,
    special_tokens: BTreeMap<&'static str, String>,
    special: HashSet<u32>,
    spelling: Spelling,
}

/// How the vocabulary writes bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Spelling {
    /// Every token is text.
    Text,
    /// As SentencePiece does: `<0xE2>` is a byte, and other tokens are text.
    ByteFallback,
    /// As GPT-2 does: one printable character for each byte.
    ByteLevel,
}

impl Spelling {
    fn of(decoder: &DecoderWrapper) -> Self {
        match decoder {
            DecoderWrapper::ByteLevel(_) => Self::ByteLevel,
            DecoderWrapper::ByteFallback(_) => Self::ByteFallback,
            DecoderWrapper::Sequence(steps) => {
                steps.get_decoders().iter().map(Self::of).max().unwrap_or(Self::Text)
            }
            _ => Self::Text,
        }
    }
}

impl Tokenizer {
    pub(crate) fn read(folder: &ModelSource) -> Result<Self> {
        let config = Config::read(folder)?;
        let file = folder.file("tokenizer.json");
        let whole = file.exists();
        let inner = if whole {
            let text = file.read_text()?;
            contain(|| text.parse())
                .map_err(|error| anyhow!("{}: {error}", file.path().display()))?
        } else if folder.has("vocab.json") {
            bpe::read(folder, &config)?
        } else if folder.has("vocab.txt") {
            wordpiece::read(folder, &config)?
        } else {
            bail!(
                "{}: no tokenizer.json, and no vocab.json with merges.txt",
                folder.path().display()
            );
        };
        contain(|| Self::new(inner, &config, whole))
            .map_err(|error| anyhow!("{}: tokenizer: {error}", folder.path().display()))
    }

    /// A `whole` tokenizer already knows which tokens go around a text.
    fn new(
        mut inner: tokenizers::Tokenizer,
        config: &Config,
        whole: bool,
    ) -> tokenizers::Result<Self> {
        // Left over from training, these would silently change prompts.
        inner.with_truncation(None)?.with_padding(None);

        let known = inner.get_added_vocabulary().get_vocab();
        let mut missing = config.added_tokens();
        missing.retain(|token| !known.contains_key(&token.content));
        // Tokens that have no id yet come last, so that they get ids past all the others.
        let (numbered, new): (Vec<_>, Vec<_>) =
            missing.into_iter().partition(|token| inner.token_to_id(&token.content).is_some());
        inner.add_tokens(numbered)?;
        inner.add_tokens(new)?;

        let roles: BTreeMap<_, _> =
            config.roles().map(|(role, token)| (role, token.content)).collect();
        let special = (inner.get_added_tokens_decoder().into_iter())
            .filter(|(_, token)| token.special || roles.values().any(|text| *text == token.content))
            .map(|(id, _)| id)
            .collect();
        let spelling = inner.get_decoder().map_or(Spelling::Text, Spelling::of);
        let mut tokenizer = Self { inner, special_tokens: roles, special, spelling };
        if !whole || config.overrules_post_processor() {
            tokenizer.surround(config)?;
        }
        // A template that names a missing token would fail every request.
        tokenizer.inner.encode_fast("", true)?;
        Ok(tokenizer)
    }

    fn surround(&mut self, config: &Config) -> tokenizers::Result<()> {
        let token = |role, wanted: Option<bool>| {
            let id = self.token_id(self.special_token(role).filter(|_| wanted == Some(true))?)?;
            Some((role, id))
        };
        let (bos, eos) = match config.class() {
            Some(Class::Bert) => (token("cls_token", Some(true)), token("sep_token", Some(true))),
            _ => {
                (token("bos_token", config.add_bos_token), token("eos_token", config.add_eos_token))
            }
        };
        let pieces = [bos.map(|(role, _)| role), Some("$A"), eos.map(|(role, _)| role)];
        let tokens: Vec<_> = bos.into_iter().chain(eos).map(SpecialToken::from).collect();
        let processor = TemplateProcessing::builder()
            .try_single(pieces.into_iter().flatten().collect::<Vec<_>>())?
            .special_tokens(tokens)
            .build()?;
        self.inner.with_post_processor(Some(processor));
        Ok(())
    }

    pub(crate) fn encode(&self, text: &str, add_special: bool) -> tokenizers::Result<Vec<u32>> {
        let encoding = contain(|| self.inner.encode_fast(text, add_special));
        Ok(encoding.map_err(|error| self.unspellable(text).unwrap_or(error))?.get_ids().to_vec())
    }

    /// Says which character is at fault, if the vocabulary is a small alphabet that lacks it.
    fn unspellable(&self, text: &str) -> Option<tokenizers::Error> {
        let size =
            u32::try_from(self.inner.get_vocab_size(false)).ok().filter(|&size| size <= 64)?;
        let mut seen = HashSet::new();
        let fails =
            |char: char| contain(|| self.inner.encode_fast(char.to_string(), false)).is_err();
        let char = text.chars().find(|&char| seen.insert(char) && fails(char))?;
        let ordinary = (0..size).filter(|&id| !self.is_special(id));
        let alphabet: Vec<_> = ordinary.filter_map(|id| self.inner.id_to_token(id)).collect();
        Some(
            format!("this model cannot read {char:?}; it only knows {}", alphabet.join(" ")).into(),
        )
    }

    /// The character of `text` at which each of its tokens starts.
    pub(crate) fn offsets(&self, text: &str, add_special: bool) -> tokenizers::Result<Vec<usize>> {
        let encoding = contain(|| self.inner.encode_char_offsets(text, add_special))?;
        let mut covered = 0;
        // A span may leave out its token's leading space, and an added token's span is empty.
        let starts = encoding.get_offsets().iter().map(|&(start, end)| {
            let start = if end == 0 { covered } else { start.min(covered) };
            covered = covered.max(end);
            start
        });
        Ok(starts.collect())
    }

    pub(crate) fn token_id(&self, token: &str) -> Option<u32> {
        self.inner.token_to_id(token)
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.inner.id_to_token(id).is_some()
    }

    pub(crate) fn is_special(&self, id: u32) -> bool {
        self.special.contains(&id)
    }

    /// The token that has this role: `eos_token`, `bos_token`, `pad_token`.
    pub(crate) fn special_token(&self, role: &str) -> Option<&str> {
        self.special_tokens.get(role).map(String::as_str)
    }

    pub(crate) fn roles(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.special_tokens.iter().map(|(&role, text)| (role, text.as_str()))
    }

    /// The bytes that a token adds to a text, which need not be whole characters.
    /// Models often have more ids than their tokenizers; those add nothing.
    pub(crate) fn token_bytes(&self, id: u32) -> Vec<u8> {
        self.spell(id, false)
    }

    /// As [`Self::token_bytes`] for a text's first token, from which some decoders drop a space.
    pub(super) fn first_bytes(&self, id: u32) -> Vec<u8> {
        self.spell(id, true)
    }

    fn spell(&self, id: u32, first: bool) -> Vec<u8> {
        let Some(token) = self.inner.id_to_token(id) else { return Vec::new() };
        let bytes = match self.spelling {
            Spelling::ByteLevel => token.chars().map(byte_of_char).collect(),
            Spelling::ByteFallback => fallback_byte(&token).map(|byte| vec![byte]),
            Spelling::Text => None,
        };
        bytes.unwrap_or_else(|| match self.spelling {
            Spelling::ByteLevel => token.into_bytes(),
            _ if first => self.join(&[&token]).into_bytes(),
            // The decoder knows how tokens join, so see what this one adds to another.
            _ => self.join(&["a", &token]).bytes().skip(1).collect(),
        })
    }

    fn join(&self, tokens: &[&str]) -> String {
        let owned = tokens.iter().map(|&token| token.to_owned()).collect();
        let decoder = self.inner.get_decoder();
        let decoded = decoder.and_then(|decoder| contain(|| decoder.decode(owned)).ok());
        decoded.unwrap_or_else(|| tokens.join(" "))
    }
}

/// Byte-level vocabularies write a printable byte as itself, and the others in order from U+0100.
fn byte_of_char(char: char) -> Option<u8> {
    let byte = match u32::from(char) {
        code @ (0x21..=0x7e | 0xa1..=0xac | 0xae..=0xff) => code,
        code @ 0x100..=0x120 => code - 0x100,
        code @ 0x121..=0x142 => code - 0x121 + 0x7f,
        0x143 => 0xad,
        _ => return None,
    };
    u8::try_from(byte).ok()
}

fn fallback_byte(token: &str) -> Option<u8> {
    let hex = token.strip_prefix("<0x")?.strip_suffix('>').filter(|hex| hex.len() == 2)?;
    u8::from_str_radix(hex, 16).ok()
}

#[cfg(test)]
pub(super) mod tests {
    use std::fs;

    use serde_json::{Value, json};
    use tokenizers::pre_tokenizers::byte_level::ByteLevel;

    use super::*;

    fn read(files: &[(&str, String)]) -> Result<Tokenizer> {
        let folder = tempfile::tempdir()?;
        for (name, text) in files {
            fs::write(folder.path().join(name), text)?;
        }
        Tokenizer::read(&ModelSource::folder(folder.path()))
    }

    fn numbered(tokens: impl IntoIterator<Item = String>) -> Value {
        tokens.into_iter().zip(0..).collect()
    }

    /// The 256 bytes, then `Ġa`, `12` and `<|endoftext|>`.
    fn byte_level_with(config: Value, others: &[(&str, Value)]) -> Result<Tokenizer> {
        let mut bytes: Vec<_> = ByteLevel::alphabet().into_iter().map(String::from).collect();
        bytes.sort();
        let vocab =
            numbered(bytes.into_iter().chain(["Ġa", "12", "<|endoftext|>"].map(Into::into)));
        let mut files = vec![
            ("vocab.json", vocab.to_string()),
            ("merges.txt", "#version: 0.2\r\nĠ a\r\n\r\n1 2\r\n".into()),
            ("tokenizer_config.json", config.to_string()),
        ];
        files.extend(others.iter().map(|(name, value)| (*name, value.to_string())));
        read(&files)
    }

    pub(crate) fn byte_level() -> Tokenizer {
        byte_level_with(json!({"tokenizer_class": "GPT2Tokenizer"}), &[]).unwrap()
    }

    /// Llama 2's pipeline, with truncation left switched on.
    pub(crate) fn sentencepiece() -> Tokenizer {
        let bytes = (0..=255).map(|byte| format!("<0x{byte:02X}>"));
        let file = json!({
            "truncation": {"max_length": 2, "strategy": "LongestFirst", "stride": 0},
            "normalizer": {"type": "Sequence", "normalizers": [
                {"type": "Prepend", "prepend": "▁"},
                {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
            ]},
            "model": {
                "type": "BPE",
                "byte_fallback": true,
                "vocab": numbered(bytes.chain(["▁", "a", "b", "▁a"].map(Into::into))),
                "merges": ["▁ a"],
            },
            "decoder": {"type": "Sequence", "decoders": [
                {"type": "Replace", "pattern": {"String": "▁"}, "content": " "},
                {"type": "ByteFallback"},
                {"type": "Fuse"},
                {"type": "Strip", "content": " ", "start": 1, "stop": 0},
            ]},
        });
        read(&[("tokenizer.json", file.to_string())]).unwrap()
    }

    pub(in crate::text) fn library_decode(tokenizer: &Tokenizer, ids: &[u32]) -> String {
        tokenizer.inner.decode(ids, false).unwrap()
    }

    #[test]
    fn truncation_in_the_file_is_switched_off() {
        assert_eq!(sentencepiece().encode("a a a", true).unwrap(), [259; 3]);
    }

    #[test]
    fn only_the_first_sentencepiece_token_loses_its_space() {
        let tokenizer = sentencepiece();
        assert_eq!(tokenizer.first_bytes(259), b"a");
        assert_eq!(tokenizer.token_bytes(259), b" a");
        assert_eq!(tokenizer.token_bytes(0xe2), [0xe2]);
        assert_eq!(tokenizer.token_bytes(9999), b"");
    }

    #[test]
    fn the_class_decides_how_words_are_cut() {
        assert_eq!(byte_level().encode("12 a<|endoftext|>", true).unwrap(), [257, 256, 258]);
        let qwen = byte_level_with(json!({"tokenizer_class": "Qwen2TokenizerFast"}), &[]).unwrap();
        assert_eq!(qwen.encode("12 a", true).unwrap(), [16, 17, 256]);
        assert_eq!(qwen.encode("e\u{301}", true).unwrap(), qwen.encode("é", true).unwrap());

        let unknown = byte_level_with(json!({"tokenizer_class": "CLIPTokenizer"}), &[]);
        assert!(unknown.err().unwrap().to_string().contains("CLIPTokenizer"));
    }

    #[test]
    fn a_renamed_class_cuts_words_as_its_family_does() {
        let encode = |class: &str, model_type: &str| {
            let model = [("config.json", json!({"model_type": model_type}))];
            let tokenizer = byte_level_with(json!({"tokenizer_class": class}), &model);
            tokenizer.ok().map(|tokenizer| tokenizer.encode("12", false).unwrap())
        };
        let (digits, number) = (Some(vec![16, 17]), Some(vec![257]));
        assert_eq!(encode("DreamTokenizer", "llama"), digits);
        for model_type in ["Dream", "sdar", "a2d-qwen2", "a2d-qwen3", "qwen2", "qwen3"] {
            assert_eq!(encode("RenamedTokenizer", model_type), digits, "{model_type}");
        }
        assert_eq!(encode("RenamedTokenizer", "mdlm"), number);
        assert_eq!(encode("GPT2Tokenizer", "Dream"), number);
        assert_eq!(encode("CLIPTokenizerFast", "Dream"), None);
        assert_eq!(encode("RenamedTokenizer", "llama"), None);
    }

    #[test]
    fn a_renamed_class_needs_a_byte_level_vocabulary() {
        let files = [
            ("config.json", json!({"model_type": "Dream"}).to_string()),
            ("tokenizer_config.json", json!({"tokenizer_class": "WordTokenizer"}).to_string()),
            ("vocab.json", json!({"a": 0, "a</w>": 1}).to_string()),
            ("merges.txt", String::new()),
        ];
        assert!(read(&files).err().unwrap().to_string().contains("not byte-level"));
    }

    #[test]
    fn added_tokens_keep_their_ids_across_a_gap() {
        let with_added = |added: Value| {
            let config = json!({"tokenizer_class": "DreamTokenizer", "mask_token": "<new>"});
            byte_level_with(config, &[("added_tokens.json", added)])
        };
        let tokenizer = with_added(json!({"<near>": 259, "<far>": 261})).unwrap();
        assert_eq!(tokenizer.encode("<near><far><new>", false).unwrap(), [259, 261, 262]);
        let error = with_added(json!({"<taken>": 7})).err().unwrap().to_string();
        assert!(error.contains(r#""<taken>" has the id 7"#), "{error}");
    }

    #[test]
    fn older_files_add_tokens_too() {
        let others = [
            ("config.json", json!({"model_type": "gpt2"})),
            ("added_tokens.json", json!({"<plain>": 260, "<s>": 259})),
            ("special_tokens_map.json", json!({"bos_token": {"content": "<s>"}})),
        ];
        let tokenizer = byte_level_with(json!({"add_bos_token": true}), &others).unwrap();
        assert_eq!(tokenizer.encode("<plain>", true).unwrap(), [259, 260]);
        assert_eq!(tokenizer.encode("<plain>", false).unwrap(), [260]);
        assert_eq!([258, 259, 260].map(|id| tokenizer.is_special(id)), [true, true, false]);
        assert_eq!(tokenizer.offsets("é a", true).unwrap(), [0, 0, 0, 1]);
    }
}
