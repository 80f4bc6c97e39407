import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mixedrobust.errors import ModelError
from mixedrobust.parallel import run_tasks, seeds, serial_blas


def draws(sequences, **options):
    return run_tasks(lambda seed: np.random.default_rng(seed).random(), sequences, **options)


def test_answers_do_not_depend_on_the_workers():
    alone = draws(seeds(1, 50))
    assert len(set(alone)) == 50
    assert draws(seeds(1, 50), n_jobs=2) == alone
    assert draws(seeds(1, 5)) == alone[:5]
    assert draws([], n_jobs=2) == []


def test_seeds_are_numpys_children_and_can_be_asked_for_twice():
    root = np.random.SeedSequence(3)
    assert draws(seeds(root, 4)) == draws(seeds(root, 4)) == draws(np.random.SeedSequence(3).spawn(4))


def test_the_configured_backend_is_used():
    with joblib.parallel_config(backend="threading", n_jobs=2):
        threads = run_tasks(lambda _: threading.get_ident(), range(8))
    assert threading.get_ident() not in threads


def test_a_dask_cluster_is_used_without_n_jobs():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    loopback = {"host": "127.0.0.1", "protocol": "tcp"}
    with distributed.Client(**options, **loopback) as client, joblib.parallel_config(backend="dask"):
        answers = run_tasks(lambda i: (i, distributed.get_worker().address), range(40))
        (worker,) = client.nthreads()
    assert answers == [(i, worker) for i in range(40)]


def test_a_bar_shows_only_when_asked_for_or_watched(capsys):
    run_tasks(abs, range(3), label="Refits")
    assert capsys.readouterr().err == ""
    run_tasks(abs, range(3), label="Refits", progress=True)
    assert "3/3" in capsys.readouterr().err


def test_bad_options_are_named():
    with pytest.raises(ModelError, match="n_jobs"):
        run_tasks(abs, [1], n_jobs=0)
    with pytest.raises(ModelError, match="seed"):
        seeds(-1, 2)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_of_overlapping_fits_gives_blas_its_threads_back():
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


OUTLIVING = """
import threading
from mixedrobust.parallel import map_chunks, run_tasks

def late():
    threading.main_thread().join()
    print(map_chunks(abs, [-1, -2]), run_tasks(abs, [-3, -4], n_jobs=2))

threading.Thread(target=late).start()
"""


def test_a_thread_that_outlives_the_main_one_does_the_work_itself():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", OUTLIVING], env=environment, capture_output=True, text=True)
    assert done.stdout == "[1, 2] [3, 4]\n", done.stderr


def test_neighbours_of_one_kind_stay_together():
    with joblib.parallel_config(backend="threading", n_jobs=2):
        answers = run_tasks(lambda i: (i, threading.get_ident()), range(60), kind=lambda i: i < 45)
    assert [i for i, _ in answers] == list(range(60))
    assert len({thread for _, thread in answers[:45]}) == 1
