//! Transposes of many small matrices.

use super::Cpu;
use super::memory::CpuRows;
use super::simd::LANES;

pub(super) fn transpose(cpu: &mut Cpu, x: &CpuRows, height: usize, out: &mut CpuRows) {
    assert!(x.len().is_multiple_of(height), "rows that make no whole matrices");
    let (width, size) = (x.width(), height * x.width());
    let out = out.reshape(x.len() / height * width, height);
    cpu.pool.chunks(out, size, x.len() * width, |matrix, out| {
        let x = &x.values()[matrix * size..][..size];
        // Take one cache line of each row at a time, so that both the reads and the writes stay in
        // the cache.
        for (strip, out) in out.chunks_mut(LANES * height).enumerate() {
            for (row, values) in x.chunks_exact(width).enumerate() {
                for (out, &value) in out.chunks_exact_mut(height).zip(&values[strip * LANES..]) {
                    out[row] = value;
                }
            }
        }
    });
}
