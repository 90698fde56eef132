//! Ops run on an executor directly: what their rows see, and how they compose.

use std::ops::Range;

use gyre_kernels::{KvSlot, LogitsRequest, RngKey};
use gyre_models::op::*;

use super::*;

/// A row for each token, at these positions. Row `i` attends to the first `visible(i)` rows.
fn embed_rows(tokens: &[u32], positions: &[u32], visible: impl Fn(u32) -> u32) -> Vec<EmbedRow> {
    let row = |(state, (&token, &position))| EmbedRow {
        input: RowInput::Token(token),
        row: TokenRow {
            write_slot: Some(KvSlot::new(0, state as usize)),
            num_visible: visible(state),
            ..TokenRow::without_attention(state, position)
        },
    };
    (0..).zip(tokens.iter().zip(positions)).map(row).collect()
}

fn run_op<O: Operation>(executor: &mut dyn Executor, op: O, rows: &Range<usize>) -> Vec<O::Output> {
    let op = op.into_op();
    let outputs = executor.run(op.batch_key(), &[PassChunk { op: &op, rows: rows.clone() }]);
    outputs.unwrap().into_iter().map(O::output).collect()
}

fn run(executor: &mut dyn Executor, rows: Vec<EmbedRow>) -> Vec<f32> {
    run_some(executor, 0..rows.len(), rows)
}

fn run_some(executor: &mut dyn Executor, range: Range<usize>, rows: Vec<EmbedRow>) -> Vec<f32> {
    one_loop(executor, range, rows, vec![LoopSpan::Whole { measure_change: false }]).0
}

/// Takes some of the rows through one loop, in these pieces. Returns the log-probability that each
/// gives one token, and the loop's exit signals.
fn one_loop(
    executor: &mut dyn Executor,
    range: Range<usize>,
    embeddings: Vec<EmbedRow>,
    spans: Vec<LoopSpan>,
) -> (Vec<f32>, Vec<ExitSignals>) {
    let rows: Vec<_> = embeddings.iter().map(|embed| embed.row).collect();
    let slots = rows.iter().filter_map(|row| row.write_slot).collect();
    let kv = KvView { slots, kind: AttentionKind::Bidirectional };
    let loop_start = LoopStart::Noise { rng: RngKey::new(0), scale: 1.0 };
    run_op(executor, Embed { rows: embeddings, kv: kv.clone(), loop_start }, &range);
    let mut signals = Vec::new();
    for span in spans {
        let core = CoreLayers { loop_index: 0, span, rows: rows.clone(), kv: kv.clone() };
        signals = run_op(executor, core, &range);
    }
    run_op(executor, CodaLayers { rows: rows.clone(), kv }, &range);
    let requests =
        vec![LogitsRequest { score_token: Some(42), ..LogitsRequest::default() }; rows.len()];
    let scores = run_op(executor, Logits::new(rows.iter().map(|row| row.state), requests), &range);
    (scores.iter().map(|score| score.token_logprob.unwrap()).collect(), signals)
}

fn load_executor(name: &str) -> Box<dyn Executor> {
    setup::load(Checkpoint::open(&golden(name), None).unwrap(), &options(Dtype::F32)).unwrap().1
}

#[test]
fn only_relative_positions_matter_and_not_the_order_of_rows() {
    for executor in &mut ["llada", "dream", "mdlm"].map(load_executor) {
        let plain = run(&mut **executor, embed_rows(&[7, 90, 201, 33], &[0, 1, 2, 3], |_| 4));
        let permuted = run(&mut **executor, embed_rows(&[201, 7, 33, 90], &[2, 0, 3, 1], |_| 4));
        assert!(gap(&permuted, &[2, 0, 3, 1].map(|row| plain[row])) < 1e-4);
        assert!(
            gap(
                &run(&mut **executor, embed_rows(&[7, 90, 201, 33], &[50, 51, 52, 53], |_| 4)),
                &plain
            ) < 1e-3
        );
    }
}

#[test]
fn a_token_changes_exactly_the_rows_that_see_it() {
    let mut executor = load_executor("mdlm");
    // The rows whose outputs change with the token at `index`. The rows from `first_isolated` on
    // also attend to themselves.
    let mut changed = |index: usize, visible: fn(u32) -> u32, first_isolated: usize| {
        let [before, after] = [5, 150].map(|token| {
            let mut rows = embed_rows(&[7, 90, 201, 33, 8, 61], &[0, 1, 2, 3, 4, 5], visible);
            rows[index].input = RowInput::Token(token);
            for embed in &mut rows[first_isolated..] {
                embed.row.sees_own_entry = true;
            }
            run(&mut *executor, rows)
        });
        Vec::from_iter((0..6).filter(|&row| before[row] != after[row]))
    };
    assert_eq!(changed(5, |_| 6, 6), [0, 1, 2, 3, 4, 5]);
    assert_eq!(changed(5, |row| row / 3 * 3 + 3, 6), [3, 4, 5]);
    // Three clean rows, and then masks that are semi-causal or independent.
    assert_eq!(changed(4, |row| 3.max(row + 1), 6), [4, 5]);
    assert_eq!(changed(4, |_| 3, 3), [4]);
    assert_eq!(changed(2, |_| 3, 3), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn a_cached_pass_on_an_unchanged_canvas_repeats_the_refresh() {
    let mut executor = load_executor("llada");
    let rows = embed_rows(&[7, 90, 276, 276, 276], &[0, 1, 2, 3, 4], |_| 5);
    let refresh = run(&mut *executor, rows.clone());
    for block in [2..5, 2..4] {
        assert_eq!(run_some(&mut *executor, block.clone(), rows.clone()), refresh[block]);
    }
}

/// Ouro ends a loop with a norm and a gate, and Huginn begins one by injecting its input.
#[test]
fn a_loop_in_pieces_is_exactly_the_whole_loop() {
    for name in ["ouro", "huginn"] {
        let layers = Checkpoint::open(&golden(name), None).unwrap().info().stages[1].layers;
        assert!(layers > 1, "{name} has no layers to cut between");
        let mut executor = load_executor(name);
        let rows = embed_rows(&[7, 90, 201, 33], &[0, 1, 2, 3], |_| 4);
        let whole = vec![LoopSpan::Whole { measure_change: false }];
        let pieces = (0..layers).map(|layer| LoopSpan::Layers(layer..layer + 1)).collect();
        let expected = one_loop(&mut *executor, 0..4, rows.clone(), whole);
        assert_eq!(one_loop(&mut *executor, 0..4, rows, pieces), expected, "{name}");
    }
}
