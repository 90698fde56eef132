// The steps around a grouped matmul: choosing each row's experts, sorting the rows by expert, and
// adding up the experts' outputs.
#include "matrix.cuh"

struct Choice {
    u32 expert;
    float weight;
};

// Chooses each row's `active` best experts, weighted by the softmax of their scores. A thread takes
// a row.
KERNEL(WARP)
void choose(const float* scores, Count rows, u32 experts, u32 active, Choice* choices) {
    u32 row = blockIdx.x * WARP + threadIdx.x;
    if (row >= rows.len()) return;
    const float* own = row_of(scores, row, experts);
    Choice* chosen = row_of(choices, row, active);
    u64 last = ~0ull;
    float highest = 0.0f, total = 0.0f;
    for (u32 i = 0; i < active; i++) {
        u64 best = 0;
        for (u32 expert = 0; expert < experts; expert++) {
            u64 candidate = rank(own[expert], expert);
            if (candidate < last && candidate > best) best = candidate;
        }
        last = best;
        if (i == 0) highest = own[index_of(best)];
        chosen[i] = {index_of(best), expf(own[index_of(best)] - highest)};
        total += chosen[i].weight;
    }
    for (u32 i = 0; i < active; i++) chosen[i].weight /= total;
}

struct Expert {
    Matrix first, second;
};

// Sorts the choices by expert. Each gets a *place*: a row of one of its expert's tiles. `places`
// maps choices to places, and `sources` maps places to batch rows. `tiles` gets `capacity` tiles
// for the first matmul, then as many for the second. One block does it all, with a thread for each
// expert.
KERNEL(256)
void sort_choices(const Choice* choices, Count rows, u32 active, List<Expert> experts,
                  u32 tile_rows, u32 capacity, Tile* tiles, u32* sources, u32* places) {
    DYNAMIC_SHARED(shared);
    u32 *counts = (u32*)shared, len = rows.len() * active;
    SPREAD(expert, experts.len()) {
        u32 count = 0;
        for (u32 i = 0; i < len; i++) count += choices[i].expert == expert;
        counts[expert] = count;
    }
    SPREAD(tile, 2 * capacity) tiles[tile] = {};
    SPREAD(place, capacity * tile_rows) sources[place] = NONE;
    __syncthreads();

    SPREAD(expert, experts.len()) {
        u32 tile = 0;
        for (u32 before = 0; before < expert; before++) tile += div_ceil(counts[before], tile_rows);
        for (u32 i = 0, place = tile * tile_rows; i < len; i++) {
            if (choices[i].expert != expert) continue;
            sources[place] = i / active;
            places[i] = place++;
        }
        for (u32 done = 0; done < counts[expert]; done += tile_rows, tile++) {
            tiles[tile] = {experts[expert].first, min(tile_rows, counts[expert] - done)};
            tiles[capacity + tile] = {experts[expert].second, tiles[tile].rows};
        }
    }
}

// Adds the weighted outputs of a row's experts to that row of `out`, best expert first. A block
// takes a row.
KERNEL(256)
void combine(const float* x, const Choice* choices, const u32* places, Count rows, u32 active,
             u32 width, float* out, u32 stride) {
    if (blockIdx.x >= rows.len()) return;
    for (u32 choice = blockIdx.x * active; choice < (blockIdx.x + 1) * active; choice++) {
        const float* source = row_of(x, places[choice], width);
        float weight = choices[choice].weight;
        SPREAD(i, width) row_of(out, blockIdx.x, stride)[i] += weight * source[i];
    }
}
