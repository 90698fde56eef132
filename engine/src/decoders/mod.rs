//! Decoders, and the desk that checks a request and gives it to the right one.

mod cache_keys;
mod context_limit;
mod diffusion;
mod free;
mod guide;
mod latent;
mod looped;
mod plane;
mod sampler;
mod solver;

use std::sync::Arc;

use gyre_kernels::KvLayout;
use gyre_models::{Architecture, ModelInfo, Structure};

use self::diffusion::Unmasking;
pub(crate) use self::diffusion::has_fast_preset;
use self::free::{Calibrations, Free};
use self::latent::Thinking;
use self::looped::{Looped, Rules, needs};
use self::sampler::Sampler;
use self::solver::Solving;
use crate::scheduler::Decoder;
use crate::{Capacity, Compute, Depth, Diffusion, Latent, Method, Refusal, Request, Search, Solve};

const DENOISER: &str = "a masked-diffusion model";

/// Everything that a request is checked against.
pub(crate) struct Desk {
    pub(crate) info: ModelInfo,
    pub(crate) capacity: Capacity,
    structure: Structure,
    /// The operator's.
    defaults: Depth,
    diffusion: Diffusion,
    search: Search,
    calibrations: Arc<Calibrations>,
}

/// A checked request, and what its decoder needs to know of the engine.
struct Brief {
    sampler: Sampler,
    rules: Rules,
    structure: Structure,
    layout: KvLayout,
    /// Prompt tokens in flight at once.
    chunk: usize,
}

impl Desk {
    pub(crate) fn new(
        info: ModelInfo,
        structure: Structure,
        capacity: Capacity,
        defaults: Depth,
        diffusion: Diffusion,
        search: Search,
    ) -> Result<Self, Refusal> {
        let mut desk = Self {
            info,
            capacity,
            structure,
            defaults,
            diffusion,
            search,
            calibrations: Arc::default(),
        };
        let solves = desk.usual_search()?.is_some();
        needs("solver", desk.search != Search::default(), solves, "a recursive solver")?;
        needs("depth", desk.defaults != Depth::default(), !solves, "a language model")?;
        if let Architecture::Diffusion(model) = &structure.architecture {
            diffusion::Rules::resolve(&Request::default(), 1, &desk, model)?;
        } else {
            needs("diffusion", desk.diffusion != Diffusion::default(), false, DENOISER)?;
            let rules = Rules::resolve(&Depth::default(), None, &desk.defaults, &structure)?;
            let plain = desk.info.latent.is_none();
            needs("depth.exit_layer", rules.shallow.is_some(), plain, "a plain model")?;
        }
        desk.measure_context()?;
        Ok(desk)
    }

    pub(crate) fn usual_search(&self) -> Result<Option<Search>, Refusal> {
        let (Architecture::Solver(model), Some(puzzle)) =
            (&self.structure.architecture, &self.info.puzzle)
        else {
            return Ok(None);
        };
        Ok(Some(solver::Rules::resolve(&Search::default(), self, model, puzzle)?.describe()))
    }

    pub(crate) fn prepare_solve(&self, request: Solve) -> Result<Arc<dyn Decoder>, Refusal> {
        Ok(Arc::new(Solving::new(request, self)?))
    }

    pub(crate) fn prepare(&self, request: Request) -> Result<Arc<dyn Decoder>, Refusal> {
        needs("prompt", true, self.info.solver.is_none(), "a language model")?;
        for (field, set) in [
            ("latent", request.latent != Latent::default()),
            ("answer_prompt", !request.answer_prompt.is_empty()),
        ] {
            needs(field, set, self.info.latent.is_some(), "a model that reasons in vectors")?;
        }
        let latent = match self.structure.architecture {
            Architecture::Diffusion(model) => {
                return Ok(Arc::new(Unmasking::new(request, self, model)?));
            }
            Architecture::Causal { latent } => latent,
            Architecture::Solver(_) => None,
        };
        for (field, set) in [
            ("diffusion", request.diffusion != Diffusion::default()),
            ("method", request.method != Method::Exact),
            ("known", !request.known.is_empty()),
            ("reveals", request.report_steps),
        ] {
            needs(field, set, false, DENOISER)?;
        }
        if let Some((info, model)) = self.info.latent.as_ref().zip(latent) {
            return Ok(Arc::new(Thinking::new(request, self, info, model)?));
        }
        let rules =
            Rules::resolve(&request.depth, request.effort, &self.defaults, &self.structure)?;
        let layout = self.structure.kv_layout(self.capacity.dtype);
        let pages = |output| rules.pages(&self.structure, layout, request.prompt.len(), output);
        let max_tokens = self.fit(request.prompt.len(), request.max_tokens, pages)?;
        let sampler = Sampler::new(request, max_tokens, &self.info)?;
        let brief = self.brief(sampler, rules);
        Ok(match brief.rules.shallow {
            Some(shallow) => Arc::new(Free::new(brief, shallow, &self.calibrations)),
            None => Arc::new(Looped::new(brief, self)),
        })
    }

    fn brief(&self, sampler: Sampler, rules: Rules) -> Brief {
        let layout = self.structure.kv_layout(self.capacity.dtype);
        let chunk = self.capacity.max_num_batched_tokens;
        Brief { sampler, rules, structure: self.structure, layout, chunk }
    }
}

impl Brief {
    fn pages(&self, output: usize) -> usize {
        self.rules.pages(&self.structure, self.layout, self.sampler.prompt().len(), output)
    }

    /// The report of a request that has run `core_passes` of the `full` that the trained depth takes.
    fn compute(&self, pages: usize, core_passes: u64, full: u64, forward_passes: u64) -> Compute {
        Compute {
            core_passes,
            core_passes_saved: full.saturating_sub(core_passes),
            forward_passes,
            kv_bytes: (pages * self.layout.page_bytes()) as u64,
            exit: self.rules.exit,
            threshold: self.rules.threshold,
            kv: self.rules.kv,
            steps: None,
            cache: None,
            latent_steps: None,
        }
    }
}
