"""Writes a checkpoint of a realistic shape with random bf16 weights, for timing.

The layouts that llama.cpp knows also get a `model.gguf`, which has the same shape but does not
compute the same function. In the Ouro layout the residual branches are scaled down, so that drafts
are mostly accepted, and the exit gate is random, so that depths vary. Its acceptance and exit rates
therefore say nothing of the real model. Needs `pip install numpy gguf huggingface_hub`.
"""

import argparse
import json
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

VOCAB_SIZE = 50304
EOS_TOKEN = 50256
MASK_TOKEN = 50257
HEAD_DIM = 128
CONTEXT = 4096
LOOPS = 4

# NumPy has no bf16, so such values are held as their bit patterns.
Bf16Array = NDArray[np.uint16]


@dataclass
class Size:
    hidden: int
    intermediate: int
    layers: int


SIZES = {"small": Size(1024, 2816, 8), "full": Size(2048, 5632, 24)}

# A tensor's name in GGUF, in a Llama checkpoint and in LLaDA, and its shape by field of `Size`.
MODEL_TENSORS = [
    ("token_embd", "model.embed_tokens", "model.transformer.wte", "vocabulary hidden"),
    ("output_norm", "model.norm", "model.transformer.ln_f", "hidden"),
    ("output", "lm_head", "model.transformer.ff_out", "vocabulary hidden"),
]
LAYER_TENSORS = [
    ("attn_norm", "input_layernorm", "attn_norm", "hidden"),
    *((f"attn_{x}", f"self_attn.{x}_proj", f"{x}_proj", "hidden hidden") for x in "qkv"),
    ("attn_output", "self_attn.o_proj", "attn_out", "hidden hidden"),
    ("ffn_norm", "post_attention_layernorm", "ff_norm", "hidden"),
    ("ffn_gate", "mlp.gate_proj", "ff_proj", "intermediate hidden"),
    ("ffn_up", "mlp.up_proj", "up_proj", "intermediate hidden"),
    ("ffn_down", "mlp.down_proj", "ff_out", "hidden intermediate"),
]


def to_bf16(values: NDArray[Any]) -> Bf16Array:
    """Truncates to bf16, which is the upper 16 bits of an f32."""
    return np.ascontiguousarray(values.astype("<f4").view("<u2")[..., 1::2])


def weights(layout: str, size: Size) -> Iterator[tuple[str, str, Bf16Array]]:
    """Each tensor, with its names in GGUF and in the checkpoint."""
    random = np.random.default_rng(0)

    def draw(*shape: int) -> Bf16Array:
        if len(shape) == 1:
            return to_bf16(np.ones(shape))
        return to_bf16(random.standard_normal(shape, np.float32) * shape[1] ** -0.5)

    layer_tensors = [
        (f"blk.{i}.{gguf}", f"model.layers.{i}.{llama}", f"model.transformer.blocks.{i}.{llada}", s)
        for i in range(size.layers)
        for gguf, llama, llada, s in LAYER_TENSORS
    ]
    lengths = vars(size) | {"vocabulary": VOCAB_SIZE}
    for gguf, llama, llada, shape in MODEL_TENSORS + layer_tensors:
        name = llada if layout == "llada" else llama
        yield f"{gguf}.weight", f"{name}.weight", draw(*(lengths[axis] for axis in shape.split()))
        if layout == "ouro" and name.endswith("layernorm"):
            yield "", f"{name}_2.weight", to_bf16(np.full(size.hidden, 0.012 * size.layers**-0.5))
    if layout == "ouro":
        yield "", "model.early_exit_gate.weight", draw(1, size.hidden)
        yield "", "model.early_exit_gate.bias", to_bf16(np.full(1, -1))


