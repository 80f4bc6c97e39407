"""What the command writes: files, whose paths are checked before a long fit, and strict JSON.

The JSON's keys are public: only add to them.
"""

import json
import math
import os
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arguments import unknown_choice
from mixedrobust.cli.arguments import PLOTS, chosen, flag, refuse
from mixedrobust.cli.console import UsageError
from mixedrobust.io.atomic import atomic_write
from mixedrobust.io.tables import write_csv
from mixedrobust.results.result import Result
from mixedrobust.results.selection import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".svg", ".pdf")
_NOT_CSV = (".xlsx", ".xls", ".parquet", ".tsv", ".json", ".gz", ".zip", ".dta", ".sav", ".rds", ".sas7bdat")

_ATTRIBUTES = (
    *("formula", "family", "inference", "reml", "loglik", "aic", "bic", "nobs", "n_params", "n_groups"),
    *("converged", "singular", "notes", "sigma", "exact", "n_censored", "link"),
)
_OPTIONAL = ("thresholds", "zeros")


def check_outputs(flags: Namespace) -> None:
    if flags.predictions is None:
        refuse(flags, ("newdata", "population", "type"), "needs --predictions, the file to write")
    elif Path(flags.predictions).suffix.lower() in _NOT_CSV:
        raise UsageError(f"--predictions writes CSV, so end the name in .csv; not {flags.predictions!r}.")
    if flags.newdata is None:
        refuse(flags, ("newdata_sheet", "allow_new_levels"), "needs --newdata")
    if flags.population:
        refuse(flags, ["allow_new_levels"], "changes nothing with --population. Leave it out")

    taken = {"DATA": flags.data} if os.path.isfile(os.path.expanduser(flags.data)) else {}
    taken |= {flag(name): path for name, path in chosen(flags, ["newdata"]).items()}
    outputs = [(flag(name), path) for name, path in chosen(flags, ("save", "predictions")).items()]
    check_paths(flags, taken, outputs)


def check_paths(flags: Namespace, taken: dict[str, str], outputs: list[tuple[str, str]]) -> None:
    """Refuse plots, and other `outputs` by flag, that cannot be written or would replace a `taken` file."""
    for option, path in [*outputs, *(("--plot", plot.path) for plot in _plots(flags))]:
        _check_writable(option, path)
        for owner, other in taken.items():
            if _is_same_file(path, other):
                raise UsageError(f"{option} {path} would overwrite the file of {owner}. Choose another name.")
        taken[f"{option} {path}"] = path


class _Plot(NamedTuple):
    kind: str
    path: str


def _plots(flags: Namespace) -> list[_Plot]:
    kinds, plots = PLOTS[flags.command], []
    for text in flags.plot or ():
        kind, equals, path = text.partition("=")
        if not (equals and (kind.isalpha() or kind in kinds)):
            kind, path = kinds[0], text
        if kind not in kinds:
            raise unknown_choice("The kind of --plot", kind, kinds)
        if kind == "marginal_means" and flags.means is None:
            raise UsageError("--plot marginal_means needs --means, the factor to draw.")
        if kind == "curve" and flags.slopes is None:
            raise UsageError("--plot curve needs --slopes, with the column to draw along and any factors.")
        if Path(path).suffix.lower() not in _PICTURES:
            raise UsageError(f"--plot needs a file that ends in {', '.join(_PICTURES)}; not {path!r}.")
        plots.append(_Plot(kind, path))
    return plots


def _real(path: str) -> str:
    return os.path.normcase(os.path.realpath(os.path.expanduser(path)))


def _is_same_file(first: str, second: str) -> bool:
    first, second = _real(first), _real(second)
    return os.path.samefile(first, second) if all(map(os.path.exists, (first, second))) else first == second


def _check_writable(option: str, path: str) -> None:
    target = _real(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or not os.path.basename(path):
        fault = "it is a folder"
    elif _is_stdout(os.path.expanduser(path)):
        fault = "the report is printed there"
    elif os.path.exists(os.path.expanduser(path)) and not os.path.isfile(target):
        return  # a pipe or a device
    elif not os.path.isdir(folder):
        fault = "its folder does not exist"
    elif not all(os.access(each, os.W_OK) for each in (folder, target) if os.path.exists(each)):
        fault = "you may not write there"
    else:
        return
    raise UsageError(f"{option} cannot write {path!r}: {fault}. Name another file.")


def _is_stdout(path: str) -> bool:
    try:
        return path != os.devnull and os.path.samestat(os.stat(path), os.fstat(1))
    except OSError:
        return False


def write_outputs(
    flags: Namespace, result: Result, rows: pd.DataFrame, draw: Callable[[str], "Figure"]
) -> None:
    """Write the fit, first so that a later mistake does not lose it; the predictions at `rows`; the plots."""
    if flags.save is not None:
        result.save(flags.save)
    if flags.predictions is not None:
        write_csv(_predictions(flags, result, rows), flags.predictions)
    write_plots(flags, draw)


def write_plots(flags: Namespace, draw: Callable[[str], "Figure"]) -> None:
    for kind, path in _plots(flags):
        _write_plot(draw, kind, path)


def _predictions(flags: Namespace, result: Result, rows: pd.DataFrame) -> pd.DataFrame:
    newdata = None if flags.newdata is None else rows
    options = chosen(flags, ("population", "allow_new_levels"))
    if flags.type == "probabilities":
        columns = result.probabilities(newdata, **options).add_prefix("probability_")
    else:
        columns = result.predict(newdata, **options, **chosen(flags, ["type"])).to_frame("predicted")
    for name, values in columns.items():
        while name in rows:
            name += "_"
        rows = rows.assign(**{name: values})
    return rows


def _write_plot(draw: Callable[[str], "Figure"], kind: str, path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    figure = draw(kind)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


def fit_json(result: Result, tables: Mapping[str, pd.DataFrame]) -> str:
    return _dump(_describe(result, tables))


def selection_json(selection: Selection, tables: Mapping[str, pd.DataFrame]) -> str:
    table = selection.table.astype({"n_params": "Int64"}).reset_index()
    ranking = {"criterion": selection.criterion, "ranking": table.to_dict("records")}
    return _dump(_describe(selection.best, tables) | ranking)


def _describe(result: Result, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in _ATTRIBUTES},
        "fixef": result.fixef().to_dict(),
        "event": result._fit.model.spec.event,
        **{name: getattr(result, name).to_dict() for name in _OPTIONAL if getattr(result, name) is not None},
        "parameters": result.tidy("all").reset_index().to_dict("records"),
        **{key: _records(table) for key, table in tables.items()},
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The table's rows. Their labels have a key of their own, since a factor may be named like a column."""
    labels = table.index.to_frame().to_dict("records")
    return [{"levels": levels, **row} for levels, row in zip(labels, table.to_dict("records"), strict=True)]


def _dump(report: dict[str, Any]) -> str:
    return json.dumps(_strict(report), indent=2, allow_nan=False, default=_scalar)


def _scalar(value: Any) -> Any:
    """A NumPy number as Python's own, and a level such as a date as text."""
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _strict(value: Any) -> Any:
    """The value with no NaN or infinity, in spellings that suit float() and JavaScript's Number()."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
