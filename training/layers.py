"""The layers that the models share."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def rotate(x: Tensor, theta: float) -> Tensor:
    """RoPE on [..., position, element], pairing each element with the one half a head away."""
    length, half = x.shape[-2], x.shape[-1] // 2
    angles = torch.arange(length)[:, None] * theta ** (-torch.arange(half) / half)
    cos, sin = angles.cos().to(x.dtype), angles.sin().to(x.dtype)
    first, second = x.chunk(2, -1)
    return torch.cat([first * cos - second * sin, second * cos + first * sin], -1)


class Attention(nn.Module):
    def __init__(
        self, width: int, heads: int, theta: float = 0, causal: bool = False, bias: bool = False
    ) -> None:
        """`theta` is the base of RoPE, if there is any."""
        super().__init__()
        self.heads, self.theta, self.causal = heads, theta, causal
        self.qkv_proj = nn.Linear(width, 3 * width, bias)
        self.o_proj = nn.Linear(width, width, bias)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv_proj(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        if self.theta:
            q, k = rotate(q, self.theta), rotate(k, self.theta)
        # On sequences this short, two plain products beat the fused kernel.
        scores = q @ k.mT * q.shape[-1] ** -0.5
        if self.causal:
            scores = scores + torch.full(scores.shape[-2:], -torch.inf).triu(1)
        mixed: Tensor = self.o_proj((scores.softmax(-1) @ v).transpose(1, 2).flatten(2))
        return mixed


class Glu(nn.Module):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.gate_up_proj = nn.Linear(width, 2 * inner, bias=False)
        self.down_proj = nn.Linear(inner, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        gate, up = self.gate_up_proj(x).chunk(2, -1)
        output: Tensor = self.down_proj(F.silu(gate) * up)
        return output
