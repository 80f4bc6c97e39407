"""Marginal means that weigh the other factors by their shares of the rows."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import mixedrobust as mr

R = json.loads(Path(__file__).with_name("transformed_references.json").read_text("utf-8"))["weights"]
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
PUPS = mr.datasets.load("ratpup")
ROW = np.arange(1, len(PUPS) + 1)
PUPS = PUPS.assign(big=PUPS["Lsize"] > 13, third=(ROW % 3 == 0) & (PUPS["weight"] > 5.5) | (ROW % 7 == 0))
QUESTIONS = {
    "three_others": {"by": "Treatment"},
    "within": {"by": "sex", "within": "Treatment"},
    "kept": {"by": "sex", "at": {"Treatment": ["Control", "Low"]}},
    "kept_in_by": {"by": "Treatment", "at": {"Treatment": ["Control", "Low"]}},
    "listed_covariate": {"by": "sex", "at": {"Lsize": [8, 10, 17]}},
}


@cache
def rich():
    return mr.fit("weight ~ Treatment*sex*third + big*sex + Lsize*sex + (1|Litter)", PUPS, reml=True)


@pytest.mark.parametrize("name", QUESTIONS)
def test_means_are_those_of_emmeans(name):
    table = rich().marginal_means(**QUESTIONS[name], weights="proportional")
    np.testing.assert_allclose(table[COLUMNS], np.array(R[name])[:, :4], rtol=1e-4)
    assert "by their shares of the rows" in " ".join(table.attrs["notes"])


def test_slopes_are_those_of_emmeans():
    table = rich().marginal_slopes("Lsize", "Treatment", weights="proportional")
    np.testing.assert_allclose(table[COLUMNS], np.array(R["slopes"])[:, :4], rtol=1e-4)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "Treatment * cut(Lsize, c(0, 9, 20))",
        "I(Lsize > 9) * third + Lsize + offset(zero_one)",
        "factor(Lsize) + zero_one",
    ],
)
def test_a_mean_is_that_of_the_rows_predictions(terms, lazy):
    data = PUPS.assign(zero_one=PUPS["third"].astype(int))
    table = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3) if lazy else data
    fit = mr.fit(f"weight ~ sex + {terms} + (1|Litter)", table)
    expected = [fit.predict(data.assign(sex=sex), population=True).mean() for sex in ("Female", "Male")]
    np.testing.assert_allclose(fit.marginal_means("sex", weights="proportional")["estimate"], expected)


def test_other_weights_are_refused():
    with pytest.raises(mr.ModelError, match="proportional"):
        rich().marginal_means("sex", weights="cells")
