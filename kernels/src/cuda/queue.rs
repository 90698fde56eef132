//! Records operations, and runs them when the host needs a result.
//!
//! Whatever changes from one pass to the next goes into one buffer, the *descriptor*: a header for
//! each list, then the lists' items, then room for the results. A launch is passed only the address
//! of a header, which is the same whenever the sequence of operations is, so a CUDA graph can
//! replay it. A pass is then one upload, one graph, one download and one synchronisation.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytemuck::Pod;

use super::driver::{DeviceBuffer, Gpu, PinnedBuffer, Result, call};
use super::kernels::ListHandle;
use super::script::{LaunchConfig, LaunchScript, Launcher};
use crate::DeviceError;

/// The descriptor's initial size, in 32-bit words.
const INITIAL_WORDS: usize = 1 << 18;

pub(super) struct LaunchQueue {
    pub(super) gpu: Arc<Gpu>,
    /// How many times the queue has run. Each run invalidates every [`ListHandle`].
    pub(super) epoch: u64,
    launcher: Launcher,
    script: LaunchScript,
    headers: Vec<ListHeader>,
    items: Vec<u32>,
    /// Words of results that have been requested since the last run.
    result_words: usize,
    /// Where the next run puts its results. Each [`CudaPending`] holds a clone.
    results: Arc<OnceLock<Vec<u32>>>,
    descriptor: Descriptor,
    /// The first error since the last run. Nothing more is recorded until it has been reported.
    failure: Option<DeviceError>,
}

struct ListHeader {
    len: usize,
    /// The list's first word, counted from the start of the items or of the results.
    start: usize,
    is_result: bool,
}

/// A result that has been requested, and that the queue's next run will produce.
pub struct CudaPending<T> {
    results: Arc<OnceLock<Vec<u32>>>,
    decode: Box<DecodeFn<T>>,
}

type DecodeFn<T> = dyn FnOnce(&[u32]) -> T;

/// The descriptor's two copies.
struct Descriptor {
    host: PinnedBuffer,
    device: DeviceBuffer,
}

impl Descriptor {
    fn new(gpu: &Arc<Gpu>, words: usize) -> Result<Self> {
        let words = words.next_power_of_two();
        // Headers hold offsets in 32 bits.
        if words > 1 << 29 {
            let problem = "a pass would move over 2 GiB to or from the GPU";
            return Err(DeviceError::Failed(problem.into()));
        }
        Ok(Self { host: PinnedBuffer::new(gpu, words)?, device: gpu.allocate(4 * words)? })
    }
}

