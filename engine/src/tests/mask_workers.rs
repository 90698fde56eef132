//! Grammar masks on worker threads, in an engine that runs on its own thread.

use std::sync::{Arc, Mutex, RwLock, mpsc};
use std::time::Duration;

use serde_json::json;

use super::constraints::{Sums, decoder_cases};
use super::*;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// [`Sums`], with a hook that sees each output first.
struct Hooked<F>(F);

impl<F> std::fmt::Debug for Hooked<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Hooked")
    }
}

impl<F: Fn(&[u32]) + Send + Sync> Constraint for Hooked<F> {
    fn allowed(&self, output: &[u32]) -> Allowed {
        self.0(output);
        Sums.allowed(output)
    }
}

/// An observer that sends the stage of each batch.
struct Batches(mpsc::Sender<&'static str>);

impl Observer for Batches {
    fn batch(&self, stage: &'static str, _: usize, _: Duration) {
        let _ = self.0.send(stage);
    }
}

fn engine(model: &str, options: Options) -> Engine {
    Engine::load(Checkpoint::open(&golden(model), None).unwrap(), options).unwrap()
}

fn hooked(hook: impl Fn(&[u32]) + Send + Sync + 'static) -> Request {
    Request { constraint: Some(Arc::new(Hooked(hook))), ..request(&[11, 12, 13], 40, json!({})) }
}

fn submit(engine: &Engine, request: Request) -> Generation {
    engine.submit(engine.prepare(request).unwrap())
}

/// The tokens of a request, and its last event.
fn read_to_end(mut generation: Generation) -> (Vec<Token>, Event) {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let events: Vec<_> = std::iter::from_fn(|| generation.blocking_recv()).collect();
        sender.send(events)
    });
    let mut events = receiver.recv_timeout(PATIENCE).expect("the request is held up");
    let last = events.pop().unwrap();
    let token = |event| if let Event::Token(token) = event { Some(token) } else { None };
    (events.into_iter().filter_map(token).collect(), last)
}

#[test]
fn the_timing_of_masks_changes_no_answer() {
    let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
    for (model, request) in decoder_cases() {
        let expected = Rig::new(&golden(model), &options).run(request.clone());
        let engine = engine(model, options.clone());
        let late =
            hooked(|output| std::thread::sleep(Duration::from_millis(output.len() as u64 % 3)));
        let late = Request { constraint: late.constraint, ..request.clone() };
        for generation in [request, late].map(|request| submit(&engine, request)) {
            let (tokens, last) = read_to_end(generation);
            assert_eq!(tokens, expected.tokens, "{model}");
            assert_eq!(last, Event::Finished(expected.finish.clone()), "{model}");
        }
    }
}

#[test]
fn stuck_masks_hold_up_no_other_request_and_can_be_cancelled() {
    let engine = engine("ouro", options(Dtype::F32));
    let gate = Arc::new(RwLock::new(()));
    let closed = gate.write().unwrap();
    // These masks are known to be slow by the time that they get stuck.
    let (has_arrived, arrivals) = mpsc::channel();
    let slow = |_| {
        let (gate, has_arrived) = (Arc::clone(&gate), has_arrived.clone());
        let hook = move |output: &[u32]| match output {
            [] => std::thread::sleep(Duration::from_millis(60)),
            _ => {
                let _ = has_arrived.send(());
                drop(gate.read());
            }
        };
        submit(&engine, hooked(hook))
    };
    let mut stuck: Vec<_> = (0..40).map(slow).collect();
    arrivals.recv_timeout(PATIENCE).unwrap();

    for request in [request(&[11], 30, json!({})), hooked(|_| {})] {
        assert_eq!(read_to_end(submit(&engine, request)).0.len(), 30);
    }
    let last = stuck.pop().unwrap();
    drop(stuck);
    super::health::eventually(|| engine.stats().running == 1);
    drop(closed);
    assert_eq!(read_to_end(last).0.len(), 30);
}

#[test]
fn a_token_goes_through_the_model_while_its_mask_is_computed() {
    let (sender, batches) = mpsc::channel();
    let observer = Some(Arc::new(Batches(sender)) as _);
    let engine = engine("ouro", Options { observer, ..options(Dtype::F32) });
    let num_loops = engine.info().loops as usize;
    let batches = Mutex::new(batches);
    // The second mask is not ready until the prompt and the first token have run all their loops.
    let request = hooked(move |output| {
        if output.len() == 1 {
            let batches = batches.lock().unwrap();
            let stages = std::iter::repeat_with(|| batches.recv_timeout(PATIENCE).unwrap());
            stages.filter(|&stage| stage == "core").take(2 * num_loops).for_each(drop);
        }
    });
    assert_eq!(read_to_end(submit(&engine, request)).0.len(), 30);
}

#[test]
fn a_scheduler_is_blocked_only_while_all_requests_wait_for_masks() {
    let Rig { validator, scheduler } = Rig::new(&golden("ouro"), &options(Dtype::F32));
    let mut rig = Rig { validator, scheduler: scheduler.with_worker_threads() };
    let gate = Arc::new(RwLock::new(()));
    let closed = gate.write().unwrap();
    let _events = rig.submit(hooked({
        let gate = Arc::clone(&gate);
        move |_| drop(gate.read())
    }));
    let plain = rig.submit(request(&[11], 3, json!({})));
    let steps_until_blocked = (0..1000).find(|_| {
        rig.step();
        rig.scheduler.is_blocked()
    });
    assert!(steps_until_blocked.is_some());
    assert_eq!(Answer::of(plain).tokens.len(), 3);
    drop(closed);
    super::health::eventually(|| !rig.scheduler.is_blocked());
}

#[test]
fn a_panic_in_a_constraint_fails_its_request_alone() {
    let engine = engine("ouro", options(Dtype::F32));
    let [panics, other] = [hooked(|output| assert!(output.len() < 5)), hooked(|_| {})]
        .map(|request| submit(&engine, request));
    let (tokens, last) = read_to_end(panics);
    assert!(tokens.len() == 5 && matches!(last, Event::Failed { .. }), "{last:?}");
    assert_eq!(read_to_end(other).0.len(), 30);
    assert!(engine.is_healthy());
}
