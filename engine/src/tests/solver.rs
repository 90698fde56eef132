//! Recursive solvers on the scheduler: how searches share batches and memory, and that no answer
//! depends on that.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gyre_kernels::RngKey;
use serde_json::json;

use super::*;

/// The rows of a trajectory in the golden solvers: 81 cells, and 16 prefix rows.
const ROWS: usize = 97;

/// A Sudoku with a single given, which depends on the seed.
fn solve(seed: u64, search: Value) -> Solve {
    let mut tokens = vec![1; 81];
    tokens[seed as usize % 81] = 2 + seed as u32 % 9;
    Solve { seed, search: serde_json::from_value(search).unwrap(), ..Solve::new(tokens) }
}

impl Rig {
    pub(super) fn submit_solve(&mut self, request: Solve) -> UnboundedReceiver<Event> {
        let (events, receiver) = unbounded_channel();
        self.scheduler.enqueue(ScheduledRequest::new(
            self.validator.prepare_solve(request).unwrap(),
            0,
            events,
        ));
        receiver
    }

    /// Runs until this request has its answer, and returns that with the number of batches run.
    fn await_solution(&mut self, mut events: UnboundedReceiver<Event>) -> (Solution, usize) {
        for batches in 0..10_000 {
            while let Ok(event) = events.try_recv() {
                if let Event::Solved(solution) = event {
                    return (solution, batches);
                }
            }
            self.step();
        }
        panic!("there is no answer");
    }
}

#[test]
fn a_seed_gives_one_answer_in_any_batch_and_wave() {
    let searches = [
        json!({"segments": 2, "noise": 0, "damping": 0}),
        json!({"segments": 3, "restarts": 4, "noise": 1, "halt_threshold": 1}),
        json!({"segments": 2, "restarts": 3, "init_std": 1, "select": "residual", "damping": 0.2}),
        json!({"segments": 2, "particles": 4, "guidance": 3, "resample_below": 0.9}),
    ];
    for (name, dtype) in [("trm", Dtype::Bf16), ("eqr", Dtype::F32), ("hrm", Dtype::Bf16)] {
        let mut alone =
            Rig::new(&golden(name), &Options { max_num_batched_tokens: Some(1), ..options(dtype) });
        let mut answer = |(seed, search): (u64, &Value)| {
            let events = alone.submit_solve(solve(seed, search.clone()));
            alone.await_solution(events).0
        };
        let expected: Vec<_> = (0..).zip(&searches).map(&mut answer).collect();
        assert!(expected[3].diagnostics.as_ref().unwrap().resamplings > 0);
        // This seed has the same puzzle as seed 1, and other noise.
        assert_ne!(answer((81 * 9 + 1, &searches[1])), expected[1]);

        for (round, batching) in (0..).zip([Batching::Depth, Batching::Lockstep, Batching::Depth]) {
            let random_below =
                |index, bound: f64| (RngKey::new(round).uniform(index) * bound) as usize;
            let batched = Options {
                max_num_batched_tokens: Some(ROWS + random_below(0, 900.0)),
                threads: Some(1 + round as usize),
                batching,
                ..options(dtype)
            };
            let mut rig = Rig::new(&golden(name), &batched);
            let mut submit = |(seed, search): (u64, &Value)| {
                let mut request = solve(seed, search.clone());
                request.search.wave = request.search.restarts.map(|_| 1 + round as u32);
                for _ in 0..random_below(1 + seed, 4.0) {
                    rig.step();
                }
                rig.submit_solve(request)
            };
            let streams: Vec<_> = (0..).zip(&searches).map(&mut submit).collect();
            rig.drain();
            for (events, expected) in streams.into_iter().zip(&expected) {
                assert_eq!(&rig.await_solution(events).0, expected, "{name} in round {round}");
            }
        }
    }
}

/// Records the number of trajectories in each batch through the core.
#[derive(Default)]
struct CoreBatchSizes(Mutex<Vec<usize>>);

impl Observer for CoreBatchSizes {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        if stage == "core" {
            self.0.lock().unwrap().push(rows / ROWS);
        }
    }
}

