// Matrix products, plain or grouped, with bias, gated activation and residual sum.
//
// Weights are the tensor cores' left operand, so that a batch of few rows wastes little of the
// right operand's eight columns. The inputs of a matrix are cut into *slices* by its shape alone,
// and an output is the sum of its slices' sums in order. With many rows one block takes all the
// slices. With few, each slice gets a block (split-K) and `sum_slices` adds them. The bits are the
// same either way.
#include "matrix.cuh"

constexpr u32 WARPS = 4, THREADS = WARPS * WARP;

struct Shape {
    u32 groups;
    u32 slice;    // Groups in a slice.
    u32 strips;   // An even number.
    u32 outputs;  // After gating.
    u32 gated;
};

enum Activation : u32 { IDENTITY, RELU, SIGMOID, SILU, GELU, GELU_TANH };

struct Output {
    float* out;
    const float* addend;  // With a column for each stacked row, or null.
    Activation activation;
    u32 accumulate;
};

DEVICE float activate(Activation activation, float x) {
    if (activation == IDENTITY) return x;
    if (activation == RELU) return x < 0.0f ? 0.0f : x;
    if (activation == GELU) return 0.5f * x * (1.0f + erff(x * 0.70710678118654752f));
    // (1 + tanh u) / 2 is sigmoid(2u).
    float logit =
        activation == GELU_TANH ? 1.5957691216057308f * x * fmaf(0.044715f * x, x, 1.0f) : x;
    return (activation == SIGMOID ? 1.0f : x) / (1.0f + expf(-logit));
}

// Applies the epilogue to outputs g and g + 8 of a strip, and writes them. `pair` is 8 * strip + g.
// This is not inlined, because a copy for each of a thread's sums would be most of the code.
OUTLINED void emit(float* out, const float* addend, const float* bias, Activation activation,
                   u32 accumulate, u32 outputs, u32 gated, u32 pair, float first, float second) {
    auto linear = [&](float sum, u32 stacked) {
        if (bias) sum += bias[stacked];
        return addend ? sum + addend[stacked] : sum;
    };
    auto write = [&](u32 output, float value) {
        out[output] = accumulate ? out[output] + value : value;
    };
    u32 output = gated ? pair : pair / 8 * STRIP + pair % 8;
    if (output >= outputs) return;
    float value = activate(activation, linear(first, output));
    write(output, gated ? value * linear(second, outputs + output) : value);
    if (!gated && output + 8 < outputs)
        write(output + 8, activate(activation, linear(second, output + 8)));
}

DEVICE void emit(Output to, Shape shape, const float* bias, u32 row, u32 pair, float2 sums) {
    const float* addend =
        to.addend ? row_of(to.addend, row, shape.outputs << shape.gated) : nullptr;
    emit(row_of(to.out, row, shape.outputs), addend, bias, to.activation, to.accumulate,
         shape.outputs, shape.gated, pair, sums.x, sums.y);
}

DEVICE Tile tile_at(u32 index, u32 size, Count rows, Matrix matrix, const Tile* tiles) {
    if (tiles) return tiles[index];
    return {matrix, min(size, rows.len() - min(rows.len(), index * size))};
}

// Loads eight neighbouring weights of one output as bf16, which holds every integer code exactly.
// The tensor cores may get a group's inputs in any order, as long as both operands use the same.
template <Format FORMAT>
DEVICE uint4 eight_weights(const u8* block, u32 index) {
    if constexpr (FORMAT == BF16) {
        return ((const uint4*)block)[index];
    } else {
        auto pair = [](u32 word, u32 first) {
            return __float_as_uint(code(word, first, FORMAT)) >> 16 |
                   __float_as_uint(code(word, first + 1, FORMAT));
        };
        if constexpr (FORMAT == INT8) {
            uint2 words = ((const uint2*)block)[index];
            return make_uint4(pair(words.x, 0), pair(words.x, 2), pair(words.y, 0),
                              pair(words.y, 2));
        } else {
            u32 word = ((const u32*)block)[index];
            return make_uint4(pair(word, 0), pair(word, 2), pair(word, 4), pair(word, 6));
        }
    }
}

