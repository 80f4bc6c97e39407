"""The fitted mixture, with its summary and its plot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.numbers import format_column, format_number, format_p
from mixedrobust.display.style import GREY, PALETTE, new_figure, plain
from mixedrobust.display.summary import Facts, Summary, Table
from mixedrobust.errors import DataError, ModelError
from mixedrobust.inference.uncertainty.replicates import Bootstrap, check_replicates, collect_replicates
from mixedrobust.inference.uncertainty.wald import Derivation, Null, delta_table, tested_against, wald_table
from mixedrobust.mixture.estimators import METHODS
from mixedrobust.mixture.sample import Measurements, MixtureFit
from mixedrobust.notes import Note, Urgency, paragraphs
from mixedrobust.parallel import run_tasks, seeds

_TERMS = ("weight", "mean[1]", "mean[2]")
_COMPONENTS = (1, 2)

_COLUMNS = {"estimate": "Estimate", "std_error": "Std. error", "conf_low": "2.5%", "conf_high": "97.5%"}
_SPARE_EQUATIONS = 4  # a triple's seven, less three parameters
_AMPLE_GROUPS = 100

_LINE_STYLES = ("-", "--")


@dataclass(frozen=True, eq=False)
class Labels:
    """The data's names for what the estimators know only by number."""

    response: str
    factor: str
    groups: pd.Index


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult:
    """Two components, numbered 1 and 2 by rising mean, as `fit_mixture` returns them.

    Attributes:
        formula: The formula as given.
        method: `"el"`, `"normal"` or `"multinomial"`.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
        >>> fit.weights.round(1).tolist(), fit.n_groups
        ([0.7, 0.3], {'child': 197})
    """

    formula: str
    method: str
    _labels: Labels
    _sample: Measurements
    _fit: MixtureFit

    @property
    def weights(self) -> Floats:
        """The share of groups in each component."""
        return self._fit.weights

    @property
    def means(self) -> Floats:
        """The mean of each component."""
        return self._fit.means.copy()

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
        """The first component's weight and both means, with asymptotic standard errors and intervals.

        Args:
            level: The confidence level.

        Returns:
            The columns of `Result.tidy`, for `weight`, `mean[1]` and `mean[2]`. The weight's p-value is not a
            test for a second component.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> fit.tidy()["std_error"].round(2).to_dict()
            {'weight': 0.05, 'mean[1]': 0.05, 'mean[2]': 0.15}
        """
        table = wald_table(self._estimates(), np.sqrt(np.diag(self._fit.cov)), level=level)
        limits = ["conf_low", "conf_high"]
        table.loc["weight", limits] = table.loc["weight", limits].clip(0, 1)
        return table

    def derive(self, function: Derivation, level: float = 0.95, *, null: Null = 0) -> pd.DataFrame:
        """Estimates and intervals for functions of the weight and the means, by the delta method.

        Args:
            function: Takes the estimates of `tidy()` as a Series, and returns a dict of numbers.
            level: The confidence level.
            null: What they are tested against, as in `Result.derive`.

        Returns:
            The columns of `tidy()`, with a row for each key of that dict.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> fit.derive(lambda p: {"gap": p["mean[2]"] - p["mean[1]"]})["estimate"].round(1).to_dict()
            {'gap': 1.2}
        """
        return tested_against(delta_table(function, self._estimates(), self._fit.cov, level), null)

    def summary(self) -> Summary:
        """The fit as a report: its estimates, components and notes.

        Returns:
            A report that prints as text and has `as_html()` and `as_latex()`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> print(fit.summary().as_text().splitlines()[0])
            Two-component mixture by empirical likelihood
        """
        return _summarize(self.formula, self.method, self._labels, self._sample, self._fit, self.tidy())

    def cdf(self, values: ArrayLike) -> pd.DataFrame:
        """Each component's distribution function.

        Args:
            values: A number or a list of them, in the response's units.

        Returns:
            A row for each value, and a column for each component.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> fit.cdf([2]).iloc[0].round(1).to_dict()
            {1: 0.8, 2: 0.2}
        """
        try:
            points = np.atleast_1d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            points = None
        if points is None or points.ndim != 1:
            raise DataError("cdf needs a number or a list of numbers, in the response's units.")
        heights = np.where(np.isnan(points)[:, None], np.nan, self._fit.cdf(points))
        return _by_component(heights, pd.Index(points, name=self._labels.response))

    def posterior(self) -> pd.DataFrame:
        """Each group's probability of belonging to each component.

        Returns:
            A row for each group, and a column for each component.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> fit.posterior().shape
            (197, 2)
        """
        return _by_component(self._fit.posterior, self._labels.groups)

    def bootstrap(
        self, n: int = 1000, *, seed: int | None = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit to samples of whole groups, drawn with replacement, on the same triples or cuts.

        Args:
            n: The number of samples.
            seed: The same seed gives the same answer, whatever `n_jobs` is.
            n_jobs: The number of workers.
            progress: Show a progress bar.

        Returns:
            The estimates of every refit, with methods for intervals.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> fit.bootstrap(5).estimates.shape
            (5, 3)
        """
        check_replicates(n)
        task = partial(_resample, self._fit.refit, len(self._labels.groups))
        refits = run_tasks(task, seeds(seed, n), n_jobs=n_jobs, progress=progress, label="Bootstrap")
        return collect_replicates(self._estimates(), refits)

    def plot(self) -> Any:
        """Draw the measurements' histogram, split by membership, beside the components' distributions.

        Returns:
            A matplotlib figure.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
            >>> len(fit.plot().axes)
            2
        """
        return _plot_mixture(self._labels.response, self._sample, self._fit)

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
    """θ for one sample of whole groups; None if it has no estimate."""
    try:
        return refit(np.random.default_rng(seed).integers(groups, size=groups))
    except ModelError:
        return None


def _summarize(
    formula: str, method: str, labels: Labels, sample: Measurements, fit: MixtureFit, tidy: pd.DataFrame
) -> Summary:
    """Facts about the data and the fit, the estimates, the components, and what to beware of."""
    estimates = tidy[list(_COLUMNS)].apply(format_column).rename(columns=_COLUMNS)
    parts: list[Facts | Table] = [
        Facts([("Formula", formula), *_data_facts(labels, sample), *_fit_facts(fit)]),
        Table("Estimates (weight is the share of component 1)", estimates),
        Table("Components", _components(fit)),
    ]
    return Summary(f"Two-component mixture by {METHODS[method]}", [*parts, *paragraphs(_notes(sample, fit))])


def _data_facts(labels: Labels, sample: Measurements) -> list[tuple[str, object]]:
    fewest, most = sample.sizes.min(), sample.sizes.max()
    each = most if fewest == most else f"{fewest} to {most}"
    return [(f"Groups ({labels.factor})", len(labels.groups)), ("Group size", each)]


def _fit_facts(fit: MixtureFit) -> list[tuple[str, object]]:
    if fit.triples is not None:
        return [("Triples", len(fit.triples)), ("-2 log R", f"{fit.statistic:.2f}")]
    return [("Log-likelihood", f"{fit.loglik:.2f}")]


def _components(fit: MixtureFit) -> pd.DataFrame:
    columns = {"Weight": fit.weights, "Mean": fit.means}
    if fit.sds is not None:
        columns["SD"] = fit.sds
    columns["Groups most likely in it"] = np.bincount(fit.posterior.argmax(axis=1), minlength=2)
    return pd.DataFrame(columns, index=[1, 2]).apply(format_column)


def _notes(sample: Measurements, fit: MixtureFit) -> Iterator[Note]:
    if (groups := len(sample.sizes)) < _AMPLE_GROUPS:
        yield Note(f"With {groups} groups these intervals tend to be short; compare them with bootstrap().")
    if fit.triples is not None and len(fit.triples) == 1:
        p = format_p(special.chdtrc(_SPARE_EQUATIONS, fit.statistic))
        test = f"-2 log R tests that the occasions share their moments: {_SPARE_EQUATIONS} df, p-value {p}."
        yield Note(test)
    if fit.cuts is not None:
        yield Note(f"Cut points: {', '.join(map(format_number, fit.cuts))}.", Urgency.ROUTINE)


def _plot_mixture(response: str, sample: Measurements, fit: MixtureFit) -> Any:
    """Two panels on one axis of the response."""
    figure, (histogram, cdfs) = new_figure(1, 2, sharex=True)
    y = sample.y
    names = [f"Component {j} ({weight:.0%})" for j, weight in enumerate(fit.weights, 1)]

    # A few wild values would squeeze everything else into one bar.
    low, high = np.quantile(y, [0.01, 0.99])
    reach = (high - low) or np.inf
    low, high = max(y.min(), low - reach), min(y.max(), high + reach)
    hidden = int(((y < low) | (y > high)).sum())
    label = plain(response) + (f" ({hidden} beyond the axis)" if hidden else "")

    edges = np.linspace(low, high, int(np.clip(np.sqrt(len(y)), 10, 60)) + 1)
    shares = list(fit.posterior[sample.subject].T)
    histogram.hist([y, y], edges, weights=shares, stacked=True, label=names, edgecolor="white", linewidth=0.4)
    histogram.set(title="Measurements, split by membership", xlabel=label, ylabel="Count")
    histogram.legend(frameon=False)

    grid = np.linspace(low, high, 600)
    pooled = np.searchsorted(np.sort(y), grid, side="right") / len(y)
    cdfs.plot(grid, pooled, color=GREY, linestyle=":", label="All measurements")
    for j, heights in enumerate(fit.cdf(grid).T):
        cdfs.plot(grid, heights, color=PALETTE[j], linestyle=_LINE_STYLES[j], label=names[j])
    cdfs.set(title="Distribution functions", xlabel=label, ylabel="Cumulative probability")
    cdfs.legend(frameon=False, loc="lower right")
    return figure
