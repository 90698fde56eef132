#!/usr/bin/env python3
"""Checks the CUDA kernels with NVIDIA's compilers, which need no GPU and which it installs.

tests/cuda/compile.py           the committed PTX is up to date, and assembles well for each GPU
tests/cuda/compile.py --write   rewrites the PTX, and checks no more
"""

import argparse
import ctypes
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
CUDA = HERE.parent.parent / "kernels" / "src" / "cuda"
OUT = Path(os.environ.get("CARGO_TARGET_DIR", HERE.parent.parent / "target")).resolve() / "cuda"
TARGETS = [80, 89, 90, 100, 120]
# A driver refuses PTX newer than itself. Ours uses nothing that CUDA 12.0 lacks, as ptxas confirms.
VERSION = ".version 8.0"
# Machine instructions that must be in the kernels whose names match.
INSTRUCTIONS = {
    r"(narrow|wide)_(bf16|int8|int4)": ["HMMA.16816.F32.BF16", "LDGSTS"],
    r"attend_bf16_\d+": ["HMMA.16816.F32.BF16", "LDGSTS", "LDSM.16.M88.4", "LDSM.16.MT88.4"],
    r"(narrow|wide|attend)_f32": ["FFMA", "LDGSTS"],
}

# Passes a parameter of its own to each operand of the inline PTX, and stores each result.
PROBE = """
#include "prelude.cuh"
KERNEL(32) void probe(u32 a0, u32 a1, u32 a2, u32 a3, u32 b0, u32 b1, float c0, float c1, float c2,
                 float c3, float low, float high, void* to, void* from, volatile u32* out) {
    float c[4] = {c0, c1, c2, c3};
    mma(c, make_uint4(a0, a1, a2, a3), b0, b1);
    copy_async(to, from);
    uint4 m = load_matrices(to), t = load_transposed(to);
    for (int i = 0; i < 4; i++) ((volatile float*)out)[i] = c[i];
    out[4] = m.x, out[5] = m.y, out[6] = m.z, out[7] = m.w;
    out[8] = t.x, out[9] = t.y, out[10] = t.z, out[11] = t.w;
    out[12] = pack_bf16(low, high);
}
"""
# The operands in the order of the PTX manual: results by the word of `out` that they go to.
OPERANDS = {
    "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32": (
        "0 1 2 3 a0 a1 a2 a3 b0 b1 c0 c1 c2 c3"
    ),
    "ldmatrix.sync.aligned.m8n8.x4.shared.b16": "4 5 6 7 to",
    "ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16": "8 9 10 11 to",
    "cvt.rn.bf16x2.f32": "12 high low",
    "cp.async.cg.shared.global": "to from",
}


class Failure(Exception):
    pass


def run(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"{' '.join(done.args)}\n{done.stdout}{done.stderr}")
    return done.stdout


def install(wheel: str) -> Path:
    """The folder of one of the wheels in requirements.txt."""
    folder = OUT / "wheels" / wheel
    OUT.mkdir(parents=True, exist_ok=True)
    run("flock", OUT / "lock", "make", f"--directory={HERE}", f"OUT={OUT}", folder)
    return folder


