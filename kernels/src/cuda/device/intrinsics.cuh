// All the inline PTX. The emulator replaces this file and nothing else, so it is the one part that
// tests never execute; tests/cuda/compile.py checks where each operand ends up.
#pragma once

// The launch bounds tell ptxas that one block for each multiprocessor is enough, so that it does
// not spill registers to make room for more.
#define KERNEL(threads) extern "C" __global__ __launch_bounds__(threads, 1)
#define DEVICE __device__ __forceinline__
#define OUTLINED static __device__ __noinline__
#define SHARED(Type, name, len) __shared__ Type name[len]
#define DYNAMIC_SHARED(name) extern __shared__ __align__(16) u8 name[]

DEVICE u32 shared_address(const void* pointer) { return (u32)__cvta_generic_to_shared(pointer); }

// Two values rounded to bf16, `low` in the low half.
DEVICE u32 pack_bf16(float low, float high) {
    u32 pair;
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
    return pair;
}

// c += a b, for a warp: a is 16 x 16 and b 16 x 8, in bf16. With g = lane / 4 and q = lane % 4,
//   a.x, a.y, a.z, a.w hold columns 2q and 2q + 1 from (g, 0), (g + 8, 0), (g, 8), (g + 8, 8) on;
//   b0, b1 hold rows 2q and 2q + 1 from (0, g), (8, g) on;
//   c[i] is row g + 8 (i / 2), column 2q + i % 2.
DEVICE void mma(float (&c)[4], uint4 a, u32 b0, u32 b1) {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b0), "r"(b1));
}

// Four 8 x 8 matrices of bf16 from shared memory. Lane 8m + r points to row r of matrix m, and
// every lane gets columns 2q and 2q + 1 of row g of each.
DEVICE uint4 load_matrices(const void* row) {
    uint4 m;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(m.x), "=r"(m.y), "=r"(m.z), "=r"(m.w)
                 : "r"(shared_address(row))
                 : "memory");
    return m;
}

// As `load_matrices`, but every lane gets rows 2q and 2q + 1 of column g.
DEVICE uint4 load_transposed(const void* row) {
    uint4 m;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(m.x), "=r"(m.y), "=r"(m.z), "=r"(m.w)
                 : "r"(shared_address(row))
                 : "memory");
    return m;
}

// Starts to copy 16 bytes from global to shared memory.
DEVICE void copy_async(void* to, const void* from) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16;"
                 :
                 : "r"(shared_address(to)), "l"(__cvta_generic_to_global(from))
                 : "memory");
}

// Closes a group of this thread's copies.
DEVICE void commit_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Waits until at most `PENDING` of this thread's groups of copies are unfinished.
template <int PENDING>
DEVICE void await_copies() {
    asm volatile("cp.async.wait_group %0;" : : "n"(PENDING) : "memory");
}
