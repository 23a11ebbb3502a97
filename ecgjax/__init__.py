"""Deep learning on ECGs with JAX and Flax. Research software, not a medical device.

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not start JAX.
"""

from typing import TYPE_CHECKING

from ecgjax._errors import EcgjaxError
from ecgjax._lazy import lazy_names
from ecgjax._version import __version__ as __version__

if TYPE_CHECKING:
    from ecgjax import augment, data, metrics, models, nn, plot, signal, training
    from ecgjax._api import evaluate, train
    from ecgjax._crossvalidate import crossvalidate
    from ecgjax._save import save
    from ecgjax.evaluation._result import Result
    from ecgjax.holter._analyzer import Analyzer, Beat
    from ecgjax.holter._beat_finder import Gap
    from ecgjax.holter._denoiser import Denoiser
    from ecgjax.holter._episodes import Episode
    from ecgjax.inference._attribution import Explanation
    from ecgjax.inference._predictor import Predictor, load
    from ecgjax.io._read import read_record
    from ecgjax.io._record import Record
    from ecgjax.measurement._measure import Measurement, measure
    from ecgjax.signal._findings import QualityFinding

__all__ = [
    "Analyzer",
    "Beat",
    "Denoiser",
    "EcgjaxError",
    "Episode",
    "Explanation",
    "Gap",
    "Measurement",
    "Predictor",
    "QualityFinding",
    "Record",
    "Result",
    "augment",
    "crossvalidate",
    "data",
    "evaluate",
    "load",
    "measure",
    "metrics",
    "models",
    "nn",
    "plot",
    "read_record",
    "save",
    "signal",
    "train",
    "training",
]

__getattr__, __dir__ = lazy_names(__name__)
