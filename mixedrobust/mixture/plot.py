"""The histogram and the component CDFs of a fitted mixture."""

from typing import Any

import numpy as np

from mixedrobust.display.style import GREY, PALETTE, new_figure, plain
from mixedrobust.mixture.sample import Measurements, MixtureFit

_LINE_STYLES = ("-", "--")


def plot_mixture(response: str, sample: Measurements, fit: MixtureFit) -> Any:
    """Two panels on one axis of the response."""
    figure, (histogram, cdfs) = new_figure(1, 2, sharex=True)
    y, weights = sample.y, (fit.theta[0], 1 - fit.theta[0])
    names = [f"Component {j} ({weight:.0%})" for j, weight in enumerate(weights, 1)]

    # A few wild values would squeeze everything else into one bar.
    low, high = np.quantile(y, [0.01, 0.99])
    reach = (high - low) or np.inf
    low, high = max(y.min(), low - reach), min(y.max(), high + reach)
    hidden = int(((y < low) | (y > high)).sum())
    label = plain(response) + (f" ({hidden} beyond the axis)" if hidden else "")

    edges = np.linspace(low, high, int(np.clip(np.sqrt(len(y)), 10, 60)) + 1)
    shares = list(fit.posterior[sample.subject].T)
    histogram.hist([y, y], edges, weights=shares, stacked=True, label=names, edgecolor="white", linewidth=0.4)
    histogram.set(title="Measurements, split by membership", xlabel=label, ylabel="Count")
    histogram.legend(frameon=False)

    grid = np.linspace(low, high, 600)
    pooled = np.searchsorted(np.sort(y), grid, side="right") / len(y)
    cdfs.plot(grid, pooled, color=GREY, linestyle=":", label="All measurements")
    for j, heights in enumerate(fit.cdf(grid).T):
        cdfs.plot(grid, heights, color=PALETTE[j], linestyle=_LINE_STYLES[j], label=names[j])
    cdfs.set(title="Distribution functions", xlabel=label, ylabel="Cumulative probability")
    cdfs.legend(frameon=False, loc="lower right")
    return figure