def to_ptx(nvrtc: ctypes.CDLL, name: str, source: str) -> str:
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), name.encode(), 0, None, None)
    flags = ["-arch=compute_80", "-std=c++17", "--fmad=false", f"-I{CUDA / 'device'}"]
    options = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
    failed = nvrtc.nvrtcCompileProgram(program, len(flags), options)

    def fetch(part: str) -> str:
        getattr(nvrtc, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{part}")(program, text)
        return text.value.decode()

    if (log := fetch("ProgramLog")) or failed:
        raise Failure(log)
    return re.sub(r"^\.version .*", VERSION, fetch("PTX"), flags=re.M).rstrip() + "\n"


def check_operands(ptx: str) -> None:
    """Follows each register of the probe back to its parameter, or on to its store."""
    names = re.findall(r"(\w+)[,)]", PROBE[PROBE.index("probe(") : PROBE.index("{")])
    source = {
        register: names[int(index)]
        for register, index in re.findall(r"ld\.param\S+\s+(%\w+), \[probe_param_(\d+)\]", ptx)
    }
    for to, of in re.findall(r"(?:mov|cvta?)\.\S+\s+(%?\w+), (%?\w+);", ptx):
        source[to] = source.get(of, "?")
    stores = re.findall(r"st\.volatile\S+\s+\[%\w+\+?(\d*)\], (%\w+)", ptx)
    target = {register: str(int(offset or 0) // 4) for offset, register in stores}
    for instruction, expected in OPERANDS.items():
        [operands] = re.findall(re.escape(instruction) + " (.*);", ptx)
        results = sum(map(str.isdigit, expected.split()))
        registers = enumerate(re.findall(r"%\w+", operands))
        found = " ".join((target if i < results else source).get(r, "?") for i, r in registers)
        if found != expected:
            raise Failure(f"{instruction} has the operands {found}, not {expected}")


def assemble(tools: dict[str, Path], path: Path, target: int) -> list[str]:
    """Returns the patterns of INSTRUCTIONS that it checked."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        gate = ["--warn-on-spills", "--warn-on-local-memory-usage", "--warning-as-error"]
        run(tools["ptxas"], f"-arch=sm_{target}", *gate, path, "-o", cubin.name)
        entries = re.findall(r"\.entry (\w+)", path.read_text())
        wanted = [(e, p) for e in entries for p in INSTRUCTIONS if re.fullmatch(p, e)]
        listing = run(tools["nvdisasm"], "--print-code", cubin.name) if wanted else ""
    parts = re.split(r"^\.text\.(\w+):", listing, flags=re.M)
    code = dict(zip(parts[1::2], parts[2::2], strict=True))
    for entry, pattern in wanted:
        if missing := [name for name in INSTRUCTIONS[pattern] if name not in code[entry]]:
            raise Failure(f"{entry} has no {' or '.join(missing)} on sm_{target}")
    return [pattern for _, pattern in wanted]


def main() -> None:
    parser = argparse.ArgumentParser(description="Checks the CUDA kernels without a GPU.")
    parser.add_argument("--write", action="store_true", help="rewrite the PTX, and check no more")
    write = parser.parse_args().write
    nvrtc = ctypes.CDLL(str(next(install("nvidia-cuda-nvrtc-cu12").rglob("libnvrtc.so.12"))))
    sources = sorted((CUDA / "device").glob("*.cu"))
    paths = [CUDA / "ptx" / f"{source.stem}.ptx" for source in sources]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        texts = pool.map(lambda source: to_ptx(nvrtc, source.name, source.read_text()), sources)
        for path, ptx in zip(paths, texts, strict=True):
            if path.exists() and path.read_text() == ptx:
                continue
            if not write:
                raise Failure(f"{path.name} is out of date: run tests/cuda/compile.py --write")
            path.write_text(ptx)
        if write:
            return

        check_operands(to_ptx(nvrtc, "probe.cu", PROBE))
        wheels = {"ptxas": "nvidia-cuda-nvcc-cu12", "nvdisasm": "nvidia-cuda-nvdisasm"}
        tools = {tool: next(install(wheel).rglob(tool)) for tool, wheel in wheels.items()}
        jobs = [pool.submit(assemble, tools, path, target) for path in paths for target in TARGETS]
        if failures := [str(failure) for job in jobs if (failure := job.exception())]:
            raise Failure("\n".join(failures))
        if unused := set(INSTRUCTIONS) - {pattern for job in jobs for pattern in job.result()}:
            raise Failure(f"no kernel matches {unused}")
    print(f"{len(paths)} modules are up to date, and assemble without spills for sm {TARGETS}")


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(str(failure))
