"""The scores that both kinds of lead study put in results.csv."""

from collections.abc import Sequence

from ecgjax.metrics._classification import Scores

TITLES = {
    "macro_precision": "Precision",
    "macro_recall": "Recall",
    "macro_f1": "Macro F1",
    "macro_auc": "Macro AUC",
}


def score_head(classes: Sequence[str]) -> list[str]:
    return [
        "n",
        "accuracy",
        *TITLES,
        "macro_f1_low",
        "macro_f1_high",
        *(f"f1_{c}" for c in classes),
    ]


def score_cells(metrics: Scores | None, classes: Sequence[str]) -> list[object]:
    if not metrics:
        return [None] * len(score_head(classes))
    return [
        *(metrics[key] for key in ("n", "accuracy", *TITLES)),
        *(metrics["intervals"]["macro_f1"] or (None, None)),
        *(metrics["per_class"][name]["f1"] for name in classes),
    ]
