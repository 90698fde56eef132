"""What a user is told of slow replies: the warning at start-up, and `gyre run`'s status line."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios
from contextlib import suppress

import pytest

from harness import BINARY, GOLDENS, PATIENCE, Server, environment, gyre, variant

SLOW = re.compile(
    r"a reply of (\d+) tokens from .* may take about (\d+) minutes on this device(.*)"
)
STATUS = re.compile(r"\[\d+:\d\d ([^]]*)\]")
GREEDY = ["--temperature", 0]
COLUMNS = 200


@pytest.fixture(scope="module")
def roomy_llada(tmp_path_factory):
    config = {"max_sequence_length": 65536}
    return variant("llada", tmp_path_factory.mktemp("roomy"), config=config)


def warning_of_run(*arguments):
    """With no input, `gyre run` starts up and generates nothing."""
    done = gyre("run", *arguments)
    assert done.returncode == 0, done.stderr
    return SLOW.search(done.stderr)


def test_run_warns_of_a_canvas_that_would_take_hours_and_names_what_helps(roomy_llada):
    # 60,000 steps of 60,000 rows are 3e14 multiplications, which no processor does in minutes.
    canvas = [roomy_llada, "--device=cpu", "--max-tokens", 60000]
    tokens, minutes, advice = warning_of_run(*canvas).groups()
    assert (int(tokens), int(minutes) >= 2) == (60000, True)
    assert all(words in advice for words in ["--preset fast", "--quantize", '"canvas"'])
    assert "--max-tokens" not in advice
    assert "--quantize" not in warning_of_run(*canvas, "--quantize", "int8")[3]


@pytest.mark.parametrize("remedy", [["--preset", "fast"], ["--diffusion", '{"canvas": 32}']])
def test_a_cap_is_not_mistaken_for_a_canvas(roomy_llada, remedy):
    assert not warning_of_run(roomy_llada, "--max-tokens", 60000, *remedy)


def test_a_large_canvas_is_judged_whole_although_more_may_follow(roomy_llada):
    flags = ["--device=cpu", "--diffusion", '{"canvas": 60000}']
    tokens, _, advice = warning_of_run(roomy_llada, *flags).groups()
    assert (int(tokens), '"canvas"' in advice) == (60000, True)


def test_a_reply_with_no_cap_is_judged_by_a_typical_one(tmp_path):
    config = {"max_position_embeddings": 1 << 22}
    assert not warning_of_run(variant("sdar", tmp_path, config=config))
    assert not warning_of_run(variant("ouro", tmp_path, config=config), "--loops", 64)


def test_serve_warns_and_its_measuring_leaves_no_trace(tmp_path):
    # Each of 128 steps runs 32 canvases through 1,024 loops: 1e14 multiplications.
    loop = {"start": 0, "len": 3, "default": 1024}
    diffusion = {"beams": 16, "guidance": 1}
    folder = variant("llada", tmp_path, config={"loop": loop}, gyre={"diffusion": diffusion})
    with Server(folder, "--device=cpu") as server:
        tokens, _, advice = SLOW.search(server.log.read_text()).groups()
        metrics = server.request("GET", "/metrics").text
    assert int(tokens) == 128
    assert all(words in advice for words in ["--preset fast", "max_tokens", "diffusion.canvas"])
    counted = re.findall(r"^\S+(?:_total|_count|_sum|usage_perc)\{.*\} (\S+)$", metrics, re.M)
    assert set(map(float, counted)) == {0}


def test_a_preset_that_changes_nothing_says_so():
    def says_so(model):
        return "--preset changes nothing" in gyre("run", GOLDENS / model, "--preset=fast").stderr

    assert (says_so("ouro"), says_so("llada")) == (True, False)


def on_terminal(*arguments, pipe_stdout=False):
    """What a command writes to a terminal, and to its standard output if that is a pipe."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 50, COLUMNS, 0, 0))
    process = subprocess.Popen(
        list(map(str, [BINARY, *arguments])),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if pipe_stdout else theirs,
        stderr=theirs,
        env=environment({"TERM": "xterm"}),
    )
    os.close(theirs)
    written = b""
    # Linux reports the end of a terminal's output as an error.
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(65536):
            written += chunk
    stdout, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, written
    return written.decode(), stdout and stdout.decode()


def lines_left(written):
    """The lines on a terminal in the end. It follows the escapes that move up, down and erase."""
    lines, row, column = [""], 0, 0
    for count, escape, char in re.findall(r"\x1b\[(\d*)([ABK])|(.)", written, re.S):
        if escape == "K":
            lines[row] = ""
        elif escape:
            row += int(count) if escape == "B" else -int(count)
        elif char == "\r":
            column = 0
        elif char == "\n":
            row += 1
        else:
            if column == COLUMNS:
                row, column = row + 1, 0
                lines.append("")
            lines[row] = lines[row][:column].ljust(column) + char + lines[row][column + 1 :]
            column += 1
        lines += [""] * (row + 1 - len(lines))
    return "\n".join(line.rstrip(" ") for line in lines).rstrip("\n").split("\n")


@pytest.mark.parametrize(
    ("model", "flags", "status"),
    [
        ("ouro", [], r"reading the prompt, \d+% of 2 tokens"),
        ("sdar", [], r"reading the prompt, \d+% of 2 tokens"),
        ("llada", [], r"step (\d+), tokens revealed: \1 of 24"),
        ("llada", ["--diffusion", '{"beams": 2}', "--temperature=1", "--seed=0"], "generating"),
    ],
)
def test_only_a_terminal_gets_the_status_and_it_leaves_the_answer_whole(model, flags, status):
    command = ["run", GOLDENS / model, "Hi", "--max-tokens", 24, *(flags or GREEDY)]
    piped = gyre(*command)
    assert "\x1b" not in piped.stderr
    assert not STATUS.search(piped.stderr)

    written, stdout = on_terminal(*command, pipe_stdout=True)
    assert stdout == piped.stdout
    assert any(re.fullmatch(status, shown) for shown in STATUS.findall(written)), written

    *answer, summary = lines_left(on_terminal(*command)[0])
    harmless = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", piped.stdout)
    assert answer == [line.rstrip(" ") for line in harmless.split("\n")[:-1]]
    assert "tokens/s" in summary
