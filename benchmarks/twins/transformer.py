"""The vision transformer, on PyTorch's fused attention. Its layers have our names."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import dense, tensor

_HEAD_WIDTH = 32  # of vit_tiny


def _norm(params: Any) -> nn.LayerNorm:
    layer = nn.LayerNorm(len(params["scale"]), 1e-6)
    layer.weight.data, layer.bias.data = tensor(params["scale"]), tensor(params["bias"])
    return layer


class _Block(nn.Module):
    def __init__(self, params: Any) -> None:
        super().__init__()
        for name, weights in params.items():
            self.add_module(name, (_norm if "norm" in name else dense)(weights))

    def forward(self, x: Tensor) -> Tensor:
        heads = self.qkv(self.norm1(x)).unflatten(2, (3, -1, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        x = x + self.proj(F.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2))
        return x + self.fc2(F.gelu(self.fc1(self.norm2(x)), approximate="tanh"))


class Transformer(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.patches, self.head = dense(params["patches"]), dense(params["head"])
        self.blocks = nn.Sequential(
            *(_Block(params[f"block{n}"]) for n in range(1, len(params) - 2))
        )
        self.norm, self.dropout = _norm(params["norm"]), nn.Dropout(dropout)

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        x = signal * (1 + (4 * signal).square()).pow(-0.25)
        x = self.patches(x.reshape(len(x), -1, self.patches.in_features))
        tokens, half = x.shape[1], x.shape[2] // 2
        rates = 1e4 ** (-torch.arange(half, device=x.device) / half)
        angles = torch.arange(tokens, device=x.device)[:, None] * rates
        x = self.norm(self.blocks(x + torch.hstack([angles.sin(), angles.cos()])))
        return self.head(self.dropout(x.mean(1)))
