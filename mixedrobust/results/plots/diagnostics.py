"""Residuals, effects and groups beside what the fitted model expects of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_flag
from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLACK, GREY, VERMILION, new_figure
from mixedrobust.inference.diagnostics.groups import diagnostics, has_diagnostics
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected, residual_values
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.envelope import ENVELOPE, band, imputation_rng, simulated
from mixedrobust.results.plots.forest import draw_funnel
from mixedrobust.results.plots.frequencies import draw_frequencies
from mixedrobust.results.plots.options import Effect, chosen_effects

_MOST_NAMES = 5
_LOW_WEIGHT = 0.6
_LONG_TAIL = 8  # the greatest fitted value over the median, from which their axis is logarithmic
_WEIGHTS = {
    "random_weight": "Random weight (low: outlying effects)",
    "error_weight": "Error weight (low: noisy)",
}
_EXPECTED: dict[str, Any] = {"color": BLACK, "linewidth": 1, "label": "Expected under the fit"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Observed values, with the order statistics and bin shares of simulated ones."""

    title: str
    values: Floats
    edges: Floats
    ordered: Floats
    shares: Floats
    sides: Ints  # how each value is censored
    trends: Floats | None = None  # the simulated `_trend`s of quantile residuals

    @property
    def expected_median(self) -> float:
        return float(np.median(self.ordered))

    def draw_quantiles(self, panel: Any) -> None:
        low, middle, high = band(self.ordered)
        observed = _ordered(self.values)
        panel.plot(middle, middle, **_EXPECTED)
        sides = self.sides[np.argsort(self.values)][drawing.some_ranks(len(self.values))]
        drawing.row_dots(panel, middle, observed, sides)
        drawing.compress_tails(panel, self.values, "xy", expected=middle)
        # A heavy tail's envelope is far wider than the data, so it does not get to set the limits.
        bottom, top = panel.get_ylim()
        room = 0.3 * (top - bottom) * (panel.get_yscale() == "linear")
        panel.fill_between(middle, low, high, label=ENVELOPE, **drawing.BAND)
        panel.set_ylim(np.clip(panel.get_ylim(), bottom - room, top + room))
        title = self.title + ("" if np.ptp(self.ordered) else " (no variance)")
        panel.set(title=title, xlabel="Expected quantile", ylabel="Observed quantile")

    def draw_histogram(self, panel: Any) -> None:
        edges, observed = self.edges, drawing.shares(self.values, self.edges)
        panel.bar(edges[:-1], observed, np.diff(edges), align="edge", **drawing.BARS)
        panel.stairs(self.shares.mean(axis=0), edges, baseline=None, **_EXPECTED)
        panel.set(
            xlabel=self.title + drawing.hidden_note(self.values, edges).replace(" ", "\n", 1), ylabel="Share"
        )


def plot_diagnostics(fit: Fit, *, simulations: int | None = None, seed: int | None = 0) -> Any:
    groupings, law = fit.model.spec.groupings, fit.model.family.response
    table = diagnostics(fit) if law.additive and has_diagnostics(fit) else None
    weighted = table is not None and not np.allclose(table[list(_WEIGHTS)], 1)
    room = 0 if weighted else 1 if law.support.discrete else 2
    effects = [chosen_effects(fit, grouping.name)[0] for grouping in groupings[:room]]
    *others, residuals = comparisons(fit, effects, simulations, seed)

    figure, axes = new_figure(2, 2)
    fitted = expected(fit, fit.model.design)
    if fit.model.spec.known_variances:
        draw_funnel(axes[0, 0], fit)
    elif residuals.trends is None:
        response = "value" if fit.model.problem.censored else fit.model.spec.response
        _draw_residuals(
            axes[0, 0], fitted, residuals, response, 0 if law.symmetric else residuals.expected_median
        )
    else:
        _draw_quantile_residuals(axes[0, 0], fitted, residuals.values, residuals.trends, fit)
    if law.support.discrete:
        draw_frequencies(axes[1, 0], fit, simulations, seed)
    residuals.draw_quantiles(axes[0, 1])
    for comparison, panel in zip(others, axes[1, 2 - len(others) :], strict=True):
        comparison.draw_quantiles(panel)
    if table is not None:
        _draw_p_values(axes[1, 0], table["p_value"], fit.model.spec.all_groupings[0].name)
        if weighted:
            _draw_weights(axes[1, 1], table, fit)
    if spare := [panel for panel in axes[1] if not panel.has_data()]:
        residuals.draw_histogram(spare[0])
        for panel in spare[1:]:
            panel.remove()
    figure.suptitle(f"Diagnostics of the {fit.model.family.name} fit")
    drawing.legend_below(figure)
    return figure


