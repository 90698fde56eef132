"""What docs/limits.md promises of connections: slow and stalled clients, crowds, and drains."""

import http.client
import json
import os
import re
import signal
import subprocess
import time
from contextlib import ExitStack, closing, suppress

import pytest
from google.protobuf import message_factory

from grpc_client import Client
from harness import (
    BINARY,
    GOLDENS,
    PATIENCE,
    Endpoint,
    Server,
    environment,
    eventually,
    free_port,
)
from slow_clients import HEADERS, PREFACE, SETTINGS, Http1Client, Http2Client, connect, frame

ROUTE, STREAM = "/v1/completions", "vllm.Inference/GenerateStream"
CHECK = "grpc.health.v1.Health/Check"
SERVING = 1
# Each asks for a reply of over 100 kB, which is more than a slow client has room for.
WORDY = {"prompt": list(range(5, 205)), "n": 3, "max_tokens": 1, "echo": True, "logprobs": 20}
WORDY_CALL = {
    "text": "a",
    "sampling": {"num_sequences": 32},
    "stopping": {"max_new_tokens": 20, "ignore_eos": True},
    "response": {"output_logprobs": True, "output_candidates": {"top_n": 20}},
}
HALF_HEADERS = b"POST /v1/completions HTTP/1.1\r\nHost: a\r\nContent-Ty"
STALLED_OPENINGS = [
    b"",
    HALF_HEADERS,
    PREFACE[:10],
    PREFACE + frame(SETTINGS, 0, 0) + frame(HEADERS, 0, 1, b"\x83"),
]


def serve(*flags, **options):
    return Server(GOLDENS / "ouro", "--grpc-port", 0, "--log-format", "json", *flags, **options)


def grpc_port(server):
    return int(re.search(r"grpc://127\.0\.0\.1:(\d+)", server.log.read_text())[1])


def outcomes(server):
    lines = map(json.loads, server.log.read_text().split("\n")[:-1])
    return [line["message"] for line in lines if "path" in line]


def slow_clients(server, stack):
    """A request over each of HTTP/1, HTTP/2 and gRPC, whose replies are waiting to be read."""
    with Client(server) as client:
        method = client.methods("vllm.Inference")["GenerateStream"]
    message = message_factory.GetMessageClass(method.input_type)(**WORDY_CALL).SerializeToString()
    call = b"\0" + len(message).to_bytes(4) + message
    clients = [
        Http1Client(server.port, ROUTE, WORDY),
        Http2Client(server.port, ROUTE, "application/json", json.dumps(WORDY).encode()),
        Http2Client(grpc_port(server), f"/{STREAM}", "application/grpc", call),
    ]
    return [stack.enter_context(client) for client in clients]


def read_to_the_end(connection):
    with suppress(ConnectionResetError):
        while connection.recv(4096):
            pass


def test_a_slow_but_steady_reader_gets_its_whole_reply():
    with serve("--client-timeout", 2) as server, ExitStack() as stack:
        clients = slow_clients(server, stack)
        # At this pace, 64 KiB take longer than the timeout.
        for _ in range(16):
            assert all(next(client.pieces) for client in clients)
            time.sleep(0.2)
        assert outcomes(server) == []
        assert all(b"".join(client.pieces) for client in clients)
        eventually(lambda: len(outcomes(server)) == 3)
        assert outcomes(server) == ["answered"] * 3


def test_a_reply_that_is_not_read_is_dropped_and_not_logged_as_answered():
    with serve("--client-timeout", 0.5) as server, ExitStack() as stack:
        http1, *http2 = slow_clients(server, stack)
        eventually(lambda: len(outcomes(server)) == 3)
        assert outcomes(server) == ["stopped reading"] * 3
        with pytest.raises(ConnectionError):
            list(http1.pieces)
        for client in http2:
            with pytest.raises(ConnectionError, match="stream is reset"):
                list(client.pieces)


def test_a_client_that_leaves_its_reply_unread_has_hung_up():
    with serve() as server:
        with ExitStack() as stack:
            slow_clients(server, stack)
        eventually(lambda: len(outcomes(server)) == 3)
        assert outcomes(server) == ["hung up"] * 3


def test_a_drain_waits_until_every_reply_has_been_read():
    with serve() as server, ExitStack() as stack:
        clients = slow_clients(server, stack)
        server.process.send_signal(signal.SIGTERM)
        with pytest.raises(subprocess.TimeoutExpired):
            server.process.wait(2.5)
        assert outcomes(server) == []
        for client in clients:
            assert len(b"".join(client.pieces)) > 100_000
            client.hang_up()
        assert server.process.wait(PATIENCE) == 0
        assert outcomes(server) == ["answered"] * 3


def test_a_drain_waits_for_an_http2_client_to_read_what_its_machine_has_received():
    body = json.dumps(WORDY | {"n": 1}).encode()
    with (
        serve() as server,
        Http2Client(server.port, ROUTE, "application/json", body, window=1 << 20) as client,
    ):
        eventually(lambda: outcomes(server) == ["answered"])
        server.process.send_signal(signal.SIGTERM)
        with pytest.raises(subprocess.TimeoutExpired):
            server.process.wait(2.5)
        assert json.loads(b"".join(client.pieces))["choices"]
        client.hang_up()
        assert server.process.wait(PATIENCE) == 0


