//! Block-causal models and the prefix cache. Every answer is compared, `compute` included, with
//! that of an engine which shares nothing.

use std::sync::{Arc, Mutex};

use gyre_kernels::DeviceError;
use gyre_models::op::{BatchKey, CoreLayers, Executor, PassChunk, RowOutput, rows_of};

use super::*;

/// Notes the position of each row that goes through the core, and whether it writes its entry.
struct CoreRowRecorder {
    network: Box<dyn Executor>,
    rows: Arc<Mutex<Vec<(usize, bool)>>>,
}

impl Executor for CoreRowRecorder {
    fn weights_read(&self, key: BatchKey) -> u64 {
        self.network.weights_read(key)
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        if let BatchKey::Core { .. } = key {
            let rows = rows_of(batch, |op: &CoreLayers| &op.rows);
            let noted = rows.map(|(_, row)| (row.position as usize, row.write_slot.is_some()));
            self.rows.lock().unwrap().extend(noted);
        }
        self.network.run(key, batch)
    }
}

/// An engine with a prefix cache, and one without to compare it with.
struct EnginePair {
    caching: Rig,
    plain: Rig,
    rows: Arc<Mutex<Vec<(usize, bool)>>>,
}

impl EnginePair {
    fn new(name: &str, model: Value) -> Self {
        let folder = golden_with_config(name, model.clone());
        // A small batch makes a prompt go in pieces.
        let options = Options {
            prefix_cache_size: Some(u64::MAX),
            max_num_batched_tokens: Some(24),
            ..options(Dtype::F32)
        };
        let checkpoint = Checkpoint::open(folder.path(), None).unwrap();
        let (validator, network) = setup::load(checkpoint, &options).unwrap();
        let rows = Arc::default();
        let recorder = Box::new(CoreRowRecorder { network, rows: Arc::clone(&rows) });
        let caching = Rig::with_executor(validator, recorder, &options);
        Self { caching, plain: golden_rig(name, model), rows }
    }

    /// Runs the request on both engines, and checks that they agree and that no cached row runs
    /// again. Returns the number of tokens that the request found in the cache, and its reply.
    #[track_caller]
    fn run_both(&mut self, request: Request) -> (usize, Vec<u32>) {
        self.rows.lock().unwrap().clear();
        let streams = [&mut self.caching, &mut self.plain].map(|rig| {
            let stream = rig.submit(request.clone());
            rig.drain();
            stream
        });
        let [mut got, expected] = streams.map(received_events);
        let mut cached = 0;
        if let Event::Cached { tokens } = got[1] {
            cached = tokens;
            got.remove(1);
        }
        assert_eq!(got, expected);
        assert!(matches!(got.last(), Some(Event::Finished(_))));
        if request.diffusion.guidance.is_none() {
            // Of the cached rows, a shifted model may run the last again, to predict the next.
            let rows = self.rows.lock().unwrap();
            for &(position, writes_entry) in rows.iter() {
                assert!(position >= cached || (position + 1 == cached && !writes_entry));
            }
        }
        let reply = got.iter().filter_map(|event| match event {
            Event::Token(token) => Some(token.score.id),
            _ => None,
        });
        (cached, reply.collect())
    }
}

fn text(len: u32) -> Vec<u32> {
    (0..len).map(|index| (7 * index + 3) % 250).collect()
}

/// The gyre.json keys of a block-causal model with attention blocks of this size.
fn blocks(size: usize) -> Value {
    json!({"visibility": "block_causal", "block_size": size})
}

fn sample(prompt: &[u32], len: usize, diffusion: Value) -> Request {
    seeded(canvas_request(prompt, len, diffusion), 1)
}

#[test]
fn a_later_turn_reads_only_what_is_new() {
    let looped = merged(&blocks(4), json!({"loop": {"start": 1, "len": 1, "default": 2}}));
    // The first turn has 21 + 48 tokens, of which the last block is never run without masks. The
    // cache keeps runs of 16 tokens, rounded up to whole blocks.
    for (name, model, cached) in [
        ("sdar", json!({}), 64),
        ("bd3lm", looped, 64),
        ("mdlm", blocks(1), 64),
        ("mdlm", blocks(6), 54),
        ("mdlm", blocks(20), 60),
        ("dream", blocks(4), 64),
        ("dream", blocks(7), 63),
    ] {
        let mut engines = EnginePair::new(name, model);
        let (first_hit, reply) = engines.run_both(sample(&text(21), 48, json!({})));
        let history = [text(21), reply, vec![9, 8, 7]].concat();
        let (second_hit, _) = engines.run_both(sample(&history, 9, json!({})));
        assert_eq!((first_hit, second_hit), (0, cached), "{name}");
        assert_eq!(engines.run_both(sample(&history[..cached], 9, json!({}))).0, cached, "{name}");
    }
}

