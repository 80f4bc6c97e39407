"""The errors' scale at each occasion, and their correlation between occasions."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.display.style import BLACK
from mixedrobust.inference.diagnostics.occasions import error_cov
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.results.plots import drawing

_MOST_NUMBERED, _MOST_TICKS = 10, 12


def plot_error_cov(fit: Fit) -> Any:
    table, by = error_cov(fit), fit.model.spec.clock.by
    occasions, blocks = table.columns, {"": table}
    if by is not None:
        blocks = {
            f"{drawing.label(by)} = {drawing.label(level)}": block.droplevel(0).reindex(occasions)
            for level, block in table.groupby(level=0, sort=False)
        }
    figure, (left, *panels) = drawing.grid(1 + len(blocks), 3, (4.25, 3.7))
    for panel, (name, block) in zip(panels, blocks.items(), strict=True):
        left.plot(np.sqrt(np.diag(block)), "-o" if len(block) < 40 else "-", label=name)
        image = _draw_correlation(panel, block)
        panel.set_title(f"Correlation, {name}" if name else "Correlation")
    figure.colorbar(image, ax=panels[-1], shrink=0.8)
    spread = "Standard deviation" if errors_of(fit.parameters.response).standard_variance == 1 else "Scale"
    highest = np.sqrt(np.nanmax(table))
    left.set(title=spread, ylabel=drawing.label(fit.model.spec.response), ylim=(0, 1.1 * highest))
    _name_occasions(left, panels, occasions)
    if by is not None:
        drawing.legend_below(figure)
    figure.suptitle(f"Errors within {drawing.label(fit.model.spec.series.name)}")
    return figure


def _draw_correlation(panel: Any, cov: pd.DataFrame) -> Any:
    """The image, for a colour bar."""
    scales = np.sqrt(np.diag(cov))
    correlation = cov.to_numpy() / np.outer(scales, scales)
    image = panel.imshow(correlation, cmap="RdBu", vmin=-1, vmax=1)
    panel.grid(False)
    if len(cov) <= _MOST_NUMBERED:
        for j, k in np.argwhere(~np.isnan(correlation)):
            colour = "white" if abs(correlation[j, k]) > 0.6 else BLACK
            size = "x-small" if len(cov) > 6 else "medium"
            panel.text(
                k, j, f"{correlation[j, k]:.2f}", ha="center", va="center", color=colour, fontsize=size
            )
    return image


def _name_occasions(of_scales: Any, of_correlations: list[Any], occasions: pd.Index) -> None:
    ticks = np.arange(0, len(occasions), -(-len(occasions) // _MOST_TICKS))
    texts = [drawing.label(f"{x:g}" if isinstance(x, float) else x) for x in occasions[ticks]]
    crowded = drawing.is_crowded(texts)
    for panel in (of_scales, *of_correlations):
        panel.set_xticks(ticks, texts, rotation=90 if crowded else 0)
        panel.set_xlabel(drawing.label(tuple(occasions.names)))
    for panel in of_correlations:
        panel.set_yticks(ticks, texts)
