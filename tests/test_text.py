"""Files as editors save them, and names and text that must never be taken for anything else."""

import json
import os
import pty
import subprocess
from xml.etree import ElementTree

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness import (
    BINARY,
    GOLDENS,
    PATIENCE,
    ROOT,
    Server,
    environment,
    eventually,
    failure,
    gyre,
    variant,
)

# With and without a byte-order mark.
FORMS = [("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be"), ("", "utf-16-le")]
GREEDY = ["--temperature", "0", "--max-tokens", "4"]
TEMPLATE = "{% for m in messages %}\né {{ m.content }}\n{% endfor %}\n"
NASTY = 'a"} 1\nforged \\ <b>&\x1b[2J\x9b\r\u2028é'


def saved(text, form):
    mark, encoding = form
    return (mark + text.replace("\n", "\r\n")).encode(encoding)


def output(*arguments, stdin=b""):
    command = [BINARY, "run", *arguments]
    done = subprocess.run(
        command, input=stdin, capture_output=True, env=environment(None), timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def is_plain(text):
    return text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("qwen2", ["a", "--chat", *GREEDY]),
        ("llada", ["a", *GREEDY]),
        ("dream", ["the é", *GREEDY]),
        ("colar", ["a", "--seed", "0", *GREEDY]),
        ("hrm", ["." * 81, "--segments", "1"]),
    ],
)
def test_a_checkpoints_text_files_may_be_saved_in_any_way(tmp_path, name, arguments):
    folder = variant(name, tmp_path)
    (folder / "chat_template.jinja").write_text(TEMPLATE)
    files = [
        path for path in folder.rglob("*") if path.suffix in (".json", ".yaml", ".jinja", ".txt")
    ]
    texts, expected = {path: path.read_text() for path in files}, output(folder, *arguments)
    for form in FORMS:
        for path, text in texts.items():
            path.write_bytes(saved(text, form))
        assert output(folder, *arguments) == expected, form


def test_so_may_the_operators_files_and_a_file_of_prompts(tmp_path):
    config, template = tmp_path / "config", tmp_path / "template"
    arguments = [GOLDENS / "ouro", "--model-config", config, "--chat-template", template, *GREEDY]
    config.write_text('{"depth":\n{"loops": 1}}\n')
    template.write_text(TEMPLATE)
    texts = {path: path.read_text() for path in [config, template]}
    expected = output(*arguments, stdin="one\ntwo é\n".encode())
    assert output(*arguments, stdin="one\rtwo é".encode()) == expected
    for form in FORMS:
        for path, text in texts.items():
            path.write_bytes(saved(text, form))
        assert output(*arguments, stdin=saved("one\n\n \ntwo é\n", form)) == expected, form


@pytest.mark.parametrize("encoding", ["cp1252", "utf-32"])
def test_another_encoding_is_refused(tmp_path, encoding):
    path = variant("ouro", tmp_path) / "chat_template.jinja"
    path.write_bytes(TEMPLATE.encode(encoding))
    line = failure("run", path.parent, "a")
    assert "chat_template.jinja: " in line
    assert "save it as UTF-8" in line


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_name_stays_text_in_the_log_the_headers_and_the_metrics(form):
    with Server(GOLDENS / "ouro", "--served-model-name", NASTY, "--log-format", form) as server:
        body = {"model": NASTY, "prompt": NASTY, "max_tokens": 1}
        headers = {"Content-Type": "application/json", "X-Request-Id": 'a"\tb=<c>'}
        reply = server.request("POST", "/v1/completions", body, headers)
        assert reply.json["model"] == NASTY
        assert "forged" not in str(reply.headers)
        metrics = server.request("GET", "/metrics").text
        assert is_plain(metrics)
        families = text_string_to_metric_families(metrics)
        names = {sample.labels["model_name"] for family in families for sample in family.samples}
        assert names == {'a"} 1\nforged \\ <b>&' + r"\u{1b}[2J\u{9b}\u{d}\u{2028}é"}
        eventually(lambda: "answered" in server.log.read_text())
        log = server.log.read_bytes().decode()
    assert is_plain(log)
    lines = log.splitlines()
    assert not any(line.startswith("forged") for line in lines)
    if form == "json":
        assert [json.loads(line) for line in lines][-1]["span"]["model"] == NASTY


def test_a_name_stays_text_in_a_table_and_a_plot(tmp_path):
    folder, svg = variant("ouro", tmp_path).rename(tmp_path / NASTY), tmp_path / "plot.svg"
    flags = ["--text", ROOT / "tests" / "prose.txt", "--max-tokens", 4, "--thresholds", 0.5]
    done = gyre("bench", "depth", folder, *flags, "--kv", "skip", "--svg", svg)
    assert is_plain(done.stdout)
    assert "<b>&" in done.stdout
    assert "<b>&" in "".join(ElementTree.parse(svg).getroot().itertext())


def test_a_files_text_stays_text_in_an_error(tmp_path):
    assert is_plain(failure("run", variant("ouro", tmp_path, gyre={NASTY: 1}), "a"))
    assert is_plain(failure("run", tmp_path / NASTY, "a"))


def test_a_template_cannot_write_to_the_terminal():
    template = "{{ raise_exception('no \\u001b[2J') }}"
    command = [BINARY, "run", GOLDENS / "ouro", "--chat-template", template]
    ours, theirs = pty.openpty()
    # A line and the end of input, typed ahead. A dumb terminal gets no progress bar.
    os.write(ours, b"a\n\x04")
    env = environment({"TERM": "dumb"})
    subprocess.run(command, stdin=theirs, stderr=theirs, env=env, timeout=PATIENCE, check=True)
    shown = b""
    while b"[2J" not in shown:
        shown += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert "no \ufffd[2J" in shown.decode()
