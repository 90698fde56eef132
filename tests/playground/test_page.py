"""What holds for the whole page: its policy, input, errors, the key, phones and colours."""

import json
import os
import subprocess

import pytest
from playwright.sync_api import expect

from harness import ROOT, Server, eventually

from .conftest import HOSTILE_NAME

HOSTILE = (
    """<img src=x onerror="document.title='owned'"></p><script>alert(1)</script> $HOME \\ `id`"""
)
KEY = "s3cret-clé"
PHONE = {"viewport": {"width": 320, "height": 640}, "is_mobile": True, "has_touch": True}


def shell(command, **env):
    """The events that a command prints."""
    env = os.environ | {"no_proxy": "127.0.0.1"} | env
    done = subprocess.run(["sh", "-c", command], capture_output=True, env=env, check=True)
    lines = done.stdout.decode().split("\n")
    return [json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: {")]


def test_every_file_is_served_under_a_strict_policy(server):
    eventually(lambda: f"open the playground at {server.url}/" in server.log.read_text())
    for file in (ROOT / "server/playground").iterdir():
        path = "/" if file.name == "index.html" else f"/playground/{file.name}"
        response = server.request("GET", path)
        assert (response.status, response.text) == (200, file.read_text())
        rules = dict(map(str.split, response.headers["Content-Security-Policy"].split(";")))
        assert rules["default-src"] == "'none'"
        assert rules.pop("require-trusted-types-for") == "'script'"
        assert set(rules.values()) == {"'none'", "'self'"}


def test_a_grid_may_be_pasted_in_many_forms(visit):
    tab = visit("demo-solver")
    for text in [
        "1000002003000004",
        "1 . | . .\r\n. . | 2 .\r\n----+----\r\n. 3 | . .\r\n. . | . 4\r\n",
        "1\t\t\t\n\t\t2\t\n\t3\t\t\n\t\t\t4\n",
        "[[1,0,0,0],[0,0,2,0],[0,3,0,0],[0,0,0,4]]",
    ]:
        tab.button("Clear").click()
        assert tab.typed() == "." * 16
        tab.field("Row 2, column 2").focus()
        tab.paste(text)
        assert tab.typed() == "1.....2..3.....4"
    for text, words in [("123", "3 cells, but this grid has 16"), ("9" * 16, "from 1 to 4")]:
        tab.paste(text)
        expect(tab.page.locator("form").get_by_role("alert")).to_contain_text(words)
        assert tab.typed() == "1.....2..3.....4"


def test_the_keyboard_is_enough(visit):
    tab = visit()
    tab.wait()
    keys = tab.page.keyboard

    def tab_to(target):
        for _ in range(40):
            keys.press("Tab")
            if target.evaluate("node => node === document.activeElement"):
                return expect(target).to_have_css("outline-style", "solid")
        pytest.fail(f"Tab does not reach {target}")

    tab_to(tab.page.get_by_role("link").nth(1))
    keys.press("Enter")
    tab_to(tab.button("Clear"))
    keys.press("Space")
    tab_to(tab.field("Row 1, column 1"))
    keys.type("3.x.1")
    for key in ["ArrowDown", "ArrowRight", "4", "1", "Backspace", "Backspace", "Tab"]:
        keys.press(key)
    assert tab.typed() == "3..1.....4......"
    expect(tab.page.locator(".example").first).to_be_focused()
    keys.press("Control+Enter")
    tab.wait()
    assert tab.bodies[-1]["puzzle"] == "3..1 .... .4.. ...."
    tab_to(tab.field("Segment"))
    keys.press("Home")
    assert tab.drawn() == tab.typed()


def test_errors_appear_in_words_and_pass(visit):
    tab = visit("demo-solver")
    alert = tab.page.locator(".result").get_by_role("alert")
    tab.button("Clear").click()
    tab.field("Row 1, column 1").press_sequentially("22")
    tab.click(outcome="Failed")
    expect(alert).to_contain_text("row 1, column 2: its row already has a 2")
    expect(tab.field("Row 1, column 2")).to_have_attribute("aria-invalid", "true")
    tab.click("Easy")
    expect(alert).to_be_empty()


def test_a_run_can_be_stopped_and_a_lost_server_is_reported(visit, long_ouro):
    # With drafts, this tiny model sends tokens faster than a browser can draw them.
    with Server(long_ouro, "--speculate", "off") as server:
        tab = visit(server=server)

        def endless(route):
            body = route.request.post_data_json | {"max_tokens": 60_000, "ignore_eos": True}
            route.continue_(post_data=json.dumps(body))

        tab.page.route("**/v1/chat/completions", endless)
        tab.button("Run").click()
        expect(tab.page.locator(".token").first).to_be_attached()
        tab.click("Stop", "Stopped")
        eventually(lambda: server.metric("vllm:num_requests_running") == 0)

        tab.button("Run").click()
        expect(tab.page.locator(".token").first).to_be_attached()
    expect(tab.page.get_by_role("alert")).to_contain_text("The connection was lost")
    tab.click(outcome="Failed")
    expect(tab.page.get_by_role("alert")).to_contain_text("cannot be reached")


def test_it_waits_for_a_server_that_is_loading_behind_a_prefix(visit, server):
    tab = visit("llama")
    loading = True

    def proxy(route):
        if loading and route.request.url.endswith("/v1/models"):
            route.fulfill(status=503, json={"error": {"message": "the model is loading"}})
        elif "/prefix/" in route.request.url:
            route.fulfill(response=route.fetch(url=route.request.url.replace("/prefix", "")))
        else:
            route.abort()

    tab.page.route("**/*", proxy)
    tab.page.goto(f"{server.url}/prefix/")
    tab.wait("The model is loading")
    loading = False
    tab.wait()
    assert f"{server.url}/prefix/generate" in tab.texts(".curl code")[0]


def test_hostile_text_stays_text_on_the_page_and_in_the_shell(visit):
    tab = visit(HOSTILE_NAME)
    tab.field("Send as a chat message").uncheck()
    tab.field("Prompt").fill(f"{HOSTILE}\n'é'")
    tab.click()
    reply = tab.ask("/generate")
    assert tab.texts(".output") == [f"{HOSTILE}\n'é'{reply['text']}"]
    tab.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.button("Copy").click()
    expect(tab.button("Copied")).to_be_visible()
    events = shell(tab.page.evaluate("navigator.clipboard.readText()"))
    assert ("".join(event["text"] for event in events), events[-1]["compute"]) == (
        reply["text"],
        reply["compute"],
    )

    # No tiny model writes markup, so here the reply is ours.
    event = {"text": HOSTILE, "trace": {"loops": [1]}}
    body = "".join(
        f"data: {json.dumps(data)}\n\n" for data in [event, {"error": {"message": HOSTILE}}]
    )
    tab.page.route("**/generate", lambda route: route.fulfill(body=body))
    tab.click(outcome="Failed")
    assert tab.texts(".token") == tab.texts(".error") == [HOSTILE]
    assert tab.texts("main img, body script, #owned") == []
    assert tab.page.title() == f"{HOSTILE_NAME} · gyre playground"


def test_it_asks_for_the_key_and_keeps_it_out_of_sight(visit):
    with Server("demo-add", "--api-key", KEY) as server:
        tab = visit(server=server)
        expect(tab.field("API key")).to_be_focused()
        assert tab.texts(".error") == []
        tab.page.keyboard.type("wrong\n")
        expect(tab.page.get_by_role("alert")).to_contain_text("did not accept that key")
        tab.page.keyboard.type(f"{KEY}\n")
        tab.wait()
        assert tab.texts(".output") == ["687+945=1632"]
        assert "s3cret" not in tab.page.content() + "".join(tab.urls)
        assert tab.page.context.storage_state() == {"cookies": [], "origins": []}
        [command] = tab.texts(".curl code")
        assert "".join(event["text"] for event in shell(command, GYRE_API_KEY=KEY)) == "1632"


def test_no_view_scrolls_sideways_on_a_phone(visit):
    tab = visit(**PHONE)
    for model in [
        "demo-add",
        "demo-diffusion-6x6",
        "trm",
        "maze",
        "llada",
        "coconut",
        HOSTILE_NAME,
    ]:
        tab.open(model)
        tab.click()
        expect(tab.page.locator(".result")).to_be_in_viewport()
        assert tab.page.evaluate("document.documentElement.scrollWidth") == 320, model


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_colours_differ_in_lightness_and_text_stands_out_from_them(visit, scheme):
    page = visit(color_scheme=scheme).page

    def luminance(name):
        """As WCAG defines it."""
        read = "name => getComputedStyle(document.body).getPropertyValue(name)"
        digits = page.evaluate(read, f"--{name}").removeprefix("#")
        channels = bytes.fromhex(digits if len(digits) == 6 else "".join(2 * d for d in digits))
        linear = [c / 3294.6 if c < 11 else ((c / 255 + 0.055) / 1.055) ** 2.4 for c in channels]
        return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05

    assert (luminance("page") > luminance("ink")) == (scheme == "light")
    early, middle, late = map(luminance, ["early", "middle", "late"])
    assert min(early / middle, middle / late) > 1.25 or min(middle / early, late / middle) > 1.25
    grounds = {"ink": "early middle late", "soft": "page card", "accent": "wash", "bad": "bad-wash"}
    for text, names in grounds.items():
        for ground in names.split():
            darker, lighter = sorted(map(luminance, [text, ground]))
            assert lighter / darker >= 4.5, (text, ground)
