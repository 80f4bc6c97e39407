"""Autoregressive errors at whole-number times, with or without a moving average."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Self

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.correlation.decay import FAINT_DECAY, ContinuousAR
from mixedrobust.laws.correlation.patterns import Patterned
from mixedrobust.laws.correlation.processes import Autoregression, Markov, Process, autocorrelations, levinson
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import MOST_LAGS, RAW_LIMIT, Correlation, RawRange
from mixedrobust.laws.terms import Term, decay_term, signed_power
from mixedrobust.laws.tolerances import LONGEST_ARMA_LAG, MOST_GRID_PER_ROW, WHOLE_LAG_ROUNDING


def _check_order(what: str, order: object, least: int) -> None:
    if isinstance(order, bool) or not isinstance(order, Integral) or not least <= int(order) <= MOST_LAGS:
        raise ModelError(f"{what} must be a whole number from {least} to {MOST_LAGS}; got {order!r}.")


def _is_whole(lags: Floats) -> Bools:
    return np.abs(lags - np.rint(lags)) <= WHOLE_LAG_ROUNDING


def _check_whole_steps(name: str, time: str | None, gaps: Floats) -> None:
    fractional = ~_is_whole(gaps) | (np.rint(gaps) == 0)
    if fractional.any():
        raise DataError(
            f"{name} needs whole-number steps in time, but `{time}` has a step of "
            f"{gaps[fractional][0]:g}. Number the occasions, or use ContinuousAR({time!r})."
        )


def _common_step(name: str, time: str | None, schedule: Schedule, order: int, *, any_step: bool) -> int:
    """The greatest common divisor of the gaps, once they are known to identify so many parameters."""
    _check_whole_steps(name.split("(")[0], time, schedule.gaps)
    if (largest := schedule.sizes.max()) <= order:
        raise ModelError(
            f"{name} needs a group with more than {order} rows, and the largest has {largest}. "
            "Lower the order."
        )
    step = int(np.gcd.reduce(np.rint(schedule.gaps).astype(np.int64)))
    if step > 1 and not any_step:
        raise DataError(
            f"Every step in `{time}` is a multiple of {step}, so the data cannot identify "
            f"{name}. Divide the times by {step}, or use ContinuousAR({time!r})."
        )
    return step


@dataclass(frozen=True, repr=False)
class AR(Correlation):
    """Stationary autoregressive errors. `phi` holds the coefficients of the lags.

    Args:
        order: The number of lags.
        time: A column of times that are whole steps apart, and may have gaps: numbers, dates, durations,
            categories or text. Without it, row order is time.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.

    Examples:
        >>> import mixedrobust as mr
        >>> sleep = mr.datasets.load("sleepstudy")
        >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", sleep, correlation=mr.AR(1, "Days"))
        >>> fit.correlation.phi.round(1).tolist()
        [0.6]
    """

    order: int = 1
    time: str | None = None
    group: str | None = field(default=None, repr=False)
    _step: int = field(default=1, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_order("The order of AR", self.order, 1)

    def _learn(self, schedule: Schedule) -> Self:
        step = _common_step(f"AR({self.order})", self.time, schedule, self.order, any_step=self.order == 1)
        return replace(self, _step=step)

    def _check_times(self, schedule: Schedule) -> None:
        gaps = schedule.gaps
        _check_whole_steps("AR", self.time, gaps)
        if self.order > 1 and gaps.sum() > MOST_GRID_PER_ROW * len(gaps) + 1e5:
            raise DataError(
                f"The rows fill less than 1/{MOST_GRID_PER_ROW} of the steps in `{self.time}`, too few for "
                f"AR({self.order}). Count time in larger units, or use ContinuousAR({self.time!r})."
            )

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        return _is_whole(since_first)

    def _phi(self, raw: Floats) -> Floats:
        # raw is for the data's common step, so that a search goes the same way in every unit of time.
        return signed_power(levinson(raw).coefficients[-1], 1 / self._step)

    def _to_saved(self, raw: Floats) -> Floats:
        return raw if self._step == 1 else np.arctanh(self._phi(raw))

    def _from_saved(self, saved: Floats) -> Floats:
        return saved if self._step == 1 else np.arctanh(signed_power(np.tanh(saved), self._step))

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        if self._step % 2:
            return (term._replace(lags=(self._step,) * 2) for term in super()._terms(raw, sigma))
        with np.errstate(divide="ignore"):
            log_rate = np.log(-np.log(np.tanh(abs(raw[0]))) / self._step)
        return iter([decay_term("phi[1]", log_rate, (self._gaps.shortest, self._gaps.typical))])

    def _range(self) -> RawRange:
        typical = self._gaps.typical / self._step
        limit, start = np.full(self.order, RAW_LIMIT + np.log(typical) / 2), np.zeros(self.order)
        start[0] = np.arctanh(0.2 ** (1 / typical))
        # Even steps show only φ², so its positive root is reported.
        return RawRange(start, -limit if self._step % 2 else np.zeros(1), limit)

    def _off_plateau(self, raw: Floats) -> Floats:
        # With no two rows one step apart, the likelihood is flat at φ = 0.
        if self.order > 1 or (shortest := self._gaps.shortest / self._step) < 1.5:
            return raw
        return np.copysign(np.maximum(np.abs(raw), np.arctanh(np.exp(-FAINT_DECAY / shortest))), raw)

    def _process(self, time: Floats, starts: Ints) -> Process:
        if self.order == 1:
            return Markov(time, starts, self._at_lags)
        return Autoregression(time, starts, self.order)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        steps = np.rint(lags).astype(np.int64)
        if self.order == 1:
            # Whole steps stay smooth through zero, where the root that gives φ does not.
            return np.tanh(raw[0]) ** (steps // self._step) * self._phi(raw)[0] ** (steps % self._step)
        return autocorrelations(raw, steps.max(initial=0))[steps]

    def _contains(self, other: Correlation) -> bool:
        return _within_orders(other, self.order, 0)


@dataclass(frozen=True, repr=False)
class ARMA(Patterned):
    """Errors e(t) = Σ phi[i] e(t − i) + a(t) + Σ theta[j] a(t − j), stationary and invertible.

    Args:
        p: The number of autoregressive lags, which may be 0.
        q: The number of moving-average lags.
        time: As for `AR`.
        group: As for `AR`.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("follicles ~ Time + (1|Mare)", mr.datasets.load("ovary"), correlation=mr.ARMA(1, 1))
        >>> len(fit.correlation.phi), len(fit.correlation.theta)
        (1, 1)
    """

    p: int
    q: int
    time: str | None = None
    group: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_order("p in ARMA", self.p, 0)
        _check_order("q in ARMA", self.q, 0)
        if not self.p + self.q:
            raise ModelError("ARMA(0, 0) has independent errors. Raise p or q, or leave out correlation.")

    @property
    def theta(self) -> Floats:
        """The estimated coefficients of the moving average."""
        return self._theta(self._estimates())

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        return _is_whole(since_first)

    def _phi(self, raw: Floats) -> Floats:
        return levinson(raw[: self.p]).coefficients[-1]

    def _theta(self, raw: Floats) -> Floats:
        # The coefficients of a stationary autoregression, negated, are those of an invertible average.
        return -levinson(-raw[self.p :]).coefficients[-1]

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        for name, values in (("phi", self._phi(raw)), ("theta", self._theta(raw))):
            for number, value in enumerate(values, 1):
                term = Term(f"{name}[{number}]", float(value), "coefficient", "structure")
                yield term._replace(kind="correlation") if len(values) == 1 else term

    def _learn(self, schedule: Schedule) -> Self:
        _common_step(f"ARMA({self.p}, {self.q})", self.time, schedule, self.p + self.q, any_step=False)
        return self

    def _check_times(self, schedule: Schedule) -> None:
        _check_whole_steps("ARMA", self.time, schedule.gaps)
        if schedule.longest_lag > LONGEST_ARMA_LAG:
            raise DataError(
                f"A group spans {schedule.longest_lag:,.0f} steps of `{self.time}`, and ARMA follows at most "
                f"{LONGEST_ARMA_LAG:,}. Count time in larger units, or use ContinuousAR({self.time!r})."
            )

    def _range(self) -> RawRange:
        limit, start = np.full(self.p + self.q, RAW_LIMIT), np.zeros(self.p + self.q)
        start[0] = np.arctanh(0.3 ** (1 / self._gaps.typical)) if self.p else 0.3
        return RawRange(start, -limit, limit)

    def _starts(self, schedule: Schedule, residuals: Floats) -> list[Floats]:
        # Where the two polynomials nearly cancel there is a ridge, with a maximum towards each end.
        starts = [self._range().start]
        for sign in (1, -1) if self.p and self.q else ():
            starts.append(np.zeros(self.p + self.q))
            starts[-1][[0, self.p]] = 1.3 * sign, -0.8 * sign
        return starts

    def _process(self, time: Floats, starts: Ints) -> Process:
        return super()._process(time, starts) if self.q else AR(self.p)._process(time, starts)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        """The correlations at these lags: a moving average of those of the underlying autoregression."""
        steps, weights = np.rint(lags).astype(np.int64), np.r_[1, self._theta(raw)]
        inner = autocorrelations(raw[: self.p], steps.max(initial=0) + self.q)
        both_ways = np.r_[inner[self.q : 0 : -1], inner]
        covariances = np.convolve(both_ways, np.correlate(weights, weights, "full"), "valid")
        return covariances[steps] / covariances[0]

    def _contains(self, other: Correlation) -> bool:
        return _within_orders(other, self.p, self.q)


def _within_orders(other: Correlation, p: int, q: int) -> bool:
    """Whether the other structure is a special case of ARMA(p, q)."""
    if isinstance(other, ARMA):
        return other.p <= p and other.q <= q
    return other.order <= p if isinstance(other, AR) else isinstance(other, ContinuousAR) and p > 0
