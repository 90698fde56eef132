//! Dividing a GPU's memory among the models that load on it.

use std::sync::OnceLock;

use gyre_kernels::reference::TestedBackend;
use gyre_kernels::{Backend, Cpu, Cuda, DeviceError, Dtype, KvLayout};
use gyre_models::CheckpointLoader;

use crate::setup::{BATCH_SETTING_LIMIT, DEFAULT_MAX_NUM_SEQS, resolve_dtype, resolve_structure};
use crate::{Device, Options};

/// More bytes or parameters than any GPU holds. Sizes are capped at this, so that no sum overflows.
const SIZE_CAP: u64 = 1 << 48;

/// What one model needs of the GPU's memory.
pub(crate) struct GpuMemoryNeed {
    /// The model's KV pages, whose heads and format the GPU's kernels must support.
    kv_layout: KvLayout,
    /// Weights and activations.
    fixed_bytes: u64,
    /// A KV page, with the hidden states that may go with it.
    bytes_per_page: u64,
    /// The fewest pages that will do, and the most that the model could ever use.
    min_pages: u64,
    max_pages: u64,
}

impl GpuMemoryNeed {
    /// `None` for a model that is to run on the CPU.
    pub(crate) fn new(loader: &CheckpointLoader, options: &Options) -> Option<Self> {
        if options.device == Device::Cpu || options.device == Device::Auto && options.isa.is_some()
        {
            return None;
        }
        let info = loader.0.info();
        let structure = resolve_structure(loader, options);
        let economics = Cuda::economics();
        let dtype = resolve_dtype(info, options, &economics);
        let hidden_size = info.width as u64;
        let vocab_size = info.vocab_size as u64;
        let parameters = info.parameters.min(SIZE_CAP);
        let weight_bytes = match options.quantize {
            // One more bit for each weight covers the scales. The embedding and the head keep 8
            // bits.
            Some(integers) => {
                parameters * (integers.bits() as u64 + 1) / 8 + vocab_size * hidden_size
            }
            None => parameters * dtype.size() as u64,
        };
        // A generous guess at a batch's buffers: 64 vectors for each row, and four sets of logits.
        let rows = options.max_num_batched_tokens.unwrap_or(economics.max_num_batched_tokens);
        let rows = rows.min(BATCH_SETTING_LIMIT);
        let logit_rows = rows.min(Cuda::MAX_LOGIT_ROWS);
        let activation_values = 64 * rows as u64 * hidden_size + 4 * logit_rows as u64 * vocab_size;
        // A canvas keeps three vectors for each position, in buffers that grow by doubling.
        let state_values_per_page = if info.diffusion.is_some() {
            2 * 3 * hidden_size * KvLayout::PAGE_SLOTS as u64
        } else {
            0
        };

        let kv_layout = structure.kv_layout(dtype);
        let page_bytes = kv_layout.page_bytes() as u64;
        let (min_pages, max_pages) = match options.kv_cache_size {
            Some(bytes) => (bytes / page_bytes, bytes / page_bytes),
            None => {
                // A sequence has a plane for each loop, and one each for the prelude and the coda.
                let num_planes = u64::from(structure.trained_loops) + 2;
                let context = options.max_model_len.unwrap_or(info.context).min(info.context);
                let pages_per_sequence = num_planes * context.div_ceil(KvLayout::PAGE_SLOTS) as u64;
                let sequences = options.max_num_seqs.unwrap_or(0).max(DEFAULT_MAX_NUM_SEQS) as u64;
                (num_planes, sequences.saturating_mul(pages_per_sequence))
            }
        };
        let value_bytes = Dtype::F32.size() as u64;
        Some(Self {
            kv_layout,
            fixed_bytes: weight_bytes + value_bytes * activation_values,
            bytes_per_page: page_bytes + value_bytes * state_values_per_page,
            min_pages: min_pages.min(KvLayout::MAX_PAGES as u64),
            max_pages: max_pages.min(KvLayout::MAX_PAGES as u64),
        })
    }

    fn min_bytes(&self) -> u64 {
        self.fixed_bytes + self.bytes_per_page.saturating_mul(self.min_pages).min(SIZE_CAP)
    }

