// Drawing from a row of logits. A whole block calls each function, and gets the same result.
// Between barriers a thread touches only the weights that `SPREAD` gives it.
#pragma once

#include "reduce.cuh"

constexpr u32 THREADS = 512, BINS = 16;

struct Adjustment {
    u32 token;
    float penalty, bias;
};

struct Draw {
    double uniform;
    u32 wanted;
    u32 first_adjustment, adjustments;
    u32 first_word, words;  // Of the mask of allowed tokens; `NONE` words if all are.
    float sharpness;        // One over the temperature.
    float min_p, top_p;
    u32 top_k;
};

// The best of the ranks below `bound` of the values at `first`, `first + step` and so on; or 0.
DEVICE u64 best_below(const float* values, u32 len, u32 first, u32 step, u64 bound) {
    u64 best = 0;
    _Pragma("unroll 4")
    for (u32 i = first; i < len; i += step) {
        u64 candidate = rank(values[i], i);
        if (candidate < bound && candidate > best) best = candidate;
    }
    return best;
}

DEVICE u64 best_of(const float* values, u32 len, u64 bound = ~0ull) {
    return Block::reduce<Max>(best_below(values, len, threadIdx.x, blockDim.x, bound));
}

// Copies the logits to `weights` with their penalties, biases and mask, and returns the best token.
DEVICE u32 adjust(const float* logits, u32 len, const Draw& draw, List<Adjustment> adjustments,
                  List<u32> masks, float* weights) {
    const u32* mask = masks.items() + draw.first_word;
    auto allowed = [&](u32 token) {
        return draw.words == NONE ||
               (token / 32 < draw.words && mask[token / 32] >> token % 32 & 1);
    };
    __syncthreads();
    SPREAD(token, len) weights[token] = allowed(token) ? logits[token] : MINUS_INFINITY;
    __syncthreads();
    SPREAD(index, draw.adjustments) {
        Adjustment change = adjustments[draw.first_adjustment + index];
        float logit = logits[change.token];
        logit = logit > 0.0f ? logit / change.penalty : logit * change.penalty;
        if (allowed(change.token))
            weights[change.token] = fminf(fmaxf(logit, -LARGEST), LARGEST) + change.bias;
    }
    __syncthreads();
    return index_of(best_of(weights, len));
}

// Zeroes all but the `count` best weights or, if that is 0, the fewest that have `share` of the
// mass. It finds the last rank to keep a hexadecimal digit at a time, which is linear in the
// vocabulary. Masses are whole numbers, so their sums are exact.
DEVICE void keep_best(float* weights, u32 len, u32 count, float share) {
    DYNAMIC_SHARED(shared);
    SHARED(u64, totals, BINS);
    u64* bins = (u64*)shared;  // By digit, then by thread.
    auto mass = [&](float weight) { return count ? 1 : (u64)(weight * 0x1p40f); };
    auto key = [](float weight, u32 token) { return (u64)__float_as_uint(weight) << 32 | ~token; };
    u64 floor = 0, missing = count;
    for (int shift = 60; shift >= 0; shift -= 4) {
        for (u32 digit = 0; digit < BINS; digit++) bins[digit * blockDim.x + threadIdx.x] = 0;
        SPREAD(token, len) {
            float weight = weights[token];
            u64 digit = (key(weight, token) ^ floor) >> shift;
            if (weight > 0.0f && digit < BINS)
                bins[digit * blockDim.x + threadIdx.x] += mass(weight);
        }
        __syncthreads();
        if (threadIdx.x < BINS) {
            // Each starts in a bank of its own. The block's size is a power of two.
            u64 total = 0;
            for (u32 i = 0; i < blockDim.x; i++)
                total += bins[threadIdx.x * blockDim.x + (threadIdx.x + i & blockDim.x - 1)];
            totals[threadIdx.x] = total;
        }
        __syncthreads();
        if (shift == 60) {
            u64 all = 0;
            for (u32 digit = 0; digit < BINS; digit++) all += totals[digit];
            if (!count) missing = Max::of(1ull, (u64)ceil((double)share * all));
            if (missing > all) return;
        }
        u32 digit = BINS - 1;
        while (totals[digit] < missing) missing -= totals[digit--];
        floor |= (u64)digit << shift;
        // Even the least that this bin could hold cannot be spared.
        if (totals[digit] - missing < mass(__uint_as_float(floor >> 32))) break;
    }
    SPREAD(token, len)
        if (key(weights[token], token) < floor) weights[token] = 0.0f;
}

// From adjusted logits to the weights that a draw samples by, of which the best is 1.
DEVICE void weigh(float* weights, u32 len, u32 best, const Draw& draw) {
    float highest = weights[best];
    __syncthreads();
    SPREAD(token, len) {
        float weight = expf((weights[token] - highest) * draw.sharpness);
        weights[token] = weight >= draw.min_p ? weight : 0.0f;
    }
    _Pragma("unroll 1")
    for (u32 nucleus = 0; nucleus < 2; nucleus++)
        if (nucleus ? draw.top_p < 1.0f : draw.top_k > 0)
            keep_best(weights, len, nucleus ? 0 : draw.top_k, draw.top_p);
    __syncthreads();
}

// The token at a point of the cumulative distribution. Each thread sums a run of tokens, and then
// the first walks the runs, and the one that holds the point.
DEVICE u32 invert(const float* weights, u32 len, double uniform, u32 fallback) {
    SHARED(double, masses, THREADS);
    SHARED(u32, drawn, 1);
    u32 run = div_ceil(len, blockDim.x);
    double mass = 0.0;
    for (u32 token = threadIdx.x * run; token < min(len, (threadIdx.x + 1) * run); token++)
        mass += weights[token];
    masses[threadIdx.x] = mass;
    double rest = uniform * Block::reduce<Sum>(mass);
    __syncthreads();
    if (threadIdx.x == 0) {
        u32 index = 0;
        while (index < blockDim.x && rest >= masses[index]) rest -= masses[index++];
        for (u32 token = index * run; token < min(len, (index + 1) * run) && rest >= 0.0; token++)
            if (weights[token] > 0.0f) fallback = token, rest -= weights[token];
        drawn[0] = fallback;
    }
    __syncthreads();
    return drawn[0];
}
