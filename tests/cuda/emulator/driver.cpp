// The part of the CUDA driver that gyre uses, as strict as its documentation allows: work waits for
// a synchronisation, a call needs a current context, and a kernel's fault sticks.
#pragma GCC visibility push(default)
#include <cuda.h>
#pragma GCC visibility pop

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include "machine.h"

using namespace emulator;

typedef std::vector<std::function<void()>> Work;

struct CUfunc_st {
    const Kernel* kernel;
    uint32_t max_threads, max_shared_bytes = 48 << 10;
};

struct CUmod_st {
    std::string ptx;
    std::map<std::string, CUfunc_st> functions;
};

struct CUstream_st {
    Work work, captured;
    bool capturing = false, spoilt = false;
};

struct CUgraph_st {
    Work work;
};

struct CUgraphExec_st : CUgraph_st {};

struct CUmemPoolHandle_st {
    size_t used = 0, held = 0, threshold = 0;
};

struct CUctx_st {
    int references = 0;
    std::string fault;
    std::vector<CUmemoryPool> pools;
    std::map<CUdeviceptr, std::pair<CUmemoryPool, size_t>> allocations;
    std::map<const char*, size_t> pinned;
};

namespace {

// Never destroyed, because a process may exit while a thread is in here.
std::mutex& lock = *new std::mutex;
CUctx_st& context = *new CUctx_st;
bool initialised;
thread_local CUcontext current;
thread_local CUstream capturing;

auto& kernels() {
    static auto& kernels = *new std::map<std::string, Kernel>;
    return kernels;
}

long setting(const char* name, long otherwise) {
    return getenv(name) ? atol(getenv(name)) : otherwise;
}
size_t total_memory() { return setting("EMULATED_MEMORY", 1 << 30); }

size_t free_memory() {
    size_t free = total_memory();
    for (CUmemoryPool pool : context.pools) free -= pool->held;
    return free;
}

void log(const char* event, const char* detail = "") {
    static FILE* file = getenv("EMULATED_LOG") ? fopen(getenv("EMULATED_LOG"), "a") : nullptr;
    if (file) fprintf(file, "%s %s\n", event, detail), fflush(file);
}

bool is_pinned(const void* memory, size_t bytes) {
    auto next = context.pinned.upper_bound((const char*)memory);
    return next != context.pinned.begin() &&
           (--next, (const char*)memory + bytes <= next->first + next->second);
}

CUresult enqueue(CUstream stream, std::function<void()> work) {
    (stream->capturing ? stream->captured : stream->work).push_back(std::move(work));
    return CUDA_SUCCESS;
}

CUresult drain(CUstream stream) {
    for (auto& work : std::exchange(stream->work, {}))
        if (context.fault.empty()) work();
    return context.fault.empty() ? CUDA_SUCCESS : CUDA_ERROR_LAUNCH_FAILED;
}

}  // namespace

void emulator::add_kernel(const Kernel& kernel) { kernels()[kernel.name] = kernel; }

#define REQUIRE(condition, error) \
    if (!(condition)) return CUDA_ERROR_##error
#define ENTER                    \
    std::lock_guard guard(lock); \
    REQUIRE(initialised, NOT_INITIALIZED)
#define ENTER_CONTEXT                                       \
    ENTER;                                                  \
    REQUIRE(current&& context.references, INVALID_CONTEXT); \
    REQUIRE(context.fault.empty(), LAUNCH_FAILED)
// For what may not happen while this thread captures.
#define ENTER_UNCAPTURED \
    ENTER_CONTEXT;       \
    if (capturing) return capturing->spoilt = true, CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED

