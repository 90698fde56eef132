// Embedding lookup in a packed matrix, so that an embedding and a tied head are one copy. A block
// takes a row.
#include "matrix.cuh"

DEVICE float weight(const u8* block, Format format, u32 output, u32 input) {
    const u32* words = (const u32*)block;
    if (format == F32) return __uint_as_float(words[(input / 4 * STRIP + output) * 4 + input % 4]);
    u32 per_word = 32 / format, word = words[(output * GROUP + input) / per_word];
    if (format == BF16) return input % 2 ? high_bf16(word) : low_bf16(word);
    u32 scales = words[value_bytes(format) / 4 + output % 8];
    return code(word, input % per_word, format) *
           (output < 8 ? low_bf16(scales) : high_bf16(scales));
}

KERNEL(256)
void embed(const u8* strips, Format format, const float* input_scales, List<u32> ids, u32 width,
           float scale, float* out) {
    if (blockIdx.x >= ids.len()) return;
    u32 id = ids[blockIdx.x], groups = div_ceil(width, GROUP);
    for (u32 start = 0; start < width; start += 4 * blockDim.x) {
        u32 first = start + 4 * threadIdx.x, group = min(first / GROUP, groups - 1);
        const u8* block = strips + ((u64)(id / STRIP) * groups + group) * strip_bytes(format);
        float v[4];
        UNROLL
        for (u32 i = 0; i < 4; i++) v[i] = weight(block, format, id % STRIP, first % GROUP + i);
        if (format < BF16) rotate_group(v);
        UNROLL
        for (u32 i = 0; i < 4; i++) {
            if (first + i >= width) continue;
            float value = scale * v[i];
            row_of(out, blockIdx.x, width)[first + i] =
                input_scales ? value * input_scales[first + i] : value;
        }
    }
}
