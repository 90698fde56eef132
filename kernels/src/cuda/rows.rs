//! Activations on the device.

use bytemuck::{Pod, Zeroable};

use super::driver::{Buffer, call};
use super::kernels::Ptr;
use super::queue::Queue;
use crate::Norm;

/// A row-major matrix of activations, or scratch memory of as many words.
#[derive(Default)]
pub struct Rows {
    /// After a failed pass it may be too small, until the next one reshapes or grows it.
    buffer: Option<Buffer>,
    pub(super) len: usize,
    pub(super) width: usize,
}

impl Rows {
    pub(super) fn at(&self) -> Ptr {
        self.buffer.as_ref().map_or(Ptr::NULL, |buffer| buffer.at)
    }

    /// Its address, given that it has this shape.
    #[track_caller]
    pub(super) fn of_shape(&self, len: usize, width: usize) -> Ptr {
        assert_eq!((self.len, self.width), (len, width), "rows of the wrong shape");
        self.at()
    }

    /// Its address, given that it has these rows.
    #[track_caller]
    pub(super) fn with_rows(&self, rows: impl IntoIterator<Item = u32>) -> Ptr {
        assert!(rows.into_iter().all(|row| (row as usize) < self.len), "no such row");
        self.at()
    }

    fn capacity(&self) -> usize {
        self.buffer.as_ref().map_or(0, |buffer| buffer.bytes)
    }

    /// The bytes to ask for, if these are not enough. Doubling soon makes the address stay, and
    /// with it the graphs.
    fn outgrown_by(&self, len: usize, width: usize) -> Option<usize> {
        (4 * len * width > self.capacity()).then(|| (4 * len * width).max(2 * self.capacity()))
    }

    /// Gives it a shape, and no particular values.
    pub(super) fn reshape(&mut self, queue: &mut Queue, len: usize, width: usize) -> Ptr {
        if let Some(bytes) = self.outgrown_by(len, width) {
            self.buffer = queue.attempt(|queue| queue.gpu.allocate(bytes));
        }
        (self.len, self.width) = (len, width);
        self.at()
    }

    /// An output, which must already have its shape if it is to be added to.
    pub(super) fn output(&mut self, queue: &mut Queue, shape: [usize; 2], accumulate: bool) -> Ptr {
        let [len, width] = shape;
        if accumulate { self.of_shape(len, width) } else { self.reshape(queue, len, width) }
    }

    /// Other requests' states are in here, so a failure leaves them where they were.
    pub(super) fn grow(&mut self, queue: &mut Queue, len: usize, width: usize) {
        let kept = self.capacity().min(4 * self.len * self.width);
        let len = len.max(self.len.min(kept / (4 * width)));
        if let Some(bytes) = self.outgrown_by(len, width) {
            let moved = queue.attempt(|queue| {
                queue.finish()?;
                let (larger, stream) = (queue.gpu.allocate(bytes)?, queue.gpu.stream);
                // SAFETY: both ranges are within their buffers, and the old one outlives the copy.
                unsafe {
                    call!(cuMemsetD8Async(larger.at.0, 0, bytes, stream))?;
                    if let Some(old) = &self.buffer {
                        call!(cuMemcpyDtoDAsync_v2(larger.at.0, old.at.0, kept, stream))?;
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

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct NormView {
    gain: Ptr,
    bias: Ptr,
    kind: u32,
    eps: f32,
}

impl NormView {
    pub(super) fn new(norm: Option<Norm<Rows>>, width: usize) -> Self {
        let Some(Norm { gain, bias, centred, eps }) = norm else { return Self::default() };
        let [gain, bias] =
            [gain, bias].map(|row| row.map_or(Ptr::NULL, |row| row.of_shape(1, width)));
        Self { gain, bias, kind: 1 + u32::from(centred), eps }
    }
}
