//! Tests of the tokenizer, and the small tokenizers that other modules' tests use.

use std::fs;

use anyhow::Result;
use gyre_models::ModelSource;
use serde_json::{Value, json};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;

use super::*;

pub(super) fn read(files: &[(&str, String)]) -> Result<Tokenizer> {
    let folder = tempfile::tempdir()?;
    for (name, text) in files {
        fs::write(folder.path().join(name), text)?;
    }
    Tokenizer::read(&ModelSource::folder(folder.path()))
}

/// A vocabulary that gives these tokens the ids from 0 on.
pub(super) fn numbered(tokens: impl IntoIterator<Item = String>) -> Value {
    tokens.into_iter().zip(0..).collect()
}

/// A byte-level BPE with this `tokenizer_config.json` and these other files. Its vocabulary is the
/// 256 bytes, and then `Ġa`, `12` and `<|endoftext|>`.
fn byte_level_with(config: Value, others: &[(&str, Value)]) -> Result<Tokenizer> {
    let mut bytes: Vec<_> = ByteLevel::alphabet().into_iter().map(String::from).collect();
    bytes.sort();
    let vocab = numbered(bytes.into_iter().chain(["Ġa", "12", "<|endoftext|>"].map(Into::into)));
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

/// A tokenizer with Llama 2's pipeline, and with truncation left switched on.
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
    assert_eq!(tokenizer.first_token_bytes(259), b"a");
    assert_eq!(tokenizer.token_bytes(259), b" a");
    assert_eq!(tokenizer.token_bytes(0xe2), [0xe2]);
    assert_eq!(tokenizer.token_bytes(9999), b"");
}

#[test]
fn the_class_decides_how_text_is_split_into_words() {
    assert_eq!(byte_level().encode("12 a<|endoftext|>", true).unwrap(), [257, 256, 258]);
    let qwen = byte_level_with(json!({"tokenizer_class": "Qwen2TokenizerFast"}), &[]).unwrap();
    assert_eq!(qwen.encode("12 a", true).unwrap(), [16, 17, 256]);
    assert_eq!(qwen.encode("e\u{301}", true).unwrap(), qwen.encode("é", true).unwrap());

    let unknown = byte_level_with(json!({"tokenizer_class": "CLIPTokenizer"}), &[]);
    assert!(unknown.err().unwrap().to_string().contains("CLIPTokenizer"));
}

#[test]
fn a_renamed_class_splits_text_as_its_family_does() {
    let encode = |class: &str, model_type: &str| {
        let model = [("config.json", json!({"model_type": model_type}))];
        let tokenizer = byte_level_with(json!({"tokenizer_class": class}), &model);
        tokenizer.ok().map(|tokenizer| tokenizer.encode("12", false).unwrap())
    };
    // Qwen2's class splits a number into its digits, and GPT-2's keeps it whole.
    let digits = Some(vec![16, 17]);
    let number = Some(vec![257]);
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
fn added_tokens_json_and_special_tokens_map_json_are_read() {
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
