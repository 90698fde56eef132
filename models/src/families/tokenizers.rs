//! Tokenizers on the Hugging Face hub, for the families whose checkpoints are published without
//! one.

use crate::source::vocabulary::HubTokenizer;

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
    /// This tokenizer, if it has that many tokens. A model of another size was trained with
    /// another.
    pub(super) fn of_size(&'static self, size: usize) -> Option<&'static Self> {
        (self.size == size).then_some(self)
    }
}
