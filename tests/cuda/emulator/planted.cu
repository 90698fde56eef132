// Kernels that test the emulator: one with a choice of bugs, and three that show their results.
#include "prelude.cuh"

// test_emulator.py has the same order.
enum Bug : u32 {
    NO_BUG,
    READ_PAST_THE_END,
    WRITE_PAST_THE_END,
    SHARED_OVERRUN,
    DYNAMIC_OVERRUN,
    LOCAL_OVERRUN,
    NULL_POINTER,
    MISALIGNED_VECTOR,
    UNWRITTEN_GLOBAL,
    UNWRITTEN_SHARED,
    NO_BARRIER_AFTER_WRITE,
    NO_BARRIER_BEFORE_REUSE,
    BLOCKS_OVERLAP,
    NO_WAIT,
    WAIT_TOO_SHORT,
    NO_BARRIER_AFTER_WAIT,
    EXIT_BEFORE_SHUFFLE,
    EXIT_BEFORE_BARRIER,
    DIFFERENT_BARRIERS,
    BANK_CONFLICT,
};

// For two blocks of 64 threads, 1 KiB of dynamic shared memory, 256 values in and 128 out.
KERNEL(64)
void planted(Bug bug, const float* x, float* out) {
    SHARED(float, tile, 64);
    DYNAMIC_SHARED(ring);
    u32 own = threadIdx.x, other = 63 - own;
    float local[2] = {x[192 + own + (bug == READ_PAST_THE_END)],
                      (bug == NULL_POINTER ? nullptr : x)[own]};
    float4 four = *(const float4*)(x + (bug == MISALIGNED_VECTOR));
    float sum = local[own % 2 + (bug == LOCAL_OVERRUN)] + four.x + four.y + four.z + four.w;
    if (bug == UNWRITTEN_GLOBAL) sum += out[blockIdx.x * 64 + own];

    // What the first block left is not the second's to read.
    if (bug != UNWRITTEN_SHARED || blockIdx.x == 0) tile[own + (bug == SHARED_OVERRUN)] = sum;
    __syncthreads();
    sum += tile[other];
    if (bug != NO_BARRIER_BEFORE_REUSE) __syncthreads();
    tile[own] = sum;
    if (bug != NO_BARRIER_AFTER_WRITE) __syncthreads();
    sum += tile[other];

    copy_async(ring + 16 * (own + (bug == DYNAMIC_OVERRUN)), x + 4 * own);
    commit_copies();
    if (bug == WAIT_TOO_SHORT) await_copies<1>();
    else if (bug != NO_WAIT) await_copies<0>();
    if (bug != NO_BARRIER_AFTER_WAIT) __syncthreads();
    sum += ((float*)ring)[4 * other];
    load_matrices(ring + own % 32 * (bug == BANK_CONFLICT ? 32 : 16));

    if (bug == EXIT_BEFORE_SHUFFLE && own == 7) return;
    sum += __shfl_xor_sync(ALL_LANES, sum, 1);
    if (bug == EXIT_BEFORE_BARRIER && own >= 32) return;
    if (bug == DIFFERENT_BARRIERS && own >= 32) __syncthreads();
    else __syncthreads();
    u32 place = (bug == BLOCKS_OVERLAP ? 0 : blockIdx.x * 64) + own;
    out[place + (bug == WRITE_PAST_THE_END && place == 127)] = sum;
}

// Each lane's registers, as they are.
KERNEL(32)
void show_mma(const uint4* a, const uint2* b, float4* out) {
    float c[4] = {};
    mma(c, a[threadIdx.x], b[threadIdx.x].x, b[threadIdx.x].y);
    out[threadIdx.x] = make_float4(c[0], c[1], c[2], c[3]);
}

KERNEL(32)
void show_matrices(const uint4* rows, uint4* plain, uint4* transposed) {
    SHARED(uint4, tile, WARP);
    tile[threadIdx.x] = rows[threadIdx.x];
    __syncthreads();
    plain[threadIdx.x] = load_matrices(tile + threadIdx.x);
    transposed[threadIdx.x] = load_transposed(tile + threadIdx.x);
}

// Which thread came first, second and so on. It cheats, with a counter that the hooks cannot see.
__attribute__((no_sanitize("thread"), noinline)) static u32 next_turn() {
    static u32 turns;
    return turns++;
}

KERNEL(64)
void show_order(u32* out) { out[blockIdx.x * 64 + threadIdx.x] = next_turn(); }

EXPORT(planted)
EXPORT(show_mma)
EXPORT(show_matrices)
EXPORT(show_order)
