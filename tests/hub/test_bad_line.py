"""Downloads finish despite a bad line, a busy hub or an odd mirror, and keep no bad bytes."""

import hashlib
import shutil
import threading
import time
from email.utils import formatdate

import pytest

from harness import FULL_DISK, PATIENCE, eventually, failure, gyre
from mock_hub import MODEL, MockHub, Reply, file_reply

from .helpers import (
    OFFLINE,
    OURO,
    PATIENT,
    SHARDED,
    SHARDS,
    WEIGHTS,
    answer,
    assert_copied,
    is_download,
    pull,
    pulling,
    repo,
    starts,
)

CONTENT = (OURO / WEIGHTS).read_bytes()
SHA256 = hashlib.sha256(CONTENT).hexdigest()


def partial_file(hub):
    return repo(hub) / "blobs" / f"{SHA256}.incomplete"


def first(hub, replies, when=is_download):
    """The first requests of some kind get these replies, and later ones the usual."""
    replies = list(replies)
    hub.fault = lambda request, _: replies.pop(0) if when(request) and replies else None


def test_dropped_connections_are_resumed_for_as_long_as_they_make_progress(hub):
    hub.publish(OURO)
    hub.cut_after = 10_000
    assert_copied(pull(hub.env), OURO)
    assert starts(hub) == list(range(0, len(CONTENT), 10_000))


def test_a_download_that_gets_no_further_is_never_loaded_and_a_later_run_resumes_it(hub):
    hub.publish(SHARDED)
    hub.cut_after = 1000
    hub.fault = lambda request, _: Reply(503) if request.start == 3000 else None
    assert f"{SHARDS[0]}: cannot reach the hub" in failure("run", MODEL, env=hub.env)
    assert "offline" in failure("run", MODEL, env=hub.env | OFFLINE)

    # Half a model is no reason to give up on a hub that is busy for a moment.
    hub.cut_after = None
    first(hub, [Reply(503)], when=lambda _: True)
    assert answer(MODEL, env=hub.env) == answer(SHARDED)
    assert starts(hub, SHARDS[0]) == [0, 1000, 2000, 3000]


@pytest.fixture
def stall(hub):
    """The first download of the weights falls silent after 5000 bytes, until this is set."""
    hub.publish(OURO)
    until = threading.Event()
    first(hub, [Reply(200, body=CONTENT, cut_after=5000, stall_until=until)])
    yield until
    until.set()


def wait_for_the_stall(hub):
    eventually(lambda: partial_file(hub).exists() and partial_file(hub).stat().st_size == 5000)


def test_a_silent_connection_is_replaced(hub, stall):
    assert_copied(pull(hub.env | {"HF_HUB_DOWNLOAD_TIMEOUT": "1"}), OURO)
    assert starts(hub) == [0, 5000]


def test_a_killed_process_leaves_its_bytes_to_the_next(hub, stall, tmp_path):
    with pulling(hub.env, tmp_path / "log"):
        wait_for_the_stall(hub)
    assert_copied(pull(hub.env), OURO)
    assert starts(hub) == [0, 5000]


def test_two_processes_download_a_file_once(hub, stall, tmp_path):
    with pulling(hub.env, tmp_path / "one") as one:
        wait_for_the_stall(hub)
        with pulling(hub.env, tmp_path / "two") as two:
            eventually(lambda: "waiting for another process" in (tmp_path / "two").read_text())
            stall.set()
            assert (one.wait(PATIENCE), two.wait(PATIENCE)) == (0, 0)
    assert starts(hub) == [0, 5000]
    assert_copied(pull(hub.env | OFFLINE), OURO)


@pytest.mark.parametrize(
    "second",
    [
        pytest.param(Reply(200, body=CONTENT), id="range ignored"),
        pytest.param(Reply(206, body=CONTENT[5000:]), id="range not named"),
        pytest.param(file_reply(CONTENT, 4096), id="another range"),
        pytest.param(Reply(416), id="range refused"),
        pytest.param(Reply(403), id="address expired"),
        pytest.param(Reply(404), id="stray 404"),
    ],
)
def test_a_resumption_survives_an_odd_reply(hub, second):
    hub.publish(OURO)
    first(hub, [Reply(200, body=CONTENT, cut_after=5000), second])
    assert_copied(pull(hub.env), OURO)


