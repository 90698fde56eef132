"""What docs/limits.md promises of limits, slow clients, shutdown, browsers and the log."""

import http.client
import json
import signal
import socket

import pytest

from harness import GOLDENS, JSON, PATIENCE, Server, eventually, failure, gyre

ROUTE = "/v1/completions"
ENDLESS = {"prompt": [10], "max_tokens": 60000, "ignore_eos": True}
# Some megabytes of reply, for little work.
WORDY = {"prompt": list(range(5, 205)), "n": 64, "max_tokens": 1, "echo": True, "logprobs": 20}


def running(server):
    return server.metric("vllm:num_requests_running")


def unread(server, body, withheld=0):
    """A connection that sends a request, less its last bytes, and has little room for a reply."""
    data = json.dumps(body).encode()
    head = f"POST {ROUTE} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n"
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.settimeout(PATIENCE)
    connection.connect(("127.0.0.1", server.port))
    connection.sendall(f"{head}Content-Length: {len(data) + withheld}\r\n\r\n".encode() + data)
    return connection


@pytest.fixture(scope="module")
def strict():
    names = ["--served-model-name=looped", "--served-model-name=masked"]
    limits = ["--max-request-passes", 400, "--max-queued-seqs", 8, "--max-open-requests", 2]
    with Server(GOLDENS / "ouro", GOLDENS / "llada", *names, *limits) as server:
        yield server


@pytest.mark.parametrize(
    ("body", "more"),
    [
        ({"max_tokens": 100}, {"max_tokens": 101}),
        ({"max_tokens": 100}, {"max_loops": 5}),
        ({"max_tokens": 50, "n": 2}, {"n": 3}),
        ({"max_tokens": 50, "n": 2}, {"prompt": [[10], [10]]}),
        (
            {"max_tokens": 39, "model": "masked", "diffusion": {"steps": 10, "block": 39}},
            {"diffusion": {}},
        ),
    ],
)
def test_a_request_may_ask_for_so_much_compute_and_no_more(strict, body, more):
    body = {"prompt": [10], "ignore_eos": True} | body
    assert strict.post(ROUTE, **body)["compute"]["core_passes"] == 400
    error = strict.request("POST", ROUTE, body | more | {"stream": True}).error()
    assert (error["code"], "allows 400" in error["message"]) == ("compute_limit_exceeded", True)


def test_what_could_never_join_the_queue_is_not_told_to_retry(strict):
    body = {"prompt": [10], "max_tokens": 1}
    assert len(strict.post(ROUTE, **body, n=8)["choices"]) == 8
    assert strict.request("POST", ROUTE, body | {"n": 9}).error()["param"] == "n"


