// Device memory, and the hooks that check each load and store of a kernel.
//
// Allocations lie in one arena with gaps between them, and addresses are not reused until it has
// gone round. Each word has a cell that records its last write and read.
#include <sys/mman.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>

#include "machine.h"

namespace emulator {

Clock clock;

namespace {

constexpr size_t ARENA = 64ull << 30, PAGE = 4096;
// Stamps that are no thread's: the host's, and that of a copy which nobody has waited for.
constexpr uint64_t HOST = 1, IN_FLIGHT = ~0ull;
// In place of a thread.
constexpr uint64_t SEVERAL = MAX_THREADS;

struct Cell {
    uint64_t write, read;
};

struct Page {
    uint64_t end : 63;  // Of its allocation; 0 if it has none.
    uint64_t shared : 1;
};

template <class T>
T* reserve(size_t count) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    void* memory = mmap(nullptr, count * sizeof(T), PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) perror("emulator: mmap"), abort();
    return (T*)memory;
}

char* const arena = reserve<char>(ARENA);
Cell* const cells = reserve<Cell>(ARENA / 4);
Page* const pages = reserve<Page>(ARENA / PAGE);
auto& allocations = *new std::map<size_t, size_t>;  // Offset, and bytes in whole pages.

size_t offset_of(const void* memory) { return (uintptr_t)memory - (uintptr_t)arena; }

// Whether nothing orders an access before the running thread's: it was another thread's since the
// last barrier, or another block's since `horizon`.
[[gnu::always_inline]] inline bool is_concurrent(uint64_t stamp, uint64_t horizon) {
    return stamp >= clock.epoch ? stamp != clock.now : stamp >= horizon && stamp < clock.block;
}

[[gnu::noinline]] void check_private(const void* memory, size_t bytes) {
    if (clock.now && (uintptr_t)memory - (uintptr_t)&private_memory > sizeof(Private) - bytes)
        fault("access through a wild pointer");
}

[[noreturn, gnu::cold]] void race(Cell cell, bool shared) {
    fault(cell.write == IN_FLIGHT ? "access to a copy that is still under way"
          : shared                ? "race in shared memory"
                                  : "race in global memory");
}

template <bool WRITES>
[[gnu::always_inline]] inline void check(const void* memory, size_t bytes, size_t alignment) {
    size_t offset = offset_of(memory);
    if (offset >= ARENA) return check_private(memory, bytes);
    Page page = pages[offset / PAGE];
    if (offset + bytes > page.end)
        fault(page.shared ? "shared memory out of bounds" : "global memory out of bounds");
    if (offset % alignment) fault("misaligned access");
    // Shared memory is new in each block.
    uint64_t horizon = page.shared ? clock.block : clock.launch,
             oldest = page.shared ? clock.block : HOST;
    for (Cell *cell = cells + offset / 4, *end = cell + (bytes + 3) / 4; cell < end; cell++) {
        if (is_concurrent(cell->write, horizon)) race(*cell, page.shared);
        if (WRITES) {
            if (is_concurrent(cell->read, horizon)) race(*cell, page.shared);
            cell->write = clock.now;
        } else {
            if (cell->write < oldest)
                fault(page.shared ? "uninitialised shared memory" : "uninitialised global memory");
            if (!is_concurrent(cell->read, horizon)) cell->read = clock.now;
            else if (cell->read >= clock.epoch) cell->read = clock.epoch + SEVERAL;
        }
    }
}

}  // namespace

void* allocate(size_t bytes, Space space) {
    static size_t cursor = PAGE;
    size_t whole = (bytes / PAGE + 1) * PAGE;
    for (int laps = 0;;) {
        if (cursor + whole + PAGE > ARENA) cursor = PAGE, laps++;
        if (laps > 1) return nullptr;
        auto next = allocations.lower_bound(cursor);
        if (next == allocations.end() || next->first >= cursor + whole + PAGE) break;
        cursor = next->first + next->second + PAGE;
    }
    size_t offset = cursor;
    cursor += whole + PAGE;
    allocations[offset] = whole;
    for (size_t at = offset; at < offset + whole; at += PAGE)
        pages[at / PAGE] = {offset + bytes, space == SHARED};
    return arena + offset;
}

bool release(void* memory) {
    auto found = allocations.find(offset_of(memory));
    if (found == allocations.end()) return false;
    auto [offset, bytes] = *found;
    memset(pages + offset / PAGE, 0, bytes / PAGE * sizeof(Page));
    madvise(memory, bytes, MADV_DONTNEED);
    madvise(cells + offset / 4, bytes / 4 * sizeof(Cell), MADV_DONTNEED);
    allocations.erase(found);
    return true;
}

bool is_within(const void* memory, size_t bytes, Space space) {
    size_t offset = offset_of(memory);
    return offset < ARENA && offset + bytes <= pages[offset / PAGE].end &&
           pages[offset / PAGE].shared == space;
}

void mark_written(void* memory, size_t bytes) {
    for (size_t word = 0; word < bytes / 4; word++)
        cells[offset_of(memory) / 4 + word].write = HOST;
}

void copy_marks(void* to, const void* from, size_t bytes) {
    memcpy(cells + offset_of(to) / 4, cells + offset_of(from) / 4, bytes / 4 * sizeof(Cell));
}

void check_read(const void* memory, size_t bytes, size_t alignment) {
    check<false>(memory, bytes, alignment);
}
void check_write(void* memory, size_t bytes, size_t alignment) {
    check<true>(memory, bytes, alignment);
}

void begin_copy(void* to) {
    check<true>(to, 16, 16);
    for (int word = 0; word < 4; word++) cells[offset_of(to) / 4 + word].write = IN_FLIGHT;
}

void end_copy(void* to) {
    for (int word = 0; word < 4; word++) cells[offset_of(to) / 4 + word].write = clock.now;
}

extern "C" {

#define HOOKS(bytes)                                                              \
    void __tsan_read##bytes(void* memory) { check<false>(memory, bytes, bytes); } \
    void __tsan_write##bytes(void* memory) { check<true>(memory, bytes, bytes); }

HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)

void __tsan_init() {}
void __tsan_read_range(void* memory, size_t bytes) { check_read(memory, bytes, 1); }
void __tsan_write_range(void* memory, size_t bytes) { check_write(memory, bytes, 1); }
void __ubsan_handle_out_of_bounds(void*, void*) { fault("local array out of bounds"); }

void* checked_memcpy(void* to, const void* from, size_t bytes) {
    check_read(from, bytes, 1), check_write(to, bytes, 1);
    return memcpy(to, from, bytes);
}

void* checked_memset(void* to, int value, size_t bytes) {
    check_write(to, bytes, 1);
    return memset(to, value, bytes);
}
}

}  // namespace emulator
