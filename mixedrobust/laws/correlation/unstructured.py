"""A free covariance over occasions: C = SLL'S, where LL' is a correlation matrix and S is diagonal.

Row j of L is built from the partial correlations z of occasion j with each earlier one, given those before:

    L[j, k] = z[j, k] Π_{l<k} √(1 − z[j, l]²),      z = tanh(raw),      z[j, j] = 1

so every `raw` gives a positive definite matrix. The logs of S add up to zero, which leaves their mean to σ.

With `by`, each of its levels, or strata, has occasions of its own. Their z with those of other strata are
zero, so C is block diagonal, and a series lies within one block.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from mixedrobust.arguments import check_flag
from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.correlation.patterns import Patterned
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import RAW_LIMIT, Correlation, RawRange
from mixedrobust.laws.terms import Term
from mixedrobust.laws.tolerances import DETERMINED_OCCASION

_MOST_OCCASIONS = 50
MOST_OCCASIONS_IN_ALL = 200  # over the strata
_LOG_SCALE_LIMIT = 20.0
_SIMPLER = "Use Toeplitz or AR, which have fewer parameters, or merge or leave out visits."


class _Factors(NamedTuple):
    """The pieces of C."""

    L: Floats
    remainders: Floats  # the products in front of each z
    scales: Floats  # the diagonal of S


class _Layout(NamedTuple):
    """Where `raw` acts: first on the angles, and then on the logs of the scales."""

    below: tuple[Ints, ...]  # the places below the diagonal, within the blocks
    variance: Ints  # the number of each occasion's variance
    contrasts: Floats  # orthonormal rows that add up to zero, and are equal where occasions share a variance


@dataclass(frozen=True, repr=False)
class Unstructured(Patterned):
    """Errors with a free correlation for each pair of occasions, and a free variance for each occasion.

    `phi` holds the correlations, those of the first occasion first. `fit.error_cov()` gives the matrix.
    With `by`, both have one level after another.

    Args:
        time: The column of occasions: numbers, dates, durations, categories or text.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.
        variances: If false, all occasions share one variance.
        by: A column that is constant within a group, such as a trial's arm. Each of its levels gets its own
            variances and correlations.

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
    by: str | None = field(default=None, repr=False)
    _occasions: tuple[float, ...] = field(default=(), kw_only=True, compare=False)
    _labels: tuple[str, ...] = field(default=(), kw_only=True, compare=False)
    _strata: tuple[str, ...] = field(default=(), kw_only=True, compare=False)  # of each occasion
    _groups: tuple[int, ...] = field(default=(), kw_only=True, compare=False)  # in each occasion's stratum

    def __post_init__(self) -> None:
        self._require_time()
        super().__post_init__()
        check_flag("variances", self.variances)

    def _learn(self, schedule: Schedule) -> Self:
        occasions = np.unique(schedule.time)
        strata = tuple(schedule.stratum(occasions))
        self._check_size(Counter(strata))
        labels = tuple(schedule.label(occasions))
        ready = replace(self, _occasions=tuple(occasions), _labels=labels, _strata=strata)
        seen = ready._by_occasion(schedule, np.ones(len(schedule.time)))
        together, alike = seen.T @ seen, np.equal.outer(strata, strata)
        if len(never := np.argwhere((together == 0) & alike)):
            j, k = never[0]
            raise DataError(
                f"No group{self._with_level(strata[j])} has rows at both {self.time} = {labels[j]} and "
                f"{labels[k]}, so "
                f"Unstructured cannot estimate their correlation. {self._simpler}"
            )
        # An occasion's few rows are fitted exactly by a mean and by the occasions that always come with it.
        counts = np.diag(together)
        companions = (together == counts[:, None]).sum(1)
        if self.variances and len(short := np.flatnonzero(counts <= companions)):
            j = short[np.argmin(counts[short])]
            raise ModelError(
                f"Only {counts[j]:.0f} of the groups{self._with_level(strata[j])} have a row at "
                f"{self.time} = {labels[j]}, and Unstructured needs more than {companions[j]} to estimate "
                f"its variance and correlations. {self._simpler}"
            )
        firsts = np.bincount(ready._places(schedule.time[schedule.starts]), minlength=len(occasions))
        return replace(ready, _groups=tuple((alike @ firsts).tolist()))

    def _check_size(self, occasions: Counter[str]) -> None:
        """Refuse too many occasions, given their number in each stratum."""
        ((stratum, most),) = occasions.most_common(1)
        if most > _MOST_OCCASIONS:
            raise DataError(
                f"`{self.time}` has {most:,} distinct values{self._with_level(stratum)}, and Unstructured "
                f"takes at most {_MOST_OCCASIONS} occasions. Name the column of planned visits, or use "
                "ContinuousAR."
            )
        if occasions.total() > MOST_OCCASIONS_IN_ALL:
            raise DataError(
                f"The {len(occasions):,} levels of `{self.by}` have {occasions.total():,} occasions between "
                f"them, and Unstructured takes at most {MOST_OCCASIONS_IN_ALL}. Give `by` a column with few "
                "levels, such as the arm of a trial."
            )

    def _with_level(self, stratum: str) -> str:
        """For a message, the words that say which groups are meant."""
        return "" if self.by is None else f" with {self.by} = {stratum}"

    @property
    def _simpler(self) -> str:
        return _SIMPLER if self.by is None else "Leave out `by`, or merge or leave out its levels or visits."

    @property
    def _layout(self) -> _Layout:
        return _layout_of(self._strata, self.variances)

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        return np.isin(times, self._occasions)

    def _own_times(self) -> tuple[float, ...]:
        return self._occasions

    def _check_times(self, schedule: Schedule) -> None:
        if len(unknown := schedule.time[~np.isin(schedule.time, self._occasions)]):
            (stratum,), (label,) = schedule.stratum(unknown[:1]), schedule.label(unknown[:1])
            known = compress(self._labels, (own == stratum for own in self._strata))
            raise DataError(
                f"The fit saw no row{self._with_level(stratum)} at {self.time} = {label}, so Unstructured "
                f"has no covariance for it. Its occasions are {', '.join(known)}."
            )

    def _check_estimate(self, raw: Floats, converged: bool) -> None:
        L, _, scales = self._factors(raw)
        own_sd, (_, lower, upper) = np.diag(L) * scales / scales.max(), self._range()
        if np.any((raw <= lower) | (raw >= upper)) or (not converged and own_sd.min() < DETERMINED_OCCASION):
            j = np.argmin(own_sd)
            raise ModelError(
                f"The data cannot support the {len(raw) + 1} parameters of Unstructured: the rows"
                f"{self._with_level(self._strata[j])} at {self.time} = {self._labels[j]} can be fitted "
                "exactly from the fixed effects and the other visits, so the likelihood has no maximum. "
                f"{self._simpler}"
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
        below, _, contrasts = self._layout
        angles, remainders = np.zeros((size, size)), np.ones((size, size))
        angles[below] = raw[: len(below[0])]
        remainders[:, 1:] = np.cumprod(1 / np.cosh(angles[:, :-1]), axis=1)
        scales = np.exp(raw[len(below[0]) :] @ contrasts)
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
        below, _, contrasts = self._layout
        slopes = np.bincount(cells, by_cell, L.size).reshape(L.shape)
        by_root = ((slopes + slopes.T) * np.outer(scales, scales)) @ L
        later = np.cumsum((by_root * L)[:, ::-1], axis=1)[:, ::-1]
        z = np.tanh(raw[: len(below[0])])
        by_angle = (by_root * remainders)[below] * (1 - z * z) - z * later[below[0], below[1] + 1]
        return np.r_[by_angle, contrasts @ later[:, 0]]

    def _between(self, first: Floats, second: Floats, raw: Floats) -> Floats:
        return self._values(self._cells(first, second), raw)

    def _scales(self, times: Floats, raw: Floats) -> Floats:
        return self._factors(raw).scales[self._places(times)]

    def _scale_columns(self, times: Floats) -> Floats:
        variance = self._layout.variance
        return 1.0 * (variance[self._places(times), None] == np.arange(1, variance[-1] + 1))

    def _pairs(self) -> tuple[Ints, ...]:
        """The earlier and the later occasion of each correlation, in the order of `phi`."""
        return np.nonzero(np.triu(np.equal.outer(self._strata, self._strata), 1))

    def _phi(self, raw: Floats) -> Floats:
        L = self._factors(raw).L
        return (L @ L.T)[self._pairs()]

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        labels, scales = self._labels, sigma * self._factors(raw).scales
        given = ["" if self.by is None else f"|{self.by}={stratum}" for stratum in self._strata]
        if self.variances or self.by is not None:
            for j in np.unique(self._layout.variance, return_index=True)[1]:
                owner = f"{self.time}={labels[j]}{given[j]}" if self.variances else given[j][1:]
                groups = None if self.by is None else self._groups[j]
                yield Term(f"sigma({owner})", float(scales[j]), "positive", "structure", groups=groups)
        for j, k, value in zip(*self._pairs(), self._phi(raw), strict=True):
            yield Term(f"cor({labels[j]},{labels[k]}{given[j]})", float(value), "correlation", "structure")

    def _range(self) -> RawRange:
        below, _, contrasts = self._layout
        limit = np.repeat([RAW_LIMIT, _LOG_SCALE_LIMIT], [len(below[0]), len(contrasts)])
        return RawRange(np.zeros(len(limit)), -limit, limit)

    def _starts(self, schedule: Schedule, residuals: Floats) -> list[Floats]:
        """The residuals' own variances and correlations, pair by pair, made positive definite."""
        table, seen = (self._by_occasion(schedule, x) for x in (residuals, np.ones(len(residuals))))
        squares = (table * table).T @ seen + 1e-4 * np.mean(residuals**2)
        values, vectors = np.linalg.eigh(table.T @ table / np.sqrt(squares * squares.T))
        L = np.linalg.cholesky((vectors * np.maximum(values, 0.01 - 2 * min(values[0], 0))) @ vectors.T)
        below, _, contrasts = self._layout
        angles = np.arctanh(L[below] / np.sqrt(np.cumsum(L[:, ::-1] ** 2, axis=1)[:, ::-1][below]))
        log_scales = np.log(np.diag(squares) / np.maximum(seen.sum(0), 1)) / 2
        return [np.r_[angles, contrasts @ log_scales]]

    def _contains(self, other: Correlation) -> bool:
        return True

    def _suits(self, times: Floats, other: Correlation, other_times: Floats, first: Ints) -> bool:
        return self._follows_occasion(times, other_times)

    def _absorbs(self, times: Floats, Z: Floats) -> bool:
        return self._follows_occasion(self._layout.variance[self._places(times)], Z)

    def _follows_occasion(self, times: Floats, values: Floats) -> bool:
        """Whether rows at the same occasion have the same values."""
        _, first, which = np.unique(times, return_index=True, return_inverse=True)
        return bool(np.all(np.abs(values - values[first][which]) <= 1e-12 * np.abs(values).max(axis=0)))


@lru_cache
def _layout_of(strata: tuple[str, ...], variances: bool) -> _Layout:
    """For occasions in these strata. The contrasts are Helmert's: each variance against those before it."""
    together = np.equal.outer(strata, strata)
    variance = np.unique(np.arange(len(strata)) if variances else together.argmax(1), return_inverse=True)[1]
    members = variance == np.arange(variance[-1] + 1)[:, None]
    earlier, own = (x / x.sum(1, keepdims=True) for x in (np.cumsum(members, axis=0)[:-1], members[1:]))
    contrasts = (earlier - own) / np.linalg.norm(earlier - own, axis=1, keepdims=True)
    return _Layout(np.nonzero(np.tril(together, -1)), variance, contrasts)
