// RMSNorm and LayerNorm, with the residual sum that may follow. A block takes a row.
#include "reduce.cuh"

KERNEL(256)
void normalise(const float* x, Count rows, u32 width, Norm norm, u32 accumulate, float* out) {
    if (blockIdx.x >= rows.len()) return;
    Normalised normal = normalised<Block>(row_of(x, blockIdx.x, width), width, norm);
    float* target = row_of(out, blockIdx.x, width);
    SPREAD(i, width) target[i] = accumulate ? target[i] + normal[i] : normal[i];
}
