"""The processes that render a chat template: their queue, their deaths and their output."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from harness import GOLDENS, Server, eventually, memory_cap

# "slow" keeps a renderer busy until its time limit, and "long" makes a prompt of 15 MB.
TEMPLATE = (
    "{% if messages[0].content == 'slow' %}{% set n = namespace(a=[1], b=[1]) %}"
    "{% for _ in range(50) %}{% set n.a = [n.a, n.a] %}{% set n.b = [n.b, n.b] %}{% endfor %}"
    "{{ n.a == n.b }}{% elif messages[0].content == 'long' %}{{ 'a ' * 7500000 }}{% endif %}ab"
)


@pytest.fixture
def server(tmp_path):
    (tmp_path / "template.jinja").write_text(TEMPLATE)
    flags = ["--chat-template", tmp_path / "template.jinja", "--kv-cache-size", "32MiB"]
    flags += ["--request-memory", "64MiB", "--threads", 1]
    with Server(GOLDENS / "ouro", *flags, under=memory_cap(1024)) as server:
        yield server
        for renderer in renderers(server):
            with suppress(ProcessLookupError):
                os.kill(renderer, signal.SIGKILL)


def body(text):
    return {"messages": [{"role": "user", "content": text}], "max_tokens": 1}


def chat(server, text):
    return server.request("POST", "/v1/chat/completions", body(text))


def renderers(server):
    """The ids of the server's living child processes."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent = stat.read_text().rpartition(")")[2].split()[:2]
        except OSError:
            continue
        if int(parent) == server.process.pid and state != "Z":
            found.append(int(stat.parent.name))
    return found


def busy_renderers(server):
    """The renderers that have spent a tenth of a second, which only a slow chat makes them do."""

    def seconds(pid):
        try:
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            # The renderer has been killed, and has ended since it was listed.
            return 0
        return int(fields[11]) / os.sysconf("SC_CLK_TCK")

    return [pid for pid in renderers(server) if seconds(pid) >= 0.1]


def kill_with_its_retry(server, renderer, number=signal.SIGKILL):
    """Kills a renderer that is busy with a slow chat, and then the one that retries that chat."""
    known = set(renderers(server))
    os.kill(renderer, number)
    [retry] = eventually(lambda: set(busy_renderers(server)) - known)
    os.kill(retry, signal.SIGKILL)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGABRT])
def test_a_killed_renderer_is_retried_once_and_is_never_the_clients_fault(server, number):
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(chat, server, "slow")
        [renderer] = eventually(lambda: busy_renderers(server))
        kill_with_its_retry(server, renderer, number)
        assert "has been killed" in slow.result().error(500)["message"]
    assert chat(server, "hi").status == 200


def test_a_stopped_renderer_is_replaced_and_its_chat_is_answered(server):
    [renderer] = renderers(server)
    os.kill(renderer, signal.SIGSTOP)
    assert chat(server, "hi").status == 200
    assert renderer not in renderers(server)


def test_a_chat_takes_the_first_free_renderer_and_one_that_has_left_takes_none(server):
    with ThreadPoolExecutor(4) as pool:
        slow = [pool.submit(chat, server, "slow") for _ in range(4)]
        eventually(lambda: len(busy_renderers(server)) == 4)
        first, *others = sorted(renderers(server))
        with server.begin("POST", "/v1/chat/completions", body("slow")):
            assert server.complete(max_tokens=1)["finish_reason"] == "length"
        eventually(lambda: "hung up" in server.log.read_text())

        kill_with_its_retry(server, first)
        assert chat(server, "hi").status == 200
        assert set(others) <= set(renderers(server))
        assert len(renderers(server)) == 4
        assert sum(future.done() for future in slow) <= 1
        statuses = sorted(future.result().status for future in slow)
    assert statuses == [400, 400, 400, 500]


def test_a_rendered_prompt_is_charged_before_the_server_reads_it(server):
    assert chat(server, "hi").status == 200
    before, known = server.peak_memory(), renderers(server)
    response = chat(server, "long")
    assert response.status in (400, 413)
    assert "--request-memory" in response.json["error"]["message"]
    assert server.peak_memory() - before < 8 << 20
    assert chat(server, "hi").status == 200
    assert renderers(server) == known
