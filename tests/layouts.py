"""Small checkpoints in the layouts of six published repositories.

Each has its repository's set of files, config keys, tokenizer class, special tokens, shards and
tensor names. The vocabulary, the weights and the chat templates are our own, and the templates use
the Jinja features that the published ones do.
"""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from harness import Json
from reference.weights import Seeded, write_shards

Shapes = dict[str, tuple[int, ...]]

WIDTH, INNER, LAYERS, VOCAB = 32, 64, 2, 288
# A byte's id is its value. These two merges follow the bytes, and the special tokens follow them.
MERGES = [("h", "i"), ("1", "2")]
FIRST_SPECIAL = 256 + len(MERGES)
TOKEN_FLAGS = dict.fromkeys(["lstrip", "normalized", "rstrip", "single_word"], False)
BYTE_LEVEL = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True}
SINGLE_DIGITS = {"type": "Digits", "individual_digits": True}


def byte_level_alphabet() -> list[str]:
    """GPT-2's character for each byte: itself if it is printable, or else the next from U+0100."""
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = [byte for byte in range(256) if byte not in printable]
    return [chr(byte if byte in printable else 0x100 + others.index(byte)) for byte in range(256)]


def sentencepiece_alphabet() -> list[str]:
    visible = {byte: chr(byte) for byte in range(0x21, 0x7F)} | {0x20: "▁"}
    return [visible.get(byte, f"<0x{byte:02X}>") for byte in range(256)]


@dataclass(frozen=True)
class Layout:
    """The recipe of one repository."""

    repo: str
    config: Json
    generation_config: Json | None
    tensors: Shapes
    shards: int
    # In the order of their ids.
    special_tokens: list[str]
    tokenizer_config: Json
    # The tokenizer's files, besides `tokenizer_config.json` and `special_tokens_map.json`.
    tokenizer_files: list[str]
    template: str
    splits_digits: bool = True
    dtype: str = "BF16"
    alphabet: list[str] = field(default_factory=byte_level_alphabet)

    def token(self, text: str) -> int:
        return FIRST_SPECIAL + self.special_tokens.index(text)

    def encode(self, text: str) -> list[int]:
        """The ids of a text, worked out without a tokenizer."""
        whole = {token: self.token(token) for token in self.special_tokens} | {"hi": 256}
        if not self.splits_digits:
            whole["12"] = 257
        pieces = re.findall("|".join(map(re.escape, whole)) + "|(?s:.)", text)
        return [id for p in pieces for id in ([whole[p]] if p in whole else p.encode())]

    def write(self, parent: Path) -> Path:
        """Writes the repository's files, in a folder of its name."""
        folder = parent / self.repo.split("/")[1]
        folder.mkdir(parents=True)
        files = {"config.json": self.config, "generation_config.json": self.generation_config}
        for name, content in (files | self.tokenizer()).items():
            if content is not None:
                text = content if isinstance(content, str) else json.dumps(content)
                (folder / name).write_text(text, encoding="utf-8")
        weights = Seeded(self.dtype)
        for name, shape in self.tensors.items():
            if "norm" in name or "ln_f" in name:
                weights.gain(name, *shape)
            else:
                # Huginn stores its tied head as a second copy of the embedding.
                is_copy = name == "lm_head.weight" and self.config.get("tie_embeddings")
                weights.tensors[name] = weights(
                    "transformer.wte.weight" if is_copy else name, *shape
                )
        write_shards(folder, weights.tensors, self.dtype, self.shards)
        return folder

    def tokenizer(self) -> dict[str, Json | str]:
        vocab = {token: id for id, token in enumerate([*self.alphabet, *map("".join, MERGES)])}
        added = {
            self.token(text): {"content": text, "special": "think" not in text} | TOKEN_FLAGS
            for text in self.special_tokens
        }
        settings = self.tokenizer_config | {"added_tokens_decoder": added}
        if "chat_template.jinja" not in self.tokenizer_files:
            settings["chat_template"] = self.template
        roles = {
            role: {"content": text} | TOKEN_FLAGS
            for role, text in settings.items()
            if role.endswith("_token") and isinstance(text, str)
        }
        possible: dict[str, Json | str] = {
            "tokenizer.json": self.pipeline(vocab)
            | {"added_tokens": [{"id": id} | token for id, token in added.items()]},
            "vocab.json": vocab,
            "merges.txt": "#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in MERGES),
            "added_tokens.json": {text: self.token(text) for text in self.special_tokens},
            "chat_template.jinja": self.template,
            "tokenizer.model": "SentencePiece's own file, which gyre does not read.",
        }
        files = {name: possible[name] for name in self.tokenizer_files}
        return files | {"tokenizer_config.json": settings, "special_tokens_map.json": roles}

    def pipeline(self, vocab: Json) -> Json:
        """`tokenizer.json`, without its added tokens."""
        model = {"type": "BPE", "vocab": vocab, "merges": MERGES}
        digits = [SINGLE_DIGITS] if self.splits_digits else []
        if "▁" not in vocab:
            steps = {"type": "Sequence", "pretokenizers": [*digits, BYTE_LEVEL]}
            return {"model": model, "pre_tokenizer": steps, "decoder": BYTE_LEVEL}
        spaces = {"type": "Replace", "pattern": {"String": "▁"}, "content": " "}
        return {
            "model": model | {"byte_fallback": True},
            "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
            "pre_tokenizer": {"type": "Sequence", "pretokenizers": digits},
            "decoder": {"type": "Sequence", "decoders": [spaces, {"type": "ByteFallback"}]},
        }


