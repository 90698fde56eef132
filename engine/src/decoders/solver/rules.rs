//! From a `Search`, the operator's defaults and the model's training, to the rules of one request.

use gyre_models::{Puzzle, SolverConfig, Task};

use crate::validate::{RequestValidator, refuse_unless, within};
use crate::{Refusal, Search, Select};

const MAX_SEGMENTS: u32 = 1 << 10;
const MAX_TRAJECTORIES: u32 = 1 << 10;
/// A trajectory has a high and a low state, and each again as it was before.
const STATES: usize = 4;

/// `Search`, checked and with nothing left out.
#[derive(Clone, Debug)]
pub(crate) struct SolverSettings {
    pub(super) segments: u32,
    /// The threshold, if trajectories halt.
    pub(super) halt: Option<f32>,
    pub(super) min_segments: u32,
    pub(super) noise: f32,
    pub(super) damping: f32,
    /// High and low.
    pub(super) init_std: [f32; 2],
    /// Restarts or particles.
    pub(super) trajectories: usize,
    pub(super) select: Select,
    pub(super) window: usize,
    pub(super) guide: Option<Guide>,
    pub(super) verify: bool,
    /// Trajectories that hold memory at once.
    pub(super) wave: usize,
    /// Of those, the most whose passes wait at once: a batch of them, so others get their turn.
    pub(super) flight: usize,
    /// What a wave takes of the pool.
    pub(super) pages: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Guide {
    pub(super) power: f32,
    pub(super) resample_below: f32,
}

impl SolverSettings {
    pub(crate) fn resolve(
        asked: &Search,
        validator: &RequestValidator,
        model: &SolverConfig,
        puzzle: &Puzzle,
    ) -> Result<Self, Refusal> {
        let usual = &validator.search_defaults;
        let halts = |search: &Search| search.halt.or(search.halt_threshold.map(|_| true));
        let of_restarts = [
            ("restarts", asked.restarts.is_some_and(|restarts| restarts != 1)),
            ("halt", halts(asked) == Some(true)),
            ("wave", asked.wave.is_some()),
            ("select", asked.select.is_some()),
            ("window", asked.window.is_some()),
        ];
        // A request that speaks of restarts has no use for the operator's particles.
        let inherited = usual.particles.filter(|_| !of_restarts.iter().any(|key| key.1));
        let particles =
            within("particles", asked.particles.or(inherited).unwrap_or(0), 0..=MAX_TRAJECTORIES)?;
        let guided = particles > 0;
        for (field, set) in of_restarts {
            refuse_unless(
                field,
                set,
                !guided,
                "independent restarts, so it cannot go with `particles`",
            )?;
        }
        refuse_unless("guidance", asked.guidance.is_some(), guided, "`particles`")?;
        refuse_unless("resample_below", asked.resample_below.is_some(), guided, "`particles`")?;
        refuse_unless("particles", guided, model.canvas.is_none(), "a model without a canvas")?;

        let halt = !guided && halts(asked).or(halts(usual)).unwrap_or(false);
        let natural = if model.trained_to_converge { Select::Convergence } else { Select::Vote };
        let select = asked.select.or(usual.select).unwrap_or(natural);
        for (field, set) in [("halt", halt), ("select", select == Select::Halt)] {
            refuse_unless(field, set, model.halt_threshold.is_some(), "a model with a halt head")?;
        }
        let threshold = asked.halt_threshold.or(usual.halt_threshold).or(model.halt_threshold);
        let threshold =
            threshold.map(|value| within("halt_threshold", value, -1e3..=1e3)).transpose()?;

        // The paper's settings for each puzzle.
        let (sigma, beta) = if puzzle.task() == Task::Maze { (0.5, 1.0) } else { (0.3, 0.25) };
        let noise = asked.noise.or(usual.noise).unwrap_or(if guided { sigma } else { model.noise });
        let guide = Guide {
            power: within(
                "guidance",
                asked.guidance.or(usual.guidance).unwrap_or(beta),
                0.0..=1e3,
            )?,
            resample_below: within(
                "resample_below",
                asked.resample_below.or(usual.resample_below).unwrap_or(0.3),
                0.0..=1.0,
            )?,
        };
        let init_std =
            asked.init_std.or(usual.init_std).map(|std| within("init_std", std, 0.0..=1e3));

        let count = |field, value: Option<u32>, usual, most| {
            within(field, value.unwrap_or(usual), 1..=most)
        };
        let segments = count(
            "segments",
            asked.segments.or(usual.segments),
            validator.info.loops,
            MAX_SEGMENTS,
        )?;
        let least = usual.min_segments.unwrap_or(1).min(segments);
        let restarts = count("restarts", asked.restarts.or(usual.restarts), 1, MAX_TRAJECTORIES)?;
        let trajectories = if guided { particles } else { restarts } as usize;
        let wave = asked.wave.or(usual.wave).map(|wave| within("wave", wave, 1..=MAX_TRAJECTORIES));
        let flight = (validator.capacity.max_num_batched_tokens / model.info.rows).max(1);
        let wanted = match wave.transpose()? {
            _ if guided => trajectories,
            // More than a batch of them would hold memory, and run no sooner.
            Some(wave) => trajectories.min(wave as usize).min(flight),
            None => evenly(trajectories, flight),
        };
        let (wave, pages) = fit(wanted, guided, validator, model)?;
        Ok(Self {
            segments,
            halt: threshold.filter(|_| halt),
            min_segments: count("min_segments", asked.min_segments, least, segments)?,
            noise: within("noise", noise, 0.0..=1e3)?,
            damping: within(
                "damping",
                asked.damping.or(usual.damping).unwrap_or(model.damping),
                0.0..=1.0,
            )?,
            init_std: init_std.transpose()?.map_or(model.init_std, |std| [std; 2]),
            trajectories,
            select,
            window: count("window", asked.window.or(usual.window), 3, MAX_SEGMENTS)? as usize,
            guide: guided.then_some(guide),
            verify: asked.verify.or(usual.verify).unwrap_or(false),
            wave,
            flight,
            pages,
        })
    }

