"""Marginal means, or their differences, with intervals."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.style import BLACK, PALETTE
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.marginal_means import Factors, Question, marginal_means
from mixedrobust.inference.tests.scales import Scale
from mixedrobust.results.plots import drawing

_LOOKS = [{"marker": marker, "color": colour} for marker, colour in product("os^D", PALETTE)]
_LETTERS_ACROSS = 60


def plot_marginal_means(
    fit: Fit,
    *,
    by: Factors = None,
    within: Factors = None,
    at: Mapping[str, Any] | None = None,
    pairwise: bool = False,
    versus: Any = None,
    adjust: str | None = None,
    level: float = 0.95,
    scale: str = "link",
    weights: str = "equal",
) -> Any:
    """A figure with the table's first factor along the axis, and a line for each cell of the others."""
    question = Question(by, within, at, pairwise, versus, adjust, level, scale, weights)
    table = marginal_means(fit, question)
    across, *others = table.index.names
    ticks = table.index.unique(0)
    lines = table.index.droplevel(0).unique() if others else [""]
    if len(lines) > len(_LOOKS):
        raise ModelError(f"{len(lines):,} lines are too many to tell apart. Keep some of the levels with at.")
    places = _places(ticks)
    gap = np.diff(np.sort(places)).min(initial=np.ptp(places) or 1.0)
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * gap * min(0.06, 0.6 / len(lines))
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy().reshape(len(ticks), len(lines), 3)

    figure, (panel,) = drawing.grid(1, 1, (float(np.clip(0.3 * len(ticks), 5, 12)), 3.6))
    order, values = np.argsort(places), drawing.within_reach(panel, values)
    for name, shift, look, rows in zip(lines, shifts, _LOOKS, values[order].swapaxes(0, 1), strict=False):
        x, (estimate, low, high) = places[order] + shift, rows.T
        panel.vlines(x, low, high, color=look["color"], linewidth=1.5)
        panel.plot(x, estimate, linewidth=0.8 if others else 0, label=drawing.label(name), **look)
    shown = Scale(fit, scale)
    ratio = shown.ratio if question.compares else None
    if question.compares:
        panel.axhline(1 if ratio else 0, color=BLACK, linewidth=0.8)
    if ratio:
        _use_ratio_axis(panel)
    labels = [drawing.label(f"{tick:g}" if isinstance(tick, float) else tick) for tick in ticks]
    crowded = (max(map(len, labels)) + 2) * (np.ptp(places) / gap + 1) > _LETTERS_ACROSS
    panel.set_xticks(places, labels, **({"rotation": 40, "ha": "right"} if crowded else {}))
    panel.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    panel.set_xlabel("" if question.compares and not others else drawing.label(across))
    response = drawing.label(shown.label)
    difference = f"Difference in {response}" if question.compares else response
    panel.set_ylabel(ratio.capitalize() if ratio else difference)
    if others:
        drawing.legend_below(figure)
        figure.legends[0].set_title(None if question.compares else drawing.label(tuple(others)))
    what = (
        f"{(ratio or 'difference').capitalize()}s of marginal means"
        if question.compares
        else "Marginal means"
    )
    several = len(lines if within else table) > 1
    joint = "simultaneous " if question.adjustment != "none" and several else ""
    figure.suptitle(f"{what} with {100 * level:g}% {joint}intervals")
    return figure


def _use_ratio_axis(panel: Any) -> None:
    """A ratio and its reciprocal lie equally far from 1, and the ticks are ordinary numbers."""
    from matplotlib import ticker

    panel.set_yscale("log")
    low, high = panel.get_ylim()
    steps = (1.0, 2.0, 5.0) if high / low < 1e3 else (1.0,)
    panel.yaxis.set_major_locator(ticker.LogLocator(subs=steps) if high / low > 6 else ticker.MaxNLocator(6))
    panel.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_locator(ticker.NullLocator())


def _places(ticks: pd.Index) -> Floats:
    """Each tick's place along the axis. Numbers keep their spacing."""
    return ticks.to_numpy(dtype=float) if ticks.dtype.kind in "iuf" else np.arange(float(len(ticks)))
