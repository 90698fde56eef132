//! The tokenizers that families were trained with, for checkpoints whose own files do not say.

pub(crate) use crate::source::vocabulary::HubTokenizer;

pub(super) const GPT2: HubTokenizer = HubTokenizer {
    repo: "openai-community/gpt2",
    size: 50257,
    special_tokens: &[("<|endoftext|>", 50256)],
};

pub(super) const BERT_UNCASED: HubTokenizer = HubTokenizer {
    repo: "google-bert/bert-base-uncased",
    size: 30522,
    special_tokens: &[("[CLS]", 101), ("[SEP]", 102), ("[MASK]", 103)],
};

pub(super) const SMOLLM: HubTokenizer =
    HubTokenizer { repo: "HuggingFaceTB/SmolLM-135M", size: 49152, special_tokens: &[] };

pub(super) const TINYLLAMA: HubTokenizer = HubTokenizer {
    repo: "TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T",
    size: 32000,
    special_tokens: &[],
};

impl HubTokenizer {
    /// This tokenizer, if it has that many tokens. A model of another size was trained with another.
    pub(super) fn of_size(&'static self, size: usize) -> Option<&'static Self> {
        (self.size == size).then_some(self)
    }
}

/// The `transformers` class that splits text as this `model_type` was trained to, if all its
/// checkpoints agree on one. `vocab.json` and `merges.txt` do not record that, and a checkpoint may
/// ship a copy of the class under a name of its own.
pub fn tokenizer_class(model_type: &str) -> Option<&'static str> {
    match model_type {
        "qwen2" | "qwen3" | "Dream" | "DreamOn" | "sdar" | "a2d-qwen2" | "a2d-qwen3" => {
            Some("Qwen2Tokenizer")
        }
        "gpt2" | "pccot-gpt2" | "mdlm" | "bd3lm" | "loop-moe" | "loop-lm" => Some("GPT2Tokenizer"),
        "gpt_neox" => Some("GPTNeoXTokenizer"),
        _ => None,
    }
}
