"""Threads over chunks of groups. NumPy releases the interpreter's lock while it computes."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_THREADS = 8


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # joblib and Dask set this in their workers, which already share the cores.
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(wanted) if wanted.isdigit() else _MOST_THREADS))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(_thread_count(), thread_name_prefix="mixedrobust")


def map_chunks(function: Callable[[Item], Answer], chunks: Sequence[Item]) -> list[Answer]:
    """`function` of each chunk, in order. Overflow at a wild trial point shows in the answer alone."""

    def quietly(chunk: Item) -> Answer:
        with np.errstate(all="ignore"):
            return function(chunk)

    if len(chunks) == 1 or _thread_count() == 1:
        return [quietly(chunk) for chunk in chunks]
    return list(_pool(os.getpid()).map(quietly, chunks))


def sum_chunks(function: Callable[[Item], tuple[Any, ...]], chunks: Sequence[Item]) -> tuple[Any, ...]:
    """Each part of the answers, summed over the chunks."""
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*map_chunks(function, chunks), strict=True))


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas(serial: bool = True) -> AbstractContextManager[Any]:
    """BLAS's own threads only get in the way of small products inside ours."""
    return _libraries().limit(limits=1, user_api="blas") if serial else nullcontext()
