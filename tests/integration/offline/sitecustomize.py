"""Ends any Python tool that looks beyond loopback. An exception might be caught and hidden."""

import os
import sys
from typing import Any


def keep_to_loopback(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in ("127.0.0.1", b"127.0.0.1"):
        print(f"{event} of {host!r}: tests keep to loopback", file=sys.stderr, flush=True)
        os._exit(1)


sys.addaudithook(keep_to_loopback)
