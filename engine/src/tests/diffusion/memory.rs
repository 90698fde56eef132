//! The KV pages that a canvas holds, and what a preemption costs it.

use std::sync::Arc;
use std::time::Duration;

use super::*;

const PROMPT: [u32; 6] = [13, 236, 12, 99, 4, 180];

/// Counts what the scheduler does.
#[derive(Default)]
struct CanvasCounters {
    core_batches: AtomicUsize,
    head_rows: AtomicUsize,
    preemptions: AtomicUsize,
}

impl Observer for CanvasCounters {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        if stage == "core" {
            self.core_batches.fetch_add(1, Relaxed);
        } else if stage == "head" {
            self.head_rows.fetch_add(rows, Relaxed);
        }
    }

    fn preempted(&self) {
        self.preemptions.fetch_add(1, Relaxed);
    }
}

/// An engine whose pool has this many pages.
fn rig_with_pool(name: &str, pages: u64) -> (Rig, Arc<CanvasCounters>) {
    let counters = Arc::new(CanvasCounters::default());
    let options = Options {
        kv_cache_size: Some(pages * golden_rig(name, json!({})).validator.capacity.page_bytes),
        observer: Some(counters.clone()),
        ..options(Dtype::F32)
    };
    (Rig::new(&golden(name), &options), counters)
}

#[test]
fn an_uncached_canvas_holds_the_entries_of_one_layer() {
    // With a step for each block every pass is a refresh, so the dual cache has the same answer.
    let request =
        |cache| canvas_request(&PROMPT, 90, json!({"steps": 3, "block": 30, "cache": cache}));
    for model in [json!({}), json!({"loop": {"start": 0, "len": 2, "default": 2}})] {
        let mut rig = golden_rig("llada", model);
        let [none, dual] = ["none", "dual"].map(|cache| rig.run(request(cache)));
        assert_eq!(none.reveals(), dual.reveals());
        let info = &rig.validator.info;
        let layer_runs: u64 =
            info.stages.iter().map(|stage| stage.layers as u64 * u64::from(stage.runs)).sum();
        let all_layers = 96 * info.kv_bytes_per_token(Dtype::F32);
        assert_eq!(dual.finish.compute.kv_bytes, all_layers);
        assert_eq!(none.finish.compute.kv_bytes, all_layers / layer_runs);
    }

    let (mut small, _) = rig_with_pool("llada", 2);
    assert_eq!(small.run(request("none")).tokens.len(), 90);
    assert_eq!(refused_field(&small, request("dual")), "length");
}

#[test]
fn cached_and_uncached_canvases_share_a_batch() {
    let (mut rig, counters) = rig_with_pool("llada", 100);
    let requests =
        [("none", 60), ("dual", 20), ("none", 9), ("prefix", 33)].map(|(cache, gen_len)| {
            canvas_request(&PROMPT, gen_len, json!({"steps": 3, "block": 64, "cache": cache}))
        });
    let streams = requests.clone().map(|request| rig.submit(request));
    rig.drain();
    assert_eq!(counters.core_batches.load(Relaxed), 3);
    for (stream, request) in streams.into_iter().zip(requests) {
        assert_eq!(Answer::of(stream), rig.run(request));
    }
}

#[test]
fn a_preempted_reply_keeps_its_finished_blocks_and_canvases() {
    for (name, diffusion) in [("sdar", json!({})), ("llada", json!({"canvas": 4, "cache": "dual"}))]
    {
        let request = seeded(canvas_request(&PROMPT, 90, diffusion), 1);
        let (mut rig, counters) = rig_with_pool(name, 7);
        let alone = rig.run(request.clone());
        let predictions = counters.head_rows.swap(0, Relaxed);

        let streams = [(); 2].map(|()| rig.submit(request.clone()));
        rig.drain();
        for stream in streams {
            assert_eq!(Answer::of(stream), alone);
        }
        let preemptions = counters.preemptions.load(Relaxed);
        assert!(preemptions > 0, "{name}");
        // At worst, a preemption repeats one block of four masks: 4 + 3 + 2 + 1 predictions.
        assert!(counters.head_rows.load(Relaxed) <= 2 * predictions + 10 * preemptions, "{name}");
    }
}
