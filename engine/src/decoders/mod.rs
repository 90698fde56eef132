//! Decoders, and the validator that checks a request and gives it to the right one.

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

use std::sync::{Arc, Once};

use gyre_kernels::KvLayout;
use gyre_models::{Architecture, ModelInfo, ModelStructure};

use self::diffusion::DiffusionDecoder;
pub(crate) use self::diffusion::has_fast_preset;
use self::free::{Calibrations, Free};
use self::latent::Thinking;
use self::looped::{Looped, Rules, refuse_unless};
use self::sampler::Sampler;
use self::solver::SolverDecoder;
use crate::scheduler::Decoder;
use crate::{Capacity, Compute, Depth, Diffusion, Latent, Method, Refusal, Request, Search, Solve};

const DENOISER: &str = "a masked-diffusion model";

/// Everything that a request is checked against.
pub(crate) struct RequestValidator {
    pub(crate) info: ModelInfo,
    pub(crate) capacity: Capacity,
    structure: ModelStructure,
    /// The operator's.
    depth_defaults: Depth,
    diffusion_defaults: Diffusion,
    search_defaults: Search,
    calibrations: Arc<Calibrations>,
    /// Logs, once for this model, that a canvas is longer than the model's trained context.
    trained_context_warning: Arc<Once>,
}

/// A checked request, and what its decoder needs to know of the engine.
struct ValidatedRequest {
    sampler: Sampler,
    rules: Rules,
    structure: ModelStructure,
    kv_layout: KvLayout,
    /// Prompt tokens in flight at once.
    prefill_chunk: usize,
}

impl RequestValidator {
    pub(crate) fn new(
        info: ModelInfo,
        structure: ModelStructure,
        capacity: Capacity,
        defaults: Depth,
        diffusion: Diffusion,
        search: Search,
    ) -> Result<Self, Refusal> {
        let mut validator = Self {
            info,
            capacity,
            structure,
            depth_defaults: defaults,
            diffusion_defaults: diffusion,
            search_defaults: search,
            calibrations: Arc::default(),
            trained_context_warning: Arc::new(Once::new()),
        };
        let solves = validator.usual_search()?.is_some();
        refuse_unless(
            "solver",
            validator.search_defaults != Search::default(),
            solves,
            "a recursive solver",
        )?;
        refuse_unless(
            "depth",
            validator.depth_defaults != Depth::default(),
            !solves,
            "a language model",
        )?;
        if let Architecture::Diffusion(model) = &structure.architecture {
            diffusion::DiffusionSettings::resolve(&Request::default(), 1, &validator, model)?;
        } else {
            refuse_unless(
                "diffusion",
                validator.diffusion_defaults != Diffusion::default(),
                false,
                DENOISER,
            )?;
            let rules =
                Rules::resolve(&Depth::default(), None, &validator.depth_defaults, &structure)?;
            let plain = validator.info.latent.is_none();
            refuse_unless("depth.exit_layer", rules.shallow.is_some(), plain, "a plain model")?;
        }
        validator.measure_context()?;
        Ok(validator)
    }

    pub(crate) fn usual_search(&self) -> Result<Option<Search>, Refusal> {
        let (Architecture::Solver(model), Some(puzzle)) =
            (&self.structure.architecture, &self.info.puzzle)
        else {
            return Ok(None);
        };
        Ok(Some(
            solver::SolverSettings::resolve(&Search::default(), self, model, puzzle)?.describe(),
        ))
    }

    pub(crate) fn prepare_solve(&self, request: Solve) -> Result<Arc<dyn Decoder>, Refusal> {
        Ok(Arc::new(SolverDecoder::new(request, self)?))
    }

    pub(crate) fn prepare(&self, request: Request) -> Result<Arc<dyn Decoder>, Refusal> {
        refuse_unless("prompt", true, self.info.solver.is_none(), "a language model")?;
        for (field, set) in [
            ("latent", request.latent != Latent::default()),
            ("answer_prompt", !request.answer_prompt.is_empty()),
        ] {
            refuse_unless(
                field,
                set,
                self.info.latent.is_some(),
                "a model that reasons in vectors",
            )?;
        }
        let latent = match self.structure.architecture {
            Architecture::Diffusion(model) => {
                return Ok(Arc::new(DiffusionDecoder::new(request, self, model)?));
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
            refuse_unless(field, set, false, DENOISER)?;
        }
        if let Some((info, model)) = self.info.latent.as_ref().zip(latent) {
            return Ok(Arc::new(Thinking::new(request, self, info, model)?));
        }
        let rules =
            Rules::resolve(&request.depth, request.effort, &self.depth_defaults, &self.structure)?;
        let layout = self.structure.kv_layout(self.capacity.dtype);
        let pages = |output| rules.pages(&self.structure, layout, request.prompt.len(), output);
        let max_tokens = self.fit(request.prompt.len(), request.max_tokens, pages)?;
        let sampler = Sampler::new(request, max_tokens, &self.info)?;
        let validated = self.validated(sampler, rules);
        Ok(match validated.rules.shallow {
            Some(shallow) => Arc::new(Free::new(validated, shallow, &self.calibrations)),
            None => Arc::new(Looped::new(validated, self)),
        })
    }

    fn validated(&self, sampler: Sampler, rules: Rules) -> ValidatedRequest {
        let layout = self.structure.kv_layout(self.capacity.dtype);
        let chunk = self.capacity.max_num_batched_tokens;
        ValidatedRequest {
            sampler,
            rules,
            structure: self.structure,
            kv_layout: layout,
            prefill_chunk: chunk,
        }
    }
}

impl ValidatedRequest {
    fn pages(&self, output: usize) -> usize {
        self.rules.pages(&self.structure, self.kv_layout, self.sampler.prompt().len(), output)
    }

    /// The report of a request that has run `core_passes` of the `full` that the trained depth takes.
    fn compute(&self, pages: usize, core_passes: u64, full: u64, forward_passes: u64) -> Compute {
        Compute {
            core_passes,
            core_passes_saved: full.saturating_sub(core_passes),
            forward_passes,
            kv_bytes: (pages * self.kv_layout.page_bytes()) as u64,
            exit: self.rules.exit,
            threshold: self.rules.threshold,
            kv: self.rules.kv,
            steps: None,
            cache: None,
            latent_steps: None,
        }
    }
}
