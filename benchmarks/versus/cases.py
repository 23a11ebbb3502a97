"""The benchmark's cases, and the inputs that each contender is given."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np


class Case(NamedTuple):
    recipe: str
    twin: str  # in the package `twins`
    batch_size: int
    members: int = 0  # 0 trains; more evaluate
    planes: bool = True  # whether PyTorch has a memory format to choose
    settings: tuple[str, ...] = ()
    own_jit: bool = False  # whether our side is `make_step` under a plain `jax.jit`


_DSE = "cpsc2018_dse_resnet", "dse_resnet.DSEResNet"

# Batch sizes are the recipes', except for the two models whose steps would take too long.
CASES = {
    "dse_resnet": Case(*_DSE, 8),
    "dse_resnet_own_jit": Case(*_DSE, 4, own_jit=True),
    "dse_resnet_inference": Case(*_DSE, 8, members=1),
    "dse_resnet_ensemble": Case(*_DSE, 8, members=10),
    "lcnn": Case("ccdd_lcnn", "lcnn.LeadCNN", 560),
    "drsl": Case("mitdb_drsl", "drsl.DRSL", 64),
    "ecgnet_v3": Case("hefei_ecgnet_v3", "ecgnet.ECGNet", 16),
    "gru_v3": Case("hefei_gru_v3", "recurrent.LeadGRU", 64, planes=False),
    "lstm_denoiser": Case("mitdb_lstm_denoiser", "recurrent.LSTMDenoiser", 32, planes=False),
    "state_space": Case(
        "ptbxl_quick", "state_space.ResNetS4", 64, settings=("model.name=resnet1d_s4",)
    ),
    "transformer": Case(
        "ptbxl_quick",
        "transformer.Transformer",
        64,
        planes=False,
        settings=("model.name=vit_tiny",),
    ),
}
FAMILIES = ("lcnn", "drsl", "ecgnet_v3", "gru_v3", "lstm_denoiser")


class Variant(NamedTuple):
    framework: Literal["ecgjax", "pytorch"]
    precision: str = "float32"
    channels_last: bool = False
    keeps_memory: bool = False
    huge_pages: bool = False
    compiled: bool = False

    def __str__(self) -> str:
        ways = [way.replace("_", " ") for way in self._fields[2:] if getattr(self, way)]
        return ", ".join([self.framework, self.precision, *ways])


@dataclass
class Problem:
    """Made by our side, for PyTorch's to match."""

    params: list[Any]  # of each member
    statistics: dict[str, Any]  # the first variables that are not weights
    batch: dict[str, np.ndarray]
    dropout: float
    outputs: np.ndarray  # of the first member for the first example
    parameters: int
    flops: int  # of one call, in direct convolutions and matrix products
    platform: str
