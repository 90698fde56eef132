from contextlib import ExitStack
from functools import partial

import pytest

from harness import Server


@pytest.fixture(scope="module")
def serve_all():
    """Serves checkpoints by name in one process, and returns a way to solve with each."""

    def serve(paths, *flags):
        names = [word for name in paths for word in ["--served-model-name", name]]
        server = Server(*paths.values(), *names, "--dtype", "f32", "--threads", 1, *flags)
        servers.enter_context(server)
        return server, {name: partial(server.post, "/v1/solve", model=name) for name in paths}

    with ExitStack() as servers:
        yield serve
