//! Loading a model: choosing its device, and sizing its KV pool to fit the machine.

use std::collections::VecDeque;
use std::num::NonZero;
use std::thread;
use std::time::{Duration, Instant};

use gyre_kernels::{
    Backend, BackendEconomics, Cpu, Cuda, DeviceError, Dtype, Isa, KvFormat, KvLayout,
};
use gyre_models::op::Executor;
use gyre_models::{Checkpoint, CheckpointLoader, LoadError, ModelInfo, ModelStructure};

use crate::byte_size::ByteSize;
use crate::gpu::GpuMemoryNeed;
use crate::host_memory::HostMemory;
use crate::validate::{RequestDefaults, RequestValidator};
use crate::{Batching, Capacity, Device, KvCacheDtype, Options, Speculate};

const MAX_THREADS: usize = 1024;
pub(crate) const DEFAULT_MAX_NUM_SEQS: usize = 256;
/// The largest `max_num_seqs`, and the largest `max_num_batched_tokens`.
pub(crate) const BATCH_SETTING_LIMIT: usize = 1 << 16;

/// The memory and the threads that models share when they load together.
pub(crate) struct Machine {
    memory: HostMemory,
    num_models: u64,
    /// For the models that may run on the CPU: their weights, and the KV pools that were given a
    /// size.
    host_weight_bytes: u64,
    host_pool_bytes: u64,
    /// The compute threads, which are started for the first model that runs on the CPU.
    cpu: Option<Cpu>,
    /// For each model that has yet to load, what it needs of the GPU; `None` if it is for the CPU.
    gpu_needs: VecDeque<Option<GpuMemoryNeed>>,
}

impl Machine {
    pub(crate) fn new(models: &[(CheckpointLoader, Options)]) -> Self {
        let mut host_weight_bytes = 0;
        let mut host_pool_bytes = 0u64;
        for (loader, options) in models.iter().filter(|(_, options)| options.device != Device::Cuda)
        {
            let dtype = resolve_dtype(loader.0.info(), options, &Cpu::economics());
            host_weight_bytes += loader.weight_bytes(dtype, options.quantize);
            host_pool_bytes = host_pool_bytes.saturating_add(options.kv_cache_size.unwrap_or(0));
        }
        Self {
            memory: HostMemory::probe(),
            num_models: models.len() as u64,
            host_weight_bytes,
            host_pool_bytes,
            cpu: None,
            gpu_needs: models
                .iter()
                .map(|(loader, options)| GpuMemoryNeed::new(loader, options))
                .collect(),
        }
    }

    /// Refuses to load what cannot fit. Otherwise the operating system would kill the process
    /// later, once the KV pool had filled.
    fn check_host_memory(&self) -> Result<(), LoadError> {
        let (weights, pools) = (self.host_weight_bytes, self.host_pool_bytes);
        let total = self.memory.total;
        if weights.saturating_add(pools) <= total {
            return Ok(());
        }
        let advice = if weights > total { "--quantize shrinks them" } else { "lower that flag" };
        let and_pools = if pools > 0 {
            format!(" and --kv-cache-size {}", ByteSize(pools))
        } else {
            String::new()
        };
        let [weights, total] = [weights, total].map(ByteSize);
        Err(LoadError::new(format_args!(
            "the weights need {weights}{and_pools}, but this process may use {total}; {advice}"
        )))
    }

    /// The bytes of a KV pool on the CPU that was given no size. Pages cost nothing until they are
    /// used, so this is generous: the models share half of the memory that is left.
    fn default_host_pool_bytes(&self) -> u64 {
        let left =
            self.memory.available.saturating_sub(self.host_weight_bytes + self.host_pool_bytes);
        left / 2 / self.num_models
    }

    /// The GPU back end and the KV pages of the next model, or `None` if that model is for the CPU.
    fn reserve_gpu(&mut self, device: Device) -> Option<Result<(Cuda, u64), DeviceError>> {
        let need = self.gpu_needs.pop_front()??;
        let later: Vec<_> = self.gpu_needs.iter().flatten().collect();
        Some(need.reserve(&later, device))
    }