def in_layers(prefix: str, count: int, shapes: Shapes) -> Shapes:
    return {f"{prefix}.{n}.{name}": shape for n in range(count) for name, shape in shapes.items()}


def llama_tensors(query: int, kv: int, more_in_layers: Shapes) -> Shapes:
    layer = {
        "input_layernorm.weight": (WIDTH,),
        "post_attention_layernorm.weight": (WIDTH,),
        "self_attn.q_proj.weight": (query, WIDTH),
        "self_attn.k_proj.weight": (kv, WIDTH),
        "self_attn.v_proj.weight": (kv, WIDTH),
        "self_attn.o_proj.weight": (WIDTH, query),
        "mlp.gate_proj.weight": (INNER, WIDTH),
        "mlp.up_proj.weight": (INNER, WIDTH),
        "mlp.down_proj.weight": (WIDTH, INNER),
    }
    tables: Shapes = dict.fromkeys(["model.embed_tokens.weight", "lm_head.weight"], (VOCAB, WIDTH))
    layers = in_layers("model.layers", LAYERS, layer | more_in_layers)
    return tables | layers | {"model.norm.weight": (WIDTH,)}


def remote_code(module: str, config: str, model: str) -> Json:
    """The keys with which a config points to its Python classes."""
    classes = {
        "AutoConfig": f"configuration_{module}.{config}",
        "AutoModel": f"modeling_{module}.{model}",
    }
    return {"architectures": [model], "auto_map": classes}


LLAMA_KEYS: Json = {
    "attention_dropout": 0.0,
    "hidden_act": "silu",
    "hidden_size": WIDTH,
    "initializer_range": 0.02,
    "intermediate_size": INNER,
    "num_attention_heads": 2,
    "num_hidden_layers": LAYERS,
    "num_key_value_heads": 1,
    "rms_norm_eps": 1e-6,
    "rope_scaling": None,
    "rope_theta": 1e6,
    "tie_word_embeddings": False,
    "torch_dtype": "bfloat16",
    "use_cache": True,
    "vocab_size": VOCAB,
}
QWEN_KEYS = LLAMA_KEYS | {
    "max_window_layers": LAYERS,
    "sliding_window": None,
    "use_sliding_window": False,
}
QWEN_TOKENIZER_KEYS: Json = {
    "add_bos_token": False,
    "add_prefix_space": False,
    "clean_up_tokenization_spaces": False,
    "eos_token": "<|endoftext|>",
    "errors": "replace",
    "model_max_length": 131072,
    "pad_token": "<|endoftext|>",
    "split_special_tokens": False,
    "unk_token": None,
}
# What `transformers` writes for a length that nobody has set. It does not fit 64 bits.
NO_LIMIT = int(1e30)
CHATML = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
THINK = ["<think>", "</think>"]

