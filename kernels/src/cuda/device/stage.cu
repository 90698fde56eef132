// Packs the input of a matmul: gathers, normalises and rounds it, and lays it out in octets (see
// matrix.cuh). A block takes a row.
#include "matrix.cuh"
#include "reduce.cuh"

// In a grouped matmul, `sources` has the batch row for each sorted position, or `NONE` for an empty
// one, which becomes zeros. With `gathers`, `x` is read through `sources`. Without it, `x` is
// already sorted.
KERNEL(256)
void stage(const float* x, Count rows, const u32* sources, u32 gathers, u32 width, Norm norm,
           const float* input_scales, Format format, u8* octets) {
    u32 row = blockIdx.x, groups = div_ceil(width, GROUP);
    if (row / OCTET * OCTET >= rows.len()) return;
    u32 source = sources ? sources[row] : row < rows.len() ? row : NONE;
    u32 len = source == NONE ? 0 : width;
    Normalised normal = {};
    if (len) normal = normalised<Block>(row_of(x, gathers ? source : row, width), width, norm);

    for (u32 start = 0; start < width; start += 4 * blockDim.x) {
        u32 first = start + 4 * threadIdx.x, chunk = first % GROUP / 4;
        float v[4];
        UNROLL
        for (u32 i = 0; i < 4; i++) {
            v[i] = first + i < len ? normal[first + i] : 0.0f;
            if (input_scales && first + i < len) v[i] *= input_scales[first + i];
        }
        if (format < BF16 && len) rotate_group(v);
        if (first / GROUP >= groups) continue;
        u8* block = octets + ((u64)(row / OCTET) * groups + first / GROUP) * octet_bytes(format);
        if (format == F32) {
            ((float4*)block)[chunk * OCTET + row % OCTET] = make_float4(v[0], v[1], v[2], v[3]);
        } else {
            uint2 pairs = make_uint2(pack_bf16(v[0], v[1]), pack_bf16(v[2], v[3]));
            ((uint2*)block)[row % OCTET * (GROUP / 4) + chunk] = pairs;
        }
    }
}
