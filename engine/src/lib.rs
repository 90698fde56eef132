//! gyre's inference engine as a library: a typed request in, a stream of events out.
//!
//! ```
//! use gyre_engine::{Checkpoint, Engine, Event, Options, Request};
//!
//! # let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/goldens/ouro");
//! let engine = Engine::load(Checkpoint::open(&folder, None)?, Options::default())?;
//!
//! let mut request = Request::new(vec![13, 236, 12]);
//! request.max_tokens = Some(8);
//! request.depth.threshold = Some(0.5);
//!
//! let mut generation = engine.submit(engine.prepare(request)?);
//! while let Some(event) = generation.blocking_recv() {
//!     if let Event::Token(token) = event {
//!         println!("{} after {} loops", token.score.id, token.loops);
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A request's events are bit for bit the same alone, in any batch, at any thread count and after
//! preemption.

mod activations;
mod binary_search;
mod byte_size;
mod constraint;
mod decoders;
mod depth;
mod device_sharing;
mod diffusion;
mod engine;
mod estimate;
mod event;
mod gpu;
mod host_memory;
mod kv;
mod latent;
mod options;
mod request;
mod scheduler;
mod setup;
mod solve;
#[cfg(test)]
mod tests;
mod validate;

pub use gyre_kernels::{Dtype, Isa, Quantization};
pub use gyre_models::{
    Checkpoint, DiffusionInfo, LatentInfo, LatentMethod, LoadError, ModelInfo, Puzzle, PuzzleError,
    SolverInfo, StageInfo, Task, Verdict,
};

pub use self::constraint::{Allowed, Constraint};
pub use self::depth::{Depth, Exit, KvRule, PromptKv, Rollback};
pub use self::diffusion::{Cache, Diffusion, Eos, FirstCanvas, Method, Policy, Reveal, Scores};
pub use self::engine::{Engine, Generation, Prepared};
pub use self::estimate::MemoryEstimate;
pub use self::event::{Compute, Event, Finish, FinishReason, Refusal, Score, Step, Token};
pub use self::host_memory::HostMemory;
pub use self::latent::{Latent, Prefill, Thought};
pub use self::options::{
    Batching, Capacity, Device, KvCacheDtype, Observer, Options, Preset, Speculate, Stats,
};
pub use self::request::{Effort, Request, Sampling};
pub use self::solve::{Diagnostics, Search, Segment, Select, Solution, Solve, Trajectory};