    /// A search that has these rules.
    pub(crate) fn describe(&self) -> Search {
        let (count, restarts) = (self.trajectories as u32, self.guide.is_none());
        Search {
            segments: Some(self.segments),
            halt: Some(self.halt.is_some()),
            halt_threshold: self.halt,
            min_segments: Some(self.min_segments),
            noise: Some(self.noise),
            damping: Some(self.damping),
            init_std: Some(self.init_std[0]).filter(|&high| high == self.init_std[1]),
            restarts: restarts.then_some(count),
            wave: None,
            select: restarts.then_some(self.select),
            window: restarts.then_some(self.window as u32),
            particles: self.guide.map(|_| count),
            guidance: self.guide.map(|guide| guide.power),
            resample_below: self.guide.map(|guide| guide.resample_below),
            verify: Some(self.verify),
        }
    }
}

/// The size of the fewest, equal groups of at most `most`.
pub(super) fn evenly(count: usize, most: usize) -> usize {
    count.div_ceil(count.div_ceil(most).max(1)).max(1)
}

/// The wave that fits the pool, and its pages. Beyond one trajectory it leaves half for others.
fn fit(
    wave: usize,
    whole: bool,
    validator: &RequestValidator,
    model: &SolverConfig,
) -> Result<(usize, usize), Refusal> {
    let bytes = STATES * model.info.rows * validator.info.width * size_of::<f32>();
    let (pool, page) = (validator.capacity.pages, validator.capacity.page_bytes as usize);
    let each = bytes.div_ceil(page);
    let most = (pool / 2 / each).max(usize::from(each <= pool));
    if most == 0 || whole && wave > most {
        let reason = format!(
            "each takes {} bytes, so the {} of `--kv-cache-size` allow a request {most}",
            each * page,
            pool * page
        );
        return Err(Refusal::invalid(if whole { "particles" } else { "restarts" }, reason));
    }
    Ok((wave.min(most), wave.min(most) * each))
}
