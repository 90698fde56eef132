//! The driver's objects, each released when it is dropped.
//!
//! cudarc finds the library and declares its calls. Its safe layer is not used: its graphs cannot
//! move to the engine's thread, and its buffers are freed while launches are still to be made.

use std::ffi::{CStr, c_char};
use std::sync::{Arc, Mutex, PoisonError};
use std::{ptr, slice};

use cudarc::driver::result::DriverError;
use cudarc::driver::sys::{self, CUdevice_attribute::*, CUresult};

use super::kernels::Ptr;
use crate::DeviceError;

pub(super) type Result<T> = std::result::Result<T, DeviceError>;

/// Makes a call of the driver. It is `unsafe`, as the call is.
macro_rules! call {
    ($name:ident($($argument:expr),*)) => {
        $crate::cuda::driver::check(stringify!($name), cudarc::driver::sys::$name($($argument),*))
    };
}
pub(super) use call;

/// A lack of memory passes. After any other error, nothing that is on the device can be trusted.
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
    // SAFETY: a library of that name is NVIDIA's, which is safe to load.
    if unsafe { sys::is_culib_present() } {
        return Ok(());
    }
    Err(DeviceError::Failed("no NVIDIA driver is installed (libcuda was not found)".into()))
}

/// One model's hold on the first GPU: a stream, and a pool that keeps the memory that it gets.
pub(super) struct Gpu {
    pub(super) name: String,
    pub(super) multiprocessors: usize,
    pub(super) stream: sys::CUstream,
    device: sys::CUdevice,
    context: sys::CUcontext,
    pool: sys::CUmemoryPool,
    /// Buffers that were dropped, and that launches not yet made may still use.
    dropped: Mutex<Vec<Ptr>>,
}

// SAFETY: the driver's handles may be used from any thread on which their context is current.
unsafe impl Send for Gpu {}
// SAFETY: as above, and the driver does its own locking.
unsafe impl Sync for Gpu {}

impl Gpu {
    pub(super) fn open() -> Result<Arc<Self>> {
        find_driver()?;
        let refuse = |reason: String| Err(DeviceError::Failed(reason));
        let (mut version, mut device, mut name) = (0, 0, [0 as c_char; 256]);
        // SAFETY: each pointer is to a local of the size that is meant.
        unsafe {
            // cudarc panics at a call that the driver lacks, and 12.0 has all of ours.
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
            // SAFETY: it writes one integer.
            unsafe { call!(cuDeviceGetAttribute(&mut value, attribute, device)) }.map(|()| value)
        };
        // SAFETY: the last byte is still zero.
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
        // SAFETY: each call writes one handle. Zeros are valid properties, and the defaults.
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
        // SAFETY: the context is retained.
        unsafe { call!(cuCtxSetCurrent(self.context)) }
    }

    pub(super) fn free_memory(&self) -> Result<u64> {
        let (mut free, mut total) = (0, 0);
        self.enter()?;
        // SAFETY: it writes two sizes.
        unsafe { call!(cuMemGetInfo_v2(&mut free, &mut total)) }.map(|()| free as u64)
    }

    pub(super) fn allocate(self: &Arc<Self>, bytes: usize) -> Result<Buffer> {
        let mut address = 0;
        self.enter()?;
        // SAFETY: it writes one address.
        unsafe {
            call!(cuMemAllocFromPoolAsync(&mut address, bytes.max(1), self.pool, self.stream))
        }
        .map_err(|error| match error {
            DeviceError::Failed(_) => DeviceError::Failed(format!(
                "the GPU is out of memory: it cannot allocate {bytes} bytes"
            )),
            lost => lost,
        })?;
        Ok(Buffer { gpu: Arc::clone(self), at: Ptr(address), bytes })
    }

    /// A buffer that holds `values`.
    pub(super) fn place<T: bytemuck::Pod>(self: &Arc<Self>, values: &[T]) -> Result<Buffer> {
        let buffer = self.allocate(size_of_val(values))?;
        // SAFETY: both sides have that many bytes, and the values outlive the copy.
        unsafe {
            call!(cuMemcpyHtoDAsync_v2(
                buffer.at.0,
                values.as_ptr().cast(),
                buffer.bytes,
                self.stream
            ))
        }?;
        self.synchronise().map(|()| buffer)
    }

    /// Returns dropped buffers to the pool. Every launch that uses one must be in the stream.
    pub(super) fn reclaim(&self) -> Result<()> {
        let mut dropped = self.dropped.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: each came from the pool, and is freed once, after its last use in the stream.
        dropped.drain(..).try_for_each(|at| unsafe { call!(cuMemFreeAsync(at.0, self.stream)) })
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
        // SAFETY: whatever uses these handles holds `self`. Their errors have nobody to go to.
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
pub(super) struct Buffer {
    gpu: Arc<Gpu>,
    pub(super) at: Ptr,
    pub(super) bytes: usize,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.gpu.dropped.lock().unwrap_or_else(PoisonError::into_inner).push(self.at);
    }
}

/// Host memory that the GPU can copy to and from while the host goes on.
pub(super) struct Pinned {
    gpu: Arc<Gpu>,
    start: *mut u32,
    len: usize,
}

// SAFETY: it owns its memory.
unsafe impl Send for Pinned {}

impl Pinned {
    pub(super) fn new(gpu: &Arc<Gpu>, len: usize) -> Result<Self> {
        let mut start = ptr::null_mut();
        // SAFETY: it writes one pointer, to the bytes that are then cleared.
        unsafe {
            call!(cuMemHostAlloc(&mut start, 4 * len, 0))?;
            start.cast::<u32>().write_bytes(0, len);
        }
        Ok(Self { gpu: Arc::clone(gpu), start: start.cast(), len })
    }

    pub(super) fn words(&mut self) -> &mut [u32] {
        // SAFETY: they are ours and initialised, and `Queue::run` waits for the copies that it starts.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: it came from `cuMemHostAlloc`.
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
        // Other models go on working, on their own threads.
        let mode = sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL;
        let (mut graph, mut executable) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the capture always ends, and an executable graph does not need its source.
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
    /// It must be sound to make the recorded launches now.
    pub(super) unsafe fn replay(&self) -> Result<()> {
        // SAFETY: by the caller.
        unsafe { call!(cuGraphLaunch(self.executable, self.gpu.stream)) }
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: it is ours, and the driver keeps it until a replay has ended.
        let _ = self.gpu.enter().map(|()| unsafe { sys::cuGraphExecDestroy(self.executable) });
    }
}
