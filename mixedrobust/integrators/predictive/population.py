"""Moments of a response with a link, over the laws of effects that no data have told of.

A mean that is a multiple of exp η has closed forms. Any other is summed over the law of the shift in η.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.integrators.predictive.shifts import (
    Bins,
    Shifts,
    effects_at,
    log_mean_exp,
    tail_index,
    total_shifts,
)
from mixedrobust.integrators.tolerances import (
    FORECAST_CELLS_AT_ONCE,
    HERMITE_TERMS,
    NEGLIGIBLE_VARIANCE_SHARE,
    POPULATION_ROWS_AT_ONCE,
    SHARED_EFFECT_POINTS,
    SHIFT_BIN,
    SHIFT_CORE,
)
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.links import LOG_LINK
from mixedrobust.laws.response.rows import RowTraits


def plain_mean(law: ResponseLaw, eta: Floats, log_dispersion: float = 0.0) -> Floats:
    """That of rows with one trial and no extra zeros."""
    return law.ordinary.mean(eta, RowTraits(np.full(len(eta), log_dispersion)))


def mean_range(law: ResponseLaw) -> tuple[float, float]:
    """The ends of the range that the law's mean can have."""
    with np.errstate(all="ignore"):
        (highest,) = plain_mean(law, np.array([np.inf]))
    return law.support.low, float(np.fmin(highest, law.support.high))


def grows_exponentially(law: ResponseLaw) -> bool:
    return law.link == LOG_LINK and bool(np.isinf(mean_range(law)[1]))


def response_variance(law: ResponseLaw, eta: Floats, traits: RowTraits, shifts: Shifts) -> Floats:
    """Var[y] for each row, whose η is moved by these shifts."""
    moved, columns = eta[:, None] + shifts.values, traits.take(slice(None), 2)
    with np.errstate(all="ignore"):
        means = law.mean(moved, columns)
        mean = shifts.mean_of(means)
        # A law without a formula for its variance would be slow, or fail, at values too rare to matter.
        share = shifts.probability * (1 + (means / (np.abs(mean[:, None]) + 1)) ** 2)
        within = law.variance(np.where(share > NEGLIGIBLE_VARIANCE_SHARE, moved, eta[:, None]), columns)
        return shifts.mean_of(within + (means - mean[:, None]) ** 2)


