//! One trajectory, and the passes that move it on.

use gyre_models::op::{DeltaBaseline, InitialState, SolverCycle, SolverRead, SolverRowOutput};

use super::SolverDecoder;
use super::rules::evenly;
use crate::kv::DeviceState;
use crate::scheduler::DecoderContext;
use crate::{Event, Segment, Select, Trajectory};

pub(super) struct Runner {
    /// Its number, which decides its noise.
    pub(super) index: usize,
    /// The latest, and the one that it came from.
    states: [DeviceState; 2],
    /// What its next cycle starts from: its latest state, or another particle's.
    pub(super) from: InitialState,
    cycles: u32,
    /// The tokens of its rows.
    input: Vec<u32>,
    /// As of the latest readout.
    pub(super) grid: Vec<u32>,
    /// The logits of halting and of going on.
    pub(super) halt: [f32; 2],
    pub(super) course: Trajectory,
}

impl Runner {
    pub(super) fn new(index: usize, task: &SolverDecoder, context: &DecoderContext) -> Self {
        Self {
            index,
            states: [context.allocate_state(), context.allocate_state()],
            from: InitialState::Fresh(task.rules.init_std),
            cycles: 0,
            input: task.input.clone(),
            grid: task.request.tokens.clone(),
            halt: [0.0; 2],
            course: Trajectory::default(),
        }
    }

    /// Takes each runner through some cycles, and reads it out. What they start from stays as it is.
    pub(super) async fn advance(
        runners: &mut [Self],
        cycles: u32,
        task: &SolverDecoder,
        context: &DecoderContext,
    ) -> Result<(), String> {
        for flight in runners.chunks_mut(evenly(runners.len(), task.rules.flight)) {
            flight.iter_mut().for_each(|runner| runner.states.reverse());
            for _ in 0..cycles {
                let passes = flight.iter_mut().map(|runner| context.run(runner.cycle(task), None));
                for pass in Vec::from_iter(passes) {
                    pass.await;
                }
            }
            let passes = flight.iter().map(|runner| context.run(runner.read(task), None));
            for (pass, runner) in Vec::from_iter(passes).into_iter().zip(flight) {
                runner.note(&pass.await, task)?;
            }
        }
        Ok(())
    }

    fn cycle(&mut self, task: &SolverDecoder) -> SolverCycle {
        let (rules, model) = (&task.rules, &task.model);
        let resets = |every| (self.course.segments + 1).is_multiple_of(every);
        let cycle = SolverCycle {
            state: self.states[0].id,
            tokens: self.input.clone(),
            from: std::mem::replace(&mut self.from, InitialState::State(self.states[0].id)),
            reset: self.cycles.is_multiple_of(model.info.high_cycles)
                && model.canvas.is_some_and(|canvas| resets(canvas.reset_every)),
            damping: rules.damping,
            noise: rules.noise,
            stream: task.stream(false).fork(self.index as u64).fork(self.cycles.into()),
        };
        self.cycles += 1;
        cycle
    }

    /// Whether the coming readout tells how far it has moved.
    fn measures(&self, task: &SolverDecoder) -> bool {
        self.course.segments > 0 && task.rules.guide.is_none()
    }

    fn read(&self, task: &SolverDecoder) -> SolverRead {
        let since = if task.rules.select == Select::Residual {
            DeltaBaseline::States
        } else {
            DeltaBaseline::Logits
        };
        let baseline = self.measures(task).then(|| since(self.states[1].id));
        SolverRead { state: self.states[0].id, num_rows: self.input.len(), baseline }
    }

    fn note(&mut self, readouts: &[SolverRowOutput], task: &SolverDecoder) -> Result<(), String> {
        let first = readouts.len() - self.grid.len();
        let cells: Vec<_> =
            task.puzzle.places().map(|place| (place, &readouts[first + place])).collect();
        self.halt = readouts[0].halt_logits;
        if cells.iter().any(|cell| cell.1.prediction.entropy.is_nan())
            || !self.halt.iter().all(|q| q.is_finite())
        {
            return Err("the model's logits are not finite".into());
        }
        if self.measures(task) {
            let distance = |readout: &SolverRowOutput| f64::from(readout.change);
            self.course.deltas.push(match task.rules.select {
                Select::Residual => {
                    readouts.iter().map(|row| distance(row).powi(2)).sum::<f64>().sqrt()
                }
                _ => cells.iter().map(|cell| distance(cell.1)).sum::<f64>() / cells.len() as f64,
            } as f32);
        }
        if self.cycles.is_multiple_of(task.model.info.high_cycles) {
            self.course.segments += 1;
            self.course.halt_logits.extend(task.model.halt_threshold.map(|_| self.halt[0]));
        }

        // On a canvas only masks are filled, and never with the mask.
        let (mask, mut filled) = (task.model.canvas.map(|canvas| canvas.mask), Vec::new());
        for &(place, readout) in &cells {
            let best = readout.prediction.top_logprobs.iter().find(|top| Some(top.0) != mask);
            if let Some(&(token, logprob)) = best
                && mask.is_none_or(|mask| self.input[first + place] == mask)
            {
                self.grid[place] = token;
                filled.push((place, logprob));
            }
        }
        if mask.is_some() {
            let steps = task.rules.segments as usize;
            let masks = cells.len() * (steps - self.course.segments as usize) / steps;
            filled.sort_by(|a, b| b.1.total_cmp(&a.1));
            filled.truncate(filled.len().saturating_sub(masks));
            filled.into_iter().for_each(|(place, _)| self.input[first + place] = self.grid[place]);
        }
        Ok(())
    }

    /// Tells the caller how it stands, if that was asked for. A canvas shows its masks until the end.
    pub(super) fn report(&self, ended: bool, task: &SolverDecoder, context: &DecoderContext) {
        if !task.request.report_segments {
            return;
        }
        let mut tokens = self.grid.clone();
        if task.model.canvas.is_some() && !ended {
            let canvas = &self.input[self.input.len() - tokens.len()..];
            task.puzzle.places().for_each(|place| tokens[place] = canvas[place]);
        }
        context.send(Event::Segment(Segment {
            trajectory: self.index as u32,
            number: self.course.segments,
            tokens,
            halt_logit: self.course.halt_logits.last().copied(),
        }));
    }
}
