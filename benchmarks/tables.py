"""Frames as Markdown tables, for the manual."""

import pandas as pd


def _cell(value):
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return str(value).replace("|", "\\|")


def markdown(frame):
    """A named index becomes the first columns."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    rows = [map(_cell, frame.columns), ["---"] * frame.shape[1]]
    rows += [map(_cell, row) for row in frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
