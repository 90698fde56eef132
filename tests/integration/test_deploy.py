"""The files of `deploy/`, against their schemas, each other and the binary. No container runs."""

import re

import yaml

from harness import GOLDENS, ROOT, Server, gyre

from .tools import DEPLOY, container, manifest, run

REPLICAS = manifest("Deployment", "gyre")
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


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
    output = run("kubernetes-validate", "--strict", "-k", "1.30", *DEPLOY.glob("kubernetes/*"))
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
    settings = {each["name"]: each["value"] for each in replica["env"] if "value" in each}
    with Server(GOLDENS / "ouro", env=settings) as server:
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
            assert server.request("GET", replica[probe]["httpGet"]["path"]).status == 200