fn observed_rig(options: Options) -> (Rig, Arc<CoreBatchSizes>) {
    let batches = Arc::new(CoreBatchSizes::default());
    (Rig::new(&golden("trm"), &Options { observer: Some(batches.clone()), ..options }), batches)
}

#[test]
fn trajectories_at_different_depths_share_a_pass() {
    let (mut rig, batches) = observed_rig(options(Dtype::F32));
    let _early = rig.submit_solve(solve(0, json!({"segments": 3})));
    rig.step();
    let _late = rig.submit_solve(solve(1, json!({"segments": 1})));
    rig.drain();
    assert_eq!(*batches.0.lock().unwrap(), [1, 2, 2, 1, 1, 1]);
}

#[test]
fn a_restart_that_halts_frees_its_place_in_the_wave_at_once() {
    let (mut rig, batches) = observed_rig(options(Dtype::F32));
    let search = json!({"segments": 4, "restarts": 9, "wave": 3, "noise": 1, "halt_threshold": 1});
    let events = rig.submit_solve(solve(0, search));
    let (solution, _) = rig.await_solution(events);
    let depths: Vec<_> = solution.trajectories.iter().map(|run| run.segments).collect();
    assert!(depths.iter().min() < depths.iter().max());
    // Each restart takes the place in the wave that is free first.
    let mut busy_until = [0; 3];
    for depth in depths {
        *busy_until.iter_mut().min().unwrap() += depth;
    }
    // A segment is two cycles.
    assert_eq!(batches.0.lock().unwrap().len() as u32, 2 * busy_until.iter().max().unwrap());
}

#[test]
fn large_searches_neither_starve_small_ones_nor_outgrow_the_pool() {
    let engines = [
        options(Dtype::F32),
        Options { max_num_seqs: Some(2), ..options(Dtype::F32) },
        Options { kv_cache_size: Some(1 << 20), ..options(Dtype::F32) },
        Options { batching: Batching::Lockstep, ..options(Dtype::F32) },
    ];
    for options in engines {
        let mut rig = Rig::new(&golden("trm"), &options);
        let large = [json!({"particles": 8}), json!({"restarts": 1024, "wave": 100})];
        let _waiting: Vec<_> = (0..12)
            .map(|seed| {
                let mut request = solve(seed, large[seed as usize % 2].clone());
                request.search.segments = Some(1024);
                rig.submit_solve(request)
            })
            .collect();
        rig.step();
        let small = rig.submit_solve(solve(0, json!({"segments": 1})));
        let (_, num_batches) = rig.await_solution(small);
        assert!(num_batches <= 40);
        let stats = rig.scheduler.stats();
        assert!(stats.waiting > 0 && stats.pages_used <= rig.validator.capacity.pages / 2);
    }
}

#[test]
fn a_huge_wave_leaves_room_for_other_searches() {
    let mut rig =
        Rig::new(&golden("trm"), &Options { kv_cache_size: Some(4 << 20), ..options(Dtype::F32) });
    let _large =
        rig.submit_solve(solve(0, json!({"segments": 1024, "restarts": 1024, "wave": 1024})));
    rig.step();
    let modest = rig.submit_solve(solve(0, json!({"segments": 4, "restarts": 5})));
    let (_, num_batches) = rig.await_solution(modest);
    assert!(num_batches <= 100);
}

#[test]
fn small_searches_do_not_starve_a_large_one() {
    let mut rig = Rig::new(&golden("trm"), &options(Dtype::F32));
    let small = |rig: &mut Rig| rig.submit_solve(solve(0, json!({"segments": 1})));
    let _flood: Vec<_> = (0..500).map(|_| small(&mut rig)).collect();
    let large = rig.submit_solve(solve(0, json!({"segments": 4, "restarts": 5})));
    rig.await_solution(large);
    assert!(rig.scheduler.stats().waiting > 300);
}

#[test]
fn particles_that_cannot_fit_are_refused() {
    let rig =
        Rig::new(&golden("trm"), &Options { kv_cache_size: Some(1 << 20), ..options(Dtype::F32) });
    let refusal = rig.validator.prepare_solve(solve(0, json!({"particles": 16}))).err();
    assert!(matches!(refusal, Some(Refusal::Invalid { field: "particles", .. })));
}
