// Element-wise updates, a block to a row.
#include "prelude.cuh"

KERNEL(256)
void add(const float* x, Count rows, u32 width, float* out) {
    if (blockIdx.x >= rows.len()) return;
    SPREAD(i, width) row_of(out, blockIdx.x, width)[i] += row_of(x, blockIdx.x, width)[i];
}

// state = keep * state + (1 - keep) * x, which is the gated update of a memory that loops share.
KERNEL(256)
void blend(const float* x, const float* keep, Count rows, u32 width, float* state) {
    if (blockIdx.x >= rows.len()) return;
    SPREAD(i, width) {
        u64 at = (u64)blockIdx.x * width + i;
        state[at] = x[at] + keep[at] * (state[at] - x[at]);
    }
}

KERNEL(256)
void amplify(const float* log_gain, Count rows, u32 width, float* out) {
    if (blockIdx.x >= rows.len()) return;
    SPREAD(i, width)
        row_of(out, blockIdx.x, width)[i] *= expf(row_of(log_gain, blockIdx.x, width)[i]);
}
