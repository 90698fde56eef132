// Paged attention with an online softmax.
//
// A block takes some queries of one sequence that share a KV head: neighbouring rows, the query
// heads of one group, or both. So that one row with a long history still fills a GPU, its keys are
// dealt in chunks to up to eight *parts*, each with its own block, and `merge_parts` joins their
// results. Chunks and tiles begin at fixed key indices, and a tile beyond a query's limit leaves
// that query's sums as they were, so no query's arithmetic depends on the others.
#include "cache.cuh"
#include "reduce.cuh"

constexpr u32 THREADS = 128, TILE = 32, CHUNK = 256, PARTS = 8;

// The queries of one block. Query `row * group + i` is the `i`th of a row's query heads that share
// a KV head.
struct Item {
    u32 first, count;
    u32 runs;     // Where the sequence's runs begin.
    u32 longest;  // The most keys that one of the queries sees.
};

// The slots of 16 keys. They are usually consecutive, and then only the first is stored, which
// keeps the descriptor small.
struct Run {
    u32 first;
    u32 listed;  // `NONE` if the slots are consecutive, or else where `scattered_slots` lists them.
};

struct Batch {
    List<Item> items;
    List<Run> runs;
    List<u32> scattered_slots, key_limits;
    const float* queries;
    // With several parts, each part's sums, followed by its highest score and its softmax total.
    float* partials;
    float* out;
    float scale;
};

// The state of one block. The grid is items, by KV heads, by parts.
struct Work {
    Batch batch;
    Cache cache;
    Item item;
    u8* ring;  // Two tiles, each of keys and then values.

    // Bytes between keys in shared memory: 16 more than an entry, so that neighbouring keys start
    // in different banks.
    DEVICE u32 stride() const { return cache.entry_bytes() + 16; }
    DEVICE u8* keys(u32 tile) const { return ring + tile % 2 * 2 * TILE * stride(); }
    DEVICE u8* values(u32 tile) const { return keys(tile) + TILE * stride(); }

    DEVICE static u32 first_key(u32 tile) {
        return (tile / (CHUNK / TILE) * PARTS + blockIdx.z) * CHUNK + tile % (CHUNK / TILE) * TILE;
    }

    // The batch-wide number of the item's `query`th query. An index past the end gives the last
    // query.
    DEVICE u32 number(u32 query) const { return item.first + min(query, item.count - 1); }
    DEVICE u32 group() const { return cache.query_heads / cache.kv_heads; }
    DEVICE u32 limit(u32 query) const { return batch.key_limits[number(query) / group()]; }
    DEVICE u32 head(u32 query) const {
        return number(query) / group() * cache.query_heads + blockIdx.y * group() +
               number(query) % group();
    }

    DEVICE u32 slot_of(u32 key) const {
        Run run = batch.runs[item.runs + key / 16];
        return run.listed == NONE ? run.first + key % 16
                                  : batch.scattered_slots[run.listed + key % 16];
    }

    // Starts to copy a tile to shared memory. Places past the last key get a copy of it, so that a
    // tile never holds memory that was not written.
    DEVICE void fetch(u32 tile) const {
        for (u32 key = threadIdx.x / 8; key < TILE && first_key(tile) < item.longest;
             key += THREADS / 8) {
            u32 slot = slot_of(min(first_key(tile) + key, item.longest - 1));
            const u8 *k = cache.entry(2 * blockIdx.y, slot),
                     *v = cache.entry(2 * blockIdx.y + 1, slot);
            for (u32 byte = threadIdx.x % 8 * 16; byte < cache.entry_bytes(); byte += 8 * 16) {
                copy_async(keys(tile) + key * stride() + byte, k + byte);
                copy_async(values(tile) + key * stride() + byte, v + byte);
            }
        }
        commit_copies();
    }

    // Waits for a tile to arrive, and starts to copy the next. Returns false if there is no such
    // tile.
    DEVICE bool arrive(u32 tile) const {
        if (first_key(tile) >= item.longest) return false;
        if (tile == 0) fetch(0);
        await_copies<0>();
        __syncthreads();
        fetch(tile + 1);
        return true;
    }

    DEVICE void emit(u32 head, u32 index, float sum, float highest, float total) const {
        if (index >= cache.head_size) return;
        if (!batch.partials) {
            row_of(batch.out, head, cache.head_size)[index] = sum / total;
            return;
        }
        float* partial = row_of(batch.partials, head * gridDim.z + blockIdx.z, cache.head_size + 2);
        partial[index] = sum;
        if (index == 0) partial[cache.head_size] = highest, partial[cache.head_size + 1] = total;
    }
};

// Splits two floats into a bf16 pair and a second pair that holds the rounding error. Queries and
// softmax weights thus keep 16 bits of precision through the tensor cores, and only the cache is
// rounded, as on the CPU.
DEVICE void split(float a, float b, u32& coarse, u32& fine) {
    coarse = pack_bf16(a, b);
    fine = pack_bf16(a - low_bf16(coarse), b - high_bf16(coarse));
}

