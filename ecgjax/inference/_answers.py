"""`ecgjax predict --json` prints a list of predictions, with these keys for each file.

- `file` is the path as it was given.
- `prediction` and `classes` are the predicted classes, as text and as a list.
- `statements` has them in words, each with its `class`, `text`, `group` and `probability`.
- `withheld` lists the classes that cannot be diagnosed from the `leads`, or that the kinds of
  fault in `voided_by` void. No other key has them. If that leaves none, the `prediction` is
  `withheld`.
- `probabilities` are uncalibrated. `evaluate` scores these, and the thresholds apply to these.
- `calibrated_probabilities` are the printed ones, or `null` if the run has no calibration.
- `members` has each `run` of an ensemble, with its prediction, classes and probabilities.
- A regression has each target under `values`, in place of all the keys above but `file`.
- An outcome model has `values` too, with the `thresholds` of its binary targets. `decisions` has
  true or false for each of those, and each class target's likeliest class.
- `warnings` has the file reader's warnings, and those about missing leads, the recording's
  faults, and a model that was trained on simulated ECGs.
- `quality` has the recording's faults and repairs, each with its `kind`, its `leads` and perhaps a
  `detail`. If one is `unreadable`, the `prediction` is `unreadable` too, there are no classes, and
  the probabilities mean nothing.
- `acceptable` is whether the recording is good enough to read. It says nothing of the heart.
- `explanation` is the saliency image's path, with `--explain`.
- `error` replaces the prediction, or accompanies it if only the image failed.

With `--out FILE.jsonl`, each line is one of these. `--out FILE.csv` has `file`, `prediction`, the
uncalibrated probability or the value of each output, `acceptable`, `warnings` and `error`. The
probabilities of withheld classes and of unreadable records are blank.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.evaluation._ensemble import (
    SIMULATED_MODEL,
    Combine,
    Group,
    calibration_of,
    choose,
    group_members,
    predict_members,
    prediction_text,
    thresholds_of,
)
from ecgjax.evaluation._operating_points import operating_points
from ecgjax.inference._attribution import Explanation, explain
from ecgjax.inference._intake import Checked, Intake
from ecgjax.inference._withholding import best_guess, voided_classes
from ecgjax.io._record import Record
from ecgjax.measurement._quality import Examined
from ecgjax.metrics._calibration import Calibration
from ecgjax.runs._run import Run
from ecgjax.signal._findings import Kind
from ecgjax.tasks._task import WHOLE_RECORDS

Answer = dict[str, Any]

SIMULATED_TITLE = "; model trained on simulated ECGs"
UNREADABLE, WITHHELD = "unreadable", "withheld"

_Rule = tuple[Calibration | None, np.ndarray | None]  # with the decision thresholds


class Answerer:
    """Makes predictions in the form that `predict --json` prints. See `answerer_for`."""

    _HAS_CLASSES = True

    def __init__(self, runs: Sequence[Run], combine: Combine, groups: Sequence[Group] = ()) -> None:
        self._runs, self._combine, self.groups = runs, combine, groups or group_members(runs)
        self.card, self._classes = runs[0].manifest.card, runs[0].manifest.classes
        self.intake = Intake.of(runs)
        self.is_simulated = any(run.manifest.simulated for run in runs)
        self.is_calibrated = not self._HAS_CLASSES or calibration_of(runs) is not None

    def answer(self, record: Record, examined: Examined | None = None) -> Answer:
        checked = self.intake.check(record, examined)
        members = predict_members(self.groups, lambda settings: [checked.inputs[settings]], 1)
        return self.conclude(checked, members)

    def conclude(self, checked: Checked, members: np.ndarray) -> Answer:
        """The prediction from the members' outputs, (member, 1, class)."""
        if not np.isfinite(members).all():
            raise EcgjaxError("the model overflows on it; check its units")
        answer = self._answer(members, checked.live, checked.is_unreadable, checked.faults)
        return answer | checked.remarks

    def _answer(
        self, members: np.ndarray, live: list[str], is_unreadable: bool, faults: list[Kind]
    ) -> Answer:
        if len(unseen := self.card.withheld(live)) == len(self._classes):
            raise EcgjaxError("none of the model's classes shows in its leads; record more leads")
        withheld = list(dict.fromkeys([*unseen, *voided_classes(self.card, faults)]))
        no_answer = (
            UNREADABLE if is_unreadable else WITHHELD * (len(withheld) == len(self._classes))
        )
        refusal = {"prediction": no_answer, "classes": []} if no_answer else {}
        prediction = self._decide(members, self._rules[0], withheld) | refusal
        return {
            **prediction,
            "statements": self._statements(prediction),
            "withheld": withheld,
            "voided_by": faults,
            "leads": list(dict.fromkeys(live)),
            "members": [
                {"run": run.name, **self._decide(member[None], rule, withheld), **refusal}
                for run, member, rule in zip(self._runs, members, self._rules[1:], strict=True)
            ],
        }

    def likeliest(self, outputs: np.ndarray) -> int:
        return int(outputs.argmax())

    def answer_with_caveats(self, record: Record) -> Answer:
        """The prediction plus the model's warnings, for use without a description of the model."""
        return self.with_caveats(self.answer(record))

    def with_caveats(self, answer: Answer) -> Answer:
        return answer | {"warnings": answer["warnings"] + [SIMULATED_MODEL] * self.is_simulated}

    def explain(self, record: Record, answer: Answer) -> Explanation:
        """Explain the likeliest abnormal predicted class, else predicted class, else any class."""
        card, shown = self.card, shown_probabilities(answer)
        findings = [
            name
            for name in answer["classes"]
            if name in card.statements
            and not (card.statements[name].normal or card.superclasses.get(name))
        ]
        candidates = findings or answer["classes"] or shown
        target = max(candidates, key=shown.__getitem__, default=self._classes[0])
        given = best_guess(record, answer["voided_by"])
        explanation = explain(self.groups, given, self._classes, target)
        if not shown:  # nothing supports what is withheld
            return explanation._replace(attribution=0 * explanation.attribution)
        return explanation

    def draw(self, record: Record, answer: Answer, path: Path) -> None:
        from ecgjax.plot._attribution import draw_explanation  # Matplotlib is slow to import
        from ecgjax.plot._paper import save_image

        explanation = self.explain(record, answer)
        title, text = self._captions(explanation.target, answer)
        title = f"{record.name}: {title}"
        title += " (simulated)" * record.simulated
        title += SIMULATED_TITLE * self.is_simulated
        save_image(draw_explanation(explanation._replace(target=text), title), path)

    def _captions(self, target: str, answer: Answer) -> tuple[str, str]:
        """An explanation's title, and the text of its target."""
        if answer["prediction"] == WITHHELD:
            return "every class is withheld", "no class"
        text, below = self.card.text_of(target), ", below its threshold" * (not answer["classes"])
        return f"{text}, probability {shown_probabilities(answer)[target]:.2f}{below}", text

    @cached_property
    def _rules(self) -> list[_Rule]:
        """The ensemble's, and then each member's."""
        voters = self._runs, *([run] for run in self._runs)
        return [(calibration_of(runs), thresholds_of(runs)) for runs in voters]

    def _decide(self, members: np.ndarray, rule: _Rule, withheld: list[str]) -> Answer:
        shown = [name not in withheld for name in self._classes]

        def by_class(values: np.ndarray) -> dict[str, float]:
            return dict(compress(zip(self._classes, values.round(8).tolist(), strict=True), shown))

        mean, (calibration, thresholds) = members.mean(axis=0)[0], rule
        chosen = choose(members, self._combine, thresholds)[0] & shown
        return {
            "prediction": prediction_text(chosen, self._classes),
            "classes": list(compress(self._classes, chosen)),
            "probabilities": by_class(mean),
            "calibrated_probabilities": calibration and by_class(calibration(mean)),
        }

    def _statements(self, prediction: Answer) -> list[dict[str, Any]]:
        """The predicted classes in words, by group, with the likeliest first."""
        shown = shown_probabilities(prediction)
        return [
            {
                "class": name,
                "text": self.card.text_of(name),
                "group": group,
                "probability": shown[name],
            }
            for group, names in self.card.groups.items()
            for name in sorted(prediction["classes"], key=lambda name: -shown[name])
            if name in names
        ]


