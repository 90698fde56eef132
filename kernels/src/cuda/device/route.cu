// What surrounds a grouped product: choosing experts, sorting rows by choice, and adding up.
#include "matrix.cuh"

struct Choice {
    u32 member;
    float weight;
};

// Each row's `active` best members, with the softmax of their scores. A thread takes a row.
KERNEL(WARP)
void choose(const float* scores, Count rows, u32 members, u32 active, Choice* choices) {
    u32 row = blockIdx.x * WARP + threadIdx.x;
    if (row >= rows.len()) return;
    const float* own = row_of(scores, row, members);
    Choice* chosen = row_of(choices, row, active);
    u64 last = ~0ull;
    float highest = 0.0f, total = 0.0f;
    for (u32 i = 0; i < active; i++) {
        u64 best = 0;
        for (u32 member = 0; member < members; member++) {
            u64 candidate = rank(own[member], member);
            if (candidate < last && candidate > best) best = candidate;
        }
        last = best;
        if (i == 0) highest = own[index_of(best)];
        chosen[i] = {index_of(best), expf(own[index_of(best)] - highest)};
        total += chosen[i].weight;
    }
    for (u32 i = 0; i < active; i++) chosen[i].weight /= total;
}

struct Member {
    Matrix first, second;
};

// Gives each choice a *place* in a tile of its member. `tiles` gets `capacity` tiles for the first
// product, then as many for the second. One block does it all, a thread to a member.
KERNEL(256)
void sort_choices(const Choice* choices, Count rows, u32 active, List<Member> members,
                  u32 tile_rows, u32 capacity, Tile* tiles, u32* sources, u32* places) {
    DYNAMIC_SHARED(shared);
    u32 *counts = (u32*)shared, len = rows.len() * active;
    SPREAD(member, members.len()) {
        u32 count = 0;
        for (u32 i = 0; i < len; i++) count += choices[i].member == member;
        counts[member] = count;
    }
    SPREAD(tile, 2 * capacity) tiles[tile] = {};
    SPREAD(place, capacity * tile_rows) sources[place] = NONE;
    __syncthreads();

    SPREAD(member, members.len()) {
        u32 tile = 0;
        for (u32 before = 0; before < member; before++) tile += div_ceil(counts[before], tile_rows);
        for (u32 i = 0, place = tile * tile_rows; i < len; i++) {
            if (choices[i].member != member) continue;
            sources[place] = i / active;
            places[i] = place++;
        }
        for (u32 done = 0; done < counts[member]; done += tile_rows, tile++) {
            tiles[tile] = {members[member].first, min(tile_rows, counts[member] - done)};
            tiles[capacity + tile] = {members[member].second, tiles[tile].rows};
        }
    }
}

// Adds a row's choices to it, best first. A block takes a row.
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
