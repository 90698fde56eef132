//! Health follows the engine's thread, and asking for it never waits for that thread.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::*;

/// Holds the engine in each batch until it is let go on, and kills it once nobody can do that.
struct Brake(Mutex<mpsc::Receiver<()>>);

impl Observer for Brake {
    fn batch(&self, _: &'static str, _: usize, _: Duration) {
        self.0.lock().unwrap().recv().unwrap();
    }
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let met = (0..60_000).any(|_| {
        thread::sleep(Duration::from_millis(1));
        condition()
    });
    assert!(met, "it never happened");
}

#[test]
fn a_frozen_or_dead_engine_is_unhealthy_and_an_idle_one_is_not() {
    let ((go, held), stall) = (mpsc::channel(), Duration::from_millis(5));
    let options = Options { observer: Some(Arc::new(Brake(held.into()))), ..options(Dtype::F32) };
    let engine = Engine::load(Checkpoint::open(&golden("ouro"), None).unwrap(), options).unwrap();
    // Dropped before the engine, which would otherwise wait for its thread for ever.
    let go: mpsc::Sender<()> = { go };
    thread::sleep(2 * stall);
    assert!(engine.moves_within(stall));

    let _generation = engine.submit(engine.prepare(request(&[7], 500, json!({}))).unwrap());
    eventually(|| !engine.moves_within(stall));
    assert!(engine.is_healthy());
    eventually(|| go.send(()).is_ok() && engine.moves_within(stall));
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
