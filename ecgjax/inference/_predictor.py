"""A trained run, for programs and notebooks."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ecgjax._errors import EcgjaxError, naming
from ecgjax.io._record import Record
from ecgjax.signal._preprocess import Slicer, condition, encode_meta
from ecgjax.training._forward import Forward, stack
from ecgjax.training._run import Run


class Predictor:
    """A run's best weights, with its class names and preprocessing. Make one with `load`.

    Attributes:
        classes: the name of each column of `predict` and `apply`.
    """

    def __init__(self, run: Run) -> None:
        self.classes = list(run.manifest.classes)
        self._variables = jax.device_put(run.best_variables())
        self._model, self._settings = run.model, run.config.preprocess
        self._forward = Forward(self._model, self._settings)
        self._stacked = stack([self._variables])

    @property
    def variables(self) -> dict[str, Any]:
        """The weights, as Flax variables."""
        return self._variables

    def predict(self, records: Iterable[Record] | Record) -> np.ndarray:
        """Probabilities, (record, class), for records of any length, rate and lead order."""
        given = [records] if isinstance(records, Record) else list(records)
        if not given:
            return np.empty((0, len(self.classes)))
        return self._forward(self._stacked, map(self._condition, given), len(given))[0]

    def inputs(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """What `apply` takes for one record: its slices (slice, time, lead) and meta (slice, 2)."""
        signal, meta = self._condition(record)
        slicer = Slicer(signal, self._settings)
        slices = np.stack([slicer.at(start) for start in slicer.starts])
        return slices, np.tile(meta, (len(slices), 1))

    def apply(
        self,
        variables: Any,
        signal: ArrayLike,
        meta: ArrayLike | None = None,
        train: bool = False,
        **options: Any,
    ) -> Any:
        """Logits: the model's own pure `apply`, for `jax.jit`, `jax.vmap` and `jax.grad`."""
        return self._model.apply(variables, signal, meta, train=train, **options)

    def _condition(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(record, Record):
            raise TypeError(f"expected a Record, not {type(record).__name__}; see read_record")
        try:
            return condition(record, self._settings), encode_meta(record.age, record.sex)
        except EcgjaxError as error:
            raise naming(record.name, error) from None


def load(run: str | os.PathLike[str]) -> Predictor:
    """Open a run folder. It needs neither its training data nor its original place.

    docs/python.md has an example, which the tests run.

    Raises:
        EcgjaxError: the folder is missing, damaged, or from a newer release.
    """
    return Predictor(Run.open(Path(run)))