    /// The bytes that the model could use beyond its minimum.
    fn max_extra_bytes(&self) -> u64 {
        self.bytes_per_page.saturating_mul(self.max_pages.saturating_sub(self.min_pages))
    }

    /// This model's KV pages, if the `later` models are to load after it. What is left once all
    /// have their minimum is shared equally, except that none gets more than it could use.
    fn fair_pages(&self, later: &[&Self], free_bytes: u64) -> Result<u64, DeviceError> {
        // Keep a sixteenth for graphs, for activations beyond the guess, and for the driver's
        // rounding.
        let usable = free_bytes - free_bytes / 16;
        let models = || later.iter().copied().chain([self]);
        let needed: u64 = models().map(Self::min_bytes).sum();
        let mut spare = usable.checked_sub(needed).ok_or_else(|| {
            DeviceError::Failed(format!(
                "the GPU has too little memory: the weights, activations and KV pool need {} MiB, and {} MiB can be used",
                needed.div_ceil(1 << 20),
                usable >> 20
            ))
        })?;
        // A model that wants less than an equal share gets what it wants, and the others divide the
        // rest.
        let mut wanted: Vec<_> = models().map(Self::max_extra_bytes).collect();
        wanted.sort_unstable_by(|a, b| b.cmp(a));
        while let [_, .., smallest] = wanted[..]
            && smallest < spare / wanted.len() as u64
        {
            spare -= smallest;
            wanted.pop();
        }
        let extra_bytes = self.max_extra_bytes().min(spare / wanted.len() as u64);
        Ok(self.min_pages + extra_bytes / self.bytes_per_page)
    }

    /// Opens the GPU and reserves this model's memory. Returns the back end, and the pages of its
    /// KV pool. A GPU that the user did not ask for by name must pass a self-test first.
    pub(crate) fn reserve(
        &self,
        later: &[&Self],
        device: Device,
    ) -> Result<(Cuda, u64), DeviceError> {
        let mut cuda = Cuda::new()?;
        Cuda::check_kv_layout(self.kv_layout)?;
        if device == Device::Auto {
            static SELF_TEST: OnceLock<Result<(), DeviceError>> = OnceLock::new();
            SELF_TEST.get_or_init(quick_self_test).clone()?;
        }
        let pages = self.fair_pages(later, cuda.free_memory()?)?;
        cuda.reserve(self.fixed_bytes + self.bytes_per_page * pages)?;
        Ok((cuda, pages))
    }
}

/// Compares each of the GPU's kernels with its reference kernel, on the smallest cases.
fn quick_self_test() -> Result<(), DeviceError> {
    let verdicts =
        TestedBackend::Cuda(Cuda::new()?.into()).compare(&mut Cpu::new(1, None)?, 2, false);
    match verdicts.into_iter().find_map(|verdict| Some((verdict.name, verdict.failure?))) {
        Some((name, failure)) => Err(DeviceError::Failed(format!(
            "the GPU failed its check of {name} ({failure}); `gyre self-test --device cuda` tells more"
        ))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use gyre_kernels::{Heads, KvFormat};

    use super::*;

    #[test]
    fn spare_memory_goes_equally_to_the_models_that_can_use_it() {
        let heads = Heads { num_heads: 1, num_kv_heads: 1, head_size: 1 };
        let need = |(min_pages, max_pages)| GpuMemoryNeed {
            kv_layout: KvLayout { heads, layers: 1, format: KvFormat::F32 },
            fixed_bytes: 100,
            bytes_per_page: 10,
            min_pages,
            max_pages,
        };
        let [large, small, sized] = [(2, 1000), (2, 10), (20, 20)].map(need);
        // Of 1600 bytes, 1500 can be used.
        assert_eq!(large.fair_pages(&[], 1600).unwrap(), 140);
        assert_eq!(large.fair_pages(&[&large], 1600).unwrap(), 65);
        assert_eq!(large.fair_pages(&[&small, &sized], 1600).unwrap(), 90);
        assert_eq!(small.fair_pages(&[&large], 1600).unwrap(), 10);
        assert_eq!(small.fair_pages(&[&sized], 1600).unwrap(), 10);
        assert_eq!(sized.fair_pages(&[&large], 1600).unwrap(), 20);
        assert!(large.fair_pages(&[&sized], 440).is_err());
    }
}
