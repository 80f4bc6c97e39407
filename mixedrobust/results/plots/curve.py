"""The marginal mean along a numeric column, with its confidence band."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from mixedrobust.display.style import PALETTE
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.marginal_means import Factors, Question, marginal_curve
from mixedrobust.inference.tests.scales import Scale
from mixedrobust.results.plots import drawing

_LOOKS = [{"linestyle": dashes, "color": colour} for dashes, colour in product(("-", "--"), PALETTE)]


def plot_curve(
    fit: Fit,
    *,
    x: str | None = None,
    by: Factors = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    scale: str = "link",
    weights: str = "equal",
) -> Any:
    """A figure with a line and a band for each cell of `by`. `at` may give the two ends of `x`."""
    table = marginal_curve(fit, x, Question(by, at=at, level=level, scale=scale, weights=weights))
    along, *factors = table.index.names
    places = table.index.unique(0).to_numpy(dtype=float)
    lines = table.index.droplevel(0).unique() if factors else [""]
    if len(lines) > len(_LOOKS):
        raise ModelError(
            f"{len(lines):,} curves are too many to tell apart. Keep some of the levels with at."
        )
    if table["estimate"].isna().all():
        raise ModelError(f"No point of this curve has an estimate. {' '.join(table.attrs['notes'])}")
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy().reshape(len(places), len(lines), 3)

    figure, (panel,) = drawing.grid(1, 1, (5, 3.6))
    values = drawing.within_reach(panel, values)
    band = {"alpha": max(0.25 / np.sqrt(len(lines)), 0.1), "linewidth": 0}
    for name, look, rows in zip(lines, _LOOKS, values.swapaxes(0, 1), strict=False):
        estimate, low, high = rows.T
        panel.fill_between(places, low, high, color=look["color"], **band)
        panel.plot(places, estimate, linewidth=1.8, label=drawing.label(name), **look)
    panel.locator_params("x", steps=[1, 2, 5, 10])
    panel.set_xlim(places[0], places[-1])
    panel.set_xlabel(drawing.label(along))
    panel.set_ylabel(drawing.label(Scale(fit, scale).label))
    if factors:
        drawing.legend_below(figure)
        figure.legends[0].set_title(drawing.label(tuple(factors)))
    figure.suptitle(f"Marginal mean with a pointwise {100 * level:g}% confidence band")
    return figure
