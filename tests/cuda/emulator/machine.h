// The emulated GPU: what kernels and the driver call. One launch runs at a time.
#pragma once

#include <cstddef>
#include <cstdint>

namespace emulator {

typedef float Floats __attribute__((vector_size(16)));
typedef uint32_t Words __attribute__((vector_size(16)));

struct Dim {
    uint32_t x, y, z;
};

constexpr size_t ARGUMENTS = 16, ARGUMENT_BYTES = 64, MAX_THREADS = 1024;
// What the smallest supported cards let a block have.
constexpr size_t SHARED_BYTES = 99 << 10;

struct Kernel {
    const char* name;
    void (*run)(const char* arguments);
    size_t sizes[ARGUMENTS];  // Zeros after the last argument.
};

struct Launch {
    const Kernel* kernel;
    Dim grid;
    uint32_t threads, shared_bytes;
    char arguments[ARGUMENTS * ARGUMENT_BYTES];
};

// One declaration of shared memory.
struct Site {
    void* memory;
    uint64_t launch;  // The last that used it.
};

// driver.cpp
void add_kernel(const Kernel& kernel);

// threads.cpp. `run` returns what went wrong, or null.
const char* run(const Launch& launch);
[[noreturn]] void fault(const char* problem);
// A thread cannot tell that these ever change.
[[gnu::const]] uint32_t thread_index();
[[gnu::const]] uint32_t block_size();
[[gnu::const]] Dim block_index();
[[gnu::const]] Dim grid_size();
void* static_shared(Site& site, size_t bytes);
void* dynamic_shared();
void barrier(uint32_t line);
uint64_t shuffle(uint32_t mask, uint64_t value, uint32_t distance);
Floats mma(Floats c, Words a, uint32_t b0, uint32_t b1);
Words load_matrices(const void* row, bool transposed);
void copy_async(void* to, const void* from);
void commit_copies();
void await_copies(uint32_t pending);

// memory.cpp
enum Space { GLOBAL, SHARED };
void* allocate(size_t bytes, Space space);
bool release(void* memory);
bool is_within(const void* memory, size_t bytes, Space space);
void mark_written(void* memory, size_t bytes);
void copy_marks(void* to, const void* from, size_t bytes);
void check_read(const void* memory, size_t bytes, size_t alignment);
void check_write(void* memory, size_t bytes, size_t alignment);
void begin_copy(void* to);
void end_copy(void* to);

// An access is stamped with its thread, and with an epoch that advances at each block and barrier.
struct Clock {
    static constexpr uint64_t EPOCH = 2 * MAX_THREADS;
    uint64_t launch = 0, block = 0, epoch = EPOCH;  // When each began.
    uint64_t now = 0;  // The running thread's stamp; 0 if there is none.
};
extern Clock clock;

// The threads' stacks and the launch's arguments: all that a kernel may touch but for allocations.
constexpr size_t STACK_BYTES = (64 << 10) + 320;
struct Private {
    alignas(64) char stacks[MAX_THREADS][STACK_BYTES];
    Launch launch;
};
extern Private private_memory;

}  // namespace emulator
