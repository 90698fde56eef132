"""Several models in one process."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import GOLDENS, Server, eventually, failure, variant

ROUTE = "/v1/completions"
NAMES = ["looped", "plain", "masked"]


@pytest.fixture(scope="module")
def trio(long_ouro):
    names = [word for name in NAMES for word in ["--served-model-name", name]]
    templates = [word for text in ["", "{{ 'a' }}", ""] for word in ["--chat-template", text]]
    others = [GOLDENS / "llama", GOLDENS / "llada"]
    with Server(long_ouro, *others, *names, *templates, "--threads", 3) as server:
        yield server


def test_a_request_gets_the_model_that_it_names_or_else_the_first(trio, llama):
    assert [model.id for model in trio.sdk().models.list()] == NAMES
    assert trio.sdk().models.retrieve("plain").root == str(GOLDENS / "llama")
    assert trio.complete(model="plain", logprobs=1) == llama.complete(logprobs=1)
    assert trio.complete() == trio.complete(model="looped") != llama.complete()
    assert trio.tokenize(model="plain", prompt="Once") == llama.tokenize(prompt="Once")
    error = trio.request("POST", ROUTE, {"model": "other", "prompt": "a"}).error(404)
    assert all(name in error["message"] for name in NAMES)


def test_each_model_has_its_own_flags(trio):
    infos = [trio.request("GET", f"/tokenizer_info?model={name}").json for name in NAMES]
    assert [info["chat_template"] == "{{ 'a' }}" for info in infos] == [False, True, False]


def test_answers_are_the_same_while_the_others_are_busy(trio):
    def answer(name):
        return trio.complete(list(range(5, 105)), model=name, ignore_eos=True, logprobs=1)

    alone = [answer(name) for name in NAMES]
    endless = {"prompt": [10], "max_tokens": 60000, "n": 16, "ignore_eos": True}
    with trio.begin("POST", ROUTE, endless), ThreadPoolExecutor(6) as pool:
        eventually(lambda: trio.metric("vllm:num_requests_running", model_name="looped") == 16)
        assert list(pool.map(answer, NAMES * 2)) == alone * 2


def test_each_model_has_its_own_series(trio):
    def counts():
        return [trio.metric("vllm:request_prompt_tokens_sum", model_name=name) for name in NAMES]

    looped, plain, masked = counts()
    trio.complete([10, 20, 30], model="plain")
    assert counts() == [looped, plain + 3, masked]
    lines = trio.request("GET", "/metrics").text.splitlines()
    assert len(set(lines)) == len(lines)


def test_they_share_the_threads_and_the_pool(trio):
    threads = [path.read_text() for path in Path(f"/proc/{trio.process.pid}/task").glob("*/comm")]
    assert sum(name.startswith("gyre-compute") for name in threads) == 2

    def blocks(server):
        lines = server.request("GET", "/metrics").text.splitlines()
        shapes = [line for line in lines if line.startswith("vllm:cache_config_info")]
        return [int(line.split('num_gpu_blocks="')[1].split('"')[0]) for line in shapes]

    ouro, twins = GOLDENS / "ouro", ["--served-model-name", "a", "--served-model-name", "b"]
    with (
        Server(ouro, "--kv-cache-size", "8MiB") as one,
        Server(ouro, ouro, *twins, "--kv-cache-size", "16MiB") as two,
    ):
        assert blocks(two) == blocks(one) * 2


def test_a_mistake_in_the_list_is_one_line(tmp_path):
    ouro, llama = GOLDENS / "ouro", GOLDENS / "llama"
    assert "two models are named" in failure("serve", ouro, ouro, "--port", 0)
    assert "once for each" in failure("serve", ouro, llama, "--revision", "v2", "--port", 0)
    broken = variant("llama", tmp_path, gyre={"depth": {"loops": 3}})
    assert str(broken) in failure("serve", ouro, broken, "--port", 0)
