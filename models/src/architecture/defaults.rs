//! How a family's authors run it, where its published files do not say.

use gyre_kernels::{Dtype, ElementType};

use crate::source::vocabulary::HubTokenizer;

/// The settings that a family's authors pass in their own code, and leave out of its files.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FamilyDefaults {
    /// The sampling temperature, unless `generation_config.json` has one.
    pub(crate) temperature: Option<f32>,
    /// The precision to compute in, whatever the weights are stored in.
    pub(crate) dtype: Option<Dtype>,
    /// The element type of the family's published weights. It is assumed if the weights are not on
    /// disk yet and the config names no dtype.
    pub(crate) stored_as: ElementType,
    /// The tokenizer to fetch, if the checkpoint comes without one.
    pub(crate) tokenizer: Option<&'static HubTokenizer>,
    /// The text of tokens that end a sequence, besides those that the config files list.
    pub(crate) end_tokens: &'static [&'static str],
    /// Variables of the chat template, with the values that the family was trained with.
    pub(crate) template_variables: &'static [(&'static str, bool)],
}

impl FamilyDefaults {
    /// The defaults of a family whose files say everything.
    pub(crate) const NONE: Self = Self {
        temperature: None,
        dtype: None,
        stored_as: ElementType::F32,
        tokenizer: None,
        end_tokens: &[],
        template_variables: &[],
    };
}
