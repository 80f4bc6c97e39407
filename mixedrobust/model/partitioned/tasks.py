"""Work on the partitions of a Dask frame. The only code that imports Dask, and only once given a frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import pandas as pd

from mixedrobust.errors import DataError
from mixedrobust.formula import Plan, Spec, TravellingContext

Reduction = TypeVar("Reduction")
Recipe = TypeVar("Recipe", Plan, Spec)

_FAN_IN = 4


def for_workers(recipe: Recipe) -> Recipe:
    """The plan or spec, with the caller's own functions fit to travel."""
    return replace(recipe, context=TravellingContext.of(recipe.context))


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


def fold(
    frame: Any,
    summarise: Callable[[pd.DataFrame], Reduction | None],
    merge: Callable[[list[Reduction]], Reduction],
) -> Reduction:
    """One summary of a frame that has rows, made and merged on the workers."""
    return merged(each_partition(frame, summarise), merge).compute()


def lazily(frame: Any, function: Callable[..., Any], like: Any, numbered: bool = False) -> Any:
    """A Dask series or frame with the columns of `like`. If `numbered`, the function also gets a number."""
    from dask import dataframe, delayed
    from dask.dataframe.dispatch import make_meta

    meta = like.set_axis(make_meta(frame).index)
    if not numbered:
        return frame.map_partitions(_run, _Job(function), meta=meta)
    # Dask would otherwise join partitions, and so renumber them, to suit each later use.
    frame, job = frame.optimize(), _shared(function)
    parts = [delayed(_run)(partition, job, number) for number, partition in enumerate(frame.to_delayed())]
    return dataframe.from_delayed(parts, meta, frame.divisions if frame.known_divisions else None)
