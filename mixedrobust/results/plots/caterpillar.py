"""Each group's predicted effects in order, with intervals."""

from typing import Any

import numpy as np
from scipy import special

from mixedrobust.display.style import BLACK, SKY
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.options import chosen_effects

_MOST_NAMED, _MOST_DRAWN = 50, 150


def plot_ranef(fit: Fit, *, factor: str | None = None, effects: Any = None, level: float = 0.95) -> Any:
    chosen = chosen_effects(fit, factor, effects)
    check_level(level)
    first, z = chosen[0], special.ndtri((1 + level) / 2)
    levels, cov = fit.model.spec.groupings[first.number].levels, fit.posterior[first.number].cov
    n, name = len(levels), drawing.label(first.factor)
    named = n <= _MOST_NAMED
    ranks = np.linspace(0, n - 1, min(n, _MOST_DRAWN)).round().astype(np.intp)
    figure, axes = drawing.grid(
        len(chosen), 4, (4.5 if len(chosen) == 1 else 3.2, max(0.19 * n, 2.2) if named else 5), sharey=True
    )
    for effect, panel in zip(chosen, axes, strict=True):
        # Named groups keep one order in all panels, so that a row can be read across.
        order = np.argsort((first if named else effect).means(fit), kind="stable")
        shown = order[ranks]
        mean = effect.means(fit)[shown]
        margin = z * np.sqrt(np.maximum(cov[shown, effect.column, effect.column], 0))
        panel.axvline(fit.parameters.effects[first.number].mean[effect.column], color=BLACK, linewidth=0.8)
        panel.hlines(ranks + 1, mean - margin, mean + margin, color=SKY, linewidth=2 if named else 1)
        drawing.dots(panel, effect.means(fit)[order], np.arange(1.0, n + 1), alpha=1)
        panel.set_xlabel(drawing.label(effect.name))
        if named:
            panel.set_yticks(ranks + 1, map(drawing.label, levels[shown]), fontsize="small")
    share = f" (intervals for {len(ranks)} of {n:,})" if len(ranks) < n else ""
    figure.supylabel(name if named else f"Rank of {name}{share}", fontsize="medium")
    figure.suptitle(f"Predicted effects with {100 * level:g}% intervals")
    return figure
