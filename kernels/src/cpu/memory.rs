//! Host memory, aligned for vector loads.

use bytemuck::{Pod, Zeroable};
use memmap2::MmapMut;

use crate::DeviceError;

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed memory for weights and the KV pool, which costs nothing until it is touched.
pub(super) struct MappedBuffer {
    map: MmapMut,
    start: usize,
    len: usize,
}

impl MappedBuffer {
    pub(super) fn new(len: usize) -> Result<Self, DeviceError> {
        let map = MmapMut::map_anon(len.saturating_add(HUGE_PAGE)).map_err(|error| {
            DeviceError::Failed(format!("cannot allocate {len} bytes: {error}"))
        })?;
        let start = map.as_ptr().align_offset(HUGE_PAGE);
        // Streaming through small pages stalls on the TLB, so ask for huge ones. The last part
        // keeps small pages, so as to waste no memory.
        #[cfg(target_os = "linux")]
        let _ = map.advise_range(memmap2::Advice::HugePage, start, len / HUGE_PAGE * HUGE_PAGE);
        Ok(Self { map, start, len })
    }

    pub(super) fn as_slice<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&self.map[self.start..][..self.len])
    }

    pub(super) fn as_mut_slice<T: Pod>(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.map[self.start..][..self.len])
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([f32; 16]);

// SAFETY: a `CacheLine` is only floats, for which zero bytes are a valid value.
unsafe impl Zeroable for CacheLine {}
// SAFETY: sixteen floats fill the 64 bytes of a `CacheLine`, so there is no padding and any bits
// are valid.
unsafe impl Pod for CacheLine {}

/// A row-major matrix of activations.
#[derive(Default)]
pub struct CpuRows {
    lines: Vec<CacheLine>,
    len: usize,
    width: usize,
}

impl CpuRows {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// Sets the shape, and returns the values. The old values stay, in their flat order.
    pub(super) fn reshape(&mut self, len: usize, width: usize) -> &mut [f32] {
        let lines = (len * width).div_ceil(16);
        if lines > self.lines.len() {
            self.lines.resize(lines, CacheLine::zeroed());
        }
        (self.len, self.width) = (len, width);
        self.values_mut()
    }

    /// The values of an output that is updated in place, and so must already have this shape.
    pub(super) fn accumulator(&mut self, len: usize, width: usize) -> &mut [f32] {
        assert!((self.len, self.width) == (len, width), "accumulator of wrong shape");
        self.values_mut()
    }

    /// The values of an output that is either added to or overwritten.
    pub(super) fn output(&mut self, len: usize, width: usize, accumulate: bool) -> &mut [f32] {
        if accumulate { self.accumulator(len, width) } else { self.reshape(len, width) }
    }

    #[inline(always)]
    pub(super) fn values(&self) -> &[f32] {
        &bytemuck::cast_slice(&self.lines)[..self.len * self.width]
    }

    #[inline(always)]
    pub(super) fn values_mut(&mut self) -> &mut [f32] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[..self.len * self.width]
    }

    #[inline(always)]
    pub(super) fn row(&self, index: usize) -> &[f32] {
        &self.values()[index * self.width..][..self.width]
    }

    #[inline(always)]
    pub(super) fn row_mut(&mut self, index: usize) -> &mut [f32] {
        let width = self.width;
        &mut self.values_mut()[index * width..][..width]
    }
}
