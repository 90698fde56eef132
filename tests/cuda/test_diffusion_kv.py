"""Uncached canvases on the GPU, whose layers all write to the same KV slots."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Server, variant
from test_diffusion_memory import check_one_layer_of_kv

LOOPED = {"diffusion": {"loop": {"start": 1, "len": 2, "default": 2}}}


@pytest.mark.parametrize(("dtype", "gyre_json"), [("f32", {}), ("bf16", LOOPED)])
def test_one_layer_of_slots_gives_the_answer_of_all(emulated, tmp_path, dtype, gyre_json):
    model = variant("llada", tmp_path, gyre=gyre_json)
    flags = ["--device", "cuda", "--dtype", dtype, "--max-num-batched-tokens", 128]

    def ask(cache, prompt_len=30):
        # With a step for each block every pass is a refresh, so the dual cache changes nothing.
        diffusion = {"cache": cache, "block": 12, "steps": 2}
        body = {"max_tokens": 24, "temperature": 0, "logprobs": 1, "diffusion": diffusion}
        reply = server.post(
            "/v1/completions", prompt=list(range(prompt_len)), ignore_eos=True, **body
        )
        return reply["choices"], reply["compute"]["kv_bytes"]

    with Server(model, *flags, env=emulated) as server:
        (expected, all_layers), (uncached, one_layer) = ask("dual"), ask("none")
        assert (uncached, one_layer < all_layers) == (expected, True)
        # These share batches.
        with ThreadPoolExecutor(4) as pool:
            assert all(got == expected for got, _ in pool.map(ask, ["none", "dual"] * 2))
        # This canvas is beyond the row budget, so it is cut by layers.
        assert ask("none", 110)[0] == ask("dual", 110)[0]


def test_a_page_of_a_deep_model_is_filled_by_one_layer(emulated, tmp_path):
    check_one_layer_of_kv(tmp_path, layers=17, pages=1, flags=["--device", "cuda"], env=emulated)
