"""A free covariance over occasions: C = SLL'S, where LL' is a correlation matrix and S is diagonal.

Row j of L is built from the partial correlations z of occasion j with each earlier one, given those before:

    L[j, k] = z[j, k] Π_{l<k} √(1 − z[j, l]²),      z = tanh(raw),      z[j, j] = 1

so every `raw` gives a positive definite matrix. The logs of S add up to zero, which leaves their mean to σ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from mixedrobust.arguments import check_flag
from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.correlation.patterns import Patterned
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import RAW_LIMIT, Correlation, RawRange
from mixedrobust.laws.terms import Term
from mixedrobust.laws.tolerances import DETERMINED_OCCASION

_MOST_OCCASIONS = 50
_LOG_SCALE_LIMIT = 20.0
_SIMPLER = "Use Toeplitz or AR, which have fewer parameters, or merge or leave out visits."


class _Factors(NamedTuple):
    """The pieces of C."""

    L: Floats
    remainders: Floats  # the products in front of each z
    scales: Floats  # the diagonal of S


@dataclass(frozen=True, repr=False)
class Unstructured(Patterned):
    """Errors with a free correlation for each pair of occasions, and a free variance for each occasion.

    `phi` holds the correlations, those of the first occasion first. `fit.error_cov()` gives the matrix.

    Args:
        time: The column of occasions: numbers, dates, durations, categories or text.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.
        variances: If false, all occasions share one variance.

    Examples:
        >>> import mixedrobust as mr
        >>> structure = mr.Unstructured("age", group="Subject")
        >>> teeth = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age*Sex", teeth, correlation=structure, reml=True)
        >>> fit.error_cov().loc[8].round(1).tolist()
        [5.4, 2.7, 3.8, 2.7]
    """

    _ordered, _free_by_occasion = False, True
    time: str
    group: str | None = field(default=None, repr=False)
    variances: bool = field(default=True, repr=False)
    _occasions: tuple[float, ...] = field(default=(), kw_only=True, compare=False)
    _labels: tuple[str, ...] = field(default=(), kw_only=True, compare=False)

    def __post_init__(self) -> None:
        self._require_time()
        super().__post_init__()
        check_flag("variances", self.variances)

    def _learn(self, schedule: Schedule) -> Self:
        occasions = np.unique(schedule.time)
        if len(occasions) > _MOST_OCCASIONS:
            raise DataError(
                f"`{self.time}` has {len(occasions):,} distinct values, and Unstructured takes at most "
                f"{_MOST_OCCASIONS} occasions. Name the column of planned visits, or use ContinuousAR."
            )
        labels = tuple(schedule.label(occasions))
        ready = replace(self, _occasions=tuple(occasions), _labels=labels)
        seen = ready._by_occasion(schedule, np.ones(len(schedule.time)))
        together = seen.T @ seen
        if len(never := np.argwhere(together == 0)):
            raise DataError(
                f"No group has rows at both {self.time} = {labels[never[0, 0]]} and "
                f"{labels[never[0, 1]]}, so "
                f"Unstructured cannot estimate their correlation. {_SIMPLER}"
            )
        # An occasion's few rows are fitted exactly by a mean and by the occasions that always come with it.
        counts = np.diag(together)
        companions = (together == counts[:, None]).sum(1)
        if self.variances and len(short := np.flatnonzero(counts <= companions)):
            j = short[np.argmin(counts[short])]
            raise ModelError(
                f"Only {counts[j]:.0f} of the groups have a row at {self.time} = {labels[j]}, and "
                f"Unstructured needs more than {companions[j]} to estimate its variance "
                f"and correlations. {_SIMPLER}"
            )
        return ready

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        return np.isin(times, self._occasions)

    def _own_times(self) -> tuple[float, ...]:
        return self._occasions

    def _check_times(self, schedule: Schedule) -> None:
        if len(unknown := schedule.time[~np.isin(schedule.time, self._occasions)]):
            raise DataError(
                f"The fit saw no row at {self.time} = {schedule.label(unknown[:1])[0]}, so Unstructured "
                f"has no covariance for it. Its occasions are {', '.join(self._labels)}."
            )

    def _check_estimate(self, raw: Floats, converged: bool) -> None:
        L, _, scales = self._factors(raw)
        own_sd, (_, lower, upper) = np.diag(L) * scales / scales.max(), self._range()
        if np.any((raw <= lower) | (raw >= upper)) or (not converged and own_sd.min() < DETERMINED_OCCASION):
            raise ModelError(
                f"The data cannot support the {len(raw) + 1} parameters of Unstructured: the rows at "
                f"{self.time} = {self._labels[np.argmin(own_sd)]} can be fitted exactly from the fixed "
                f"effects and the other visits, so the likelihood has no maximum. {_SIMPLER}"
            )

    def _places(self, times: Floats) -> Ints:
        """Each time's place among the occasions."""
        return np.minimum(np.searchsorted(self._occasions, times), len(self._occasions) - 1)

    def _by_occasion(self, schedule: Schedule, values: Floats) -> Floats:
        """Series × occasions, with zero for a missed one."""
        table = np.zeros((len(schedule.starts), len(self._occasions)))
        table[np.repeat(np.arange(len(table)), schedule.sizes), self._places(schedule.time)] = values
        return table

    def _factors(self, raw: Floats) -> _Factors:
        size = len(self._occasions)
        below, contrasts = _layout(size)
        angles, remainders = np.zeros((size, size)), np.ones((size, size))
        angles[below] = raw[: len(below[0])]
        remainders[:, 1:] = np.cumprod(1 / np.cosh(angles[:, :-1]), axis=1)
        scales = np.exp(raw[len(below[0]) :] @ contrasts) if self.variances else np.ones(size)
        return _Factors((np.tanh(angles) + np.eye(size)) * remainders, remainders, scales)

    def _covariance(self, raw: Floats) -> Floats:
        """C over all occasions."""
        L, _, scales = self._factors(raw)
        return L @ L.T * np.outer(scales, scales)

    def _cells(self, first: Floats, second: Floats) -> Floats:
        return self._places(first) * len(self._occasions) + self._places(second)

    def _values(self, cells: Floats, raw: Floats) -> Floats:
        return self._covariance(raw).ravel()[cells]

    def _score(self, cells: Floats, raw: Floats, by_cell: Floats) -> Floats:
        L, remainders, scales = self._factors(raw)
        below, contrasts = _layout(len(L))
        slopes = np.bincount(cells, by_cell, L.size).reshape(L.shape)
        by_root = ((slopes + slopes.T) * np.outer(scales, scales)) @ L
        later = np.cumsum((by_root * L)[:, ::-1], axis=1)[:, ::-1]
        z = np.tanh(raw[: len(below[0])])
        by_angle = (by_root * remainders)[below] * (1 - z * z) - z * later[below[0], below[1] + 1]
        return np.r_[by_angle, contrasts @ later[:, 0]] if self.variances else by_angle

    def _between(self, first: Floats, second: Floats, raw: Floats) -> Floats:
        return self._values(self._cells(first, second), raw)

    def _scales(self, times: Floats, raw: Floats) -> Floats:
        return self._factors(raw).scales[self._places(times)]

    def _scale_columns(self, times: Floats) -> Floats:
        return 1.0 * (times[:, None] == np.array(self._occasions[1:] if self.variances else ()))

    def _phi(self, raw: Floats) -> Floats:
        L = self._factors(raw).L
        return (L @ L.T)[np.triu_indices(len(L), 1)]

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        labels = self._labels
        if self.variances:
            for label, scale in zip(labels, self._factors(raw).scales, strict=True):
                yield Term(f"sigma({self.time}={label})", float(sigma * scale), "positive", "structure")
        for j, k, value in zip(*np.triu_indices(len(labels), 1), self._phi(raw), strict=True):
            yield Term(f"cor({labels[j]},{labels[k]})", float(value), "correlation", "structure")

    def _range(self) -> RawRange:
        size = len(self._occasions)
        n_scales = size - 1 if self.variances else 0
        limit = np.repeat([RAW_LIMIT, _LOG_SCALE_LIMIT], [size * (size - 1) // 2, n_scales])
        return RawRange(np.zeros(len(limit)), -limit, limit)

    def _starts(self, schedule: Schedule, residuals: Floats) -> list[Floats]:
        """The residuals' own variances and correlations, pair by pair, made positive definite."""
        table, seen = (self._by_occasion(schedule, x) for x in (residuals, np.ones(len(residuals))))
        squares = (table * table).T @ seen + 1e-4 * np.mean(residuals**2)
        values, vectors = np.linalg.eigh(table.T @ table / np.sqrt(squares * squares.T))
        L = np.linalg.cholesky((vectors * np.maximum(values, 0.01 - 2 * min(values[0], 0))) @ vectors.T)
        below, contrasts = _layout(len(L))
        angles = np.arctanh(L[below] / np.sqrt(np.cumsum(L[:, ::-1] ** 2, axis=1)[:, ::-1][below]))
        log_scales = np.log(np.diag(squares) / np.maximum(seen.sum(0), 1)) / 2
        return [np.r_[angles, contrasts @ log_scales] if self.variances else angles]

    def _contains(self, other: Correlation) -> bool:
        return True

    def _suits(self, times: Floats, other: Correlation, other_times: Floats, first: Ints) -> bool:
        return self._follows_occasion(times, other_times)

    def _absorbs(self, times: Floats, Z: Floats) -> bool:
        return self._follows_occasion(times, Z) if self.variances else not np.ptp(Z, axis=0).any()

    def _follows_occasion(self, times: Floats, values: Floats) -> bool:
        """Whether rows at the same occasion have the same values."""
        _, first, which = np.unique(times, return_index=True, return_inverse=True)
        return bool(np.all(np.abs(values - values[first][which]) <= 1e-12 * np.abs(values).max(axis=0)))


@lru_cache
def _layout(size: int) -> tuple[tuple[Ints, ...], Floats]:
    """The places below the diagonal, and orthonormal rows that each add up to zero."""
    return np.tril_indices(size, -1), linalg.helmert(size)
