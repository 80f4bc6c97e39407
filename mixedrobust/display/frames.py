"""A data frame that prints notes under itself."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from mixedrobust.display.summary import escape_html, wrapped
from mixedrobust.errors import printable


class NotedFrame(pd.DataFrame):
    """The notes are in `attrs["notes"]`. Whatever is computed from the frame, but for rounding, is plain."""

    _decimals: int | None = None  # that it was rounded to

    def round(self, decimals: Any = 0, *args: Any, **options: Any) -> pd.DataFrame:
        rounded = with_notes(super().round(decimals, *args, **options), self.attrs.get("notes", ()))
        rounded._decimals = decimals if isinstance(decimals, int) else None
        return rounded

    def to_string(self, *args: Any, **options: Any) -> Any:
        """The table as text, in which a p-value that was rounded to zero prints as a bound."""
        if "p_value" in self and self._decimals is not None and options.get("formatters") is None:
            pattern = f"{{:.{max(self._decimals, 0)}f}}"
            least = "<" + pattern.format(10.0**-self._decimals)
            options["formatters"] = {"p_value": lambda p: pattern.format(p) if p else least}
        return super().to_string(*args, **options)

    def __repr__(self) -> str:
        with pd.option_context("display.width", 200, "display.max_columns", 30):
            table = printable(super().__repr__())
        return "\n\n".join([table, *map(wrapped, self.attrs.get("notes", ()))])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = "".join(f"<p>{escape_html(note)}</p>" for note in self.attrs.get("notes", ()))
        return table and f'{printable(table)}<div class="tex2jax_ignore mathjax_ignore">{notes}</div>'


def with_notes(frame: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    noted = NotedFrame(frame)
    noted.attrs["notes"] = list(dict.fromkeys(notes))
    return noted
