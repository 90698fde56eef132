//! BERT's WordPiece from `vocab.txt`, for checkpoints with no `tokenizer.json`.

use anyhow::{Result, anyhow, ensure};
use gyre_models::ModelSource;
use tokenizers::decoders::wordpiece::WordPiece as WordPieceDecoder;
use tokenizers::models::bpe::Vocab;
use tokenizers::models::wordpiece::WordPiece;
use tokenizers::normalizers::BertNormalizer;
use tokenizers::pre_tokenizers::bert::BertPreTokenizer;

use super::class::TokenizerClass;
use super::config::TokenizerConfig;

pub(super) fn read(
    source: &ModelSource,
    config: &TokenizerConfig,
) -> Result<tokenizers::Tokenizer> {
    ensure!(
        config.class() == Some(TokenizerClass::Bert),
        "{}: tokenizer class {:?} needs a tokenizer.json; vocab.txt is enough only for BERT's",
        source.path().display(),
        config.class_name()
    );
    let file = source.file("vocab.txt");
    let mut vocab: Vocab = file.read_text()?.lines().map(str::to_owned).zip(0..).collect();
    config.place_added_tokens(source, &mut vocab)?;
    assemble(vocab, config).map_err(|error| anyhow!("{}: {error}", file.path().display()))
}

fn assemble(vocab: Vocab, config: &TokenizerConfig) -> tokenizers::Result<tokenizers::Tokenizer> {
    let mut model = WordPiece::builder().vocab(vocab);
    if let Some((_, unknown)) = config.roles().find(|(role, _)| *role == "unk_token") {
        model = model.unk_token(unknown.content);
    }
    let mut tokenizer = tokenizers::Tokenizer::new(model.build()?);
    let mut normalizer = BertNormalizer::default();
    normalizer.handle_chinese_chars = config.tokenize_chinese_chars.unwrap_or(true);
    normalizer.strip_accents = config.strip_accents;
    normalizer.lowercase = config.do_lower_case.unwrap_or(true);
    tokenizer.with_normalizer(Some(normalizer))?;
    tokenizer.with_pre_tokenizer(Some(BertPreTokenizer));
    tokenizer.with_decoder(Some(WordPieceDecoder::default()));
    Ok(tokenizer)
}
