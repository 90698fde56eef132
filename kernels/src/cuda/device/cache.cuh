// The KV pool. Within a page the order is layer, head, keys then values, slot.
#pragma once

#include "prelude.cuh"

// The low bits of a slot are its index in the page, as in `KvSlot::INDEX_BITS`.
constexpr u32 INDEX_BITS = 10;

// One layer's part of the pool. An *entry* is one head's key or value, padded with zeros.
struct Cache {
    u8* layer;  // Within the first page.
    u64 page_bytes;
    u32 slots;        // In a page.
    u32 entry_len;    // A multiple of 16.
    u32 value_bytes;  // 2 or 4.
    u32 query_heads, kv_heads, head_size;

    DEVICE u32 entry_bytes() const { return entry_len * value_bytes; }

    // Head h has its keys in strip 2h, and its values in the next.
    DEVICE u8* entry(u32 strip, u32 slot) const {
        return layer + (slot >> INDEX_BITS) * page_bytes +
               (u64)(strip * slots + (slot & ((1 << INDEX_BITS) - 1))) * entry_bytes();
    }

    DEVICE float2 load(const u8* entry, u32 pair) const {
        if (value_bytes == 4) return ((const float2*)entry)[pair];
        u32 word = ((const u32*)entry)[pair];
        return make_float2(low_bf16(word), high_bf16(word));
    }

    DEVICE void store(u8* entry, u32 pair, float2 values) const {
        if (value_bytes == 4) ((float2*)entry)[pair] = values;
        else ((u32*)entry)[pair] = pack_bf16(values.x, values.y);
    }
};
