// Counter-based random numbers, the same as random.rs gives.
#pragma once

#include "prelude.cuh"

// Philox4x32-10, of the counter (index, 0, 0, 0).
DEVICE void philox(const u32 (&key)[2], u32 index, u32 (&words)[4]) {
    u32 a = index, b = 0, c = 0, d = 0;
    UNROLL
    for (u32 round = 0; round < 10; round++) {
        u64 first = 0xD2511F53ull * a, second = 0xCD9E8D57ull * c;
        a = second >> 32 ^ b ^ key[0] + round * 0x9E3779B9u, b = second;
        c = first >> 32 ^ d ^ key[1] + round * 0xBB67AE85u, d = first;
    }
    words[0] = a, words[1] = b, words[2] = c, words[3] = d;
}
