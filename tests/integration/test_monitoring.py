"""Prometheus scrapes the server, and what `deploy/` asks of it has answers."""

import json
import math
import re
import subprocess
from urllib.parse import urlencode

import pytest
import yaml

from harness import GOLDENS, PATIENCE, Server, eventually, free_port

from .tools import DEPLOY, command, daemon, manifest, run

CONFIGS = DEPLOY / "prometheus"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
LOOPED, DIFFUSION = str(GOLDENS / "ouro"), str(GOLDENS / "llada")
# What Kubernetes would say of a replica.
POD = {"namespace": "models", "pod_name": "gyre-0", "pod_container_port_name": "http"}


def load(name):
    return yaml.safe_load((CONFIGS / name).read_text())


@pytest.fixture(scope="module")
def server():
    with Server(LOOPED, DIFFUSION) as server:
        yield server


@pytest.fixture(scope="module")
def prometheus(server, tmp_path_factory):
    """With the cluster's configuration and a fixed target, once it has seen some requests."""
    config, folder, port = load("kubernetes.yml"), tmp_path_factory.mktemp("tsdb"), free_port()
    [job] = config["scrape_configs"]
    del job["kubernetes_sd_configs"]
    labels = {f"__meta_kubernetes_{name}": value for name, value in POD.items()}
    job["static_configs"] = [{"targets": [f"127.0.0.1:{server.port}"], "labels": labels}]
    job["scrape_interval"] = "500ms"
    config["global"] = {"evaluation_interval": "500ms"}
    config["rule_files"] = [str(CONFIGS / name) for name in config["rule_files"]]
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    flags = [f"--config.file={folder}/config.yml", f"--storage.tsdb.path={folder}/data"]
    flags += [f"--web.listen-address=127.0.0.1:{port}"]
    with daemon("prometheus", *flags, port=port, ready="/-/ready") as prometheus:
        eventually(lambda: query(prometheus, 'up{job="gyre"} == 1'))
        server.complete([10, 20], model=LOOPED, max_tokens=100, ignore_eos=True)
        server.complete([10, 20], model=DIFFUSION, max_tokens=8, ignore_eos=True)
        eventually(lambda: query(prometheus, "sum(vllm:request_success_total) == 2"))
        yield prometheus


def query(prometheus, expression):
    """The series that have a number now."""
    reply = prometheus.request("GET", "/api/v1/query?" + urlencode({"query": expression}))
    assert reply.status == 200, reply.text
    return [row for row in reply.json["data"]["result"] if math.isfinite(float(row["value"][1]))]


def test_promtool_faults_only_the_colon_of_vllms_names(server):
    done = subprocess.run(
        command("promtool", "check", "metrics"),
        input=server.request("GET", "/metrics").text,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    remarks = {re.sub(r"^vllm:\w+ ", "", line) for line in done.stderr.splitlines()}
    assert remarks == {"metric names should not contain ':'"}


def test_promtool_accepts_the_configuration_and_the_alerts_pass_their_tests():
    run("promtool", "check", "config", CONFIGS / "compose.yml")
    run("promtool", "test", "rules", CONFIGS / "alerts.test.yml")
    tested = set(re.findall(r'alertname="(\w+)"', (CONFIGS / "alerts.test.yml").read_text()))
    assert tested == {rule["alert"] for rule in load("alerts.yml")["groups"][0]["rules"]}


def test_each_model_has_its_own_series(prometheus):
    rows = query(prometheus, "vllm:generation_tokens_total")
    counts = {row["metric"]["model_name"]: row["value"][1] for row in rows}
    assert counts == {LOOPED: "100", DIFFUSION: "8"}


@pytest.mark.parametrize("title", PANELS)
def test_every_query_of_a_panel_returns_data(prometheus, title):
    assert PANELS[title]["targets"]
    for target in PANELS[title]["targets"]:
        expression = target["expr"].replace("$model", ".*").replace("$__rate_interval", "1h")
        rows = query(prometheus, expression)
        assert rows, expression
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(rows[0]["metric"])


def test_the_dashboard_lists_the_models(prometheus):
    [variable] = [each for each in DASHBOARD["templating"]["list"] if each["name"] == "model"]
    series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
    assert {row["metric"][label] for row in query(prometheus, series)} == {LOOPED, DIFFUSION}


def test_alerts_read_series_that_exist_and_none_fires(prometheus):
    def quiet():
        [group] = prometheus.request("GET", "/api/v1/rules").json["data"]["groups"]
        return {(rule["health"], rule["state"]) for rule in group["rules"]} == {("ok", "inactive")}

    eventually(quiet)
    for rule in load("alerts.yml")["groups"][0]["rules"]:
        selectors = re.findall(r"\b(?:vllm:\w+|gyre_\w+|up)\b(?:{.*?})?", rule["expr"])
        assert selectors
        assert all(query(prometheus, selector) for selector in selectors), rule["expr"]


def test_the_adapter_offers_what_the_autoscaler_reads(prometheus):
    [rule] = load("adapter.yml")["rules"]["custom"]
    offered = set()
    for series in {row["metric"]["__name__"] for row in query(prometheus, rule["seriesQuery"])}:
        slots = {"Series": series, "GroupBy": "pod", "LabelMatchers": 'namespace="models"'}
        expression = rule["metricsQuery"]
        for slot, text in slots.items():
            expression = expression.replace(f"<<.{slot}>>", text)
        assert [row["metric"] for row in query(prometheus, expression)] == [{"pod": "gyre-0"}]
        offered.add(
            re.sub(rule["name"]["matches"], rule["name"]["as"].replace("${1}", r"\1"), series)
        )
    metrics = manifest("HorizontalPodAutoscaler", "gyre")["spec"]["metrics"]
    assert offered == {metric["pods"]["metric"]["name"] for metric in metrics}
