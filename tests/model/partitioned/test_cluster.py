"""Fits and refits on a real cluster of worker processes on this machine."""

import os
from contextlib import contextmanager
from itertools import count

import dask
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import mixedrobust as mr
from mixedrobust.model.partitioned.tasks import Persisted
from tests.model.partitioned.cases import DATA, FORMULA, assert_same_fit, both, on_workers, split


@contextmanager
def two_workers():
    settings = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module", autouse=True)
def client():
    with two_workers() as client:
        yield client


@pytest.fixture
def fresh_client():
    """A worker that an earlier test has killed does not always come back."""
    with two_workers() as client:
        yield client


def test_rows_are_read_by_the_workers_alone():
    here = os.getpid()

    def away_from_client(rows):
        assert os.getpid() != here
        return rows

    def halved(column):
        return column / 2

    formula, frame = (
        "y ~ halved(t) + scale(x) + (t|id)",
        split().map_partitions(away_from_client, meta=split()),
    )
    local, spread = mr.fit(formula, DATA, errors="t"), mr.fit(formula, frame, errors="t")
    assert_same_fit(local, spread)
    np.testing.assert_allclose(spread.fitted().compute().sort_index(), local.fitted(), atol=1e-4)


def test_refits_run_through_joblib(client):
    local, spread = both()
    families = ["normal/normal", "normal/t"]
    expected = spread.bootstrap(4, seed=2).estimates, mr.select(FORMULA, DATA, families=families).table
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(spread.bootstrap(4, seed=2).estimates, expected[0], rtol=1e-6)
        influence = spread.influence()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
        pd.testing.assert_frame_equal(mr.select(FORMULA, split(), families=families).table, expected[1])
    np.testing.assert_allclose(influence, local.influence(), atol=1e-4)


def test_a_fit_outlives_restarts_of_the_cluster(client):
    formula, structure = "y ~ t + (1|id)", mr.AR(1, "t")
    local = mr.fit(formula, DATA, correlation=structure)
    with on_workers():
        spread = mr.fit(formula, split(), correlation=structure)
    lazy = spread.residuals("standardized")
    client.restart()
    np.testing.assert_allclose(lazy.compute().sort_index(), local.residuals("standardized"), atol=1e-3)
    assert_same_fit(local, spread)


def test_a_worker_lost_in_mid_run_changes_nothing(tmp_path):
    readings, lost = tmp_path / "readings", tmp_path / "lost"

    def fatal_once(rows):
        # In the third and last reading, when the workers hold other partitions' triangles.
        with readings.open("a") as file:
            file.write(".")
        if readings.stat().st_size >= 17:
            try:
                lost.touch(exist_ok=False)
            except FileExistsError:
                return rows
            os._exit(1)
        return rows

    spread = mr.fit(FORMULA, split().map_partitions(fatal_once, meta=split()))
    assert lost.exists() and readings.stat().st_size > 18
    assert_same_fit(mr.fit(FORMULA, DATA), spread)


def test_a_worker_lost_with_its_parts_changes_nothing_and_nor_does_leaving_the_cluster(
    fresh_client, monkeypatch
):
    client, each, rounds, killed = fresh_client, Persisted.each, count(), []

    def fatal_once(kept, function):
        if next(rounds) == 12:  # in the search
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            killed.append(client.run(os.getpid)[holder])
            psutil.Process(killed[0]).kill()
        return each(kept, function)

    monkeypatch.setattr(Persisted, "each", fatal_once)
    formula, structure = "y ~ t + (1|id)", mr.AR(1, "t")
    with on_workers():
        spread = mr.fit(formula, split(), correlation=structure)
    assert killed and killed[0] not in client.run(os.getpid).values()
    with dask.config.set(scheduler="synchronous"):
        assert_same_fit(mr.fit(formula, DATA, correlation=structure), spread)
