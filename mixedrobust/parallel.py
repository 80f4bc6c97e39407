"""Work on several cores: tasks on any joblib backend, threads over chunks of groups, and BLAS's threads."""

# joblib needs this module, which cannot be imported once the main thread has ended.
import concurrent.futures.process  # noqa: F401
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from itertools import groupby
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from mixedrobust.errors import ModelError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Enough batches to balance the load and move the bar, few enough that sending the function is cheap.
_BATCHES_PER_WORKER = 8
_SECONDS_BEFORE_BAR = 2.0
_LARGE_BLOCK = 1 << 24  # bytes; it is never written to
_MOST_THREADS = 8


def seeds(seed: int | np.random.SeedSequence | None, n: int) -> list[np.random.SeedSequence]:
    """`n` independent seeds, one for each task. The first ones are the same whatever `n` is."""
    if not isinstance(seed, np.random.SeedSequence | None) and not (isinstance(seed, Integral) and seed >= 0):
        raise ModelError(f"seed must be a whole number, zero or more, or None; got {seed!r}.")
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    # Unlike `spawn`, this leaves the root as it was, so asking twice gives the same seeds.
    return [np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, i)) for i in range(n)]


@contextmanager
def progress_bar(
    total: int | None, progress: bool | None, label: str = ""
) -> Iterator[Callable[..., object]]:
    """Yields a function that advances a bar, by one step or by a given number.

    With `progress=None` the bar appears only for long work on a terminal or in a notebook.
    """
    if not isinstance(progress, bool | np.bool_ | None):
        raise ModelError(f"progress must be True, False or None; got {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda steps=1: None
        return
    from tqdm import tqdm

    delay = 0 if progress else _SECONDS_BEFORE_BAR
    with tqdm(total=total, desc=label, delay=delay, leave=bool(progress)) as bar:
        yield bar.update


def run_tasks(
    function: Callable[[Item], Answer],
    items: Iterable[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
    kind: Callable[[Item], object] | None = None,
) -> list[Answer]:
    """`function` of each item, in order. Neighbours of one `kind` go to one worker.

    `n_jobs=None` follows `joblib.parallel_config`: one process outside it, the whole cluster with Dask.
    """
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for every core; got {n_jobs!r}.")
    tasks = list(items)
    backend, configured_jobs = joblib.parallel.get_active_backend()
    n_jobs = n_jobs or configured_jobs or backend.default_n_jobs
    answers: list[Answer] = []
    with progress_bar(len(tasks), progress, label) as advance:
        for batch in _finished_batches(function, tasks, n_jobs, backend, kind):
            answers += batch
            advance(len(batch))
    return answers


def _finished_batches(
    function: Callable[[Item], Answer],
    tasks: Sequence[Item],
    n_jobs: int,
    backend: Any,
    kind: Callable[[Item], object] | None,
) -> Iterable[list[Answer]]:
    """The answers in order, a batch at a time as each is done."""
    import joblib

    # Python starts no pool of workers once the main thread has ended.
    if n_jobs == 1 or not tasks or not threading.main_thread().is_alive():
        return ([function(task)] for task in tasks)
    if kind is None:
        size = math.ceil(len(tasks) / (_BATCHES_PER_WORKER * max(backend.effective_n_jobs(n_jobs), 1)))
        batches = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    else:
        batches = [list(alike) for _, alike in groupby(tasks, kind)]
    return_as = "generator" if backend.supports_return_generator else "list"
    return joblib.Parallel(n_jobs=n_jobs, batch_size=1, return_as=return_as)(
        joblib.delayed(_run_batch)(function, batch) for batch in batches
    )


def _run_batch(function: Callable[[Item], Answer], batch: Sequence[Item]) -> list[Answer]:
    return [function(task) for task in batch]


def map_chunks(function: Callable[[Item], Answer], chunks: Sequence[Item]) -> list[Answer]:
    """`function` of each chunk, in order, on threads: NumPy releases the interpreter's lock as it computes.

    Overflow at a wild trial point shows in the answer alone.
    """

    def quietly(chunk: Item) -> Answer:
        with np.errstate(all="ignore"):
            return function(chunk)

    _keep_freed_memory()
    if len(chunks) == 1 or _thread_count() == 1:
        return [quietly(chunk) for chunk in chunks]
    futures: list[Future[Answer]] = []
    try:
        # The pool takes no work once the main thread has ended, and this thread then does the rest.
        with suppress(RuntimeError):
            for chunk in chunks:
                futures.append(_pool(os.getpid()).submit(quietly, chunk))
        return [future.result() for future in futures] + [quietly(chunk) for chunk in chunks[len(futures) :]]
    finally:
        for future in futures:
            future.cancel()


@cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses freed memory instead of handing it back at once.

    Otherwise every temporary array of some size is paged in afresh, at several times the cost of filling it.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


def sum_chunks(function: Callable[[Item], tuple[Any, ...]], chunks: Sequence[Item]) -> tuple[Any, ...]:
    """Each part of the answers, summed over the chunks."""
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*map_chunks(function, chunks), strict=True))


def _thread_count() -> int:
    """How many threads to use: the cores that this process may run on, within a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # joblib and Dask set this in their workers, which already share the cores.
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(wanted) if wanted.isdigit() else _MOST_THREADS))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(_thread_count(), thread_name_prefix="mixedrobust")


def serial_blas(serial: bool = True) -> AbstractContextManager[Any]:
    """A context that keeps BLAS to one thread: its own only get in the way of small products inside ours."""
    return _BLAS_LIMIT.held() if serial else nullcontext()


class _BlasLimit:
    """The limit is the whole process's, so the first fit to start sets it and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []
        self._earlier: list[tuple[Any, int]] = []  # each library, with the threads that it had

    @contextmanager
    def held(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            if not self._holders:
                self._earlier = [(library, library.get_num_threads()) for library in _blas_libraries()]
                for library, _ in self._earlier:
                    library.set_num_threads(1)
            self._holders.append(thread)
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(thread)
                self._lift_if_free()

    def after_fork(self) -> None:
        """Forget the other threads: only the one that forked lives on, so they will never let go."""
        self._lock = threading.Lock()
        self._holders = [thread for thread in self._holders if thread == threading.get_ident()]
        self._lift_if_free()

    def _lift_if_free(self) -> None:
        while self._earlier and not self._holders:
            library, count = self._earlier.pop()
            library.set_num_threads(count)


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS_LIMIT.after_fork)
