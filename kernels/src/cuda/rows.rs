//! Activations on the device.

use bytemuck::{Pod, Zeroable};

use super::driver::{DeviceBuffer, call};
use super::kernels::DevicePtr;
use super::queue::LaunchQueue;
use crate::NormParams;

/// A row-major matrix of activations, or scratch memory of as many words.
#[derive(Default)]
pub struct CudaRows {
    /// The device memory. After a failed pass it may be too small for the shape, until the next
    /// pass reshapes or grows it.
    buffer: Option<DeviceBuffer>,
    pub(super) len: usize,
    pub(super) width: usize,
}

impl CudaRows {
    pub(super) fn ptr(&self) -> DevicePtr {
        self.buffer.as_ref().map_or(DevicePtr::NULL, |buffer| buffer.ptr)
    }

    /// The device address. Panics unless the matrix has this shape.
    #[track_caller]
    pub(super) fn ptr_checking_shape(&self, len: usize, width: usize) -> DevicePtr {
        assert_eq!((self.len, self.width), (len, width), "rows of the wrong shape");
        self.ptr()
    }

    /// The device address. Panics unless the matrix has all these rows.
    #[track_caller]
    pub(super) fn ptr_checking_rows(&self, rows: impl IntoIterator<Item = u32>) -> DevicePtr {
        assert!(rows.into_iter().all(|row| (row as usize) < self.len), "no such row");
        self.ptr()
    }

    fn capacity(&self) -> usize {
        self.buffer.as_ref().map_or(0, |buffer| buffer.bytes)
    }

    /// The bytes to allocate, if the buffer is too small for this shape. The size at least doubles,
    /// so that the address soon stops changing and captured graphs stay usable.
    fn outgrown_by(&self, len: usize, width: usize) -> Option<usize> {
        (4 * len * width > self.capacity()).then(|| (4 * len * width).max(2 * self.capacity()))
    }

    /// Sets the shape, and returns the address. The values are then unspecified.
    pub(super) fn reshape(
        &mut self,
        queue: &mut LaunchQueue,
        len: usize,
        width: usize,
    ) -> DevicePtr {
        if let Some(bytes) = self.outgrown_by(len, width) {
            self.buffer = queue.try_or_defer_error(|queue| queue.gpu.allocate(bytes));
        }
        (self.len, self.width) = (len, width);
        self.ptr()
    }

    /// The address of an operation's output. With `accumulate` it must already have this shape.
    pub(super) fn output(
        &mut self,
        queue: &mut LaunchQueue,
        shape: [usize; 2],
        accumulate: bool,
    ) -> DevicePtr {
        let [len, width] = shape;
        if accumulate {
            self.ptr_checking_shape(len, width)
        } else {
            self.reshape(queue, len, width)
        }
    }

    /// Grows to at least `len` rows, and keeps the values. They include other requests' states, so
    /// if the allocation fails the old buffer stays.
    pub(super) fn grow(&mut self, queue: &mut LaunchQueue, len: usize, width: usize) {
        let kept = self.capacity().min(4 * self.len * self.width);
        let len = len.max(self.len.min(kept / (4 * width)));
        if let Some(bytes) = self.outgrown_by(len, width) {
            let moved = queue.try_or_defer_error(|queue| {
                queue.finish()?;
                let larger = queue.gpu.allocate(bytes)?;
                let stream = queue.gpu.stream;
                // SAFETY: `larger` has `bytes` bytes and both buffers have at least `kept`. The old
                // buffer is freed in stream order, after the copy.
                unsafe {
                    call!(cuMemsetD8Async(larger.ptr.0, 0, bytes, stream))?;
                    if let Some(old) = &self.buffer {
                        call!(cuMemcpyDtoDAsync_v2(larger.ptr.0, old.ptr.0, kept, stream))?;
                    }
                }
                Ok(larger)
            });
            if moved.is_some() {
                self.buffer = moved;
            }
        }
        (self.len, self.width) = (len, width);
    }
}

/// A norm as a kernel argument: `Norm` in `device/reduce.cuh`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct NormArg {
    gain: DevicePtr,
    bias: DevicePtr,
    /// 0 for no norm, 1 for RMSNorm, 2 for LayerNorm.
    kind: u32,
    eps: f32,
}

impl NormArg {
    pub(super) fn new(norm: Option<NormParams<CudaRows>>, width: usize) -> Self {
        let Some(NormParams { gain, bias, subtract_mean, eps }) = norm else {
            return Self::default();
        };
        let [gain, bias] = [gain, bias]
            .map(|row| row.map_or(DevicePtr::NULL, |row| row.ptr_checking_shape(1, width)));
        Self { gain, bias, kind: 1 + u32::from(subtract_mean), eps }
    }
}
