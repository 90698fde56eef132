//! Folding a plain model into a loop, as in "Relaxed Recursive Transformers: Effective Parameter
//! Sharing with Layer-wise LoRA". Layer `l` becomes loop `l / K` of shared layer `l % K`.

mod adapter;
mod output;
mod plan;
#[cfg(test)]
mod tests;

use std::num::NonZero;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

use serde_json::{Map, Value, json};

use self::output::OutputFolder;
use self::plan::{ModelLayout, TensorJob};
use crate::architecture::info::ModelInfo;
use crate::error::{LoadError, Result};
use crate::executor::weights::TensorSources;
use crate::families::relaxed::{BASES, VERSION};
use crate::source::tensors::Tensors;
use crate::source::{ModelSource, SourceFile};

/// The most threads that fold at once. A layer has at most this many matrices, so the memory in
/// use stays near that of one shared layer and the layers that it replaces.
const MAX_THREADS: usize = 7;

/// How to fold a model.
#[derive(Clone, Copy, Debug)]
pub struct FoldConfig {
    /// How many times the shared layers run.
    pub loops: usize,
    /// Where the shared layers come from.
    pub init: SharedInit,
    /// The rank of each loop's adapters. `usize::MAX` loses nothing.
    pub rank: usize,
    /// Whether each loop keeps its own norms and biases.
    pub per_loop_vectors: bool,
}

/// What shared layer `j` of `K` starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedInit {
    /// Layers at even steps, the first and the last among them.
    Stepwise,
    /// The mean of layers `j`, `j + K`, and so on.
    Average,
    /// Layer `j`.
    Lower,
}

/// What a fold does not keep of its source, beyond rounding.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FoldLoss {
    /// The adapters' rank is too low to tell the layers apart.
    Rank,
    /// The source's layers differ in this norm or bias, of which the fold keeps only one.
    SharedVector(String),
    /// The source scales attention by each layer's number, which a shared layer cannot follow.
    AttentionScale,
}

impl SharedInit {
    /// The source layers whose mean becomes the shared layer `layer`, out of `num_shared`.
    fn source_layers(self, layer: usize, num_shared: usize, loops: usize) -> Vec<usize> {
        match self {
            Self::Stepwise if num_shared > 1 => {
                let last_source_layer = num_shared * loops - 1;
                let position = (layer * last_source_layer) as f64 / (num_shared - 1) as f64;
                vec![position.round_ties_even() as usize]
            }
            Self::Average => (0..loops).map(|loop_index| loop_index * num_shared + layer).collect(),
            Self::Stepwise | Self::Lower => vec![layer],
        }
    }
}

impl FoldConfig {
    /// Checks the model's shape and the output folder, which can be done before a download.
    pub fn check(&self, model: &ModelInfo, output: &Path) -> Result<()> {
        let family = if model.latent.is_some() { "a latent model" } else { model.family };
        self.check_shape(family, model.stages.iter().map(|stage| stage.layers).sum())?;
        output::check_vacant(output)
    }

    fn check_shape(&self, family: &str, layers: usize) -> Result<()> {
        let loops = self.loops;
        let bases = BASES.map(|base| base.0);
        let problem = if !bases.contains(&family) {
            format!("this model is {family}, and only {} can be folded", bases.join(", "))
        } else if loops < 2 || !layers.is_multiple_of(loops) {
            format!("--loops is {loops}, but must be 2 or more and divide the {layers} layers")
        } else if self.per_loop_vectors && self.rank == 0 {
            "--per-loop-vectors needs a --rank of at least 1".into()
        } else {
            return Ok(());
        };
        Err(LoadError::new(problem))
    }

    /// Writes the fold of the checkpoint in `source` to `output`, a new or empty folder, and
    /// returns what was lost. `progress` is told how much is done, and of how much.
    pub fn write(
        &self,
        source: &ModelSource,
        output: &Path,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<Vec<FoldLoss>> {
        let tensors = Tensors::open(source)?;
        let config = source.file("config.json");
        let plain = ModelLayout::read(&config)?;
        self.check_shape(plain.family, plain.network.core().len())?;
        if tensors.is_empty() {
            return Err(Tensors::missing(source));
        }
        TensorSources::find(&plain.manifest, &tensors, source.path())?;

        let output = OutputFolder::begin(output, &self.folded_config(config.read_json()?, &plain))?;
        let folded = ModelLayout::read(&SourceFile::on_disk(output.partial_config()))?;
        let jobs = plan::jobs(self, &plain, &folded, &tensors)?;
        let weights = output.begin_weights(jobs.iter().flat_map(TensorJob::outputs))?;
        let mut losses = run_jobs(&jobs, progress, |job| job.run(&weights))?;
        output.finish(weights, source)?;

        let mut layers = plain.network.core().iter().zip(folded.network.core().iter().cycle());
        if layers.any(|(a, b)| a.attention.layer.scale != b.attention.layer.scale) {
            losses.push(FoldLoss::AttentionScale);
        }
        losses.sort();
        losses.dedup();
        Ok(losses)
    }

    /// Rewrites the source's `config.json` to describe the folded model.
    fn folded_config(&self, mut config: Map<String, Value>, plain: &ModelLayout) -> Value {
        let recursion = json!({
            "version": VERSION,
            "base_model_type": plain.family,
            "loops": self.loops,
            "lora_rank": self.rank.min(plain.full_rank()),
            "per_loop_vectors": self.per_loop_vectors,
        });
        let stale =
            ["n_layer", "num_hidden_layers", "layer_types", "max_window_layers", "auto_map"];
        config.retain(|key, _| !stale.contains(&key.as_str()));
        let mut config = Value::Object(config);
        config["model_type"] = "relaxed_recursive".into();
        config["architectures"] = json!(["RelaxedRecursiveForCausalLM"]);
        config["num_hidden_layers"] = (plain.network.core().len() / self.loops).into();
        config["recursion"] = recursion;
        config
    }
}

/// Runs the jobs on several threads, until one fails.
fn run_jobs(
    jobs: &[TensorJob],
    progress: &(dyn Fn(u64, u64) + Sync),
    run: impl Fn(&TensorJob) -> Result<Option<FoldLoss>> + Sync,
) -> Result<Vec<FoldLoss>> {
    let next_job = AtomicUsize::new(0);
    let done = AtomicU64::new(0);
    let total = jobs.iter().map(TensorJob::cost).sum();
    let work = || -> Result<Vec<FoldLoss>> {
        let mut losses = Vec::new();
        while let Some(job) = jobs.get(next_job.fetch_add(1, Relaxed)) {
            // A failure empties the queue, so that the other threads stop too.
            losses.extend(run(job).inspect_err(|_| next_job.store(jobs.len(), Relaxed))?);
            progress(done.fetch_add(job.cost(), Relaxed) + job.cost(), total);
        }
        Ok(losses)
    };
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    progress(0, total);
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let outcomes = workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        Ok(outcomes.collect::<Result<Vec<_>>>()?.concat())
    })
}
