"""Limits on memory and processors, as a container or a service has them.

The cgroup files are ours, in a mount namespace that only the binary sees, so no test needs root.
"""

import re
from pathlib import Path

import pytest

from harness import GOLDENS, Server, failure

OURO, MIB = GOLDENS / "ouro", 1 << 20
OWN = [line.split(":", 2)[2] for line in Path("/proc/self/cgroup").read_text().splitlines()]


@pytest.fixture(params=["v1", "v2", "v1 in a container"])
def limited(request, tmp_path):
    def limited(memory, cores=64):
        files = {"cpu.max": f"{cores}00000 100000", "cgroup.controllers": "cpu memory"}
        files |= {"cpu/cpu.cfs_quota_us": cores * 100000, "cpu/cpu.cfs_period_us": 100000}
        if request.param == "v2":
            files |= {"memory.max": memory, "memory.current": 0, "memory.stat": "anon 0"}
        else:
            files |= {"memory/memory.limit_in_bytes": memory, "memory/memory.usage_in_bytes": 0}
            files |= {"memory/memory.stat": "total_rss 0"}
        for name, value in files.items():
            mounted_as_root = "container" in request.param and name.startswith("memory")
            for group in ["/"] if mounted_as_root else OWN:
                path = tmp_path / Path(name).parent / group.lstrip("/") / Path(name).name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(f"{value}\n")
        script = 'mount --bind "$0" /sys/fs/cgroup && exec "$@"'
        return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]

    return limited


def blocks(server):
    [count] = re.findall(r'num_gpu_blocks="(\d+)"', server.request("GET", "/metrics").text)
    return int(count)


@pytest.fixture(scope="module")
def block_bytes():
    with Server(OURO, "--kv-cache-size", "1GiB") as server:
        return 1024 * MIB / blocks(server)


def test_the_pool_and_the_threads_fit(limited, block_bytes):
    with Server(OURO, under=limited(200 * MIB, cores=1)) as server:
        assert 50 * MIB < blocks(server) * block_bytes < 100 * MIB
        assert "1 thread)" in server.log.read_text()


def sizes(line):
    found = re.findall(r"([\d.]+) ([KMG])iB", line)
    return [float(number) * 1024 ** (1 + "KMG".index(unit)) for number, unit in found]


def test_what_cannot_fit_is_refused_with_both_numbers(limited):
    line = failure("run", OURO, "a", under=limited(100 * 1024))
    needed, allowed = sizes(line)
    assert needed == pytest.approx((OURO / "model.safetensors").stat().st_size, rel=0.05)
    assert allowed == 100 * 1024
    assert "--quantize" in line

    line = failure("run", OURO, "a", "--kv-cache-size", "1GiB", under=limited(200 * MIB))
    assert sizes(line) == [needed, 1024 * MIB, 200 * MIB]
