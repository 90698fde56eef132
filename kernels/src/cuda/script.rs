//! Records a pass's kernel launches as plain data, and makes them: one by one, or as a CUDA graph.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::hash::BuildHasher;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys;

use super::driver::{Gpu, Graph, Result, call};
use super::kernels::{DevicePtr, ListHandle, MODULES};
use crate::DeviceError;

/// The most dynamic shared memory that a launch may ask for. Every supported card has 99 KiB.
const MAX_SHARED_BYTES: i32 = 80 << 10;
const MAX_GRAPHS: usize = 256;

/// The grid, the block size and the dynamic shared memory of a launch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct LaunchConfig {
    pub(super) blocks: [usize; 3],
    pub(super) threads: usize,
    pub(super) shared_bytes: usize,
}

impl LaunchConfig {
    pub(super) fn new(blocks: [usize; 3], threads: usize) -> Self {
        Self { blocks, threads, shared_bytes: 0 }
    }

    /// One block for each row. The number of threads depends on the width alone, so the order of a
    /// row's sums does not depend on the batch.
    pub(super) fn rows(len: usize, width: usize) -> Self {
        Self::new([padded_rows(len), 1, 1], width.div_ceil(4).next_multiple_of(32).clamp(32, 256))
    }
}

/// A number of rows, rounded up so that batches of about one size have the same launches.
pub(super) fn padded_rows(len: usize) -> usize {
    match len.next_power_of_two() {
        power @ ..=64 => power.max(8),
        power => len.next_multiple_of(power / 4),
    }
}

/// The launches of one pass, with their arguments.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct LaunchScript {
    /// Each launch's kernel, by its index among all those of [`MODULES`], and its configuration.
    launches: Vec<(usize, LaunchConfig)>,
    /// The arguments of all the launches, each padded to whole 64-bit words.
    words: Vec<u64>,
    /// The indices of the `words` that are still offsets into the descriptor. [`Self::link`] turns
    /// them into addresses.
    lists: Vec<usize>,
}

impl LaunchScript {
    pub(super) fn is_empty(&self) -> bool {
        self.launches.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.launches.clear();
        self.words.clear();
        self.lists.clear();
    }

    pub(super) fn begin(&mut self, kernel: usize, grid: LaunchConfig) {
        self.launches.push((kernel, grid));
    }

    pub(super) fn push_bytes(&mut self, bytes: &[u8]) {
        let first = self.words.len();
        self.words.resize(first + bytes.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut self.words[first..])[..bytes.len()].copy_from_slice(bytes);
    }

    pub(super) fn push_list(&mut self, ListHandle(header): ListHandle) {
        self.lists.push(self.words.len());
        self.words.push(8 * header as u64);
    }

    /// Adds the descriptor's address to every list argument.
    pub(super) fn link(&mut self, descriptor: DevicePtr) {
        for word in self.lists.drain(..) {
            self.words[word] += descriptor.0;
        }
    }
}

/// The loaded kernels, and the graphs of scripts that have come more than once.
///
/// A graph is found by its whole script, addresses included. So a replay is always exactly the
/// launches that were asked for, and a graph whose buffers are gone is never found again.
pub(super) struct Launcher {
    gpu: Arc<Gpu>,
    modules: Vec<sys::CUmodule>,
    functions: Vec<(sys::CUfunction, &'static [(&'static str, usize)])>,
    /// The captured graphs, each with the `clock` of its last use.
    graphs: HashMap<LaunchScript, (Graph, u64)>,
    /// Hashes of the scripts that have run once. A script is captured when it comes again.
    seen: HashSet<u64>,
    clock: u64,
}

// SAFETY: the driver's module and function handles may be used from any thread on which their
// context is current.
unsafe impl Send for Launcher {}

impl Launcher {
    pub(super) fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut launcher = Self {
            gpu: Arc::clone(gpu),
            modules: Vec::new(),
            functions: Vec::new(),
            graphs: HashMap::new(),
            seen: HashSet::new(),
            clock: 0,
        };
        let limit = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
        for source in MODULES {
            let (mut module, mut function) = (ptr::null_mut(), ptr::null_mut());
            // SAFETY: the PTX text ends with a zero byte, and the call writes one handle to
            // `module`.
            unsafe { call!(cuModuleLoadData(&mut module, source.ptx.as_ptr().cast())) }?;
            launcher.modules.push(module);
            for &(name, parameters) in source.kernels {
                let name = CString::new(name).expect("an identifier");
                // SAFETY: the module is loaded, and the name ends with a zero.
                unsafe {
                    call!(cuModuleGetFunction(&mut function, module, name.as_ptr()))?;
                    call!(cuFuncSetAttribute(function, limit, MAX_SHARED_BYTES))?;
                }
                launcher.functions.push((function, parameters));
            }
        }
        Ok(launcher)
    }

    /// Puts a linked script into the stream.
    pub(super) fn play(&mut self, script: &LaunchScript) -> Result<()> {
        self.clock += 1;
        if let Some((graph, used)) = self.graphs.get_mut(script) {
            *used = self.clock;
            // SAFETY: the graph was captured from an equal script, addresses included, so replaying
            // it makes exactly the launches that `Self::launch` would make now.
            return unsafe { graph.replay() };
        }
        if self.seen.len() > 16 * MAX_GRAPHS {
            self.seen.clear();
        }
        let hash = self.graphs.hasher().hash_one(script);
        if !self.seen.remove(&hash) {
            self.seen.insert(hash);
            return self.launch(script);
        }

        if self.graphs.len() == MAX_GRAPHS {
            let oldest = self.graphs.values().map(|&(_, used)| used).min();
            self.graphs.retain(|_, &mut (_, used)| Some(used) != oldest);
        }
        match Graph::capture(&self.gpu, || self.launch(script)) {
            Ok(graph) => self.graphs.insert(script.clone(), (graph, self.clock)),
            // There is no memory for a graph, so launch the kernels one by one.
            Err(DeviceError::Failed(_)) => return self.launch(script),
            Err(lost) => return Err(lost),
        };
        self.play(script)
    }

    fn launch(&self, script: &LaunchScript) -> Result<()> {
        let mut words = &script.words[..];
        let mut arguments = Vec::new();
        for &(kernel, LaunchConfig { blocks, threads, shared_bytes }) in &script.launches {
            let (function, parameters) = self.functions[kernel];
            arguments.clear();
            for (_, bytes) in parameters {
                arguments.push(words.as_ptr().cast_mut().cast());
                words = &words[bytes.div_ceil(8)..];
            }
            let [x, y, z] = blocks.map(|extent| extent as u32);
            let stream = self.gpu.stream;
            let threads = threads as u32;
            let shared = shared_bytes as u32;
            let list = arguments.as_mut_ptr();
            // SAFETY: the arguments have the kernel's types, and the driver copies them during the
            // call. Each operation checked its shapes and indices when it was recorded, and dropped
            // buffers are freed only after the launches.
            unsafe {
                call!(cuLaunchKernel(
                    function,
                    x,
                    y,
                    z,
                    threads,
                    1,
                    1,
                    shared,
                    stream,
                    list,
                    ptr::null_mut()
                ))
            }?;
        }
        Ok(())
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        self.graphs.clear();
        for &module in &self.modules {
            // SAFETY: the graphs, which alone still referred to this module's kernels, were
            // destroyed above.
            let _ = self.gpu.enter().map(|()| unsafe { sys::cuModuleUnload(module) });
        }
    }
}
