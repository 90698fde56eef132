//! What makes a network a denoiser: its mask, what its rows see, and which of its layers loop.
//!
//! Few checkpoints record all of this, so a family states what is usual, and `config.json` and then
//! `gyre.json` may overrule it.

use std::ops::Deref;

use crate::TrainedExit;
use crate::architecture::network::{Network, Recurrence};
use crate::error::Result;
use crate::families::Files;
use crate::layers::manifest::{Manifest, Section};
use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::vocabulary::Vocabulary;

/// The tokens that frame a masked-diffusion model's canvas, and how long a text it has learnt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DiffusionInfo {
    /// Stands where a token is still to be generated.
    pub mask: u32,
    /// Every text that the model was trained on begins with this, so a prompt should.
    pub opening: Option<u32>,
    /// The engine puts this after the canvas, so a prompt should not end with it.
    pub closing: Option<u32>,
    /// The tokenizer ends every text with this, but the model reads it as the end of the document,
    /// so a prompt should not end with it.
    pub separator: Option<u32>,
    /// The longest text, prompt and canvas together, that its authors trained it on, if that is
    /// not what its config says. Longer texts run, but their quality is unknown.
    pub trained_context: Option<usize>,
}

/// What a decoder needs to know of a denoiser, whatever its family.
#[derive(Clone, Copy, Debug)]
pub struct DenoiserConfig {
    /// The tokens that frame its canvas.
    pub tokens: DiffusionInfo,
    /// Tokens, besides the mask, that it must never generate.
    pub banned: BannedTokens,
    /// What each row attends to.
    pub visibility: Visibility,
    /// A position is predicted by the row before it.
    pub shift: bool,
    /// How its authors sample it.
    pub defaults: DiffusionDefaults,
    /// The canvas, in tokens, of a request that names neither a canvas nor `max_tokens`.
    pub usual_canvas: usize,
    /// Whether the authors rank positions by the distribution after temperature, top-p and top-k,
    /// rather than by the raw one.
    pub ranks_by_processed_scores: bool,
    /// The settings of the `fast` preset, if any were published for this model.
    pub fast_preset: Option<FastPreset>,
    /// The most times that its core may run, if it loops.
    pub max_loops: Option<u32>,
    /// What its learned order reads, if it has one.
    pub order_features: Option<OrderFeatures>,
}

/// The request defaults that the `fast` preset gives a denoiser with full attention.
#[derive(Clone, Copy, Debug)]
pub struct FastPreset {
    /// A step reveals every position whose confidence reaches this.
    pub threshold: f32,
    /// Positions in a block.
    pub block: u32,
    /// Positions in a canvas.
    pub canvas: u32,
}

impl FastPreset {
    /// The settings of "Fast-dLLM" for LLaDA and Dream. The canvas is that of its chat demos.
    pub(crate) const FAST_DLLM: Self = Self { threshold: 0.9, block: 32, canvas: 128 };
}

/// An encoder's padding, unknown, opening and closing tokens. Other denoisers ban none.
#[derive(Clone, Copy, Debug)]
pub struct BannedTokens(pub(crate) Option<[u32; 4]>);

impl Deref for BannedTokens {
    type Target = [u32];

    fn deref(&self) -> &[u32] {
        self.0.as_ref().map_or(&[], |tokens| tokens)
    }
}

/// What a denoiser's rows attend to. In the last three, clean rows come first and see no mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    /// Everything.
    Full,
    /// Their own block and earlier ones.
    Blocks {
        /// Positions in a block.
        size: usize,
        /// A block begins where the prompt ends, rather than at position 0.
        after_prompt: bool,
    },
    /// SIDM: the clean rows, and themselves.
    Independent,
    /// SCDM: the clean rows, and the masks up to themselves.
    SemiCausal,
    /// Eso-LM: the rows up to themselves, with clean rows in the order of their reveal.
    Causal,
}

/// A family's own way of sampling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiffusionDefaults {
    /// The most confident positions first.
    Confident,
    /// The same, a block at a time.
    Blockwise,
    /// By the entropy of the tempered and filtered distribution, on a grid of timesteps.
    Dream,
    /// All positions that are confident enough.
    Threshold,
    /// Each position by chance.
    Ancestral,
    /// One random position at a time.
    FirstHitting,
}

/// What an order network reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderFeatures {
    /// The statistics of every position of the canvas.
    Canvas,
    /// The statistics of one position.
    Position,
    /// One position's output vector.
    Hidden,
}

/// The masks of Qwen's, BERT's, RoBERTa's and LLaDA's tokenizers, whose files may not name them.
const USUAL_MASKS: [&str; 4] = ["<|mask|>", "[MASK]", "<mask>", "<|mdm_mask|>"];

/// The id of the tokenizer's mask, if it has one.
pub(crate) fn tokenizer_mask(vocabulary: &Vocabulary) -> Result<Option<u32>> {
    vocabulary.role("mask_token", &USUAL_MASKS)
}

/// The keys of `gyre.json`'s `diffusion` that describe the model.
const KEYS: [&str; 6] =
    ["visibility", "block_size", "shift", "mask_token_id", "bos_token_id", "loop"];