// Attention over a bf16 cache, on the tensor cores. A warp takes 16 queries, of which each lane has
// two. Entries have at most 16 * `STEPS` values.
template <u32 STEPS>
DEVICE void attend_tensor(Batch batch, Cache cache) {
    DYNAMIC_SHARED(ring);
    if (blockIdx.x >= batch.items.len()) return;
    Work work = {batch, cache, batch.items[blockIdx.x], ring};
    if (work.first_key(0) >= work.item.longest) return;
    u32 lane = Warp::member(), q = lane % 4, first = threadIdx.x / WARP * 16,
        steps = cache.entry_len / 16;
    u32 own[2] = {first + lane / 4, first + lane / 4 + 8},
        key_limits[2] = {work.limit(own[0]), work.limit(own[1])};
    bool busy = first < work.item.count;

    uint4 coarse[STEPS] = {}, fine[STEPS] = {};
    const float2* upper =
        (const float2*)row_of(batch.queries, work.head(own[0]), cache.entry_len) + q;
    const float2* lower =
        (const float2*)row_of(batch.queries, work.head(own[1]), cache.entry_len) + q;
    UNROLL
    for (u32 s = 0; s < STEPS; s++) {
        if (s >= steps || !busy) continue;
        split(upper[8 * s].x, upper[8 * s].y, coarse[s].x, fine[s].x);
        split(lower[8 * s].x, lower[8 * s].y, coarse[s].y, fine[s].y);
        split(upper[8 * s + 4].x, upper[8 * s + 4].y, coarse[s].z, fine[s].z);
        split(lower[8 * s + 4].x, lower[8 * s + 4].y, coarse[s].w, fine[s].w);
    }

    float sums[2 * STEPS][4] = {}, highest[2] = {-LARGEST, -LARGEST}, totals[2] = {};
    for (u32 tile = 0; work.arrive(tile); tile++) {
        if (!busy) continue;
        float scores[TILE / 8][4] = {};
        const u8* keys =
            work.keys(tile) + (lane / 16 * 8 + lane % 8) * work.stride() + lane / 8 % 2 * 16;
        UNROLL
        for (u32 s = 0; s < STEPS; s++) {
            UNROLL
            for (u32 j = 0; j < TILE / 16; j++) {
                if (s >= steps) continue;
                uint4 k = load_matrices(keys + 16 * j * work.stride() + 32 * s);
                mma(scores[2 * j], fine[s], k.x, k.y), mma(scores[2 * j + 1], fine[s], k.z, k.w);
                mma(scores[2 * j], coarse[s], k.x, k.y),
                    mma(scores[2 * j + 1], coarse[s], k.z, k.w);
            }
        }

        UNROLL
        for (u32 r = 0; r < 2; r++) {
            float before = highest[r];
            UNROLL
            for (u32 i = 0; i < TILE / 4; i++) {
                float& score = scores[i / 2][2 * r + i % 2];
                bool seen = work.first_key(tile) + i / 2 * 8 + 2 * q + i % 2 < key_limits[r];
                score = seen ? score * batch.scale : MINUS_INFINITY;
                highest[r] = fmaxf(highest[r], score);
            }
            highest[r] = Lanes<4>::reduce<Max>(highest[r]);
            float decay = expf(before - highest[r]);
            totals[r] *= decay;
            UNROLL
            for (u32 i = 0; i < 4 * STEPS; i++) sums[i / 2][2 * r + i % 2] *= decay;
            UNROLL
            for (u32 i = 0; i < TILE / 4; i++) {
                float& score = scores[i / 2][2 * r + i % 2];
                totals[r] += score = expf(score - highest[r]);
            }
        }

        const u8* values = work.values(tile) + lane % 16 * work.stride() + lane / 16 * 16;
        UNROLL
        for (u32 j = 0; j < TILE / 16; j++) {
            uint4 weights, rest;
            split(scores[2 * j][0], scores[2 * j][1], weights.x, rest.x);
            split(scores[2 * j][2], scores[2 * j][3], weights.y, rest.y);
            split(scores[2 * j + 1][0], scores[2 * j + 1][1], weights.z, rest.z);
            split(scores[2 * j + 1][2], scores[2 * j + 1][3], weights.w, rest.w);
            UNROLL
            for (u32 s = 0; s < STEPS; s++) {
                if (s >= steps) continue;
                uint4 v = load_transposed(values + 16 * j * work.stride() + 32 * s);
                mma(sums[2 * s], rest, v.x, v.y), mma(sums[2 * s + 1], rest, v.z, v.w);
                mma(sums[2 * s], weights, v.x, v.y), mma(sums[2 * s + 1], weights, v.z, v.w);
            }
        }
    }

    if (!busy) return;
    UNROLL
    for (u32 r = 0; r < 2; r++) totals[r] = Lanes<4>::reduce<Sum>(totals[r]);
    UNROLL
    for (u32 r = 0; r < 2; r++) {
        if (own[r] >= work.item.count) continue;
        u32 head = work.head(own[r]);
        UNROLL
        for (u32 i = 0; i < 4 * STEPS; i++)
            work.emit(head, i / 2 * 8 + 2 * q + i % 2, sums[i / 2][2 * r + i % 2], highest[r],
                      totals[r]);
    }
}

