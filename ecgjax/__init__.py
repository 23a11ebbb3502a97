"""Deep learning on ECGs with JAX and Flax. Research software, not a medical device.

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not start JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecgjax._errors import EcgjaxError
from ecgjax._version import __version__ as __version__

if TYPE_CHECKING:
    from ecgjax import augment, models, training
    from ecgjax.holter._analyzer import Analyzer, Beat
    from ecgjax.holter._beat_finder import Gap
    from ecgjax.holter._denoiser import Denoiser
    from ecgjax.inference._attribution import Explanation
    from ecgjax.inference._predictor import Predictor, load
    from ecgjax.io._read import read_record
    from ecgjax.io._record import Record

__all__ = [
    "Analyzer",
    "Beat",
    "Denoiser",
    "EcgjaxError",
    "Explanation",
    "Gap",
    "Predictor",
    "Record",
    "augment",
    "load",
    "models",
    "read_record",
    "training",
]

_HOMES = {
    "Analyzer": "ecgjax.holter._analyzer",
    "Beat": "ecgjax.holter._analyzer",
    "Denoiser": "ecgjax.holter._denoiser",
    "Explanation": "ecgjax.inference._attribution",
    "Gap": "ecgjax.holter._beat_finder",
    "Predictor": "ecgjax.inference._predictor",
    "load": "ecgjax.inference._predictor",
    "read_record": "ecgjax.io._read",
    "Record": "ecgjax.io._record",
}


def __getattr__(name: str) -> Any:
    if name in ("augment", "models", "training"):
        return import_module(f"ecgjax.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'ecgjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
