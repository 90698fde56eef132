//! A canvas of more rows than a batch may have.

use super::*;

/// An engine whose batches have at most `budget` rows.
fn llada(budget: usize) -> Rig {
    let options = Options { max_num_batched_tokens: Some(budget), ..options(Dtype::F32) };
    Rig::new(&golden("llada"), &options)
}

#[test]
fn a_large_canvas_is_cut_by_layers_with_the_same_answer() {
    let request = canvas_request(&[7; 8], 24, json!({"steps": 3, "block": 24, "guidance": 1}));
    let whole = llada(512).run(request.clone());
    // These budgets allow a pass one of the three layers, and two of them.
    for budget in [4, 24] {
        assert_eq!(llada(budget).run(request.clone()), whole);
    }
}

#[test]
fn small_requests_advance_during_a_large_step_and_do_not_starve_it() {
    let mut rig = llada(64);
    let large = rig.submit(canvas_request(&[7], 120, json!({"steps": 1, "block": 120})));
    // Run the large canvas's prelude, and its first layer.
    rig.step();
    rig.step();
    let small = rig.submit(canvas_request(&[7], 40, json!({"policy": "left_to_right"})));
    // After `Started`, the large request's next event comes when its step ends.
    while large.len() < 2 {
        rig.step();
    }
    // The two get equal time. What is left of the large step takes as long as 2 to 4 small ones, and
    // the small request may get ahead by one large batch.
    assert!((3..8).contains(&small.len()), "{} events", small.len());
}

#[test]
fn a_large_canvas_does_not_keep_others_from_starting() {
    let mut rig = llada(16);
    let _large = rig.submit(canvas_request(&[7], 120, json!({"steps": 120, "block": 120})));
    rig.step();
    let _small = rig.submit(canvas_request(&[7], 8, json!({})));
    rig.step();
    assert_eq!(rig.scheduler.stats().running, 2);
}
