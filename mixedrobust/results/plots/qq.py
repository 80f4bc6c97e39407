"""Predicted effects and residuals beside those of samples from the fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arguments import check_flag
from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLACK, new_figure
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import residual_values
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.envelope import ENVELOPE, band, imputing, simulated
from mixedrobust.results.plots.options import Effect, chosen_effects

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

    def draw_quantiles(self, panel: Any) -> None:
        low, middle, high = band(self.ordered)
        observed = _ordered(self.values)
        panel.plot(middle, middle, **_EXPECTED)
        sides = self.sides[np.argsort(self.values)][drawing.some_ranks(len(self.values))]
        drawing.row_dots(panel, middle, observed, sides)
        drawing.tame(panel, self.values, "xy")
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
            xlabel=self.title + drawing.beyond(self.values, edges).replace(" ", "\n", 1), ylabel="Share"
        )


def comparisons(
    fit: Fit, effects: list[Effect], simulations: int | None, seed: int | None
) -> list[Comparison]:
    """One for each effect, and the last for the residuals."""

    rng = imputing(seed)

    def values(of: Fit) -> list[Floats]:
        return [*(e.means(of) for e in effects), residual_values(of, "standardized", rng)]

    observed = values(fit)
    edges = [drawing.bin_edges(v) for v in observed]

    def measure(of: Fit) -> list[Floats]:
        found = values(of)
        return [*map(_ordered, found), *map(drawing.shares, found, edges)]

    samples, count = simulated(fit, measure, simulations, seed), len(observed)
    titles = [
        *(f"{drawing.label(e.name)} | {drawing.label(e.factor)}" for e in effects),
        "Standardized residuals",
    ]
    sides = [*(np.zeros(len(v), np.intp) for v in observed[:-1]), drawing.censoring(fit.model.design)]
    return list(map(Comparison, titles, observed, edges, samples[:count], samples[count:], sides))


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
    found = comparisons(fit, [] if only_errors else chosen_effects(fit, factor, effects), simulations, seed)
    rows = 1 + int(histograms)
    figure, axes = new_figure(
        rows, len(found), size=(max(0.8 + 3.2 * len(found), 6), 1 + 2.8 * rows), squeeze=False
    )
    for comparison, column in zip(found, axes.T, strict=True):
        comparison.draw_quantiles(column[0])
        if histograms:
            comparison.draw_histogram(column[1])
    shown = "Residuals" if only_errors else "Predicted effects and residuals"
    figure.suptitle(f"{shown} against the {fit.model.family.name} fit")
    drawing.legend_below(figure)
    return figure
