"""CSV that is safe to open in a spreadsheet."""

import os
import re

import pandas as pd

from mixedrobust.io.atomic import atomic_write

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns of `frame`, not its index, with an apostrophe before text that would run."""
    columns = [_defuse_column(column) for _, column in frame.reset_index(drop=True).items()]
    header = [_defuse(name) for name in frame.columns]
    with atomic_write(path) as file:
        # Excel needs the byte-order mark to see UTF-8. With CRLF, a lone CR in a cell gets quoted too.
        pd.concat(columns, axis=1).to_csv(
            file, header=header, index=False, encoding="utf-8-sig", lineterminator="\r\n"
        )


def _defuse_column(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    return pd.Series([_defuse(cell) for cell in column], dtype=object)


def _defuse(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
