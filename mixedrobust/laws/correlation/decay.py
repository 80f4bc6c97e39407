"""Correlations that die away with time: continuous AR(1), and the damped exponential that bends it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.patterns import Patterned
from mixedrobust.laws.correlation.processes import Markov, Process
from mixedrobust.laws.correlation.structures import RAW_LIMIT, Correlation, RawRange
from mixedrobust.laws.terms import Term, decay_term

# Minus the log of the correlation of the closest rows: where it counts as zero, and where it still has a say.
_COMPLETE_DECAY, FAINT_DECAY = 25.0, 3.0


class _Decay(Correlation):
    """A positive correlation in any unit of time, whose `phi` is what its terms report."""

    _positive = _any_unit = True

    def __post_init__(self) -> None:
        self._require_time()
        super().__post_init__()

    def _phi(self, raw: Floats) -> Floats:
        return np.array([term.value for term in self._terms(raw, 1.0)])


@dataclass(frozen=True, repr=False)
class ContinuousAR(_Decay):
    """Errors whose correlation is `phi[0]` to the power of the time between them.

    Args:
        time: The column of times: numbers, dates, durations, categories or text.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age", data, correlation=mr.ContinuousAR("age", group="Subject"))
        >>> fit.correlation.phi.round(1).tolist()
        [0.8]
    """

    time: str
    group: str | None = field(default=None, repr=False)

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        # At the bound every correlation is zero, however short the unit of time.
        log_rate = np.inf if raw[0] >= self._range().upper[0] - 1e-9 else raw[0]
        yield decay_term("phi[1]", log_rate, (self._gaps.shortest, self._gaps.typical))

    def _range(self) -> RawRange:
        # raw is the log of the rate of decay, so that the unit of time only shifts it.
        start = np.array([-np.log(self._gaps.typical)])
        return RawRange(
            start, start - 2 * RAW_LIMIT, np.array([np.log(_COMPLETE_DECAY / self._gaps.shortest)])
        )

    def _off_plateau(self, raw: Floats) -> Floats:
        return np.minimum(raw, np.log(FAINT_DECAY / self._gaps.shortest))

    def _process(self, time: Floats, starts: Ints) -> Process:
        return Markov(time, starts, self._at_lags)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        return np.exp(-np.exp(raw[0]) * lags)


@dataclass(frozen=True, repr=False)
class DampedExponential(_Decay, Patterned):
    """Errors whose correlation at a lag d is φ₁ to the power of d^φ₂ (Muñoz et al., 1992).

    `phi` is [φ₁, φ₂]. With φ₂ = 1 this is `ContinuousAR`; towards 0 the correlation fades ever more slowly,
    and towards 2 more quickly.

    Args:
        time: The column of times: numbers, dates, durations, categories or text.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.

    Examples:
        >>> import mixedrobust as mr
        >>> structure = mr.DampedExponential("Time", group="Cow")
        >>> fit = mr.fit("protein ~ Diet + Time", mr.datasets.load("milk"), correlation=structure)
        >>> bool(fit.correlation.phi[1] < 1)
        True
    """

    time: str
    group: str | None = field(default=None, repr=False)

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        shortest, typical = self._gaps.shortest, self._gaps.typical
        at_bound = raw[0] >= np.log(_COMPLETE_DECAY) - 1e-9
        log_rate = np.inf if at_bound else raw[0] - raw[1] * np.log(shortest)
        yield decay_term("phi[1]", log_rate, (shortest ** raw[1], typical ** raw[1]))
        yield Term("phi[2]", float(raw[1]), "exponent", "structure")

    def _range(self) -> RawRange:
        # raw is the log of the decay over the shortest gap, which is free of the unit of time, and φ₂.
        closest = np.log(self._gaps.shortest / self._gaps.typical)
        lower = np.array([2 * (closest - RAW_LIMIT), 0])
        return RawRange(np.array([0.7 * closest, 0.7]), lower, np.array([np.log(_COMPLETE_DECAY), 2]))

    def _off_plateau(self, raw: Floats) -> Floats:
        return np.array([min(raw[0], np.log(FAINT_DECAY)), raw[1]])

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        # A lag of zero has no power at φ₂ = 0, nor just below it, where the slopes are differenced.
        gaps = np.where(lags > 0, lags / self._gaps.shortest, 1.0)
        return np.where(lags > 0, np.exp(-np.exp(raw[0]) * gaps ** raw[1]), 1.0)

    def _contains(self, other: Correlation) -> bool:
        return isinstance(other, DampedExponential | ContinuousAR)
