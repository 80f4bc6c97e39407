"""The climb to the maximum, and the ranking of families."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.display.style import BLUE, GREY, SKY, new_figure, plain
from mixedrobust.inference.fit import Fit
from mixedrobust.results.plots import drawing

_CLOSE = 2.0


def plot_history(fit: Fit) -> Any:
    history, family = fit.estimate.history, fit.model.family
    steps, gap = np.arange(len(history)), history[-1] - history
    look = {"color": BLUE, "marker": "o" if len(history) <= 60 else None, "markersize": 4}
    figure, axes = drawing.grid(2 if (gap > 0).any() else 1, 2, (4, 3))
    axes[0].plot(steps, history, **look)
    axes[0].set_ylabel("Restricted log-likelihood" if family.reml else "Log-likelihood")
    axes[0].ticklabel_format(axis="y", useOffset=False, style="plain")
    for panel in axes[1:]:
        panel.semilogy(steps[gap > 0], gap[gap > 0], **look)
        panel.set_ylabel("Distance below the final value")
    for panel in axes:
        panel.set_xlabel("Iteration")
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    state = "converged" if fit.estimate.converged else "did not converge"
    figure.suptitle(f"The {family.name} fit {state}: {history[-1]:,.2f}")
    return figure


def plot_ranking(table: pd.DataFrame, criterion: str, unconverged: list[str]) -> Any:
    """A figure of how far each family is behind the best. `table` is a selection's, best first."""
    behind, name = table[f"delta_{criterion}"].to_numpy(dtype=float), criterion.upper()
    places = np.arange(len(table))
    figure, panel = new_figure(size=(7.5, 1.6 + 0.3 * len(table)))
    panel.axvspan(0, _CLOSE, label=f"Within {_CLOSE:g} points of the best", **drawing.BAND)
    panel.hlines(places, 0, behind, color=SKY)
    panel.plot(behind, places, "o", color=BLUE, clip_on=False)
    for place, points, family in zip(places, behind, table.index, strict=True):
        unfinished = " (did not converge)" if family in unconverged else ""
        text, colour = ("not fitted", GREY) if np.isnan(points) else (f"{points:,.1f}{unfinished}", None)
        offset = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
        panel.annotate(text, (np.nan_to_num(points), place), color=colour, fontsize="small", **offset)
    panel.set_yticks(places, map(plain, table.index))
    panel.set(xlim=(0, 1.15 * max(np.nanmax(behind), 2 * _CLOSE)), ylim=(len(table) - 0.4, -0.6))
    panel.set(
        title=f"Families ranked by {name}", xlabel=f"{name} points behind the best", ylabel="Effects/errors"
    )
    drawing.legend_below(figure)
    return figure
