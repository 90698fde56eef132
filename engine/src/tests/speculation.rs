//! When and how requests draft. The scenarios in `invariance` show that no draft changes an answer.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use gyre_kernels::DeviceError;
use gyre_models::op::{CoreLayers, Operation, PassChunk};
use serde_json::json;

use super::*;

/// What takes a device's time. The engine's estimates follow from that, and so does its way of
/// drafting.
#[derive(Clone, Copy, Debug)]
pub(super) enum Bottleneck {
    /// What the CPU back end states: reading the weights for a few rows, and arithmetic for more.
    Usual,
    /// Reading the weights, however many rows there are.
    Weights,
    /// Reading the KV cache, as it is in a long context.
    KvCache,
}

pub(super) const BOTTLENECKS: [Bottleneck; 3] =
    [Bottleneck::Usual, Bottleneck::Weights, Bottleneck::KvCache];

/// Drafts that were checked, as `[rejected, accepted]`.
type Verdicts = [usize; 2];

/// The work of an engine so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Work {
    core_batches: usize,
    /// The KV entries that the core's passes have read.
    keys_read: usize,
    pub(super) loop_drafts: Verdicts,
    pub(super) ngram_drafts: Verdicts,
    pub(super) preemptions: usize,
}

/// Counts [`Work`].
#[derive(Default)]
pub(super) struct WorkMeter(Mutex<Work>);

