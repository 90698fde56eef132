// Counter-based random numbers, the same as random.rs gives. A block takes a row.
#include "prelude.cuh"

struct Source {
    u32 key[2];
    float scale;
};

// Philox4x32-10, of the counter (index, 0, 0, 0).
DEVICE void philox(Source source, u32 index, u32 (&words)[4]) {
    u32 a = index, b = 0, c = 0, d = 0;
    UNROLL
    for (u32 round = 0; round < 10; round++) {
        u64 first = 0xD2511F53ull * a, second = 0xCD9E8D57ull * c;
        a = second >> 32 ^ b ^ source.key[0] + round * 0x9E3779B9u, b = second;
        c = first >> 32 ^ d ^ source.key[1] + round * 0xBB67AE85u, d = first;
    }
    words[0] = a, words[1] = b, words[2] = c, words[3] = d;
}

// The first of four Box-Muller candidates that is within three deviations.
DEVICE float truncated_normal(Source source, u32 index) {
    u32 words[4];
    philox(source, index, words);
    UNROLL
    for (u32 i = 0; i < 4; i += 2) {
        double radius = sqrt(-2.0 * log((words[i] + 0.5) * 0x1p-32)), sine, cosine;
        sincospi((words[i + 1] + 0.5) * 0x1p-31, &sine, &cosine);
        if (fabs(radius * cosine) <= 3.0) return radius * cosine;
        if (fabs(radius * sine) <= 3.0) return radius * sine;
    }
    return 0.0f;
}

KERNEL(256)
void noise(List<Source> sources, u32 width, float* out) {
    if (blockIdx.x >= sources.len()) return;
    Source source = sources[blockIdx.x];
    SPREAD(i, width)
        row_of(out, blockIdx.x, width)[i] =
            source.scale == 0.0f ? 0.0f : source.scale * truncated_normal(source, i);
}

// Adds normal noise, made by inverting the cumulative distribution. `mass` is the share of the
// distribution that truncation keeps.
KERNEL(256)
void perturb(List<Source> sources, float mass, float factor, u32 width, float* x) {
    if (blockIdx.x >= sources.len() || sources[blockIdx.x].scale == 0.0f) return;
    Source source = sources[blockIdx.x];
    SPREAD(four, div_ceil(width, 4)) {
        u32 words[4];
        philox(source, four, words);
        UNROLL
        for (u32 i = 0; i < 4; i++) {
            float centred = (float)((int)words[i] >> 7 | 1) * 0x1p-24f * mass;
            if (4 * four + i < width)
                row_of(x, blockIdx.x, width)[4 * four + i] +=
                    source.scale * (factor * erfinvf(centred));
        }
    }
}
