//! Builds a [`Tokenizer`] from a checkpoint's files, as `transformers` would.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use anyhow::{Result, anyhow, bail};
use gyre_models::ModelSource;
use tokenizers::processors::template::{SpecialToken, TemplateProcessing};

use super::catch_panic::catch_panic;
use super::class::TokenizerClass;
use super::config::TokenizerConfig;
use super::encoder::WindowRules;
use super::spelling::ByteSpelling;
use super::{Tokenizer, bpe, wordpiece};

impl Tokenizer {
    pub(crate) fn read(source: &ModelSource) -> Result<Self> {
        let config = TokenizerConfig::read(source)?;
        let file = source.file("tokenizer.json");
        let has_tokenizer_json = file.exists();
        let inner = if has_tokenizer_json {
            let text = file.read_text()?;
            catch_panic(|| text.parse())
                .map_err(|error| anyhow!("{}: {error}", file.path().display()))?
        } else if source.has("vocab.json") {
            bpe::read(source, &config)?
        } else if source.has("vocab.txt") {
            wordpiece::read(source, &config)?
        } else {
            bail!(
                "{}: no tokenizer.json, and no vocab.json with merges.txt",
                source.path().display()
            );
        };
        catch_panic(|| Self::new(inner, &config, has_tokenizer_json))
            .map_err(|error| anyhow!("{}: tokenizer: {error}", source.path().display()))
    }

    /// Completes a tokenizer with what `config` adds to it. One that came from a `tokenizer.json`
    /// already knows which special tokens go around a text.
    fn new(
        mut inner: tokenizers::Tokenizer,
        config: &TokenizerConfig,
        has_tokenizer_json: bool,
    ) -> tokenizers::Result<Self> {
        // A file may still have truncation or padding from training, which would change prompts.
        inner.with_truncation(None)?.with_padding(None);

        let known = inner.get_added_vocabulary().get_vocab();
        let mut missing = config.added_tokens();
        missing.retain(|token| !known.contains_key(&token.content));
        // Tokens that have no id yet come last, so that they get ids past all the others.
        let (numbered, new): (Vec<_>, Vec<_>) =
            missing.into_iter().partition(|token| inner.token_to_id(&token.content).is_some());
        inner.add_tokens(numbered)?;
        inner.add_tokens(new)?;

        let special_tokens: BTreeMap<_, _> =
            config.roles().map(|(role, token)| (role, token.content)).collect();
        let has_role = |content: &String| special_tokens.values().any(|text| text == content);
        let added_tokens = inner.get_added_tokens_decoder().into_iter();
        let special_ids = added_tokens
            .filter(|(_, token)| token.special || has_role(&token.content))
            .map(|(id, _)| id)
            .collect();
        let spelling = inner.get_decoder().map_or(ByteSpelling::Text, ByteSpelling::of);
        let mut tokenizer = Self {
            window_rules: WindowRules::of(&inner),
            token_texts: vec![OnceLock::new(); inner.get_vocab_size(false)].into(),
            inner,
            special_tokens,
            special_ids,
            spelling,
        };
        if !has_tokenizer_json || config.overrules_post_processor() {
            tokenizer.set_post_processor(config)?;
        }
        // A post-processor that names a missing token would fail every request, so try it once now.
        tokenizer.inner.encode_fast("", true)?;
        Ok(tokenizer)
    }

    /// Sets the special tokens that are put before and after a text.
    fn set_post_processor(&mut self, config: &TokenizerConfig) -> tokenizers::Result<()> {
        let token = |role| Some((role, self.special_token_id(role)?));
        let (bos, eos) = match config.class() {
            Some(TokenizerClass::Bert) => (token("cls_token"), token("sep_token")),
            _ => (
                token("bos_token").filter(|_| config.add_bos_token == Some(true)),
                token("eos_token").filter(|_| config.add_eos_token == Some(true)),
            ),
        };
        // In the template, a role stands for its token, and `$A` for the text.
        let pieces = [bos.map(|(role, _)| role), Some("$A"), eos.map(|(role, _)| role)];
        let tokens: Vec<_> = bos.into_iter().chain(eos).map(SpecialToken::from).collect();
        let processor = TemplateProcessing::builder()
            .try_single(pieces.into_iter().flatten().collect::<Vec<_>>())?
            .special_tokens(tokens)
            .build()?;
        self.inner.with_post_processor(Some(processor));
        Ok(())
    }
}