// Adds one group to a warp's sums, on the tensor cores.
template <Format FORMAT, u32 STRIPS, u32 OCTETS>
DEVICE void multiply(float (&sums)[STRIPS][OCTETS][4], const u8* weights, const u8* x, u32 rows) {
    u32 lane = threadIdx.x % WARP, scales[STRIPS];
    uint4 a[STRIPS][2];
    UNROLL
    for (u32 s = 0; s < STRIPS; s++) {
        const u8* block = weights + s * strip_bytes(FORMAT);
        uint4 upper = eight_weights<FORMAT>(block, lane),
              lower = eight_weights<FORMAT>(block, WARP + lane);
        a[s][0] = make_uint4(upper.x, lower.x, upper.y, lower.y);
        a[s][1] = make_uint4(upper.z, lower.z, upper.w, lower.w);
        scales[s] = FORMAT < BF16 ? ((const u32*)(block + value_bytes(FORMAT)))[lane / 4] : 0;
    }
    UNROLL
    for (u32 o = 0; o < OCTETS; o++) {
        if (o * OCTET >= rows) continue;
        uint4 b = ((const uint4*)x)[o * WARP + lane];
        UNROLL
        for (u32 s = 0; s < STRIPS; s++) {
            float unscaled[4] = {};
            float (&c)[4] = FORMAT < BF16 ? unscaled : sums[s][o];
            mma(c, a[s][0], b.x, b.y);
            mma(c, a[s][1], b.z, b.w);
            if constexpr (FORMAT < BF16) {
                UNROLL
                for (u32 i = 0; i < 4; i++)
                    sums[s][o][i] = fmaf(c[i], i < 2 ? low_bf16(scales[s]) : high_bf16(scales[s]),
                                         sums[s][o][i]);
            }
        }
    }
}

// As `multiply`, with the same sums in the same lanes, but in full f32, which tensor cores do not
// have.
template <u32 STRIPS, u32 OCTETS>
DEVICE void multiply_f32(float (&sums)[STRIPS][OCTETS][4], const float4* weights, const float4* x,
                         u32 rows) {
    u32 g = threadIdx.x % WARP / 4, row = threadIdx.x % 4 * 2;
    if (row >= rows) return;
    _Pragma("unroll 1")
    for (u32 chunk = 0; chunk < GROUP / 4; chunk++) {
        float4 w[STRIPS][2];
        UNROLL
        for (u32 i = 0; i < 2 * STRIPS; i++)
            w[i / 2][i % 2] = weights[(i / 2 * (GROUP / 4) + chunk) * STRIP + i % 2 * 8 + g];
        UNROLL
        for (u32 o = 0; o < OCTETS; o++) {
            if (o * OCTET >= rows) continue;
            const float4* pair = x + (o * (GROUP / 4) + chunk) * OCTET + row;
            float4 inputs[2] = {pair[0], pair[1]};
            UNROLL
            for (u32 i = 0; i < 4 * STRIPS; i++) {
                float4 a = w[i / 4][i / 2 % 2], b = inputs[i % 2];
                float& sum = sums[i / 4][o][i % 4];
                sum = fmaf(a.w, b.w, fmaf(a.z, b.z, fmaf(a.y, b.y, fmaf(a.x, b.x, sum))));
            }
        }
    }
}

// Starts to copy one block each from `count` strips or octets, which are `groups` blocks long.
template <u32 BYTES, u32 MOST>
DEVICE void fetch_blocks(u8* to, const u8* from, u32 count, u32 groups) {
    UNROLL
    for (u32 start = 0; start < MOST * BYTES; start += 16 * THREADS) {
        u32 byte = start + 16 * threadIdx.x;
        if (byte < count * BYTES)
            copy_async(to + byte, from + byte / BYTES * groups * BYTES + byte % BYTES);
    }
}

