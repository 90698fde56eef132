//! Operations are recorded, and run when the host needs an answer.
//!
//! What changes from one pass to the next goes into the *descriptor*: a header for each list, then
//! the lists' items, then room for the answers. A launch is passed only the address of a header,
//! which is the same whenever the operations are. So a pass is one upload, a graph, one download
//! and one synchronisation.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytemuck::Pod;

use super::driver::{Buffer, Gpu, Pinned, Result, call};
use super::kernels::List;
use super::script::{Grid, Launcher, Script};
use crate::DeviceError;

/// Words that the descriptor has at first.
const CAPACITY: usize = 1 << 18;

pub(super) struct Queue {
    pub(super) gpu: Arc<Gpu>,
    /// Counts the flushes, each of which ends the life of every [`List`].
    pub(super) epoch: u64,
    launcher: Launcher,
    script: Script,
    headers: Vec<Header>,
    items: Vec<u32>,
    /// Words of answers that have been asked for, and where they will arrive.
    expected: usize,
    answers: Arc<OnceLock<Vec<u32>>>,
    descriptor: (Pinned, Buffer),
    /// Nothing more is recorded until this has been reported.
    failure: Option<DeviceError>,
}

struct Header {
    len: usize,
    /// The first word, among the items or among the answers.
    start: usize,
    is_answer: bool,
}

/// An answer that has been asked for.
pub struct Pending<T> {
    answers: Arc<OnceLock<Vec<u32>>>,
    open: Box<Opener<T>>,
}

type Opener<T> = dyn FnOnce(&[u32]) -> T;

fn descriptor(gpu: &Arc<Gpu>, words: usize) -> Result<(Pinned, Buffer)> {
    let words = words.next_power_of_two();
    // Headers hold offsets in 32 bits.
    if words > 1 << 29 {
        return Err(DeviceError::Failed("a pass would move over 2 GiB to or from the GPU".into()));
    }
    Ok((Pinned::new(gpu, words)?, gpu.allocate(4 * words)?))
}

impl Queue {
    pub(super) fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let (launcher, descriptor) = (Launcher::new(&gpu)?, descriptor(&gpu, CAPACITY)?);
        let (epoch, script, headers, items, expected, answers, failure) = Default::default();
        Ok(Self {
            gpu,
            epoch,
            launcher,
            script,
            headers,
            items,
            expected,
            answers,
            descriptor,
            failure,
        })
    }

    /// Starts to record a launch, whose arguments go to the script.
    pub(super) fn begin(&mut self, kernel: usize, grid: Grid) -> Option<&mut Script> {
        self.failure.is_none().then(|| {
            self.script.begin(kernel, grid);
            &mut self.script
        })
    }

    /// Keeps an error for the next [`Self::finish`].
    pub(super) fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        if self.failure.is_some() {
            return None;
        }
        work(self).map_err(|error| self.failure = Some(error)).ok()
    }

    fn header(&mut self, len: usize, start: usize, is_answer: bool) -> List {
        self.headers.push(Header { len, start, is_answer });
        List(self.headers.len() - 1)
    }

    pub(super) fn count(&mut self, len: usize) -> List {
        self.header(len, 0, false)
    }

    pub(super) fn list<T: Pod>(&mut self, items: &[T]) -> List {
        let start = self.items.len().next_multiple_of(4);
        self.items.resize(start, 0);
        self.items.extend_from_slice(bytemuck::cast_slice(items));
        self.header(items.len(), start, false)
    }

    /// A list for a kernel to fill, and its words among the answers.
    pub(super) fn answer<T: Pod>(&mut self, len: usize) -> (List, Range<usize>) {
        let start = self.expected.next_multiple_of(4);
        self.expected = start + len * size_of::<T>() / 4;
        (self.header(len, start, true), start..self.expected)
    }

    pub(super) fn pending<T>(&self, open: impl FnOnce(&[u32]) -> T + 'static) -> Pending<T> {
        Pending { answers: Arc::clone(&self.answers), open: Box::new(open) }
    }

    pub(super) fn collect<T>(&mut self, pending: Pending<T>) -> Result<T> {
        self.finish()?;
        let failed = || DeviceError::Failed("the pass that asked for this has failed".into());
        pending.answers.get().map(|words| (pending.open)(words)).ok_or_else(failed)
    }

    /// Runs what has been recorded, and reports the first error since the last time.
    pub(super) fn finish(&mut self) -> Result<()> {
        if !self.script.is_empty() || self.failure.is_some() {
            let ran = self.gpu.enter().and_then(|()| self.run());
            let failure = ran.as_ref().err().cloned().or(self.failure.take());
            let answers = std::mem::take(&mut self.answers);
            self.script.clear();
            self.headers.clear();
            self.items.clear();
            (self.expected, self.epoch, self.failure) = (0, self.epoch + 1, None);
            if let Some(failure) = failure {
                return Err(failure);
            }
            answers.get_or_init(|| ran.unwrap_or_default());
        }
        Ok(())
    }

    fn run(&mut self) -> Result<Vec<u32>> {
        let items = (2 * self.headers.len()).next_multiple_of(4);
        let answers = (items + self.items.len()).next_multiple_of(4);
        let end = answers + self.expected;
        if end > self.descriptor.0.words().len() {
            self.descriptor = descriptor(&self.gpu, end)?;
        }
        let (words, device) = (self.descriptor.0.words(), self.descriptor.1.at);
        for (index, header) in self.headers.iter().enumerate() {
            let start = header.start + if header.is_answer { answers } else { items };
            words[2 * index] = header.len as u32;
            words[2 * index + 1] = 4 * (start - 2 * index) as u32;
        }
        words[items..][..self.items.len()].copy_from_slice(&self.items);
        self.script.link(device);

        let (host, stream) = (words.as_mut_ptr(), self.gpu.stream);
        // SAFETY: both copies are within the descriptor, and have ended when this returns.
        let sent = (|| unsafe {
            call!(cuMemcpyHtoDAsync_v2(device.0, host.cast(), 4 * answers, stream))?;
            self.launcher.play(&self.script)?;
            if end > answers {
                let (to, from) = (host.add(answers).cast(), device.plus(4 * answers).0);
                call!(cuMemcpyDtoHAsync_v2(to, from, 4 * (end - answers), stream))?;
            }
            self.gpu.reclaim()
        })();
        self.gpu.synchronise().and(sent)?;
        Ok(words[answers..end].to_vec())
    }
}
