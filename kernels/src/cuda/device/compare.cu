// How far a loop has moved each row, which is the score of several exit rules.
#include "reduce.cuh"

struct RowChange {
    float distance, before, after;
};

DEVICE float length(double squares) { return (float)sqrt(Block::reduce<Sum>(squares)); }

KERNEL(256)
void compare(const float* before, const float* after, u32 width, List<RowChange> changes) {
    if (blockIdx.x >= changes.len()) return;
    double moved = 0.0, was = 0.0, is = 0.0;
    SPREAD(i, width) {
        double a = row_of(before, blockIdx.x, width)[i], b = row_of(after, blockIdx.x, width)[i];
        moved += (b - a) * (b - a);
        was += a * a;
        is += b * b;
    }
    RowChange change = {length(moved), length(was), length(is)};
    if (threadIdx.x == 0) changes[blockIdx.x] = change;
}
