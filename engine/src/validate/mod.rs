//! Checking a request against the model and the engine's limits, and filling in its defaults.
//!
//! Validation runs on the caller's thread. A request that passes can be run to its end, so the
//! scheduler and the decoders check nothing.

mod activation_limit;
mod checks;
mod context_limit;
mod depth;
pub(crate) mod released_field;
mod request;
mod sampling;

use std::sync::{Arc, Once};

use gyre_kernels::{BackendEconomics, KvLayout};
use gyre_models::{Architecture, ModelInfo, ModelStructure};

pub(crate) use self::checks::{among, refuse_unless, within};
pub(crate) use self::context_limit::DefaultKvNeed;
pub(crate) use self::depth::{DepthSettings, EarlyExitSettings};
pub(crate) use self::request::{ValidatedRequest, WorkDone};
pub(crate) use self::sampling::check_sampling;
use crate::decoders::{self, Calibrations, DraftHistory};
use crate::scheduler::Decoder;
use crate::{Capacity, Depth, Diffusion, Effort, Latent, Method, Refusal, Request, Search, Solve};

const DIFFUSION_MODEL: &str = "a masked-diffusion model";
const LANGUAGE_MODEL: &str = "a language model";

/// Request defaults from `gyre.json`, which a request's own fields override.
pub(crate) struct RequestDefaults {
    pub(crate) depth: Depth,
    pub(crate) diffusion: Diffusion,
    pub(crate) search: Search,
}

/// Everything that a request is checked against.
pub(crate) struct RequestValidator {
    pub(crate) info: ModelInfo,
    pub(crate) capacity: Capacity,
    pub(crate) structure: ModelStructure,
    /// The economics of the back end that the model runs on.
    pub(crate) economics: BackendEconomics,
    /// The three parts of [`RequestDefaults`].
    pub(crate) depth_defaults: Depth,
    pub(crate) diffusion_defaults: Diffusion,
    pub(crate) search_defaults: Search,
    /// The early-exit thresholds that requests with `depth.adaptive` have learned.
    pub(crate) calibrations: Arc<Calibrations>,
    /// How the drafts from this model's early loops have fared.
    pub(crate) draft_history: Arc<DraftHistory>,
    /// Logs, once for this model, that a canvas is longer than the model's trained context.
    pub(crate) trained_context_warning: Arc<Once>,
}

impl RequestValidator {
    /// Refuses defaults that the model cannot honour.
    pub(crate) fn new(
        info: ModelInfo,
        structure: ModelStructure,
        capacity: Capacity,
        economics: BackendEconomics,
        defaults: RequestDefaults,
    ) -> Result<Self, Refusal> {
        let mut validator = Self {
            info,
            capacity,
            structure,
            economics,
            depth_defaults: defaults.depth,
            diffusion_defaults: defaults.diffusion,
            search_defaults: defaults.search,
            calibrations: Arc::default(),
            draft_history: Arc::default(),
            trained_context_warning: Arc::new(Once::new()),
        };
        validator.check_defaults()?;
        validator.measure_context()?;
        Ok(validator)
    }

    fn check_defaults(&self) -> Result<(), Refusal> {
        let is_solver = decoders::default_search(self)?.is_some();
        if !is_solver && self.search_defaults != Search::default() {
            return Err(Refusal::needs("solver", "a recursive solver"));
        }
        if is_solver && self.depth_defaults != Depth::default() {
            return Err(Refusal::needs("depth", LANGUAGE_MODEL));
        }
        if let Architecture::Diffusion(model) = &self.structure.architecture {
            return decoders::check_diffusion_defaults(self, model);
        }
        if self.diffusion_defaults != Diffusion::default() {
            return Err(Refusal::needs("diffusion", DIFFUSION_MODEL));
        }
        self.resolve_depth(&Depth::default(), None).map(drop)
    }

    /// Checks a request, and gives it to the decoder that its model and settings call for.
    pub(crate) fn prepare(&self, request: Request) -> Result<Arc<dyn Decoder>, Refusal> {
        self.check_model_kind(&request)?;
        let decoder = decoders::for_request(request, self)?;
        self.check_activations(decoder.workload().rows_at_start)
            .map_err(|reason| Refusal::TooManyRows { reason })?;
        Ok(decoder)
    }

    /// Checks a puzzle, and gives it to the solver's decoder.
    pub(crate) fn prepare_solve(&self, request: Solve) -> Result<Arc<dyn Decoder>, Refusal> {
        decoders::for_puzzle(request, self)
    }

    /// Refuses the fields that belong to another kind of model.
    fn check_model_kind(&self, request: &Request) -> Result<(), Refusal> {
        if self.info.solver.is_some() {
            return Err(Refusal::needs("prompt", LANGUAGE_MODEL));
        }
        let is_latent = self.info.latent.is_some();
        for (field, is_set) in [
            ("latent", request.latent != Latent::default()),
            ("answer_prompt", !request.answer_prompt.is_empty()),
        ] {
            refuse_unless(field, is_set, is_latent, "a model that reasons in vectors")?;
        }
        let is_diffusion = matches!(self.structure.architecture, Architecture::Diffusion(_));
        for (field, is_set) in [
            ("diffusion", request.diffusion != Diffusion::default()),
            ("method", request.method != Method::Exact),
            ("known", !request.known.is_empty()),
            (released_field::REPORT_STEPS, request.report_steps),
        ] {
            refuse_unless(field, is_set, is_diffusion, DIFFUSION_MODEL)?;
        }
        Ok(())
    }

    /// The `depth` settings of a request to a left-to-right model.
    pub(crate) fn resolve_depth(
        &self,
        requested: &Depth,
        effort: Option<Effort>,
    ) -> Result<DepthSettings, Refusal> {
        let depth =
            DepthSettings::resolve(requested, effort, &self.depth_defaults, &self.structure)?;
        if depth.early_exit.is_some() && self.info.latent.is_some() {
            return Err(Refusal::needs("depth.exit_layer", "a plain model"));
        }
        Ok(depth)
    }

    pub(crate) fn kv_layout(&self) -> KvLayout {
        self.structure.kv_layout(self.capacity.dtype)
    }
}
