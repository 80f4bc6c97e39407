"""The rows that heavy-tailed errors discounted."""

from typing import Any

import numpy as np

from mixedrobust.display.style import BLACK, BLUE, GREY, VERMILION
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.results.plots import drawing

_DISCOUNTED = 0.25  # of the median weight
_MOST_NAMES = 8


def plot_weights(fit: Fit) -> Any:
    fit.model.require_additive('plot("weights")')
    design, family = fit.model.design, fit.model.family
    if not (family.response.weighs_rows or family.response.weighs_groups):
        raise ModelError(
            'plot("weights") shows the rows that were discounted, and errors with light tails discount none. '
            'Fit errors="row-t" or "row-skew-t".'
        )
    weights, fitted, y = fit.row_posterior.weight, expected(fit, design), np.asarray(design.y)
    limit, places, sides = _DISCOUNTED * np.median(weights), design.positions + 1.0, drawing.censoring(design)
    low = weights < limit
    named = np.argsort(weights)[: min(int(low.sum()), _MOST_NAMES)]

    figure, (by_row, by_fitted) = drawing.grid(2, 2, (4.2, 3.8))
    by_row.set(yscale="log", xlabel="Row of the data", ylabel="Weight", title="Weight of each row")
    by_row.yaxis.set_major_formatter("{x:g}")
    by_row.yaxis.set_minor_formatter("{x:g}" if weights.max() < 10 * weights.min() else "")
    by_row.axhline(limit, color=GREY, linewidth=0.8, linestyle="--")
    by_fitted.plot(*[[fitted.min(), fitted.max()]] * 2, color=BLACK, linewidth=1)
    name = "Response, or its limit" if sides.any() else drawing.label(design.spec.response)
    by_fitted.set(xlabel="Fitted value", ylabel=name, title="Responses against fitted values")
    kinds = [(low, VERMILION, "Below a quarter of the median weight"), (~low, BLUE, "Other rows")]
    for rows, colour, text in kinds:
        if sides[rows].all():  # the legend still needs the colour
            drawing.dots(by_row, np.zeros(0), np.zeros(0), color=colour, label=text)
    for panel, across, up in ((by_row, places, weights), (by_fitted, fitted, y)):
        for rows, colour, text in kinds:
            drawing.row_dots(panel, across[rows], up[rows], sides[rows], color=colour, label=text)
        drawing.name_points(panel, design.index[named], across[named], up[named])
    figure.suptitle(f"The {family.name} fit discounts {low.sum():,} of {len(low):,} rows")
    drawing.legend_below(figure)
    return figure
