"""The files of `deploy/`, against their schemas, each other and the binary. No container runs."""

import re

import pytest
import yaml

from harness import GOLDENS, ROOT, Server, gyre

from .tools import DEPLOY, container, manifest, run

REPLICAS = manifest("Deployment", "gyre")
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
GPU_SERVICE = yaml.safe_load((DEPLOY / "compose.gpu.yaml").read_text())["services"]["gyre"]
GPU_OVERLAY = yaml.safe_load((DEPLOY / "kubernetes-gpu/kustomization.yaml").read_text())
GPU_PATCH = yaml.safe_load((DEPLOY / "kubernetes-gpu/gyre.yaml").read_text())

GIB = 1 << 30
# ByteDance/Ouro-1.4B in bf16. A token keeps a key and a value for each loop, layer and head.
WEIGHT_BYTES = 2 * 1_434_652_673
KV_BYTES_PER_TOKEN = 2 * 2 * 4 * 24 * 16 * 128
# What docs/deploy.md says that the sizes allow for.
TOKENS_PER_SEQUENCE = 1024
WORKING_BYTES = 2 * GIB
SLOWEST_DOWNLOAD_SECONDS = WEIGHT_BYTES / 1e6
LOAD_SECONDS = 300


def size(text):
    """The bytes of a size in GiB, as gyre, Kubernetes or Compose writes it."""
    return int(re.fullmatch(r"(\d+)(GiB|Gi|g)", text)[1]) * GIB


def settings(*deployments):
    """The variables of a replica, where a later Deployment patches an earlier one."""
    merged = {each["name"]: each for patch in deployments for each in container(patch)["env"]}
    return {name: each["value"] for name, each in merged.items() if "value" in each}


def test_the_dockerfile_passes_hadolint_and_builds_with_our_rust():
    run("hadolint", DEPLOY / "Dockerfile")
    text = (DEPLOY / "Dockerfile").read_text()
    [version] = re.findall(r'rust-version = "(.+)"', (ROOT / "Cargo.toml").read_text())
    assert f"FROM rust:{version}-" in text
    # Kubernetes can tell that a user is not root only from a number.
    assert int(re.findall(r"^USER (.+)", text, re.MULTILINE)[-1]) > 0


def test_compose_files_fit_the_schema_and_mount_what_exists():
    run("check-jsonschema", "--builtin-schema", "compose-spec", *DEPLOY.glob("compose*.yaml"))
    mounts = [mount.split(":")[0] for each in SERVICES.values() for mount in each["volumes"]]
    files = [DEPLOY / mount for mount in mounts if mount.startswith(".")]
    assert {path for path in files if path.is_file()} == set(files) >= set(DEPLOY.glob("grafana/*"))


def test_manifests_fit_the_schemas_of_kubernetes():
    files = DEPLOY.glob("kubernetes/*.yaml")
    output = run("kubernetes-validate", "--strict", "-k", "1.30", *files)
    # It only warns of a kind that it does not know.
    assert all(" passed for " in line for line in output.strip().splitlines()), output


def test_the_router_looks_for_the_replicas_where_they_are():
    [(label, value)] = REPLICAS["spec"]["template"]["metadata"]["labels"].items()
    [port] = container(REPLICAS)["ports"]
    flags = {f"--selector={label}={value}", f"--service-discovery-port={port['containerPort']}"}
    assert flags <= set(container(manifest("Deployment", "gyre-router"))["args"])


def test_every_variable_is_one_that_gyre_reads():
    texts = [path.read_text() for path in DEPLOY.rglob("*") if path.is_file()]
    used = set(re.findall(r"GYRE_\w+", "\n".join(texts)))
    assert set() < used <= set(re.findall(r"GYRE_\w+", gyre("serve", "--help").stdout))


def test_a_replica_starts_with_its_settings_and_passes_its_probes():
    replica = container(REPLICAS)
    with Server(GOLDENS / "ouro", env=settings(REPLICAS)) as server:
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
            assert server.request("GET", replica[probe]["httpGet"]["path"]).status == 200


def test_a_pod_has_room_for_ouro_and_a_full_pool():
    replica, variables = container(REPLICAS), settings(REPLICAS)
    assert replica["args"] == ["serve", "ByteDance/Ouro-1.4B"]
    pool, sequences = size(variables["GYRE_KV_CACHE_SIZE"]), int(variables["GYRE_MAX_NUM_SEQS"])
    assert pool >= sequences * TOKENS_PER_SEQUENCE * KV_BYTES_PER_TOKEN
    assert size(replica["resources"]["limits"]["memory"]) >= WEIGHT_BYTES + pool + WORKING_BYTES
    assert size(replica["resources"]["requests"]["ephemeral-storage"]) > WEIGHT_BYTES


