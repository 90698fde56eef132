//! Rows whose results nothing reads stop in the last layer, and that changes no bit of an answer.

use std::sync::Arc;

use gyre_kernels::DeviceError;
use gyre_models::op::{CodaLayers, CoreLayers, Executor, LayersOp, Op, PassChunk};
use serde_json::json;

use super::diffusion::golden_with_gyre_json;
use super::*;

const PROMPT: [u32; 10] = [13, 236, 12, 7, 90, 201, 33, 8, 61, 150];

/// Takes every row through the whole of every layer, and counts those that need not have gone.
struct WholeLayers {
    executor: Box<dyn Executor>,
    num_unread_rows: Arc<AtomicUsize>,
}

impl Executor for WholeLayers {
    fn weights_read(&self, key: BatchKey) -> u64 {
        self.executor.weights_read(key)
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let whole = |chunk: &PassChunk| {
            let mut op = chunk.op.clone();
            if let Op::Layers(
                LayersOp::Core(CoreLayers { rows, .. }) | LayersOp::Coda(CodaLayers { rows, .. }),
            ) = &mut op
            {
                for row in &mut rows[chunk.rows.clone()] {
                    self.num_unread_rows
                        .fetch_add(std::mem::take(&mut row.kv_only).into(), Relaxed);
                }
            }
            op
        };
        let ops: Vec<_> = batch.iter().map(whole).collect();
        let chunks = ops.iter().zip(batch).map(|(op, chunk)| PassChunk { op, ..chunk.clone() });
        self.executor.run(key, &Vec::from_iter(chunks))
    }
}

/// Checks that a request gets the same answer either way, and returns its number of unread rows.
fn num_unread_rows(folder: &Path, request: Request) -> usize {
    let request = Request { top_logprobs: 2, ..request };
    let mut counts = Vec::new();
    // The small budget cuts a prompt into chunks, and a canvas by layers.
    for budget in [512, 4] {
        let options = Options { max_num_batched_tokens: Some(budget), ..options(Dtype::F32) };
        let answer = Rig::new(folder, &options).run(request.clone());

        let (validator, executor) = Rig::load_model(folder, &options);
        let count = Arc::new(AtomicUsize::new(0));
        let executor = Box::new(WholeLayers { executor, num_unread_rows: Arc::clone(&count) });
        let mut rig = Rig::with_executor(validator, executor, &options);
        assert_eq!(rig.run(request.clone()), answer, "{request:?}");
        counts.push(count.load(Relaxed));
    }
    counts[0]
}

#[test]
fn a_step_finishes_only_the_masks_that_it_can_reveal() {
    let with_coda = json!({"loop": {"start": 1, "len": 1, "default": 2}});
    let without_coda = json!({"loop": {"start": 1, "len": 2, "default": 2}});
    // Each request fills 8 masks in 4 steps, two to a block. Without a cache a step has 18 rows,
    // and ranks 4 masks or 2.
    let uncached = 4 * 18 - 2 * (4 + 2);
    for (name, model, mut diffusion, expected) in [
        ("llada", json!({}), json!({}), uncached),
        ("llada", with_coda, json!({}), uncached),
        ("llada", without_coda, json!({}), uncached),
        ("dream", json!({}), json!({}), uncached),
        ("llada", json!({}), json!({"guidance": 1}), 2 * uncached),
        ("llada", json!({}), json!({"policy": "left_to_right"}), 4 * (18 - 2)),
        ("llada", json!({}), json!({"cache": "dual"}), 2 * (18 - 4) + 2 * (4 - 2)),
        ("llada", json!({}), json!({"cache": "prefix"}), 2 * (18 - 4) + (8 - 2) + (4 - 2)),
        // The blocks have 2, 4 and 2 masks. A block's first pass also runs the text before it that
        // is not yet cached, and only the second block takes another.
        ("sdar", json!({}), json!({}), (12 - 2) + (8 - 4) + (4 - 2) + (6 - 2)),
    ] {
        diffusion["block"] = 4.into();
        diffusion["tokens_per_step"] = 2.into();
        let mut request = request(&PROMPT, 8, json!({}));
        request.diffusion = serde_json::from_value(diffusion.clone()).unwrap();
        let folder = golden_with_gyre_json(name, &json!({"diffusion": model}));
        assert_eq!(num_unread_rows(folder.path(), request), expected, "{name}: {diffusion}");
    }
}

#[test]
fn a_prompt_finishes_only_its_last_row_unless_it_is_scored() {
    for (name, depth) in [
        ("coconut", json!({})),
        ("colar", json!({})),
        ("llama", json!({})),
        ("ouro", json!({})),
        ("melt", json!({})),
        ("ouro", json!({"exit": "weighted"})),
    ] {
        let plain = request(&PROMPT, 4, depth);
        let scored = Request { prompt_logprobs: true, ..plain.clone() };
        assert_eq!(num_unread_rows(&golden(name), plain), PROMPT.len() - 1, "{name}");
        assert_eq!(num_unread_rows(&golden(name), scored), 0, "{name}");
    }
}