impl DenoiserConfig {
    /// The canvas of LLaDA's sampler and of dLLM's examples, which most families follow.
    pub const COMMON_CANVAS: usize = 128;

    pub(crate) fn new(custom: DiffusionDefaults) -> Self {
        Self {
            tokens: DiffusionInfo {
                mask: 0,
                opening: None,
                closing: None,
                separator: None,
                trained_context: None,
            },
            banned: BannedTokens(None),
            visibility: Visibility::Full,
            shift: false,
            defaults: custom,
            usual_canvas: Self::COMMON_CANVAS,
            ranks_by_processed_scores: false,
            fast_preset: None,
            max_loops: None,
            order_features: None,
        }
    }

    /// Makes a plain network this denoiser, as the files amend it. `usual_mask` is the family's,
    /// for when neither the config files nor the tokenizer name one.
    pub(crate) fn install(
        mut self,
        Files { config, diffusion, tensors, .. }: Files,
        manifest: &mut Manifest,
        mut network: Network,
        usual_mask: Option<u32>,
    ) -> Result<Network> {
        let sidecar = diffusion.take(&KEYS);
        let source = |key| if sidecar.has(key) { &sidecar } else { config };

        self.visibility = visibility(&sidecar, source("block_size"), self.visibility)?;
        if self.visibility != Visibility::Full {
            // The preset's approximate cache stands in for full attention only.
            self.fast_preset = None;
        }
        self.shift = sidecar.flag("shift", self.shift)?;
        if self.shift && !matches!(self.visibility, Visibility::Full | Visibility::Blocks { .. }) {
            return Err(
                sidecar.error("visibility", "reorders rows, so the model cannot have a `shift`")
            );
        }

        let (key, vocab) = ("mask_token_id", network.shape.vocab);
        let mask = match source(key).optional(key)? {
            Some(mask) => Some(mask),
            None => tokenizer_mask(&Vocabulary::beside(config, network.defaults.tokenizer)?)?,
        };
        // A model without weights is only being described, and may lack its tokenizer too.
        let mask = mask.or(usual_mask).or(tensors.is_empty().then_some(0));
        self.tokens.mask = mask.ok_or_else(|| {
            sidecar.error(key, "is needed: neither config.json nor the tokenizer names the mask")
        })?;
        self.tokens.opening = sidecar.optional("bos_token_id")?.or(self.tokens.opening);
        let DiffusionInfo { mask, opening, closing, .. } = self.tokens;
        let special = [(key, Some(mask)), ("bos_token_id", opening), ("eos_token_id", closing)];
        let banned = self.banned.iter().map(|&token| ("vocab_size", Some(token)));
        for (key, token) in special.into_iter().chain(banned) {
            if let Some(token) = token.filter(|&token| token as usize >= vocab) {
                let problem = format_args!("puts token {token} outside the vocabulary of {vocab}");
                return Err(source(key).error(key, problem));
            }
        }

        if source("loop").has("loop") {
            self.max_loops = Some(split(&source("loop").object("loop")?, manifest, &mut network)?);
        }
        Ok(Network { denoiser: Some(self), ..network })
    }
}

fn visibility(sidecar: &JsonConfig, sizes: &JsonConfig, usual: Visibility) -> Result<Visibility> {
    let (size, after_prompt) = match usual {
        Visibility::Blocks { size, after_prompt } => (Some(size), after_prompt),
        _ => (None, false),
    };
    let kinds = [
        ("full", Some(Visibility::Full)),
        ("block_causal", None),
        ("sidm", Some(Visibility::Independent)),
        ("scdm", Some(Visibility::SemiCausal)),
        ("eso", Some(Visibility::Causal)),
    ];
    match sidecar.choice(
        "visibility",
        if size.is_some() { "block_causal" } else { "full" },
        &kinds,
    )? {
        None => Ok(Visibility::Blocks { size: sizes.size("block_size", size)?, after_prompt }),
        Some(_) if sidecar.has("block_size") => {
            Err(sidecar.error("block_size", "needs the `visibility` block_causal"))
        }
        Some(kind) => Ok(kind),
    }
}

/// LoopMDM: some middle layers become the core. Returns the most times that they may run.
fn split(looped: &JsonConfig, manifest: &mut Manifest, network: &mut Network) -> Result<u32> {
    looped.allow_only(&["start", "len", "default", "max"])?;
    let layers = network.core.len();
    let start = looped.within("start", Some(1), 0, layers - 1)?;
    let end = start + looped.within("len", Some(2), 1, layers - start)?;
    let loops = looped.count("default", 1)?;
    let most = looped.within("max", Some(loops.max(12)), loops, MAX_COUNT)?;

    network.coda = network.core.split_off(end);
    network.prelude = network.core.drain(..start).collect();
    network.recurrence = Recurrence::new(loops, TrainedExit::Convergence);
    for (name, (_, section)) in &mut manifest.tensors {
        match name.split('.').find_map(|part| part.parse::<usize>().ok()) {
            Some(layer) if *section == Section::Core && layer < start => {
                *section = Section::Prelude
            }
            Some(layer) if *section == Section::Core && layer >= end => *section = Section::Coda,
            _ => {}
        }
    }
    Ok(most as u32)
}
