//! The driver's objects, each released when it is dropped.
//!
//! cudarc finds the library and declares its calls. cudarc's safe layer is not used: its graphs
//! cannot move to the engine's thread, and it frees a dropped buffer at once, while recorded
//! launches may still need it.

use std::ffi::{CStr, c_char};
use std::sync::{Arc, Mutex, PoisonError};
use std::{ptr, slice};

use cudarc::driver::result::DriverError;
use cudarc::driver::sys::{self, CUdevice_attribute::*, CUresult};

use super::kernels::DevicePtr;
use crate::DeviceError;

pub(super) type Result<T> = std::result::Result<T, DeviceError>;

/// Calls a function of the driver, and turns its status into a `Result`. It must be used in an
/// `unsafe` block.
macro_rules! call {
    ($name:ident($($argument:expr),*)) => {
        $crate::cuda::driver::check(stringify!($name), cudarc::driver::sys::$name($($argument),*))
    };
}
pub(super) use call;

/// Turns the status of a driver call into a `Result`. Running out of memory can be recovered from.
/// After any other error, nothing on the device can be trusted.
pub(super) fn check(call: &str, result: CUresult) -> Result<()> {
    result.result().map_err(|error: DriverError| {
        let cause = error.error_string().map_or("unknown error".into(), CStr::to_string_lossy);
        let message = format!("{call} failed: {cause} ({result:?})");
        match result {
            CUresult::CUDA_ERROR_OUT_OF_MEMORY => DeviceError::Failed(message),
            _ => DeviceError::Lost(message),
        }
    })
}

pub(super) fn find_driver() -> Result<()> {
    // SAFETY: this loads `libcuda`, NVIDIA's driver library, whose initialisers are safe to run.
    if unsafe { sys::is_culib_present() } {
        return Ok(());
    }
    Err(DeviceError::Failed("no NVIDIA driver is installed (libcuda was not found)".into()))
}

/// One model's handles on the first GPU: a stream, and a memory pool that never returns memory to
/// the driver.
pub(super) struct Gpu {
    pub(super) name: String,
    pub(super) multiprocessors: usize,
    pub(super) stream: sys::CUstream,
    device: sys::CUdevice,
    context: sys::CUcontext,
    pool: sys::CUmemoryPool,
    /// Buffers that were dropped, and that launches not yet made may still use.
    dropped: Mutex<Vec<DevicePtr>>,
}

// SAFETY: the driver's handles may be used from any thread on which their context is current.
unsafe impl Send for Gpu {}
// SAFETY: the driver's handles may be used from several threads at once, because it does its own
// locking.
unsafe impl Sync for Gpu {}

