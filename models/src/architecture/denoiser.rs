//! What makes a network a denoiser: its mask, what its rows see, and which of its layers loop.
//!
//! Few checkpoints record all of this, so a family states what is usual, and `config.json` and then
//! `gyre.json` may overrule it.

use std::ops::Deref;

use crate::architecture::files::ModelFiles;
use crate::architecture::order::OrderNetwork;
use crate::architecture::puzzle::Puzzle;
use crate::architecture::transformer::{Recurrence, TrainedExit, Transformer};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section};

use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::vocabulary::Vocabulary;

/// A transformer that fills in masks, rather than predicting the next token.
pub(crate) struct Denoiser {
    pub(crate) transformer: Transformer,
    pub(crate) config: DenoiserConfig,
    /// A network that has learned in which order to unmask, if `gyre.json` names one.
    pub(crate) order: Option<Box<OrderNetwork>>,
    /// The puzzle that the model was trained to solve, if `gyre.json` names one.
    pub(crate) puzzle: Option<Puzzle>,
}

/// The tokens that frame a masked-diffusion model's canvas, and how long a text it has learnt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DiffusionInfo {
    /// The token that stands where a token is still to be generated.
    pub mask: u32,
    /// The token that began every text in training, and so should begin a prompt.
    pub opening: Option<u32>,
    /// The token that the engine puts after the canvas. A prompt should not end with it.
    pub closing: Option<u32>,
    /// A token that the tokenizer appends to every text, but that the model reads as the end of the
    /// document. A prompt should not end with it.
    pub separator: Option<u32>,
    /// The longest text, prompt and canvas together, that the model was trained on, if that is not
    /// what its config says. Longer texts run, but their quality is unknown.
    pub trained_context: Option<usize>,
}

/// What a decoder needs to know of a denoiser, whatever its family.
#[derive(Clone, Copy, Debug)]
pub struct DenoiserConfig {
    /// The mask, and the tokens that frame the canvas.
    pub tokens: DiffusionInfo,
    /// Tokens, besides the mask, that the model must never generate.
    pub banned: BannedTokens,
    /// What each row attends to.
    pub visibility: Visibility,
    /// Whether a position is predicted by the row before it, as in a causal model, rather than by
    /// its own.
    pub shift: bool,
    /// How the model's authors sample it.
    pub defaults: DiffusionDefaults,
    /// The canvas, in tokens, of a request that names neither a canvas nor `max_tokens`.
    pub usual_canvas: usize,
    /// The `max_new_tokens` of `generation_config.json`. It is the `max_tokens` of a request that
    /// names none, in place of any default of the family's.
    pub max_new_tokens: Option<usize>,
    /// Whether the authors rank positions by the distribution after temperature, top-p and top-k,
    /// rather than by the raw one.
    pub ranks_by_processed_scores: bool,
    /// The settings of the `fast` preset, if any were published for this model.
    pub fast_preset: Option<FastPreset>,
    /// The most loops that a request may ask for, if the model's core loops.
    pub max_loops: Option<u32>,
    /// What the model's order network reads, if it has one.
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

/// What a denoiser's rows attend to. In the last three kinds, clean rows (those that are not masks)
/// come first and see no mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    /// Every row sees all rows.
    Full,
    /// A row sees its own block and all earlier blocks.
    Blocks {
        /// Positions in a block.
        size: usize,
        /// Whether a block begins where the prompt ends, rather than at position 0.
        after_prompt: bool,
    },
    /// SIDM: a mask sees the clean rows and itself.
    Independent,
    /// SCDM: a mask sees the clean rows, and the masks up to itself.
    SemiCausal,
    /// Eso-LM: a row sees the rows up to itself, with clean rows in the order of their reveal.
    Causal,
}

/// The order in which a family's authors reveal positions, which a request gets unless it asks for
/// another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiffusionDefaults {
    /// The most confident positions first.
    Confident,
    /// The most confident positions first, within one block at a time.
    Blockwise,
    /// The positions of lowest entropy first, on a grid of timesteps, as Dream does.
    EntropyTimestep,
    /// All positions that are confident enough.
    Threshold,
    /// Each position with a probability that the noise schedule gives.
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
const MODEL_KEYS: [&str; 6] =
    ["visibility", "block_size", "shift", "mask_token_id", "bos_token_id", "loop"];

impl DenoiserConfig {
    /// The canvas of LLaDA's sampler and of dLLM's examples, which most families follow.
    pub const COMMON_CANVAS: usize = 128;