    /// A CPU back end on the shared threads. The arguments count for the first model only.
    fn cpu_backend(&mut self, threads: usize, isa: Option<Isa>) -> Result<Cpu, LoadError> {
        Ok(match &self.cpu {
            Some(cpu) => cpu.with_shared_threads(),
            None => self.cpu.insert(Cpu::new(threads, isa)?).with_shared_threads(),
        })
    }
}

/// Loads a model that has the machine to itself.
pub(crate) fn load(
    checkpoint: Checkpoint,
    options: &Options,
) -> Result<(RequestValidator, Box<dyn Executor>), LoadError> {
    let model = [(CheckpointLoader(checkpoint), options.clone())];
    let mut machine = Machine::new(&model);
    let [(loader, _)] = model;
    load_on(&mut machine, loader, options)
}

/// Loads the next of the models that `machine` was made for.
pub(crate) fn load_on(
    machine: &mut Machine,
    loader: CheckpointLoader,
    options: &Options,
) -> Result<(RequestValidator, Box<dyn Executor>), LoadError> {
    let cores = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let threads = check_flag("threads", options.threads.unwrap_or(cores), MAX_THREADS)?;
    let gpu_error = match machine.reserve_gpu(options.device) {
        Some(Ok((cuda, pages))) => {
            let (mut validator, executor) = load_weights(cuda, loader, options, pages)?;
            // The host's memory says nothing of a card's. There, a batch that finds no room fails
            // only the request that is too large.
            validator.capacity.activation_memory = options.activation_memory.unwrap_or(u64::MAX);
            return Ok((validator, executor));
        }
        Some(Err(error)) if options.device == Device::Cuda => {
            return Err(LoadError::new(format_args!("cannot use the device cuda: {error}")));
        }
        Some(Err(error)) => Some(error),
        None => None,
    };

    let backend = machine.cpu_backend(threads, options.isa)?;
    // Missing weights would otherwise be reported as weights that do not fit.
    loader.require_weights()?;
    machine.check_host_memory()?;
    let structure = resolve_structure(&loader, options);
    let dtype = resolve_dtype(loader.0.info(), options, &Cpu::economics());
    let page_bytes = structure.kv_layout(dtype).page_bytes() as u64;
    let pages = match options.kv_cache_size {
        Some(bytes) => bytes / page_bytes,
        None => {
            // At least a page for each loop, and one each for the prelude and the coda.
            let min_pages = u64::from(structure.trained_loops) + 2;
            (machine.default_host_pool_bytes() / page_bytes).max(min_pages)
        }
    };
    let (mut validator, executor) = load_weights(backend, loader, options, pages)?;
    validator.capacity.fallback = gpu_error.map(|error| error.to_string());
    Ok((validator, executor))
}

/// The precision that a model runs in on a back end with these `economics`.
pub(crate) fn resolve_dtype(
    info: &ModelInfo,
    options: &Options,
    economics: &BackendEconomics,
) -> Dtype {
    options.dtype.unwrap_or_else(|| (economics.default_dtype)(info.dtype))
}

/// How a model's KV cache is stored. A solver keeps no keys beyond the layer that computes them, so
/// rounding them would save nothing.
fn resolve_kv_cache_dtype(info: &ModelInfo, options: &Options) -> KvCacheDtype {
    if info.solver.is_some() { KvCacheDtype::Auto } else { options.kv_cache_dtype }
}

/// A model's structure, with the format of KV cache that the options ask for.
pub(crate) fn resolve_structure(loader: &CheckpointLoader, options: &Options) -> ModelStructure {
    let kv_format = match resolve_kv_cache_dtype(loader.0.info(), options) {
        KvCacheDtype::Auto => None,
        KvCacheDtype::Int8 => Some(KvFormat::Int8),
    };
    ModelStructure { kv_format, ..loader.structure() }
}

/// Returns the value of a flag if it is from 1 to `max`.
fn check_flag(name: &str, value: usize, max: usize) -> Result<usize, LoadError> {
    if !(1..=max).contains(&value) {
        return Err(LoadError::new(format_args!(
            "--{name} is {value}, but must be from 1 to {max}"
        )));
    }
    Ok(value)
}

