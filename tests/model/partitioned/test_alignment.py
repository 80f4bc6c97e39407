"""Lazy values reach their own rows, or a warning says that they may not."""

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.errors import DataWarning
from tests.model.partitioned.cases import DATA, on_workers

# Rows of one group are so far apart that a value on the wrong row cannot pass.
ROWS = DATA.assign(y=DATA["y"] + 100 * DATA["x"], g=DATA.index // 15, row=DATA.index)
ROWS = ROWS.sample(frac=1, random_state=0).reset_index(drop=True)
MODELS = {
    "triangles": ("y ~ x + (1|g)", {"errors": "t"}),
    "serial": ("y ~ x + (1|g)", {"correlation": mr.AR(1, "t")}),
    "censored": ("censored(y, left=-100) ~ x + (1|g)", {}),
    "row-t": ("y ~ x + (1|g)", {"errors": mr.StudentT(4, per="row")}),
}
LAZY = {
    "fitted": lambda fit, _: fit.fitted(),
    "population": lambda fit, _: fit.predict(population=True),
    "predict": lambda fit, frame: fit.predict(frame),
    "residuals": lambda fit, _: fit.residuals(),
    "standardized": lambda fit, _: fit.residuals("standardized"),
    "row_weights": lambda fit, _: fit.row_weights(),
    "imputed": lambda fit, _: fit.imputed(),
    "simulate": lambda fit, _: fit.simulate(2, seed=1)[1],
}


@pytest.fixture(autouse=True)
def without_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


def by_group(rows=ROWS):
    return dd.from_pandas(rows, npartitions=5).set_index("g", drop=False)


def assert_on_own_rows(joined, name, local):
    values = joined.set_index("row")["value"][ROWS["row"]]
    if name == "simulate":
        assert np.abs(values.to_numpy() - local.predict(population=True)).max() < 30
    else:
        np.testing.assert_allclose(values, LAZY[name](local, ROWS), atol=0.01)


@pytest.mark.parametrize(("model", "large"), [("triangles", False), ("serial", False), ("censored", True)])
def test_values_follow_their_rows_through_set_index(model, large):
    (formula, options), frame = MODELS[model], by_group()
    with on_workers(large):
        local, spread = (mr.fit(formula, data, **options) for data in (ROWS, frame))
    for name, ask in LAZY.items():
        with pytest.warns(DataWarning, match="another order each time"):
            joined = frame.assign(value=ask(spread, frame))
        assert_on_own_rows(joined.compute(), name, local)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: by_group().persist(),
        lambda: dd.from_pandas(ROWS, npartitions=5).set_index("row", drop=False),
        lambda: dd.from_pandas(ROWS, npartitions=5).shuffle("g"),
    ],
    ids=["persisted", "unique index", "unique labels"],
)
@pytest.mark.parametrize("model", ["triangles", "row-t"])
def test_the_cures_need_no_warning(prepare, model):
    (formula, options), frame = MODELS[model], prepare()
    local, spread = (mr.fit(formula, data, **options) for data in (ROWS, frame))
    for name in ("fitted", "row_weights", "simulate"):
        joined = frame.assign(value=LAZY[name](spread, frame))[["row", "value"]]
        assert_on_own_rows(joined.compute(), name, local)


def test_a_merge_numbers_its_rows_anew_and_is_warned_of():
    sizes = dd.from_pandas(pd.DataFrame({"g": range(24), "size": 15}), npartitions=4)
    frame = dd.from_pandas(ROWS, npartitions=5).merge(sizes, on="g", broadcast=False)
    with pytest.warns(DataWarning, match="another order each time"):
        mr.fit("y ~ x + (1|g)", frame).residuals()


def test_incomplete_and_repeated_rows_keep_their_values():
    rows = pd.concat([ROWS.assign(y=ROWS["y"].mask(ROWS["g"] < 8)), ROWS[:50]], ignore_index=True)
    formula, options = MODELS["row-t"]
    with pytest.warns(DataWarning):
        local, spread = (mr.fit(formula, data, **options).row_weights() for data in (rows, by_group(rows)))
    totals = spread.compute().groupby(level=0).sum()
    np.testing.assert_allclose(totals, local.groupby(rows["g"]).sum(), atol=0.01)


def test_row_order_is_not_taken_for_time_after_a_shuffle_without_a_word():
    with pytest.warns(DataWarning, match="takes row order for time"):
        mr.fit("y ~ x + (1|g)", by_group(), correlation=mr.AR(1))


@pytest.mark.parametrize(
    ("formula", "options"),
    [MODELS["censored"], ("y ~ x", {"correlation": mr.AR(1, "t", group="g")})],
    ids=["censored", "no effects"],
)
def test_pickling_a_graph_starts_no_work(formula, options):
    def refuse(*_, **__):
        raise AssertionError("A computation began.")

    frame = dd.from_pandas(ROWS, npartitions=3)
    with on_workers():
        fit = mr.fit(formula, frame, **options)
    for ask in LAZY.values():
        vars(fit._fit.model.parts).pop("_pooled_levels", None)
        lazy = ask(fit, frame)
        with dask.config.set(scheduler=refuse):
            assert cloudpickle.dumps(dict(lazy.__dask_graph__()))
