//! Encoding in windows, against encoding whole, for each kind of normaliser, pre-tokenizer and
//! model. The windows are made tiny, so that a short text has many joins.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;

use super::encoder::{EncodeOptions, EncodedText, TextEncoder};
use super::tests::{numbered, read};
use super::*;
use crate::text::testing::seeded;

const LLAMA_WORDS: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*",
    r"|\s*[\r\n]+|\s+(?!\S)|\s+",
);
/// Texts are made of runs of these.
const PIECES: [&str; 22] = [
    "a", "b", "ab", " a", "A", "1", "12", " ", "\n", " \n", "\t", "!", "'s", "é", "e\u{301}",
    "\u{323}", "語", "😀", "\u{fdfa}", "<s>", "<mask>", "<end>",
];

fn bpe(alphabet: impl Iterator<Item = String>, merges: &[&str]) -> Value {
    let merged = merges.iter().map(|merge| merge.replace(' ', ""));
    let vocab = numbered(alphabet.chain(merged));
    json!({"type": "BPE", "byte_fallback": true, "vocab": vocab, "merges": merges})
}

fn byte_level_bpe() -> Value {
    let mut bytes: Vec<_> = ByteLevel::alphabet().into_iter().map(String::from).collect();
    bytes.sort();
    let merges = ["a a", "aa aa", "a b", "Ġ a", "Ċ Ġ", "Ġ Ġ", "ĠĠ ĠĠ", "Ċ Ċ", "1 2", "1 1", "! Ċ"];
    bpe(bytes.into_iter(), &merges)
}

fn sentencepiece_bpe() -> Value {
    let bytes = (0..=255).map(|byte| format!("<0x{byte:02X}>"));
    let letters = ["▁", "a", "b", "1"].map(String::from);
    bpe(bytes.chain(letters), &["▁ a", "a a", "aa aa", "▁ ▁", "▁▁ ▁▁", "a b", "1 1"])
}

/// A tokenizer with this pipeline, which puts `<s>` and `<end>` around a text. With `strips`, two
/// of its added tokens swallow the white space beside them.
fn tokenizer(normalizer: Value, pre_tokenizer: Value, model: Value, strips: bool) -> Tokenizer {
    let added = |id: u32, content: &str| {
        json!({
            "id": id, "content": content, "special": true, "normalized": false, "single_word": false,
            "lstrip": strips && content == "<mask>", "rstrip": strips && content == "<end>",
        })
    };
    let file = json!({
        "added_tokens": [added(1000, "<s>"), added(1001, "<mask>"), added(1002, "<end>")],
        "normalizer": normalizer,
        "pre_tokenizer": pre_tokenizer,
        "model": model,
        "post_processor": {
            "type": "RobertaProcessing", "cls": ["<s>", 1000], "sep": ["<end>", 1002],
            "trim_offsets": pre_tokenizer["type"] == "ByteLevel", "add_prefix_space": false,
        },
    });
    read(&[("tokenizer.json", file.to_string())]).unwrap()
}

fn byte_level_step(add_prefix_space: bool, use_regex: bool) -> Value {
    json!({
        "type": "ByteLevel", "add_prefix_space": add_prefix_space, "use_regex": use_regex,
        "trim_offsets": true,
    })
}

