// Transposes of many small matrices, through shared memory so that both sides move whole lines.
#include "prelude.cuh"

constexpr u32 SIDE = 32;

// The grid is matrices, by tiles down, by tiles across.
KERNEL(4 * SIDE)
void transpose(const float* x, Count matrices, u32 height, u32 width, float* out) {
    SHARED(float, tile, SIDE*(SIDE + 1));
    if (blockIdx.x >= matrices.len()) return;
    u64 first = (u64)blockIdx.x * height * width;
    u32 top = blockIdx.y * SIDE, left = blockIdx.z * SIDE, lane = threadIdx.x % SIDE;
    for (u32 row = threadIdx.x / SIDE; row < SIDE && top + row < height && left + lane < width;
         row += 4)
        tile[row * (SIDE + 1) + lane] = row_of(x + first, top + row, width)[left + lane];
    __syncthreads();
    for (u32 column = threadIdx.x / SIDE;
         column < SIDE && left + column < width && top + lane < height; column += 4)
        row_of(out + first, left + column, height)[top + lane] = tile[lane * (SIDE + 1) + column];
}
