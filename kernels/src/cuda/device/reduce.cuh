// Reductions in a fixed order, whose result every thread gets, and the norms made of them.
#pragma once

#include "prelude.cuh"

struct Sum {
    template <class T>
    DEVICE static T of(T a, T b) {
        return a + b;
    }
};

struct Max {
    template <class T>
    DEVICE static T of(T a, T b) {
        return a < b ? b : a;
    }
};

// A team of `LANES` neighbouring lanes of a warp.
template <u32 LANES>
struct Lanes {
    DEVICE static u32 member() { return threadIdx.x % LANES; }
    DEVICE static u32 size() { return LANES; }

    template <class Op, class T>
    DEVICE static T reduce(T value) {
        UNROLL
        for (u32 distance = 1; distance < LANES; distance *= 2)
            value = Op::of(value, __shfl_xor_sync(ALL_LANES, value, distance));
        return value;
    }
};

typedef Lanes<WARP> Warp;

struct Block {
    DEVICE static u32 member() { return threadIdx.x; }
    DEVICE static u32 size() { return blockDim.x; }

    template <class Op, class T>
    DEVICE static T reduce(T value) {
        value = Warp::reduce<Op>(value);
        if (blockDim.x == WARP) return value;
        SHARED(T, warps, WARP);
        if (Warp::member() == 0) warps[threadIdx.x / WARP] = value;
        __syncthreads();
        value = warps[0];
        for (u32 warp = 1; warp < blockDim.x / WARP; warp++) value = Op::of(value, warps[warp]);
        __syncthreads();
        return value;
    }
};

enum NormKind : u32 { NO_NORM, RMS_NORM, LAYER_NORM };

struct Norm {
    const float* gain;
    const float* bias;
    NormKind kind;
    float eps;
};

// A vector whose norm is applied as each element is read.
struct Normalised {
    const float* x;
    Norm norm;
    float mean, scale;

    DEVICE float operator[](u32 index) const {
        float value = (x[index] - mean) * scale;
        if (norm.gain) value *= norm.gain[index];
        return norm.bias ? value + norm.bias[index] : value;
    }
};

// All the threads of a `Team` call this together.
template <class Team>
DEVICE Normalised normalised(const float* x, u32 len, Norm norm) {
    if (norm.kind == NO_NORM) return {x, norm, 0.0f, 1.0f};
    float mean = 0.0f, squares = 0.0f;
    if (norm.kind == LAYER_NORM) {
        for (u32 i = Team::member(); i < len; i += Team::size()) mean += x[i];
        mean = Team::template reduce<Sum>(mean) / len;
    }
    for (u32 i = Team::member(); i < len; i += Team::size())
        squares = fmaf(x[i] - mean, x[i] - mean, squares);
    return {x, norm, mean, 1.0f / sqrtf(Team::template reduce<Sum>(squares) / len + norm.eps)};
}