def test_a_proxys_page_does_not_replace_what_has_arrived(hub):
    hub.publish(OURO)
    first(hub, [Reply(200, body=CONTENT, cut_after=5000), Reply(200, body=b"<html>Log in")])
    assert_copied(pull(hub.env), OURO)
    assert starts(hub) == [0, 5000, 5000]


def test_a_server_that_always_starts_over_is_given_up(hub):
    hub.publish(OURO)
    first(hub, [Reply(200, body=CONTENT, cut_after=5000)] * 20)
    assert WEIGHTS in failure("pull", MODEL, env=hub.env)


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("HEAD", lambda: {"Retry-After": 1}),
        ("GET", lambda: {"Retry-After": formatdate(time.time() + 3, usegmt=True)}),
        ("GET", lambda: {"RateLimit": '"resolvers";r=0;t=1'}),
    ],
)
def test_a_rate_limit_is_sat_out(hub, method, headers):
    """The limit lasts longer than the pauses that gyre would make by itself."""
    hub.publish(OURO)
    refusals = []

    def limit(request, _):
        if request.method == method and (not refusals or time.monotonic() < refusals[0] + 1):
            refusals.append(time.monotonic())
            return Reply(429, headers())

    hub.fault = limit
    assert_copied(pull(hub.env), OURO)
    assert len(refusals) == 1


@pytest.mark.parametrize("wait", ["86400", "9" * 30, "Fri, 31 Dec 9999 23:59:59 GMT"])
def test_an_absurd_wait_is_reported_and_not_sat_out(hub, wait):
    hub.publish(OURO)
    first(hub, [Reply(429, {"Retry-After": wait})])
    assert "429 Too Many Requests; it asks to try again in" in failure("pull", MODEL, env=hub.env)


def test_an_outage_of_three_seconds_is_sat_out(hub):
    hub.publish(OURO)
    times = []

    def outage(*_):
        times.append(time.monotonic())
        return Reply(503) if times[-1] < times[0] + 3 else None

    hub.fault = outage
    assert_copied(pull(hub.env | PATIENT), OURO)


def test_a_whole_cached_model_does_not_wait_for_the_hub(hub):
    hub.publish(SHARDED)
    pull(hub.env)
    hub.down, hub.requests = True, []
    assert answer(MODEL, env=hub.env | PATIENT) == answer(SHARDED)
    assert len(hub.requests) == 1


def test_a_mirror_may_redirect_to_another_hub_which_gets_no_token(hub, tmp_path):
    hub.publish(OURO)
    with MockHub(tmp_path / "mirror") as mirror:
        mirror.fault = lambda request, _: Reply(308, {"Location": hub.url + request.path})
        assert_copied(pull(mirror.env | {"HF_TOKEN": "hf_sesame"}), OURO)
    assert {request.token for request in mirror.requests} == {"Bearer hf_sesame"}
    assert {request.token for request in hub.requests} == {None}


def test_files_may_be_redirected_within_one_origin(hub):
    """The target knows neither the commit nor the hash. Small files have no `X-Linked-Size`."""
    commit = hub.publish(OURO)
    hub.token = "sesame"

    def redirect(request, reply):
        if request.path.endswith("?stored"):
            content = hub.commits[commit][request.name]
            return file_reply(content, request.start) if request.token else Reply(401)
        if reply.status == 200:
            linked = {"X-Linked-ETag": reply.headers["ETag"], "X-Repo-Commit": commit}
            reply = Reply(307, linked, b"Temporary Redirect")
        reply.headers["Location"] = f"{request.path}?stored"
        return reply

    hub.fault = redirect
    snapshot = pull(hub.env | {"HF_TOKEN": "sesame"})
    assert_copied(snapshot, OURO)
    assert (snapshot / WEIGHTS).resolve().name == SHA256


def test_a_loop_of_redirects_is_an_error(hub):
    hub.fault = lambda request, _: Reply(302, {"Location": request.path})
    assert "redirects more than" in failure("pull", MODEL, env=hub.env)


