// The mean of some slots' keys and values.
#include "cache.cuh"

// Writes the mean of the other `slots` to the last one. A block takes one head's keys, or its
// values, in one layer.
KERNEL(WARP)
void average_kv(List<u32> slots, Cache cache) {
    u32 sources = slots.len() - 1;
    SPREAD(pair, cache.entry_len / 2) {
        float2 sum = make_float2(0.0f, 0.0f);
        for (u32 i = 0; i < sources; i++) {
            float2 values = cache.load(cache.entry(blockIdx.x, slots[i]), pair);
            sum = make_float2(sum.x + values.x, sum.y + values.y);
        }
        cache.store(cache.entry(blockIdx.x, slots[sources]), pair,
                    make_float2(sum.x / sources, sum.y / sources));
    }
}
