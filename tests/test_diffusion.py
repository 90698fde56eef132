"""Masked-diffusion models through the routes that generate."""

import json

import pytest

from harness import GOLDENS, Server, failure, gyre, variant

CHAT = [{"role": "user", "content": "Hello"}]
FAMILIES = ["llada", "dream", "a2d-qwen3", "mdlm", "bd3lm", "sdar"]


@pytest.fixture(scope="module")
def llada():
    with Server(GOLDENS / "llada", "--dtype", "f32") as server:
        yield server


@pytest.mark.parametrize("family", FAMILIES)
def test_a_plain_request_gets_the_defaults_of_its_family(family):
    # LLaDA and its relatives fill 128 masks and Dream 512. A block-causal model runs on.
    with Server(GOLDENS / family, "--max-model-len", 200) as server:
        chat = family not in ("mdlm", "bd3lm")
        route, body = (
            ("/v1/chat/completions", {"messages": CHAT}) if chat else ("/generate", {"prompt": ""})
        )
        reply = server.post(route, ignore_eos=True, seed=1, **body)
        usage = reply["usage"]
        room = 200 - usage["prompt_tokens"]
        assert room > 128
        assert usage["completion_tokens"] == (room if family in ("dream", "bd3lm", "sdar") else 128)
        assert reply["compute"]["cache"] == ("exact" if family in ("bd3lm", "sdar") else "none")
        assert (
            0
            < reply["compute"]["forward_passes"]
            <= reply["compute"]["steps"]
            <= usage["completion_tokens"]
        )
        if family == "a2d-qwen3":
            thinking = {"chat_template_kwargs": {"enable_thinking": True}}
            assert server.token("</think>") in server.tokenize(messages=CHAT)
            assert server.token("</think>") not in server.tokenize(messages=CHAT, **thinking)


def test_a_stream_is_the_settled_prefix(llada):
    body = {
        "prompt": "Once",
        "max_tokens": 24,
        "seed": 3,
        "ignore_eos": True,
        "diffusion": {"block": 8},
    }
    whole, chunks = llada.post("/generate", **body), llada.stream("/generate", reveals=True, **body)
    assert "".join(chunk["text"] for chunk in chunks) == whole["text"]
    assert whole["trace"]["steps"] != sorted(whole["trace"]["steps"])
    revealed, sent = {}, []
    for chunk in chunks:
        revealed |= {
            reveal["index"]: (reveal["token"], reveal["step"]) for reveal in chunk["reveals"]
        }
        sent += chunk["tokens"]
        assert all(index in revealed for index in range(len(sent)))
    assert sent == whole["tokens"]
    assert [revealed[i] for i in range(24)] == list(zip(sent, whole["trace"]["steps"], strict=True))


def test_a_stop_string_cuts_the_same_text(llada):
    body = {"max_tokens": 24, "ignore_eos": True, "diffusion": {"block": 8}}
    text = llada.complete(**body)["text"]
    stop = next(char for char in text[4:] if char.isascii())
    choice = llada.complete(stop=stop, **body)
    assert (choice["text"], choice["finish_reason"]) == (text.split(stop)[0], "stop")


def test_a_mask_in_a_prompt_is_not_filled(llada):
    reply = llada.post("/generate", prompt="a <|mdm_mask|> b", max_tokens=3, ignore_eos=True)
    assert (len(reply["tokens"]), reply["compute"]["forward_passes"]) == (3, 3)


def test_a_template_is_a_prompt_and_a_suffix(llada):
    greedy = {"temperature": 0, "ignore_eos": True}
    gap = llada.post("/generate", prompt="Once", suffix=" the end", max_tokens=5, **greedy)
    whole = llada.post("/generate", template=["Once ", 2, 3, " the", " end"], **greedy)
    assert (whole["tokens"], whole["text"]) == (gap["tokens"], f"Once{gap['text']} the end")
    assert gap["tokens"] != llada.post("/generate", prompt="Once", max_tokens=5, **greedy)["tokens"]
    chunks = llada.stream("/generate", template=[2, "a", 1, [66]], **greedy)
    assert "".join(chunk["text"] for chunk in chunks).endswith("c")


def test_effort_sets_the_steps(llada):
    for effort, steps in [("none", 1), ("low", 8), ("high", 16)]:
        body = {"messages": CHAT, "max_tokens": 16, "ignore_eos": True, "reasoning_effort": effort}
        assert llada.post("/v1/chat/completions", **body)["compute"]["steps"] == steps


def test_the_operator_sets_defaults(tmp_path):
    folder = variant("llada", tmp_path, gyre={"diffusion": {"tokens_per_step": 4, "cache": "dual"}})
    with Server(folder) as server:
        for diffusion, steps in [({}, 4), ({"steps": 2}, 2)]:
            compute = server.post(
                "/v1/completions", prompt="a", ignore_eos=True, diffusion=diffusion
            )["compute"]
            assert (compute["steps"], compute["cache"]) == (steps, "dual")


def test_beams_and_guidance_count_against_the_pool():
    with Server(GOLDENS / "llada", "--dtype", "f32", "--kv-cache-size", "128KiB") as server:
        body = {"prompt": [1], "max_tokens": 90}
        server.post("/generate", diffusion={"beams": 2}, **body)
        refused = server.request(
            "POST", "/generate", body | {"diffusion": {"beams": 2, "guidance": 1}}
        )
        assert refused.error()["code"] == "context_length_exceeded"


