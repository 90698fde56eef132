//! Byte-level BPE from `vocab.json` and `merges.txt`, for checkpoints with no `tokenizer.json`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use gyre_models::ModelSource;
use tokenizers::SplitDelimiterBehavior;
use tokenizers::models::bpe::{BPE, Merges, Vocab};
use tokenizers::normalizers::NFC;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::pre_tokenizers::sequence::Sequence;
use tokenizers::pre_tokenizers::split::{Split, SplitPattern};

use super::class::TokenizerClass;
use super::config::TokenizerConfig;

/// The pattern by which Qwen splits text into words before BPE.
const QWEN_WORD_PATTERN: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*",
    r"|\s*[\r\n]+|\s+(?!\S)|\s+",
);

pub(super) fn read(
    source: &ModelSource,
    config: &TokenizerConfig,
) -> Result<tokenizers::Tokenizer> {
    let Some(class) = config.class().filter(|&class| class != TokenizerClass::Bert) else {
        bail!(
            "{}: tokenizer class {:?} needs a tokenizer.json; vocab.json and merges.txt are \
             enough only for GPT-2's, GPT-NeoX's and Qwen2's",
            source.path().display(),
            config.class_name()
        );
    };
    let mut vocab: Vocab = source.file("vocab.json").read_json()?;
    // If the class is only assumed, check that the vocabulary is byte-level. With a vocabulary of
    // another kind, byte-level BPE would silently drop characters.
    let has_byte = |byte: char| vocab.contains_key(&byte.to_string());
    ensure!(
        !config.is_class_assumed() || ('!'..='~').chain(['Ġ', 'Ċ']).all(has_byte),
        "{}: tokenizer class {:?} needs a tokenizer.json; its vocab.json is not byte-level",
        source.path().display(),
        config.class_name()
    );
    let file = source.file("merges.txt");
    let merges = parse_merges(&file.read_text()?, &vocab);
    let merges = merges.with_context(|| file.path().display().to_string())?;
    config.place_added_tokens(source, &mut vocab)?;
    config.warn_of_assumed_class();
    assemble(vocab, merges, class, config.add_prefix_space.unwrap_or(false))
        .map_err(|error| anyhow!("{}: {error}", file.path().display()))
}

fn parse_merges(text: &str, vocab: &Vocab) -> Result<Merges> {
    let lines = (1..).zip(text.lines());
    lines
        .filter(|(_, line)| !line.trim().is_empty() && !line.starts_with("#version"))
        .map(|(number, line)| match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [left, right] if vocab.contains_key(&format!("{left}{right}")) => {
                Ok((left.to_owned(), right.to_owned()))
            }
            _ => bail!("line {number} is not two tokens that join into one of vocab.json"),
        })
        .collect()
}

fn assemble(
    vocab: Vocab,
    merges: Merges,
    class: TokenizerClass,
    add_prefix_space: bool,
) -> tokenizers::Result<tokenizers::Tokenizer> {
    let model = BPE::builder().vocab_and_merges(vocab, merges).build()?;
    let mut tokenizer = tokenizers::Tokenizer::new(model);
    let bytes = ByteLevel::default().add_prefix_space(add_prefix_space);
    if class == TokenizerClass::Qwen2 {
        let pattern = SplitPattern::Regex(QWEN_WORD_PATTERN.into());
        let words = Split::new(pattern, SplitDelimiterBehavior::Isolated, false)?;
        let steps = vec![words.into(), bytes.use_regex(false).into()];
        tokenizer.with_pre_tokenizer(Some(Sequence::new(steps)));
    } else {
        tokenizer.with_pre_tokenizer(Some(bytes));
    }
    if class != TokenizerClass::Gpt2 {
        tokenizer.with_normalizer(Some(NFC))?;
    }
    tokenizer.with_decoder(Some(bytes));
    Ok(tokenizer)
}
