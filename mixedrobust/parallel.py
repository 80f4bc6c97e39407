"""Independent tasks on any joblib backend, with seeds that do not depend on the number of workers."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from mixedrobust.errors import ModelError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Enough batches to balance the load and move the bar, few enough that sending the function is cheap.
_BATCHES_PER_WORKER = 8
_SECONDS_BEFORE_BAR = 2.0


def seeds(seed: int | np.random.SeedSequence | None, n: int) -> list[np.random.SeedSequence]:
    """`n` independent seeds, one for each task. The first ones are the same whatever `n` is."""
    if not isinstance(seed, np.random.SeedSequence | None) and not (isinstance(seed, Integral) and seed >= 0):
        raise ModelError(f"seed must be a whole number, zero or more, or None; got {seed!r}.")
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    # Unlike `spawn`, this leaves the root as it was, so asking twice gives the same seeds.
    return [np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, i)) for i in range(n)]


def progress_bar(total: int | None, progress: bool | None, label: str = "") -> Any:
    """A tqdm bar. With `progress=None` it appears only for long work on a terminal or in a notebook."""
    from tqdm import tqdm

    if progress is not None:
        if not isinstance(progress, bool | np.bool_):
            raise ModelError(f"progress must be True, False or None; got {progress!r}.")
        return tqdm(total=total, desc=label, disable=not progress)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, disable=not watched, delay=_SECONDS_BEFORE_BAR, leave=False)


def run_tasks(
    function: Callable[[Item], Answer],
    items: Iterable[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[Answer]:
    """`function` of each item, in order.

    `n_jobs=None` follows `joblib.parallel_config`: one process outside it, the whole cluster with Dask.
    """
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for every core; got {n_jobs!r}.")
    tasks = list(items)
    backend, configured = joblib.parallel.get_active_backend()
    n_jobs = n_jobs or configured or backend.default_n_jobs
    answers: list[Answer] = []
    with progress_bar(len(tasks), progress, label) as bar:
        for batch in _finished_batches(function, tasks, n_jobs, backend):
            answers += batch
            bar.update(len(batch))
    return answers


def _finished_batches(
    function: Callable[[Item], Answer], tasks: Sequence[Item], n_jobs: int, backend: Any
) -> Iterable[list[Answer]]:
    import joblib

    if n_jobs == 1 or not tasks:
        return ([function(task)] for task in tasks)
    size = math.ceil(len(tasks) / (_BATCHES_PER_WORKER * max(backend.effective_n_jobs(n_jobs), 1)))
    return_as = "generator" if backend.supports_return_generator else "list"
    return joblib.Parallel(n_jobs=n_jobs, batch_size=1, return_as=return_as)(
        joblib.delayed(_run_batch)(function, tasks[start : start + size])
        for start in range(0, len(tasks), size)
    )


def _run_batch(function: Callable[[Item], Answer], batch: Sequence[Item]) -> list[Answer]:
    return [function(task) for task in batch]
