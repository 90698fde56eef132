"""The emulator names planted bugs, keeps the driver's rules, and has NVIDIA's layouts."""

import ctypes
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p

import numpy as np
import pytest
from tensor_layouts import atoms_nv

# In the order of planted.cu, with what the emulator must say.
BUGS = {
    "read past the end": "global memory out of bounds",
    "write past the end": "global memory out of bounds",
    "shared overrun": "shared memory out of bounds",
    "dynamic overrun": "shared memory out of bounds",
    "local overrun": "local array out of bounds",
    "null pointer": "wild pointer",
    "misaligned vector": "misaligned",
    "unwritten global": "uninitialised global",
    "unwritten shared": "uninitialised shared",
    "no barrier after a write": "race in shared",
    "no barrier before reuse": "race in shared",
    "blocks overlap": "race in global",
    "no wait": "still under way",
    "wait too short": "still under way",
    "no barrier after a wait": "race in shared|still under way|uninitialised shared",
    "exit before a shuffle": "deadlock",
    "exit before a barrier": "deadlock",
    "different barriers": "deadlock",
    "bank conflict": "bank conflict",
}
INVALID_VALUE, OUT_OF_MEMORY, INVALID_CONTEXT, LAUNCH_FAILED = 1, 2, 201, 719
CAPTURE_UNSUPPORTED, CAPTURE_INVALIDATED = 900, 901


class Refused(Exception):
    pass


