"""The correlation of residuals within groups, by the time between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arguments import check_count
from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLACK, BLUE, GREY, VERMILION
from mixedrobust.errors import ModelError
from mixedrobust.inference.factors import factor_number
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import residual_values
from mixedrobust.problem.sample import sort_rows, time_gaps
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.envelope import ENVELOPE, band, imputation_rng, simulated
from mixedrobust.results.plots.options import model_column, numbers, row_numbers

_LEAST_PAIRS = 5
_ROWS_PER_LAG = 5  # how far to look for partners where times are crowded or tied


@dataclass(frozen=True, eq=False)
class LaggedPairs:
    """Pairs of rows of one group whose times are about `lags[which]` apart."""

    first: Ints
    second: Ints
    which: Ints
    lags: Floats

    def correlations(self, residuals: Floats) -> Floats:
        a, b = residuals[self.first], residuals[self.second]
        cross, left, right = (np.bincount(self.which, product) for product in (a * b, a * a, b * b))
        return cross / np.sqrt(left * right)


def lagged_pairs(codes: Ints, time: Floats, most: int) -> LaggedPairs:
    """The pairs up to `most` median steps apart, by rounded lag. Lags with too few are left out."""
    order, starts = sort_rows(codes, time)
    gaps = time_gaps(time[order], starts)
    unit = np.quantile(gaps[gaps > 0], 0.5, method="lower") if gaps.any() else 1.0
    by_offset = [np.empty((3, 0), np.intp)]
    for offset in range(1, _ROWS_PER_LAG * most):
        first, second = order[:-offset], order[offset:]
        steps = np.minimum(np.rint((time[second] - time[first]) / unit), most + 1)
        near = (codes[first] == codes[second]) & (steps <= most)
        if not near.any():
            break
        by_offset.append(np.array([first[near], second[near], steps[near].astype(np.intp)]))
    first, second, multiples = np.hstack(by_offset)
    kept = (multiples > 0) & (np.bincount(multiples)[multiples] >= _LEAST_PAIRS)
    lags, which = np.unique(multiples[kept], return_inverse=True)
    return LaggedPairs(first[kept], second[kept], which, unit * lags)


def plot_acf(
    fit: Fit,
    *,
    time: str | None = None,
    lags: int = 10,
    factor: str | None = None,
    simulations: int | None = None,
    seed: int | None = 0,
) -> Any:
    check_count("lags", lags, 1)
    design, structure = fit.model.design, fit.model.correlation
    grouping = design.series if structure and factor is None else None
    grouping = grouping or design.all_factors[factor_number(fit, factor)]
    model_time = design.spec.time if isinstance(design.spec.time, str) else None
    if time not in (None, model_time):
        times = numbers(model_column(fit, time, "time"), "time")
    else:
        times = row_numbers(grouping.codes) if design.time is None else design.spec.clock.times(design.time)
    pairs = lagged_pairs(grouping.codes, times, lags)
    if not len(pairs.lags):
        raise ModelError(
            f'plot("acf") needs at least {_LEAST_PAIRS} pairs of rows at one lag within levels of '
            f"{grouping.name}, and these data have fewer. Name a time that varies within groups."
        )
    titles = {"pearson": "Residuals"} | (
        {"standardized": "With the fitted correlation removed"} if structure else {}
    )

    rng = imputation_rng(seed)

    def measure(of: Fit) -> list[Floats]:
        return [pairs.correlations(residual_values(of, kind, rng)) for kind in titles]

    samples = simulated(fit, measure, simulations, seed)
    figure, axes = drawing.grid(len(titles), 2, (4.2 if structure else 5.5, 3.4), sharey=True)
    for panel, title, observed, sample in zip(axes, titles.values(), measure(fit), samples, strict=True):
        _draw(panel, pairs.lags, observed, sample)
        panel.set(title=title, xlabel=f"Lag in {drawing.label(time or model_time or 'rows')}")
    if structure and grouping is design.series:
        first, second, raw = (
            fit.model.sample.times[pairs.first],
            fit.model.sample.times[pairs.second],
            fit.parameters.correlation,
        )
        by_pair = (
            structure._between(first, second, raw)
            / structure._scales(first, raw)
            / structure._scales(second, raw)
        )
        curve = np.bincount(pairs.which, by_pair) / np.bincount(pairs.which)
        axes[0].plot(
            pairs.lags, curve, "--", marker=".", color=VERMILION, label="Fitted correlation of the errors"
        )
    axes[0].set_ylabel(f"Correlation within {drawing.label(grouping.name)}")
    drawing.legend_below(figure, 4 if structure else 3)
    return figure


def _draw(panel: Any, lags: Floats, observed: Floats, samples: Floats) -> None:
    low, middle, high = band(samples)
    width = 0.7 * np.diff(lags, prepend=0).min()
    panel.bar(lags, high - low, width, low, label=ENVELOPE, **drawing.BAND)
    panel.hlines(middle, lags - width / 2, lags + width / 2, color=BLACK, linewidth=1, label="Expected")
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.plot(lags, observed, "o", color=BLUE, markersize=5, label="Observed")
    panel.use_sticky_edges = False
    panel.locator_params(axis="x", integer=not (lags % 1).any(), min_n_ticks=1)