// The grid is tiles of rows, by panels of `WARPS * STRIPS` strips, by slices if there are
// `partials`. Groups pass through a ring of `STAGES` buffers, so that several are always on their
// way.
template <Format FORMAT, u32 STRIPS, u32 OCTETS, u32 STAGES>
DEVICE void product(const u8* octets, Count rows, Matrix matrix, const Tile* tiles, Shape shape,
                    Output to, float2* partials) {
    constexpr u32 PANEL = WARPS * STRIPS, WEIGHTS = strip_bytes(FORMAT),
                  INPUTS = octet_bytes(FORMAT);
    constexpr u32 STAGE = PANEL * WEIGHTS + OCTETS * INPUTS;
    DYNAMIC_SHARED(ring);

    Tile tile = tile_at(blockIdx.x, OCTETS * OCTET, rows, matrix, tiles);
    if (tile.rows == 0) return;
    u32 strips = min(PANEL, shape.strips - blockIdx.y * PANEL), own = threadIdx.x / WARP * STRIPS;
    u32 begin = blockIdx.z * shape.slice,
        end = partials ? min(begin + shape.slice, shape.groups) : shape.groups;
    const u8* weights = tile.matrix.strips + (u64)blockIdx.y * PANEL * shape.groups * WEIGHTS;
    const u8* inputs = octets + (u64)blockIdx.x * OCTETS * shape.groups * INPUTS;
    auto fetch = [&](u32 group) {
        if (group < end) {
            u8* stage = ring + group % STAGES * STAGE;
            fetch_blocks<WEIGHTS, PANEL>(stage, weights + group * WEIGHTS, strips, shape.groups);
            fetch_blocks<INPUTS, OCTETS>(stage + PANEL * WEIGHTS, inputs + group * INPUTS,
                                         div_ceil(tile.rows, OCTET), shape.groups);
        }
        commit_copies();
    };
    _Pragma("unroll 1")
    for (u32 ahead = 0; ahead < STAGES - 1; ahead++) fetch(begin + ahead);

    float totals[STRIPS][OCTETS][4] = {};
    for (u32 slice = begin; slice < end; slice += shape.slice) {
        float sums[STRIPS][OCTETS][4] = {};
        _Pragma("unroll 1")
        for (u32 group = slice; group < min(slice + shape.slice, end); group++) {
            await_copies<STAGES - 2>();
            __syncthreads();
            fetch(group + STAGES - 1);
            if (own >= strips) continue;
            const u8* stage = ring + group % STAGES * STAGE;
            const u8 *w = stage + own * WEIGHTS, *x = stage + PANEL * WEIGHTS;
            if constexpr (FORMAT == F32)
                multiply_f32(sums, (const float4*)w, (const float4*)x, tile.rows);
            else multiply<FORMAT>(sums, w, x, tile.rows);
        }
        UNROLL
        for (u32 i = 0; i < STRIPS * OCTETS * 4; i++)
            totals[i / 4 / OCTETS][i / 4 % OCTETS][i % 4] +=
                sums[i / 4 / OCTETS][i / 4 % OCTETS][i % 4];
    }

    if (own >= strips) return;
    UNROLL
    for (u32 i = 0; i < STRIPS * OCTETS * 2; i++) {
        u32 s = i / 2 / OCTETS, o = i / 2 % OCTETS, row = o * OCTET + threadIdx.x % 4 * 2 + i % 2;
        if (row >= tile.rows) continue;
        row += blockIdx.x * OCTETS * OCTET;
        u32 pair = (blockIdx.y * PANEL + own + s) * 8 + threadIdx.x % WARP / 4;
        float2 sums = make_float2(totals[s][o][i % 2], totals[s][o][2 + i % 2]);
        if (partials) row_of(partials, row * gridDim.z + blockIdx.z, 8 * shape.strips)[pair] = sums;
        else emit(to, shape, tile.matrix.bias, row, pair, sums);
    }
}

#define PRODUCT(name, ...)                                                                 \
    KERNEL(THREADS)                                                                        \
    void name(const u8* octets, Count rows, Matrix matrix, const Tile* tiles, Shape shape, \
              Output to, float2* partials) {                                               \
        product<__VA_ARGS__>(octets, rows, matrix, tiles, shape, to, partials);            \
    }

// The tile sizes and numbers of stages must match `NARROW` and `WIDE` in matmul.rs.
PRODUCT(narrow_f32, F32, 1, 2, 4)
PRODUCT(narrow_bf16, BF16, 1, 2, 8)
PRODUCT(narrow_int8, INT8, 1, 2, 8)
PRODUCT(narrow_int4, INT4, 1, 2, 8)
PRODUCT(wide_f32, F32, 2, 8, 2)
PRODUCT(wide_bf16, BF16, 2, 8, 4)
PRODUCT(wide_int8, INT8, 2, 8, 4)
PRODUCT(wide_int4, INT4, 2, 8, 4)

// Adds up the slices' partial sums, and applies the epilogue. A thread takes one pair of outputs of
// one row.
KERNEL(THREADS)
void sum_slices(const float2* partials, Count rows, Matrix matrix, const Tile* tiles, u32 tile_rows,
                Shape shape, Output to) {
    u32 row = blockIdx.x, pair = blockIdx.y * THREADS + threadIdx.x,
        slices = div_ceil(shape.groups, shape.slice);
    Tile tile = tile_at(row / tile_rows, tile_rows, rows, matrix, tiles);
    if (row % tile_rows >= tile.rows || pair >= 8 * shape.strips) return;
    float2 total = make_float2(0.0f, 0.0f);
    for (u32 slice = 0; slice < slices; slice++) {
        float2 sums = row_of(partials, row * slices + slice, 8 * shape.strips)[pair];
        total = make_float2(total.x + sums.x, total.y + sums.y);
    }
    emit(to, shape, tile.matrix.bias, row, pair, total);
}