def config(layout: str, size: Size) -> dict[str, Any]:
    heads = size.hidden // HEAD_DIM
    shared = {"model_type": layout, "vocab_size": VOCAB_SIZE, "eos_token_id": EOS_TOKEN}
    shared |= {"rope_theta": 1e6, "rms_norm_eps": 1e-6, "torch_dtype": "bfloat16"}
    if layout == "llada":
        shared |= {
            "d_model": size.hidden,
            "mlp_hidden_size": size.intermediate,
            "n_layers": size.layers,
        }
        shared |= {"n_heads": heads, "max_sequence_length": CONTEXT, "mask_token_id": MASK_TOKEN}
        shared |= {"block_type": "llama", "activation_type": "silu", "layer_norm_type": "rms"}
        return shared | {"rope": True, "include_bias": False, "weight_tying": False}
    shared |= {"architectures": [f"{layout.title()}ForCausalLM"], "tie_word_embeddings": False}
    shared |= {
        "hidden_size": size.hidden,
        "intermediate_size": size.intermediate,
        "head_dim": HEAD_DIM,
    }
    shared |= {"num_attention_heads": heads, "num_key_value_heads": heads}
    shared |= {"num_hidden_layers": size.layers, "max_position_embeddings": CONTEXT}
    return shared | {"total_ut_steps" if layout == "ouro" else "num_loops": LOOPS}


def save_safetensors(path: Path, tensors: dict[str, Bf16Array]) -> None:
    ends = np.cumsum([bits.nbytes for bits in tensors.values()]).tolist()
    index = {
        name: {"dtype": "BF16", "shape": bits.shape, "data_offsets": [end - bits.nbytes, end]}
        for (name, bits), end in zip(tensors.items(), ends, strict=True)
    }
    header = json.dumps(index).encode()
    # The tensors begin at a multiple of 8 bytes.
    header += b" " * (-len(header) % 8)
    with path.open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        file.writelines(bits.data for bits in tensors.values())


def save_gguf(folder: Path, layout: str, size: Size, tensors: dict[str, Bf16Array]) -> None:
    import gguf

    writer = gguf.GGUFWriter(folder / "model.gguf", layout)
    heads = size.hidden // HEAD_DIM
    counts = {
        "context_length": CONTEXT,
        "block_count": size.layers,
        "rope.dimension_count": HEAD_DIM,
    }
    counts |= {"embedding_length": size.hidden, "feed_forward_length": size.intermediate}
    counts |= {"attention.head_count": heads, "attention.head_count_kv": heads}
    for key, count in (counts | ({"num_loops": LOOPS} if layout == "nanbeige" else {})).items():
        writer.add_uint32(f"{layout}.{key}", count)
    writer.add_layer_norm_rms_eps(1e-6)
    if layout == "llada":
        writer.add_causal_attention(False)
        writer.add_mask_token_id(MASK_TOKEN)
        writer.add_bool("diffusion.shift_logits", False)

    model = json.loads((folder / "tokenizer.json").read_text())["model"]
    tokens = {index: token for token, index in model["vocab"].items()}
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list([tokens.get(index, f"<unused{index}>") for index in range(VOCAB_SIZE)])
    writer.add_token_merges([m if isinstance(m, str) else " ".join(m) for m in model["merges"]])
    writer.add_eos_token_id(EOS_TOKEN)
    for name, bits in tensors.items():
        if bits.ndim == 1:
            writer.add_tensor(name, np.ones(bits.shape, np.float32))
        else:
            writer.add_tensor(name, bits.view(np.uint8), raw_dtype=gguf.GGMLQuantizationType.BF16)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def main() -> None:
    from huggingface_hub import hf_hub_download

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layout", choices=["ouro", "nanbeige", "llada"])
    parser.add_argument("size", choices=SIZES)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    layout, size, folder = arguments.layout, SIZES[arguments.size], arguments.folder

    folder.mkdir(parents=True, exist_ok=True)
    tokenizer = hf_hub_download("openai-community/gpt2", "tokenizer.json")
    shutil.copyfile(tokenizer, folder / "tokenizer.json")
    (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "PreTrainedTokenizerFast"}')
    (folder / "config.json").write_text(json.dumps(config(layout, size), indent=2))
    tensors = list(weights(layout, size))
    save_safetensors(folder / "model.safetensors", {name: bits for _, name, bits in tensors})
    if layout != "ouro":
        save_gguf(folder, layout, size, {name: bits for name, _, bits in tensors})


if __name__ == "__main__":
    main()