#[test]
fn a_prompt_that_differs_anywhere_gets_its_own_answer() {
    // A2D's blocks are counted from the prompt's end, so they straddle those of the cache.
    for (name, size, len) in [("mdlm", 6, 40), ("a2d-qwen3", 6, 40), ("a2d-qwen3", 20, 45)] {
        let mut engines = EnginePair::new(name, blocks(size));
        engines.run_both(sample(&text(len), 2, json!({})));
        let mut hits = 0;
        for changed in 0..len as usize {
            let mut prompt = text(len);
            prompt[changed] += 1;
            let (cached, _) = engines.run_both(sample(&prompt, 2, json!({})));
            assert!(cached <= changed);
            hits += usize::from(cached > 0);
        }
        assert!(hits > 15, "{name}: {hits}");
    }
}

#[test]
fn blocks_after_the_prompt_are_shared_only_if_aligned_alike() {
    let mut engines = EnginePair::new("a2d-qwen3", blocks(8));
    let (_, reply) = engines.run_both(sample(&text(19), 40, json!({})));
    let history = [text(19), reply, text(8)].concat();
    for (len, cached) in [(67, 48), (66, 0), (64, 0), (19, 16)] {
        assert_eq!(engines.run_both(sample(&history[..len], 3, json!({}))).0, cached, "{len}");
    }
}

#[test]
fn whatever_changes_the_entries_is_in_the_key() {
    let mut engines = EnginePair::new("sdar", json!({"loop": {"start": 0, "len": 1, "max": 3}}));
    let base = sample(&text(34), 6, json!({}));
    let depth = |depth| Request { depth: serde_json::from_value(depth).unwrap(), ..base.clone() };
    let scored = |method| Request { method, ..scoring_request(&text(34), &[5, 6, 7], json!({})) };
    for (request, cached) in [
        (base.clone(), 0),
        (Request { cache_salt: "tenant".into(), ..base.clone() }, 0),
        (depth(json!({"loops": 2})), 0),
        (depth(json!({"loops": 2})), 32),
        (depth(json!({"threshold": 0.3})), 0),
        (sample(&text(34), 6, json!({"cache": "none"})), 0),
        (sample(&text(34), 6, json!({"guidance": 1.5})), 32),
        (sample(&text(34), 6, json!({"beams": 3})), 32),
        (scored(Method::Exact), 32),
        (scored(Method::Elbo), 32),
        (scored(Method::Oracle), 32),
    ] {
        assert_eq!(engines.run_both(request.clone()).0, cached, "{request:?}");
    }
}

#[test]
fn replies_with_cfg_or_beams_are_shared_as_plain_text() {
    for diffusion in [json!({"guidance": 2}), json!({"beams": 3})] {
        let mut engines = EnginePair::new("sdar", json!({}));
        let (_, reply) = engines.run_both(sample(&text(9), 60, diffusion.clone()));
        let (cached, _) = engines.run_both(sample(&[text(9), reply].concat(), 4, json!({})));
        assert!(cached >= 32, "{diffusion}: {cached}");
    }
}

#[test]
fn a_scored_prompt_keeps_its_scores_with_its_blocks() {
    for (name, model, max_tokens, cached) in [
        ("sdar", json!({}), 2, 32),
        ("mdlm", blocks(1), 2, 32),
        ("dream", blocks(6), 2, 36),
        ("a2d-qwen3", blocks(5), 0, 20),
    ] {
        let mut engines = EnginePair::new(name, model);
        let echo = |ending: &[u32], top_logprobs| Request {
            prompt_logprobs: true,
            top_logprobs,
            ..sample(&[&text(57), ending].concat(), max_tokens, json!({}))
        };
        assert_eq!(engines.run_both(echo(&[1, 2], 1)).0, 0, "{name}");
        // The last cached block runs again, because the first score of the block after it is not
        // cached.
        assert_eq!(engines.run_both(echo(&[3, 4, 5], 1)).0, cached, "{name}");
        assert_eq!(engines.run_both(echo(&[3, 4, 5], 2)).0, 0, "{name}");
    }
}

#[test]
fn other_models_share_nothing() {
    for (name, model) in
        [("llada", json!({"cache": "dual"})), ("mdlm", json!({"visibility": "eso"}))]
    {
        let mut engines = EnginePair::new(name, model);
        for _ in 0..2 {
            assert_eq!(engines.run_both(sample(&text(40), 3, json!({}))).0, 0);
        }
    }
}