/// Loads a model on this back end, beside a KV pool of `pages`.
fn load_weights<B: Backend>(
    backend: B,
    loader: CheckpointLoader,
    options: &Options,
    pages: u64,
) -> Result<(RequestValidator, Box<dyn Executor>), LoadError> {
    let began = Instant::now();
    let mut validator = new_validator(&loader, options, B::economics(), backend.describe(), pages)?;
    let Capacity { dtype, pages, .. } = validator.capacity;
    let layout = validator.kv_layout();
    let executor = loader.load(backend, dtype, options.quantize, layout, pages, &mut |done| {
        if let Some(observer) = &options.observer {
            observer.loading(done, validator.info.parameters);
        }
    })?;
    validator.capacity.load_time = began.elapsed();
    Ok((validator, executor))
}

/// Checks the options and `gyre.json` as a load would, but opens no device and reads no weights.
/// The KV pool is taken to be as large as any can be, and the device to be the CPU unless the
/// options insist on the GPU.
pub(crate) fn dry_run(
    loader: &CheckpointLoader,
    options: &Options,
) -> Result<RequestValidator, LoadError> {
    let economics =
        if options.device == Device::Cuda { Cuda::economics() } else { Cpu::economics() };
    new_validator(loader, options, economics, String::new(), u64::MAX)
}

/// Checks the options, and the defaults in `gyre.json`, against the model.
fn new_validator(
    loader: &CheckpointLoader,
    options: &Options,
    economics: BackendEconomics,
    device: String,
    pages: u64,
) -> Result<RequestValidator, LoadError> {
    let info = loader.0.info().clone();
    let structure = resolve_structure(loader, options);
    let dtype = resolve_dtype(&info, options, &economics);
    let max_model_len =
        check_flag("max-model-len", options.max_model_len.unwrap_or(info.context), info.context)?;
    let max_num_seqs = options.max_num_seqs.unwrap_or(DEFAULT_MAX_NUM_SEQS);
    let max_num_seqs = check_flag("max-num-seqs", max_num_seqs, BATCH_SETTING_LIMIT)?;
    let max_num_batched_tokens = check_flag(
        "max-num-batched-tokens",
        options.max_num_batched_tokens.unwrap_or(economics.max_num_batched_tokens),
        BATCH_SETTING_LIMIT,
    )?;

    let layout = structure.kv_layout(dtype);
    let page_bytes = layout.page_bytes() as u64;
    let kv_entries_per_token =
        info.kv_bytes_per_token(dtype) / loader.structure().kv_layout(dtype).entry_bytes() as u64;
    if pages == 0 {
        return Err(LoadError::new(format_args!(
            "--kv-cache-size is less than one page of {}",
            ByteSize(page_bytes)
        )));
    }

    let pages = pages.min(KvLayout::MAX_PAGES as u64);
    let prefix_bytes = options.prefix_cache_size.unwrap_or(u64::MAX);
    let capacity = Capacity {
        dtype,
        quantize: options.quantize,
        kv_cache_dtype: resolve_kv_cache_dtype(&info, options),
        kv_bytes_per_token: kv_entries_per_token * layout.entry_bytes() as u64,
        device,
        fallback: None,
        max_model_len,
        // These three depend on the request defaults, so `RequestValidator::new` fills them in.
        usable_context: 0,
        kv_tokens: 0,
        context_kv_bytes: 0,
        weight_bytes: loader.weight_bytes(dtype, options.quantize),
        load_time: Duration::ZERO,
        max_num_seqs,
        max_num_batched_tokens,
        pages: pages as usize,
        page_tokens: KvLayout::PAGE_SLOTS,
        page_bytes,
        prefix_cache_pages: (prefix_bytes > 0)
            .then_some((prefix_bytes / page_bytes).min(pages) as usize),
        activation_memory: options
            .activation_memory
            .unwrap_or_else(|| HostMemory::probe().total / 4),
        speculate: if options.batching == Batching::Lockstep {
            Speculate::Off
        } else {
            options.speculate
        },
        preset: options.preset.filter(|_| info.has_fast_preset),
    };
    let (depth, file) = loader.depth_defaults()?;
    let defaults = RequestDefaults {
        depth,
        diffusion: loader.diffusion_defaults()?,
        search: loader.solver_defaults()?,
    };
    RequestValidator::new(info, structure, capacity, economics, defaults)
        .map_err(|refusal| LoadError::in_file(file, refusal))
}
