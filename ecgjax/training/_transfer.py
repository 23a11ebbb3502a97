"""Starting from another run's weights, and remembering which records those have seen."""

from pathlib import Path
from typing import NamedTuple

from ecgjax._errors import EcgjaxError, naming, some
from ecgjax._progress import warn
from ecgjax.models._variables import Variables
from ecgjax.runs._checkpoints import shapes_of
from ecgjax.runs._run import Member, Parts, Run, seen_among

_HEAD = "head"  # every model's last layer has this name


class Donor(NamedTuple):
    variables: Variables
    seen: tuple[Member, ...]


def open_donor(folder: str, run: Run) -> Donor:
    try:
        donor = Run.open(Path(folder))
        variables, parts = donor.best_variables(), donor.parts
    except EcgjaxError as error:
        raise naming("train.init_from", error) from None
    theirs, ours = shapes_of(_body(variables)), shapes_of(_body(run.abstract_variables()))
    for name in ours | theirs:
        if theirs.get(name) != ours.get(name):
            raise EcgjaxError(
                f"train.init_from: {donor.folder} has {name} of shape {theirs.get(name)}, and this "
                f"model {ours.get(name)}; give the recipe the same model options"
            )
    before, now = donor.config.preprocess, run.config.preprocess
    keys = ("leads", "fs", "band_hz", "normalize")
    if changed := [f"preprocess.{k}" for k in keys if getattr(before, k) != getattr(now, k)]:
        warn(f"{donor.folder} was trained with another {', '.join(changed)}")
    if donor.unfinished():
        warn(f"{donor.folder} has not finished training")
    return Donor(
        variables, tuple(dict.fromkeys([*parts.train, *parts.validation, *parts.inherited]))
    )


def with_new_head(donor: Variables, fresh: Variables) -> Variables:
    return {**donor, "params": {**donor["params"], _HEAD: fresh["params"][_HEAD]}}


def leak_notes(parts: Parts) -> list[str]:
    return [
        f"{len(hits)} {part} record(s), or their patients, were seen by the run in "
        f"train.init_from, so their scores are too high: {some(hits)}"
        for part in ("validation", "test")
        if (hits := seen_among(getattr(parts, part), parts.inherited))
    ]


def _body(variables: Variables) -> Variables:
    return {**variables, "params": {k: v for k, v in variables["params"].items() if k != _HEAD}}
