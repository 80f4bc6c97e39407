"""Example data sets that ship with the package. They keep their own licences."""

import difflib
import functools
import tomllib
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mixedrobust.errors import DataError

__all__ = ["describe", "load", "names"]


class _Entry(NamedTuple):
    """What the catalogue says of one data set."""

    title: str
    columns: dict[str, str]  # the meaning of each
    example: str
    study: str
    source: str
    licence: str
    family: str | None = None  # of the example, if its response is not continuous
    variances: str | None = None  # the example's column of known ones


def names() -> list[str]:
    """The names of the bundled data sets, in alphabetical order.

    Returns:
        The names that `load` and `describe` take.

    Examples:
        >>> import mixedrobust as mr
        >>> mr.datasets.names()[:2]
        ['bcg', 'cake']
    """
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Args:
        name: One of `names()`.

    Returns:
        A fresh copy of it.

    Examples:
        >>> import mixedrobust as mr
        >>> mr.datasets.load("sleepstudy").columns.tolist()
        ['Reaction', 'Days', 'Subject']
    """
    _check_name(name)
    return pd.read_csv(_folder() / f"{name}.csv")


def describe(name: str) -> str:
    """Say what a bundled data set holds, and whom to credit.

    Args:
        name: One of `names()`.

    Returns:
        Its title (the first line), columns, example formula, credits and licence.

    Examples:
        >>> import mixedrobust as mr
        >>> mr.datasets.describe("sleepstudy").splitlines()[0]
        'Reaction times of 18 people deprived of sleep'
    """
    n_rows = len(load(name))
    entry = _catalogue()[name]
    width = max(map(len, entry.columns))
    columns = [f"  {column:<{width}}  {meaning}" for column, meaning in entry.columns.items()]
    notes = [
        f"Example: {entry.example}",
        *([f"Family: {entry.family}"] if entry.family else []),
        *([f"Variances: {entry.variances}"] if entry.variances else []),
        f"Study: {entry.study}",
        f"Source: {entry.source}",
        f"Licence: {entry.licence}",
    ]
    return "\n".join([entry.title, "", f"{n_rows} rows of", *columns, "", *notes])


def _folder() -> Path:
    """The data's folder: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"


@functools.cache
def _catalogue() -> dict[str, _Entry]:
    entries = tomllib.loads((_folder() / "catalogue.toml").read_text(encoding="utf-8"))
    return {name: _Entry(**entry) for name, entry in entries.items()}


def _check_name(name: str) -> None:
    if name in names():
        return
    closest = difflib.get_close_matches(str(name).lower(), names(), n=1)
    hint = f" Did you mean {closest[0]!r}?" if closest else ""
    raise DataError(f"There is no data set {name!r}.{hint} The data sets are {', '.join(names())}.")