def test_replies_that_outlast_the_drain_are_logged_as_cut_off():
    with serve("--shutdown-timeout", 0.1) as server, ExitStack() as stack:
        slow_clients(server, stack)
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(PATIENCE) == 0
        assert outcomes(server) == ["cut off"] * 3


def test_a_refusal_reaches_a_client_that_is_still_sending():
    with serve("--api-key", "key") as server:
        assert server.request("POST", ROUTE, b" " * (32 << 20)).status == 401


def test_unfinished_headers_time_out_and_idle_clients_keep_working():
    with serve("--client-timeout", 0.5) as server, Client(server) as client, ExitStack() as stack:
        idle, relapsed = [
            stack.enter_context(closing(http.client.HTTPConnection("127.0.0.1", server.port)))
            for _ in range(2)
        ]
        for connection in [idle, relapsed]:
            connection.request("GET", "/v1/models")
            assert connection.getresponse().read()
        assert client.call(CHECK).status == SERVING
        eventually(lambda: len(outcomes(server)) == 2)

        relapsed.sock.sendall(HALF_HEADERS)
        stalled = [relapsed.sock]
        for port in [server.port, grpc_port(server)]:
            for opening in STALLED_OPENINGS:
                stalled.append(stack.enter_context(connect(port)))
                stalled[-1].sendall(opening)
        for connection in stalled:
            read_to_the_end(connection)

        idle.request("GET", "/health")
        assert idle.getresponse().status == 200
        assert client.call(CHECK).status == SERVING


def with_descriptors(soft, hard):
    return ["bash", "-c", f'ulimit -Sn {soft}; ulimit -Hn {hard}; exec "$@"', "bash"]


def test_a_crowd_of_stalled_connections_makes_room_for_others():
    # The timeout is far off, so only eviction can make room.
    server = serve("--client-timeout", 10 * PATIENCE, under=with_descriptors(64, 128))
    with server, ExitStack() as stack:
        assert "allow 64 connections" in server.log.read_text()
        reader = stack.enter_context(Http1Client(server.port, ROUTE, WORDY))
        for port in [server.port, grpc_port(server)]:
            for opening in STALLED_OPENINGS * 25:
                stack.enter_context(connect(port)).sendall(opening)
        assert server.request("GET", "/health").status == 200
        with Client(server) as client:
            assert client.call(CHECK).status == SERVING
        assert len(json.loads(b"".join(reader.pieces))["choices"]) == WORDY["n"]
        assert "cannot accept" not in server.log.read_text()


def test_stalled_bodies_make_room_when_nothing_else_can():
    server = serve("--client-timeout", 10 * PATIENCE, under=with_descriptors(128, 128))
    with server, ExitStack() as stack:
        for _ in range(80):
            connection = stack.enter_context(connect(server.port))
            connection.sendall(HALF_HEADERS + b"pe: application/json\r\nContent-Length: 9\r\n\r\n")
        assert server.request("GET", "/health").status == 200


def test_one_channel_carries_all_the_open_requests_and_a_health_check(long_ouro):
    endless = {"text": "a", "stopping": {"max_new_tokens": 60000, "ignore_eos": True}}
    flags = ["--grpc-port", 0, "--max-num-seqs", 1, "--max-open-requests", 300]
    with Server(long_ouro, *flags) as server, Client(server) as client:
        calls = [client.begin("vllm.Inference/Generate", **endless) for _ in range(300)]
        eventually(lambda: server.metric("vllm:num_requests_waiting") == 299)
        assert client.call(CHECK).status == SERVING
        assert client.error(STREAM, text="a")[0] == "RESOURCE_EXHAUSTED"
        assert all(call.cancel() for call in calls)


def test_a_closed_terminal_drains_the_server():
    server = Endpoint(free_port())
    terminal, device = os.openpty()
    command = [BINARY, "serve", GOLDENS / "ouro", "--host", "127.0.0.1", "--port", str(server.port)]
    process = subprocess.Popen(
        command,
        stderr=device,
        env=environment(None),
        # The tests themselves may be running under nohup.
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    os.close(device)
    try:
        with open(terminal, "rb") as log:
            assert any(b"playground" in line for line in log)
        # From here on, every write to the log fails.
        assert server.request("POST", ROUTE, {"prompt": "a"}).status == 200
        with Http1Client(server.port, ROUTE, WORDY) as client:
            process.send_signal(signal.SIGHUP)
            eventually(lambda: server.request("GET", "/health").status == 503)
            process.send_signal(signal.SIGHUP)
            assert server.request("GET", "/health").status == 503
            assert json.loads(b"".join(client.pieces))["choices"]
        assert process.wait(PATIENCE) == 0
    finally:
        process.kill()
        process.wait()


def test_under_nohup_a_hangup_is_ignored():
    with serve(under=["nohup"]) as server:
        server.process.send_signal(signal.SIGHUP)
        assert server.complete()["token_ids"]
        assert server.request("GET", "/health").status == 200
