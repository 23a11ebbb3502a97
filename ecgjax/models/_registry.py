"""Models by name, with their options checked."""

import dataclasses
from typing import Any

import flax.linen as nn
from pydantic import TypeAdapter, ValidationError

from ecgjax._errors import EcgjaxError, suggest
from ecgjax.models import _dse_resnet, _ecgnet, _lcnn, _lead_rnn, _resnet, _resnet_gru
from ecgjax.models._common import Presets

_FAMILIES: dict[type[nn.Module], Presets] = {
    _dse_resnet.DSEResNet: _dse_resnet.PRESETS,
    _lcnn.LeadCNN: _lcnn.PRESETS,
    _resnet.ResNet: _resnet.PRESETS,
    _ecgnet.ECGNet: _ecgnet.PRESETS,
    _lead_rnn.LeadRNN: _lead_rnn.PRESETS,
    _resnet_gru.ResNetGRU: _resnet_gru.PRESETS,
}
_MODELS = {name: family for family, presets in _FAMILIES.items() for name in presets}


def names() -> list[str]:
    """The names that `create` takes.

    >>> "dse_resnet" in names()
    True
    """
    return list(_MODELS)


def create(name: str, num_classes: int, **options: Any) -> nn.Module:
    """A model by name, at its paper's size unless `options` scale it.

    docs/models.md gives each one's source and options.

    >>> import jax, jax.numpy as jnp
    >>> model = create("dse_resnet", num_classes=9, widths=(4, 8), kernel_size=5)
    >>> signal, meta = jnp.zeros((2, 64, 12)), jnp.zeros((2, 2))
    >>> variables = jax.jit(model.init)(jax.random.key(0), signal, meta)
    >>> model.apply(variables, signal, meta, train=False).shape
    (2, 9)
    """
    if name not in _MODELS:
        raise EcgjaxError(f"unknown model '{name}'; {suggest(name, _MODELS)}")
    family = _MODELS[name]
    types = _option_types(family)
    checked = {}
    for key, value in {"num_classes": num_classes, **_FAMILIES[family][name], **options}.items():
        if key not in types:
            known = [f"model.{option}" for option in types if option != "num_classes"]
            raise EcgjaxError(f"unknown key 'model.{key}'; {suggest(f'model.{key}', known)}")
        try:
            checked[key] = TypeAdapter(types[key]).validate_python(value)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise EcgjaxError(f"model.{key} = {value!r}: {cause}") from None
    return family(**checked)


def options_of(model: nn.Module) -> dict[str, Any]:
    """Every option of a model, defaults included, so that a run outlives a change of default."""
    return {key: getattr(model, key) for key in _option_types(type(model)) if key != "num_classes"}


def without_dropout(model: nn.Module) -> nn.Module:
    """The same network for all rates. It compares equal across them, and so is compiled once."""
    return model.clone(dropout=0.0) if "dropout" in options_of(model) else model


def _option_types(module: type[nn.Module]) -> dict[str, Any]:
    fields = dataclasses.fields(module)
    return {field.name: field.type for field in fields if field.name not in ("parent", "name")}
