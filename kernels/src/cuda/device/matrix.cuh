// How the operands of a matmul lie in memory. matrix.rs packs the weights, and stage.cu the inputs.
//
// Inputs are cut into *groups* of 32. Weights are cut into *strips* of 16 outputs, and rows of
// activations into *octets*. A strip or an octet holds one *block* for each group, end to end, and
// a block is in the order in which a warp reads it. So copies are linear, and no two lanes' loads
// from shared memory ever meet in a bank.
//
//   format   block of a strip                          block of an octet
//   f32      [input / 4][output][input % 4]            [input / 4][row][input % 4]
//   bf16     [output][input]                           [row][input]
//   int8/4   [output][input], then the bf16 scales     as bf16
//
// Codes are offset by half their range. Word g of the scales holds those of outputs g and g + 8.
// In a gated matrix, output g of a strip is the gate of output g + 8.
#pragma once

#include "prelude.cuh"

constexpr u32 GROUP = 32, STRIP = 16, OCTET = 8;

// A weight format, whose value is the number of bits in a weight.
enum Format : u32 { INT4 = 4, INT8 = 8, BF16 = 16, F32 = 32 };

DEVICE constexpr u32 value_bytes(Format format) { return STRIP * GROUP * format / 8; }
DEVICE constexpr u32 strip_bytes(Format format) {
    return value_bytes(format) + (format < BF16 ? 2 * STRIP : 0);
}
DEVICE constexpr u32 octet_bytes(Format format) { return OCTET * GROUP * (format == F32 ? 4 : 2); }

struct Matrix {
    const u8* strips;
    const float* bias;  // In the order of the stacked rows, or null.
};

// The rows of a matmul that one block takes. In a grouped matmul, each tile has its own weights.
struct Tile {
    Matrix matrix;
    u32 rows, unused;
};

// The signed value of the `index`th code in a word. Putting a code into the mantissa of 2^23 gives
// the float 2^23 + code, with no conversion instruction.
DEVICE float code(u32 word, u32 index, u32 bits) {
    float offset = __uint_as_float(0x4b000000u | (word >> index * bits & (1u << bits) - 1));
    return offset - (8388608.0f + (1u << bits - 1));
}

// The orthogonal Hadamard transform of groups that lie across eight lanes each. Quantised weights
// were rotated by it, and it is its own inverse.
DEVICE void rotate_group(float (&v)[4]) {
    float a = v[0] + v[1], b = v[0] - v[1], c = v[2] + v[3], d = v[2] - v[3];
    v[0] = a + c, v[1] = b + d, v[2] = a - c, v[3] = b - d;
    UNROLL
    for (u32 i = 0; i < 4; i++) {
        UNROLL
        for (u32 distance = 1; distance < 8; distance *= 2) {
            float other = __shfl_xor_sync(ALL_LANES, v[i], distance);
            v[i] = threadIdx.x & distance ? other - v[i] : v[i] + other;
        }
        v[i] *= 0.17677669529663687f;  // 32^(-1/2)
    }
}
