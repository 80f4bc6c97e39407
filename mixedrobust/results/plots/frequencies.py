"""How often each value of a discrete response occurs, beside how often it does in simulated samples."""

from itertools import pairwise
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLACK, BLUE
from mixedrobust.inference.fit import Fit
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.envelope import band, simulated

_MOST_BARS = 10
_SINGLE_COUNTS = 3  # the lowest keep a bar each, however far the others reach
_ROWS_A_BIN, _MOST_BINS = 25, 12


def draw_frequencies(panel: Any, fit: Fit, simulations: int | None, seed: int | None) -> None:
    """Draw the frequencies; or the calibration, if there are two values, whose frequencies say nothing."""
    (_draw_calibration if _whole_numbers(fit).max() <= 1 else _draw_counts)(panel, fit, simulations, seed)


def _whole_numbers(fit: Fit) -> Ints:
    """Each row's count, number of events or rank."""
    sample = fit.model.sample
    step = fit.parameters.response.support.step(sample.traits(fit.parameters))
    return np.rint(np.minimum(sample.response / step, 2.0**53)).astype(np.int64)


def _draw_counts(panel: Any, fit: Fit, simulations: int | None, seed: int | None) -> None:
    spec = fit.model.spec
    if spec.categories is None:
        starts = _first_values(_whole_numbers(fit))
        names = [f"{a}" if a == b - 1 else f"{a}–{b - 1}" for a, b in pairwise(starts)]
        names.append(f"{starts[-1]}+")
    else:
        starts, names = np.arange(len(spec.categories)) + 1, list(map(drawing.label, spec.categories))

    def frequencies(of: Fit) -> list[Floats]:
        bars = np.searchsorted(starts[1:], _whole_numbers(of), side="right")
        return [np.bincount(bars, minlength=len(starts)).astype(float)]

    low, middle, high = band(simulated(fit, frequencies, simulations, seed)[0])
    places = np.arange(len(starts))
    panel.bar(places, high - low, 0.7, low, **drawing.BAND)
    panel.hlines(middle, places - 0.35, places + 0.35, color=BLACK, linewidth=1)
    panel.plot(places, frequencies(fit)[0], "o", color=BLUE, markersize=5, clip_on=False)
    crowded = drawing.is_crowded(names)
    panel.set_xticks(
        places, names, **({"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {})
    )
    xlabel = drawing.label(spec.response) if fit.model.sample.weights is None else "Events"
    panel.set(title="Observed and expected frequencies", xlabel=xlabel, ylabel="Rows", ylim=(0, None))


def _first_values(counts: Ints) -> Ints:
    """The least count of each bar. Bars widen where the counts thin out."""
    most = int(np.quantile(counts, 0.99, method="higher"))
    if most < _MOST_BARS:
        return np.arange(max(most, 2) + 1)
    least = int(np.quantile(counts, 0.02, method="lower"))
    if least > _SINGLE_COUNTS:
        return np.unique(np.r_[0, np.geomspace(least, most, _MOST_BARS - 1).round()]).astype(np.int64)
    wider = np.geomspace(_SINGLE_COUNTS, most, _MOST_BARS - _SINGLE_COUNTS).round()
    return np.unique(np.r_[np.arange(_SINGLE_COUNTS), wider]).astype(np.int64)


def _draw_calibration(panel: Any, fit: Fit, simulations: int | None, seed: int | None) -> None:
    """Rows are binned by the fixed effects alone, since predicted effects have seen their responses."""
    eta = fit.model.sample.fixed_part(fit.parameters.beta)
    count = int(np.clip(len(eta) // _ROWS_A_BIN, 3, _MOST_BINS))
    edges = np.unique(eta)
    if len(edges) > count:
        edges = np.quantile(eta, np.arange(count) / count, method="lower")
    bins = np.unique(np.searchsorted(edges, eta, side="right"), return_inverse=True)[1]

    def shares(of: Fit) -> list[Floats]:
        return [np.bincount(bins, _whole_numbers(of) > 0) / np.bincount(bins)]

    low, middle, high = band(simulated(fit, shares, simulations, seed)[0])
    panel.vlines(middle, low, high, **drawing.BAND | {"linewidth": 8})
    ends = [low.min(), high.max()]
    panel.plot(ends, ends, color=BLACK, linewidth=1)
    panel.plot(middle, shares(fit)[0], "o", color=BLUE, markersize=5)
    panel.set(title="Calibration", xlabel="Chance of an event, over all groups", ylabel="Observed share")
