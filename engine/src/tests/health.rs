//! Health follows the engine's thread, and asking for it never waits for that thread.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::*;

/// An observer that blocks the engine's thread in each batch until it gets a message. Once the
/// sender is dropped it panics, which kills that thread.
struct BlockingObserver(Mutex<mpsc::Receiver<()>>);

impl Observer for BlockingObserver {
    fn batch(&self, _: &'static str, _: usize, _: Duration) {
        self.0.lock().unwrap().recv().unwrap();
    }
}

pub(super) fn eventually(mut condition: impl FnMut() -> bool) {
    let met = (0..60_000).any(|_| {
        thread::sleep(Duration::from_millis(1));
        condition()
    });
    assert!(met, "it never happened");
}

#[test]
fn a_frozen_or_dead_engine_is_unhealthy_and_an_idle_one_is_not() {
    let (go, held) = mpsc::channel();
    let stall = Duration::from_millis(5);
    let options =
        Options { observer: Some(Arc::new(BlockingObserver(held.into()))), ..options(Dtype::F32) };
    let engine = Engine::load(Checkpoint::open(&golden("ouro"), None).unwrap(), options).unwrap();
    // Moved here so that it drops before the engine, whose drop would otherwise wait for ever.
    let go: mpsc::Sender<()> = { go };
    thread::sleep(2 * stall);
    assert!(engine.is_healthy_within(stall));

    let _generation = engine.submit(engine.prepare(request(&[7], 500, json!({}))).unwrap());
    eventually(|| !engine.is_healthy_within(stall));
    assert!(engine.is_healthy());
    eventually(|| go.send(()).is_ok() && engine.is_healthy_within(stall));
    drop(go);
    eventually(|| !engine.is_healthy());
}

#[test]
fn a_request_runs_only_on_the_engine_that_checked_it() {
    let load = |name| {
        Engine::load(Checkpoint::open(&golden(name), None).unwrap(), options(Dtype::F32)).unwrap()
    };
    let (ouro, llama) = (load("ouro"), load("llama"));
    let mut events = llama.submit(ouro.prepare(request(&[7], 1, json!({}))).unwrap());
    assert!(
        matches!(events.blocking_recv(), Some(Event::Failed { reason }) if reason.contains("another"))
    );
    assert_eq!(events.blocking_recv(), None);
}
