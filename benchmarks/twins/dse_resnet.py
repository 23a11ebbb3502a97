"""DSE-ResNet in PyTorch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import Conv, dense, halve, norm, widen


class _Block(nn.Module):
    def __init__(self, params: Any, stride: int, dropout: float) -> None:
        super().__init__()
        before = [norm(params["norm1"]), nn.ReLU(inplace=True)] if "norm1" in params else []
        self.stride = stride
        self.body = nn.Sequential(
            *before,
            Conv(params["conv1"], stride),
            norm(params["norm2"]),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
            Conv(params["conv2"]),
        )

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        return y + widen(halve(x) if self.stride == 2 else x, y.shape[1])


class DSEResNet(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.stem = nn.Sequential(Conv(params["stem"]), norm(params["stem_norm"]))
        count = sum(name.startswith("block") for name in params)
        self.trunk = nn.Sequential(
            *(_Block(params[f"block{i + 1}"], 1 + i % 2, dropout) for i in range(count)),
            norm(params["final_norm"]),
            nn.ReLU(inplace=True),
        )
        layers = [dense(layer) for _, layer in sorted(params["dse"].items())]
        self.dse = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))
        self.meta, self.head = dense(params["meta"]), dense(params["head"])

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        stem = self.stem(signal[:, None])
        features = self.trunk(stem).mean((2, 3)) + self.dse(F.relu(stem).mean((2, 3)))
        return self.head(torch.cat([features, F.relu(self.meta(meta))], 1))
