"""Starting from another run's weights, and remembering which records those have seen."""

from pathlib import Path
from typing import NamedTuple

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._progress import warn
from ecgjax.models._variables import HEAD, Variables
from ecgjax.runs._checkpoints import shapes_of
from ecgjax.runs._parts import Member, Parts, seen_among
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import run_folder


class Donor(NamedTuple):
    variables: Variables
    seen: tuple[Member, ...]


def open_donor(folder: str, run: Run) -> Donor:
    try:
        donor = Run.open(run_folder(Path(folder)))
        variables, parts = donor.best_variables(), donor.parts
    except EcgjaxError as error:
        raise naming("train.init_from", error) from None
    theirs, ours = shapes_of(_body(variables)), shapes_of(_body(run.abstract_variables()))
    for name in ours | theirs:
        if theirs.get(name) != ours.get(name):
            raise EcgjaxError(
                f"train.init_from: {donor.name} has {name} of shape {theirs.get(name)}, and this "
                f"model {ours.get(name)}; give the recipe the same model options"
            )
    before, now = donor.config.preprocess, run.config.preprocess
    keys = ("leads", "fs", "band_hz", "normalize")
    if changed := [f"preprocess.{k}" for k in keys if getattr(before, k) != getattr(now, k)]:
        warn(f"{donor.name} was trained with another {', '.join(changed)}")
    if donor.unfinished():
        warn(f"{donor.name} has not finished training")
    return Donor(
        variables, tuple(dict.fromkeys([*parts.train, *parts.validation, *parts.inherited]))
    )


def with_new_head(donor: Variables, fresh: Variables) -> Variables:
    return {**donor, "params": {**donor["params"], HEAD: fresh["params"][HEAD]}}


def leak_notes(parts: Parts) -> list[str]:
    return [
        f"{len(hits)} {part} record(s), or their patients, were seen by the run in "
        f"train.init_from, so their scores are too high: {some(hits)}"
        for part in ("validation", "test")
        if (hits := seen_among(getattr(parts, part), parts.inherited))
    ]


def _body(variables: Variables) -> Variables:
    return {**variables, "params": {k: v for k, v in variables["params"].items() if k != HEAD}}