    pub(crate) fn new(defaults: DiffusionDefaults) -> Self {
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
            defaults,
            usual_canvas: Self::COMMON_CANVAS,
            max_new_tokens: None,
            ranks_by_processed_scores: false,
            fast_preset: None,
            max_loops: None,
            order_features: None,
        }
    }

    /// Makes a denoiser of a transformer, with these settings as `config.json` and `gyre.json`
    /// amend them. `usual_mask` is the family's mask token, for when neither they nor the tokenizer
    /// name one.
    pub(crate) fn build(
        mut self,
        ModelFiles { config, diffusion, tensors, .. }: ModelFiles,
        manifest: &mut Manifest,
        mut transformer: Transformer,
        usual_mask: Option<u32>,
    ) -> Result<Denoiser> {
        let settings = diffusion.take(&MODEL_KEYS);
        // A key in `gyre.json` overrides the same key in `config.json`.
        let source = |key| if settings.has(key) { &settings } else { config };

        self.visibility = read_visibility(&settings, source("block_size"), self.visibility)?;
        if self.visibility != Visibility::Full {
            // The preset's approximate cache stands in for full attention only.
            self.fast_preset = None;
        }
        self.shift = settings.flag("shift", self.shift)?;
        if self.shift && !matches!(self.visibility, Visibility::Full | Visibility::Blocks { .. }) {
            return Err(
                settings.error("visibility", "reorders rows, so the model cannot have a `shift`")
            );
        }

        let key = "mask_token_id";
        let vocab_size = transformer.shape.vocab_size;
        let mask = match source(key).optional(key)? {
            Some(mask) => Some(mask),
            None => tokenizer_mask(&Vocabulary::beside(config, transformer.defaults.tokenizer)?)?,
        };
        // A model without weights is only being described, and may lack its tokenizer too.
        let mask = mask.or(usual_mask).or(tensors.is_empty().then_some(0));
        self.tokens.mask = mask.ok_or_else(|| {
            settings.error(key, "is needed: neither config.json nor the tokenizer names the mask")
        })?;
        self.tokens.opening = settings.optional("bos_token_id")?.or(self.tokens.opening);
        let DiffusionInfo { mask, opening, closing, .. } = self.tokens;
        let special = [(key, Some(mask)), ("bos_token_id", opening), ("eos_token_id", closing)];
        let banned = self.banned.iter().map(|&token| ("vocab_size", Some(token)));
        for (key, token) in special.into_iter().chain(banned) {
            if let Some(token) = token.filter(|&token| token as usize >= vocab_size) {
                let problem =
                    format_args!("puts token {token} outside the vocabulary of {vocab_size}");
                return Err(source(key).error(key, problem));
            }
        }

        if source("loop").has("loop") {
            self.max_loops = Some(split_into_stages(
                &source("loop").object("loop")?,
                manifest,
                &mut transformer,
            )?);
        }
        Ok(Denoiser { transformer, config: self, order: None, puzzle: None })
    }
}

/// The visibility that `gyre.json` names, or else the family's `usual` one.
fn read_visibility(
    settings: &JsonConfig,
    block_size_source: &JsonConfig,
    usual: Visibility,
) -> Result<Visibility> {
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
    let default = if size.is_some() { "block_causal" } else { "full" };
    match settings.choice("visibility", default, &kinds)? {
        None => Ok(Visibility::Blocks {
            size: block_size_source.size("block_size", size)?,
            after_prompt,
        }),
        Some(_) if settings.has("block_size") => {
            Err(settings.error("block_size", "needs the `visibility` block_causal"))
        }
        Some(kind) => Ok(kind),
    }
}

/// Makes some middle layers the core, as LoopMDM does, and those around them the prelude and the
/// coda. Returns the most loops that a request may ask for.
fn split_into_stages(
    loop_keys: &JsonConfig,
    manifest: &mut Manifest,
    transformer: &mut Transformer,
) -> Result<u32> {
    loop_keys.allow_only(&["start", "len", "default", "max"])?;
    let layers = transformer.core.len();
    let start = loop_keys.within("start", Some(1), 0, layers - 1)?;
    let end = start + loop_keys.within("len", Some(2), 1, layers - start)?;
    let loops = loop_keys.count("default", 1)?;
    let max_loops = loop_keys.within("max", Some(loops.max(12)), loops, MAX_COUNT)?;

    transformer.coda = transformer.core.split_off(end);
    transformer.prelude = transformer.core.drain(..start).collect();
    transformer.recurrence = Recurrence::new(loops, TrainedExit::Convergence);
    // Count the tensors of the layers that have left the core towards their new stages. The first
    // number in a tensor's name is its layer.
    for (name, (_, section)) in &mut manifest.tensors {
        if *section != Section::Core {
            continue;
        }
        match name.split('.').find_map(|part| part.parse::<usize>().ok()) {
            Some(layer) if layer < start => *section = Section::Prelude,
            Some(layer) if layer >= end => *section = Section::Coda,
            _ => {}
        }
    }
    Ok(max_loops as u32)
}
