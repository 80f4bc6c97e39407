"""The fitted mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.summary import Summary
from mixedrobust.errors import DataError, ModelError
from mixedrobust.inference.replicates import Bootstrap, check_replicates, collect_replicates
from mixedrobust.inference.tables import Derivation, delta_table, wald_table
from mixedrobust.mixture.frames import Labels
from mixedrobust.mixture.plot import plot_mixture
from mixedrobust.mixture.report import summarize
from mixedrobust.mixture.sample import Measurements, MixtureFit
from mixedrobust.parallel import run_tasks, seeds

_TERMS = ("weight", "mean[1]", "mean[2]")
_COMPONENTS = (1, 2)


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult:
    """Two components, numbered 1 and 2 by rising mean, as `fit_mixture` returns them.

    Attributes:
        formula: The formula as given.
        method: `"el"`, `"normal"` or `"multinomial"`.
    """

    formula: str
    method: str
    _labels: Labels
    _sample: Measurements
    _fit: MixtureFit

    @property
    def weights(self) -> Floats:
        """The share of groups in each component."""
        return np.array([self._fit.theta[0], 1 - self._fit.theta[0]])

    @property
    def means(self) -> Floats:
        """The mean of each component."""
        return self._fit.theta[1:].copy()

    @property
    def statistic(self) -> float | None:
        """−2 log R, summed over the triples, for `"el"`; otherwise `None`."""
        return self._fit.statistic

    @property
    def loglik(self) -> float | None:
        """The log-likelihood of the measurements (`"normal"`) or of their counts (`"multinomial"`)."""
        return self._fit.loglik

    @property
    def nobs(self) -> int:
        """The number of measurements."""
        return len(self._sample.y)

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of groups, under the name of the grouping factor."""
        return {self._labels.factor: len(self._labels.groups)}

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The first component's weight and both means, with asymptotic standard errors and intervals."""
        table = wald_table(self._estimates(), np.sqrt(np.diag(self._fit.cov)), level=level)
        limits = ["conf_low", "conf_high"]
        table.loc["weight", limits] = table.loc["weight", limits].clip(0, 1)
        return table

    def derive(self, function: Derivation, level: float = 0.95) -> pd.DataFrame:
        """`tidy()`'s columns, by the delta method, for a function of its estimates that returns a dict."""
        return delta_table(function, self._estimates(), self._fit.cov, level)

    def summary(self) -> Summary:
        """A report that prints as text and has `as_html()` and `as_latex()`."""
        return summarize(self.formula, self.method, self._labels, self._sample, self._fit, self.tidy())

    def cdf(self, values: ArrayLike) -> pd.DataFrame:
        """Each component's distribution function, with a row for each of `values`."""
        try:
            points = np.atleast_1d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            points = None
        if points is None or points.ndim != 1:
            raise DataError("cdf needs a number or a list of numbers, in the response's units.")
        heights = np.where(np.isnan(points)[:, None], np.nan, self._fit.cdf(points))
        return _by_component(heights, pd.Index(points, name=self._labels.response))

    def posterior(self) -> pd.DataFrame:
        """Each group's probability of belonging to each component."""
        return _by_component(self._fit.posterior, self._labels.groups)

    def bootstrap(
        self, n: int = 1000, *, seed: int | None = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit to `n` samples of whole groups, drawn with replacement, on the same triples or cuts."""
        check_replicates(n)
        task = partial(_resample, self._fit.refit, len(self._labels.groups))
        refits = run_tasks(task, seeds(seed, n), n_jobs=n_jobs, progress=progress, label="Bootstrap")
        return collect_replicates(self._estimates(), refits)

    def plot(self) -> Any:
        """A matplotlib figure: the measurements' histogram, split by membership, and the component CDFs."""
        return plot_mixture(self._labels.response, self._sample, self._fit)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _estimates(self) -> pd.Series:
        return pd.Series(self._fit.theta, index=pd.Index(_TERMS, name="term"), copy=True)


def _by_component(values: Floats, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        values, index=index.copy(), columns=pd.Index(_COMPONENTS, name="component"), copy=True
    )


def _resample(refit: Callable[[Ints], Floats], groups: int, seed: np.random.SeedSequence) -> Floats | None:
    try:
        return refit(np.random.default_rng(seed).integers(groups, size=groups))
    except ModelError:
        return None
