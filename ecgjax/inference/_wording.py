"""Predictions as text: a table for a few classes, and statements for many."""

import textwrap
from collections.abc import Sequence

from ecgjax._errors import some
from ecgjax._leads import LIMB_LEADS
from ecgjax.config._card import Card
from ecgjax.inference._answers import UNREADABLE, WITHHELD, Answer, shown_probabilities
from ecgjax.inference._withholding import CAUSES, voided_classes

_MAX_COLUMNS = 12
_WIDTH, _INDENT = 80, 13


def fits_a_table(card: Card) -> bool:
    return not card.statements and len(card.classes) <= _MAX_COLUMNS


def answer_table(results: Sequence[Answer]) -> list[list[str]]:
    """The table of predictions. An ensemble's adds each member's, in ensemble.json's order."""
    names = list(dict.fromkeys(name for result in results for name in result["probabilities"]))
    table = [["File", "Prediction", *names, "Members that agree", "Members"]]
    for result in results:
        votes = [member["prediction"] for member in result["members"]]
        shown = {} if result["prediction"] == UNREADABLE else shown_probabilities(result)
        probabilities = (f"{shown[name]:.3f}" if name in shown else "" for name in names)
        listed = ", ".join(vote or "none" for vote in votes)
        table.append(
            [
                result["file"],
                result["prediction"] or "none",
                *probabilities,
                _agreeing(result),
                listed,
            ]
        )
    return table if len(votes) > 1 else [row[:-2] for row in table]


def value_table(results: Sequence[Answer]) -> list[list[str]]:
    def cell(result: Answer, name: str) -> str:
        decision = result.get("decisions", {}).get(name)
        return f"{result['values'][name]:.4g}" + {True: " (positive)", False: " (negative)"}.get(
            decision, ""
        )

    names = results[0]["values"]
    return [["File", *names], *([r["file"], *(cell(r, name) for name in names)] for r in results)]


def answer_in_words(result: Answer, card: Card) -> str:
    shown, lines = shown_probabilities(result), [result["file"]]
    if result["prediction"] == UNREADABLE:
        return "\n".join([*lines, *_under("Answer", ["unreadable: it shows no heartbeats"])])
    causes = " and ".join(CAUSES[kind] for kind in result["voided_by"])
    verdict = _under("Recording", ["not acceptable"] * (not result["acceptable"]))
    if result["prediction"] == WITHHELD:
        return "\n".join([*lines, *_under("Answer", [f"withheld, as {causes}"]), *verdict])

    def line(name: str) -> str:
        code = f" ({name})" if name in card.statements else ""
        return f"{min(shown[name], 0.99):4.0%}  {card.text_of(name)}{code}"

    for group, names in card.groups.items():
        texts = [line(s["class"]) for s in result["statements"] if s["group"] == group]
        candidates = [name for name in names if name in shown]
        if not texts and candidates:
            likeliest = max(candidates, key=shown.__getitem__)
            near = f"; the likeliest is {card.text_of(likeliest)}, at {shown[likeliest]:.0%}"
            texts = [f"none{near * (shown[likeliest] >= 0.1)}"]
        lines += _under(group.capitalize() or "Answer", texts)
    if voided := voided_classes(card, result["voided_by"]):
        lines += _under("Withheld", [f"all but the rhythm, as {causes}"])
    if withheld := [name for name in result["withheld"] if name not in voided]:
        examples = some([card.text_of(name) for name in withheld], 3)
        lines += _under("Withheld", [f"what {_leads(result['leads'])} cannot show: {examples}"])
    if result["members"][1:]:
        lines += _under("Members", [f"{_agreeing(result)} agree"])
    return "\n".join([*lines, *verdict])


def _under(heading: str, texts: Sequence[str]) -> list[str]:
    lines = [line for text in texts for line in textwrap.wrap(text, _WIDTH - _INDENT)]
    return [f"  {'' if row else heading:{_INDENT - 3}} {line}" for row, line in enumerate(lines)]


def _leads(leads: Sequence[str]) -> str:
    if set(leads) == set(LIMB_LEADS):
        return "the limb leads"
    return f"lead{'s' * (len(leads) > 1)} {', '.join(leads)}"


def _agreeing(result: Answer) -> str:
    votes = [member["prediction"] for member in result["members"]]
    return f"{votes.count(result['prediction'])} of {len(votes)}"
