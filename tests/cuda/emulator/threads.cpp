// Blocks, one at a time, whose threads are fibers that run until they wait for others.
// The order of blocks, warps and lanes is drawn from EMULATED_SEED.
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "machine.h"

// Leaves one stack for another, with the registers that a call must keep.
extern "C" void switch_stacks(void** save, void* resume);
asm(R"(
    .text
    .hidden switch_stacks
switch_stacks:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
)");

namespace emulator {

Private private_memory;

namespace {

constexpr uint32_t WARP = 32;

struct Copy {
    void* to;
    const void* from;
    uint32_t group;
};

struct Thread {
    void* stack;
    std::vector<Copy> copies;
    uint32_t groups;  // That it has committed.
};

// Where threads meet. All must come for the same thing.
struct Meeting {
    uint32_t arrived, purpose;
};

enum Operation : uint32_t { SHUFFLE, MMA, LOAD, LOAD_TRANSPOSED };

struct Warp {
    Meeting meeting;
    struct {
        Floats c;
        Words a;
        uint32_t b[2], distance;
        uint64_t value;
    } operands[WARP];
    Words results[WARP];
};

const Launch& launch = private_memory.launch;
Thread threads[MAX_THREADS];
Warp warps[MAX_THREADS / WARP];
Meeting block_meeting;
Dim block;
uint32_t current, finished, ready[MAX_THREADS], ready_count;
size_t shared_bytes;
void *host_stack, *dynamic_memory;
char problem[200];
std::minstd_rand dice(getenv("EMULATED_SEED") ? atoi(getenv("EMULATED_SEED")) : 1);
const bool broken_tensor_cores = getenv("EMULATED_BROKEN_MMA");

void wake_warp(uint32_t warp) {
    // An odd step visits each lane.
    uint32_t roll = dice();
    for (uint32_t i = 0; i < WARP; i++)
        ready[ready_count++] = warp * WARP + ((roll >> 8) + i * (roll | 1)) % WARP;
}

void wake_block() {
    uint32_t order[MAX_THREADS / WARP], count = launch.threads / WARP;
    std::iota(order, order + count, 0);
    std::shuffle(order, order + count, dice);
    std::for_each(order, order + count, wake_warp);
    clock.epoch += Clock::EPOCH;
}

// Runs the thread that woke last, so that one warp gets as far ahead of the others as it can.
void pass_on(void** save) {
    if (ready_count == 0) {
        if (finished < launch.threads) fault("deadlock");
        return switch_stacks(save, host_stack);
    }
    current = ready[--ready_count];
    clock.now = clock.epoch + current;
    if (save != &threads[current].stack) switch_stacks(save, threads[current].stack);
}

void thread_main() {
    launch.kernel->run(launch.arguments);
    if (!threads[current].copies.empty()) fault("exit with a copy that is still under way");
    finished++;
    pass_on(&threads[current].stack);
}

// Waits for `count` threads. The last to come runs `complete`, which wakes them.
template <class Complete>
void meet(Meeting& meeting, uint32_t count, uint32_t purpose, Complete complete) {
    if (meeting.arrived++ > 0 && meeting.purpose != purpose)
        fault("deadlock: threads wait for different things");
    meeting.purpose = purpose;
    if (meeting.arrived == count) meeting.arrived = 0, complete();
    pass_on(&threads[current].stack);
}

auto& own_operands() { return warps[current / WARP].operands[current % WARP]; }

template <class Compute>
Words together(Operation operation, Compute compute) {
    uint32_t thread = current;
    Warp& warp = warps[thread / WARP];
    meet(warp.meeting, WARP, operation, [&] { compute(warp), wake_warp(thread / WARP); });
    return warp.results[thread % WARP];
}

float half_of(uint32_t pair, uint32_t half) {
    return __builtin_bit_cast(float, pair >> 16 * half << 16);
}

void run_block() {
    finished = ready_count = 0, block_meeting = {};
    for (uint32_t index = 0; index < launch.threads; index++) {
        // Six registers, and where to return to, with the stack aligned as after a call.
        void** stack = (void**)std::end(private_memory.stacks[index]) - 8;
        stack[6] = (void*)thread_main;
        threads[index].stack = stack;
        warps[index / WARP].meeting = {};
    }
    wake_block();
    clock.block = clock.epoch;
    pass_on(&host_stack);
}

}  // namespace

const char* run(const Launch& next) {
    static auto& dynamic = *new std::map<size_t, void*>;
    private_memory.launch = next;
    shared_bytes = launch.shared_bytes;
    if (!dynamic.contains(shared_bytes)) dynamic[shared_bytes] = allocate(shared_bytes, SHARED);
    dynamic_memory = dynamic[shared_bytes];
    clock.launch = clock.epoch += Clock::EPOCH;
    problem[0] = 0;

    std::vector<uint32_t> order(launch.grid.x * launch.grid.y * launch.grid.z);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), dice);
    for (uint32_t index : order) {
        block = {index % launch.grid.x, index / launch.grid.x % launch.grid.y,
                 index / launch.grid.x / launch.grid.y};
        run_block();
        if (problem[0]) break;
    }
    clock.now = 0;
    return problem[0] ? problem : nullptr;
}