impl Gpu {
    pub(super) fn open() -> Result<Arc<Self>> {
        find_driver()?;
        let refuse = |reason: String| Err(DeviceError::Failed(reason));
        let mut version = 0;
        let mut device = 0;
        let mut name = [0 as c_char; 256];
        // SAFETY: each call writes only to the local that it is given, and the name's length is
        // passed with it.
        unsafe {
            // cudarc panics on a function that the driver lacks. CUDA 12.0 has all that gyre calls.
            call!(cuDriverGetVersion(&mut version))?;
            if version < 12_000 {
                let (major, minor) = (version / 1000, version % 1000 / 10);
                return refuse(format!(
                    "the NVIDIA driver is for CUDA {major}.{minor}, and gyre needs 12.0 or later"
                ));
            }
            call!(cuInit(0))?;
            call!(cuDeviceGet(&mut device, 0))?;
            call!(cuDeviceGetName(name.as_mut_ptr(), name.len() as i32 - 1, device))?;
        }
        let attribute = |attribute| {
            let mut value = 0;
            // SAFETY: the call writes one integer, to `value`.
            unsafe { call!(cuDeviceGetAttribute(&mut value, attribute, device)) }.map(|()| value)
        };
        // SAFETY: `name` ends with a zero, because the driver was not given its last byte.
        let name = unsafe { CStr::from_ptr(name.as_ptr()) }.to_string_lossy();
        let major = attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
        let minor = attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        if major < 8 {
            return refuse(format!(
                "{name} has compute capability {major}.{minor}, and gyre needs 8.0 (Ampere) or later"
            ));
        }
        if attribute(CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED)? == 0 {
            return refuse(format!("the driver has no memory pools for {name}"));
        }

        let mut gpu = Self {
            name: format!("{name}, sm_{major}{minor}"),
            multiprocessors: attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
            stream: ptr::null_mut(),
            device,
            context: ptr::null_mut(),
            pool: ptr::null_mut(),
            dropped: Mutex::default(),
        };
        // SAFETY: each call writes at most one handle, to a field of `gpu`. All zeros is a valid
        // `CUmemPoolProps`, and means the defaults. The threshold is the `u64` that the driver
        // expects.
        unsafe {
            call!(cuDevicePrimaryCtxRetain(&mut gpu.context, device))?;
            gpu.enter()?;
            let flags = sys::CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
            call!(cuStreamCreate(&mut gpu.stream, flags))?;
            let mut properties: sys::CUmemPoolProps = std::mem::zeroed();
            properties.allocType = sys::CUmemAllocationType::CU_MEM_ALLOCATION_TYPE_PINNED;
            properties.location.type_ = sys::CUmemLocationType::CU_MEM_LOCATION_TYPE_DEVICE;
            properties.location.id = device;
            call!(cuMemPoolCreate(&mut gpu.pool, &properties))?;
            let threshold = sys::CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD;
            let mut never = u64::MAX;
            call!(cuMemPoolSetAttribute(gpu.pool, threshold, (&raw mut never).cast()))?;
        }
        Ok(Arc::new(gpu))
    }

    /// Makes the context current. A model is loaded on one thread, and run on another.
    pub(super) fn enter(&self) -> Result<()> {
        // SAFETY: `self` retains the context until it is dropped.
        unsafe { call!(cuCtxSetCurrent(self.context)) }
    }

    pub(super) fn free_memory(&self) -> Result<u64> {
        let (mut free, mut total) = (0, 0);
        self.enter()?;
        // SAFETY: the call writes one size to each of the two locals.
        unsafe { call!(cuMemGetInfo_v2(&mut free, &mut total)) }.map(|()| free as u64)
    }

    pub(super) fn allocate(self: &Arc<Self>, bytes: usize) -> Result<DeviceBuffer> {
        let mut address = 0;
        self.enter()?;
        // SAFETY: the call writes one address to the local, and the pool and stream live as long as
        // `self`.
        unsafe {
            call!(cuMemAllocFromPoolAsync(&mut address, bytes.max(1), self.pool, self.stream))
        }
        .map_err(|error| match error {
            DeviceError::Failed(_) => DeviceError::Failed(format!(
                "the GPU is out of memory: it cannot allocate {bytes} bytes"
            )),
            lost => lost,
        })?;
        Ok(DeviceBuffer { gpu: Arc::clone(self), ptr: DevicePtr(address), bytes })
    }

    /// Allocates a buffer, and copies `values` to it.
    pub(super) fn allocate_from<T: bytemuck::Pod>(
        self: &Arc<Self>,
        values: &[T],
    ) -> Result<DeviceBuffer> {
        let buffer = self.allocate(size_of_val(values))?;
        // SAFETY: the buffer and `values` both have `buffer.bytes` bytes, and this function waits
        // for the copy before it returns.
        unsafe {
            call!(cuMemcpyHtoDAsync_v2(
                buffer.ptr.0,
                values.as_ptr().cast(),
                buffer.bytes,
                self.stream
            ))
        }?;
        self.synchronise().map(|()| buffer)
    }

    /// Returns dropped buffers to the pool. Every launch that uses one must already be in the
    /// stream.
    pub(super) fn reclaim(&self) -> Result<()> {
        let mut dropped = self.dropped.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: each dropped buffer came from the pool, and is freed once, after its last use in
        // the stream.
        dropped.drain(..).try_for_each(|ptr| unsafe { call!(cuMemFreeAsync(ptr.0, self.stream)) })
    }

