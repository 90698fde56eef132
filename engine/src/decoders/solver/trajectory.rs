//! A trajectory in progress, and the passes that advance it.

use gyre_models::op::{DeltaBaseline, InitialState, SolverCycle, SolverRead, SolverRowOutput};

use super::SolverDecoder;
use super::settings::even_group_size;
use crate::kv::DeviceState;
use crate::scheduler::DecoderContext;
use crate::{Segment, Select, Trajectory};

/// A restart or a particle that holds memory on the device.
pub(super) struct LiveTrajectory {
    /// The trajectory's index in the request, which decides its noise.
    pub(super) index: usize,
    /// Where the cycles write the high and the low state.
    current_state: DeviceState,
    /// The states as of the previous readout, against which a delta is measured.
    previous_state: DeviceState,
    /// What the next cycle starts from: the trajectory's own state, or after resampling that of
    /// another particle.
    pub(super) next_cycle_from: InitialState,
    num_cycles: u32,
    /// The token of each of the model's rows. A recursive denoiser reveals its canvas here.
    input_tokens: Vec<u32>,
    /// The grid of the latest readout.
    pub(super) grid: Vec<u32>,
    pub(super) halt_logit: f32,
    /// The halt head's logit of going on, in a model that has one.
    pub(super) continue_logit: f32,
    pub(super) history: Trajectory,
}

impl LiveTrajectory {
    pub(super) fn new(index: usize, decoder: &SolverDecoder, context: &DecoderContext) -> Self {
        Self {
            index,
            current_state: context.allocate_state(),
            previous_state: context.allocate_state(),
            next_cycle_from: InitialState::Fresh(decoder.settings.init_std),
            num_cycles: 0,
            input_tokens: decoder.input_tokens.clone(),
            grid: decoder.request.tokens.clone(),
            halt_logit: 0.0,
            continue_logit: 0.0,
            history: Trajectory::default(),
        }
    }

    /// Takes each trajectory through `num_cycles` cycles, and then reads it out.
    ///
    /// The cycles write to each trajectory's other buffer, so the states that they start from stay
    /// intact. A delta is measured against those, and several particles may start from the same
    /// one.
    pub(super) async fn advance_all(
        trajectories: &mut [Self],
        num_cycles: u32,
        decoder: &SolverDecoder,
        context: &DecoderContext,
    ) -> Result<(), String> {
        let group_size = even_group_size(trajectories.len(), decoder.settings.max_in_flight);
        for group in trajectories.chunks_mut(group_size) {
            for trajectory in group.iter_mut() {
                std::mem::swap(&mut trajectory.current_state, &mut trajectory.previous_state);
            }
            // A group's passes are all queued before any is awaited, so that they share a batch.
            for _ in 0..num_cycles {
                let mut cycles = Vec::new();
                for trajectory in group.iter_mut() {
                    cycles.push(context.run(trajectory.next_cycle(decoder), None));
                }
                for cycle in cycles {
                    cycle.await;
                }
            }
            let mut readouts = Vec::new();
            for trajectory in group.iter() {
                readouts.push(context.run(trajectory.readout_op(decoder), None));
            }
            for (readout, trajectory) in readouts.into_iter().zip(group) {
                trajectory.record_readout(&readout.await, decoder)?;
            }
        }
        Ok(())
    }

    /// The op of the trajectory's next cycle, which is counted as run.
    fn next_cycle(&mut self, decoder: &SolverDecoder) -> SolverCycle {
        let SolverDecoder { settings, model, .. } = decoder;
        let begins_segment = self.num_cycles.is_multiple_of(model.info.high_cycles);
        let segment_number = self.history.segments + 1;
        let segment_resets =
            model.canvas.is_some_and(|canvas| segment_number.is_multiple_of(canvas.reset_every));
        let cycle = SolverCycle {
            state: self.current_state.id,
            tokens: self.input_tokens.clone(),
            from: self.next_cycle_from,
            reset: begins_segment && segment_resets,
            damping: settings.damping,
            noise: settings.noise,
            rng: decoder.noise_rng().fork(self.index as u64).fork(self.num_cycles.into()),
        };
        self.next_cycle_from = InitialState::State(self.current_state.id);
        self.num_cycles += 1;
        cycle
    }

    /// Whether the coming readout measures a delta. Only restarts do, from their second segment on.
    fn measures_delta(&self, decoder: &SolverDecoder) -> bool {
        self.history.segments > 0 && decoder.settings.particle_filter.is_none()
    }