void fault(const char* what) {
    snprintf(problem, sizeof problem, "%s in %s, block (%u, %u, %u), thread %u", what,
             launch.kernel->name, block.x, block.y, block.z, current);
    for (Thread& thread : threads)
        for (Copy copy : std::exchange(thread.copies, {})) end_copy(copy.to);
    switch_stacks(&threads[current].stack, host_stack);
    abort();
}

uint32_t thread_index() { return current; }
uint32_t block_size() { return launch.threads; }
Dim block_index() { return block; }
Dim grid_size() { return launch.grid; }
void* dynamic_shared() { return dynamic_memory; }

void* static_shared(Site& site, size_t bytes) {
    if (!site.memory) site.memory = allocate(bytes, SHARED);
    if (site.launch != clock.launch) site.launch = clock.launch, shared_bytes += bytes;
    if (shared_bytes > SHARED_BYTES) fault("too much shared memory");
    return site.memory;
}

void barrier(uint32_t line) { meet(block_meeting, launch.threads, line, wake_block); }

uint64_t shuffle(uint32_t mask, uint64_t value, uint32_t distance) {
    if (mask != ~0u || distance >= WARP) fault("a shuffle that is not of a whole warp");
    own_operands().value = value, own_operands().distance = distance;
    Words result = together(SHUFFLE, [](Warp& warp) {
        for (uint32_t lane = 0; lane < WARP; lane++) {
            uint64_t value = warp.operands[lane ^ warp.operands[lane].distance].value;
            warp.results[lane] = Words{(uint32_t)value, (uint32_t)(value >> 32)};
        }
    });
    return (uint64_t)result[1] << 32 | result[0];
}

Floats mma(Floats c, Words a, uint32_t b0, uint32_t b1) {
    own_operands() = {c, a, {b0, b1}};
    return (Floats)together(MMA, [](Warp& warp) {
        float a[16][16], b[16][8], d[16][8] = {};
        for (uint32_t lane = 0; lane < WARP; lane++) {
            uint32_t g = lane / 4, q = lane % 4;
            for (uint32_t half = 0; half < 2; half++) {
                for (uint32_t r = 0; r < 4; r++)
                    a[g + 8 * (r % 2)][2 * q + half + 8 * (r / 2)] =
                        half_of(warp.operands[lane].a[r], half);
                for (uint32_t r = 0; r < 2; r++)
                    b[2 * q + half + 8 * r][g] = half_of(warp.operands[lane].b[r], half);
            }
        }
        for (uint32_t k = broken_tensor_cores; k < 16; k++)
            for (uint32_t row = 0; row < 16; row++)
                for (uint32_t column = 0; column < 8; column++)
                    d[row][column] += a[row][k] * b[k][column];
        for (uint32_t lane = 0; lane < WARP; lane++) {
            const float *upper = &d[lane / 4][lane % 4 * 2],
                        *lower = &d[lane / 4 + 8][lane % 4 * 2];
            warp.results[lane] =
                (Words)(warp.operands[lane].c + Floats{upper[0], upper[1], lower[0], lower[1]});
        }
    });
}

Words load_matrices(const void* row, bool transposed) {
    if (!is_within(row, 16, SHARED)) fault("shared memory out of bounds");
    check_read(row, 16, 16);
    own_operands().value = (uint64_t)row;
    return together(transposed ? LOAD_TRANSPOSED : LOAD, [&](Warp& warp) {
        for (uint32_t matrix = 0; matrix < 4; matrix++) {
            const uint16_t* rows[8];
            uint32_t banks = 0;
            for (uint32_t r = 0; r < 8; r++) {
                rows[r] = (const uint16_t*)warp.operands[8 * matrix + r].value;
                banks |= 1 << (uintptr_t)rows[r] / 16 % 8;
            }
            if (banks != 255) fault("bank conflict");
            for (uint32_t lane = 0; lane < WARP; lane++) {
                auto at = [&](uint32_t i) -> uint32_t {
                    return transposed ? rows[i][lane / 4] : rows[lane / 4][i];
                };
                warp.results[lane][matrix] = at(lane % 4 * 2) | at(lane % 4 * 2 + 1) << 16;
            }
        }
    });
}

void copy_async(void* to, const void* from) {
    check_read(from, 16, 16);
    begin_copy(to);
    if (!is_within(to, 16, SHARED) || !is_within(from, 16, GLOBAL))
        fault("a copy that is not from global to shared");
    threads[current].copies.push_back({to, from, threads[current].groups});
}

void commit_copies() { threads[current].groups++; }

void await_copies(uint32_t pending) {
    Thread& thread = threads[current];
    auto copy = thread.copies.begin();
    for (; copy != thread.copies.end() && thread.groups - copy->group > pending; copy++)
        memcpy(copy->to, copy->from, 16), end_copy(copy->to);
    thread.copies.erase(thread.copies.begin(), copy);
}

}  // namespace emulator
