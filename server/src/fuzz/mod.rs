//! Properties that the parsers must have on any input. `cargo fuzz` searches for an input that
//! breaks one, starting from each target's seeds. The tests here try the seeds, and a fixed sample
//! of mutations of them.

mod checkpoints;
mod edits;
mod pickles;
mod puzzles;
mod request_seeds;
mod requests;
mod scratch;
#[cfg(test)]
mod tests;
mod tool_calls;

use std::fs;
use std::path::{Path, PathBuf};

use gyre_engine::{Checkpoint, Device, Engine, LoadError, Options};

pub use self::checkpoints::CONFIG;
pub use self::pickles::PICKLE;
pub use self::puzzles::PUZZLE;
pub use self::requests::REQUEST;
pub use self::tool_calls::TOOL_CALLS;

/// `Ok` if an input got past validation, and otherwise the reason why it was refused.
type Validation = Result<(), String>;

/// A property, and the inputs from which a search for a violation starts.
pub struct FuzzTarget {
    /// The name of the target's binary, and of its folder in `fuzz/corpus`.
    name: &'static str,
    /// Panics if the property does not hold for an input.
    property: fn(&[u8]) -> Validation,
    /// Makes inputs that get past validation, which random bytes would hardly ever do.
    seeds: fn() -> Vec<Vec<u8>>,
}

impl FuzzTarget {
    /// Panics if the target's property does not hold for `input`.
    pub fn check(&self, input: &[u8]) {
        // To refuse an input is as correct as to accept it.
        _ = (self.property)(input);
    }

    /// Adds the seeds to the corpus that `cargo fuzz run` reads, and keeps what earlier runs found.
    pub fn seed_corpus(&self) {
        let folder = repository().join("fuzz/corpus").join(self.name);
        fs::create_dir_all(&folder).unwrap();
        for (index, seed) in (self.seeds)().into_iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed).unwrap();
        }
    }
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn golden(name: &str) -> PathBuf {
    repository().join("tests/goldens").join(name)
}

fn load(checkpoint: Checkpoint, kv_cache_size: u64) -> Result<Engine, LoadError> {
    let mut options = Options::default();
    // Looking for a GPU would take longer than the rest of a case.
    options.device = Device::Cpu;
    options.threads = Some(1);
    options.kv_cache_size = Some(kv_cache_size);
    Engine::load(checkpoint, options)
}
