"""DRSL in PyTorch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import Conv, dense, halve, norm, recurrent, widen


class _Block(nn.Module):
    def __init__(self, params: Any, stride: int) -> None:
        super().__init__()
        self.stride, self.body = stride, nn.Sequential()
        for number, step in ((1, stride), (2, 1)):
            before = [norm(params[f"norm{number}"]), nn.LeakyReLU(inplace=True)]
            self.body.extend([*before, Conv(params[f"conv{number}"], step)])
        squeeze, excite = (dense(params["shrinkage"][name]) for name in ("squeeze", "excite"))
        self.share = nn.Sequential(squeeze, nn.LeakyReLU(), excite, nn.Sigmoid())

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        level = y.abs().amax((2, 3))
        threshold = (level * self.share(level))[:, :, None, None]
        y = y.sign() * F.relu(y.abs() - threshold)
        return y + widen(halve(x) if self.stride == 2 else x, y.shape[1])


class DRSL(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.stem = Conv(params["stem"])
        count = sum(name.startswith("block") for name in params)
        blocks = (_Block(params[f"block{i + 1}"], 2 - i % 2) for i in range(count))
        self.trunk = nn.Sequential(*blocks, norm(params["norm"]), nn.LeakyReLU(inplace=True))
        self.lstm = recurrent(nn.LSTM, [params["lstm"]])
        self.head = nn.Sequential(
            nn.LeakyReLU(), dense(params["hidden"]), nn.LeakyReLU(), dense(params["head"])
        )

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        x = self.trunk(torch.tanh(halve(self.stem(signal[:, None]))))
        return self.head(self.lstm(x[..., 0].permute(2, 0, 1))[0].mean(0))
