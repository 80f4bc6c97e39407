"""What each command does. It returns the text to print."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mixedrobust import datasets
from mixedrobust.api import load, select_with
from mixedrobust.cli.arguments import chosen, family_from_flags, parse, shared_options
from mixedrobust.cli.comparisons import Comparisons, formatted_estimates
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
    flags = parse(arguments)
    return {"fit": _fit, "select": _select, "show": _show, "datasets": _datasets}[flags.command](flags)


def _fit(flags: Namespace) -> str:
    options, comparisons = family_from_flags(flags) | shared_options(flags), Comparisons.asked(flags)
    data, rows = _read_tables(flags)

    def fitted(table: pd.DataFrame) -> Result:
        model = model_from(flags.formula, table, options, None)
        inference = check_inference(model, read_inference(model, table, **chosen(flags, INFERENCE_OPTIONS)))
        return Result(fit_model(model, flags.progress, inference))

    result = on_rows(fitted, data)
    write_outputs(flags, result, rows, partial(_draw, result, comparisons))
    return _report(flags, result, comparisons)


def _show(flags: Namespace) -> str:
    comparisons = Comparisons.asked(flags)
    check_paths(flags, {"the fit": flags.file}, [])
    result = load(flags.file)
    if chosen(flags, INFERENCE_OPTIONS):
        result = result.with_inference(flags.inference or "auto", cluster=flags.cluster)
    write_plots(flags, partial(_draw, result, comparisons))
    return _report(flags, result, comparisons)


def _select(flags: Namespace) -> str:
    options, comparisons = shared_options(flags) | {"n_jobs": flags.jobs}, Comparisons.asked(flags)
    data, rows = _read_tables(flags)
    criterion = flags.criterion or "bic"
    selection = on_rows(
        lambda table: select_with(flags.formula, table, criterion, flags.families, options, context=None),
        data,
    )
    best = selection.best

    def draw(kind: str) -> "Figure":
        return selection.plot() if kind == "ranking" else _draw(best, comparisons, kind)

    write_outputs(flags, best, rows, draw)
    if flags.json:
        return selection_json(selection, _tables(flags, best, comparisons))
    blocks = [selection.summary().as_text()]
    if len(best.fixef()):
        fixed_effects = Table(f"Fixed effects of {best.family}", formatted_estimates(best.tidy()))
        blocks.append(Summary("", [fixed_effects]).as_text())
    return "\n\n".join([*blocks, *_texts(flags, best, comparisons)])


def _report(flags: Namespace, result: Result, comparisons: Comparisons | None) -> str:
    if flags.json:
        return fit_json(result, _tables(flags, result, comparisons))
    return "\n\n".join([result.summary().as_text(), *_texts(flags, result, comparisons)])


def _tables(flags: Namespace, result: Result, comparisons: Comparisons | None) -> dict[str, pd.DataFrame]:
    """The further tables that the flags ask for, by their keys in the JSON."""
    ratios = {"exponentiated": result.tidy(exponentiate=True)} if flags.exponentiate else {}
    return ratios | (comparisons.tables(result) if comparisons else {})


def _texts(flags: Namespace, result: Result, comparisons: Comparisons | None) -> Iterator[str]:
    """The same tables as text."""
    if flags.exponentiate:
        ratios = formatted_estimates(result.tidy(exponentiate=True))
        yield Summary("", [Table("Exponentiated fixed effects", ratios)]).as_text()
    if comparisons:
        yield comparisons.text(result)


def _draw(result: Result, comparisons: Comparisons | None, kind: str) -> "Figure":
    if comparisons and kind in ("marginal_means", "curve"):
        return comparisons.plot(result, kind)
    return result.plot(kind)


def _read_tables(flags: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and the rows to predict."""
    check_outputs(flags)
    columns = model_columns(flags)
    data = read_data(flags, columns)
    return data, data.reset_index(drop=True) if flags.newdata is None else read_newdata(flags, columns, data)


def _datasets(flags: Namespace) -> str:
    if flags.name is not None:
        return datasets.describe(flags.name)
    width = max(map(len, datasets.names()))
    return "\n".join(
        f"{name:<{width}}  {datasets.describe(name).splitlines()[0]}" for name in datasets.names()
    )
