"""The second reading of the partitions: what the search for aliased columns and the checks need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.formula import checks
from mixedrobust.formula.learn import drop_aliased
from mixedrobust.formula.spec import Spec
from mixedrobust.triangles import triangle

_HASHES_KEPT = 4096


@dataclass(frozen=True, eq=False)
class Evidence:
    """For a spec with one grouping factor and all its columns.

    `triangles` are those of [X y], Z and D. `group_values` are the groups and their one response, or None
    once it is seen to vary in a group. `hashes` are the smallest of those of the cells of group and D.
    """

    extremes: Floats
    triangles: list[Floats]
    group_values: tuple[Ints, Floats] | None
    hashes: Ints

    @classmethod
    def of(cls, spec: Spec, partition: pd.DataFrame) -> "Evidence | None":
        design = spec.own_rows(partition)
        assert design.y is not None
        if not len(design.y):
            return None
        (factor,) = design.factors
        y = design.y if design.offset is None else design.y - design.offset
        triangles, hashes = [triangle(design.X, y[:, None]), triangle(factor.Z)], np.empty(0, np.uint64)
        if design.D is not None:
            triangles.append(triangle(design.D))
            cells = pd.DataFrame(design.D).assign(group=factor.codes)
            hashes = pd.util.hash_pandas_object(cells, index=False).to_numpy()
        return cls(_extremes(design.y), triangles, _one_each(factor.codes, y), _smallest(hashes))

    @classmethod
    def merge(cls, parts: Sequence["Evidence"]) -> "Evidence":
        values = [part.group_values for part in parts if part.group_values]
        return cls(
            _extremes(np.concatenate([part.extremes for part in parts])),
            [triangle(np.vstack(like)) for like in zip(*(part.triangles for part in parts), strict=True)],
            _one_each(*map(np.concatenate, zip(*values, strict=True))) if len(values) == len(parts) else None,
            _smallest(np.concatenate([part.hashes for part in parts])),
        )

    @property
    def n_cells(self) -> float:
        """Exact for few, and else within a few per cent (Bar-Yossef et al., 2002). Zero without D."""
        if len(self.hashes) < _HASHES_KEPT:
            return len(self.hashes)
        return (_HASHES_KEPT - 1) * 2.0**64 / float(self.hashes[-1])

    def checked(self, spec: Spec, n_rows: int) -> Spec:
        """The spec without its aliased columns, after the checks that `build_design` makes."""
        checks.check_varies(self.extremes, spec.response)
        checks.check_levels(spec.groupings[0], n_rows)
        with_response, Z, *D = self.triangles
        widths = [len(matrix.all_names) for matrix in spec.groupings[0].matrices]
        terms = np.split(Z, np.cumsum(widths)[:-1], axis=1)
        spec = drop_aliased(spec, [with_response[:-1, :-1], *map(triangle, terms), *D], n_rows)
        (grouping,) = spec.groupings
        checks.check_effect_count(grouping, n_rows)
        checks.check_response(spec, with_response, n_rows)
        if len(terms) > 1:
            kept = [m.aliasing.select(term) for m, term in zip(grouping.matrices, terms, strict=True)]
            checks.check_terms_differ(grouping, triangle(*kept), n_rows)
        checks.check_varies_within(spec, grouping, self.group_values is not None)
        return spec


def _extremes(y: Floats) -> Floats:
    return np.array([y.min(), y.max()])


def _one_each(codes: Ints, y: Floats) -> tuple[Ints, Floats] | None:
    if not checks.is_constant_within(y, codes):
        return None
    groups, first = np.unique(codes, return_index=True)
    return groups, y[first]


def _smallest(hashes: Ints) -> Ints:
    return np.unique(hashes)[:_HASHES_KEPT].copy()
