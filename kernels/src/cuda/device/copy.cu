// Copies rows into and out of the descriptor, as raw 32-bit words. A block takes a row.
#include "prelude.cuh"

KERNEL(256)
void zeros(Count rows, u32 width, u32* out) {
    if (blockIdx.x >= rows.len()) return;
    SPREAD(i, width) row_of(out, blockIdx.x, width)[i] = 0;
}

KERNEL(256)
void upload(List<u32> words, u32 width, u32* out) {
    if (blockIdx.x >= words.len() / width) return;
    const u32* from = row_of(words.items(), blockIdx.x, width);
    SPREAD(i, width) row_of(out, blockIdx.x, width)[i] = from[i];
}

KERNEL(256)
void download(const u32* x, u32 width, List<u32> words) {
    if (blockIdx.x >= words.len() / width) return;
    u32* to = row_of(words.items(), blockIdx.x, width);
    SPREAD(i, width) to[i] = row_of(x, blockIdx.x, width)[i];
}
