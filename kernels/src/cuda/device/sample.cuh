// Sampling from a row of logits. All threads of a block call each function, and get the same
// result. Between barriers a thread touches only the weights that `SPREAD` gives it.
#pragma once

#include "philox.cuh"
#include "reduce.cuh"

constexpr u32 THREADS = 512, BINS = 16;

struct LogitBias {
    u32 token;
    float penalty, bias;
};

struct SamplingParams {
    double uniform;
    u32 wanted;
    u32 first_bias, logit_biases;
    u32 first_word, words;  // The mask of allowed tokens. `words` is `NONE` if all are.
    float inverse_temperature;
    float min_p, top_p;
    u32 top_k;
    u32 is_race;  // If so, `race_key` takes the place of `uniform`.
    u32 race_key[2];
};

// The highest `rank` below `bound` among the values at `first`, `first + step` and so on, or 0 if
// there is none.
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
DEVICE u32 apply_biases_and_mask(const float* logits, u32 len, const SamplingParams& sampling,
                                 List<LogitBias> logit_biases, List<u32> masks, float* weights) {
    const u32* mask = masks.items() + sampling.first_word;
    auto allowed = [&](u32 token) {
        return sampling.words == NONE ||
               (token / 32 < sampling.words && mask[token / 32] >> token % 32 & 1);
    };
    __syncthreads();
    SPREAD(token, len) weights[token] = allowed(token) ? logits[token] : MINUS_INFINITY;
    __syncthreads();
    SPREAD(index, sampling.logit_biases) {
        LogitBias change = logit_biases[sampling.first_bias + index];
        float logit = logits[change.token];
        logit = logit > 0.0f ? logit / change.penalty : logit * change.penalty;
        if (allowed(change.token))
            weights[change.token] = fminf(fmaxf(logit, -LARGEST), LARGEST) + change.bias;
    }
    __syncthreads();
    return index_of(best_of(weights, len));
}

// Top-k or top-p. Zeroes all but the `count` best weights or, if `count` is 0, all but the fewest
// that have `share` of the mass. A radix selection finds the last weight to keep, a hexadecimal
// digit at a time, which is linear in the vocabulary. Masses are integers, so their sums are exact.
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
            // Each thread starts in a different bank. The block's size is a power of two.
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
        // Stop early if even the smallest weight that this bin could hold is needed.
        if (totals[digit] - missing < mass(__uint_as_float(floor >> 32))) break;
    }
    SPREAD(token, len)
        if (key(weights[token], token) < floor) weights[token] = 0.0f;
}

// Turns adjusted logits into unnormalised probabilities, of which the highest is 1. Tokens that
// min-p, top-k or top-p drop get 0.
DEVICE void to_sampling_weights(float* weights, u32 len, u32 best, const SamplingParams& sampling) {
    float highest = weights[best];
    __syncthreads();
    SPREAD(token, len) {
        float weight = expf((weights[token] - highest) * sampling.inverse_temperature);
        weights[token] = weight >= sampling.min_p ? weight : 0.0f;
    }
    _Pragma("unroll 1")
    for (u32 nucleus = 0; nucleus < 2; nucleus++)
        if (nucleus ? sampling.top_p < 1.0f : sampling.top_k > 0)
            keep_best(weights, len, nucleus ? 0 : sampling.top_k, sampling.top_p);
    __syncthreads();
}

// The token at the point `uniform` of the cumulative distribution. Each thread sums a run of
// tokens. Thread 0 then finds the run that holds the point, and the token within it.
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

// Runs an exponential race, and returns the winner. Each weight is replaced by its token's speed:
// the weight over the token's exponential random number.
DEVICE u32 race(float* weights, u32 len, const SamplingParams& sampling) {
    SPREAD(four, div_ceil(len, 4)) {
        u32 words[4];
        philox(sampling.race_key, four, words);
        UNROLL
        for (u32 i = 0; i < 4; i++) {
            u32 token = 4 * four + i;
            float uniform = fminf(((float)words[i] + 0.5f) * 0x1p-32f, 1.0f - 0x1p-24f);
            if (token < len) weights[token] /= -log1pf(-uniform);
        }
    }
    __syncthreads();
    return index_of(best_of(weights, len));
}

// The highest of the values other than that of `winner`, which is the highest of all, or `absent`
// if there is no other.
DEVICE float runner_up(const float* values, u32 len, u32 winner, float absent) {
    u64 second = best_of(values, len, rank(values[winner], winner));
    return second ? values[index_of(second)] : absent;
}
