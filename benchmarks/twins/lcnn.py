"""The lead CNN in PyTorch. The leads are the groups of one grouped convolution."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import Conv, dense


class LeadCNN(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.units = nn.Sequential()
        for number, pool in enumerate((7, 6, 6), 1):
            unit = Conv(params[f"unit{number}"], valid=True, groups=8)
            self.units.extend([unit, nn.MaxPool2d((pool, 1)), nn.Tanh()])
        self.head = nn.Sequential(dense(params["hidden"]), nn.Tanh(), dense(params["head"]))

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        x = signal[:, :, None].permute(0, 3, 1, 2)  # which has the channels last
        x = self.units(x.contiguous() if self.units[3].weight.is_contiguous() else x)
        return F.pad(self.head(x.transpose(1, 2).flatten(1)), (1, 0))
