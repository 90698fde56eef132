"""Clients that take a reply only as fast as a test asks for it, over HTTP/1 and HTTP/2."""

import http.client
import json
import socket
import struct
from collections.abc import Iterator
from typing import Self

from harness import PATIENCE, Json

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RST_STREAM, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 3, 4, 6, 8
END_STREAM, ACK, END_HEADERS = 1, 1, 4
INITIAL_WINDOW_SIZE = 4
# How much of a reply a client has room for, unless a test says otherwise.
SMALL_BUFFER = 4096


def connect(port: int, receive_buffer: int = SMALL_BUFFER) -> socket.socket:
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.settimeout(PATIENCE)
    connection.connect(("127.0.0.1", port))
    return connection


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


class SlowClient:
    """A request whose reply has begun. `pieces` raises an error if the reply is cut short."""

    connection: socket.socket
    pieces: Iterator[bytes]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.hang_up()

    def hang_up(self) -> None:
        self.connection.close()


class Http1Client(SlowClient):
    def __init__(self, port: int, path: str, body: Json) -> None:
        data = json.dumps(body).encode()
        head = f"POST {path} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n"
        self.connection = connect(port)
        self.connection.sendall(f"{head}Content-Length: {len(data)}\r\n\r\n".encode() + data)
        self.response = http.client.HTTPResponse(self.connection)
        self.response.begin()
        self.pieces = self.read_pieces()

    def read_pieces(self) -> Iterator[bytes]:
        yield from iter(lambda: self.response.read(SMALL_BUFFER), b"")
        if self.response.length:
            raise ConnectionError("the reply is cut short")

    def hang_up(self) -> None:
        self.response.close()
        super().hang_up()


class Http2Client(SlowClient):
    """Its window is `window` bytes, and it opens the window again for each piece that it reads."""

    def __init__(
        self, port: int, path: str, content_type: str, body: bytes, window: int = SMALL_BUFFER
    ) -> None:
        fields = {":method": "POST", ":scheme": "http", ":authority": "a", ":path": path}
        # HPACK's plainest form: each name and value is a literal, after its length.
        headers = b"".join(
            bytes([0, len(name)]) + name.encode() + bytes([len(value)]) + value.encode()
            for name, value in (fields | {"content-type": content_type}).items()
        )
        self.connection = connect(port, 1 << 20)
        self.connection.sendall(
            PREFACE
            + frame(SETTINGS, 0, 0, struct.pack(">HI", INITIAL_WINDOW_SIZE, window))
            + frame(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))
            + frame(HEADERS, END_HEADERS, 1, headers)
            + frame(DATA, END_STREAM, 1, body)
        )
        while self.read_frame()[0] != HEADERS:
            pass
        self.pieces = self.read_pieces()

    def read_exactly(self, length: int) -> bytes:
        data = b""
        while len(data) < length:
            if not (more := self.connection.recv(length - len(data))):
                raise ConnectionError("the connection is closed")
            data += more
        return data

    def read_frame(self) -> tuple[int, int, bytes]:
        head = self.read_exactly(9)
        kind, flags, payload = head[3], head[4], self.read_exactly(int.from_bytes(head[:3]))
        if kind in (SETTINGS, PING) and not flags & ACK:
            self.connection.sendall(frame(kind, ACK, 0, payload if kind == PING else b""))
        return kind, flags, payload

    def read_pieces(self) -> Iterator[bytes]:
        while True:
            kind, flags, payload = self.read_frame()
            if kind == RST_STREAM:
                raise ConnectionError("the stream is reset")
            if kind == DATA and payload:
                yield payload
            if kind in (DATA, HEADERS) and flags & END_STREAM:
                return
            if kind == DATA and payload:
                self.connection.sendall(frame(WINDOW_UPDATE, 0, 1, len(payload).to_bytes(4)))