// Attention over an f32 cache. Eight threads take a query: each scores every eighth key, and sums
// every eighth `float4` of the values.
DEVICE void attend_plain(Batch batch, Cache cache) {
    constexpr u32 TEAM = 8, FOURS = 128 / 4 / TEAM, PADDED = TILE + TEAM;
    DYNAMIC_SHARED(ring);
    SHARED(float, all_scores, THREADS / TEAM * PADDED);
    SHARED(float, all_weights, THREADS / TEAM * PADDED);
    if (blockIdx.x >= batch.items.len()) return;
    Work work = {batch, cache, batch.items[blockIdx.x], ring};
    if (work.first_key(0) >= work.item.longest) return;
    u32 own = threadIdx.x / TEAM, member = threadIdx.x % TEAM, fours = cache.entry_len / 4;
    bool busy = own < work.item.count;
    u32 limit = busy ? work.limit(own) : 0, head = work.head(own);
    const float4* query = (const float4*)row_of(batch.queries, head, cache.entry_len);
    float *scores = all_scores + own * PADDED, *weights = all_weights + own * PADDED;

    float sums[FOURS][4] = {}, highest = -LARGEST, total = 0.0f;
    for (u32 tile = 0; work.arrive(tile); tile++) {
        u32 seen = min(TILE, limit - min(limit, work.first_key(tile)));
        for (u32 key = member; key < seen; key += TEAM) {
            const float4* entry = (const float4*)(work.keys(tile) + key * work.stride());
            float score = 0.0f;
            for (u32 i = 0; i < fours; i++) {
                float4 a = query[i], b = entry[i];
                score = fmaf(a.w, b.w, fmaf(a.z, b.z, fmaf(a.y, b.y, fmaf(a.x, b.x, score))));
            }
            scores[key] = score * batch.scale;
        }
        __syncthreads();

        float before = highest;
        for (u32 key = 0; key < seen; key++) highest = fmaxf(highest, scores[key]);
        for (u32 key = member; key < seen; key += TEAM) weights[key] = expf(scores[key] - highest);
        __syncthreads();

        float decay = expf(before - highest);
        total *= decay;
        UNROLL
        for (u32 i = 0; i < 4 * FOURS; i++) sums[i / 4][i % 4] *= decay;
        for (u32 key = 0; key < seen; key++) {
            const float4* entry = (const float4*)(work.values(tile) + key * work.stride());
            float weight = weights[key];
            total += weight;
            UNROLL
            for (u32 i = 0; i < FOURS; i++) {
                if (i * TEAM + member >= fours) continue;
                float4 v = entry[i * TEAM + member];
                sums[i][0] = fmaf(weight, v.x, sums[i][0]),
                sums[i][1] = fmaf(weight, v.y, sums[i][1]);
                sums[i][2] = fmaf(weight, v.z, sums[i][2]),
                sums[i][3] = fmaf(weight, v.w, sums[i][3]);
            }
        }
    }

    if (!busy) return;
    UNROLL
    for (u32 i = 0; i < 4 * FOURS; i++)
        work.emit(head, (i / 4 * TEAM + member) * 4 + i % 4, sums[i / 4][i % 4], highest, total);
}

#define ATTEND(name, body)                                                                       \
    KERNEL(THREADS)                                                                              \
    void name(List<Item> items, List<Run> runs, List<u32> scattered_slots, List<u32> key_limits, \
              const float* queries, float* partials, float* out, float scale, Cache cache) {     \
        body({items, runs, scattered_slots, key_limits, queries, partials, out, scale}, cache);  \
    }

ATTEND(attend_f32, attend_plain)
ATTEND(attend_bf16_64, attend_tensor<4>)
ATTEND(attend_bf16_128, attend_tensor<8>)

// Joins the parts' partial softmaxes. The grid is rows by heads. For a row that used one part, this
// gives the same bits as the division in `emit`.
KERNEL(THREADS)
void merge_parts(const float* partials, List<u32> key_limits, u32 parts, u32 size, float* out) {
    if (blockIdx.x >= key_limits.len() || threadIdx.x >= size) return;
    u32 head = blockIdx.x * gridDim.y + blockIdx.y,
        used = min(parts, div_ceil(key_limits[blockIdx.x], CHUNK));
    float highest = -LARGEST, sum = 0.0f, total = 0.0f;
    for (u32 part = 0; part < used; part++)
        highest = fmaxf(highest, row_of(partials, head * parts + part, size + 2)[size]);
    for (u32 part = 0; part < used; part++) {
        const float* partial = row_of(partials, head * parts + part, size + 2);
        float weight = expf(partial[size] - highest);
        sum = fmaf(weight, partial[threadIdx.x], sum);
        total = fmaf(weight, partial[size + 1], total);
    }
    row_of(out, head, size)[threadIdx.x] = sum / total;
}
