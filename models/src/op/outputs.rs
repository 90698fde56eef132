//! The ops on output vectors, none of which touches the KV cache.

use gyre_kernels::{LogitsRequest, RngKey};

use super::StateId;

/// Multiplies output vectors by the head, and samples or scores each row of logits on the device.
#[derive(Clone, Debug)]
pub struct Logits {
    /// The predictions to make.
    pub rows: Vec<LogitsRow>,
}

impl Logits {
    /// One request about the output vector of each state.
    pub fn new(
        states: impl IntoIterator<Item = StateId>,
        requests: impl IntoIterator<Item = LogitsRequest>,
    ) -> Self {
        let row = |(state, request)| LogitsRow { state, request, compare_with: None };
        Self { rows: states.into_iter().zip(requests).map(row).collect() }
    }
}

/// One prediction in a [`Logits`].
#[derive(Clone, Debug)]
pub struct LogitsRow {
    /// The state whose output vector to read.
    pub state: StateId,
    /// What to take from the logits.
    pub request: LogitsRequest,
    /// If `request` asks for the divergence from an earlier prediction: the state whose output
    /// vector made that one. `None` is this state's own previous output vector.
    pub compare_with: Option<StateId>,
}

/// The three kinds of [`Op::Hidden`](super::Op::Hidden).
#[derive(Clone, Debug)]
pub enum HiddenOp {
    /// For the exit rule `weighted`.
    Accumulate(AccumulateOutput),
    /// For classifier-free guidance.
    Guidance(Guidance),
    /// For latent thought.
    Feedback(Feedback),
}

/// Adds a share of each hidden state to its output vector, which starts at zero. A sum of these
/// over all loops takes the coda's place.
#[derive(Clone, Debug)]
pub struct AccumulateOutput {
    /// The tokens.
    pub rows: Vec<WeightedState>,
}

/// One token in an [`AccumulateOutput`].
#[derive(Clone, Copy, Debug)]
pub struct WeightedState {
    /// The token's state.
    pub state: StateId,
    /// The factor on the token's hidden state.
    pub weight: f32,
}

/// Classifier-free guidance: `output += scale * (output - unconditional output)`. The head is
/// affine, so this guides the logits too, at the price of one row of logits in place of two.
#[derive(Clone, Debug)]
pub struct Guidance {
    /// The strength of the guidance.
    pub scale: f32,
    /// The positions to guide.
    pub rows: Vec<GuidanceRow>,
}

/// One position in a [`Guidance`].
#[derive(Clone, Copy, Debug)]
pub struct GuidanceRow {
    /// The state that saw the prompt. Its output vector changes.
    pub state: StateId,
    /// The state of the same position with the prompt masked.
    pub unconditional: StateId,
}

/// Turns output vectors into latent thoughts, which an [`Embed`](super::Embed) then takes as input.
#[derive(Clone, Debug)]
pub struct Feedback {
    /// The source of a Gaussian head's noise, which also depends on each row's position.
    pub noise: RngKey,
    /// A factor on the standard deviation that a Gaussian head predicts.
    pub noise_scale: f32,
    /// The thoughts to make.
    pub rows: Vec<FeedbackRow>,
}

/// One thought in a [`Feedback`].
#[derive(Clone, Copy, Debug)]
pub struct FeedbackRow {
    /// The state that receives the thought.
    pub state: StateId,
    /// The state whose output vector the thought is made from.
    pub source: StateId,
    /// The thought's position.
    pub position: u32,
}

/// Gives each position of a canvas a priority: the higher, the sooner it should be revealed.
#[derive(Clone, Debug)]
pub struct RankMasks {
    /// The positions of the canvas. All are of the kind that the model's order network reads.
    pub rows: Vec<MaskInput>,
}

/// What an order network reads of one position.
#[derive(Clone, Copy, Debug)]
pub enum MaskInput {
    /// The position's top probability, its entropy, its place in the canvas from 0 to 1, and 1 if
    /// it is masked.
    Statistics([f32; 4]),
    /// The output vector of this state.
    Output(StateId),
}
