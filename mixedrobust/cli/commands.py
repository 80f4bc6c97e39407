"""What each command does. It returns the text to print."""

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from mixedrobust import datasets
from mixedrobust.api import select_with
from mixedrobust.cli.arguments import family_options, parse, shared_options
from mixedrobust.cli.inputs import model_columns, on_rows, read_data, read_newdata
from mixedrobust.cli.outputs import check_outputs, fit_json, selection_json, write_outputs
from mixedrobust.inference.updating import fit_with
from mixedrobust.results.result import Result


def run(arguments: Sequence[str] | None) -> str:
    given = parse(arguments)
    return {"fit": _fit, "select": _select, "datasets": _datasets}[given.command](given)


def _fit(given: Namespace) -> str:
    options = family_options(given) | shared_options(given)
    data, rows = _prepare(given)
    result = on_rows(lambda table: Result(fit_with(given.formula, table, options, context=None)), data)
    write_outputs(given, result, rows, result.plot)
    return fit_json(result) if given.json else result.summary().as_text()


def _select(given: Namespace) -> str:
    options = shared_options(given) | {"n_jobs": given.jobs}
    data, rows = _prepare(given)
    criterion = given.criterion or "bic"
    found = on_rows(
        lambda table: select_with(given.formula, table, criterion, given.families, options, context=None),
        data,
    )
    write_outputs(
        given, found.best, rows, lambda kind: found.plot() if kind == "ranking" else found.best.plot(kind)
    )
    return selection_json(found) if given.json else found.summary().as_text()


def _prepare(given: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and the rows to predict."""
    check_outputs(given)
    columns = model_columns(given)
    data = read_data(given, columns)
    return data, data.reset_index(drop=True) if given.newdata is None else read_newdata(given, columns, data)


def _datasets(given: Namespace) -> str:
    if given.name is not None:
        return datasets.describe(given.name)
    width = max(map(len, datasets.names()))
    return "\n".join(
        f"{name:<{width}}  {datasets.describe(name).splitlines()[0]}" for name in datasets.names()
    )