@dataclass(frozen=True, eq=False)
class Population:
    """Rows whose η is `eta` plus each factor's z'b, with b drawn afresh from its law.

    `loads` has each factor's Z, with zeros in the rows whose effects are part of `eta` already.
    """

    law: ResponseLaw
    effects: Sequence[Distribution]
    eta: Floats
    loads: Sequence[Floats]
    traits: RowTraits

    def take(self, rows: Ints | slice) -> "Population":
        loads = [Z[rows] for Z in self.loads]
        return replace(self, eta=self.eta[rows], loads=loads, traits=self.traits.take(rows))

    def lacks_moment(self, order: int) -> Bools:
        """Factors × rows: where the tails of that factor's effects leave y without a moment of this order."""
        pairs, shape = zip(self.effects, self.loads, strict=True), (len(self.effects), len(self.eta))
        if np.isfinite(mean_range(self.law)).all():
            return np.zeros(shape, bool)
        if grows_exponentially(self.law):
            return np.array([np.isinf(log_mean_exp(law, order * Z)) for law, Z in pairs], bool).reshape(shape)
        return np.array([tail_index(law, Z) <= order for law, Z in pairs], bool).reshape(shape)

    def mean(self) -> Floats:
        """E[y], which is infinite where it does not exist."""
        means = np.empty(len(self.eta))
        for rows, part in self._batches():
            if self._is_exponential:
                with np.errstate(over="ignore"):
                    means[rows] = self.law.mean(part.eta + part._log_mean_exp(part.loads), part.traits)
            else:
                shifts = part._shifts()
                with np.errstate(all="ignore"):
                    values = self.law.mean(
                        part.eta[:, None] + shifts.values, part.traits.take(slice(None), 2)
                    )
                    means[rows] = np.where(part.lacks_moment(1).any(axis=0), np.inf, shifts.mean_of(values))
        return np.clip(means, *mean_range(self.law))

    def variance(self) -> Floats:
        """Var[y], which is infinite where it does not exist."""
        variances = np.empty(len(self.eta))
        for rows, part in self._batches():
            variances[rows] = response_variance(self.law, part.eta, part.traits, part._shifts())
        return np.where(self.lacks_moment(2).any(axis=0), np.inf, variances)

    def expectations(self, function: Callable[[Floats], Floats]) -> Floats:
        """Rows × the expectations of bounded functions of η, whose values lie along a last axis."""
        pieces = [function(self.eta[:0])]
        for _, part in self._batches():
            shifts = part._shifts()
            pieces.append(
                np.einsum("rk,rkc->rc", shifts.probability, function(part.eta[:, None] + shifts.values))
            )
        return np.vstack(pieces)

    def cov_of_means(self, codes: Sequence[Ints], normal_cov: Floats | None = None) -> Floats:
        """Cov[y] off its diagonal, where `codes` say which rows share each factor's effects.

        η may also have a normal part with mean zero. Rows that share an infinite variance get NaN.
        """
        loaded = [np.asarray(Z.any(axis=1)) for Z in self.loads]
        shared = [
            (level[:, None] == level) & np.outer(rows, rows)
            for level, rows in zip(codes, loaded, strict=True)
        ]
        normal_cov = np.zeros((len(self.eta),) * 2) if normal_cov is None else normal_cov
        with np.errstate(all="ignore"):
            cov = (self._exponential_cov if self._is_exponential else self._summed_cov)(shared, normal_cov)
        for pairs, lacking in zip(shared, self.lacks_moment(2), strict=True):
            cov[pairs & (lacking[:, None] | lacking)] = np.nan
        return cov

    def _exponential_cov(self, shared: list[Bools], normal_cov: Floats) -> Floats:
        log_ratio = normal_cov.copy()
        for law, Z, pairs in zip(self.effects, self.loads, shared, strict=True):
            (first, second), alone = np.nonzero(pairs), log_mean_exp(law, Z)
            log_ratio[first, second] += log_mean_exp(law, Z[first] + Z[second]) - alone[first] - alone[second]
        mean = self.mean() * np.exp(normal_cov.diagonal() / 2)
        return np.where(log_ratio == 0, 0, np.outer(mean, mean) * np.expm1(log_ratio))

    def _summed_cov(self, shared: list[Bools], normal_cov: Floats) -> Floats:
        """The normal part enters by Mehler's series in its correlation, and the effects on a Sobol' net.

        Each factor has two independent sets of effects there. One row of a pair takes the first set of every
        factor, and the other takes the second set of those that it does not share.
        """
        from scipy.stats import qmc

        sd, widths = np.sqrt(normal_cov.diagonal()), [Z.shape[1] + 2 for Z in self.loads]
        correlation = normal_cov / (np.outer(sd, sd) + 1e-300)
        count = SHARED_EFFECT_POINTS if any(Z.any() for Z in self.loads) else 1
        net = qmc.Sobol(2 * sum(widths) + 1, scramble=False).random(count) + 0.5 / count
        columns = np.split(net, np.cumsum(widths * 2), axis=1)
        sets = [effects_at(law, uniform) for law, uniform in zip([*self.effects] * 2, columns, strict=False)]
        size = max(1, FORECAST_CELLS_AT_ONCE // (len(sd) * (2 * HERMITE_TERMS if sd.any() else 1)))
        chunks = [slice(first, first + size) for first in range(0, count, size)]

        def terms(kept: Sequence[bool], points: slice) -> Floats:
            drawn = [sets[f + len(kept) * (not same)][points] for f, same in enumerate(kept)]
            shifts = sum((Z @ b.T for Z, b in zip(self.loads, drawn, strict=True)), np.zeros((len(sd), 1)))
            return self._hermite_terms(self.eta[:, None] + shifts, sd)

        every = [True] * len(shared)
        means = sum(terms(every, points).sum(-1, keepdims=True) for points in chunks) / count
        cov = np.zeros(normal_cov.shape)
        for order, mean in enumerate(np.asarray(means)[1:], 1):
            cov += correlation**order * (mean * mean.T)
        for kept in product([True, False], repeat=len(shared)):
            pairs = np.all([same == wanted for same, wanted in zip(shared, kept, strict=True)], axis=0)
            for points in chunks if any(kept) and pairs.any() else ():
                both = zip(terms(every, points) - means, terms(kept, points) - means, strict=True)
                for order, (first, second) in enumerate(both):
                    cov[pairs] += correlation[pairs] ** order * (first @ second.T)[pairs] / count
        return (cov + cov.T) / 2

    def _hermite_terms(self, eta: Floats, sd: Floats) -> Floats:
        """Terms × rows × points: the mean at η + sd × N, in orthonormal polynomials of N."""
        count = HERMITE_TERMS if sd.any() else 1
        x, weights = hermite_e.hermegauss(2 * count - 1)
        basis = hermite_e.hermevander(x, count - 1) / np.sqrt(special.factorial(np.arange(count)))
        means = self.law.mean(eta[..., None] + sd[:, None, None] * x, self.traits.take(slice(None), 3))
        return np.moveaxis(means @ (basis * (weights / weights.sum())[:, None]), -1, 0)

    @cached_property
    def _is_exponential(self) -> bool:
        """Whether the mean is a multiple of exp η, which a truncated law's is not."""
        eta = np.array([-3.0, 0.0, 3.0])
        multiples = plain_mean(self.law, eta) / np.exp(eta)
        return bool(np.allclose(multiples, multiples[1], rtol=1e-12, atol=0))

    def _log_mean_exp(self, loads: Sequence[Floats]) -> Floats:
        terms = (log_mean_exp(law, Z) for law, Z in zip(self.effects, loads, strict=True))
        return sum(terms, np.zeros(len(self.eta)))

    def _batches(self) -> Iterator[tuple[slice, "Population"]]:
        for first in range(0, len(self.eta), POPULATION_ROWS_AT_ONCE):
            rows = slice(first, first + POPULATION_ROWS_AT_ONCE)
            yield rows, self.take(rows)

    def _shifts(self) -> Shifts:
        """Rows with the same loads share the work."""
        loads = np.hstack([np.zeros((len(self.eta), 1)), *self.loads])
        _, distinct, which = np.unique(loads, axis=0, return_index=True, return_inverse=True)
        bins = Bins(np.full(len(distinct), SHIFT_BIN), np.full(len(distinct), SHIFT_CORE))
        shifts = total_shifts(self.effects, [Z[distinct] for Z in self.loads], np.zeros(len(distinct)), bins)
        return shifts.take(which.ravel())
