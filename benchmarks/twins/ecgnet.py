"""ECGNet V3 in PyTorch. Its three branches are three networks on one stem."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import Conv, dense, halve, norm

_BRANCHES = 3


class _Block(nn.Module):
    def __init__(self, params: Any, branch: int, stride: int, dropout: float) -> None:
        super().__init__()
        width = params[f"conv1_{branch}"]["kernel"].shape[2]
        channels = slice(branch * width, (branch + 1) * width)
        self.body = nn.Sequential(
            Conv(params[f"conv1_{branch}"]),
            norm(params["norm1"], channels),
            nn.ReLU(inplace=True),
            Conv(params[f"conv2_{branch}"], stride),
            norm(params["norm2"], channels),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
            Conv(params[f"conv3_{branch}"]),
            norm(params["norm3"], channels),
        )
        self.shortcut = nn.Sequential()
        if "shortcut" in params:
            later = slice(channels.start + _BRANCHES * width, channels.stop + _BRANCHES * width)
            projection = Conv({"kernel": params["shortcut"]["kernel"][..., channels]}, stride)
            self.shortcut.extend([projection, norm(params["norm3"], later)])
        squeeze, excite = (dense(params["se"][name], branch) for name in ("squeeze", "excite"))
        self.gate = nn.Sequential(squeeze, nn.ReLU(), excite, nn.Sigmoid())

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        gate = self.gate(y.mean((2, 3)))[:, :, None, None]
        return F.relu(torch.addcmul(self.shortcut(x), y, gate), inplace=True)


class _Branch(nn.Module):
    def __init__(self, params: Any, branch: int, dropout: float) -> None:
        super().__init__()
        self.lead, self.merged = (
            nn.Sequential(
                *(
                    _Block(params[f"{name}_block{number}"], branch, stride, dropout)
                    for number, stride in enumerate(strides, 1)
                )
            )
            for name, strides in (("lead", (2, 1)), ("merged", (2, 2, 2, 2)))
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.lead(x).transpose(2, 3)
        return self.merged(x.flatten(1, 2)[..., None]).mean((2, 3))


class ECGNet(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.stem, self.drop = nn.Sequential(), nn.Dropout(dropout)
        for number in (1, 2):
            layers = Conv(params[f"stem{number}"], 2), norm(params[f"stem_norm{number}"])
            self.stem.extend([*layers, nn.ReLU(inplace=True)])
        self.branches = nn.ModuleList(_Branch(params, i, dropout) for i in range(_BRANCHES))
        self.meta, self.head = dense(params["meta"]), dense(params["head"])

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        x = self.drop(halve(self.stem(signal[:, None])))
        features = [branch(x) for branch in self.branches]
        return self.head(torch.cat([*features, F.relu(self.meta(meta))], 1))
