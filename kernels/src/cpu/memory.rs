//! Host memory, aligned for vector loads.

use bytemuck::{Pod, Zeroable};
use memmap2::MmapMut;

use crate::DeviceError;

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed memory for weights and the KV pool, which costs nothing until it is touched.
pub(super) struct Region {
    map: MmapMut,
    start: usize,
    len: usize,
}

impl Region {
    pub(super) fn new(len: usize) -> Result<Self, DeviceError> {
        let map = MmapMut::map_anon(len.saturating_add(HUGE_PAGE)).map_err(|error| {
            DeviceError::Failed(format!("cannot allocate {len} bytes: {error}"))
        })?;
        let start = map.as_ptr().align_offset(HUGE_PAGE);
        // Streaming through small pages stalls on the TLB. The tail keeps them, to waste nothing.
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

// SAFETY: sixteen floats fill the 64 bytes, so there is no padding and any bits are valid.
unsafe impl Zeroable for CacheLine {}
// SAFETY: as above.
unsafe impl Pod for CacheLine {}

/// A row-major matrix of activations.
#[derive(Default)]
pub struct Rows {
    lines: Vec<CacheLine>,
    len: usize,
    width: usize,
}

impl Rows {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// Keeps the values that it held, in their flat order.
    pub(super) fn reshape(&mut self, len: usize, width: usize) -> &mut [f32] {
        let lines = (len * width).div_ceil(16);
        if lines > self.lines.len() {
            self.lines.resize(lines, CacheLine::zeroed());
        }
        (self.len, self.width) = (len, width);
        self.values_mut()
    }

    /// The values of an output, which must already have its shape if it is to be added to.
    pub(super) fn output(&mut self, len: usize, width: usize, accumulate: bool) -> &mut [f32] {
        assert!(
            !accumulate || (self.len, self.width) == (len, width),
            "accumulator of wrong shape"
        );
        self.reshape(len, width)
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
