"""The PyTorch baseline on PTB-XL: a plain ResNet, from the files to the scores on fold 10.

python benchmarks/ptbxl_torch.py DATA [SEED]
"""

import ast
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import nn

CROP, HOP, BATCH, EPOCHS = 320, 136, 64, 20
SUPERCLASSES = ["NORM", "MI", "STTC", "CD", "HYP"]


def read(folder: Path) -> tuple[torch.Tensor, pd.DataFrame, np.ndarray]:
    table = pd.read_csv(folder / "ptbxl_database.csv")
    wider = pd.read_csv(folder / "scp_statements.csv", index_col=0).diagnostic_class
    names = [*wider.index, *SUPERCLASSES[1:]]
    found = [{*codes, *map(wider.get, codes)} for codes in map(ast.literal_eval, table.scp_codes)]
    labels = pd.DataFrame([[name in row for name in names] for row in found], columns=names)
    signals = np.empty((len(table), 12, 1000), np.float32)
    for row, name in zip(signals, table.filename_lr, strict=True):
        row[:] = np.fromfile(folder / f"{name}.dat", "<i2").reshape(1000, 12).T / 1000
    return torch.from_numpy(signals), labels, table.strat_fold.to_numpy()


def unit(channels: int, features: int, taps: int, stride: int) -> nn.Module:
    conv = nn.Conv1d(channels, features, taps, stride, taps // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm1d(features))


class Block(nn.Module):
    def __init__(self, channels: int, features: int) -> None:
        super().__init__()
        first, second = unit(channels, features, 5, 2), unit(features, features, 5, 1)
        self.body, self.shortcut = (
            nn.Sequential(first, nn.ReLU(), second),
            unit(channels, features, 1, 2),
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.body(x) + self.shortcut(x))


class Net(nn.Module):
    def __init__(self, prior: torch.Tensor) -> None:
        super().__init__()
        blocks = map(Block, (48, 48, 64, 96), (48, 64, 96, 128))
        self.trunk = nn.Sequential(unit(12, 48, 7, 2), nn.ReLU(), *blocks)
        self.head = nn.Sequential(nn.BatchNorm1d(256), nn.Dropout(0.2), nn.Linear(256, len(prior)))
        self.head[-1].bias.data = prior.logit(1e-6)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.trunk(x - x.mean(2, keepdim=True))
        return self.head(torch.cat([x.mean(2), x.amax(2)], 1))


def train(signals: torch.Tensor, labels: torch.Tensor, rows: torch.Tensor) -> Net:
    net, steps = Net(labels[rows].mean(0)), len(rows) // BATCH
    optimizer = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 8e-3, EPOCHS * steps, pct_start=0.15)
    crops = signals.unfold(2, CROP, 1)
    for _ in range(EPOCHS):
        for batch in rows[torch.randperm(len(rows))][: steps * BATCH].view(steps, BATCH):
            x = crops[batch, :, torch.randint(crops.shape[2], (BATCH,))]
            optimizer.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(net(x), labels[batch]).backward()
            optimizer.step()
            schedule.step()
    return net.eval()


@torch.inference_mode()
def predict(net: Net, signals: torch.Tensor) -> np.ndarray:
    def mean(part: torch.Tensor) -> torch.Tensor:
        return torch.stack([net(x).sigmoid() for x in part.unfold(2, CROP, HOP).unbind(2)]).mean(0)

    return torch.cat([mean(part) for part in signals.split(256)]).numpy()


if __name__ == "__main__":
    torch.manual_seed(int(sys.argv[2]) if sys.argv[2:] else 0)
    signals, labels, folds = read(Path(sys.argv[1]))
    targets = torch.tensor(labels.to_numpy(), dtype=torch.float32)
    net = train(signals, targets, torch.from_numpy(np.flatnonzero(folds <= 8)))
    truth = labels[folds == 10]
    found = pd.DataFrame(predict(net, signals[folds == 10]), truth.index, truth.columns)
    having = truth[SUPERCLASSES].any(axis=1)
    all_71 = roc_auc_score(truth.iloc[:, :71], found.iloc[:, :71])
    wide = roc_auc_score(truth[having][SUPERCLASSES], found[having][SUPERCLASSES])
    print(json.dumps([all_71, wide]))
