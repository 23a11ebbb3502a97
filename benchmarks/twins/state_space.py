"""The ResNet with state-space layers. Its long convolution goes through FFTs, as S4's does."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import Conv, dense, norm, tensor


class _Block(nn.Module):
    def __init__(self, params: Any) -> None:
        super().__init__()
        first = Conv(params["conv1"], 2), norm(params["norm1"]), nn.ReLU()
        self.body = nn.Sequential(*first, Conv(params["conv2"]), norm(params["norm2"]))

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        return F.relu(y + F.pad(F.avg_pool2d(x, (2, 1)), (0, 0, 0, 0, 0, y.shape[1] - x.shape[1])))


class _StateSpace(nn.Module):
    def __init__(self, params: Any) -> None:
        super().__init__()
        self.ssm = nn.ParameterDict({name: tensor(leaf) for name, leaf in params["ssm"].items()})
        self.norm, self.mix = (
            norm(params["norm"]),
            Conv({"kernel": params["kernel"][None], "bias": params["bias"]}),
        )

    def forward(self, x: Tensor) -> Tensor:
        (_, channels, time, _), ssm = x.shape, self.ssm
        step = ssm["log_step"].exp()[:, None, None]
        elapsed = step * torch.arange(time, device=x.device)
        envelope = step * (-ssm["log_decay"].exp().view(channels, -1, 1) * elapsed).exp()
        angle = ssm["frequency"].view(channels, -1, 1) * elapsed
        responses = torch.cat([envelope * angle.cos(), envelope * angle.sin()], 1)
        past, future = (ssm["readout"].view(channels, 2, -1) @ responses).float().unbind(1)
        kernel, y = torch.cat([past, future.flip(1)], 1), self.norm(x)[..., 0].float()
        long = torch.fft.irfft(torch.fft.rfft(y, 2 * time) * torch.fft.rfft(kernel))[..., :time]
        return x + self.mix(F.relu(long + ssm["skip"][:, None] * y)[..., None])


class ResNetS4(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        p = params["member1"]
        self.trunk = nn.Sequential(
            *(Conv(p["stem"], 2), norm(p["stem_norm"]), nn.ReLU()),
            *(_Block(p[f"block{number}"]) for number in (1, 2, 3)),
            *(_StateSpace(p[f"state{number}"]) for number in (1, 2, 3)),
            *(norm(p["state_norm"]), Conv(p["widen"]), norm(p["widen_norm"]), nn.ReLU()),
        )
        self.head = nn.Sequential(
            norm(p["pooled_norm"]), nn.Flatten(), nn.Dropout(dropout), dense(params["head"])
        )

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        x = signal * (1 + (4 * signal).square()).pow(-0.25)
        x = self.trunk(x.transpose(1, 2)[..., None])
        return self.head(torch.cat([x.mean(2, keepdim=True), x.amax(2, keepdim=True)], 1))
