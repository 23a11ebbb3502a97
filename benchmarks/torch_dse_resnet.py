"""DSE-ResNet in PyTorch, built from our variables so that the two can be shown to be equal."""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F


def _tensor(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(array))


class _Conv(nn.Module):
    """Same padding, with the odd sample last, and without copying the input to pad it."""

    def __init__(self, kernel: Any, stride: int, time_axis: int) -> None:
        super().__init__()
        weight = _tensor(kernel).permute(3, 2, *((0, 1) if time_axis == 2 else (1, 0)))
        self.weight = nn.Parameter(weight.contiguous())
        self.stride = (stride, 1) if time_axis == 2 else (1, stride)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        total = [size - step for size, step in zip(self.weight.shape[2:], self.stride, strict=True)]
        y = F.conv2d(x, self.weight, None, self.stride, [(pad + 1) // 2 for pad in total])
        return y[:, :, total[0] % 2 :, total[1] % 2 :]


def _norm(params: Any) -> nn.BatchNorm2d:
    layer = nn.BatchNorm2d(len(params["scale"]))
    layer.weight.data, layer.bias.data = _tensor(params["scale"]), _tensor(params["bias"])
    return layer


def _dense(params: Any) -> nn.Linear:
    layer = nn.Linear(*params["kernel"].shape)
    layer.weight.data, layer.bias.data = _tensor(params["kernel"].T), _tensor(params["bias"])
    return layer


class _Block(nn.Module):
    def __init__(self, params: Any, stride: int, dropout: float, time_axis: int) -> None:
        super().__init__()
        before = [_norm(params["norm1"]), nn.ReLU(inplace=True)] if "norm1" in params else []
        first = _Conv(params["conv1"]["kernel"][:, None], stride, time_axis)
        self.body = nn.Sequential(
            *before,
            first,
            _norm(params["norm2"]),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
            _Conv(params["conv2"]["kernel"][:, None], 1, time_axis),
        )
        self.pool = nn.MaxPool2d(first.stride) if stride > 1 else nn.Identity()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y, shortcut = self.body(x), self.pool(x)
        extra = y.shape[1] - shortcut.shape[1]
        return y + (F.pad(shortcut, (0, 0, 0, 0, 0, extra)) if extra else shortcut)


class TorchDSEResNet(nn.Module):
    """`time_axis` 2 lays planes out as (time, lead), and 3 as (lead, time). Lengths are even."""

    def __init__(self, params: Any, dropout: float, time_axis: int, channels_last: bool) -> None:
        super().__init__()
        self.time_axis = time_axis
        self.stem = nn.Sequential(
            _Conv(params["stem"]["kernel"], 1, time_axis), _norm(params["stem_norm"])
        )
        count = sum(name.startswith("block") for name in params)
        self.trunk = nn.Sequential(
            *(_Block(params[f"block{i + 1}"], 1 + i % 2, dropout, time_axis) for i in range(count)),
            _norm(params["final_norm"]),
            nn.ReLU(inplace=True),
        )
        dense = [_dense(layer) for _, layer in sorted(params["dse"].items())]
        self.dse = nn.Sequential(*(part for layer in dense for part in (layer, nn.ReLU())))
        self.meta, self.head = _dense(params["meta"]), _dense(params["head"])
        if channels_last:
            self.to(memory_format=torch.channels_last)

    def forward(self, signal: torch.Tensor, meta: torch.Tensor) -> torch.Tensor:
        plane = signal if self.time_axis == 2 else signal.transpose(1, 2).contiguous()
        stem = self.stem(plane[:, None])
        if self.trunk[0].body[0].weight.is_contiguous(memory_format=torch.channels_last):
            stem = stem.contiguous(memory_format=torch.channels_last)
        features = self.trunk(stem).mean((2, 3)) + self.dse(F.relu(stem).mean((2, 3)))
        return self.head(torch.cat([features, F.relu(self.meta(meta))], 1))