@pytest.mark.parametrize(
    ("methods", "length"), [(["HEAD"], None), (["HEAD"], 0), (["HEAD", "GET"], None)]
)
def test_a_reply_need_not_name_its_length(hub, methods, length):
    hub.publish(OURO)
    hub.cut_after = 100_000

    def hide_length(request, reply):
        if request.method in methods:
            reply.headers |= {"Content-Length": length, "X-Linked-Size": None}

    hub.fault = hide_length
    assert_copied(pull(hub.env), OURO)
    assert starts(hub) == [0, 100_000, 200_000]


@pytest.mark.parametrize("etag", ['W/"5f3a-1e/+="', '"same"', '"../../up"', None])
def test_an_etag_need_not_be_a_hash_or_differ_between_files(hub, etag):
    hub.publish(SHARDED)

    def retag(_, reply):
        # Nor is there a size by which to tell the files apart.
        reply.headers |= {"ETag": etag, "X-Linked-ETag": None, "X-Linked-Size": None}

    hub.fault = retag
    assert_copied(pull(hub.env), SHARDED)


def test_an_etag_that_only_looks_like_a_git_id_is_warned_of(hub):
    hub.publish(OURO)

    def retag(request, reply):
        if request.name == "config.json":
            reply.headers["ETag"] = "a" * 40

    hub.fault = retag
    done = gyre("pull", MODEL, env=hub.env)
    assert (done.returncode, "config.json is unchecked" in done.stderr) == (0, True), done


@pytest.mark.parametrize("name", [WEIGHTS, "tokenizer.json"])
@pytest.mark.parametrize("times", [1, 2])
def test_corrupt_bytes_are_fetched_again_and_never_kept(hub, name, times):
    hub.publish(OURO)
    stains = [b"ROT%d" % number for number in range(times)]

    def corrupt(request, reply):
        if (request.method, request.name, reply.status) == ("GET", name, 200) and stains:
            reply.body = reply.body[:-4] + stains.pop()

    hub.fault = corrupt
    if times == 2:
        line = failure("pull", MODEL, env=hub.env)
        assert f"{name}: it arrived corrupt" in line
        assert (SHA256 if name == WEIGHTS else "Git hash") in line
        assert all(b"ROT" not in blob.read_bytes()[-4:] for blob in repo(hub).glob("blobs/*"))
    assert_copied(pull(hub.env), OURO)


def test_weights_that_are_always_wrong_are_refused(hub):
    hub.publish(OURO)
    first(hub, [Reply(200, body=CONTENT[:-1] + b"!")] * 20)
    assert f"should be {SHA256}" in failure("run", MODEL, env=hub.env)
    assert "offline" in failure("run", MODEL, env=hub.env | OFFLINE)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        pytest.param(bytes(5000), [5000, 0], id="corrupt"),
        pytest.param(bytes(len(CONTENT)), [0], id="whole and corrupt"),
        pytest.param(CONTENT + b"more", [0], id="too long"),
        pytest.param(CONTENT, [], id="whole"),
    ],
)
def test_what_an_earlier_run_left_is_checked(hub, left, expected):
    hub.publish(OURO)
    partial_file(hub).parent.mkdir(parents=True)
    partial_file(hub).write_bytes(left)
    assert_copied(pull(hub.env), OURO)
    assert starts(hub) == expected


def test_a_deleted_blob_is_fetched_again(hub):
    hub.publish(OURO)
    (pull(hub.env) / WEIGHTS).resolve().unlink()
    assert_copied(pull(hub.env), OURO)


def test_the_disk_must_hold_all_shards_before_the_first_begins(hub, tmp_path):
    hub.publish(SHARDED)
    size = int(0.7 * shutil.disk_usage(tmp_path).free)
    hub.fault = lambda _, reply: reply.headers.update(
        {"X-Linked-Size": size} if reply.status == 302 else {}
    )
    line = failure("pull", MODEL, env=hub.env)
    assert all(words in line for words in ["not enough disk space", str(hub.cache), "HF_HUB_CACHE"])
    assert not any(map(is_download, hub.requests))


def test_a_full_disk_leaves_no_model_and_the_download_resumes(hub):
    hub.publish(OURO)
    line = failure("run", MODEL, "a", env=hub.env, under=FULL_DISK)
    assert "model.safetensors: cannot write to the cache" in line
    assert "offline" in failure("run", MODEL, env=hub.env | OFFLINE)
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.downloads[-1] == (WEIGHTS, 64 << 10)
