"""The note on lopsided residuals."""

import re

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.inference.diagnostics.lopsided import long_side

FORMULA = "y ~ x + (1|g)"


def sample(errors, seed=0, groups=40, rows=10):
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(rows)
    x = rng.exponential(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(size=groups)[g] + errors(rng, len(g))})


def note_of(fit):
    return next((note for note in fit.notes if "row-skew-t" in note), "")


LOPSIDED = sample(lambda rng, n: rng.exponential(20, n))


@pytest.mark.parametrize("df", [1, 3, 30])
def test_symmetric_tails_are_seldom_called_lopsided(df):
    rng = np.random.default_rng(df)
    assert np.mean([long_side(rng.standard_t(df, 300), []) != 0 for _ in range(500)]) <= 0.01


def test_wild_rows_that_tilt_a_normal_fit_raise_no_alarm():
    samples = (sample(lambda rng, n: rng.standard_cauchy(n), seed, 60) for seed in range(25))
    assert not any(note_of(mr.fit(FORMULA, data)) for data in samples)


@pytest.mark.parametrize(("response", "side"), [("y", "right"), ("I(-y)", "left")])
def test_normal_errors_are_told_the_side(response, side):
    note = note_of(mr.fit(f"{response} ~ x + (1|g)", LOPSIDED))
    assert f"long {side} tail" in note and "typical" not in note


def test_heavy_tails_are_told_how_far_the_mean_lies():
    fit = mr.fit(FORMULA, LOPSIDED, errors="row-t")
    gap = float(re.search(r"typical response, which lies about ([\d.]+) below the mean", note_of(fit))[1])
    assert gap == pytest.approx(LOPSIDED["y"].mean() - fit.predict(population=True).mean(), rel=0.03)


def test_the_cure_says_what_stands_in_its_way():
    assert "without correlation and reml" in note_of(
        mr.fit(FORMULA, LOPSIDED, reml=True, correlation=mr.AR(1))
    )


def test_a_deadline_does_not_hide_the_long_tail():
    assert note_of(mr.fit("censored(y, right=50) ~ x + (1|g)", LOPSIDED))


def test_many_groups_are_judged_on_a_share():
    assert note_of(mr.fit(FORMULA, sample(lambda rng, n: rng.exponential(2, n), groups=20_000, rows=5)))


def test_a_dask_fit_to_single_rows_has_the_note():
    frame = pytest.importorskip("dask.dataframe").from_pandas(LOPSIDED, npartitions=3)
    assert note_of(mr.fit(FORMULA, frame, errors="row-t")) == note_of(
        mr.fit(FORMULA, LOPSIDED, errors="row-t")
    )


def test_skewed_errors_have_no_such_note():
    assert not note_of(mr.fit(FORMULA, LOPSIDED, errors="row-skew-normal"))


def test_select_does_not_endorse_a_symmetric_winner_in_silence():
    selection = mr.select(FORMULA, LOPSIDED, families=["normal/normal", "normal/row-t"])
    assert "residuals are lopsided" in " ".join(str(selection).split())
