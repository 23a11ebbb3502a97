import os
import shutil
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from annotated_beats import write_database
from cohorts import STUDY, write_cohort
from easy_problems import Problems
from helpers import TINY
from servers import loaded

import ecgjax
from ecgjax.cli._main import run
from ecgjax.runs._members import write_members
from ecgjax.simulate._patients import simulate

# These train, or start a compiler for accelerators.
SLOW_FIXTURES = {"runs", "problems", "study", "offline", "served_as_shipped"}


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES.intersection(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _only_slow_tests_train(request, monkeypatch):
    def refuse(*_):
        pytest.fail("this test trains, so mark it slow")

    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("ecgjax.training._train.fit", refuse)


@pytest.fixture(scope="session", autouse=True)
def _cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECGJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real():
    if not os.environ.get("ECGJAX_TEST_DATA"):
        pytest.skip("set ECGJAX_TEST_DATA to the folder of real recordings")
    return Path(os.environ["ECGJAX_TEST_DATA"])


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """63 patients, seven of each class. Tests that change files work on a copy."""
    folder = tmp_path_factory.mktemp("simulated")
    simulate(folder, 63)
    return folder


@pytest.fixture(scope="session")
def unseen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unseen")
    simulate(folder, 18, seed=1)
    return folder


@pytest.fixture(scope="session")
def runs(tmp_path_factory, simulated):
    """Two members of one shape, and a third with its own shape and preprocessing."""
    changes = ([], ["seed=1"], ["model.widths=[6]", "preprocess.fs=125"])
    folders = [tmp_path_factory.mktemp("run") for _ in changes]
    for folder, settings in zip(folders, changes, strict=True):
        flags = [f"--set={setting}" for setting in settings]
        assert run(["train", *TINY, *flags, f"--data={simulated}", f"--out={folder}"]) == 0
    return folders


@pytest.fixture
def cli(capfd):
    """`cli(...)` must succeed. `cli.fails(...)` must give code 2 and one line, which it returns."""

    def call(*arguments, code=0):
        capfd.readouterr()
        returned = run([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        assert returned == code, err
        return SimpleNamespace(out=out, err=err)

    def fails(*arguments):
        result = call(*arguments, code=2)
        assert result.out == ""
        assert len(result.err.splitlines()) == 1, result.err
        return result.err

    call.fails = fails
    return call


@pytest.fixture(scope="session")
def annotated(tmp_path_factory):
    """Six one-minute recordings with their beats, and noise records in a folder beside them."""
    return write_database(tmp_path_factory.mktemp("annotated"))


@pytest.fixture(scope="session")
def problems(tmp_path_factory):
    return Problems(tmp_path_factory.mktemp("problems"))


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


@pytest.fixture(scope="session")
def ensemble(tmp_path_factory, runs):
    """The three runs as one folder."""
    folder = tmp_path_factory.mktemp("ensemble")
    write_members(folder, [shutil.copytree(r, folder / f"m{i}") for i, r in enumerate(runs)])
    return folder


@pytest.fixture(scope="session")
def served(ensemble):
    return loaded(ensemble)


@pytest.fixture(scope="session")
def served_as_shipped():
    return loaded()


@pytest.fixture(params=["sqlite", "mariadb", "mysql"])
def database(request, tmp_path):
    """The URL of an empty database. A server's has a default character set without Chinese."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/心电.db"
        return
    if not (server := os.environ.get(f"ECGJAX_TEST_{request.param.upper()}")):
        pytest.skip("run the tests under .ci/with-databases")
    name, url = f"test_{uuid.uuid4().hex}", sa.make_url(server).set(drivername="mysql+pymysql")
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name} CHARACTER SET latin1")
        yield f"{server}/{name}"
        connection.exec_driver_sql(f"DROP DATABASE {name}")
