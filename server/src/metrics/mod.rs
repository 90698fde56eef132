//! Prometheus metrics: vLLM's under their own names, which routers and dashboards rely on, and
//! ours under `gyre_`.

mod budget;
mod sequence;
mod solver;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use gyre_engine::{Engine, Observer};
use gyre_models::files::is_unprintable;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    CounterVec, Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

pub(crate) use sequence::SequenceMetrics;

use crate::budget::MemoryBudget;

const SECONDS_BUCKETS: &[f64] = &[
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1., 2.5, 5., 7.5, 10.,
    20., 40., 80., 160., 640., 2560.,
];
const TOKEN_BUCKETS: &[f64] =
    &[1., 2., 5., 10., 20., 50., 100., 200., 500., 1e3, 2e3, 5e3, 1e4, 5e4, 2e5];
const LOOP_BUCKETS: &[f64] = &[1., 2., 3., 4., 5., 6., 7., 8., 12., 16., 24., 32., 48., 64., 128.];
const ROW_BUCKETS: &[f64] = &[1., 2., 4., 8., 16., 32., 64., 128., 256., 512., 1024., 2048., 4096.];

/// The metrics of one model. Every series carries the model's name as a label.
pub(crate) struct Metrics {
    pub(crate) model_name: String,
    registry: Registry,

    waiting: Gauge,
    running: Gauge,
    kv_usage: Gauge,
    cache_config: IntGaugeVec,
    preemptions: IntCounter,
    drafts: IntCounter,
    accepted_drafts: IntCounter,
    ngram_drafts: IntCounter,
    accepted_ngram_drafts: IntCounter,
    batch_rows: HistogramVec,
    batch_seconds: CounterVec,

    finished: IntCounterVec,
    prompt_tokens: IntCounter,
    generation_tokens: IntCounter,
    prefix_queries: IntCounter,
    prefix_hits: IntCounter,
    core_passes: IntCounter,
    loops_saved: IntCounter,
    latent_steps: IntCounter,
    denoising_steps: IntCounter,
    canvas_positions: IntCounter,
    committed_tokens: IntCounter,
    exit_depth: Histogram,
    request_prompt_tokens: Histogram,
    request_generation_tokens: Histogram,

    time_to_first_token: Histogram,
    inter_token_latency: Histogram,
    time_per_output_token: Histogram,
    e2e_latency: Histogram,
    queue_time: Histogram,
    prefill_time: Histogram,
    decode_time: Histogram,

    solver: solver::SolverMetrics,
    budget: budget::BudgetMetrics,
}

/// Creates metrics, and adds each to a model's registry.
struct Registrar(Registry);

impl Registrar {
    fn add<C: Collector + Clone + 'static>(&self, collector: Result<C>) -> Result<C> {
        let collector = collector?;
        self.0.register(Box::new(collector.clone()))?;
        Ok(collector)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<Gauge> {
        self.add(Gauge::new(name, help))
    }

    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.add(IntCounter::new(name, help))
    }

    fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Result<Histogram> {
        self.add(Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into())))
    }

    /// The histogram `vllm:{name}_seconds`.
    fn vllm_latency(&self, name: &str, help: &str) -> Result<Histogram> {
        self.histogram(&format!("vllm:{name}_seconds"), help, SECONDS_BUCKETS)
    }
}

