//! The settings of one solve. The request's `Search` comes first, then the defaults in `gyre.json`,
//! and last the values that the model was trained with.

use gyre_models::{Puzzle, SolverConfig, Task};

use crate::activations::ActivationRows;
use crate::validate::{RequestValidator, refuse_unless, within};
use crate::{Refusal, Search, Select};

const MAX_SEGMENTS: u32 = 1 << 10;
const MAX_TRAJECTORIES: u32 = 1 << 10;
/// A trajectory holds a high and a low state, and the previous value of each.
const STATES_PER_TRAJECTORY: usize = 4;

/// A [`Search`] that is validated, with every default filled in.
#[derive(Clone, Debug)]
pub(crate) struct SolverSettings {
    pub(super) max_segments: u32,
    /// The halt logit above which a trajectory stops early. `None` if halting is off.
    pub(super) halt_threshold: Option<f32>,
    pub(super) min_segments: u32,
    pub(super) noise: f32,
    pub(super) damping: f32,
    /// The deviation of the noise on the first high state, and on the first low state.
    pub(super) init_std: [f32; 2],
    /// The number of restarts, or of particles.
    pub(super) num_trajectories: usize,
    pub(super) select: Select,
    /// A restart's score is the mean of this many of its last deltas.
    pub(super) score_window: usize,
    /// `None` if the trajectories are independent restarts.
    pub(super) particle_filter: Option<ParticleFilter>,
    pub(super) verify: bool,
    /// The most trajectories that hold memory at once.
    pub(super) wave_size: usize,
    /// The pages of the pool that stand for a wave's memory.
    pub(super) wave_pages: usize,
    /// The most trajectories with a queued pass. They fill one batch, so that other requests get
    /// their turn between this one's batches.
    pub(super) max_in_flight: usize,
}

/// The settings of a search with particles.
#[derive(Clone, Copy, Debug)]
pub(super) struct ParticleFilter {
    /// Each cycle multiplies a particle's weight by its halt probability to this power.
    pub(super) halt_exponent: f32,
    /// The particles are resampled when the effective sample size falls below this share of them.
    pub(super) resample_below: f32,
}

