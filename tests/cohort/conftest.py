import shutil
from types import SimpleNamespace

import pytest
from cohorts import STUDY, write_cohort

import ecgjax


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    recipe, records = write_cohort(tmp_path_factory.mktemp("cohort"))
    bare = shutil.copytree(records, records.with_name("bare"), ignore=lambda *_: ["labels.csv"])
    return SimpleNamespace(recipe=recipe, records=records, bare=bare)


@pytest.fixture(scope="session")
def study(tmp_path_factory, cohort):
    """One model of all four kinds of target, and its evaluation."""
    folder = tmp_path_factory.mktemp("study")
    predictor = ecgjax.train(cohort.recipe, cohort.records, folder / "run", STUDY)
    result = ecgjax.evaluate(predictor, out=folder / "report", sensitivity=0.9, by="recorded")
    return SimpleNamespace(predictor=predictor, result=result, report=folder / "report")
