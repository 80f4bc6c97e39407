"""The user's choice of a method of inference, and the clusters that it treats as independent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.formula import complete_rows, factorize
from mixedrobust.model import Model
from mixedrobust.problem.clusters import is_nested


@dataclass(frozen=True, eq=False)
class Clustering:
    """A column or a factor by name, and the level of each of the sample's rows."""

    name: str
    codes: Ints

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True, eq=False)
class Inference:
    """A method as it was asked for. Without a `clustering`, the model's own groups decide."""

    method: str = "auto"
    clustering: Clustering | None = None


def dependent_sets(model: Model) -> list[Clustering]:
    """Each way in which the model ties rows together. A Dask frame's groups are fetched for it."""
    groupings = zip(model.design.all_factors, model.fetch().sample.all_groupings, strict=True)
    return [Clustering(factor.name, grouping.codes) for factor, grouping in groupings]


def outermost(model: Model) -> Clustering | None:
    """The grouping that holds all others, or single rows if there is none. Crossed factors have none."""
    sets = dependent_sets(model)
    if not sets:
        return Clustering("row", np.arange(len(model.sample.y)))
    return None if model.outline.outermost is None else sets[model.outline.outermost]


def clustering_of(model: Model, chosen: Clustering | None) -> Clustering:
    """The chosen clusters, or the default ones. An error names any factor that crosses them."""
    sets = dependent_sets(model)
    clustering = chosen or outermost(model) or min(sets, key=lambda each: each.count)
    for each in sets:
        if not is_nested(each.codes, clustering.codes):
            raise ModelError(
                f"{each.name} crosses the clusters of {clustering.name}: some of its levels lie in several "
                "of them, so the clusters are not independent. Name a column that holds whole levels of "
                "every factor as cluster, or use a method that needs no clusters."
            )
    if clustering.count < 2:
        raise ModelError(f"{clustering.name} has one level in these rows, and clusters must be two or more.")
    return clustering


def read_clustering(model: Model, name: object, data: Any) -> Clustering:
    """The clusters that a name stands for. `data` is the table of the model, if it is still there."""
    if not isinstance(name, str):
        raise ModelError(f"cluster must be the name of a column; got {type(name).__name__}.")
    if name in (factor.name for factor in model.design.all_factors):
        return next(each for each in dependent_sets(model) if each.name == name)
    model.require_rows(f"cluster={name!r}, which is not the grouping factor,")
    design = model.design
    if name in design.frame:
        return Clustering(name, factorize(design.frame[name], name)[0])
    if data is None:
        raise DataError(
            f"A saved fit keeps only the columns that it used, and {name!r} is not one. "
            f"Fit again with update(data=data, cluster={name!r})."
        )
    rows = complete_rows(data, [name])
    if lacking := int(np.isin(design.positions, rows.positions, invert=True).sum()):
        raise DataError(
            f"cluster={name!r} is missing in {lacking:,} of the fitted rows. Fill it in, or drop those rows."
        )
    column = rows.frame[name].iloc[np.searchsorted(rows.positions, design.positions)]
    return Clustering(name, factorize(column, name)[0])
