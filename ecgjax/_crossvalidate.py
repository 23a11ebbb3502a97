"""`crossvalidate`, the Python twin of the command."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from ecgjax._api import training_into, with_user_code
from ecgjax.data._given import Data, locate_data
from ecgjax.evaluation._records import Request
from ecgjax.evaluation._result import Result
from ecgjax.metrics._operating_point import Goal
from ecgjax.runs._recipes import recipe_for
from ecgjax.runs._user_code import user_code
from ecgjax.runtime._storage import Place
from ecgjax.studies._crossvalidation import run_crossvalidation


def crossvalidate(
    recipe: Place,
    data: Data = None,
    out: Place | None = None,
    set: Mapping[str, Any] | None = None,
    folds: int = 5,
    *,
    by: Sequence[str] | str = (),
    sensitivity: float | None = None,
    specificity: float | None = None,
    model: Any = None,
    loss: Any = None,
    optimizer: Any = None,
) -> Result:
    """Cross-validate a recipe by patient, as `ecgjax crossvalidate` does. The same call resumes.

    Each fold chooses its checkpoint and thresholds on validation patients from the other folds.

    Args:
        recipe: a recipe's name or path, for whole records.
        data: one or more folders, a card's name, or Records.
        out: the folder for the runs and the report, which `load` opens as an ensemble. By default,
            a new temporary folder.
        set: changes to the recipe, by dotted key.
        folds: the number of folds.
        by: subgroups to score separately, as for `evaluate`.
        sensitivity: what each fold's thresholds are fixed for, such as 0.9.
        specificity: the same, in place of `sensitivity`.
        model: a custom model, as for `train`.
        loss: a custom loss, as for `train`.
        optimizer: a custom optimiser, as for `train`.

    Returns:
        The pooled out-of-fold predictions, and their scores with each fold's.

    Raises:
        EcgjaxError: the recipe, the data or the folder is invalid.
    """
    request = Request(
        by=[by] if isinstance(by, str) else by, goal=Goal(sensitivity, specificity).checked()
    )
    settings, objects = with_user_code(set, model, loss, optimizer)
    with user_code(objects), training_into(out) as folder:
        config, card = recipe_for(recipe, data, settings)
        folders = locate_data(data).folders
        return cast(Result, run_crossvalidation(config, card, folders, folder, folds, request))