impl SolverSettings {
    pub(crate) fn resolve(
        asked: &Search,
        validator: &RequestValidator,
        model: &SolverConfig,
        puzzle: &Puzzle,
    ) -> Result<Self, Refusal> {
        let defaults = &validator.search_defaults;
        let num_particles = resolve_num_particles(asked, defaults, model)?;
        let uses_particles = num_particles > 0;

        let halts = !uses_particles && wants_halt(asked).or(wants_halt(defaults)).unwrap_or(false);
        let model_select =
            if model.trained_to_converge { Select::Convergence } else { Select::Vote };
        let select = asked.select.or(defaults.select).unwrap_or(model_select);
        let has_halt_head = model.halt_threshold.is_some();
        for (field, needs_head) in [("halt", halts), ("select", select == Select::Halt)] {
            refuse_unless(field, needs_head, has_halt_head, "a model with a halt head")?;
        }
        let threshold = asked.halt_threshold.or(defaults.halt_threshold).or(model.halt_threshold);
        let threshold =
            threshold.map(|value| within("halt_threshold", value, -1e3..=1e3)).transpose()?;

        // The published settings of guided stochastic exploration, for mazes and for Sudoku.
        let (particle_noise, halt_exponent) =
            if puzzle.task() == Task::Maze { (0.5, 1.0) } else { (0.3, 0.25) };
        let halt_exponent = asked.guidance.or(defaults.guidance).unwrap_or(halt_exponent);
        let resample_below = asked.resample_below.or(defaults.resample_below).unwrap_or(0.3);
        let particle_filter = ParticleFilter {
            halt_exponent: within("guidance", halt_exponent, 0.0..=1e3)?,
            resample_below: within("resample_below", resample_below, 0.0..=1.0)?,
        };

        let max_segments = asked.segments.or(defaults.segments).unwrap_or(validator.info.loops);
        let max_segments = within("segments", max_segments, 1..=MAX_SEGMENTS)?;
        let num_restarts = asked.restarts.or(defaults.restarts).unwrap_or(1);
        let num_restarts = within("restarts", num_restarts, 1..=MAX_TRAJECTORIES)?;
        let num_trajectories = if uses_particles { num_particles } else { num_restarts } as usize;

        let max_in_flight = (validator.capacity.max_num_batched_tokens / model.info.rows).max(1);
        let wave = asked.wave.or(defaults.wave);
        let wave = wave.map(|wave| within("wave", wave, 1..=MAX_TRAJECTORIES)).transpose()?;
        let memory = TrajectoryMemory::new(validator, model);
        let rows_of = |num_trajectories| activation_rows(num_trajectories, model.info.rows);
        let require = |field, num_trajectories| {
            memory.require(field, num_trajectories)?;
            let fits = validator.check_activations(rows_of(num_trajectories));
            fits.map_err(|reason| Refusal::invalid(field, reason))
        };
        let wave_size = if uses_particles {
            // Particles are weighed against each other after every cycle, so all stay in memory.
            require("particles", num_trajectories)?;
            num_trajectories
        } else {
            require("restarts", 1)?;
            let wanted = match wave {
                // A wave larger than a batch would hold more memory, and finish no sooner.
                Some(wave) => num_trajectories.min(wave as usize).min(max_in_flight),
                None => even_group_size(num_trajectories, max_in_flight),
            };
            validator.fit_activations(wanted.min(memory.max_trajectories()), rows_of)
        };

        let default_min_segments = defaults.min_segments.unwrap_or(1).min(max_segments);
        let min_segments = asked.min_segments.unwrap_or(default_min_segments);
        let default_noise = if uses_particles { particle_noise } else { model.noise };
        let noise = asked.noise.or(defaults.noise).unwrap_or(default_noise);
        let damping = asked.damping.or(defaults.damping).unwrap_or(model.damping);
        let score_window = asked.window.or(defaults.window).unwrap_or(3);
        Ok(Self {
            max_segments,
            halt_threshold: threshold.filter(|_| halts),
            min_segments: within("min_segments", min_segments, 1..=max_segments)?,
            noise: within("noise", noise, 0.0..=1e3)?,
            damping: within("damping", damping, 0.0..=1.0)?,
            init_std: match asked.init_std.or(defaults.init_std) {
                Some(std) => [within("init_std", std, 0.0..=1e3)?; 2],
                None => model.init_std,
            },
            num_trajectories,
            select,
            score_window: within("window", score_window, 1..=MAX_SEGMENTS)? as usize,
            particle_filter: uses_particles.then_some(particle_filter),
            verify: asked.verify.or(defaults.verify).unwrap_or(false),
            wave_size,
            wave_pages: wave_size * memory.pages_each,
            max_in_flight,
        })
    }

    /// These settings, as a request would write them.
    pub(crate) fn describe(&self) -> Search {
        let num_trajectories = self.num_trajectories as u32;
        let uses_restarts = self.particle_filter.is_none();
        let [high_std, low_std] = self.init_std;
        Search {
            segments: Some(self.max_segments),
            halt: Some(self.halt_threshold.is_some()),
            halt_threshold: self.halt_threshold,
            min_segments: Some(self.min_segments),
            noise: Some(self.noise),
            damping: Some(self.damping),
            // A request has one key for both states.
            init_std: (high_std == low_std).then_some(high_std),
            restarts: uses_restarts.then_some(num_trajectories),
            wave: None,
            select: uses_restarts.then_some(self.select),
            window: uses_restarts.then_some(self.score_window as u32),
            particles: self.particle_filter.map(|_| num_trajectories),
            guidance: self.particle_filter.map(|filter| filter.halt_exponent),
            resample_below: self.particle_filter.map(|filter| filter.resample_below),
            verify: Some(self.verify),
        }
    }
}

