// Prepares heads for attention: normalises them, applies RoPE, and writes keys and values to the
// cache.
#include "cache.cuh"
#include "reduce.cuh"

constexpr u32 HEADS = 4;  // The heads that a block takes, with a warp for each.

// The cosine and sine of each pair of each row, once for all layers. A block takes a row.
KERNEL(WARP)
void find_rotations(List<u32> positions, List<float> frequencies, float amplitude,
                    float2* rotations) {
    if (blockIdx.x >= positions.len()) return;
    SPREAD(pair, frequencies.len()) {
        // The angle is rounded to f32, as it was in training.
        float angle = (float)positions[blockIdx.x] * frequencies[pair];
        double sine, cosine;
        sincospi(angle * 0.31830988618379067, &sine, &cosine);
        row_of(rotations, blockIdx.x, frequencies.len())[pair] =
            make_float2((float)cosine * amplitude, (float)sine * amplitude);
    }
}

struct Rope {
    const float2* rotations;
    u32 pairs;
    u32 interleaved;
};

// Values 2 * pair and 2 * pair + 1 of a head after RoPE, or zeros in its padding.
DEVICE float2 rotated(const Normalised& head, u32 size, Rope rope, u32 pair) {
    auto value = [&](u32 i) {
        if (i >= 2 * rope.pairs) return i < size ? head[i] : 0.0f;
        bool second = rope.interleaved ? i % 2 : i >= rope.pairs;
        u32 distance = rope.interleaved ? 1 : rope.pairs, first = second ? i - distance : i;
        float2 turn =
            row_of(rope.rotations, blockIdx.x, rope.pairs)[rope.interleaved ? i / 2 : first];
        float a = head[first], b = head[first + distance];
        return second ? b * turn.x + a * turn.y : a * turn.x - b * turn.y;
    };
    return make_float2(value(2 * pair), value(2 * pair + 1));
}

DEVICE Normalised head_of(const float* qkv, Cache cache, u32 head, Norm norm) {
    u32 size = cache.head_size, width = (cache.query_heads + 2 * cache.kv_heads) * size;
    return normalised<Warp>(row_of(qkv, blockIdx.x, width) + head * size, size, norm);
}

// Writes keys and values to their slots. A warp takes one KV head's key, or its value, in one row.
KERNEL(HEADS* WARP)
void store_kv(const float* qkv, List<u32> slot_mapping, Norm norm, Rope rope, Cache cache) {
    u32 strip = blockIdx.y * HEADS + threadIdx.x / WARP;
    if (blockIdx.x >= slot_mapping.len() || strip >= 2 * cache.kv_heads ||
        slot_mapping[blockIdx.x] == NONE)
        return;
    if (strip % 2) norm = {}, rope = {};
    Normalised head =
        head_of(qkv, cache, cache.query_heads + strip % 2 * cache.kv_heads + strip / 2, norm);
    u8* entry = cache.entry(strip, slot_mapping[blockIdx.x]);
    for (u32 pair = Warp::member(); pair < cache.entry_len / 2; pair += WARP)
        cache.store(entry, pair, rotated(head, cache.head_size, rope, pair));
}

// Normalises and rotates the queries, a warp for each head of each row. They are padded as cache
// entries are, and stay in f32.
KERNEL(HEADS* WARP)
void place_queries(const float* qkv, Count rows, Norm norm, Rope rope, Cache cache,
                   float2* queries) {
    u32 index = blockIdx.y * HEADS + threadIdx.x / WARP;
    if (blockIdx.x >= rows.len() || index >= cache.query_heads) return;
    Normalised head = head_of(qkv, cache, index, norm);
    float2* query = row_of(queries, blockIdx.x * cache.query_heads + index, cache.entry_len / 2);
    for (u32 pair = Warp::member(); pair < cache.entry_len / 2; pair += WARP)
        query[pair] = rotated(head, cache.head_size, rope, pair);
}
