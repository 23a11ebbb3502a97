import json

from helpers import CPSC, LEADS, counts, write_challenge

import ecgjax


def test_bad_files_do_not_lose_the_others(cli, runs, unseen, tmp_path):
    good = sorted(unseen.glob("*.hea"))[0]
    short = write_challenge(tmp_path, "two_leads", counts(leads=2), leads=LEADS[:2])
    files = [tmp_path / "absent.hea", good, short]
    expected = ecgjax.load(runs[0]).predict(ecgjax.read_record(good))[0]

    result = cli("predict", runs[0], *files, "--json", code=2)
    absent, answer, lacking = json.loads(result.out)
    assert [item["file"] for item in (absent, answer, lacking)] == list(map(str, files))
    assert "no such file" in absent["error"]
    assert "missing" in lacking["error"]
    assert answer["prediction"] == CPSC[expected.argmax()]
    assert result.err.count("error: ") == 2
    assert "trained on simulated ECGs" in result.err

    row = cli("predict", runs[0], good).out.splitlines()[-1].split()
    assert row == [str(good), answer["prediction"], *(f"{p:.3f}" for p in expected)]
    assert "no such file" in cli.fails("predict", runs[0], files[0])
