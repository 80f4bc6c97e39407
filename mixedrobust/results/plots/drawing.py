"""Layouts, labels and marks that stay readable with few values and with many."""

import math
import textwrap
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLUE, GREY, SKY, new_figure, plain
from mixedrobust.formula import Design, Spec
from mixedrobust.laws.response.support import Reading

BAND: dict[str, Any] = {"color": SKY, "alpha": 0.35, "linewidth": 0}
BARS: dict[str, Any] = {"color": SKY, "edgecolor": "white", "linewidth": 0.5}
_LONGEST_LABEL = 32
_WILD = 12
_FEW_ESTIMATES = 50  # each of so few is a point that must be seen, and not part of a curve
_TICKS_A_SIDE = {"x": 2, "y": 5}  # of zero, on a logarithmic axis, before their labels collide
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}  # keeps a name legible among dots
_LEGEND_LINE = 0.35  # inches
_LETTER = 0.02  # of a panel's width


class Censoring(IntEnum):
    NONE, LEFT, RIGHT, INTERVAL = range(4)


class _Mark(NamedTuple):
    marker: str
    label: str


_CENSORED_MARKS = {
    Censoring.LEFT: _Mark("v", "Left-censored"),
    Censoring.RIGHT: _Mark("^", "Right-censored"),
    Censoring.INTERVAL: _Mark("D", "In an interval"),
}


def label(text: object) -> str:
    """A user's name or level, short enough to leave room for the plot."""
    whole = ":".join(map(str, text)) if isinstance(text, tuple) else str(text)
    half = _LONGEST_LABEL // 2
    return plain(whole if len(whole) <= _LONGEST_LABEL else f"{whole[: half - 1]}…{whole[-half:]}")


def is_crowded(labels: list[str], letters_across: int = 40) -> bool:
    """Whether evenly spaced labels would collide along an axis."""
    return len(labels) * (1 + max(map(len, labels))) > letters_across


def mean_name(spec: Spec) -> str:
    """The label for an axis on the scale of `predict`."""
    if spec.reading is Reading.EVENTS:
        return f"chance of {label(spec.event) if spec.categories is not None else 'an event'}"
    return label(spec.response)


def grid(count: int, across: int, panel: tuple[float, float], **options: Any) -> tuple[Any, list[Any]]:
    """A figure of `count` panels, in even rows of at most `across`."""
    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    size = (1.5 + panel[0] * columns, 0.9 + panel[1] * rows)
    figure, axes = new_figure(rows, columns, size=size, squeeze=False, **options)
    figure.get_layout_engine().set(hspace=0.08)
    for place in range(count, axes.size):
        axes.flat[place].remove()
        axes.flat[place - columns].tick_params(labelbottom=True)
    return figure, list(axes.flat[:count])


def wrapped(text: object, width: int) -> str:
    """A label in lines of about `width` characters."""
    return textwrap.fill(label(text), width)


