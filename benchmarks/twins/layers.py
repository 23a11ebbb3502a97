"""PyTorch layers that hold our weights. Activations are (record, channel, time, lead)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F


def tensor(array: Any) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


class Conv(nn.Module):
    """Pads as we do, with the odd sample last, and mostly without copying the input for it."""

    def __init__(self, params: Any, stride: int = 1, valid: bool = False, groups: int = 1) -> None:
        super().__init__()
        kernel = params["kernel"]
        kernel = kernel if kernel.ndim == 4 else kernel[:, None]
        self.weight = nn.Parameter(tensor(kernel.transpose(3, 2, 0, 1)))
        self.bias = nn.Parameter(tensor(params["bias"])) if "bias" in params else None
        self.stride, self.valid, self.groups = stride, valid, groups

    def forward(self, x: Tensor) -> Tensor:
        if self.valid:
            return F.conv2d(x, self.weight, self.bias, groups=self.groups)
        taps, span = self.weight.shape[2:]
        length = -(-x.shape[2] // self.stride)
        total = max((length - 1) * self.stride + taps - x.shape[2], 0)
        surplus = total % 2 * self.stride  # one more output, which is dropped
        padding = (total // 2 + surplus, span // 2)
        y = F.conv2d(x, self.weight, self.bias, (self.stride, 1), padding)
        return y[:, :, total % 2 : total % 2 + length, 1 - span % 2 :]


def norm(params: Any, part: slice = slice(None)) -> nn.BatchNorm2d:
    layer = nn.BatchNorm2d(len(params["scale"][part]))
    layer.weight.data, layer.bias.data = tensor(params["scale"][part]), tensor(params["bias"][part])
    return layer


def dense(params: Any, branch: int | None = None) -> nn.Linear:
    kernel, bias = params["kernel"], params["bias"]
    if branch is not None:
        kernel, bias = kernel[branch], bias.reshape(len(kernel), -1)[branch]
    layer = nn.Linear(*kernel.shape)
    layer.weight.data, layer.bias.data = tensor(kernel.T), tensor(bias)
    return layer


def halve(x: Tensor) -> Tensor:
    return F.max_pool2d(x, (2, 1), ceil_mode=True)


def widen(x: Tensor, channels: int) -> Tensor:
    return F.pad(x, (0, 0, 0, 0, 0, channels - x.shape[1])) if channels > x.shape[1] else x


def recurrent(
    cell: type[nn.RNNBase], layers: list[Any], lanes: tuple[int, ...] = (0,), dropout: float = 0
) -> nn.RNNBase:
    """PyTorch's fused layers, which have a second bias. Where we have none, it starts at 0."""
    channels, units = layers[0]["kernel"].shape[1], layers[0]["recurrent_kernel"].shape[1]
    stack = cell(channels, units, len(layers), dropout=dropout, bidirectional=len(lanes) == 2)
    for number, params in enumerate(layers):
        for lane, suffix in zip(lanes, ("", "_reverse"), strict=False):
            bias = params["bias"].reshape(len(params["kernel"]), -1)[lane]
            second = np.zeros_like(bias)
            if "recurrent_bias" in params:
                second[-units:] = params["recurrent_bias"].reshape(-1, units)[lane]
            weights = {
                "weight_ih": params["kernel"][lane].T,
                "weight_hh": params["recurrent_kernel"][lane].T,
                "bias_ih": bias,
                "bias_hh": second,
            }
            for name, value in weights.items():
                getattr(stack, f"{name}_l{number}{suffix}").data = tensor(value)
    return stack


def count(model: nn.Module) -> int:
    """The parameters, without the recurrent biases that only ever add to another."""
    total = sum(weight.numel() for weight in model.parameters())
    for layer in model.modules():
        if isinstance(layer, nn.RNNBase):
            gates = 4 if isinstance(layer, nn.LSTM) else 2
            total -= gates * layer.hidden_size * layer.num_layers * (1 + layer.bidirectional)
    return total