impl Metrics {
    pub(crate) fn new(model_name: &str) -> Result<Self> {
        let printable_name = escape_unprintable(model_name);
        let labels = [("model_name", printable_name.as_str()), ("engine", "0")];
        let labels = HashMap::from(labels.map(|(name, value)| (name.into(), value.into())));
        let registrar = Registrar(Registry::new_custom(None, Some(labels))?);

        let cache_config = Opts::new("vllm:cache_config_info", "The shape of the KV pool.");
        let finished = Opts::new("vllm:request_success_total", "Sequences that have ended.");
        let rows = HistogramOpts::new("gyre_pass_rows", "Rows in a batched pass through a stage.");
        let seconds = Opts::new("gyre_pass_seconds_total", "Time spent in passes through a stage.");
        let metrics = Self {
            waiting: registrar.gauge("vllm:num_requests_waiting", "Sequences in the queue.")?,
            running: registrar
                .gauge("vllm:num_requests_running", "Sequences that hold KV pages.")?,
            kv_usage: registrar
                .gauge("vllm:kv_cache_usage_perc", "KV pool in use, from 0 to 1.")?,
            cache_config: registrar
                .add(IntGaugeVec::new(cache_config, &["block_size", "num_gpu_blocks"]))?,
            preemptions: registrar.counter("vllm:num_preemptions_total", "Sequences preempted.")?,
            drafts: registrar
                .counter("gyre_draft_tokens_total", "Drafts checked at full depth.")?,
            accepted_drafts: registrar
                .counter("gyre_accepted_draft_tokens_total", "Drafts that were accepted.")?,
            ngram_drafts: registrar
                .counter("gyre_ngram_draft_tokens_total", "Checked drafts from n-gram lookup.")?,
            accepted_ngram_drafts: registrar.counter(
                "gyre_accepted_ngram_draft_tokens_total",
                "Accepted drafts from n-gram lookup.",
            )?,
            batch_rows: registrar
                .add(HistogramVec::new(rows.buckets(ROW_BUCKETS.into()), &["stage"]))?,
            batch_seconds: registrar.add(CounterVec::new(seconds, &["stage"]))?,

            finished: registrar.add(IntCounterVec::new(finished, &["finished_reason"]))?,
            prompt_tokens: registrar
                .counter("vllm:prompt_tokens_total", "Prompt tokens processed.")?,
            generation_tokens: registrar
                .counter("vllm:generation_tokens_total", "Tokens generated.")?,
            prefix_queries: registrar
                .counter("vllm:prefix_cache_queries_total", "Tokens looked up.")?,
            prefix_hits: registrar
                .counter("vllm:prefix_cache_hits_total", "Tokens found cached.")?,
            core_passes: registrar
                .counter("gyre_core_passes_total", "Loops that tokens have run.")?,
            loops_saved: registrar
                .counter("gyre_loops_saved_total", "Trained loops that were not run.")?,
            latent_steps: registrar.counter("gyre_latent_steps_total", "Thoughts fed back.")?,
            denoising_steps: registrar
                .counter("vllm:diffusion_num_denoising_steps_total", "Unmasking steps.")?,
            canvas_positions: registrar.counter(
                "vllm:diffusion_num_canvas_positions_total",
                "Rows that unmasking steps ran.",
            )?,
            committed_tokens: registrar.counter(
                "vllm:diffusion_num_committed_tokens_total",
                "Tokens that unmasking steps committed.",
            )?,
            exit_depth: registrar.histogram(
                "gyre_exit_depth",
                "Loops behind a generated token.",
                LOOP_BUCKETS,
            )?,
            request_prompt_tokens: registrar.histogram(
                "vllm:request_prompt_tokens",
                "Prompt length.",
                TOKEN_BUCKETS,
            )?,
            request_generation_tokens: registrar.histogram(
                "vllm:request_generation_tokens",
                "Output length.",
                TOKEN_BUCKETS,
            )?,

            time_to_first_token: registrar
                .vllm_latency("time_to_first_token", "Arrival to first token.")?,
            inter_token_latency: registrar
                .vllm_latency("inter_token_latency", "One token to the next.")?,
            time_per_output_token: registrar
                .vllm_latency("request_time_per_output_token", "Mean token gap.")?,
            e2e_latency: registrar.vllm_latency("e2e_request_latency", "Arrival to end.")?,
            queue_time: registrar.vllm_latency("request_queue_time", "Arrival to admission.")?,
            prefill_time: registrar
                .vllm_latency("request_prefill_time", "Admission to first token.")?,
            decode_time: registrar.vllm_latency("request_decode_time", "First token to last.")?,
            solver: solver::SolverMetrics::new(&registrar)?,
            budget: budget::BudgetMetrics::new(&registrar)?,
            model_name: model_name.into(),
            registry: registrar.0,
        };
        // Creating each series now lets a scrape show a 0 before its first event.
        for reason in ["stop", "length", "abort", "error"] {
            metrics.finished.with_label_values(&[reason]);
        }
        Ok(metrics)
    }

    /// Adds the series that only a loaded model has: its KV pool's shape, and those of each stage.
    pub(crate) fn add_engine_series(&self, engine: &Engine) {
        let block_size = engine.capacity().page_tokens.to_string();
        let num_blocks = kv_blocks(engine).to_string();
        self.cache_config.with_label_values(&[block_size, num_blocks]).set(1);
        for stage in gyre_models::op::BatchKey::STAGE_NAMES {
            self.batch_rows.with_label_values(&[stage]);
            self.batch_seconds.with_label_values(&[stage]);
        }
    }

    /// Copies the current queue lengths and memory usage to the gauges, ahead of a scrape.
    pub(crate) fn update_gauges(&self, engine: &Engine, budget: &MemoryBudget) {
        let stats = engine.stats();
        self.budget.update(budget, stats);
        self.waiting.set(stats.waiting as f64);
        self.running.set(stats.running as f64);
        self.kv_usage.set(stats.pages_used as f64 / engine.capacity().pages.max(1) as f64);
    }
}

/// Writes control characters as `\u{1b}` and the like. Prometheus's format can escape only a line
/// feed, and the others would reach scrapers and terminals raw.
fn escape_unprintable(name: &str) -> String {
    let escape = |char: char| {
        if is_unprintable(char) && char != '\n' {
            char.escape_unicode().to_string()
        } else {
            char.into()
        }
    };
    name.chars().map(escape).collect()
}

/// The KV pool's size in vLLM's blocks. Routers multiply it by the block size to learn how many
/// tokens fit. It is less than our number of pages if a token needs a page for each of its loops.
pub(crate) fn kv_blocks(engine: &Engine) -> u64 {
    let capacity = engine.capacity();
    let token_bytes = capacity.kv_bytes_per_token.max(1);
    capacity.pages as u64 * capacity.page_bytes / token_bytes / capacity.page_tokens as u64
}

/// The text of a scrape. Prometheus's format wants all the series of one metric together, so the
/// models' registries are merged by metric name.
pub(crate) fn render(models: &[Arc<Metrics>]) -> Result<String> {
    let mut families = BTreeMap::<String, MetricFamily>::new();
    for mut family in models.iter().flat_map(|model| model.registry.gather()) {
        let series = family.take_metric();
        families.entry(family.name().into()).or_insert(family).mut_metric().extend(series);
    }
    TextEncoder::new().encode_to_string(&Vec::from_iter(families.into_values()))
}

impl Observer for Metrics {
    fn batch(&self, stage: &'static str, rows: usize, elapsed: Duration) {
        self.batch_rows.with_label_values(&[stage]).observe(rows as f64);
        self.batch_seconds.with_label_values(&[stage]).inc_by(elapsed.as_secs_f64());
    }

    fn preempted(&self) {
        self.preemptions.inc();
    }

    fn drafted(&self, accepted: bool) {
        self.drafts.inc();
        self.accepted_drafts.inc_by(accepted.into());
    }

    fn drafted_by_ngram(&self, accepted: bool) {
        self.ngram_drafts.inc();
        self.accepted_ngram_drafts.inc_by(accepted.into());
    }
}
