//! A pass's launches as plain data, and making them: one by one, or as a graph.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::hash::BuildHasher;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys;

use super::driver::{Gpu, Graph, Result, call};
use super::kernels::{List, MODULES, Ptr};
use crate::DeviceError;

/// The most dynamic shared memory that a launch may ask for. Every supported card has 99 KiB.
const SHARED_BYTES: i32 = 80 << 10;
const MAX_GRAPHS: usize = 256;

/// The extent of a launch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Grid {
    pub(super) blocks: [usize; 3],
    pub(super) threads: usize,
    pub(super) shared_bytes: usize,
}

impl Grid {
    pub(super) fn new(blocks: [usize; 3], threads: usize) -> Self {
        Self { blocks, threads, shared_bytes: 0 }
    }

    /// A block to a row. The width alone decides the threads, and with them the order of sums.
    pub(super) fn rows(len: usize, width: usize) -> Self {
        Self::new([bucket(len), 1, 1], width.div_ceil(4).next_multiple_of(32).clamp(32, 256))
    }
}

/// A number of rows, rounded up so that batches of about one size have the same launches.
pub(super) fn bucket(len: usize) -> usize {
    match len.next_power_of_two() {
        power @ ..=64 => power.max(8),
        power => len.next_multiple_of(power / 4),
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Script {
    /// Each kernel's place in [`MODULES`].
    launches: Vec<(usize, Grid)>,
    /// Their arguments, each padded to whole words.
    words: Vec<u64>,
    /// Words that count from the start of the descriptor, until that is known.
    lists: Vec<usize>,
}

impl Script {
    pub(super) fn is_empty(&self) -> bool {
        self.launches.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.launches.clear();
        self.words.clear();
        self.lists.clear();
    }

    pub(super) fn begin(&mut self, kernel: usize, grid: Grid) {
        self.launches.push((kernel, grid));
    }

    pub(super) fn push_bytes(&mut self, bytes: &[u8]) {
        let first = self.words.len();
        self.words.resize(first + bytes.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut self.words[first..])[..bytes.len()].copy_from_slice(bytes);
    }

    pub(super) fn push_list(&mut self, List(header): List) {
        self.lists.push(self.words.len());
        self.words.push(8 * header as u64);
    }

    pub(super) fn link(&mut self, descriptor: Ptr) {
        self.lists.drain(..).for_each(|word| self.words[word] += descriptor.0);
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
    /// With when each was last used.
    graphs: HashMap<Script, (Graph, u64)>,
    /// Hashes of scripts that have come once.
    seen: HashSet<u64>,
    clock: u64,
}

// SAFETY: the handles may be used from any thread on which their context is current.
unsafe impl Send for Launcher {}

impl Launcher {
    pub(super) fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let (modules, functions, graphs, seen, clock) = Default::default();
        let mut launcher = Self { gpu: Arc::clone(gpu), modules, functions, graphs, seen, clock };
        let limit = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
        for source in MODULES {
            let (mut module, mut function) = (ptr::null_mut(), ptr::null_mut());
            // SAFETY: the text ends with a zero.
            unsafe { call!(cuModuleLoadData(&mut module, source.ptx.as_ptr().cast())) }?;
            launcher.modules.push(module);
            for &(name, parameters) in source.kernels {
                let name = CString::new(name).expect("an identifier");
                // SAFETY: the module is loaded, and the name ends with a zero.
                unsafe {
                    call!(cuModuleGetFunction(&mut function, module, name.as_ptr()))?;
                    call!(cuFuncSetAttribute(function, limit, SHARED_BYTES))?;
                }
                launcher.functions.push((function, parameters));
            }
        }
        Ok(launcher)
    }

    /// Puts a linked script into the stream.
    pub(super) fn play(&mut self, script: &Script) -> Result<()> {
        self.clock += 1;
        if let Some((graph, used)) = self.graphs.get_mut(script) {
            *used = self.clock;
            // SAFETY: it is this script, which `launch` may run.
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
            // No memory for a graph.
            Err(DeviceError::Failed(_)) => return self.launch(script),
            Err(lost) => return Err(lost),
        };
        self.play(script)
    }

    fn launch(&self, script: &Script) -> Result<()> {
        let (mut words, mut arguments) = (&script.words[..], Vec::new());
        for &(kernel, Grid { blocks, threads, shared_bytes }) in &script.launches {
            let (function, parameters) = self.functions[kernel];
            arguments.clear();
            for (_, bytes) in parameters {
                arguments.push(words.as_ptr().cast_mut().cast());
                words = &words[bytes.div_ceil(8)..];
            }
            let ([x, y, z], stream) = (blocks.map(|extent| extent as u32), self.gpu.stream);
            let (threads, shared, list) =
                (threads as u32, shared_bytes as u32, arguments.as_mut_ptr());
            // SAFETY: the arguments have the kernel's types, and the driver copies them now. The
            // operations checked their shapes and indices, and no buffer is freed before this.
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
            // SAFETY: nothing that uses its kernels is left.
            let _ = self.gpu.enter().map(|()| unsafe { sys::cuModuleUnload(module) });
        }
    }
}
