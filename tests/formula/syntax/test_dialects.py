"""A fit saved in format version 1 keeps the meaning that its formula had."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest

import mixedrobust as mr

FOLDER = Path(__file__).with_name("first_dialect")
RECORD = json.loads((FOLDER / "record.json").read_text())
DATA = mr.datasets.load("sleepstudy").head(50)


@pytest.mark.parametrize("name", RECORD)
def test_predictions_updates_and_copies_keep_the_old_meaning(name, tmp_path):
    old = mr.load(FOLDER / f"{name}.fit")
    old.update().save(tmp_path / "again")
    again = mr.load(tmp_path / "again")
    partitioned = old.update(data=dd.from_pandas(DATA, npartitions=2))
    for fit in (old, again, again.update(), pickle.loads(pickle.dumps(old)).update(), partitioned):
        assert fit.fixef().to_dict() == pytest.approx(RECORD[name]["fixef"], rel=1e-5)
        np.testing.assert_allclose(fit.predict(DATA), RECORD[name]["fitted"], rtol=1e-6)


def test_a_term_added_to_an_old_fit_has_rs_meaning():
    old = mr.load(FOLDER / "contrasts.fit")
    data = DATA.assign(z=5 * (DATA["Days"] % 3))
    fits = [old.update(f". ~ . + {term}", data=data) for term in ("I(5 * Days %% 3)", "z")]
    np.testing.assert_allclose(*(fit.fixef() for fit in fits))
