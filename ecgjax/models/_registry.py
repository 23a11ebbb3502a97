"""Models by name, with their options checked."""

import dataclasses
from typing import Any

import flax.linen as nn
from pydantic import TypeAdapter, ValidationError

from ecgjax._errors import EcgjaxError, suggest
from ecgjax.models import (
    _compact_cnn,
    _dse_resnet,
    _ecgnet,
    _lcnn,
    _lead_rnn,
    _mlp,
    _resnet,
    _resnet1d,
    _resnet_gru,
    _segmenter,
    _transformer,
)
from ecgjax.models._common import Presets
from ecgjax.models._variables import Network
from ecgjax.models.beats import _beat_cnn, _beat_context, _drsl
from ecgjax.models.denoisers import _baselines, _unet

_FAMILIES: dict[type[nn.Module], Presets] = {
    _dse_resnet.DSEResNet: _dse_resnet.PRESETS,
    _lcnn.LeadCNN: _lcnn.PRESETS,
    _resnet.ResNet: _resnet.PRESETS,
    _ecgnet.ECGNet: _ecgnet.PRESETS,
    _lead_rnn.LeadRNN: _lead_rnn.PRESETS,
    _resnet_gru.ResNetGRU: _resnet_gru.PRESETS,
    _compact_cnn.CompactCNN: {"compact_cnn": {}},
    _resnet1d.ResNet1D: _resnet1d.PRESETS,
    _transformer.Transformer: _transformer.PRESETS,
    _mlp.MLP: {"mlp": {}},
    _drsl.DRSL: _drsl.PRESETS,
    _beat_cnn.BeatCNN: {"beat_cnn": {}},
    _beat_context.BeatContext: {"beat_context": {}},
    _baselines.LSTMDenoiser: {"lstm_denoiser": {}},
    _baselines.MLPDenoiser: {"mlp_denoiser": {}},
    _baselines.Autoencoder: {"autoencoder_denoiser": {}},
    _unet.UNet: {"unet_denoiser": {}},
    _segmenter.Segmenter: {"unet_segmenter": {}},
}
_MODELS = {name: family for family, presets in _FAMILIES.items() for name in presets}

# How a CPU best runs a family. Each hint is a class attribute, which a user may read or set.
_CPU_HINTS = {
    "SMALL_LOOPS": (_drsl.DRSL, _resnet1d.ResNet1D),  # XLA's older emitters; see `compiler_options`
    "STEPS_THROUGH_SAMPLES": (_baselines.LSTMDenoiser,),  # a device per core; see `devices_for`
    "SHORT_KERNELS": (_segmenter.Segmenter, _resnet1d.ResNet1D),  # see `jit_members`
}
for _hint, _families in _CPU_HINTS.items():
    for _family in _families:
        setattr(_family, _hint, True)


def names(*, denoisers: bool = False, segmenters: bool = False) -> list[str]:
    """The names that `create` takes: those of classifiers, `denoisers` or `segmenters`.

    Examples:
        >>> "dse_resnet" in names(), "lstm_denoiser" in names(denoisers=True)
        (True, True)
    """
    return [
        name
        for name, family in _MODELS.items()
        if (_is_denoiser(family), family is _segmenter.Segmenter) == (denoisers, segmenters)
    ]


def create(name: str, num_classes: int | None = None, **options: Any) -> nn.Module:
    """A model by name, at its paper's size unless `options` scale it.

    A denoiser has no use for `num_classes`. The model reference lists each model's options.

    A model takes `signal` (batch, time, lead) and `meta` (batch, 2), which is (age - 60) / 20, and
    +1 for male or -1 for female. An unknown value is 0, and None means that all are unknown.

    Examples:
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
    classes = {} if _is_denoiser(family) else {"num_classes": num_classes}
    for key, value in {**classes, **_FAMILIES[family][name], **options}.items():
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


def without_dropout(model: Network) -> Network:
    """The model with a dropout rate of 0, so that all dropout rates share one compilation."""
    return model.clone(dropout=0.0) if hasattr(model, "dropout") else model


def _is_denoiser(family: type[nn.Module]) -> bool:
    return "num_classes" not in _option_types(family)


def _option_types(module: type[nn.Module]) -> dict[str, Any]:
    fields = dataclasses.fields(module)
    return {field.name: field.type for field in fields if field.name not in ("parent", "name")}
