"""The KV cache of a diffusion model as deep as LLaDA-8B."""

from harness import Server, variant
from reference.weights import load, write_safetensors


def deep_llada(parent, layers):
    """The tiny LLaDA, with its three layers repeated."""
    folder = variant("llada", parent, config={"n_layers": layers})
    tensors = load(folder).tensors
    for shard_or_index in folder.glob("model*.safetensors*"):
        shard_or_index.unlink()
    for name, tensor in list(tensors.items()):
        for layer in range(3, layers):
            if f".blocks.{layer % 3}." in name:
                tensors[name.replace(f".blocks.{layer % 3}.", f".blocks.{layer}.")] = tensor
    write_safetensors(folder / "model.safetensors", tensors, "F32")
    return folder


def check_one_layer_of_kv(parent, layers, pages, flags=(), env=None):
    # A page holds 16 tokens of every layer. In a single step the dual cache changes nothing.
    prompt = [(7 * index) % 250 for index in range(pages * 16 * layers - 4)]
    body = {"prompt": prompt, "max_tokens": 4, "temperature": 0, "logprobs": 2, "ignore_eos": True}
    with Server(deep_llada(parent, layers), *flags, env=env) as server:
        uncached, dual = (
            server.post("/v1/completions", diffusion={"steps": 1, "cache": cache}, **body)
            for cache in ("none", "dual")
        )
    assert uncached["choices"] == dual["choices"]
    assert uncached["compute"]["kv_bytes"] * layers == dual["compute"]["kv_bytes"]


def test_an_uncached_canvas_takes_a_thirty_second_of_the_dual_cache(tmp_path):
    check_one_layer_of_kv(tmp_path, layers=32, pages=2)