    pub(super) fn synchronise(&self) -> Result<()> {
        // SAFETY: the stream lives as long as `self`.
        unsafe { call!(cuStreamSynchronize(self.stream)) }
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        if self.context.is_null() {
            return;
        }
        let _ = self.enter().and_then(|()| self.reclaim());
        // SAFETY: everything that uses these handles holds an `Arc` of this `Gpu`, so none is left.
        // Errors are ignored, because a destructor cannot report them.
        unsafe {
            if !self.stream.is_null() {
                sys::cuStreamSynchronize(self.stream);
                sys::cuStreamDestroy_v2(self.stream);
            }
            if !self.pool.is_null() {
                sys::cuMemPoolDestroy(self.pool);
            }
            sys::cuDevicePrimaryCtxRelease_v2(self.device);
        }
    }
}

/// Device memory.
pub(super) struct DeviceBuffer {
    gpu: Arc<Gpu>,
    pub(super) ptr: DevicePtr,
    pub(super) bytes: usize,
}

impl Drop for DeviceBuffer {
    fn drop(&mut self) {
        self.gpu.dropped.lock().unwrap_or_else(PoisonError::into_inner).push(self.ptr);
    }
}

/// Page-locked host memory, which the GPU can copy to and from asynchronously.
pub(super) struct PinnedBuffer {
    gpu: Arc<Gpu>,
    start: *mut u32,
    len: usize,
}

// SAFETY: a `PinnedBuffer` is the only owner of its memory, which any thread may use and free.
unsafe impl Send for PinnedBuffer {}

impl PinnedBuffer {
    pub(super) fn new(gpu: &Arc<Gpu>, len: usize) -> Result<Self> {
        let mut start = ptr::null_mut();
        // SAFETY: the call stores a pointer to `4 * len` new bytes in `start`, and exactly those
        // are then zeroed.
        unsafe {
            call!(cuMemHostAlloc(&mut start, 4 * len, 0))?;
            start.cast::<u32>().write_bytes(0, len);
        }
        Ok(Self { gpu: Arc::clone(gpu), start: start.cast(), len })
    }

    pub(super) fn words(&mut self) -> &mut [u32] {
        // SAFETY: `self` owns these `len` initialised words. No copy is using them, because
        // `LaunchQueue::run` waits for the copies that it starts.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for PinnedBuffer {
    fn drop(&mut self) {
        // SAFETY: `start` came from `cuMemHostAlloc`, and is freed only here.
        let _ = self.gpu.enter().map(|()| unsafe { sys::cuMemFreeHost(self.start.cast()) });
    }
}

/// Launches that the GPU can replay as one.
pub(super) struct Graph {
    gpu: Arc<Gpu>,
    executable: sys::CUgraphExec,
}

// SAFETY: a graph may be used from any thread, if from one at a time.
unsafe impl Send for Graph {}

impl Graph {
    /// Records, without running them, the launches that `launch` makes.
    pub(super) fn capture(gpu: &Arc<Gpu>, launch: impl FnOnce() -> Result<()>) -> Result<Self> {
        // The capture is thread-local, so that other models can keep calling the driver on their
        // own threads.
        let mode = sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL;
        let (mut graph, mut executable) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: a capture that begins is always ended, even if a launch fails, and the executable
        // graph does not need the captured one, which is destroyed.
        unsafe {
            call!(cuStreamBeginCapture_v2(gpu.stream, mode))?;
            let captured = launch().and(call!(cuStreamEndCapture(gpu.stream, &mut graph)));
            let made = captured
                .and_then(|()| call!(cuGraphInstantiateWithFlags(&mut executable, graph, 0)));
            if !graph.is_null() {
                sys::cuGraphDestroy(graph);
            }
            made.map(|()| Self { gpu: Arc::clone(gpu), executable })
        }
    }

    /// # Safety
    /// Every buffer that the recorded launches use must still be alive and large enough.
    pub(super) unsafe fn replay(&self) -> Result<()> {
        // SAFETY: the caller guarantees that the recorded launches are sound, and `self` keeps the
        // graph and the stream alive.
        unsafe { call!(cuGraphLaunch(self.executable, self.gpu.stream)) }
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: `self` owns the executable graph, and the driver defers its destruction until any
        // replay has ended.
        let _ = self.gpu.enter().map(|()| unsafe { sys::cuGraphExecDestroy(self.executable) });
    }
}