OURO = Layout(
    repo="ByteDance/Ouro-1.4B",
    config=QWEN_KEYS
    | remote_code("ouro", "OuroConfig", "OuroForCausalLM")
    | dict.fromkeys(["bos_token_id", "eos_token_id"], FIRST_SPECIAL)
    | {
        "model_type": "ouro",
        "early_exit_threshold": 1.0,
        "head_dim": 16,
        "layer_types": ["full_attention"] * LAYERS,
        "max_position_embeddings": 65536,
        "num_key_value_heads": 2,
        "total_ut_steps": 4,
    },
    generation_config=None,
    tensors=llama_tensors(
        32,
        32,
        {"input_layernorm_2.weight": (WIDTH,), "post_attention_layernorm_2.weight": (WIDTH,)},
    )
    | {"model.early_exit_gate.weight": (1, WIDTH), "model.early_exit_gate.bias": (1,)},
    shards=1,
    special_tokens=CHATML + THINK,
    tokenizer_config=dict.fromkeys(["bos_token", "eos_token", "unk_token"], "<|endoftext|>")
    | {
        "tokenizer_class": "GPT2Tokenizer",
        "add_prefix_space": False,
        "additional_special_tokens": CHATML + THINK,
        "extra_special_tokens": {},
        "vocab_size": VOCAB,
    },
    # Its `tokenizer.json` splits digits, which its class would not.
    tokenizer_files=["tokenizer.json", "vocab.json", "merges.txt"],
    template=r"""
{%- if messages[0]['role'] != 'system' -%}
    {{- '<|im_start|>system\nBe brief.<|im_end|>\n' }}
{%- endif -%}
{%- for turn in messages -%}
    {# Both ways to read a key. #}
    {{- '<|im_start|>' + turn.role + '\n' + turn['content'] + '<|im_end|>\n' }}
{%- endfor -%}
{%- if add_generation_prompt -%}{{- '<|im_start|>assistant\n' }}{%- endif -%}""",
)

NANBEIGE = Layout(
    repo="Nanbeige/Nanbeige4.2-3B",
    config=LLAMA_KEYS
    | remote_code("nanbeige", "NanbeigeConfig", "NanbeigeForCausalLM")
    | {
        "model_type": "nanbeige",
        "attention_bias": False,
        "bos_token_id": FIRST_SPECIAL,
        "eos_token_id": FIRST_SPECIAL + 1,
        "head_dim": 32,
        "kv_channels": 32,
        "loop_loss_weights": [],
        "max_position_embeddings": 262144,
        "num_loops": 2,
        "pad_token_id": 0,
        "pretraining_tp": 1,
        "rope_theta": 70000000,
        "skip_loop_final_norm": False,
    },
    generation_config={"do_sample": True, "temperature": 0.6, "top_k": 20, "top_p": 0.95}
    | {"eos_token_id": FIRST_SPECIAL + 1},
    tensors=llama_tensors(64, 32, {}),
    shards=2,
    special_tokens=["<|im_start|>", "<|im_end|>", "<|endoftext|>", *THINK],
    tokenizer_config={
        "tokenizer_class": "LlamaTokenizer",
        "add_bos_token": True,
        "bos_token": "<|im_start|>",
        "eos_token": "<|im_end|>",
    },
    tokenizer_files=["tokenizer.json", "tokenizer.model", "added_tokens.json"],
    alphabet=sentencepiece_alphabet(),
    template=r"""
{%- macro text_of(content) -%}
    {%- if content is string -%}{{ content }}
    {%- elif content is iterable and content is not mapping -%}
        {%- for part in content -%}{{ part.text }}{%- endfor -%}
    {%- endif -%}
{%- endmacro -%}
{%- if messages|length > 0 and messages[0].get('role', '') != 'system' %}
    {{- '<|im_start|>system\n你好<|im_end|>\n' }}
{%- endif %}
{%- for turn in messages %}
    {%- if turn.role == 'system' and loop.previtem %}{{ raise_exception('Too late.') }}{% endif %}
    {{- '<|im_start|>' ~ turn.get('role', '') ~ '\n' }}
    {%- if turn.role in ['assistant'] %}
        {%- set thought = turn.reasoning_content if turn.reasoning_content is string else '' %}
        {{- '<think>\n' + thought|trim + '\n</think>\n\n' }}
    {%- endif %}
    {{- text_of(turn.content).split('</think>')[-1].lstrip('\n') + '<|im_end|>\n' }}
{%- endfor %}
{%- if add_generation_prompt %}
    {{- '<|im_start|>assistant\n<think>
' }}
    {%- if enable_thinking is defined and enable_thinking is false %}
        {{- '\n</think>\n\n' }}
    {%- endif %}
{%- endif %}
""",
)

