// Gathers and scatters rows, as between the requests' hidden states and a batch. A block takes a
// row.
#include "prelude.cuh"

KERNEL(256)
void gather(const float* x, List<u32> from, u32 width, float* out) {
    if (blockIdx.x >= from.len()) return;
    const float* source = row_of(x, from[blockIdx.x], width);
    SPREAD(i, width) row_of(out, blockIdx.x, width)[i] = source[i];
}

KERNEL(256)
void scatter(const float* x, List<u32> to, u32 width, float* out) {
    if (blockIdx.x >= to.len()) return;
    float* target = row_of(out, to[blockIdx.x], width);
    SPREAD(i, width) target[i] = row_of(x, blockIdx.x, width)[i];
}

struct Term {
    u32 from, to;
    float weight;
};

// The terms are sorted by target. The block of a target's first term adds them all, in order.
KERNEL(256)
void scatter_add(const float* x, List<Term> terms, u32 width, float* out, u32 stride) {
    u32 first = blockIdx.x, len = terms.len();
    if (first >= len || (first > 0 && terms[first - 1].to == terms[first].to)) return;
    for (u32 index = first; index < len && terms[index].to == terms[first].to; index++) {
        Term term = terms[index];
        SPREAD(i, width)
            row_of(out, term.to, stride)[i] += term.weight * row_of(x, term.from, width)[i];
    }
}
