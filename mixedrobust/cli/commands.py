"""What each command does. It returns the text to print."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mixedrobust import datasets
from mixedrobust.api import load, select_with
from mixedrobust.cli.arguments import chosen, family_from_flags, parse, shared_options
from mixedrobust.cli.comparisons import Comparisons, shown
from mixedrobust.cli.inputs import model_columns, on_rows, read_data, read_newdata
from mixedrobust.cli.outputs import (
    check_outputs,
    check_paths,
    fit_json,
    selection_json,
    write_outputs,
    write_plots,
)
from mixedrobust.display.summary import Summary, Table
from mixedrobust.inference.fit import fit_model
from mixedrobust.inference.uncertainty.methods import INFERENCE_OPTIONS, check_inference, read_inference
from mixedrobust.model.options import model_from
from mixedrobust.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(arguments: Sequence[str] | None) -> str:
    given = parse(arguments)
    return {"fit": _fit, "select": _select, "show": _show, "datasets": _datasets}[given.command](given)


def _fit(given: Namespace) -> str:
    options, comparisons = family_from_flags(given) | shared_options(given), Comparisons.asked(given)
    data, rows = _prepare(given)

    def fitted(table: pd.DataFrame) -> Result:
        model = model_from(given.formula, table, options, None)
        inference = check_inference(model, read_inference(model, table, **chosen(given, INFERENCE_OPTIONS)))
        return Result(fit_model(model, given.progress, inference))

    result = on_rows(fitted, data)
    write_outputs(given, result, rows, partial(_draw, result, comparisons))
    return _report(given, result, comparisons)


def _show(given: Namespace) -> str:
    comparisons = Comparisons.asked(given)
    check_paths(given, {"the fit": given.file}, [])
    result = load(given.file)
    if chosen(given, INFERENCE_OPTIONS):
        result = result.with_inference(given.inference or "auto", cluster=given.cluster)
    write_plots(given, partial(_draw, result, comparisons))
    return _report(given, result, comparisons)


def _select(given: Namespace) -> str:
    options, comparisons = shared_options(given) | {"n_jobs": given.jobs}, Comparisons.asked(given)
    data, rows = _prepare(given)
    criterion = given.criterion or "bic"
    found = on_rows(
        lambda table: select_with(given.formula, table, criterion, given.families, options, context=None),
        data,
    )
    best = found.best
    write_outputs(
        given, best, rows, lambda kind: found.plot() if kind == "ranking" else _draw(best, comparisons, kind)
    )
    if given.json:
        return selection_json(found, comparisons.tables(best) if comparisons else {})
    blocks = [found.summary().as_text()]
    if len(best.fixef()):
        blocks.append(Summary("", [Table(f"Fixed effects of {best.family}", shown(best.tidy()))]).as_text())
    return "\n\n".join(blocks + ([comparisons.text(best)] if comparisons else []))


def _report(given: Namespace, result: Result, comparisons: Comparisons | None) -> str:
    if given.json:
        return fit_json(result, comparisons.tables(result) if comparisons else {})
    summary = result.summary().as_text()
    return f"{summary}\n\n{comparisons.text(result)}" if comparisons else summary


def _draw(result: Result, comparisons: Comparisons | None, kind: str) -> "Figure":
    return comparisons.plot(result) if comparisons and kind == "marginal_means" else result.plot(kind)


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
