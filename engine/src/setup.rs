//! Fitting models to the machine.

use std::collections::VecDeque;
use std::num::NonZero;
use std::thread;
use std::time::{Duration, Instant};

use gyre_kernels::{Backend, Cpu, Cuda, DeviceError, Isa, KvLayout};
use gyre_models::op::Executor;
use gyre_models::{Checkpoint, CheckpointLoader, LoadError};

use crate::byte_size::ByteSize;
use crate::gpu::Claim;
use crate::limits::Memory;
use crate::validate::{RequestDefaults, RequestValidator};
use crate::{Batching, Capacity, Device, Options, Speculate};

const MAX_THREADS: usize = 1024;
/// Defaults.
pub(crate) const MAX_NUM_SEQS: usize = 256;
pub(crate) const MAX_NUM_BATCHED_TOKENS: usize = 512;

/// What the models that load together have between them.
pub(crate) struct Machine {
    memory: Memory,
    models: u64,
    /// Bytes in the weights of those that may run on the CPU, and in the pools that have a size.
    weights: u64,
    pools: u64,
    /// Started for the first model.
    cpu: Option<Cpu>,
    /// On the GPU, of the models that are still to load.
    claims: VecDeque<Option<Claim>>,
}

impl Machine {
    pub(crate) fn new(models: &[(CheckpointLoader, Options)]) -> Self {
        let hosted = models.iter().filter(|(_, options)| options.device != Device::Cuda);
        let pools = hosted.clone().filter_map(|(_, options)| options.kv_cache_size);
        let weights = hosted.map(|(loader, options)| {
            loader.weight_bytes(options.dtype.unwrap_or(loader.0.info().dtype), options.quantize)
        });
        let claims = models.iter().map(|(loader, options)| Claim::new(loader, options)).collect();
        let (models, weights) = (models.len() as u64, weights.sum());
        let pools = pools.fold(0, u64::saturating_add);
        Self { memory: Memory::probe(), models, weights, pools, cpu: None, claims }
    }

    /// Better a refusal now than the kernel's killer once the pool has filled.
    fn check_memory(&self) -> Result<(), LoadError> {
        let Self { weights, pools, memory: Memory { total, .. }, .. } = *self;
        if weights.saturating_add(pools) <= total {
            return Ok(());
        }
        let advice = if weights > total { "--quantize shrinks them" } else { "lower that flag" };
        let [weights, pools, total] = [weights, pools, total].map(ByteSize);
        let and = if pools.0 > 0 { format!(" and --kv-cache-size {pools}") } else { String::new() };
        Err(LoadError::new(format_args!(
            "the weights need {weights}{and}, but this process may use {total}; {advice}"
        )))
    }

    /// The GPU and the pages of the next model, unless it is meant for the CPU.
    fn gpu(&mut self, device: Device) -> Option<Result<(Cuda, u64), DeviceError>> {
        let claim = self.claims.pop_front()??;
        Some(claim.take(&Vec::from_iter(self.claims.iter().flatten()), device == Device::Auto))
    }

    fn cpu(&mut self, threads: usize, isa: Option<Isa>) -> Result<Cpu, LoadError> {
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

pub(crate) fn load_on(
    machine: &mut Machine,
    loader: CheckpointLoader,
    options: &Options,
) -> Result<(RequestValidator, Box<dyn Executor>), LoadError> {
    loader.require_weights()?;
    let cores = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let threads = setting("threads", options.threads, cores, MAX_THREADS)?;
    let reason = match machine.gpu(options.device) {
        Some(Ok((cuda, pages))) => return fit(cuda, loader, options, pages),
        Some(Err(error)) if options.device == Device::Cuda => {
            return Err(LoadError::new(format_args!("cannot use the device cuda: {error}")));
        }
        attempt => attempt.and_then(Result::err),
    };

    let (backend, structure) = (machine.cpu(threads, options.isa)?, loader.structure());
    let dtype = options.dtype.unwrap_or(loader.0.info().dtype);
    machine.check_memory()?;
    // Pages cost nothing until they are used, so the default is generous: half of what is left.
    let page_bytes = structure.kv_layout(dtype).page_bytes() as u64;
    let pages = match options.kv_cache_size {
        Some(bytes) => bytes / page_bytes,
        None => {
            let left = machine.memory.available.saturating_sub(machine.weights + machine.pools);
            (left / 2 / machine.models / page_bytes).max(u64::from(structure.trained_loops) + 2)
        }
    };
    let (mut validator, executor) = fit(backend, loader, options, pages)?;
    validator.capacity.fallback = reason.map(|reason| reason.to_string());
    Ok((validator, executor))
}

fn setting(
    name: &str,
    value: Option<usize>,
    default: usize,
    most: usize,
) -> Result<usize, LoadError> {
    match value.unwrap_or(default) {
        value if (1..=most).contains(&value) => Ok(value),
        value => {
            Err(LoadError::new(format_args!("--{name} is {value}, but must be from 1 to {most}")))
        }
    }
}

/// Loads a model beside a pool of `pages`.
fn fit<B: Backend>(
    backend: B,
    loader: CheckpointLoader,
    options: &Options,
    pages: u64,
) -> Result<(RequestValidator, Box<dyn Executor>), LoadError> {
    let began = Instant::now();
    let mut validator = validator(&loader, options, backend.describe(), pages)?;
    let Capacity { dtype, pages, .. } = validator.capacity;
    let executor = loader.load(backend, dtype, options.quantize, pages, &mut |done| {
        options
            .observer
            .iter()
            .for_each(|observer| observer.loading(done, validator.info.parameters));
    })?;
    validator.capacity.load_time = began.elapsed();
    Ok((validator, executor))
}

/// Checks the options, and the defaults in `gyre.json`, against the model.
pub(crate) fn validator(
    loader: &CheckpointLoader,
    options: &Options,
    device: String,
    pages: u64,
) -> Result<RequestValidator, LoadError> {
    let (info, structure) = (loader.0.info().clone(), loader.structure());
    let dtype = options.dtype.unwrap_or(info.dtype);
    let max_model_len =
        setting("max-model-len", options.max_model_len, info.context, info.context)?;
    let max_num_seqs = setting("max-num-seqs", options.max_num_seqs, MAX_NUM_SEQS, 1 << 16)?;
    let max_num_batched_tokens = setting(
        "max-num-batched-tokens",
        options.max_num_batched_tokens,
        MAX_NUM_BATCHED_TOKENS,
        1 << 16,
    )?;

    let page_bytes = structure.kv_layout(dtype).page_bytes() as u64;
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
        speculate: if options.batching == Batching::Lockstep {
            Speculate::Off
        } else {
            options.speculate
        },
        preset: options.preset.filter(|_| info.has_fast_preset),
    };
    let (defaults, file) = loader.depth_defaults()?;
    let (diffusion, search) = (loader.diffusion_defaults()?, loader.solver_defaults()?);
    let defaults = RequestDefaults { depth: defaults, diffusion, search };
    RequestValidator::new(info, structure, capacity, Cpu::economics(), defaults)
        .map_err(|refusal| LoadError::in_file(file, refusal))
}