class Gpu:
    def __init__(self, library):
        self.library = library
        self.context, self.stream, self.pool = c_void_p(), c_void_p(), c_void_p()
        self.call("cuInit", 0)
        self.call("cuDevicePrimaryCtxRetain", byref(self.context), 0)
        self.call("cuCtxSetCurrent", self.context)
        self.call("cuStreamCreate", byref(self.stream), 1)
        self.call("cuMemPoolCreate", byref(self.pool), (c_int * 22)(1, 0, 1, 0))

    def call(self, name, *arguments):
        if code := getattr(self.library, name)(*arguments):
            text = c_char_p()
            self.library.cuGetErrorString(code, byref(text))
            raise Refused(f"{code}: {text.value.decode()}")

    def synchronise(self):
        self.call("cuStreamSynchronize", self.stream)

    def allocate(self, size):
        address = c_uint64()
        self.call("cuMemAllocFromPoolAsync", byref(address), c_size_t(size), self.pool, self.stream)
        return address

    def place(self, array):
        address, size = self.allocate(array.nbytes), c_size_t(array.nbytes)
        self.call("cuMemcpyHtoDAsync_v2", address, c_void_p(array.ctypes.data), size, self.stream)
        self.synchronise()
        return address

    def post(self, address, dtype, count):
        """The array that a copy from the device will fill."""
        host, size = c_void_p(), count * np.dtype(dtype).itemsize
        self.call("cuMemHostAlloc", byref(host), c_size_t(size), 0)
        ctypes.memset(host, 0, size)
        self.call("cuMemcpyDtoHAsync_v2", host, address, c_size_t(size), self.stream)
        return np.frombuffer((ctypes.c_char * size).from_address(host.value), dtype)

    def fetch(self, address, dtype, count):
        array = self.post(address, dtype, count)
        self.synchronise()
        return array

    def kernel(self, name):
        module, function = c_void_p(), c_void_p()
        self.call("cuModuleLoadData", byref(module), f".entry {name}() .maxntid 64".encode())
        self.call("cuModuleGetFunction", byref(function), module, name.encode())
        return function

    def launch(self, function, *arguments, grid=(1, 1, 1), threads=32, shared=0):
        pointers = (c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        extent = (*grid, threads, 1, 1, shared)
        self.call("cuLaunchKernel", function, *extent, self.stream, pointers, None)


@pytest.fixture
def gpu(emulated):
    library = ctypes.CDLL(emulated["LD_LIBRARY_PATH"].split(":")[0] + "/libcuda.so")
    yield Gpu(library)
    # The last release clears a fault.
    assert library.cuDevicePrimaryCtxRelease_v2(0) == 0


def planted(gpu, bug):
    x, out = gpu.place(np.ones(256, np.float32)), gpu.allocate(4 * 128)
    gpu.launch(gpu.kernel("planted"), c_uint(bug), x, out, grid=(2, 1, 1), threads=64, shared=1024)
    return gpu.fetch(out, np.float32, 128)


def refused(code):
    return pytest.raises(Refused, match=f"^{code}:")


def test_the_kernel_without_a_bug_runs_in_any_order(gpu):
    for _ in range(20):
        assert planted(gpu, 0).tolist() == [2 * (4 * 5 + 1)] * 128


@pytest.mark.parametrize(("bug", "message"), list(enumerate(BUGS.values(), 1)), ids=list(BUGS))
def test_a_planted_bug_is_named_and_its_fault_sticks(gpu, bug, message):
    with pytest.raises(Refused, match=f"({message}).* in planted, block"):
        planted(gpu, bug)
    with refused(LAUNCH_FAILED):
        gpu.allocate(4)


def test_blocks_warps_and_lanes_run_in_changing_orders(gpu):
    out, orders = gpu.allocate(4 * 128), []
    for _ in range(40):
        gpu.launch(gpu.kernel("show_order"), out, grid=(2, 1, 1), threads=64)
        orders.append(gpu.fetch(out, np.uint32, 128))
    for other in (1, 32, 64):
        assert {turns[0] < turns[other] for turns in orders} == {False, True}


def test_freed_memory_is_out_of_bounds(gpu):
    out = gpu.allocate(4 * 64)
    gpu.call("cuMemFreeAsync", out, gpu.stream)
    gpu.launch(gpu.kernel("show_order"), out)
    with pytest.raises(Refused, match="out of bounds"):
        gpu.synchronise()


def test_work_waits_for_a_synchronisation(gpu):
    values = gpu.post(gpu.place(np.ones(4, np.uint32)), np.uint32, 4)
    assert not values.any()
    gpu.synchronise()
    assert values.all()


def test_a_graph_freezes_its_arguments_and_its_capture_runs_nothing(gpu):
    first, second = (gpu.place(np.full(32, -1, np.int32)) for _ in range(2))
    function, out = gpu.kernel("show_order"), c_uint64(first.value)
    graph, executable = c_void_p(), c_void_p()
    gpu.call("cuStreamBeginCapture_v2", gpu.stream, 1)
    gpu.launch(function, out)
    gpu.call("cuStreamEndCapture", gpu.stream, byref(graph))
    gpu.call("cuGraphInstantiateWithFlags", byref(executable), graph, c_uint64(0))
    assert gpu.fetch(first, np.int32, 32).max() == -1
    out.value = second.value
    gpu.call("cuGraphLaunch", executable, gpu.stream)
    assert gpu.fetch(first, np.int32, 32).min() >= 0
    assert gpu.fetch(second, np.int32, 32).max() == -1


def test_a_synchronisation_spoils_a_capture(gpu):
    gpu.call("cuStreamBeginCapture_v2", gpu.stream, 1)
    with refused(CAPTURE_UNSUPPORTED):
        gpu.synchronise()
    with refused(CAPTURE_INVALIDATED):
        gpu.call("cuStreamEndCapture", gpu.stream, byref(c_void_p()))


def test_launches_keep_to_their_limits(gpu):
    function, out = gpu.kernel("show_order"), gpu.allocate(4 * 64)
    for extent in [
        {"grid": (0, 1, 1)},
        {"grid": (1, 65536, 1)},
        {"threads": 96},
        {"shared": 49153},
    ]:
        with refused(INVALID_VALUE):
            gpu.launch(function, out, **extent)
    with refused(INVALID_VALUE):
        gpu.call("cuFuncSetAttribute", function, 8, 100 << 10)
    gpu.call("cuFuncSetAttribute", function, 8, 49153)
    gpu.launch(function, out, shared=49153)
    gpu.synchronise()


def test_calls_need_a_context_and_memory(gpu):
    with refused(OUT_OF_MEMORY):
        gpu.allocate(2 << 30)
    with refused(INVALID_VALUE):
        gpu.post(gpu.allocate(4), np.uint32, 2)
    gpu.call("cuCtxSetCurrent", None)
    with refused(INVALID_CONTEXT):
        gpu.allocate(4)


def table(layout, values):
    return np.array([[layout(lane, value) for value in values] for lane in range(32)])


def test_tensor_core_fragments_are_those_of_cutlass(gpu):
    atom, random = atoms_nv.SM80_16x8x16_F32BF16BF16F32_TN, np.random.default_rng(0)
    a, b = (random.integers(-99, 99, (rows, 16)).astype(np.float32) for rows in (16, 8))

    def fragments(matrix, layout):
        own = matrix.ravel("F")[table(layout, range(matrix.size // 32))]
        return gpu.place((own.view(np.uint32) >> 16).astype(np.uint16))

    out = gpu.allocate(4 * 128)
    gpu.launch(
        gpu.kernel("show_mma"), fragments(a, atom.a_layout), fragments(b, atom.b_layout), out
    )
    expected = (a @ b.T).ravel("F")[table(atom.c_layout, range(4))]
    assert gpu.fetch(out, np.float32, 128).tolist() == expected.ravel().tolist()


def test_loaded_matrices_are_those_of_cutlass(gpu):
    outs = [gpu.allocate(512), gpu.allocate(512)]
    gpu.launch(gpu.kernel("show_matrices"), gpu.place(np.arange(256, dtype=np.uint16)), *outs)
    for out, atom in zip(
        outs, [atoms_nv.SM75_U32x4_LDSM_N, atoms_nv.SM75_U16x8_LDSM_T], strict=True
    ):
        bits = range(0, 128, 16)
        assert table(atom.src_layout_bits, bits).ravel().tolist() == list(range(0, 4096, 16))
        expected = table(atom.dst_layout_bits, bits) // 16
        assert gpu.fetch(out, np.uint16, 256).tolist() == expected.ravel().tolist()
