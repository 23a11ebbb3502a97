"""EchoNext and CODE-15's mortality, on files of their layouts."""

import h5py
import numpy as np
import pandas as pd

import ecgjax
from ecgjax.config._recipes import load_card, load_recipe
from ecgjax.io._record import fingerprint
from ecgjax.tasks._setup import set_up


def study_of(folder, card):
    return set_up(*load_recipe("cohort", {"data.card": card}), [folder])


def test_echonexts_rows_are_in_the_order_of_each_splits_array(tmp_path):
    rng, card = np.random.default_rng(0), load_card("echonext")
    splits = rng.permutation(np.repeat(["train", "val", "test", "no_split"], [14, 3, 3, 2]))
    signals = rng.normal(size=(22, 1, 2500, 12))
    table = pd.DataFrame(
        {"ecg_key": rng.integers(10**9, size=22), "patient_key": np.arange(22) + 7}
    )
    table = table.assign(
        age_at_ecg=rng.integers(20, 90, 22), sex=rng.choice(["male", "female"], 22)
    )
    table = table.assign(**{name: rng.normal(100, 9, 22) for name in card.covariates.columns[2:]})
    table = table.assign(split=splits, **{name: rng.permutation(22) % 2 for name in card.targets})
    table.to_csv(tmp_path / "EchoNext_metadata_100k.csv")
    for split in set(splits):
        np.save(tmp_path / f"EchoNext_{split}_waveforms.npy", signals[splits == split])
        np.save(tmp_path / f"EchoNext_{split}_tabular_features.npy", np.ones((9, 7)))

    parts, left_out, *_ = study_of(tmp_path, "echonext").division
    assert ([len(x) for x in (parts.train, parts.validation, parts.test)], len(left_out)) == (
        [14, 3, 3],
        2,
    )
    for member, (row, facts) in zip(parts.test, table[splits == "test"].iterrows(), strict=True):
        record = ecgjax.read_record(tmp_path / member.id)
        np.testing.assert_allclose(record.signal, signals[row, 0], rtol=1e-6)
        assert (record.fs, record.age, fingerprint(record)) == (
            250,
            facts.age_at_ecg,
            member.fingerprint,
        )
        assert member.values == tuple(facts[[*card.targets]]) and member.patient == str(row + 7)
        assert member.covariates[:3] == (facts.age_at_ecg, facts.sex, facts.ventricular_rate)


def test_code15s_deaths_may_be_blank(tmp_path):
    rng, ids = np.random.default_rng(0), np.arange(30) * 11 + 5
    with h5py.File(tmp_path / "exams_part0.hdf5", "w") as file:
        file["exam_id"], file["tracings"] = ids, rng.normal(0, 0.3, (30, 4096, 12)).astype("f")
    table = pd.DataFrame({"exam_id": ids, "age": ids % 50 + 30, "is_male": ids % 2 == 0})
    table = table.assign(
        nn_predicted_age=50.5, AF=False, patient_id=ids + 1, trace_file="exams_part0.hdf5"
    )
    table = table.assign(
        death=[True, False, False, None, True] * 6, timey=rng.uniform(0, 8, 30).round(4)
    )
    table.loc[table.death.isna(), "timey"] = None
    table.to_csv(tmp_path / "exams.csv", index=False)

    parts, left_out, *_ = study_of(tmp_path, "code15_mortality").division
    assert [item.record for item in left_out] == [*map(str, ids[3::5])]
    for member in parts.train:
        row = table.set_index("exam_id").loc[int(member.id)]
        assert member.values == (row.death, row.timey)
        assert member.covariates == (row.age, "male" if row.is_male else "female")