impl LaunchQueue {
    pub(super) fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let launcher = Launcher::new(&gpu)?;
        let descriptor = Descriptor::new(&gpu, INITIAL_WORDS)?;
        Ok(Self {
            gpu,
            epoch: 0,
            launcher,
            script: LaunchScript::default(),
            headers: Vec::new(),
            items: Vec::new(),
            result_words: 0,
            results: Arc::default(),
            descriptor,
            failure: None,
        })
    }

    /// Starts to record a launch, and returns the script to push its arguments to. Returns `None`
    /// after a failure.
    pub(super) fn begin(&mut self, kernel: usize, grid: LaunchConfig) -> Option<&mut LaunchScript> {
        self.failure.is_none().then(|| {
            self.script.begin(kernel, grid);
            &mut self.script
        })
    }

    /// Runs `work`, unless something has already failed. An error is kept for the next
    /// [`Self::finish`] to report.
    pub(super) fn try_or_defer_error<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Option<T> {
        if self.failure.is_some() {
            return None;
        }
        work(self).map_err(|error| self.failure = Some(error)).ok()
    }

    fn push_header(&mut self, header: ListHeader) -> ListHandle {
        self.headers.push(header);
        ListHandle(self.headers.len() - 1)
    }

    /// Adds a list that has only a length, such as a number of rows.
    pub(super) fn count(&mut self, len: usize) -> ListHandle {
        self.push_header(ListHeader { len, start: 0, is_result: false })
    }

    /// Copies `items` into the descriptor, aligned to 16 bytes.
    pub(super) fn list<T: Pod>(&mut self, items: &[T]) -> ListHandle {
        let start = self.items.len().next_multiple_of(4);
        self.items.resize(start, 0);
        self.items.extend_from_slice(bytemuck::cast_slice(items));
        self.push_header(ListHeader { len: items.len(), start, is_result: false })
    }

    /// Adds a list for a kernel to fill, and returns it with its range of words among the results.
    pub(super) fn result_list<T: Pod>(&mut self, len: usize) -> (ListHandle, Range<usize>) {
        let start = self.result_words.next_multiple_of(4);
        self.result_words = start + len * size_of::<T>() / 4;
        (self.push_header(ListHeader { len, start, is_result: true }), start..self.result_words)
    }

    pub(super) fn pending<T>(&self, decode: impl FnOnce(&[u32]) -> T + 'static) -> CudaPending<T> {
        CudaPending { results: Arc::clone(&self.results), decode: Box::new(decode) }
    }

    pub(super) fn collect<T>(&mut self, pending: CudaPending<T>) -> Result<T> {
        self.finish()?;
        let failed = || DeviceError::Failed("the pass that asked for this has failed".into());
        pending.results.get().map(|words| (pending.decode)(words)).ok_or_else(failed)
    }

    /// Runs what has been recorded, and reports the first error since the last time.
    pub(super) fn finish(&mut self) -> Result<()> {
        if !self.script.is_empty() || self.failure.is_some() {
            let ran = self.gpu.enter().and_then(|()| self.run());
            let failure = ran.as_ref().err().cloned().or(self.failure.take());
            let results = std::mem::take(&mut self.results);
            self.script.clear();
            self.headers.clear();
            self.items.clear();
            self.result_words = 0;
            self.epoch += 1;
            self.failure = None;
            if let Some(failure) = failure {
                return Err(failure);
            }
            results.get_or_init(|| ran.unwrap_or_default());
        }
        Ok(())
    }

    /// Uploads the descriptor, makes the launches, waits, and returns the words of the results.
    fn run(&mut self) -> Result<Vec<u32>> {
        let items_start = (2 * self.headers.len()).next_multiple_of(4);
        let results_start = (items_start + self.items.len()).next_multiple_of(4);
        let end = results_start + self.result_words;
        if end > self.descriptor.host.words().len() {
            self.descriptor = Descriptor::new(&self.gpu, end)?;
        }
        let words = self.descriptor.host.words();
        let device = self.descriptor.device.ptr;
        // A header is two words: the list's length, and the bytes from the header to its items.
        for (index, header) in self.headers.iter().enumerate() {
            let start = header.start + if header.is_result { results_start } else { items_start };
            words[2 * index] = header.len as u32;
            words[2 * index + 1] = 4 * (start - 2 * index) as u32;
        }
        words[items_start..][..self.items.len()].copy_from_slice(&self.items);
        self.script.link(device);

        let host = words.as_mut_ptr();
        let stream = self.gpu.stream;
        // SAFETY: both copies lie within the descriptor's `end` words, and the stream is
        // synchronised below, even after an error, before the host touches those words again.
        let sent = (|| unsafe {
            call!(cuMemcpyHtoDAsync_v2(device.0, host.cast(), 4 * results_start, stream))?;
            self.launcher.play(&self.script)?;
            if end > results_start {
                let to = host.add(results_start).cast();
                let from = device.byte_offset(4 * results_start).0;
                call!(cuMemcpyDtoHAsync_v2(to, from, 4 * (end - results_start), stream))?;
            }
            self.gpu.reclaim()
        })();
        self.gpu.synchronise().and(sent)?;
        Ok(words[results_start..end].to_vec())
    }
}
