"""`gyre run` and `gyre inspect`, and how every command fails."""

import json
import math
import os
import pty
import socket
import struct
import subprocess
import tomllib

import pytest

from harness import BINARY, GOLDENS, PATIENCE, ROOT, Server, failure, gyre, variant

OURO = GOLDENS / "ouro"
GREEDY = ["--dtype", "f32", "--temperature", 0, "--max-tokens", 12]


def test_run_prints_the_completion_that_the_server_gives(ouro):
    flags = ["--dtype", "f32", "--seed", 3, "--top-k", 9, "--max-tokens", 30, "--threshold", 0.3]
    done = gyre("run", OURO, "Once", *flags, "--depth", '{"min_loops": 2}')
    depth = {"threshold": 0.3, "min_loops": 2}
    reply = ouro.post("/generate", prompt="Once", seed=3, top_k=9, max_tokens=30, depth=depth)
    assert (done.returncode, done.stdout) == (0, reply["text"] + "\n")
    assert f"mean loops {reply['compute']['mean_loops']:.2f}" in done.stderr


def test_run_without_a_prompt_is_a_chat_that_remembers(ouro):
    messages, answers = [{"role": "system", "content": "Be brief."}], []
    for line in ["Hi", "And then?"]:
        messages.append({"role": "user", "content": line})
        reply = ouro.post("/v1/chat/completions", messages=messages, temperature=0, max_tokens=12)
        messages.append(reply["choices"][0]["message"])
        answers.append(messages[-1]["content"] + "\n")
    flags = [*GREEDY, "--system", "Be brief."]
    done = gyre("run", OURO, *flags, stdin="Hi\r\n\nAnd then?\n")
    assert (done.returncode, done.stdout) == (0, "".join(answers))
    assert gyre("run", OURO, "Hi", *flags).stdout == answers[0]
    first = ouro.post("/v1/chat/completions", messages=messages[1:2], temperature=0, max_tokens=12)
    done = gyre("run", OURO, "Hi", *GREEDY, env={"GYRE_CHAT": "1"})
    assert done.stdout == first["choices"][0]["message"]["content"] + "\n"


def test_run_completes_each_line_if_the_model_cannot_chat():
    neox = GOLDENS / "gpt-neox"
    done = gyre("run", neox, "--temperature", 0, stdin="Once\n")
    assert "no chat template" in done.stderr
    assert done.stdout == gyre("run", neox, "Once", "--temperature", 0).stdout != ""


def test_inspect_needs_no_weights(tmp_path):
    weights = (OURO / "model.safetensors").read_bytes()
    tensors = json.loads(weights[8 : 8 + struct.unpack_from("<Q", weights)[0]])
    parameters = sum(math.prod(t["shape"]) for name, t in tensors.items() if name != "__metadata__")
    config = json.loads((OURO / "config.json").read_text())
    layers, loops = config["num_hidden_layers"], config["total_ut_steps"]
    values = 2 * loops * layers * config["num_key_value_heads"] * config["head_dim"]

    (tmp_path / "config.json").write_text(json.dumps(config))
    lines = [" ".join(line.split()) for line in gyre("inspect", tmp_path).stdout.splitlines()]
    assert f"parameters {parameters:,}" in lines
    assert f"KV bytes per token {2 * values:,} in bf16, {4 * values:,} in f32" in lines
    assert any(line.startswith(f"core {layers} {loops} ") for line in lines)


def test_vocab_and_merges_stand_in_for_tokenizer_json(ouro, tmp_path):
    folder = variant("ouro", tmp_path)
    model = json.loads((folder / "tokenizer.json").read_text())["model"]
    (folder / "tokenizer.json").unlink()
    (folder / "vocab.json").write_text(json.dumps(model["vocab"]))
    merges = "".join(f"{left} {right}\n" for left, right in model["merges"])
    (folder / "merges.txt").write_text("#version: 0.2\n" + merges, encoding="utf-8")
    text = "<|im_start|>It's  the wording, 12 é\n\n<think>"
    with Server(folder) as server:
        assert server.tokenize(prompt=text) == ouro.tokenize(prompt=text)


