"""Kept apart from `style` so that matplotlib is imported only when something is drawn."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """A figure that a notebook does not draw again at the end of the cell that returned it."""

    def _repr_mimebundle_(self, **_: object) -> None:
        # IPython calls this as it displays the figure; returning None leaves the drawing to it.
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
