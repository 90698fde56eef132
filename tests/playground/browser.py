"""Drives the playground in Chromium, as a person would: by labels, roles and keys."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

from harness import ROOT, Endpoint, Json

# Milliseconds; a cap against hangs.
PATIENCE = 60_000
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@contextmanager
def chromium() -> Iterator[Browser]:
    folders = os.pathsep.join([str(ROOT / ".venv/debian/usr/bin"), os.environ["PATH"]])
    found = (shutil.which(name, path=folders) for name in ["chromium-headless-shell", "chromium"])
    path = next(filter(None, found), None)
    assert path, "chromium is missing; run tests/install"
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


class Visit:
    """A tab on one server's playground, with all that it has asked for and complained of."""

    def __init__(self, page: Page, server: Endpoint) -> None:
        self.page, self.server = page, server
        self.urls: list[str] = []
        self.bodies: list[Json] = []
        self.faults: list[str] = []
        page.set_default_timeout(PATIENCE)
        # The page draws its seeds from this.
        page.add_init_script("Math.random = () => 0.5")
        page.on("request", lambda request: self.sent(request.url, request.post_data_json))
        page.on("pageerror", lambda error: self.faults.append(error.message))
        page.on("console", lambda message: self.logged(message.text))

    def sent(self, url: str, body: Any) -> None:
        self.urls.append(url)
        self.bodies += [body] if body else []

    def logged(self, text: str) -> None:
        """What the page's policy blocks shows only here. Refused requests have their own tests."""
        if not text.startswith("Failed to load resource"):
            self.faults.append(text)

    def open(self, model: str) -> None:
        self.page.goto(f"{self.server.url}/#model={quote(model, safe='')}")
        expect(self.page.get_by_role("heading", level=1)).to_have_text(model)

    def field(self, label: str) -> Locator:
        return self.page.get_by_label(label, exact=True)

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def wait(self, outcome: str = "Done") -> None:
        """Until the run has ended so, and any player has reached its last frame."""
        expect(self.page.get_by_role("status")).to_have_text(outcome)
        expect(self.button("Pause")).to_have_count(0)

    def click(self, name: str = "Run", outcome: str = "Done") -> None:
        self.button(name).click()
        self.wait(outcome)

    def texts(self, selector: str) -> list[str]:
        return self.page.locator(selector).all_text_contents()

    def levels(self, selector: str) -> list[int | None]:
        """The small number that is printed on each token or cell."""
        read = "nodes => nodes.map(node => getComputedStyle(node, '::after').content)"
        printed = self.page.locator(selector).evaluate_all(read)
        return [None if text == "none" else int(text.strip('"')) for text in printed]

    def typed(self) -> str:
        """The puzzle in the form, with dots for blanks."""
        read = "cells => cells.map(cell => cell.value || '.')"
        return "".join(self.page.locator("form td input").evaluate_all(read))

    def drawn(self, within: str = ".result") -> str:
        """The grids in the result, likewise."""
        return "".join(text or "." for text in self.texts(f"{within} td"))

    def figure(self, name: str) -> str:
        return self.page.locator(f"dt:text-is('{name}') + dd b").first.inner_text()

    def paste(self, text: str) -> None:
        self.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        self.page.evaluate("text => navigator.clipboard.writeText(text)", text)
        self.page.keyboard.press("ControlOrMeta+V")

    def ask(self, path: str, index: int = -1, **changes: Any) -> Any:
        """The server's own whole answer to a request that the page has sent."""
        return self.server.post(path, **self.bodies[index] | {"stream": False} | changes)
