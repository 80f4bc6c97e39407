"""The look that all figures share. Nothing here changes matplotlib's global settings."""

from typing import Any

from mixedrobust.errors import printable

# Okabe and Ito (2008): colours that colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#000000"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, YELLOW, BLACK)
GREY = "#999999"


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Any, Any]:
    """A figure and its axes, as `pyplot.subplots` gives them; `size` is in inches."""
    from matplotlib import pyplot

    from mixedrobust.display.figure import ShownOnce

    size = size or (1.5 + 4.0 * columns, 0.6 + 3.2 * rows)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", FigureClass=ShownOnce, **options
    )
    for panel in figure.axes:
        panel.set_prop_cycle(color=PALETTE)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """A label that matplotlib prints as it stands, without reading it as mathematics."""
    return printable(str(text)).replace("$", r"\$")