def test_compose_has_room_for_ouro_and_the_default_pool():
    [limit] = re.findall(r"^\$\{MEMORY_LIMIT:-(\w+)\}$", SERVICES["gyre"]["mem_limit"])
    # The command that the file opens with.
    [sequences] = re.findall(r"GYRE_MAX_NUM_SEQS=(\d+)", (DEPLOY / "compose.yaml").read_text())
    assert {"GYRE_MODEL", "GYRE_MAX_NUM_SEQS"} <= set(SERVICES["gyre"]["environment"])
    pool = (size(limit) - WEIGHT_BYTES) // 2
    assert pool >= int(sequences) * TOKENS_PER_SEQUENCE * KV_BYTES_PER_TOKEN
    assert size(limit) >= WEIGHT_BYTES + pool + WORKING_BYTES


def test_a_gpu_pod_has_room_for_ouro_on_a_card_of_24_gb():
    variables, limits = settings(REPLICAS, GPU_PATCH), container(GPU_PATCH)["resources"]["limits"]
    assert limits["nvidia.com/gpu"] == 1
    assert size(limits["memory"]) >= WEIGHT_BYTES + WORKING_BYTES
    # With no size of its own the pool fills the card, of which gyre leaves a sixteenth free.
    assert "GYRE_KV_CACHE_SIZE" not in variables
    pool = 24e9 * 15 / 16 - WEIGHT_BYTES - WORKING_BYTES
    assert pool >= int(variables["GYRE_MAX_NUM_SEQS"]) * TOKENS_PER_SEQUENCE * KV_BYTES_PER_TOKEN


def test_nothing_gives_up_on_a_slow_download():
    needed = SLOWEST_DOWNLOAD_SECONDS + LOAD_SECONDS
    [minutes] = re.findall(r"--start-period=(\d+)m", (DEPLOY / "Dockerfile").read_text())
    assert int(minutes) * 60 >= needed
    probe = container(REPLICAS)["startupProbe"]
    patience = probe["periodSeconds"] * probe["failureThreshold"]
    assert REPLICAS["spec"]["progressDeadlineSeconds"] > patience >= needed


def test_no_pod_is_killed_before_a_drain_ends():
    pause = container(REPLICAS)["lifecycle"]["preStop"]["sleep"]["seconds"]
    drain = int(settings(REPLICAS)["GYRE_SHUTDOWN_TIMEOUT"])
    for deployment in [REPLICAS, manifest("Deployment", "gyre-router")]:
        pod = deployment["spec"]["template"]["spec"]
        assert pod["terminationGracePeriodSeconds"] > pause + drain


def test_the_autoscaler_adds_replicas_when_they_are_full():
    metrics = manifest("HorizontalPodAutoscaler", "gyre")["spec"]["metrics"]
    [index] = [n for n, each in enumerate(metrics) if "running" in each["pods"]["metric"]["name"]]
    [[edit]] = [yaml.safe_load(each["patch"]) for each in GPU_OVERLAY["patches"] if "patch" in each]
    assert edit["path"] == f"/spec/metrics/{index}/pods/target/averageValue"
    for target, variables in [
        (metrics[index]["pods"]["target"]["averageValue"], settings(REPLICAS)),
        (edit["value"], settings(REPLICAS, GPU_PATCH)),
    ]:
        # Kubernetes ignores a metric that is within a tenth of its target.
        assert 1.1 < int(variables["GYRE_MAX_NUM_SEQS"]) / int(target) < 1.5


def test_the_gpu_overlay_patches_the_replicas_among_all_the_manifests():
    base = yaml.safe_load((DEPLOY / "kubernetes/Kustomization").read_text())
    assert set(base["resources"]) == {path.name for path in DEPLOY.glob("kubernetes/*.yaml")}
    assert GPU_OVERLAY["resources"] == ["../kubernetes"]
    assert {"path": "gyre.yaml"} in GPU_OVERLAY["patches"]
    assert manifest(GPU_PATCH["kind"], GPU_PATCH["metadata"]["name"]) == REPLICAS
    assert container(GPU_PATCH)["name"] == container(REPLICAS)["name"]


@pytest.mark.parametrize(
    "variables",
    [dict(each.split("=") for each in GPU_SERVICE["environment"]), settings(REPLICAS, GPU_PATCH)],
    ids=["compose", "kubernetes"],
)
def test_a_gpu_variant_exits_when_it_has_no_gpu(variables):
    no_gpu = {"LD_LIBRARY_PATH": "", "CUDA_VISIBLE_DEVICES": ""}
    address = ["--host", "127.0.0.1", "--port", 0]
    done = gyre("serve", GOLDENS / "ouro", *address, env=variables | no_gpu)
    assert done.returncode == 1
    assert "device cuda: " in done.stderr