def _draw_residuals(panel: Any, fitted: Floats, comparison: Comparison, response: str, median: float) -> None:
    """`median` is the one that the model expects, which a long tail moves away from zero."""
    residuals = comparison.values
    panel.axhline(median, color=BLACK, linewidth=1)
    drawing.row_dots(panel, fitted, residuals, comparison.sides)
    drawing.compress_tails(panel, residuals, "y")
    bins = int(np.clip(len(fitted) // 20, 4, 15))
    # Equal widths, since equal counts would split the rows at a point mass by their own residuals.
    low, high = np.quantile(fitted, [0.01, 0.99])
    edges = np.linspace(low, high, bins + 1)[1:-1]
    binned = pd.DataFrame({"x": fitted, "y": residuals}).groupby(np.searchsorted(edges, fitted))
    medians = binned.median()[binned.size() >= max(5, len(fitted) / 100)]
    panel.plot(medians["x"], medians["y"], color=VERMILION, linewidth=2, label="Local median")
    xlabel = f"Fitted {drawing.label(response)}"
    panel.set(title="Residuals against fitted values", xlabel=xlabel, ylabel="Standardized residual")


def _trend(fitted: Floats, values: Floats) -> Floats:
    """The values' medians in bins of equally many rows, from the least fitted value to the greatest."""
    # Ties are broken at random, since the rows may be sorted by their responses.
    order = np.lexsort((np.random.default_rng(0).random(len(fitted)), fitted))
    return np.array(list(map(np.median, np.array_split(values[order], np.clip(len(order) // 20, 3, 12)))))


def _draw_quantile_residuals(panel: Any, fitted: Floats, residuals: Floats, trends: Floats, fit: Fit) -> None:
    """Predicted effects follow their own rows, which tilts these residuals, so the trend gets an envelope."""
    places, (low, middle, high) = _trend(fitted, fitted), band(trends)
    drawing.dots(panel, fitted, residuals)
    panel.fill_between(places, low, high, zorder=3, **drawing.BAND | {"alpha": 0.6})
    panel.plot(places, middle, color=BLACK, linewidth=1, zorder=4)
    panel.plot(
        places, _trend(fitted, residuals), color=VERMILION, linewidth=2, zorder=5, label="Local median"
    )
    if fit.model.family.response.support.high == np.inf and fitted.max() > _LONG_TAIL * np.median(fitted):
        linear = 10 ** np.floor(np.log10(max(np.median(fitted) / 3, fitted.max() / 1000)))
        panel.set_xscale("symlog", linthresh=linear, linscale=0.4)
        panel.xaxis.set_major_formatter("{x:g}")
    xlabel = f"Fitted {drawing.mean_name(fit.model.spec)}"
    panel.set(title="Residuals against fitted values", xlabel=xlabel, ylabel="Quantile residual")


def _draw_p_values(panel: Any, p_values: pd.Series, factor: str) -> None:
    """Draw the p-values against the order statistics of a uniform sample, which have beta laws."""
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


def _draw_weights(panel: Any, table: pd.DataFrame, fit: Fit) -> None:
    """Draw one weight against the other; or against its rank, if the other is constant or the same."""
    factor = fit.model.spec.all_groupings[0].name
    weights = table[[name for name in _WEIGHTS if not np.allclose(table[name], 1)]]
    x, y = weights.iloc[:, 0].to_numpy(), weights.iloc[:, -1].to_numpy()
    xlabel, ylabel = _WEIGHTS[weights.columns[0]], _WEIGHTS[weights.columns[-1]]
    # The mean weight is 1 for t, but less for laws whose W never exceeds 1.
    usual_x, usual_y = x.mean(), y.mean()
    lowest = np.minimum(x / usual_x, y / usual_y)
    if np.allclose(x, y):
        y, ylabel = np.argsort(np.argsort(x)) + 1.0, "Rank"
        xlabel = xlabel if weights.shape[1] == 1 else "Shared weight (low: outlying)"
        panel.locator_params(axis="y", integer=True)
    else:
        panel.axhline(usual_y, color=GREY, linewidth=0.8)
    panel.axvline(usual_x, color=GREY, linewidth=0.8)
    drawing.dots(panel, x, y)
    named = np.argsort(lowest)[: min(int((lowest < _LOW_WEIGHT).sum()), _MOST_NAMES)]
    drawing.name_points(panel, table.index[named], x[named], y[named])
    panel.set(title=f"Weights of each {drawing.label(factor)}", xlabel=xlabel, ylabel=ylabel)


def comparisons(
    fit: Fit, effects: list[Effect], simulations: int | None, seed: int | None
) -> list[Comparison]:
    """Observed against simulated values: for each effect, and last for the residuals."""

    rng, additive = imputation_rng(seed), fit.model.family.response.additive

    def values(of: Fit) -> list[Floats]:
        return [*(e.means(of) for e in effects), residual_values(of, "standardized", rng)]

    observed = values(fit)
    edges = [drawing.bin_edges(v) for v in observed]

    def measure(of: Fit) -> list[Floats]:
        drawn = values(of)
        trends = [] if additive else [_trend(expected(of, of.model.design), drawn[-1])]
        return [*map(_ordered, drawn), *map(drawing.shares, drawn, edges), *trends]

    samples, count = simulated(fit, measure, simulations, seed), len(observed)
    titles = [
        *(f"{drawing.label(e.name)} | {drawing.label(e.factor)}" for e in effects),
        "Standardized residuals" if additive else "Quantile residuals",
    ]
    sides = [*(np.zeros(len(v), np.intp) for v in observed[:-1]), drawing.censoring(fit.model.design)]
    *of_effects, residuals = map(Comparison, titles, observed, edges, samples[:count], samples[count:], sides)
    return [*of_effects, residuals if additive else replace(residuals, trends=samples[-1])]


def _ordered(values: Floats) -> Floats:
    return np.sort(values)[drawing.some_ranks(len(values))]


def plot_qq(
    fit: Fit,
    *,
    factor: str | None = None,
    effects: Any = None,
    histograms: bool = True,
    simulations: int | None = None,
    seed: int | None = 0,
) -> Any:
    check_flag("histograms", histograms)
    only_errors = not fit.model.spec.groupings and factor is None and effects is None
    compared = comparisons(
        fit, [] if only_errors else chosen_effects(fit, factor, effects), simulations, seed
    )
    rows = 1 + int(histograms)
    figure, axes = new_figure(
        rows, len(compared), size=(max(0.8 + 3.2 * len(compared), 6), 1 + 2.8 * rows), squeeze=False
    )
    for comparison, column in zip(compared, axes.T, strict=True):
        comparison.draw_quantiles(column[0])
        if histograms:
            comparison.draw_histogram(column[1])
    shown = "Residuals" if only_errors else "Predicted effects and residuals"
    figure.suptitle(f"{shown} against the {fit.model.family.name} fit")
    drawing.legend_below(figure)
    return figure