/// The `halt` key of a search. A `halt_threshold` alone implies true.
fn wants_halt(search: &Search) -> Option<bool> {
    search.halt.or(search.halt_threshold.map(|_| true))
}

/// The number of particles, which is 0 for independent restarts. Refuses a request that mixes the
/// keys of the two kinds of search.
fn resolve_num_particles(
    asked: &Search,
    defaults: &Search,
    model: &SolverConfig,
) -> Result<u32, Refusal> {
    let restart_keys = [
        ("restarts", asked.restarts.is_some_and(|restarts| restarts != 1)),
        ("halt", wants_halt(asked) == Some(true)),
        ("wave", asked.wave.is_some()),
        ("select", asked.select.is_some()),
        ("window", asked.window.is_some()),
    ];
    // A request with a key of restarts overrides the particles in gyre.json.
    let asks_for_restarts = restart_keys.iter().any(|&(_, is_set)| is_set);
    let default_particles = defaults.particles.filter(|_| !asks_for_restarts);
    let num_particles = asked.particles.or(default_particles).unwrap_or(0);
    let uses_particles = within("particles", num_particles, 0..=MAX_TRAJECTORIES)? > 0;

    for (field, is_set) in restart_keys {
        let requirement = "independent restarts, so it cannot go with `particles`";
        refuse_unless(field, is_set, !uses_particles, requirement)?;
    }
    refuse_unless("guidance", asked.guidance.is_some(), uses_particles, "`particles`")?;
    refuse_unless("resample_below", asked.resample_below.is_some(), uses_particles, "`particles`")?;
    refuse_unless("particles", uses_particles, model.canvas.is_none(), "a model without a canvas")?;
    Ok(num_particles)
}

/// The group size that splits `count` items as evenly as can be, into the fewest groups of at most
/// `max_size`.
pub(super) fn even_group_size(count: usize, max_size: usize) -> usize {
    let num_groups = count.div_ceil(max_size).max(1);
    count.div_ceil(num_groups).max(1)
}

/// The rows of so many live trajectories, each of which keeps its grid's current and previous state.
pub(super) fn activation_rows(num_trajectories: usize, grid_rows: usize) -> ActivationRows {
    ActivationRows { kept: 2 * num_trajectories * grid_rows, largest_whole_pass: grid_rows }
}

/// The memory of a trajectory's latent states, in pages of the KV pool.
struct TrajectoryMemory {
    pages_each: usize,
    pool_pages: usize,
    page_bytes: usize,
}

impl TrajectoryMemory {
    fn new(validator: &RequestValidator, model: &SolverConfig) -> Self {
        let state_bytes = model.info.rows * validator.info.width * size_of::<f32>();
        let page_bytes = validator.capacity.page_bytes as usize;
        Self {
            pages_each: (STATES_PER_TRAJECTORY * state_bytes).div_ceil(page_bytes),
            pool_pages: validator.capacity.pages,
            page_bytes,
        }
    }

    /// The most trajectories that one request may hold. They leave half of the pool to other
    /// requests, except that a single trajectory may take all of it.
    fn max_trajectories(&self) -> usize {
        let one_fits = self.pages_each <= self.pool_pages;
        (self.pool_pages / 2 / self.pages_each).max(usize::from(one_fits))
    }

    /// Refuses `field` unless a request may hold this many trajectories at once.
    fn require(&self, field: &'static str, num_trajectories: usize) -> Result<(), Refusal> {
        let allowed = self.max_trajectories();
        if num_trajectories <= allowed {
            return Ok(());
        }
        let reason = format!(
            "each takes {} bytes, so the {} of `--kv-cache-size` allow a request {allowed}",
            self.pages_each * self.page_bytes,
            self.pool_pages * self.page_bytes
        );
        Err(Refusal::invalid(field, reason))
    }
}
