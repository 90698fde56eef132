// What every kernel starts from. Kernels are compiled without contraction: each `fmaf` is written
// out, so that a formula has the same bits in whichever kernel it is inlined.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#ifdef __CUDACC_RTC__
#include "intrinsics.cuh"
#else
#include <emulated_intrinsics.h>
#endif

#define UNROLL _Pragma("unroll")
#define MINUS_INFINITY __uint_as_float(0xff800000u)

constexpr u32 NONE = ~0u;
constexpr u32 WARP = 32;
constexpr u32 ALL_LANES = ~0u;
constexpr float LARGEST = 3.402823466e38f;

// The header of a list in the descriptor (see queue.rs). A CUDA graph freezes its arguments, so
// whatever changes from pass to pass is read from the descriptor. For the same reason grids are
// rounded up, and the extra blocks return at once.
struct Header {
    u32 len;
    u32 offset;  // Bytes from here to the items.
};

template <class T>
struct List {
    const Header* header;

    DEVICE u32 len() const { return header->len; }
    DEVICE T* items() const { return (T*)((u8*)header + header->offset); }
    DEVICE T& operator[](u32 index) const { return items()[index]; }
};

typedef List<u8> Count;

// Loops over the indices below `len`, which are dealt round-robin to the threads of the block.
#define SPREAD(index, len) for (u32 index = threadIdx.x; index < (len); index += blockDim.x)

template <class T>
DEVICE T* row_of(T* rows, u32 row, u32 width) {
    return rows + (u64)row * width;
}

DEVICE u32 div_ceil(u32 a, u32 b) { return (a + b - 1) / b; }
DEVICE float low_bf16(u32 pair) { return __uint_as_float(pair << 16); }
DEVICE float high_bf16(u32 pair) { return __uint_as_float(pair & 0xffff0000u); }

// A sort key that is larger for a larger value and, among equal values, for the lower index. It is
// never 0, so 0 can mean "none".
DEVICE u64 rank(float value, u32 index) {
    u32 bits = __float_as_uint(fmaxf(value, MINUS_INFINITY) + 0.0f);
    return (u64)(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | ~index;
}

DEVICE u32 index_of(u64 rank) { return ~(u32)rank; }
