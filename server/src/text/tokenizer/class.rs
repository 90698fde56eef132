//! The tokenizer classes of `transformers`, whose code holds settings that a checkpoint's files
//! leave out.

/// The classes that read `vocab.json` with `merges.txt` by rules that gyre does not implement, less
/// their suffix `Tokenizer`. None of these names may be taken for a renamed [`TokenizerClass`].
const UNSUPPORTED_CLASSES: &str = "Bart BioGpt Blenderbot BlenderbotSmall CLIP Clvp CodeGen CTRL \
    Deberta Flaubert FSMT Herbert LayoutLMv3 LED Longformer Luke MarkupLM Mvp OpenAIGPT Roberta \
    Whisper XLM";

/// The classes whose rules gyre implements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TokenizerClass {
    Gpt2,
    GptNeox,
    Qwen2,
    Bert,
}

impl TokenizerClass {
    pub(super) fn named(name: &str) -> Option<Self> {
        match class_stem(name) {
            "GPT2" => Some(Self::Gpt2),
            "GPTNeoX" => Some(Self::GptNeox),
            // Dream's class is a copy of Qwen2's.
            "Qwen2" | "Dream" => Some(Self::Qwen2),
            "Bert" | "DistilBert" => Some(Self::Bert),
            _ => None,
        }
    }

    /// The special tokens that the class has unless a checkpoint names others, by role.
    pub(super) fn default_special_tokens(self) -> &'static [(&'static str, &'static str)] {
        const END: &str = "<|endoftext|>";
        match self {
            Self::Gpt2 | Self::GptNeox => {
                &[("bos_token", END), ("eos_token", END), ("unk_token", END)]
            }
            Self::Qwen2 => &[("eos_token", END), ("unk_token", END), ("pad_token", END)],
            Self::Bert => &[
                ("unk_token", "[UNK]"),
                ("sep_token", "[SEP]"),
                ("pad_token", "[PAD]"),
                ("cls_token", "[CLS]"),
                ("mask_token", "[MASK]"),
            ],
        }
    }
}

/// Whether this is a class of `transformers` that is known to follow other rules than any of ours.
pub(super) fn is_unsupported_class(name: &str) -> bool {
    UNSUPPORTED_CLASSES.split(' ').any(|unsupported| unsupported == class_stem(name))
}

/// `Qwen2` for `Qwen2Tokenizer` and `Qwen2TokenizerFast`, which give the same tokens.
pub(super) fn class_stem(name: &str) -> &str {
    name.trim_end_matches("Fast").trim_end_matches("Tokenizer")
}
