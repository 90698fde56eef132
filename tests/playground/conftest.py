"""A server with every kind of model, and a browser."""

import pytest

from harness import GOLDENS, Server
from reference.solvers.files import copier, save

from .browser import Visit, chromium

HOSTILE_NAME = """<b id="owned">it's #1</b>""" + "long" * 20
SUDOKUS = ["demo-solver", "demo-solver-6x6", "demo-diffusion", "demo-diffusion-6x6"]
GOLDEN = ["llama", "huginn", "mor-token", "llada", "sdar", "coconut", "ponderlm2"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solvers")
    models = {name: name for name in ["demo-add", *SUDOKUS]}
    models |= {name: GOLDENS / name for name in GOLDEN}
    models |= {HOSTILE_NAME: GOLDENS / "ouro", "trm": GOLDENS / "trm"}
    maze = copier(5, maze=True)
    models["maze"] = save(folder / "maze", maze.w.tensors, maze.config, task="maze", segments=2)
    names = [word for name in models for word in ["--served-model-name", name]]
    with Server(*models.values(), *names) as server:
        yield server


@pytest.fixture(scope="module")
def browser():
    """Not for longer: Playwright keeps an event loop running in this thread."""
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser, server):
    """Opens tabs. None may meet a fault in a script, or ask anything of another address."""
    tabs = []

    def begin(model=None, server=server, **settings):
        tabs.append(Visit(browser.new_page(**{"reduced_motion": "reduce"} | settings), server))
        tabs[-1].open(model) if model else tabs[-1].page.goto(server.url)
        return tabs[-1]

    yield begin
    for tab in tabs:
        tab.page.close()
        assert tab.faults == []
        assert [url for url in tab.urls if not url.startswith(f"{tab.server.url}/")] == []
