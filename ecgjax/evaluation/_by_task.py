"""Dispatch to the evaluator for each kind of task. No other module here tests the kind."""

from collections.abc import Callable, Sequence
from functools import partial

from ecgjax._errors import EcgjaxError
from ecgjax.config._schema import Kind
from ecgjax.evaluation._cases import beat_cases, record_cases
from ecgjax.evaluation._denoising import evaluate_denoisers
from ecgjax.evaluation._evaluate import CasesOf, Evaluator
from ecgjax.evaluation._outputs import classifier_result
from ecgjax.evaluation._records import Request
from ecgjax.evaluation._regression import evaluate_regression
from ecgjax.evaluation._result import Result
from ecgjax.evaluation._segmentation import evaluate_segmenter
from ecgjax.evaluation.cohort._evaluate import evaluate_cohort
from ecgjax.evaluation.scoring._challenge_files import check_challenge
from ecgjax.metrics._operating_point import Goal
from ecgjax.runs._run import Run


def _classify(cases_of: CasesOf, runs: Sequence[Run], request: Request) -> Result:
    evaluator = Evaluator(runs, request, cases_of)
    if request.challenge:
        check_challenge(evaluator.card, evaluator.records.names)
    return classifier_result(evaluator(request.combine), request.challenge)


_GOALS = Goal._fields
# Each kind's evaluator, and the options that it rejects.
_EVALUATORS: dict[Kind, tuple[Callable[[Sequence[Run], Request], Result], tuple[str, ...]]] = {
    "records": (partial(_classify, record_cases), ()),
    "beats": (partial(_classify, beat_cases), _GOALS),
    "regression": (evaluate_regression, ("combine", "weights", *_GOALS)),
    "cohort": (evaluate_cohort, ("combine", "weights", "label-column")),
    "segmentation": (evaluate_segmenter, ("by", "combine", *_GOALS)),
    "denoising": (evaluate_denoisers, ("by", "weights", *_GOALS)),
}


def evaluate_runs(runs: Sequence[Run], request: Request) -> Result:
    runs[0].require(tuple(_EVALUATORS), "evaluate")
    evaluate, refused = _EVALUATORS[runs[0].task.kind]
    votes = request.combine != "mean" and len(runs) > 1
    given = {"by": request.by, "weights": request.weights, "combine": votes}
    given |= {"label-column": request.label_columns, **request.goal._asdict()}
    if flags := [f"--{option}" for option in refused if given[option]]:
        raise EcgjaxError(f"{runs[0].name}: is {runs[0].task.title}; drop {' and '.join(flags)}")
    return evaluate(runs, request)