def test_requests_that_are_still_arriving_count_as_open(strict):
    def models():
        return strict.request("GET", "/v1/models")

    def arriving():
        """A connection whose request the server has begun to read."""
        connection = socket.create_connection(("127.0.0.1", strict.port), PATIENCE)
        head = "Host: a\r\nContent-Length: 2\r\nExpect: 100-continue"
        connection.sendall(f"POST {ROUTE} HTTP/1.1\r\n{head}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        return connection

    with arriving(), arriving():
        assert models().error(429)["type"] == "rate_limit_error"
        assert models().headers["Retry-After"] == "1"
        assert strict.request("GET", "/health").status == 200
    eventually(lambda: models().status == 200)


def test_json_may_nest_127_deep(llama):
    def status(depth):
        nested = json.loads("[" * (depth - 3) + "]" * (depth - 3))
        messages = [{"role": "user", "content": "a", "extra": nested}]
        body = {"messages": messages, "max_tokens": 1}
        return llama.request("POST", "/v1/chat/completions", body).status

    assert [status(127), status(128)] == [200, 400]


def test_a_client_that_stops_is_dropped_and_holds_up_nobody(long_ouro):
    with Server(long_ouro, "--client-timeout", 0.3) as server:
        with unread(server, ENDLESS, withheld=1) as sender:
            assert sender.recv(100).startswith(b"HTTP/1.1 400")
        with unread(server, ENDLESS | WORDY | {"max_tokens": 60000, "stream": True}) as reader:
            assert server.complete()["token_ids"]
            aborted = {"finished_reason": "abort"}
            eventually(lambda: server.metric("vllm:request_success_total", **aborted) == 64)
            eventually(lambda: server.metric("vllm:kv_cache_usage_perc") == 0)
            response = http.client.HTTPResponse(reader)
            response.begin()
            with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
                response.read()


def test_a_drain_waits_for_a_large_reply_to_be_read():
    # More than the 4 MiB that the kernel would take off the server's hands.
    with Server(GOLDENS / "ouro") as server, unread(server, WORDY | {"n": 128}) as reader:
        response = http.client.HTTPResponse(reader)
        response.begin()
        server.process.send_signal(signal.SIGTERM)
        eventually(lambda: server.request("GET", "/health").status == 503)
        assert len(json.load(response)["choices"]) == 128
        assert server.process.wait(PATIENCE) == 0


def test_at_the_deadline_requests_are_told_to_go_elsewhere(long_ouro):
    with (
        Server(long_ouro, "--shutdown-timeout", 0.1) as server,
        server.begin("POST", ROUTE, ENDLESS) as whole,
        server.begin("POST", ROUTE, ENDLESS | {"stream": True}) as stream,
    ):
        eventually(lambda: running(server) == 2)
        server.process.send_signal(signal.SIGTERM)
        *_, error, done, _ = stream.getresponse().read().decode().split("\n\n")
        response = whole.getresponse()
        assert (response.status, done) == (503, "data: [DONE]")
        assert json.loads(error.removeprefix("data: ")) == json.load(response)
        assert server.process.wait(PATIENCE) == 0
        assert "cutting off" in server.log.read_text()


def test_only_the_origins_given_may_call_from_a_browser(ouro):
    def allowed(server, origin):
        asks = {"Access-Control-Request-Method": "POST"}
        asks |= {"Access-Control-Request-Headers": "authorization", "Origin": origin}
        preflight = server.request("OPTIONS", ROUTE, None, asks).headers
        reply = server.request("GET", "/v1/models", None, {"Origin": origin}).headers
        header = "Access-Control-Allow-Origin"
        assert preflight[header] == reply[header]
        return reply[header] and (reply[header], preflight["Access-Control-Allow-Headers"])

    a, b = "https://a.example", "http://b.example:8080"
    assert allowed(ouro, a) is None
    with Server(GOLDENS / "ouro", "--allowed-origins", f"{a},{b}", "--api-key", "key") as server:
        assert [allowed(server, origin) for origin in [a, b, "https://c.example"]] == [
            (a, "authorization"),
            (b, "authorization"),
            None,
        ]
    with Server(GOLDENS / "ouro", "--allowed-origins", "*") as server:
        assert allowed(server, a) == ("*", "authorization")
    assert "no path" in gyre("serve", "absent", "--allowed-origins", a + "/").stderr


@pytest.mark.parametrize("form", ["text", "json"])
def test_the_log_has_ids_and_counts_but_no_prompt_or_key(form):
    flags = ["--log-format", form, "--api-key", "SECRET", "--served-model-name", "tiny"]
    headers = JSON | {"Authorization": "Bearer SECRET"}
    body = {"prompt": "SECRET", "max_tokens": 3, "ignore_eos": True}
    with Server(GOLDENS / "ouro", *flags) as server:
        responses = [
            server.request("POST", ROUTE, body, headers | {"X-Request-Id": "mine"}),
            server.request("POST", ROUTE, body | {"stream": True}, headers),
            server.request("POST", f"{ROUTE}?SECRET", body | {"n": "SECRET"}, headers),
            server.request("POST", ROUTE, body, JSON | {"X-Request-Id": "a" * 129}),
        ]
        ids = [response.headers["X-Request-Id"] for response in responses]
        assert [len(id) for id in ids] == [4, 32, 32, 32]
        eventually(lambda: server.log.read_text().count("answered") == 4)
        log = server.log.read_text()
    assert "SECRET" not in log
    assert "--api-key" not in log
    lines = [next(line for line in log.splitlines() if id in line) for id in ids]
    if form == "text":
        assert all(word in lines[0] for word in ["tiny", "completion_tokens=3", "status=200"])
    else:
        assert all(json.loads(line)["level"] == "INFO" for line in log.splitlines())
        lines = [json.loads(line) for line in lines]
        assert [line["status"] for line in lines] == [200, 200, 400, 401]
        assert [line["span"].get("completion_tokens") for line in lines] == [3, 3, None, None]
        assert (lines[0]["span"]["request_id"], lines[0]["span"]["model"]) == ("mine", "tiny")


def test_a_failure_to_start_is_logged_in_the_format_asked_for():
    done = gyre("serve", "./absent", "--port", 0, "--log-format", "json")
    line = json.loads(done.stderr)
    assert (done.returncode, line["level"]) == (1, "ERROR")
    assert "error: " + line["message"] == failure("serve", "./absent", "--port", 0)