def legend_below(figure: Any, across: int = 4, neutral: tuple[str, ...] = ()) -> None:
    """Draw one legend for all panels, where it cannot hide any data, in as many columns as fit.

    The `neutral` entries stand for marks of several colours, and are shown in grey.
    """
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, texts = panel.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    for columns in range(across, 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
        box = legend.get_window_extent()
        if box.width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    # The figure's size allows for one line of legend; more must not come out of the panels.
    width, height = figure.get_size_inches()
    figure.set_size_inches(
        max(width, box.width / figure.dpi + 0.2), height + max(box.height / figure.dpi - _LEGEND_LINE, 0)
    )
    for handle, text in zip(legend.legend_handles, entries, strict=True):
        if text in neutral:
            handle.set(color=GREY, markerfacecolor=GREY, alpha=1)
        if hasattr(handle, "set_markersize"):
            handle.set_markersize(6)


def dots(panel: Any, x: Floats, y: Floats, **options: Any) -> None:
    """Draw points, smaller and fainter as they get more numerous."""
    crowd = max(len(x), 1) / 200
    look = {"markersize": np.clip(4.5 * crowd**-0.2, 2, 6), "alpha": np.clip(0.8 * crowd**-0.3, 0.2, 0.9)}
    solid = {"color": BLUE, "marker": "o", "markeredgewidth": 0, "linestyle": "none"}
    panel.plot(x, y, rasterized=crowd > 25, **(solid | look | options))


def censoring(design: Design) -> Ints:
    """Each row's `Censoring`."""
    if (bounds := design.bounds) is None:
        return np.full(len(design.X), Censoring.NONE)
    cases = [bounds.exact, np.isinf(bounds.lower), np.isinf(bounds.upper)]
    return np.select(cases, [Censoring.NONE, Censoring.LEFT, Censoring.RIGHT], Censoring.INTERVAL)


def row_dots(panel: Any, x: Any, y: Any, sides: Any, **options: Any) -> None:
    """Draw rows as dots, with a hollow mark for each kind of censoring."""
    x, y, sides = map(np.asarray, (x, y, sides))
    for side in np.unique(sides):
        look = options
        if mark := _CENSORED_MARKS.get(side):
            look = options | mark._asdict() | {"markerfacecolor": "none", "markeredgewidth": 0.9}
        dots(panel, x[sides == side], y[sides == side], **look)


def compress_tails(panel: Any, values: Floats, axes: str, expected: Floats | None = None) -> None:
    """Make those axes logarithmic beyond the bulk of the values, if a few wild ones would flatten it.

    The wild ones may also be among the `expected` values that share the panel.
    """
    bulk, reach = np.quantile(np.abs(values), 0.8), np.abs(values).max()
    if expected is not None:
        reach = max(reach, np.abs(expected).max())
    if not reach > _WILD * bulk > 0:
        return
    first, last = round(np.log10(bulk)), math.floor(np.log10(reach))
    for name in axes:
        stride = math.ceil((last - first + 1) / _TICKS_A_SIDE[name])
        ticks = 10.0 ** np.arange(last, first - 1, -stride)[::-1]
        getattr(panel, f"set_{name}scale")("symlog", linthresh=10.0**first)
        axis = getattr(panel, f"{name}axis")
        axis.set_major_locator(_fixed_ticks(np.r_[-ticks[::-1], 0, ticks]))
        axis.set_minor_locator(_fixed_ticks(np.zeros(0)))
        axis.set_major_formatter("{x:g}")
    panel.autoscale_view()


def within_reach(panel: Any, values: Floats) -> Floats:
    """Estimates and their two limits, along the last axis. A limit that is infinite ends at the panel's edge.

    The huge limits beside an infinite one would flatten all else, so they run off the panel too.
    """
    if not np.isinf(values[..., 1:]).any():
        return values
    finite = [each[np.isfinite(each)] for each in np.moveaxis(values, -1, 0)]
    bulk = np.concatenate([np.quantile(each, [0.2, 0.8]) for each in finite if len(each)] or [np.zeros(1)])
    reach, seen = np.ptp(bulk) or np.abs(bulk).max() or 1.0, np.concatenate([bulk, *finite])
    if len(values) < _FEW_ESTIMATES:
        bulk = np.r_[bulk, finite[0]]
    low = bulk.min() - reach if (values < bulk.min() - reach).any() else seen.min() - 0.1 * reach
    high = bulk.max() + reach if (values > bulk.max() + reach).any() else seen.max() + 0.1 * reach
    panel.set_ylim(low, high)
    return np.clip(values, low - reach, high + reach)


def _fixed_ticks(places: Floats) -> Any:
    """A locator of ticks that, unlike `set_ticks`, leaves the limits alone."""
    from matplotlib.ticker import FixedLocator

    return FixedLocator(places.tolist())


def name_points(panel: Any, names: Any, x: Floats, y: Floats) -> None:
    """Label points in turn, leaving out any label that would cover an earlier one."""
    panel.autoscale_view()
    taken: list[tuple[Floats, float]] = []
    for name, point in zip(names, np.column_stack([x, y]), strict=True):
        place = (panel.transScale + panel.transLimits).transform(point)
        side, shift = ("right", -6) if place[0] > 0.5 else ("left", 6)
        reach = _LETTER * (len(label(name)) + 2) / 2
        centre = np.array([place[0] + np.sign(shift) * reach, place[1]])
        if all((np.abs(centre - other) > (reach + its_reach, 0.05)).any() for other, its_reach in taken):
            taken.append((centre, reach))
            offset = {"xytext": (shift, -1), "textcoords": "offset points", "va": "center"}
            panel.annotate(label(name), point, ha=side, fontsize="small", bbox=_BACKING, **offset)


def some_ranks(n: int, most: int = 400) -> Ints:
    """About `most` of the ranks 0 … n − 1: all near the ends, and fewer towards the middle."""
    if n <= most:
        return np.arange(n)
    lower = np.geomspace(1, n / 2, most // 2).astype(np.intp) - 1
    return np.unique(np.r_[lower, n - 1 - lower])


def bin_edges(values: Floats, *covered: float) -> Floats:
    """Edges of bins that reach `covered` but not wild values, which would squeeze the rest into one bar."""
    low, high = np.quantile(values, [0.02, 0.98])
    reach = (high - low) / 2 if len(values) > 50 and high > low else np.inf
    ends = [max(values.min(), low - reach), min(values.max(), high + reach), *covered]
    start, stop = min(ends), max(ends)
    margin = 0.01 * (stop - start) or 0.5 * (abs(start) or 1)
    return np.linspace(start - margin, stop + margin, int(np.clip(1.5 * np.sqrt(len(values)), 9, 50)) + 1)


def shares(values: Floats, edges: Floats) -> Floats:
    """The share of all the values in each bin."""
    return np.histogram(values, edges)[0] / len(values)


def hidden_note(values: Floats, edges: Floats) -> str:
    """A note for an axis that leaves values out."""
    hidden = int(((values < edges[0]) | (values > edges[-1])).sum())
    return f" ({hidden:,} beyond the axis)" if hidden else ""
