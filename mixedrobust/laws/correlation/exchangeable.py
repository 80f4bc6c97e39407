"""One correlation between any two errors of a group."""

from dataclasses import dataclass, field

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.processes import Equicorrelated, Process
from mixedrobust.laws.correlation.structures import RAW_LIMIT, Correlation, RawRange


@dataclass(frozen=True, repr=False)
class Exchangeable(Correlation):
    """One correlation, `phi[0]`, between any two errors of a group. It may be negative.

    Args:
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age", data, correlation=mr.Exchangeable("Subject"))
        >>> fit.correlation.phi.round(1).tolist()
        [0.7]
    """

    _serial = _ordered = False
    group: str | None = field(default=None, repr=False)

    def _range(self) -> RawRange:
        lowest = np.arctanh(-(1 - 1e-3) / (self._gaps.largest_series - 1))
        return RawRange(np.array([0.1]), np.array([lowest]), np.array([RAW_LIMIT]))

    def _process(self, time: Floats, starts: Ints) -> Process:
        return Equicorrelated(time, starts)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        return np.full(np.shape(lags), np.tanh(raw[0]))

    def _absorbs(self, times: Floats, Z: Floats) -> bool:
        return not np.ptp(Z, axis=0).any()
