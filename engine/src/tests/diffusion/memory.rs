//! The KV pages that a canvas holds, and what a preemption costs it.

use std::sync::Arc;
use std::time::Duration;

use super::*;

const PROMPT: [u32; 6] = [13, 236, 12, 99, 4, 180];

#[derive(Default)]
struct Tally {
    core_batches: AtomicUsize,
    head_rows: AtomicUsize,
    preemptions: AtomicUsize,
}

impl Observer for Tally {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        self.core_batches.fetch_add(usize::from(stage == "core"), Relaxed);
        self.head_rows.fetch_add(if stage == "head" { rows } else { 0 }, Relaxed);
    }

    fn preempted(&self) {
        self.preemptions.fetch_add(1, Relaxed);
    }
}

/// An engine whose pool has this many pages.
fn watched(name: &str, pages: u64) -> (Rig, Arc<Tally>) {
    let tally = Arc::new(Tally::default());
    let options = Options {
        kv_cache_size: Some(pages * rig(name, json!({})).validator.capacity.page_bytes),
        observer: Some(tally.clone()),
        ..options(Dtype::F32)
    };
    (Rig::new(&golden(name), &options), tally)
}

#[test]
fn an_uncached_canvas_holds_the_entries_of_one_layer() {
    // With a step for each block every pass is a refresh, so the dual cache has the same answer.
    let request = |cache| canvas(&PROMPT, 90, json!({"steps": 3, "block": 30, "cache": cache}));
    for model in [json!({}), json!({"loop": {"start": 0, "len": 2, "default": 2}})] {
        let mut rig = rig("llada", model);
        let [none, dual] = ["none", "dual"].map(|cache| rig.run(request(cache)));
        assert_eq!(none.reveals(), dual.reveals());
        let info = &rig.validator.info;
        let layer_runs: u64 =
            info.stages.iter().map(|stage| stage.layers as u64 * u64::from(stage.runs)).sum();
        let all_layers = 96 * info.kv_bytes_per_token(Dtype::F32);
        assert_eq!(dual.finish.compute.kv_bytes, all_layers);
        assert_eq!(none.finish.compute.kv_bytes, all_layers / layer_runs);
    }

    let (mut small, _) = watched("llada", 2);
    assert_eq!(small.run(request("none")).tokens.len(), 90);
    assert_eq!(refused_field(&small, request("dual")), "length");
}

#[test]
fn cached_and_uncached_canvases_share_a_batch() {
    let (mut rig, tally) = watched("llada", 100);
    let requests =
        [("none", 60), ("dual", 20), ("none", 9), ("prefix", 33)].map(|(cache, gaps)| {
            canvas(&PROMPT, gaps, json!({"steps": 3, "block": 64, "cache": cache}))
        });
    let streams = requests.clone().map(|request| rig.submit(request));
    rig.drain();
    assert_eq!(tally.core_batches.load(Relaxed), 3);
    for (stream, request) in streams.into_iter().zip(requests) {
        assert_eq!(Answer::of(stream), rig.run(request));
    }
}

#[test]
fn a_preempted_reply_keeps_its_finished_blocks_and_canvases() {
    for (name, diffusion) in [("sdar", json!({})), ("llada", json!({"canvas": 4, "cache": "dual"}))]
    {
        let request = seeded(canvas(&PROMPT, 90, diffusion), 1);
        let (mut rig, tally) = watched(name, 7);
        let alone = rig.run(request.clone());
        let predictions = tally.head_rows.swap(0, Relaxed);

        let streams = [(); 2].map(|()| rig.submit(request.clone()));
        rig.drain();
        streams.into_iter().for_each(|stream| assert_eq!(Answer::of(stream), alone));
        let preemptions = tally.preemptions.load(Relaxed);
        assert!(preemptions > 0, "{name}");
        // At worst it repeats one block of four masks: 4 + 3 + 2 + 1 predictions.
        assert!(tally.head_rows.load(Relaxed) <= 2 * predictions + 10 * preemptions, "{name}");
    }
}
