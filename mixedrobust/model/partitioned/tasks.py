"""Work on the partitions of a Dask frame. Dask is imported only once there is one."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, MixedRobustError
from mixedrobust.formula import Plan, Spec, TravellingContext
from mixedrobust.parallel import serial_blas

Reduction = TypeVar("Reduction")
Recipe = TypeVar("Recipe", Plan, Spec)

_FAN_IN = 4


def for_workers(recipe: Recipe) -> Recipe:
    """The plan or spec, with its levels at hand and the caller's own functions fit to travel."""
    whole = recipe.with_fetched_levels() if isinstance(recipe, Spec) else recipe
    return replace(whole, context=TravellingContext.of(recipe.context))


@dataclass(frozen=True, eq=False)
class _Job:
    """A function of a partition, under a name that spares Dask from hashing all that it holds."""

    function: Callable[..., Any]
    name: str = field(default_factory=lambda: uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.name


def _run(partition: pd.DataFrame, job: _Job, *arguments: Any) -> Any:
    try:
        return job.function(partition, *arguments)
    except DataError as error:
        raise DataError(f"In one partition of the Dask frame: {error}") from None


def _shared(function: Callable[..., Any]) -> Any:
    """One node of the graph, so that each worker gets the function once."""
    from dask import delayed

    job = _Job(function)
    return delayed(job, name=f"job-{job.name}", traverse=False)


def each_partition(frame: Any, function: Callable[[pd.DataFrame], Any], nout: int | None = None) -> list[Any]:
    """The function's delayed value on each partition."""
    from dask import delayed

    job, run = _shared(function), delayed(_run, nout=nout)
    return [run(partition, job) for partition in frame.to_delayed()]


def merged(parts: Sequence[Any], merge: Callable[[list[Any]], Any]) -> Any:
    """Delayed parts merged in a tree, in their order. Those that turn out to be None are left out."""
    from dask import delayed

    step = delayed(partial(_merge_present, merge), name=f"merge-{uuid4().hex}", traverse=False)
    while len(parts) > 1:
        parts = [step(*parts[first : first + _FAN_IN]) for first in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _merge_present(merge: Callable[[list[Any]], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return merge(present) if len(present) > 1 else next(iter(present), None)


def computed(parts: Sequence[Any]) -> list[Any]:
    from dask.base import compute

    return list(compute(*parts))


def reduce_partitions(
    frame: Any,
    summarise: Callable[[pd.DataFrame], Reduction | None],
    merge: Callable[[list[Reduction]], Reduction],
) -> Reduction:
    """One summary of a frame that has rows, made and merged on the workers."""
    return merged(each_partition(frame, summarise), merge).compute()


def map_partitions(frame: Any, function: Callable[[pd.DataFrame], Any], like: Any) -> Any:
    """A Dask series or frame with the columns of `like`."""
    return frame.map_partitions(_run, _Job(function), meta=meta_of(frame, like))


def each_numbered(partitions: Sequence[Any], function: Callable[[pd.DataFrame, int], Any]) -> list[Any]:
    """The function's delayed value on each delayed partition and its number."""
    job = _shared(function)
    return [delay(_run, partition, job, number) for number, partition in enumerate(partitions)]


def meta_of(frame: Any, like: Any) -> Any:
    """The empty series or frame `like`, with the frame's type of index."""
    from dask.dataframe.dispatch import make_meta

    return like.set_axis(make_meta(frame).index)


def is_shuffled(frame: Any) -> bool:
    """Whether each reading runs a shuffle again. Dask tells that only by the names of its steps."""
    steps = (type(step).__name__ for step in frame.optimize(fuse=False).expr.walk())
    return any("Shuffle" in name or "P2P" in name for name in steps)


def delay(function: Callable[..., Any], *arguments: Any, nout: int | None = None) -> Any:
    from dask import delayed

    return delayed(function, nout=nout, pure=False)(*arguments)


class Persisted:
    """Delayed values that the workers keep. The scheduler makes those of a lost worker again.

    So does this, from their `recipes`, if their cluster was restarted or has given way to another scheduler.
    """

    def __init__(self, recipes: Sequence[Any], shortcuts: Sequence[Any] | None = None) -> None:
        """`shortcuts` give the same values from others that the workers hold now."""
        self._recipes = recipes
        self._persist(shortcuts or recipes)

    def __len__(self) -> int:
        return len(self._recipes)

    def _persist(self, values: Sequence[Any]) -> None:
        from dask.base import get_scheduler, persist

        self._scheduler, self._values = get_scheduler(), persist(*values, optimize_graph=False)
        self._futures = []
        if self._on_cluster:
            from distributed import futures_of

            self._futures = futures_of(self._values)

    @property
    def _on_cluster(self) -> bool:
        """A cluster's scheduler is a method of its client."""
        return hasattr(getattr(self._scheduler, "__self__", None), "futures")

    @property
    def values(self) -> Sequence[Any]:
        from dask.base import get_scheduler

        if get_scheduler() != self._scheduler or self._cancelled:
            self._persist(self._recipes)
        return self._values

    @property
    def _cancelled(self) -> bool:
        return any(future.cancelled() for future in self._futures)

    def mapped(self, function: Callable[[int, Any], Any], numbers: Sequence[int]) -> "Persisted":
        """What the function makes of some of the values and their numbers, kept in their stead."""
        job = _shared(function)
        both = ([delay(_part, job, n, values[n]) for n in numbers] for values in (self._recipes, self.values))
        return Persisted(*both)

    def lazily(self, function: Callable[[Any], Any]) -> list[Any]:
        """From the recipes, so that the answers outlive the cluster as the frame does."""
        job = _shared(function)
        return [delay(_apply, job, recipe) for recipe in self._recipes]

    def each(self, function: Callable[[Any], Reduction]) -> list[Reduction]:
        from dask.base import compute

        job = _Job(function)

        def run() -> Sequence[Any]:
            return compute(*(delay(_quietly, job, value) for value in self.values), optimize_graph=False)

        try:
            answers = run()
        except CancelledError:  # the cluster was restarted meanwhile
            answers = run()
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return list(answers)


def _apply(job: _Job, *arguments: Any) -> Any:
    return job.function(*arguments)


def _part(job: _Job, number: int, value: Any) -> Any:
    """A name of its own shows the kept values on Dask's dashboard."""
    return job.function(number, value)


def _quietly(job: _Job, value: Any) -> Any:
    """A wild trial point is no failure for a worker to log, so its error goes back as an answer."""
    try:
        with np.errstate(all="ignore"), serial_blas():
            return job.function(value)
    except (np.linalg.LinAlgError, MixedRobustError) as error:
        return error
