"""The PyTorch side. It never imports JAX, so its peak memory is PyTorch's alone."""

import functools
import pkgutil
from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional as F
from twins.layers import count

from versus.cases import Case, Problem, Variant

_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def contender(case: Case, variant: Variant, problem: Problem) -> Callable[[], object]:
    torch.backends.cudnn.benchmark, torch.backends.cudnn.allow_tf32 = True, False
    module, name = case.twin.split(".")
    twin = pkgutil.resolve_name(f"twins.{module}:{name}")
    layout = torch.channels_last if variant.channels_last else torch.contiguous_format
    members = [
        twin(params, problem.dropout).to(_DEVICE, memory_format=layout).eval()
        for params in problem.params
    ]
    problem.params.clear()  # as on our side
    host = {name: torch.from_numpy(values) for name, values in problem.batch.items()}
    _require_equal(members[0], host, problem)
    for member in members if variant.compiled else ():
        member.compile()
    rounding = functools.partial(
        torch.autocast, _DEVICE, torch.bfloat16, variant.precision == "bfloat16"
    )

    def evaluate() -> torch.Tensor:
        signal, meta = host["signal"].to(_DEVICE), host["meta"].to(_DEVICE)
        with torch.inference_mode(), rounding():
            return torch.stack([member(signal, meta).softmax(1) for member in members]).cpu()

    if case.members:
        return evaluate
    model = members[0].train()
    optimizer = torch.optim.SGD(model.parameters(), 0.001, 0.9, fused=True)

    def train() -> float:
        signal, meta, label = (host[name].to(_DEVICE) for name in ("signal", "meta", "label"))
        optimizer.zero_grad()
        with rounding():
            out = model(signal, meta)
            loss = F.mse_loss(out, label) if label.ndim > 1 else F.cross_entropy(out, label.long())
        loss.backward()
        optimizer.step()
        return loss.item()

    return train


def _require_equal(model: torch.nn.Module, host: dict[str, torch.Tensor], problem: Problem) -> None:
    if count(model) != problem.parameters:
        raise AssertionError(f"{count(model)} parameters, against our {problem.parameters}")
    with torch.no_grad():
        outputs = model(*(host[name][:1].to(_DEVICE) for name in ("signal", "meta"))).cpu()
    np.testing.assert_allclose(outputs, problem.outputs, atol=1e-4 * np.abs(problem.outputs).max())


def product(size: int, precision: str) -> Callable[[], object]:
    matrix = torch.ones(size, size, dtype=getattr(torch, precision), device=_DEVICE)
    return lambda: (matrix @ matrix)[0, 0].item()


def device_peak() -> int | None:
    return torch.cuda.max_memory_allocated() if _DEVICE == "cuda" else None