    fn readout_op(&self, decoder: &SolverDecoder) -> SolverRead {
        let baseline = match decoder.settings.select {
            Select::Residual => DeltaBaseline::States(self.previous_state.id),
            _ => DeltaBaseline::Logits(self.previous_state.id),
        };
        SolverRead {
            state: self.current_state.id,
            num_rows: self.input_tokens.len(),
            baseline: self.measures_delta(decoder).then_some(baseline),
        }
    }

    /// The row at which the grid that the model writes begins. The grid takes the last rows.
    fn first_grid_row(&self) -> usize {
        self.input_tokens.len() - self.grid.len()
    }

    /// Updates the halt logits, the history and the grid from a readout of all the rows.
    fn record_readout(
        &mut self,
        rows: &[SolverRowOutput],
        decoder: &SolverDecoder,
    ) -> Result<(), String> {
        let grid_rows = &rows[self.first_grid_row()..];
        let cells = || decoder.puzzle.places().map(|place| &grid_rows[place]);
        let halt_logits = rows[0].halt_logits;
        if cells().any(|cell| cell.prediction.entropy.is_nan())
            || !halt_logits.iter().all(|logit| logit.is_finite())
        {
            return Err("the model's logits are not finite".into());
        }
        [self.halt_logit, self.continue_logit] = halt_logits;

        if self.measures_delta(decoder) {
            let change = |row: &SolverRowOutput| f64::from(row.change);
            let delta = match decoder.settings.select {
                // The norm of the change in the whole state.
                Select::Residual => rows.iter().map(|row| change(row).powi(2)).sum::<f64>().sqrt(),
                // The mean change in a cell's logits.
                _ => cells().map(change).sum::<f64>() / cells().count() as f64,
            };
            self.history.deltas.push(delta as f32);
        }
        if self.num_cycles.is_multiple_of(decoder.model.info.high_cycles) {
            self.history.segments += 1;
            if decoder.model.halt_threshold.is_some() {
                self.history.halt_logits.push(self.halt_logit);
            }
        }

        match decoder.model.canvas {
            Some(canvas) => self.unmask_canvas(grid_rows, canvas.mask, decoder),
            None => {
                for place in decoder.puzzle.places() {
                    if let Some(&(token, _)) = grid_rows[place].prediction.top_logprobs.first() {
                        self.grid[place] = token;
                    }
                }
            }
        }
        Ok(())
    }

    /// For a recursive denoiser: guesses every masked cell of the grid, and reveals the most
    /// confident guesses on the canvas. The number of masks falls evenly to 0 over the segments.
    fn unmask_canvas(&mut self, grid_rows: &[SolverRowOutput], mask: u32, decoder: &SolverDecoder) {
        let first_row = self.first_grid_row();
        let mut guesses = Vec::new();
        for place in decoder.puzzle.places() {
            if self.input_tokens[first_row + place] != mask {
                continue;
            }
            let top_tokens = &grid_rows[place].prediction.top_logprobs;
            if let Some(&(token, logprob)) = top_tokens.iter().find(|&&(token, _)| token != mask) {
                self.grid[place] = token;
                guesses.push((place, logprob));
            }
        }

        let max_segments = decoder.settings.max_segments as usize;
        let segments_left = max_segments - self.history.segments as usize;
        let masks_to_keep = decoder.puzzle.places().count() * segments_left / max_segments;
        guesses.sort_by(|(_, logprob_a), (_, logprob_b)| logprob_b.total_cmp(logprob_a));
        guesses.truncate(guesses.len().saturating_sub(masks_to_keep));
        for (place, _) in guesses {
            self.input_tokens[first_row + place] = self.grid[place];
        }
    }

    /// The grid to report while the trajectory goes on. A recursive denoiser's still shows its
    /// masks.
    pub(super) fn grid_in_progress(&self, decoder: &SolverDecoder) -> Vec<u32> {
        let mut grid = self.grid.clone();
        if decoder.model.canvas.is_some() {
            let canvas = &self.input_tokens[self.first_grid_row()..];
            for place in decoder.puzzle.places() {
                grid[place] = canvas[place];
            }
        }
        grid
    }

    /// Tells the caller of the segment that has just ended with this grid.
    pub(super) fn send_segment(&self, grid: Vec<u32>, context: &DecoderContext) {
        context.send_segment(Segment {
            trajectory: self.index as u32,
            number: self.history.segments,
            tokens: grid,
            halt_logit: self.history.halt_logits.last().copied(),
        });
    }
}
