"""Trains demo-add: Ouro's layout, on sums written a character a token, highest digit first."""

import random
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from training import export, sums
from training.fit import begin, fit, optimisers
from training.layers import Attention, Glu

WIDTH, HEADS, INNER, LAYERS, LOOPS, THETA, EPS = 64, 4, 128, 2, 4, 100.0, 1e-6
STEPS, BATCH, RATE, DECAY = 6000, 64, 4e-3, 0.1
VOCAB = [*"0123456789+=", "<s>", "</s>"]
BEGIN, END, UNSCORED = VOCAB.index("<s>"), VOCAB.index("</s>"), -100
LENGTH = 3 * sums.DIGITS + 4

LOOP_WEIGHTS = torch.tensor([0.1, 0.2, 0.3, 0.4])
SETTLED = 0.02
"""The gate learns to say whether a token's loss is below this already."""

# A chat's last message is the sum; the model has no use for the ones before it.
CHAT_TEMPLATE = """\
{%- set sum = messages[-1].content.split() | join -%}
{%- set terms = sum.rstrip("=?").split("+") -%}
{%- for term in terms if terms | length != 2 or not term.isdigit() or term | length > 3 -%}
{{ raise_exception("this model only adds two numbers of up to three digits, such as 387+56") }}
{%- endfor -%}
{{ bos_token }}{{ terms | map("int") | join("+") }}=
"""


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.self_attn = Attention(WIDTH, HEADS, THETA, causal=True)
        self.mlp = Glu(WIDTH, INNER)
        self.input_layernorm = nn.RMSNorm(WIDTH, EPS)
        self.input_layernorm_2 = nn.RMSNorm(WIDTH, EPS)
        self.post_attention_layernorm = nn.RMSNorm(WIDTH, EPS)
        self.post_attention_layernorm_2 = nn.RMSNorm(WIDTH, EPS)
        # Quiet branches let a token's identity reach the last loop from the first step on.
        for norm in self.input_layernorm_2, self.post_attention_layernorm_2:
            nn.init.constant_(norm.weight, 0.3)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu"):
            x = x + self.input_layernorm_2(self.self_attn(self.input_layernorm(x)).float())
            mlp = self.mlp(self.post_attention_layernorm(x))
            output: Tensor = x + self.post_attention_layernorm_2(mlp.float())
        return output


class Ouro(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed_tokens = nn.Embedding(len(VOCAB), WIDTH)
        self.layers = nn.Sequential(*(Block() for _ in range(LAYERS)))
        self.norm = nn.RMSNorm(WIDTH, EPS)
        self.early_exit_gate = nn.Linear(WIDTH, 1)
        self.lm_head = nn.Linear(WIDTH, len(VOCAB), bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        """The state after each loop."""
        states = [self.embed_tokens(tokens)]
        for _ in range(LOOPS):
            states.append(self.norm(self.layers(states[-1])))
        return torch.stack(states[1:])


def example(rng: random.Random) -> tuple[list[int], list[int]]:
    """Tokens, and the token that should follow each."""
    a, b = rng.choices(range(1, sums.DIGITS + 1), [1, 2, 4], k=2)
    problem = sums.draw(rng, (a, b), held_out=False, chain=max(a, b) > 1 and rng.random() < 0.2)
    tokens = [BEGIN, *map(VOCAB.index, problem.prompt + problem.answer)]
    # Every digit of the second number predicts `=`, so that a prompt may leave it out.
    targets = [UNSCORED] * (a + 2) + [VOCAB.index("=")] * b + tokens[a + b + 3 :] + [END]
    padding = LENGTH - len(tokens)
    return tokens + [END] * padding, targets + [UNSCORED] * padding


def losses(model: Ouro, rng: random.Random) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    while True:
        tokens, targets = torch.tensor([example(rng) for _ in range(BATCH)]).unbind(1)
        scored = targets != UNSCORED
        states, wanted = model(tokens)[:, scored], targets[scored].expand(LOOPS, -1)
        logits, gate = model.lm_head(states), model.early_exit_gate(states).squeeze(-1)
        loss = F.cross_entropy(logits.mT, wanted, reduction="none")
        leave = F.binary_cross_entropy_with_logits(gate, (loss < SETTLED).float())
        errors = (logits.argmax(-1) != wanted).sum(1) / BATCH
        yield loss.mean(1) @ LOOP_WEIGHTS + 0.05 * leave, {"wrong tokens a sum": errors}


def train() -> Ouro:
    rng = begin(seed=0)
    model = Ouro()
    for block in model.layers:
        block.compile()
    fit(optimisers(model.layers, model, RATE, DECAY), STEPS, losses(model, rng))
    return model


def write(model: Ouro, folder: Path) -> None:
    tensors = {
        name if name.startswith("lm_head") else f"model.{name}": tensor
        for name, tensor in model.state_dict().items()
    }
    tensors = export.unfuse(tensors, "qkv_proj", "q_proj", "k_proj", "v_proj")
    export.write(
        folder,
        export.unfuse(tensors, "gate_up_proj", "gate_proj", "up_proj"),
        config={
            "architectures": ["OuroForCausalLM"],
            "model_type": "ouro",
            "hidden_size": WIDTH,
            "intermediate_size": INNER,
            "num_hidden_layers": LAYERS,
            "num_attention_heads": HEADS,
            "total_ut_steps": LOOPS,
            "rope_theta": THETA,
            "rms_norm_eps": EPS,
            "vocab_size": len(VOCAB),
            # Far more than a sum takes, so that no client's usual `max_tokens` is refused.
            "max_position_embeddings": 4096,
            "bos_token_id": BEGIN,
            "eos_token_id": END,
        },
        generation_config={"temperature": 0.0},
        tokenizer=export.characters(VOCAB),
        tokenizer_config={"bos_token": "<s>", "eos_token": "</s>"},
    )
    (folder / "chat_template.jinja").write_text(CHAT_TEMPLATE)