HUGINN_BLOCK: Shapes = {
    "attn.Wqkv.weight": (3 * WIDTH, WIDTH),
    "attn.proj.weight": (WIDTH, WIDTH),
    "attn.qk_bias": (2, 1, 2, 16),
    "mlp.fc.weight": (2 * INNER, WIDTH),
    "mlp.proj.weight": (WIDTH, INNER),
} | {f"norm_{n}.weight": (WIDTH,) for n in range(1, 5)}
HUGINN_TOKEN_IDS = {
    "bos_token_id": FIRST_SPECIAL,
    "eos_token_id": FIRST_SPECIAL + 1,
    "pad_token_id": FIRST_SPECIAL + 5,
}
HUGINN = Layout(
    repo="tomg-group-umd/huginn-0125",
    config=remote_code("raven", "RavenConfig", "RavenForCausalLM")
    | HUGINN_TOKEN_IDS
    | {
        "model_type": "huginn_raven",
        "activation_checkpoint_impl": "per-iteration",
        "architecture_class_name": "RecurrentGPT",
        "bias": False,
        "block_class_name": "SandwichBlock",
        "block_size": 4096,
        "effective_expected_depth": 132,
        "head_dim": 16,
        "init_orthogonal": False,
        "init_strategy": "takase",
        "init_values": {"embed_scale": WIDTH**0.5, "embedding": 0.1, "out_proj": 0.01, "std": 0.1},
        "injection_type": "linear",
        "intermediate_size": INNER,
        "mean_backprop_depth": 8,
        "mean_recurrence": 32,
        "mlp_class_name": "GatedMLP",
        "n_embd": WIDTH,
        "n_heads": 2,
        "n_layers": 8,
        "n_layers_in_coda": 2,
        "n_layers_in_prelude": 2,
        "n_layers_in_recurrent_block": 4,
        "nonlin_name": "SiLU",
        "norm_class_name": "RMSNorm_llama",
        "norm_eps": 1e-6,
        "num_key_value_heads": 2,
        "padded_vocab_size": VOCAB,
        "padding_multiple": 32,
        "qk_bias": True,
        "rope_base": 50000,
        "sampling_scheme": "poisson-lognormal-filling",
        "state_init": "like-init",
        "tie_embeddings": True,
        "torch_dtype": "float32",
        "vocab_size": VOCAB,
    },
    generation_config={"_from_model_config": True, "use_cache": True} | HUGINN_TOKEN_IDS,
    tensors=in_layers("transformer.prelude", 2, HUGINN_BLOCK)
    | in_layers("transformer.core_block", 4, HUGINN_BLOCK)
    | in_layers("transformer.coda", 2, HUGINN_BLOCK)
    | {
        "freqs_cis": (1, 4096, 1, 8, 2),
        "transformer.wte.weight": (VOCAB, WIDTH),
        "transformer.adapter.weight": (WIDTH, 2 * WIDTH),
        "transformer.ln_f.weight": (WIDTH,),
        "lm_head.weight": (VOCAB, WIDTH),
    },
    dtype="F32",
    shards=4,
    special_tokens=[
        f"<|{name}|>"
        for name in ["begin_text", "end_text", "begin_header", "end_header", "end_turn", "pad"]
    ],
    tokenizer_config={
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": "<|begin_text|>",
        "clean_up_tokenization_spaces": True,
        "eos_token": "<|end_text|>",
        "model_max_length": NO_LIMIT,
        "pad_token": "<|pad|>",
    },
    tokenizer_files=["tokenizer.json"],
    splits_digits=False,
    template=r"""{{ bos_token }}{% for turn in messages %}
{% set body = turn['content'] | trim + '<|end_turn|>' %}
{% if turn['role'] == 'assistant' %}
{{ '<|begin_header|>Huginn<|end_header|>\n\n' }}{% generation %}{{ body }}{% endgeneration %}
{% else %}
{{ '<|begin_header|>' + turn['role'] + '<|end_header|>\n\n' + body }}{% endif %}
{% endfor %}
{{ '<|begin_header|>Huginn<|end_header|>\n\n' if add_generation_prompt else eos_token }}""",
)

LLADA_SWITCHED_OFF = """alibi attention_layer_norm bias_for_layer_norm flash_attention include_bias
    include_qkv_bias input_emb_norm scale_logits use_cache weight_tying"""
LLADA_SWITCHED_ON = """attention_layer_norm_with_affine layer_norm_with_affine rope
    rope_full_precision"""