CUresult cuInit(unsigned) {
    std::lock_guard guard(lock);
    REQUIRE(setting("EMULATED_DEVICES", 1) > 0, NO_DEVICE);
    return initialised = true, CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
    return *version = setting("EMULATED_DRIVER", 12000), CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult error, const char** text) {
    *text = error == CUDA_ERROR_LAUNCH_FAILED   ? context.fault.c_str()
            : error == CUDA_ERROR_OUT_OF_MEMORY ? "out of memory"
            : error == CUDA_ERROR_NO_DEVICE     ? "no CUDA-capable device is detected"
                                                : "refused by the emulator";
    return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
    ENTER;
    REQUIRE(ordinal == 0, INVALID_DEVICE);
    return *device = 0, CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char* name, int len, CUdevice) {
    ENTER;
    return snprintf(name, len, "emulated GPU"), CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
    ENTER;
    switch (attribute) {
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
            *value = setting("EMULATED_SM", 80) / 10;
            break;
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
            *value = setting("EMULATED_SM", 80) % 10;
            break;
        case CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED: *value = 1; break;
        // So few that small products are cut both ways.
        case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: *value = 2; break;
        default: return CUDA_ERROR_NOT_SUPPORTED;
    }
    return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* retained, CUdevice) {
    ENTER;
    return context.references++, *retained = &context, CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRelease(CUdevice) {
    ENTER;
    REQUIRE(context.references > 0, INVALID_CONTEXT);
    if (--context.references > 0) return CUDA_SUCCESS;
    for (auto [address, _] : context.allocations) log("leak"), release((void*)address);
    return context = {}, CUDA_SUCCESS;
}

CUresult cuCtxSetCurrent(CUcontext next) {
    ENTER;
    return current = next, CUDA_SUCCESS;
}

CUresult cuStreamCreate(CUstream* stream, unsigned) {
    ENTER_CONTEXT;
    return *stream = new CUstream_st, CUDA_SUCCESS;
}

CUresult cuStreamDestroy(CUstream stream) {
    ENTER_UNCAPTURED;
    return drain(stream), delete stream, CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
    ENTER_UNCAPTURED;
    CUresult result = drain(stream);
    for (CUmemoryPool pool : context.pools)
        pool->held = std::max(pool->used, std::min(pool->held, pool->threshold));
    return log("synchronise"), result;
}

CUresult cuMemGetInfo(size_t* free, size_t* total) {
    ENTER_CONTEXT;
    return *free = free_memory(), *total = total_memory(), CUDA_SUCCESS;
}

CUresult cuMemPoolCreate(CUmemoryPool* pool, const CUmemPoolProps* properties) {
    ENTER_UNCAPTURED;
    REQUIRE(properties->allocType == CU_MEM_ALLOCATION_TYPE_PINNED, INVALID_VALUE);
    REQUIRE(
        properties->location.type == CU_MEM_LOCATION_TYPE_DEVICE && properties->location.id == 0,
        INVALID_VALUE);
    return context.pools.push_back(*pool = new CUmemPoolHandle_st), CUDA_SUCCESS;
}

CUresult cuMemPoolSetAttribute(CUmemoryPool pool, CUmemPool_attribute attribute, void* value) {
    ENTER_CONTEXT;
    REQUIRE(attribute == CU_MEMPOOL_ATTR_RELEASE_THRESHOLD, NOT_SUPPORTED);
    return pool->threshold = *(cuuint64_t*)value, CUDA_SUCCESS;
}

CUresult cuMemPoolDestroy(CUmemoryPool pool) {
    ENTER_UNCAPTURED;
    REQUIRE(pool->used == 0, INVALID_VALUE);
    return std::erase(context.pools, pool), delete pool, CUDA_SUCCESS;
}

CUresult cuMemAllocFromPoolAsync(CUdeviceptr* address, size_t bytes, CUmemoryPool pool, CUstream) {
    ENTER_UNCAPTURED;
    REQUIRE(bytes > 0, INVALID_VALUE);
    REQUIRE(bytes <= pool->held - pool->used + free_memory(), OUT_OF_MEMORY);
    REQUIRE(*address = (CUdeviceptr)allocate(bytes, GLOBAL), OUT_OF_MEMORY);
    if ((pool->used += bytes) > pool->held) pool->held = pool->used, log("grow");
    return context.allocations[*address] = {pool, bytes}, CUDA_SUCCESS;
}

CUresult cuMemFreeAsync(CUdeviceptr address, CUstream stream) {
    ENTER_UNCAPTURED;
    auto allocation = context.allocations.extract(address);
    REQUIRE(allocation, INVALID_VALUE);
    allocation.mapped().first->used -= allocation.mapped().second;
    return enqueue(stream, [=] { release((void*)address); });
}

CUresult cuMemHostAlloc(void** memory, size_t bytes, unsigned) {
    ENTER_UNCAPTURED;
    REQUIRE(*memory = malloc(bytes), OUT_OF_MEMORY);
    return context.pinned[(char*)*memory] = bytes, CUDA_SUCCESS;
}

CUresult cuMemFreeHost(void* memory) {
    ENTER_UNCAPTURED;
    REQUIRE(context.pinned.erase((char*)memory), INVALID_VALUE);
    return free(memory), CUDA_SUCCESS;
}

CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t bytes, CUstream stream) {
    ENTER_CONTEXT;
    REQUIRE(is_within((void*)to, bytes, GLOBAL), INVALID_VALUE);
    return enqueue(stream,
                   [=] { memset((void*)to, value, bytes), mark_written((void*)to, bytes); });
}

// The host's memory is read, or written, as late as can be.
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t bytes, CUstream stream) {
    ENTER_CONTEXT;
    REQUIRE(is_within((void*)to, bytes, GLOBAL), INVALID_VALUE);
    log("upload", std::to_string(bytes).c_str());
    return enqueue(stream, [=] { memcpy((void*)to, from, bytes), mark_written((void*)to, bytes); });
}

CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t bytes, CUstream stream) {
    ENTER_CONTEXT;
    // To pageable memory, this would be a second synchronisation.
    REQUIRE(is_within((void*)from, bytes, GLOBAL) && is_pinned(to, bytes), INVALID_VALUE);
    log("download", std::to_string(bytes).c_str());
    return enqueue(stream, [=] { memcpy(to, (void*)from, bytes); });
}

CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t bytes, CUstream stream) {
    ENTER_CONTEXT;
    REQUIRE(is_within((void*)to, bytes, GLOBAL) && is_within((void*)from, bytes, GLOBAL),
            INVALID_VALUE);
    return enqueue(stream, [=] {
        memcpy((void*)to, (void*)from, bytes), copy_marks((void*)to, (void*)from, bytes);
    });
}

// The PTX is never run. It only says which kernels there are, and their largest blocks.
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
    ENTER_UNCAPTURED;
    return *module = new CUmod_st{(const char*)image}, CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
    ENTER_CONTEXT;
    size_t bound =
        module->ptx.find(".maxntid ", module->ptx.find(".entry " + std::string(name) + "("));
    REQUIRE(bound != std::string::npos && kernels().contains(name), NOT_FOUND);
    *function = &module->functions[name];
    **function = {&kernels()[name], (uint32_t)atoi(&module->ptx[bound + strlen(".maxntid ")])};
    return CUDA_SUCCESS;
}

CUresult cuModuleUnload(CUmodule module) {
    ENTER_UNCAPTURED;
    return delete module, CUDA_SUCCESS;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
    ENTER_CONTEXT;
    REQUIRE(attribute == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, NOT_SUPPORTED);
    REQUIRE((size_t)value <= SHARED_BYTES, INVALID_VALUE);
    return function->max_shared_bytes = value, CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned x, unsigned y, unsigned z, unsigned threads,
                        unsigned threads_y, unsigned threads_z, unsigned shared_bytes,
                        CUstream stream, void** arguments, void** extra) {
    ENTER_CONTEXT;
    REQUIRE(x && y && z && x < 1u << 31 && y < 1 << 16 && z < 1 << 16, INVALID_VALUE);
    REQUIRE(
        threads && threads <= function->max_threads && shared_bytes <= function->max_shared_bytes,
        INVALID_VALUE);
    REQUIRE(threads % 32 == 0 && threads_y == 1 && threads_z == 1 && !extra && stream,
            NOT_SUPPORTED);
    Launch launch = {function->kernel, {x, y, z}, threads, shared_bytes};
    for (size_t i = 0; i < ARGUMENTS && launch.kernel->sizes[i]; i++)
        memcpy(launch.arguments + i * ARGUMENT_BYTES, arguments[i], launch.kernel->sizes[i]);
    log("launch", launch.kernel->name);
    return enqueue(stream, [launch] {
        static const char* doomed = getenv("EMULATED_FAULT");
        const char* problem =
            doomed && !strcmp(doomed, launch.kernel->name) ? "an injected fault" : run(launch);
        if (problem) context.fault = problem;
    });
}

CUresult cuStreamBeginCapture(CUstream stream, CUstreamCaptureMode) {
    ENTER_UNCAPTURED;
    REQUIRE(stream, STREAM_CAPTURE_UNSUPPORTED);
    return stream->capturing = true, stream->spoilt = false, capturing = stream, CUDA_SUCCESS;
}

CUresult cuStreamEndCapture(CUstream stream, CUgraph* graph) {
    ENTER_CONTEXT;
    REQUIRE(capturing == stream, STREAM_CAPTURE_WRONG_THREAD);
    stream->capturing = false, capturing = nullptr;
    Work work = std::exchange(stream->captured, {});
    REQUIRE(!stream->spoilt, STREAM_CAPTURE_INVALIDATED);
    return *graph = new CUgraph_st{work}, CUDA_SUCCESS;
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec* executable, CUgraph graph, unsigned long long) {
    ENTER_UNCAPTURED;
    return *executable = new CUgraphExec_st{*graph}, CUDA_SUCCESS;
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream stream) {
    ENTER_UNCAPTURED;
    stream->work.insert(stream->work.end(), executable->work.begin(), executable->work.end());
    return log("replay"), CUDA_SUCCESS;
}

CUresult cuGraphDestroy(CUgraph graph) {
    ENTER_CONTEXT;
    return delete graph, CUDA_SUCCESS;
}

CUresult cuGraphExecDestroy(CUgraphExec executable) {
    ENTER_CONTEXT;
    return delete executable, CUDA_SUCCESS;
}
