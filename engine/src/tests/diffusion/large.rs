//! A canvas of more rows than a batch may have.

use super::*;

fn llada(budget: usize) -> Rig {
    let options = Options { max_num_batched_tokens: Some(budget), ..options(Dtype::F32) };
    Rig::new(&golden("llada"), &options)
}

#[test]
fn it_is_cut_by_layers_with_the_same_answer() {
    let request = canvas(&[7; 8], 24, json!({"steps": 3, "block": 24, "guidance": 1}));
    let whole = llada(512).run(request.clone());
    // One layer at a time, and two of the three.
    for budget in [4, 24] {
        assert_eq!(llada(budget).run(request.clone()), whole);
    }
}

#[test]
fn others_go_on_within_one_of_its_steps_and_do_not_starve_it() {
    let mut rig = llada(64);
    let large = rig.submit(canvas(&[7], 120, json!({"steps": 1, "block": 120})));
    // Its prelude, and a first layer.
    (0..2).for_each(|_| rig.step());
    let small = rig.submit(canvas(&[7], 40, json!({"policy": "left_to_right"})));
    while large.len() < 2 {
        rig.step();
    }
    assert!((6..30).contains(&small.len()), "{} events", small.len());
}

#[test]
fn nor_does_it_keep_others_from_starting() {
    let mut rig = llada(16);
    let _large = rig.submit(canvas(&[7], 120, json!({"steps": 120, "block": 120})));
    rig.step();
    let _small = rig.submit(canvas(&[7], 8, json!({})));
    rig.step();
    assert_eq!(rig.scheduler.stats().running, 2);
}
