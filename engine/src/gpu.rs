//! Fitting models to a GPU.

use std::sync::OnceLock;

use gyre_kernels::reference::TestedBackend;
use gyre_kernels::{Backend, Cpu, Cuda, DeviceError, Dtype, Heads, KvLayout};
use gyre_models::CheckpointLoader;

use crate::setup::{MAX_NUM_BATCHED_TOKENS, MAX_NUM_SEQS};
use crate::{Device, Options};

/// What a model wants of the GPU's memory, in bytes.
pub(crate) struct Claim {
    heads: Heads,
    /// Weights and activations.
    fixed: u64,
    /// A KV page, with the states that may go with it.
    page: u64,
    /// The fewest pages that will do, and the most that it could use.
    pages: [u64; 2],
}

impl Claim {
    /// `None` for a model that is to run on the CPU.
    pub(crate) fn new(loader: &CheckpointLoader, options: &Options) -> Option<Self> {
        if options.device == Device::Cpu || options.device == Device::Auto && options.isa.is_some()
        {
            return None;
        }
        let (info, structure) = (loader.0.info(), loader.structure());
        let (dtype, width) = (options.dtype.unwrap_or(info.dtype), info.width as u64);
        // Beyond any GPU, but no overflow.
        let (vocab, parameters) = (info.vocab_size as u64, info.parameters.min(1 << 48));
        let weights = match options.quantize {
            // The embedding and the head keep 8 bits.
            Some(integers) => parameters * (integers.bits() as u64 + 1) / 8 + vocab * width,
            None => parameters * dtype.size() as u64,
        };
        let rows = options.max_num_batched_tokens.unwrap_or(MAX_NUM_BATCHED_TOKENS).min(1 << 16);
        let values = 64 * rows as u64 * width + 4 * rows.min(Cuda::MAX_LOGIT_ROWS) as u64 * vocab;
        // A canvas keeps three vectors for each position, in buffers that grow by doubling.
        let states =
            if info.diffusion.is_some() { 6 * width * KvLayout::PAGE_SLOTS as u64 } else { 0 };

        let (page, loops) =
            (structure.kv_layout(dtype).page_bytes() as u64, u64::from(structure.trained_loops));
        let sequences = options.max_num_seqs.unwrap_or(0).max(MAX_NUM_SEQS) as u64;
        let tokens = options.max_model_len.unwrap_or(info.context).min(info.context);
        let most =
            sequences.saturating_mul((loops + 2) * tokens.div_ceil(KvLayout::PAGE_SLOTS) as u64);
        let pages = options.kv_cache_size.map_or([loops + 2, most], |bytes| [bytes / page; 2]);
        let size = Dtype::F32.size() as u64;
        Some(Self {
            heads: structure.heads,
            fixed: weights + size * values,
            page: page + size * states,
            pages: pages.map(|pages| pages.min(KvLayout::MAX_PAGES as u64)),
        })
    }

    fn least(&self) -> u64 {
        self.fixed + self.page.saturating_mul(self.pages[0]).min(1 << 48)
    }

    /// Bytes that it could use beyond the least.
    fn more(&self) -> u64 {
        self.page.saturating_mul(self.pages[1].saturating_sub(self.pages[0]))
    }

    /// Its pages, if `later` models are to load after it. What is left once all have their least is
    /// shared equally, except that none gets more than it could use.
    fn share(&self, later: &[&Self], free: u64) -> Result<u64, DeviceError> {
        // For graphs, for activations beyond the estimate, and for the driver's rounding.
        let (usable, all) = (free - free / 16, || later.iter().copied().chain([self]));
        let needed: u64 = all().map(Self::least).sum();
        let mut spare = usable.checked_sub(needed).ok_or_else(|| {
            DeviceError::Failed(format!(
                "the GPU has too little memory: the weights, activations and KV pool need {} MiB, and {} MiB can be used",
                needed.div_ceil(1 << 20),
                usable >> 20
            ))
        })?;
        let mut wishes: Vec<_> = all().map(Self::more).collect();
        wishes.sort_unstable_by(|a, b| b.cmp(a));
        while let [_, .., modest] = wishes[..]
            && modest < spare / wishes.len() as u64
        {
            spare -= modest;
            wishes.pop();
        }
        Ok(self.pages[0] + self.more().min(spare / wishes.len() as u64) / self.page)
    }

    /// A back end that holds the model's memory, and the pages of its pool.
    pub(crate) fn take(&self, later: &[&Self], checked: bool) -> Result<(Cuda, u64), DeviceError> {
        let mut cuda = Cuda::new()?;
        Cuda::check_heads(self.heads)?;
        if checked {
            static VERDICT: OnceLock<Result<(), DeviceError>> = OnceLock::new();
            VERDICT.get_or_init(check).clone()?;
        }
        let pages = self.share(later, cuda.free_memory()?)?;
        cuda.reserve(self.fixed + self.page * pages)?;
        Ok((cuda, pages))
    }
}

/// The smallest cases of each twin.
fn check() -> Result<(), DeviceError> {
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
    use super::*;

    #[test]
    fn spare_memory_goes_equally_to_those_that_can_use_it() {
        let heads = Heads { num_heads: 1, num_kv_heads: 1, head_size: 1 };
        let claim = |pages| Claim { heads, fixed: 100, page: 10, pages };
        let [large, small, sized] = [[2, 1000], [2, 10], [20, 20]].map(claim);
        // Of 1600 bytes, 1500 can be used.
        assert_eq!(large.share(&[], 1600).unwrap(), 140);
        assert_eq!(large.share(&[&large], 1600).unwrap(), 65);
        assert_eq!(large.share(&[&small, &sized], 1600).unwrap(), 90);
        assert_eq!(small.share(&[&large], 1600).unwrap(), 10);
        assert_eq!(small.share(&[&sized], 1600).unwrap(), 10);
        assert_eq!(sized.share(&[&large], 1600).unwrap(), 20);
        assert!(large.share(&[&sized], 440).is_err());
    }
}
