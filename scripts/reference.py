"""Write docs/reference from the code, the recipes and the cards. A test checks that it is current.

    python scripts/reference.py

MkDocs makes the pages of the Python interface itself, from the docstrings.
"""

import ast
import dataclasses
import inspect
import itertools
import json
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

import typer
from model_sizes import sizes

import ecgjax
from ecgjax.cli._main import app
from ecgjax.config._card import Card
from ecgjax.config._cohort_keys import Target
from ecgjax.config._recipes import load_card, shipped
from ecgjax.config._schema import Config
from ecgjax.models._registry import _FAMILIES
from ecgjax.runs._shipped import NAMES
from ecgjax.web._api import PREFIX, ROUTES

ROOT = Path(__file__).parents[1]
FILES = {
    "Runs": "ecgjax/runs/_run.py",
    "Packed runs": "ecgjax/runs/_packs.py",
    "Plans": "ecgjax/planning/_plan.py",
    "Self-tests": "ecgjax/planning/_selftest.py",
    "Evaluations": "ecgjax/evaluation/_outputs.py",
    "Outcome predictions": "ecgjax/evaluation/cohort/_evaluate.py",
    "Outcome scores": "ecgjax/evaluation/cohort/_scores.py",
    "Cross-validations": "ecgjax/studies/_crossvalidation.py",
    "Answers": "ecgjax/inference/_answers.py",
    "Unfinished outputs": "ecgjax/io/_journal.py",
    "Sweeps": "ecgjax/studies/_sweep.py",
    "Lead studies": "ecgjax/studies/leads/_grid.py",
    "Ablations": "ecgjax/studies/_ablation.py",
    "Exports": "ecgjax/export/_description.py",
    "Analyses": "ecgjax/holter/_analysis_files.py",
}
METHODS = {
    "Thresholds": "ecgjax/metrics/_thresholds.py",
    "Calibration": "ecgjax/metrics/_calibration.py",
    "Operating points": "ecgjax/metrics/_operating_point.py",
    "The loss of several targets": "ecgjax/tasks/heads/_outcomes.py",
    "Hazards": "ecgjax/tasks/heads/_hazard.py",
    "Covariates": "ecgjax/tasks/_covariates.py",
    "The baseline": "ecgjax/tasks/_baseline.py",
    "Survival scores": "ecgjax/metrics/_survival.py",
    "Risk scores": "ecgjax/metrics/_risk.py",
    "Pretraining": "ecgjax/tasks/_self_supervised.py",
    "Scores of an encoder": "ecgjax/tasks/heads/_features.py",
    "Matching classes": "ecgjax/evaluation/_matching.py",
    "Attribution": "ecgjax/inference/_attribution.py",
    "R peaks": "ecgjax/measurement/_peaks.py",
    "VT and VF": "ecgjax/measurement/_ventricular.py",
    "Fibrillation": "ecgjax/measurement/_fibrillation.py",
    "Waves": "ecgjax/measurement/_waves.py",
    "Swapped arms": "ecgjax/measurement/_arms.py",
    "EC57": "ecgjax/metrics/_ec57.py",
    "Beats in context": "ecgjax/signal/_context.py",
    "Simulated rhythms": "ecgjax/data/beats/_splicing.py",
    "Classical denoisers": "ecgjax/signal/_classical.py",
    "The simulator": "ecgjax/simulate/_heart.py",
    "The convolution": "ecgjax/nn/conv/_layers.py",
    "Process tuning": "ecgjax/runtime/_heap.py",
    "Against PyTorch": "benchmarks/versus/__init__.py",
}


