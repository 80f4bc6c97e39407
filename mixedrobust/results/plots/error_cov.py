"""The errors' scale at each occasion, and their correlation between occasions."""

from typing import Any

import numpy as np

from mixedrobust.display.style import BLACK, BLUE, new_figure
from mixedrobust.inference.diagnostics.occasions import error_cov
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.results.plots import drawing

_MOST_NUMBERED, _MOST_TICKS = 10, 12


def plot_error_cov(fit: Fit) -> Any:
    table = error_cov(fit)
    scales, places = np.sqrt(np.diag(table)), np.arange(len(table))
    correlation = table.to_numpy() / np.outer(scales, scales)
    figure, (left, right) = new_figure(1, 2, size=(10, 4.6))
    left.plot(places, scales, "-o" if len(places) < 40 else "-", color=BLUE)
    spread = "Standard deviation" if errors_of(fit.parameters.response).standard_variance == 1 else "Scale"
    left.set(title=spread, ylabel=drawing.label(fit.model.spec.response), ylim=(0, 1.1 * scales.max()))
    image = right.imshow(correlation, cmap="RdBu", vmin=-1, vmax=1)
    figure.colorbar(image, ax=right, shrink=0.8)
    right.set_title("Correlation")
    right.grid(False)
    if len(places) <= _MOST_NUMBERED:
        for j, k in np.argwhere(~np.isnan(correlation)):
            colour = "white" if abs(correlation[j, k]) > 0.6 else BLACK
            size = "x-small" if len(places) > 6 else "medium"
            right.text(
                k, j, f"{correlation[j, k]:.2f}", ha="center", va="center", color=colour, fontsize=size
            )
    ticks = places[:: -(-len(places) // _MOST_TICKS)]
    labels = table.index[ticks]
    texts = [drawing.label(f"{x:g}" if isinstance(x, float) else x) for x in labels]
    crowded = len(texts) * (1 + max(map(len, texts))) > 40
    for panel in (left, right):
        panel.set_xticks(ticks, texts, rotation=90 if crowded else 0)
        panel.set_xlabel(drawing.label(tuple(table.index.names)))
    right.set_yticks(ticks, texts)
    figure.suptitle(f"Errors within {drawing.label(fit.model.spec.series.name)}")
    return figure