LLADA = Layout(
    repo="GSAI-ML/LLaDA-8B-Instruct",
    # It has no `torch_dtype`.
    config=remote_code("llada", "LLaDAConfig", "LLaDAModelLM")
    | dict.fromkeys(LLADA_SWITCHED_OFF.split(), False)
    | dict.fromkeys(LLADA_SWITCHED_ON.split(), True)
    | dict.fromkeys(["attention_dropout", "embedding_dropout", "residual_dropout"], 0.0)
    | {
        "model_type": "llada",
        "activation_type": "silu",
        "alibi_bias_max": 8.0,
        "block_group_size": 1,
        "block_type": "llama",
        "d_model": WIDTH,
        "embedding_size": VOCAB,
        "eos_token_id": FIRST_SPECIAL + 1,
        "init_cutoff_factor": None,
        "init_device": "meta",
        "init_fn": "mitchell",
        "init_std": 0.02,
        "layer_norm_type": "rms",
        "mask_token_id": FIRST_SPECIAL + 3,
        "max_sequence_length": 4096,
        "mlp_hidden_size": INNER,
        "mlp_ratio": 4,
        "multi_query_attention": None,
        "n_heads": 2,
        "n_kv_heads": 2,
        "n_layers": LAYERS,
        "pad_token_id": FIRST_SPECIAL + 1,
        "precision": "amp_bf16",
        "rms_norm_eps": 1e-5,
        "rope_theta": 5e5,
        "vocab_size": VOCAB,
    },
    generation_config={"bos_token_id": FIRST_SPECIAL, "eos_token_id": FIRST_SPECIAL + 1},
    tensors=in_layers(
        "model.transformer.blocks",
        LAYERS,
        {f"{name}.weight": (WIDTH, WIDTH) for name in ["q_proj", "k_proj", "v_proj", "attn_out"]}
        | {"ff_proj.weight": (INNER, WIDTH), "up_proj.weight": (INNER, WIDTH)}
        | {"ff_out.weight": (WIDTH, INNER)}
        | {"attn_norm.weight": (WIDTH,), "ff_norm.weight": (WIDTH,)},
    )
    | {
        "model.transformer.wte.weight": (VOCAB, WIDTH),
        "model.transformer.ln_f.weight": (WIDTH,),
        "model.transformer.ff_out.weight": (VOCAB, WIDTH),
    },
    shards=6,
    special_tokens=[
        *["<|startoftext|>", "<|endoftext|>", "[CLS]", "<|mdm_mask|>"],
        *["<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"],
    ],
    tokenizer_config={
        "tokenizer_class": "PreTrainedTokenizerFast",
        "add_bos_token": False,
        "add_eos_token": False,
        "bos_token": "<|startoftext|>",
        "cls_token": "[CLS]",
        "eos_token": "<|endoftext|>",
        "fast_tokenizer": True,
        "merges_file": None,
        "model_input_names": ["input_ids", "attention_mask"],
        "model_max_length": NO_LIMIT,
        "pad_token": "<|endoftext|>",
        "trust_remote_code": True,
        "vocab_file": None,
    },
    tokenizer_files=["tokenizer.json"],
    # Like the published one, it opens a reply whatever `add_generation_prompt` says.
    template=r"""{% for turn in messages %}
{% set text = '<|start_header_id|>' + turn['role'] + '<|end_header_id|>\n\n' %}
{% if loop.index0 == 0 %}{% set text = bos_token + text %}{% endif %}
{{ text + turn['content'] | trim + '<|eot_id|>' }}{% endfor %}
{{ '<|start_header_id|>assistant<|end_header_id|>\n\n' }}""",
)