def table(head: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [list(head), ["---" for _ in head], *rows]
    return "\n".join(
        f"| {' | '.join(str(c).replace('|', '&#124;') for c in row)} |" for row in lines
    )


def documented(cls: type) -> tuple[str, dict[str, str]]:
    """A class's description, and that of each attribute."""
    text, _, listed = inspect.getdoc(cls).partition("Attributes:")
    pairs = re.findall(r"(?m)^ {4}([\w, ]+): (.*(?:\n {8}.*)*)", listed)
    return text.strip(), {
        n: " ".join(meaning.split()) for names, meaning in pairs for n in names.split(", ")
    }


def literal(value: Any) -> str:
    return "none" if value in (None, (), {}, "") else f"`{json.dumps(value)}`"


def keys(schema: Any, prefix: str = "") -> Iterator[str]:
    text, meanings = documented(schema)

    def default(field: Any) -> str:
        if field.is_required():
            return "required"
        value = field.get_default(call_default_factory=True)
        return "" if hasattr(value, "model_dump") else literal(value)

    fields = schema.model_fields.items()
    rows = [(f"`{prefix}{n}`", default(f), meanings[n]) for n, f in fields if n in meanings]
    yield from (text, table(["key", "default", "meaning"], rows))


def recipe_keys() -> Iterator[str]:
    yield "# Recipe keys"
    yield from keys(Config)
    for name, field in list(Config.model_fields.items())[1:]:
        yield f"## {name}"
        if name == "targets":
            yield from keys(Target, "targets.NAME.")
        else:
            yield from keys((*get_args(field.annotation), field.annotation)[0], f"{name}.")


def recipes() -> Iterator[str]:
    def comment(path: Path) -> str:
        lines = itertools.takewhile(lambda line: line[:1] == "#", path.read_text().splitlines())
        return " ".join(line[1:].strip() for line in lines)

    yield "# Recipes"
    yield table(["name", "what"], ((f"`{n}`", comment(p)) for n, p in shipped("configs").items()))


def cards() -> Iterator[str]:
    def row(name: str) -> list[object]:
        card = load_card(name)
        count = f"{'any' if card.multilabel else 'one'} of {len(card.classes) or 'the labels'}"
        count = f"{len(card.targets)} outcome(s)" if card.targets else count
        return [f"`{name}`", card.title, count, card.licence]

    yield from (
        "# Cards",
        table(["name", "database", "classes", "licence"], map(row, shipped("datasets"))),
    )
    yield "## Keys"
    yield from keys(Card)


def models() -> Iterator[str]:
    yield "# Models"
    yield (
        "`model.name` picks a preset. The options are recipe keys, and without `model.` they are "
        "the arguments of `ecgjax.models.create`. FLOPs are twice the multiply-adds of one forward "
        "pass on one example, with direct convolutions."
    )
    for family, presets in _FAMILIES.items():
        text, meanings = documented(family)
        yield from (f"## {family.__name__}", inspect.getdoc(sys.modules[family.__module__]), text)
        changes = {
            n: ", ".join(f"{k} {literal(v)}" for k, v in options.items())
            for n, options in presets.items()
        }
        head = ["preset", "input", "classes", "parameters", "MFLOPs", "differs in"]
        yield table(head, ([f"`{name}`", *sizes(name), changes[name]] for name in presets))
        fields = [
            f for f in dataclasses.fields(family) if f.name in meanings.keys() - {"num_classes"}
        ]
        rows = ((f"`model.{f.name}`", literal(f.default), meanings[f.name]) for f in fields)
        yield table(["key", "default", "meaning"], rows)


def commands(command: Any = None, name: str = "ecgjax") -> Iterator[str]:
    if command is None:
        yield "# Commands"
        command = typer.main.get_command(app)
    if inner := getattr(command, "commands", None):
        for subcommand in inner:
            yield from commands(inner[subcommand], f"{name} {subcommand}")
        return

    def row(option: Any) -> list[str]:
        is_flag = option.opts[0].startswith("-")
        spelt = f"{option.opts[0] if is_flag else ''} {option.metavar or ''}".strip()
        default = literal(option.default) if option.default else ""
        return [f"`{spelt}`", "required" if option.required else default, option.help or ""]

    yield from (f"## {name}", command.help)
    if command.params:
        yield table(["argument", "default", "meaning"], map(row, command.params))


def routes() -> Iterator[str]:
    def row(route: Any) -> list[str]:
        fields = [f"`{name}`" for shape in route.takes.values() for name in shape.model_fields]
        path = re.sub("<.*?>", "{id}", route.path)
        return [f"`{route.method} {path}`", inspect.getdoc(route.view), ", ".join(fields)]

    yield from ("# Routes", f"The server describes every field at `{PREFIX}/openapi.json`.")
    yield table(["route", "what", "fields"], map(row, ROUTES))


def from_modules(title: str, modules: dict[str, str]) -> Iterator[str]:
    yield f"# {title}"
    for heading, file in modules.items():
        yield from (f"## {heading}", ast.get_docstring(ast.parse((ROOT / file).read_text())))


def interface(name: str, module: Any) -> Iterator[str]:
    yield from (f"# {name}", inspect.getdoc(module))
    for member in module.__all__:
        if not inspect.ismodule(getattr(module, member)):
            yield f"::: {name}.{member}"


def pages() -> dict[Path, str]:
    made = {
        "commands": commands(),
        "keys": recipe_keys(),
        "recipes": recipes(),
        "cards": cards(),
        "models": models(),
        "routes": routes(),
        "files": from_modules("Files", FILES),
        "methods": from_modules("Methods", METHODS),
        "ecgjax": interface("ecgjax", ecgjax),
    }
    for name in ecgjax.__all__:
        if inspect.ismodule(module := getattr(ecgjax, name)):
            made[name + "_api"] = interface(f"ecgjax.{name}", module)
    texts = {name: "\n\n".join(filter(None, parts)) for name, parts in made.items()}
    for name in (*NAMES, "af_intervals", "swapped_arms"):
        texts[name] = (ROOT / f"ecgjax/pretrained/{name}/MODEL_CARD.md").read_text().strip()
    note = "<!-- Written by scripts/reference.py. Change the code that it reads. -->"
    return {
        ROOT / f"docs/reference/{name}.md": f"{note}\n\n{text}\n" for name, text in texts.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