impl WorkMeter {
    /// The work since the last call.
    pub(super) fn take(&self) -> Work {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl Observer for WorkMeter {
    fn preempted(&self) {
        self.0.lock().unwrap().preemptions += 1;
    }

    fn drafted(&self, accepted: bool) {
        self.0.lock().unwrap().loop_drafts[usize::from(accepted)] += 1;
    }

    fn drafted_by_ngram(&self, accepted: bool) {
        let mut work = self.0.lock().unwrap();
        work.loop_drafts[usize::from(accepted)] -= 1;
        work.ngram_drafts[usize::from(accepted)] += 1;
    }
}

/// Meters another executor, and understates its weights if the KV cache is to be the bottleneck.
struct MeteredExecutor {
    inner: Box<dyn Executor>,
    bottleneck: Bottleneck,
    meter: Arc<WorkMeter>,
}

impl Executor for MeteredExecutor {
    fn weights_read(&self, key: BatchKey) -> u64 {
        let weights = self.inner.weights_read(key);
        if matches!(self.bottleneck, Bottleneck::KvCache) { weights.min(1) } else { weights }
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let mut work = self.meter.0.lock().unwrap();
        work.core_batches += usize::from(key.stage_name() == "core");
        for pass in batch.iter().filter_map(|chunk| CoreLayers::of(chunk.op)) {
            work.keys_read += pass.kv.slots.len();
        }
        drop(work);
        self.inner.run(key, batch)
    }
}

impl Rig {
    /// An engine whose device has this `bottleneck`, and whose work goes to `meter`.
    pub(super) fn metered(
        (mut validator, inner): (RequestValidator, Box<dyn Executor>),
        options: &Options,
        bottleneck: Bottleneck,
        meter: &Arc<WorkMeter>,
    ) -> Self {
        if !matches!(bottleneck, Bottleneck::Usual) {
            validator.economics.free_rows = 1000;
        }
        let executor = Box::new(MeteredExecutor { inner, bottleneck, meter: Arc::clone(meter) });
        Self::with_executor(
            validator,
            executor,
            &Options { observer: Some(meter.clone()), ..options.clone() },
        )
    }
}

/// The work of `copies` of a request that start together. Their answers must be the plain one.
fn work_of(
    folder: &Path,
    speculate: Speculate,
    bottleneck: Bottleneck,
    request: &Request,
    copies: usize,
) -> Work {
    let plain = Rig::new(folder, &options(Dtype::F32)).run(request.clone());
    let options = Options { speculate, ..options(Dtype::F32) };
    let meter = Arc::default();
    let mut rig = Rig::metered(Rig::load_model(folder, &options), &options, bottleneck, &meter);
    let streams: Vec<_> = (0..copies).map(|_| rig.submit(request.clone())).collect();
    rig.drain();
    for events in streams {
        assert_eq!(Answer::of(events), plain);
    }
    meter.take()
}

/// A request whose every token is 9, so that every draft holds.
fn certain(prompt: &[u32], max_tokens: usize, depth: Value) -> Request {
    let mut request = request(prompt, max_tokens, depth);
    request.sampling.logit_bias = vec![(9, 100.0)];
    request
}

#[test]
fn a_wavefront_takes_one_batch_for_each_token_until_arithmetic_is_the_limit() {
    let work = |copies, max_tokens| {
        let request = certain(&[1, 2, 3], max_tokens, json!({}));
        work_of(&golden("ouro"), Speculate::Loops, Bottleneck::Usual, &request, copies)
    };
    let alone = work(1, 40);
    assert_eq!((alone.core_batches, alone.loop_drafts), (4 + 39 + 3, [0, 38]));
    assert!(work(4, 40).core_batches < 60);
    // These replies are short, because on so small a model even 40 keys are a long context.
    let crowded = work(32, 12);
    assert_eq!((crowded.core_batches, crowded.loop_drafts), (4 * 12, [0, 0]));
}

#[test]
fn in_a_long_context_drafts_share_their_reads_of_the_cache() {
    let request = certain(&[5; 400], 100, json!({}));
    let [plain, drafted] = [Speculate::Off, Speculate::Loops].map(|speculate| {
        work_of(&golden("ouro"), speculate, Bottleneck::Usual, &request, 1).keys_read
    });
    // Every token still reads the first of the four planes by itself.
    assert!((plain / 4..plain * 2 / 5).contains(&drafted), "{drafted} keys against {plain}");
}

#[test]
fn a_race_keeps_the_drafts_that_a_seed_loses() {
    let mut request = request(&[1, 2, 3], 200, json!({}));
    let mut drafts = |seed| {
        request.sampling = Sampling { top_k: 0, temperature: 4.0, seed, ..Sampling::default() };
        work_of(&golden("ouro"), Speculate::Loops, Bottleneck::Usual, &request, 1).loop_drafts
    };
    let ([rejected, accepted], [seeded_rejected, seeded_accepted]) =
        (drafts(None), drafts(Some(0)));
    assert!(accepted > 2 * rejected && rejected > 0, "{accepted} against {rejected}");
    // Drafts that fail soon stop.
    assert!(
        seeded_accepted < seeded_rejected && seeded_rejected < 20,
        "{seeded_accepted} against {seeded_rejected}"
    );
}

#[test]
fn a_request_does_not_repeat_the_failed_drafts_of_earlier_ones() {
    let options = Options { speculate: Speculate::Loops, ..options(Dtype::F32) };
    let meter = Arc::default();
    let mut rig = Rig::metered(
        Rig::load_model(&golden("ouro"), &options),
        &options,
        Bottleneck::Usual,
        &meter,
    );
    let mut erratic = request(&[1, 2, 3], 16, json!({}));
    erratic.sampling = Sampling { seed: Some(0), ..Sampling::default() };
    let mut drafts = |request: &Request| {
        rig.run(request.clone());
        meter.take().loop_drafts
    };
    assert!(drafts(&erratic)[0] > 0);
    assert_eq!(drafts(&erratic), [0, 0]);
    // Greedy requests have a record of their own.
    assert_eq!(drafts(&certain(&[1, 2, 3], 16, json!({}))), [0, 14]);
}

#[test]
fn lookups_save_batches_wherever_they_are_exact() {
    let early_exit =
        |margin, verify| json!({"exit_layer": 1, "threshold": margin, "rollback": verify});
    let cases = [
        ("llama", json!({}), true),
        ("nanbeige", json!({}), true),
        ("huginn", json!({"loops": 4}), true),
        ("mor-token", json!({"kv": "recursive"}), true),
        ("ouro", json!({"threshold": 0.5, "kv": "backfill"}), true),
        ("ouro", json!({"exit": "entropy", "threshold": 2.8, "kv": "state_copy"}), true),
        ("qwen3", early_exit(0.9, false), true),
        ("qwen3", early_exit(-1.0, true), true),
        ("coconut", json!({}), true),
        ("ouro", json!({"kv": "last"}), false),
        ("melt", json!({}), false),
        ("huginn", json!({"loops": 4, "warm_start": true}), false),
        ("huginn", json!({"loops": 4, "exit": "kl", "threshold": 0.1}), false),
        ("ponderlm2", json!({}), false),
    ];
    for (model, depth, is_exact) in cases {
        let request = certain(&[9; 20], 60, depth.clone());
        let [plain, drafted] = [Speculate::Off, Speculate::Ngram]
            .map(|speculate| work_of(&golden(model), speculate, Bottleneck::Usual, &request, 1));
        let saves = 2 * drafted.core_batches < plain.core_batches;
        let outcome = (saves, drafted.ngram_drafts[1] > 0, drafted.loop_drafts);
        assert_eq!(outcome, (is_exact, is_exact, [0, 0]), "{model} {depth}: {drafted:?}");
    }
}

#[test]
fn a_seed_gives_the_tokens_of_the_last_release() {
    let plain = Sampling { seed: Some(7), ..Sampling::default() };
    let truncated = Sampling {
        seed: Some(8),
        stream: 1,
        temperature: 0.8,
        top_k: 40,
        top_p: 0.9,
        frequency_penalty: 0.3,
        ..Sampling::default()
    };
    let cases = [
        ("ouro", &plain, [87, 233, 125, 237, 133, 189, 125, 237, 258, 286, 202, 214]),
        ("ouro", &truncated, [40, 15, 70, 161, 125, 256, 247, 161, 150, 197, 125, 92]),
        ("qwen3", &plain, [129, 159, 197, 244, 110, 152, 155, 227, 280, 285, 197, 155]),
        ("qwen3", &truncated, [14, 96, 33, 189, 108, 251, 259, 247, 132, 175, 164, 86]),
    ];
    for (model, sampling, ids) in cases {
        let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
        let request = Request { sampling: sampling.clone(), ..request(&[1, 2, 3], 12, json!({})) };
        assert_eq!(Rig::new(&golden(model), &options).run(request).ids(), ids);
    }
}

#[test]
fn unseeded_replies_have_the_distribution_of_the_model() {
    const SAMPLES: u64 = 1200;
    const TOKENS: [u32; 2] = [10, 11];
    let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
    let mut rig = Rig::new(&golden("ouro"), &options);
    let mut request = request(&[1, 2, 3], 3, json!({}));
    let logit_bias = TOKENS.map(|token| (token, 100.0)).into();
    request.sampling = Sampling { temperature: 2.0, logit_bias, ..Sampling::default() };

    let mut counts = HashMap::<Vec<u32>, f64>::new();
    for stream in 0..SAMPLES {
        request.sampling.stream = stream;
        *counts.entry(rig.run(request.clone()).ids()).or_default() += 1.0;
    }
    // The probability of a reply follows from scoring it, which draws nothing.
    let mut weight_of_last = |forced: Vec<u32>| {
        let scored = rig.run(Request { max_tokens: Some(forced.len()), forced, ..request.clone() });
        f64::from(scored.logprobs().pop().unwrap() / 2.0).exp()
    };
    assert_eq!(counts.len(), 8);
    let mut chi_squared = 0.0;
    for (reply, count) in counts {
        let mut expected = SAMPLES as f64;
        for len in 0..reply.len() {
            let weights = TOKENS.map(|token| weight_of_last([&reply[..len], &[token]].concat()));
            expected *= weights[usize::from(reply[len] == TOKENS[1])] / (weights[0] + weights[1]);
        }
        chi_squared += (count - expected).powi(2) / expected;
    }
    // With 7 degrees of freedom, this is exceeded once in a thousand times.
    assert!(chi_squared < 24.3, "{chi_squared}");
}