def test_the_terminal_takes_a_diffusion_object(llada):
    diffusion = {"policy": "margin", "steps": 3}
    flags = [
        "--dtype",
        "f32",
        "--temperature",
        0,
        "--max-tokens",
        9,
        "--diffusion",
        json.dumps(diffusion),
    ]
    text = llada.complete(max_tokens=9, diffusion=diffusion)["text"]
    assert gyre("run", GOLDENS / "llada", "Once upon", *flags).stdout.strip() == text.strip()


@pytest.mark.parametrize(
    ("field", "body"),
    [
        ("diffusion.steps", {"diffusion": {"steps": 0}}),
        ("diffusion.steps", {"diffusion": {"steps": -1}}),
        ("diffusion.block", {"diffusion": {"block": 0}}),
        ("diffusion.tokens_per_step", {"diffusion": {"tokens_per_step": 0}}),
        ("diffusion.tokens_per_step", {"diffusion": {"reveal": "even", "tokens_per_step": 2}}),
        ("diffusion.threshold", {"diffusion": {"threshold": -0.5}}),
        ("diffusion.guidance", {"diffusion": {"guidance": 1e30}}),
        ("diffusion.remask", {"diffusion": {"remask": True}}),
        ("diffusion.policy", {"diffusion": {"policy": "best"}}),
        ("diffusion.policy", {"diffusion": {"policy": "learned"}}),
        ("diffusion.policy", {"diffusion": {"policy": "random", "duel": True}}),
        ("diffusion.reveal", {"diffusion": {"reveal": "ancestral", "duel": True}}),
        ("diffusion.order_noise", {"diffusion": {"policy": "duel", "order_noise": 1}}),
        ("diffusion.beams", {"diffusion": {"beams": 2}, "temperature": 0}),
        ("diffusion.beams", {"diffusion": {"beams": 2, "threshold": 0.9}}),
        ("diffusion.beams", {"diffusion": {"beams": 10**6}}),
        ("diffusion.cache", {"diffusion": {"cache": "exact"}}),
        ("diffusion.cache", {"diffusion": {"cache": "dual", "latent_tokens": 2}}),
        ("diffusion.candidates", {"diffusion": {"candidates": 2}}),
        ("diffusion.samples", {"diffusion": {"samples": 2}}),
        ("reveals", {"diffusion": {"beams": 2}, "reveals": True}),
        ("depth", {"depth": {"loops": 2}}),
        ("depth.kv", {"depth": {"kv": "skip"}}),
        ("prompt", {"max_tokens": 4096}),
        ("prompt", {"max_tokens": 2**64 - 1}),
        ("suffix", {"suffix": "end"}),
        ("suffix", {"suffix": [288], "max_tokens": 2}),
        ("prompt", {"template": ["a", 1]}),
        ("template", {"prompt": None, "template": ["a"]}),
        ("template", {"prompt": None, "template": ["a", 0]}),
        ("template[1]", {"prompt": None, "template": ["a", 1.5]}),
        ("template", {"prompt": None, "template": ["a", 2**64 - 1, 2**64 - 1]}),
    ],
)
def test_what_has_no_meaning_is_refused(llada, field, body):
    assert llada.request("POST", "/generate", {"prompt": "a"} | body).error()["param"] == field


def test_a_block_causal_model_keeps_to_its_grid():
    with Server(GOLDENS / "sdar") as server:
        for field, body in [
            ("diffusion.block", {"diffusion": {"block": 8}}),
            ("diffusion.cache", {"diffusion": {"cache": "prefix"}}),
            ("suffix", {"suffix": "end"}),
        ]:
            assert (
                server.request("POST", "/v1/completions", {"prompt": "a"} | body).error()["param"]
                == field
            )


@pytest.mark.parametrize(
    ("family", "changes", "named"),
    [
        ("llada", {"config": {"alibi": True}}, "alibi"),
        ("llada", {"config": {"mask_token_id": 288}}, "mask_token_id"),
        ("llada", {"config": {"loop": {"start": 2, "len": 2}}}, "loop.len"),
        ("llada", {"gyre": {"diffusion": {"steps": 0}}}, "diffusion.steps"),
        ("llada", {"gyre": {"diffusion": {"order_network": "../order"}}}, "order_network"),
        ("mdlm", {"config": {"time_conditioning": True}}, "time_conditioning"),
        ("a2d-qwen3", {"gyre": {"diffusion": {}}}, "diffusion.visibility"),
        ("dream", {"gyre": {"diffusion": {"visibility": "sidm"}}}, "shift"),
        ("llama", {"gyre": {"diffusion": {"steps": 4}}}, "masked-diffusion"),
    ],
)
def test_a_checkpoint_that_cannot_be_followed_is_refused(tmp_path, family, changes, named):
    assert named in failure("run", variant(family, tmp_path, **changes), "a")


def test_metrics_count_steps_rows_and_tokens():
    with Server(GOLDENS / "llada") as server:
        server.complete([5, 6, 7], max_tokens=8, ignore_eos=True, diffusion={"steps": 4})
        counted = ["denoising_steps", "canvas_positions", "committed_tokens"]
        counts = [server.metric(f"vllm:diffusion_num_{name}_total") for name in counted]
    assert counts == [4, 4 * (3 + 8), 8]