/// Tokenizers that can be cut within a word: GPT-2's, SmolLM's, Llama 3's and Llama 2's.
fn bpe_tokenizers() -> Vec<Tokenizer> {
    let sequence = |first: Value, use_regex| json!({"type": "Sequence", "pretokenizers": [first, byte_level_step(false, use_regex)]});
    let digits = json!({"type": "Digits", "individual_digits": true});
    let words = json!({
        "type": "Split", "pattern": {"Regex": LLAMA_WORDS}, "behavior": "Isolated", "invert": false,
    });
    let spaces = json!({"type": "Sequence", "normalizers": [
        {"type": "Prepend", "prepend": "▁"},
        {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
    ]});
    vec![
        tokenizer(Value::Null, byte_level_step(false, true), byte_level_bpe(), false),
        tokenizer(Value::Null, sequence(digits, true), byte_level_bpe(), false),
        tokenizer(json!({"type": "NFC"}), sequence(words, false), byte_level_bpe(), false),
        tokenizer(spaces, Value::Null, sentencepiece_bpe(), false),
    ]
}

fn other_tokenizers() -> Vec<Tokenizer> {
    let metaspace = |split| json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": "first", "split": split});
    let scored = ["<unk>", "▁", "a", "b", "aa", "▁a", "ab", "aaa", "1", "12"]
        .map(|piece| json!([piece, -1.0 - 0.37 * piece.len() as f64]));
    let unigram = json!({"type": "Unigram", "unk_id": 0, "vocab": scored});
    let bert = json!({
        "type": "BertNormalizer", "clean_text": true, "handle_chinese_chars": true,
        "strip_accents": null, "lowercase": true,
    });
    let pieces = ["[UNK]", "a", "b", "##a", "##b", "aa", "1", "##1", "##2", "!", "e"];
    let wordpiece = json!({
        "type": "WordPiece", "unk_token": "[UNK]", "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100, "vocab": numbered(pieces.map(String::from)),
    });
    let strip = json!({"type": "Strip", "strip_left": true, "strip_right": true});
    vec![
        tokenizer(Value::Null, byte_level_step(true, true), byte_level_bpe(), true),
        tokenizer(strip, metaspace(false), sentencepiece_bpe(), false),
        tokenizer(json!({"type": "NFKC"}), metaspace(true), unigram, true),
        tokenizer(bert, json!({"type": "BertPreTokenizer"}), wordpiece, false),
    ]
}

fn encode_in_windows(
    tokenizer: &Tokenizer,
    text: &str,
    max_window_bytes: usize,
) -> tokenizers::Result<EncodedText> {
    let options = EncodeOptions { add_special_tokens: true, with_offsets: true };
    let rules = tokenizer.window_rules;
    let mut encoder = TextEncoder::with_windows(text.into(), options, rules, 400, max_window_bytes);
    while let Some((window_bytes, _)) = encoder.next_step() {
        assert!(window_bytes <= max_window_bytes);
        encoder.step(tokenizer)?;
    }
    Ok(encoder.finish())
}

fn encode_whole(tokenizer: &Tokenizer, text: &str) -> EncodedText {
    let ids = tokenizer.encode(text, true).unwrap();
    EncodedText { ids, offsets: tokenizer.offsets(text, true).unwrap() }
}

/// Mostly short runs, and some that are longer than a window.
fn texts() -> impl Strategy<Value = String> {
    let count = prop_oneof![24 => 1..4usize, 4 => 4..40usize, 1 => 200..700usize];
    let run = (select(&PIECES[..]), count).prop_map(|(piece, count)| piece.repeat(count));
    vec(run, 0..120).prop_map(|runs| runs.concat())
}

#[test]
fn windows_give_the_tokens_of_the_whole_text() {
    let tokenizers: Vec<_> = bpe_tokenizers().into_iter().chain(other_tokenizers()).collect();
    let config = ProptestConfig { cases: 60, max_shrink_iters: 0, ..seeded() };
    proptest!(config, |(text in texts())| {
        for (index, tokenizer) in tokenizers.iter().enumerate() {
            let whole = encode_whole(tokenizer, &text);
            let roomy = encode_in_windows(tokenizer, &text, 1 << 20).unwrap();
            prop_assert!(roomy.ids == whole.ids, "ids of tokenizer {index}");
            prop_assert!(roomy.offsets == whole.offsets, "offsets of tokenizer {index}");
            // Without room to grow, a text may be refused, but never gets other tokens.
            if let Ok(cramped) = encode_in_windows(tokenizer, &text, 800) {
                prop_assert!(cramped.ids == whole.ids, "cramped ids of tokenizer {index}");
            }
        }
    });
}

#[test]
fn bpe_encodes_a_word_of_any_length() {
    for (index, tokenizer) in bpe_tokenizers().iter().enumerate() {
        for piece in ["a", "ab", "1", " ", "\n", "語", "😀", "1,2 a"] {
            let text = format!("b{}b", piece.repeat(3001));
            let encoded = encode_in_windows(tokenizer, &text, 1000);
            let is_same = encoded.is_ok_and(|encoded| encoded == encode_whole(tokenizer, &text));
            assert!(is_same, "tokenizer {index} on {piece:?}");
        }
    }
}

#[test]
fn white_space_that_the_tokenizer_drops_may_have_any_length() {
    let bert = &other_tokenizers()[3];
    // The lengths put the words at every distance from a window's end.
    for num_repeats in (2000..2250).step_by(25) {
        let text = format!("{0}a b{0}aa 1{0}", " \n\u{a0}".repeat(num_repeats));
        assert_eq!(encode_in_windows(bert, &text, 1000).unwrap(), encode_whole(bert, &text));
    }
}

#[test]
fn text_that_cannot_be_cut_is_refused_by_the_flag_s_name() {
    let text = format!("a{}b", " \n".repeat(3000));
    let error = encode_in_windows(&other_tokenizers()[0], &text, 1000).unwrap_err();
    assert!(error.to_string().contains("--request-memory allows pieces of 1000 bytes"), "{error}");
}

#[test]
fn a_normaliser_that_lengthens_text_gets_shorter_windows() {
    let window_bytes = |tokenizer: &Tokenizer| {
        let options = EncodeOptions { add_special_tokens: false, with_offsets: false };
        TextEncoder::new(tokenizer, "a".repeat(1 << 16), options, 1 << 22).next_step().unwrap().0
    };
    // NFKC turns the 3 bytes of U+FDFA into 33.
    assert_eq!(window_bytes(&bpe_tokenizers()[0]) / 11, window_bytes(&other_tokenizers()[2]));
}
