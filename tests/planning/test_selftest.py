import json

import pytest

from ecgjax.config._recipes import load_recipe
from ecgjax.models._registry import _FAMILIES
from ecgjax.planning import _selftest
from ecgjax.runs._run import build_model


def test_every_family_has_a_check():
    built = {
        name: type(build_model(*load_recipe(*recipe))).__name__
        for name, recipe in _selftest.FAMILIES.items()
    }
    assert built == {family.__name__: family.__name__ for family in _FAMILIES}


@pytest.mark.slow
def test_a_sound_machine_passes(cli, monkeypatch):
    monkeypatch.setattr(_selftest, "_TIMED_S", 0.01)
    names = ["CompactCNN", "devices", "augmentation", "resume"]
    result = json.loads(cli("selftest", "--json", *(f"--only={name}" for name in names)).out)
    assert {check["name"]: check["status"] for check in result["checks"]} == dict.fromkeys(
        names, "passed"
    )
    assert result["checks"][0]["examples_per_s"] > 0
    assert result["checks"][-1]["detail"] == "bit for bit"
    assert "no such check" in cli.fails("selftest", "--only=resum")


@pytest.mark.slow
def test_a_wrong_kernel_fails_and_a_crash_stops_no_other_check(cli, monkeypatch):
    in_form = _selftest._Step.in_form

    def wrong(step, platform):
        right, gain = in_form(step, platform), 1 if platform == "cpu" else 1.1
        return lambda state, batch, knobs: right(
            state, batch | {"signal": batch["signal"] * gain}, knobs
        )

    monkeypatch.setattr(_selftest._Step, "in_form", wrong)
    monkeypatch.setattr(_selftest, "_TIMED_S", 0.01)
    monkeypatch.setattr(_selftest, "_devices", lambda: 1 / 0)
    said = cli("selftest", "--only=devices", "--only=MLPDenoiser", code=1).out
    assert "ZeroDivisionError" in said
    assert said.endswith("Failed: devices, MLPDenoiser.\n")