DREAM_TOKEN_IDS = dict.fromkeys(["bos_token_id", "eos_token_id", "pad_token_id"], FIRST_SPECIAL)
DREAM = Layout(
    repo="Dream-org/Dream-v0-Instruct-7B",
    config=QWEN_KEYS
    | remote_code("dream", "DreamConfig", "DreamModel")
    | DREAM_TOKEN_IDS
    | {
        "model_type": "Dream",
        "mask_token_id": FIRST_SPECIAL + 4,
        "max_position_embeddings": 131072,
        "use_mrope": False,
    },
    generation_config=DREAM_TOKEN_IDS
    | dict.fromkeys(["alg_temp", "mask_token_id", "top_k", "top_p"])
    | {"alg": "origin", "eps": 0.001, "output_history": False, "steps": 512, "temperature": 0.0},
    tensors=llama_tensors(
        32, 16, {f"self_attn.{x}_proj.bias": (32 if x == "q" else 16,) for x in "qkv"}
    ),
    shards=4,
    special_tokens=[*CHATML, "<|beginoftext|>", "<|mask|>"],
    tokenizer_config=QWEN_TOKENIZER_KEYS
    | {
        "tokenizer_class": "DreamTokenizer",
        "auto_map": {"AutoTokenizer": ["tokenization_dream.DreamTokenizer", None]},
        "additional_special_tokens": ["<|beginoftext|>", "<|mask|>"],
        "bos_token": "<|beginoftext|>",
        "mask_token": "<|mask|>",
    },
    tokenizer_files=["vocab.json", "merges.txt", "added_tokens.json"],
    template=r"""
{%- if tools or messages[0]['role'] != 'system' %}
    {{- '<|im_start|>system\nBe brief.' }}
    {%- for tool in tools or [] %}{{ '\n' }}{{ tool | tojson }}{% endfor %}
    {{- '<|im_end|>\n' }}
{%- endif %}
{%- for turn in messages %}
    {%- if loop.first or messages[loop.index0 - 1].role != turn.role %}
        {{- '<|im_start|>' + turn.role }}
    {%- endif %}
    {%- if not turn.tool_calls %}{{ '\n' + turn.content }}{% endif %}
    {{- '<|im_end|>\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% endif %}
""",
)

SDAR = Layout(
    repo="JetLM/SDAR-4B-Chat",
    config=QWEN_KEYS
    | remote_code("sdar", "SDARConfig", "SDARForCausalLM")
    | dict.fromkeys(["debug", "micro_forward", "skip_checkpoint", "use_deepep"], False)
    | dict.fromkeys(["bos_token_id", "eos_token_id"], FIRST_SPECIAL)
    | {
        "model_type": "sdar",
        "attention_bias": False,
        "attn_implementation": "flex_attention",
        "block_size": 4,
        "ep_size": 1,
        "fuse_cross_entropy": True,
        "head_dim": 32,
        "mask_token_id": FIRST_SPECIAL + 5,
        "max_position_embeddings": 32768,
    },
    generation_config={"do_sample": True, "temperature": 0.6, "top_k": 20, "top_p": 0.95}
    | {"eos_token_id": [FIRST_SPECIAL + 2, FIRST_SPECIAL]},
    tensors=llama_tensors(64, 32, {f"self_attn.{x}_norm.weight": (32,) for x in "qk"}),
    shards=2,
    special_tokens=[*CHATML, *THINK, "<|MASK|>"],
    tokenizer_config=QWEN_TOKENIZER_KEYS
    | {
        "tokenizer_class": "Qwen2Tokenizer",
        "auto_map": {"AutoTokenizer": ["tokenization_qwen2.Qwen2Tokenizer", None]},
        "bos_token": None,
        "mask_token": "<|MASK|>",
    },
    tokenizer_files=[
        *["tokenizer.json", "vocab.json", "merges.txt"],
        *["added_tokens.json", "chat_template.jinja"],
    ],
    template=r"""
{%- set found = namespace(question=none) %}
{%- for turn in messages[::-1] %}
    {%- if found.question is none and turn.role == 'user' and not turn.content.startswith('<') %}
        {%- set found.question = messages|length - 1 - loop.index0 %}
    {%- endif %}
{%- endfor %}
{%- for turn in messages %}
    {%- set content = turn.content %}
    {%- if loop.index0 < found.question and '</think>' in content %}
        {%- set content = content.split('</think>')[-1].lstrip('\n') %}
    {%- endif %}
    {{- '<|im_start|>' + turn.role + '\n' + content + '<|im_end|>\n' }}
{%- endfor %}
{%- if add_generation_prompt %}
    {{- '<|im_start|>assistant\n' }}
    {%- if enable_thinking is defined and enable_thinking is false %}
        {{- '<think>\n\n</think>\n\n' }}
    {%- endif %}
{%- endif %}
""",
)

LAYOUTS = {
    "ouro": OURO,
    "nanbeige": NANBEIGE,
    "huginn": HUGINN,
    "llada": LLADA,
    "dream": DREAM,
    "sdar": SDAR,
}