def test_flags_can_come_from_the_environment():
    variables = {"GYRE_MAX_MODEL_LEN": "64", "GYRE_THREADS": "1", "GYRE_DTYPE": "bf16"}
    with Server(OURO, env=variables) as server:
        assert server.post("/tokenize", prompt="")["max_model_len"] == 64
        assert "in bf16" in server.log.read_text()
        assert "1 thread" in server.log.read_text()


def test_a_port_in_use_is_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on 127.0.0.1:{port}" in failure("serve", OURO, "--port", port)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["./absent"], "no such folder"),
        ([OURO / "config.json"], "is a file"),
        ([OURO, "--revision", "v2"], "is a folder"),
        ([OURO, "--model-config", "absent.json"], "absent.json"),
        ([OURO, "--chat-template", "absent.jinja"], "absent.jinja"),
        ([OURO, "--chat-template", "{% if %}"], "syntax error"),
        ([OURO, "--max-model-len", 513], "512"),
        ([OURO, "--kv-cache-size", "1B"], "kv-cache-size"),
    ],
)
def test_a_bad_argument_is_one_line(arguments, words):
    assert words in failure("serve", *arguments, "--port", 0)


def test_a_bad_setting_of_run_is_one_line():
    assert "temperature" in failure("run", OURO, "Once", "--temperature", 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"config": {"model_type": "mystery", "architectures": ["Mystery"]}}, "mystery"),
        ({"config": {"intermediate_size": 8}}, "mlp"),
        ({"config": {"hidden_size": "wide"}}, "hidden_size"),
        ({"gyre": {"depth": {"loop": 2}}}, "loop"),
        ({"generation_config": {"top_p": 7}}, "top_p"),
        ({"tokenizer_config": {"chat_template": "{% for %}"}}, "chat_template"),
        ({"tokenizer": {"model": 7}}, "tokenizer.json"),
    ],
)
def test_a_bad_setting_in_a_checkpoint_is_one_line(tmp_path, changes, words):
    assert words in failure("serve", variant("ouro", tmp_path, **changes), "--port", 0)


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "model.safetensors"])
@pytest.mark.parametrize("share", [None, 0, 0.5], ids=["missing", "empty", "cut"])
def test_a_damaged_file_is_named(tmp_path, name, share):
    path = variant("ouro", tmp_path) / name
    if share is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    assert name in failure("serve", path.parent, "--port", 0)


def test_a_chat_that_fills_its_context_forgets_its_oldest_exchange():
    flags = ["--max-model-len", 80, "--temperature", 0]
    done = gyre("run", OURO, *flags, stdin="one\ntwo\nthree\n")
    assert done.returncode == 0, done.stderr
    assert "the oldest exchanges are forgotten" in done.stderr


def test_a_line_that_can_never_fit_does_not_cost_the_conversation():
    command = [BINARY, "run", OURO, "--max-model-len=200", "--max-tokens=12", "--temperature=0"]

    def replies(lines):
        ours, theirs = pty.openpty()
        os.write(ours, lines.encode() + b"\x04")
        done = subprocess.run(command, stdin=theirs, capture_output=True, timeout=PATIENCE)
        os.close(ours)
        os.close(theirs)
        return done.stdout

    remembering = replies("one\ntwo\n")
    assert remembering != replies("one\n") + replies("two\n")
    assert replies(f"one\n{'q' * 900}\ntwo\n") == remembering


def test_the_version_is_the_packages():
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]
    assert gyre("--version").stdout == f"gyre {package['version']}\n"


def test_bash_completes_a_flag():
    typed = "COMP_WORDS=(gyre bench depth --thres); COMP_CWORD=3; _gyre gyre --thres depth"
    script = gyre("completions", "bash").stdout + typed + '; echo "${COMPREPLY[@]}"'
    done = subprocess.run(["bash"], input=script, capture_output=True, text=True, check=True)
    assert done.stdout == "--thresholds\n"


@pytest.mark.parametrize("shell", ["elvish", "fish", "powershell", "zsh"])
def test_other_shells_get_the_flags(shell):
    assert "kv-cache-size" in gyre("completions", shell).stdout
