// Normal noise, the same as random.rs gives. A block takes a row.
#include "philox.cuh"

struct Source {
    u32 key[2];
    float scale;
};

// The first of four Box-Muller candidates that is within three deviations.
DEVICE float truncated_normal(Source source, u32 index) {
    u32 words[4];
    philox(source.key, index, words);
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
        philox(source.key, four, words);
        UNROLL
        for (u32 i = 0; i < 4; i++) {
            float centred = (float)((int)words[i] >> 7 | 1) * 0x1p-24f * mass;
            if (4 * four + i < width)
                row_of(x, blockIdx.x, width)[4 * four + i] +=
                    source.scale * (factor * erfinvf(centred));
        }
    }
}
