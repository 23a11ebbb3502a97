"""A trained run or ensemble, for programs and notebooks."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax.config._data_keys import Preprocess
from ecgjax.evaluation._ensemble import (
    SIMULATED_MODEL,
    Group,
    calibration_of,
    group_members,
    joint_meta,
    predict_members,
    require_one_grid,
    segment,
    thresholds_of,
)
from ecgjax.evaluation._operating_points import output_thresholds
from ecgjax.inference._answers import Answerer, answerer_for
from ecgjax.inference._attribution import Explanation, explain
from ecgjax.inference._covariates import Needs, with_covariates
from ecgjax.inference._embeddings import embed_members
from ecgjax.inference._intake import conditioned
from ecgjax.io._record import Record
from ecgjax.models._embedding import embed
from ecgjax.runs._members import open_members, short_names
from ecgjax.runs._run import Run
from ecgjax.runs._user_code import user_code
from ecgjax.signal._preprocess import Slicer, condition
from ecgjax.tasks._covariates import encode_covariates
from ecgjax.tasks._task import EMBEDDED, WHOLE_RECORDS

UNCALIBRATED = "it was imported, or trained before ecgjax calibrated; fine-tune it for that"


class Predictor:
    """A trained run or ensemble, with its class names and preprocessing. Make one with `load`.

    Attributes:
        classes: the name of each column of `predict` and `apply`.
        thresholds: for a multi-label run, the probability at which each class is predicted, as
            tuned on validation records. None if the prediction is the likeliest class. An outcome
            model has one for each binary target, and NaN for its other columns.
    """

    def __init__(self, run: Run, *more: Run) -> None:
        self.classes = list(run.task.outputs)
        self._runs = [run, *more]
        self._groups, self._names = group_members(self._runs), short_names(self._runs)
        thresholds = thresholds_of(self._runs)
        self.thresholds = None if thresholds is None else thresholds.mean(axis=0)
        if run.task.outcomes:
            self.thresholds = np.array(output_thresholds(self._runs), float)

    def __repr__(self) -> str:
        return f"<Predictor {', '.join(run.name for run in self._runs)}: {some(self.classes)}>"

    @property
    def folder(self) -> Path:
        """The run's folder, or in an ensemble, the first member's."""
        return self._runs[0].folder

    @cached_property
    def members(self) -> list["Predictor"]:
        """A Predictor for each run of an ensemble. For a single run, a list of just this one."""
        return [Predictor(run) for run in self._runs] if len(self._runs) > 1 else [self]

    @property
    def variables(self) -> dict[str, Any]:
        """The weights, as Flax variables. An ensemble has each member's, under its name."""
        return self._variables

    @cached_property
    def _variables(self) -> dict[str, Any]:
        by_name = {
            self._names[member]: _unstack(group.stacked, index)
            for group in self._groups
            for index, member in enumerate(group.members)
        }
        return by_name if len(self._runs) > 1 else by_name.popitem()[1]

    def predict(
        self, records: Iterable[Record] | Record, *, calibrated: bool = False
    ) -> np.ndarray:
        """Probabilities, (record, class), for records of any length, sampling rate and lead order.

        An ensemble gives its members' mean, and a regression its targets' values. By default these
        are the raw probabilities, which `evaluate` scores and `thresholds` apply to. With
        `calibrated`, they are the ones that `ecgjax predict` prints.
        """
        self._runs[0].require(WHOLE_RECORDS, "predict")
        if calibrated:
            self._runs[0].require("records", "calibration")
        calibration = calibration_of(self._runs) if calibrated else None
        if calibrated and not calibration:
            raise EcgjaxError(f"{self._runs[0].folder}: {UNCALIBRATED}")
        given = self._with_covariates(records)
        if not given:
            return np.empty((0, len(self.classes)))
        if any(run.manifest.simulated for run in self._runs) and not all(
            getattr(record, "simulated", True) for record in given
        ):
            warnings.warn(SIMULATED_MODEL, stacklevel=2)
        mean = predict_records(self._groups, given).mean(axis=0)
        return calibration(mean) if calibration else mean

    def embed(self, records: Iterable[Record] | Record) -> np.ndarray:
        """Embeddings, (record, feature): the last dense layer's input, averaged over slices.

        An ensemble concatenates its members' features.
        """
        self._runs[0].require(EMBEDDED, "embed")
        if not (given := self._with_covariates(records)):
            return np.empty((0, 0), np.float32)
        return embed_members(
            self._groups, lambda settings: (conditioned(r, settings) for r in given), len(given)
        )

    def segment(self, record: Record) -> np.ndarray:
        """A segmenter's probabilities, (time, lead, class), at the run's leads and sampling rate.

        An ensemble gives its members' mean.
        """
        self._runs[0].require("segmentation", "segment")
        require_one_grid(self._runs)
        settings = (group.settings for group in self._groups)
        return segment(
            self._groups, {each: conditioned(record, each, condition)[0] for each in settings}
        )

    def answer(self, record: Record) -> dict[str, Any]:
        """The prediction for a record, as `ecgjax predict --json` prints it.

        `statements` has the predicted classes in words. Unlike `predict`, this leaves out the
        classes that its leads cannot show or its faults void, and lists them in `withheld`.
        """
        return self._answerer.answer_with_caveats(record)

    @cached_property
    def _answerer(self) -> Answerer:
        return answerer_for(self._runs, "mean", self._groups)

    def explain(self, record: Record, target: str | None = None) -> Explanation:
        """A saliency map of the record for the class `target`, by default the likeliest class."""
        (record,) = self._with_covariates(record)
        likeliest = self._answerer.likeliest(self.predict(record)[0])
        if target is not None and target not in self.classes:
            raise EcgjaxError(f"the run has no class '{target}'; {suggest(target, self.classes)}")
        return explain(self._groups, record, self.classes, target or self.classes[likeliest])

    def inputs(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """One record as inputs to `apply`: slices (slice, time, lead) and their `meta`.

        `meta` has age and sex, or the encoded `[covariates]` of each distinct member.
        """
        self._runs[0].require(EMBEDDED, "inputs")
        settings = self._shared_settings()
        signal, person = conditioned(self._with_covariates(record)[0], settings)
        covariates = joint_meta(self._runs)[0]
        meta = (
            encode_covariates(covariates, [person])
            if covariates
            else self._runs[0].task.unit.meta(person)
        )
        slicer = Slicer(signal, settings)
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
        """Logits, from the model's pure `apply`, for `jax.jit`, `jax.vmap` and `jax.grad`.

        An ensemble's logits are those of its members' mean probability. Matmuls here have JAX's
        default precision, whereas `predict` uses the highest.
        """
        first, objective = self._runs[0], self._runs[0].task.objective
        if len(self._runs) == 1:
            return objective.apply(first.model, variables, signal, meta, train=train, **options)
        if train or options:
            raise EcgjaxError("an ensemble only predicts; train with one of its .members")
        outputs = [
            run.task.objective.apply(run.model, weights, signal, of_run)
            for run, weights, of_run in self._by_member(variables, meta)
        ]
        return objective.by_head("merge", jnp.stack(outputs))

    def features(
        self, variables: Any, signal: ArrayLike, meta: ArrayLike | None = None
    ) -> jax.Array:
        """The last dense layer's input, (slice, feature). Like `apply`, it is a pure function.

        Put a head of your own on it, and differentiate both. Dropout is off, and batch norm uses
        its stored statistics. An ensemble concatenates its members' features.
        """
        self._runs[0].require(EMBEDDED, "features")
        signal, each = jnp.asarray(signal), []
        for run, weights, given in self._by_member(variables, meta):
            objective = run.task.objective
            of_run = jnp.zeros((len(signal), len(objective.shown))) if given is None else given
            each.append(embed(run.model, weights, signal, objective.visible(of_run)))
        return jnp.concatenate(each, axis=1)

    def _by_member(self, variables: Any, meta: Any) -> Iterator[tuple[Run, Any, Any]]:
        """Each run, with its variables and its columns of `meta`."""
        self._shared_settings()
        columns = joint_meta(self._runs)[1]
        for run, name, of_run in zip(self._runs, self._names, columns, strict=True):
            weights = variables[name] if self._runs[1:] else variables
            yield run, weights, None if meta is None else jnp.asarray(meta)[:, of_run]

    def _with_covariates(self, records: Iterable[Record] | Record) -> list[Record]:
        """Look up the covariates, and warn of those that are missing or unlike training's."""
        given = [records] if isinstance(records, Record) else list(records)
        needs = Needs.of(self._runs)
        completed = [with_covariates(record, needs) for record in given]
        pairs = zip(given, completed, strict=True)
        for text in dict.fromkeys(x for a, b in pairs for x in b.warnings if x not in a.warnings):
            warnings.warn(text, stacklevel=3)
        return completed

    def _shared_settings(self) -> Preprocess:
        if len({group.settings for group in self._groups}) > 1:
            raise EcgjaxError("the members take different inputs; use each of .members by itself")
        return self._groups[0].settings


def predict_records(groups: Sequence[Group], records: Sequence[Record]) -> np.ndarray:
    """Each member's outputs for each record, as (member, record, class)."""
    return predict_members(
        groups, lambda settings: (conditioned(record, settings) for record in records), len(records)
    )


def _unstack(stacked: Any, index: int) -> Any:
    """One member's weights, as concrete arrays even under `jit`, and tied to no mesh."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[index]), stacked)


def load(
    run: str | os.PathLike[str], *more: str | os.PathLike[str], trust_code: bool = False
) -> Predictor:
    """Load a run or sweep folder, a packed `.ecgjax` file, or a shipped model such as "ptbxl".

    Several runs make one ensemble. A run loads without its training data, and may have been moved.

    Args:
        run: a folder, a file, or a shipped model's name.
        *more: further runs, for an ensemble.
        trust_code: whether to run the code stored with a run that has a custom model.

    Raises:
        EcgjaxError: a folder is missing, damaged, from a newer release, or needs `trust_code`.

    Examples:
        >>> load("ptbxl").classes[-4:]
        ['MI', 'STTC', 'CD', 'HYP']
    """
    with user_code(trust=trust_code):
        return Predictor(*(member for path in (run, *more) for member in open_members(path)))


def runs_of(predictor: Predictor) -> list[Run]:
    return predictor._runs