class _ValueAnswerer(Answerer):
    """Makes a regression's predictions, and explains its first target."""

    _HAS_CLASSES = False

    def _answer(
        self, members: np.ndarray, live: list[str], is_unreadable: bool, faults: list[Kind]
    ) -> Answer:
        return {"values": dict(zip(self._classes, members.mean(axis=0)[0].tolist(), strict=True))}

    def likeliest(self, outputs: np.ndarray) -> int:
        return 0

    def explain(self, record: Record, answer: Answer) -> Explanation:
        return explain(self.groups, record, self._classes, self._classes[0])

    def _captions(self, target: str, answer: Answer) -> tuple[str, str]:
        return f"{target} {answer['values'][target]:.4g}", f"more {target}"


class _OutcomeAnswerer(_ValueAnswerer):
    """Adds each binary or class target's decision to an outcome model's values."""

    def _answer(
        self, members: np.ndarray, live: list[str], is_unreadable: bool, faults: list[Kind]
    ) -> Answer:
        thresholds = {name: float(x.mean()) for name, x in operating_points(self._runs)[0].items()}
        decisions: dict[str, bool | str] = {}
        for head, values in self._runs[0].task.by_output(members.mean(axis=0)[0]):
            if head.name in thresholds:
                decisions[head.name] = bool(values[0] >= thresholds[head.name])
            elif levels := self._runs[0].manifest.levels.get(head.name):
                decisions[head.name] = levels[values.argmax()]
        facts = {
            "decisions": {} if is_unreadable or faults else decisions,
            "thresholds": thresholds,
        }
        return super()._answer(members, live, is_unreadable, faults) | facts


def answerer_for(runs: Sequence[Run], combine: Combine, groups: Sequence[Group] = ()) -> Answerer:
    runs[0].require(WHOLE_RECORDS, "predict")
    by_task = {"records": Answerer, "regression": _ValueAnswerer, "cohort": _OutcomeAnswerer}
    return by_task[runs[0].task.kind](runs, combine, groups)


def shown_probabilities(answer: Answer) -> dict[str, float]:
    return answer["calibrated_probabilities"] or answer["probabilities"]


def image_paths(files: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each file's image path. `out` is a folder, or one file's image. Duplicates are numbered."""
    from ecgjax.plot._paper import IMAGE_SUFFIXES

    if out.suffix.lower() in IMAGE_SUFFIXES and not out.is_dir():
        if len(files) > 1:
            raise EcgjaxError(
                f"{out}: one image cannot hold several files; give --explain a folder"
            )
        return {files[0]: out}
    if out.is_file() or str(out).startswith("--"):  # --explain was used without a value
        raise EcgjaxError(f"{out}: is not a folder; give --explain a folder or a .png file")
    paths, taken = {}, set()
    for file in dict.fromkeys(files):
        name, count = file.stem, 1
        while name.casefold() in taken:
            name = f"{file.stem}-{(count := count + 1)}"
        taken.add(name.casefold())
        paths[file] = out / f"{name}.png"
    return paths
