use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

use super::*;
use crate::text::testing::seeded;

#[test]
fn every_seed_gets_past_validation() {
    let mut refusals = Vec::new();
    for target in [CONFIG, PICKLE, PUZZLE, REQUEST, TOOL_CALLS] {
        for seed in (target.seeds)() {
            if let Err(reason) = (target.property)(&seed) {
                refusals.push(format!("{}: {}: {reason}", target.name, seed.escape_ascii()));
            }
        }
    }
    assert!(refusals.is_empty(), "{}", refusals.join("\n"));
}

/// A seed with random bytes at its end, where they are edits if the seed is a document.
fn extended(seed: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 1..12).prop_map(move |tail| [&seed[..], &tail].concat())
}

/// A seed in which a few short ranges are replaced, each by a random byte or by another range.
fn spliced(seed: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let range = || (any::<Index>(), 0..8usize);
    vec((range(), range(), any::<Option<u8>>()), 1..4).prop_map(move |splices| {
        let mut input = seed.clone();
        for (removed, copied, byte) in splices {
            let [removed, copied] = [removed, copied].map(|(start, len)| {
                let start = start.index(input.len() + 1);
                start..input.len().min(start + len)
            });
            let inserted = byte.map_or_else(|| input[copied].to_vec(), |byte| vec![byte]);
            input.splice(removed, inserted);
        }
        input
    })
}

/// Checks a target's property on this many mutations of its seeds.
fn check_mutations(target: FuzzTarget, cases: u32) {
    let inputs = select((target.seeds)())
        .prop_flat_map(|seed| prop_oneof![extended(seed.clone()), spliced(seed)]);
    let mut runner = TestRunner::new(ProptestConfig { cases, ..seeded() });
    let result = runner.run(&inputs, |input| {
        target.check(&input);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn any_pickle_is_refused_or_runs() {
    check_mutations(PICKLE, 1000);
}

#[test]
fn any_config_is_refused_or_runs() {
    check_mutations(CONFIG, 600);
}

#[test]
fn any_reply_parses_the_same_in_pieces() {
    check_mutations(TOOL_CALLS, 2000);
}

#[test]
fn any_readable_grid_survives_a_round_trip() {
    check_mutations(PUZZLE, 4000);
}

#[test]
fn no_request_causes_a_server_error() {
    check_mutations(REQUEST, 1000);
}
