"""The load generator, against what the server itself has counted."""

import json

import pytest

from harness import GOLDENS, Server, gyre


@pytest.mark.parametrize("flags", [["--clients", 3], ["--rate", 200, "--chat"]])
def test_the_report_agrees_with_the_server(flags):
    with Server(GOLDENS / "ouro", "--api-key", "key") as server:
        url = f"http://127.0.0.1:{server.port}"
        servers = [url, url + '/v1 {"depth": {"loops": 1}}']
        workload = ["--requests", 5, "--output-tokens", 20, "--prompt-tokens", 8, "--rounds", 2]
        done = gyre("bench", "serve", *servers, *workload, *flags, "--api-key=key", "--json=-")
        assert done.returncode == 0, done.stderr
        # Each server is warmed up with four tokens.
        assert server.metric("vllm:generation_tokens_total") == 2 * (4 + 2 * 5 * 20)
        assert server.metric("gyre_exit_depth_sum") == (4 + 1) * (4 + 2 * 5 * 20)
    first, second = json.loads(done.stdout)["rows"]
    assert [first["server"], second["server"]] == servers
    assert first["first_server_ratio"] == 1
    assert first["output_tokens_per_second"] > 0 < first["prompt_tokens_per_second"]
    assert first["stream_tokens_per_second"] > 0
    for time in ["first_token_ms", "inter_token_ms"]:
        assert 0 <= first[f"{time}_p50"] <= first[f"{time}_p90"] <= first[f"{time}_p99"] > 0


@pytest.mark.parametrize(
    ("extra", "flags", "cause"),
    [
        ("", ["--output-tokens", 9999], "context"),
        ("", ["--model", "other"], "404"),
        (" {depth}", [], "not a JSON object"),
    ],
)
def test_a_failure_ends_the_run_with_its_cause(ouro, extra, flags, cause):
    done = gyre("bench", "serve", f"127.0.0.1:{ouro.port}{extra}", *flags)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert cause in done.stderr
