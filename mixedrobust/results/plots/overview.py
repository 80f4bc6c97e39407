"""The four panels to look at first."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.display.style import BLACK, GREY, VERMILION, new_figure
from mixedrobust.inference.diagnostics.groups import diagnostics, has_diagnostics
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.options import chosen_effects
from mixedrobust.results.plots.qq import Comparison, comparisons

_MOST_NAMES = 5
_LOW_WEIGHT = 0.6
_WEIGHTS = {
    "random_weight": "Random weight (low: outlying effects)",
    "error_weight": "Error weight (low: noisy)",
}


def plot_diagnostics(fit: Fit, *, simulations: int | None = None, seed: int | None = 0) -> Any:
    groupings = fit.model.spec.groupings
    table = diagnostics(fit) if has_diagnostics(fit) else None
    weighted = table is not None and not np.allclose(table[list(_WEIGHTS)], 1)
    effects = [] if weighted else [chosen_effects(fit, grouping.name)[0] for grouping in groupings[:2]]
    *others, residuals = comparisons(fit, effects, simulations, seed)

    figure, axes = new_figure(2, 2)
    fitted = expected(fit, fit.model.design)
    _residuals_by_fitted(
        axes[0, 0], fitted, residuals, "value" if fit.model.problem.censored else fit.model.spec.response
    )
    residuals.draw_quantiles(axes[0, 1])
    for comparison, panel in zip(others, axes[1, 2 - len(others) :], strict=True):
        comparison.draw_quantiles(panel)
    if table is not None:
        _p_values(axes[1, 0], table["p_value"], fit.model.spec.all_groupings[0].name)
        if weighted:
            _weights(axes[1, 1], table, fit.model.spec.all_groupings[0].name)
    if spare := [panel for panel in axes[1] if not panel.has_data()]:
        residuals.draw_histogram(spare[0])
        for panel in spare[1:]:
            panel.remove()
    figure.suptitle(f"Diagnostics of the {fit.model.family.name} fit")
    drawing.legend_below(figure)
    return figure


def _residuals_by_fitted(panel: Any, fitted: Floats, found: Comparison, response: str) -> None:
    residuals = found.values
    panel.axhline(0, color=BLACK, linewidth=1)
    drawing.row_dots(panel, fitted, residuals, found.sides)
    drawing.tame(panel, residuals, "y")
    bins = int(np.clip(len(fitted) // 20, 4, 15))
    # Equal widths, since equal counts would split the rows at a point mass by their own residuals.
    low, high = np.quantile(fitted, [0.01, 0.99])
    edges = np.linspace(low, high, bins + 1)[1:-1]
    binned = pd.DataFrame({"x": fitted, "y": residuals}).groupby(np.searchsorted(edges, fitted))
    medians = binned.median()[binned.size() >= max(5, len(fitted) / 100)]
    panel.plot(medians["x"], medians["y"], color=VERMILION, linewidth=2, label="Local median")
    xlabel = f"Fitted {drawing.label(response)}"
    panel.set(title="Residuals against fitted values", xlabel=xlabel, ylabel="Standardized residual")


def _p_values(panel: Any, p_values: pd.Series, factor: str) -> None:
    """Against the order statistics of a uniform sample, which have beta laws."""
    ordered, n = p_values.sort_values(), len(p_values)
    ranks = drawing.some_ranks(n)
    high, middle, low = -np.log10(special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.5], [0.975]]))
    observed = -np.log10(np.maximum(ordered.to_numpy()[ranks], np.finfo(float).tiny))
    panel.fill_between(middle, low, high, **drawing.BAND)
    panel.plot(middle, middle, color=BLACK, linewidth=1)
    drawing.dots(panel, middle, observed)
    named = min(int((ordered < 0.05).sum()), _MOST_NAMES)
    drawing.name_points(panel, ordered.index[:named], middle[:named], observed[:named])
    title = f"Distance of each {drawing.label(factor)}"
    panel.set(title=title, xlabel="Expected −log₁₀ p", ylabel="Observed −log₁₀ p")


def _weights(panel: Any, table: pd.DataFrame, factor: str) -> None:
    """One weight against the other; or against its rank, if the other is constant or the same."""
    weights = table[[name for name in _WEIGHTS if not np.allclose(table[name], 1)]]
    x, y = weights.iloc[:, 0].to_numpy(), weights.iloc[:, -1].to_numpy()
    xlabel, ylabel = _WEIGHTS[weights.columns[0]], _WEIGHTS[weights.columns[-1]]
    lowest = np.minimum(x, y)
    if np.allclose(x, y):
        y, ylabel = np.argsort(np.argsort(x)) + 1.0, "Rank"
        xlabel = xlabel if weights.shape[1] == 1 else "Shared weight (low: outlying)"
        panel.locator_params(axis="y", integer=True)
    else:
        panel.axhline(1, color=GREY, linewidth=0.8)
    panel.axvline(1, color=GREY, linewidth=0.8)
    drawing.dots(panel, x, y)
    named = np.argsort(lowest)[: min(int((lowest < _LOW_WEIGHT).sum()), _MOST_NAMES)]
    drawing.name_points(panel, table.index[named], x[named], y[named])
    panel.set(title=f"Weights of each {drawing.label(factor)}", xlabel=xlabel, ylabel=ylabel)
