// CUDA's built-ins and those of intrinsics.cuh, for kernels that g++ compiles.
#pragma once

#include <math.h>

#include <utility>

#include "machine.h"

#define KERNEL(threads) static
#define DEVICE inline __attribute__((always_inline))
#define OUTLINED static
#define SHARED(Type, name, len)        \
    static emulator::Site name##_site; \
    Type* name = (Type*)emulator::static_shared(name##_site, sizeof(Type) * (len))
#define DYNAMIC_SHARED(name) u8* name = (u8*)emulator::dynamic_shared()

#define threadIdx (emulator::Dim{emulator::thread_index(), 0, 0})
#define blockDim (emulator::Dim{emulator::block_size(), 1, 1})
#define blockIdx emulator::block_index()
#define gridDim emulator::grid_size()
#define __syncthreads() emulator::barrier(__LINE__)

// The compiler makes these calls of its own accord, to copy and clear structures.
extern "C" void* memcpy(void*, const void*, size_t) noexcept __asm__("checked_memcpy");
extern "C" void* memset(void*, int, size_t) noexcept __asm__("checked_memset");

// A GPU moves a vector in one access, which must be aligned. So these are copied whole.
#define VECTOR(Name, Type, len, ...)                                                \
    struct alignas(4 * len) Name {                                                  \
        typedef Type Whole __attribute__((vector_size(4 * len)));                   \
        Type __VA_ARGS__;                                                           \
        Name() = default;                                                           \
        DEVICE explicit Name(Whole value) { *(Whole*)this = value; }                \
        DEVICE Name(const Name& other) : Name(other.whole()) {}                     \
        DEVICE void operator=(const Name& other) { *(Whole*)this = other.whole(); } \
        DEVICE Whole whole() const { return *(const Whole*)this; }                  \
    };                                                                              \
    template <class... T>                                                           \
    DEVICE Name make_##Name(T... values) {                                          \
        return Name(Name::Whole{values...});                                        \
    }

VECTOR(float2, float, 2, x, y)
VECTOR(uint2, u32, 2, x, y)
VECTOR(float4, float, 4, x, y, z, w)
VECTOR(uint4, u32, 4, x, y, z, w)

DEVICE u32 min(u32 a, u32 b) { return a < b ? a : b; }
DEVICE float __uint_as_float(u32 bits) { return __builtin_bit_cast(float, bits); }
DEVICE u32 __float_as_uint(float value) { return __builtin_bit_cast(u32, value); }
DEVICE void sincospi(double x, double* sine, double* cosine) {
    *sine = sin(x * M_PI), *cosine = cos(x * M_PI);
}

// Newton's method. erf is concave above 0, so from there it never overshoots.
DEVICE float erfinvf(float value) {
    double x = 0.0, step = 1.0;
    while (fabs(step) > 1e-6) x += step = (value - erf(x)) * exp(x * x) / M_2_SQRTPI;
    return x;
}

template <class T>
DEVICE T __shfl_xor_sync(u32 mask, T value, u32 distance) {
    typedef std::conditional_t<sizeof(T) == 8, u64, u32> Bits;
    return __builtin_bit_cast(
        T, (Bits)emulator::shuffle(mask, __builtin_bit_cast(Bits, value), distance));
}

DEVICE u32 pack_bf16(float low, float high) {
    auto round = [](float value) {
        u32 bits = __float_as_uint(value);
        return value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    };
    return round(low) | round(high) << 16;
}

DEVICE void mma(float (&c)[4], uint4 a, u32 b0, u32 b1) {
    emulator::Floats d = emulator::mma(emulator::Floats{c[0], c[1], c[2], c[3]}, a.whole(), b0, b1);
    c[0] = d[0], c[1] = d[1], c[2] = d[2], c[3] = d[3];
}

DEVICE uint4 load_matrices(const void* row) { return uint4(emulator::load_matrices(row, false)); }
DEVICE uint4 load_transposed(const void* row) { return uint4(emulator::load_matrices(row, true)); }
using emulator::commit_copies, emulator::copy_async;

template <int PENDING>
DEVICE void await_copies() {
    emulator::await_copies(PENDING);
}

template <auto kernel, class... Arguments>
bool export_kernel(const char* name, void (*)(Arguments...)) {
    static_assert(((sizeof(Arguments) <= emulator::ARGUMENT_BYTES) && ...));
    auto run = [](const char* arguments) {
        [&]<size_t... I>(std::index_sequence<I...>) {
            kernel(*(Arguments*)(arguments + I * emulator::ARGUMENT_BYTES)...);
        }(std::index_sequence_for<Arguments...>());
    };
    emulator::add_kernel({name, run, {sizeof(Arguments)...}});
    return true;
}

#define EXPORT(name) static bool exported_##name = export_kernel<name>(#name, name);
