"""GRU V3 and the LSTM denoiser, on PyTorch's built-in recurrent layers."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from twins.layers import dense, recurrent


class _Lead(nn.Module):
    def __init__(self, params: Any, lead: int, dropout: float) -> None:
        super().__init__()
        layers = [params["layer1"], params["layer2"]]
        self.gru = recurrent(nn.GRU, layers, (2 * lead, 2 * lead + 1), dropout)
        attention, score = (dense(params[name], lead) for name in ("attention", "score"))
        self.attend = nn.Sequential(attention, nn.Tanh(), score, nn.Softmax(0))
        self.merge = dense(params["merge"], lead)

    def forward(self, frames: Tensor) -> Tensor:
        x = self.gru(frames)[0]
        return F.relu(self.merge(torch.cat([(x * self.attend(x)).sum(0), x.mean(0), x.amax(0)], 1)))


class LeadGRU(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.frame, self.drop = params["rnn"]["layer1"]["kernel"].shape[1], nn.Dropout(dropout)
        leads = len(params["rnn"]["merge"]["kernel"])
        self.leads = nn.ModuleList(_Lead(params["rnn"], lead, dropout) for lead in range(leads))
        self.meta = dense(params["meta"])
        self.head = nn.Sequential(dense(params["hidden"]), nn.ReLU(), dense(params["head"]))

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        frames = signal.unflatten(1, (-1, self.frame)).permute(3, 1, 0, 2).contiguous()
        features = torch.cat([lead(x) for lead, x in zip(self.leads, frames, strict=True)], 1)
        return self.head(torch.cat([self.drop(features), F.relu(self.meta(meta))], 1))


class LSTMDenoiser(nn.Module):
    def __init__(self, params: Any, dropout: float) -> None:
        super().__init__()
        self.lstm = recurrent(nn.LSTM, [params[f"lstm{number}"] for number in (1, 2, 3)])
        self.head = dense(params["head"])

    def forward(self, signal: Tensor, meta: Tensor) -> Tensor:
        return self.head(self.lstm(signal.transpose(0, 1))[0]).transpose(0, 1)
