"""The functions that make and code categorical variables."""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import FormulaError
from mixedrobust.formula.expressions.operators import compare
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.tables.columns import Labels, as_numbers


def _scheme(name: str) -> Callable[..., Any]:
    def make(*arguments: Any, **options: Any) -> Any:
        from formulaic.transforms import ContrastsRegistry

        if "reference" in options:
            options["base"] = options.pop("reference")
        return getattr(ContrastsRegistry, name)(*arguments, **options)

    return make


_SCHEMES = ("treatment", "sum", "helmert", "poly", "diff")
CONTRASTS = {
    **{f"contr.{name}": _scheme(name) for name in (*_SCHEMES, "SAS")},
    **{name.capitalize(): _scheme(name) for name in _SCHEMES},
}


def as_labels(value: Any) -> Labels:
    if isinstance(value, Labels):
        return value
    if not isinstance(value, pd.Series):
        raise FormulaError("categories are made from one column")
    return Labels(value)


def categorical(column: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if levels is not None and (np.ndim(levels) != 1 or isinstance(levels, pd.Series)):
        raise FormulaError("levels must list the labels, as in c('low', 'high')")
    labels = replace(as_labels(column), contrasts=contrasts() if callable(contrasts) else contrasts)
    return labels if levels is None else replace(labels, levels=list(levels))


def factor(column: Any, levels: Any = None) -> Labels:
    return categorical(column, levels=levels)


def dummy(column: Any, level: Any) -> pd.Series:
    """lme4's indicator of one level, which is a number wherever it stands."""
    if not pd.api.types.is_scalar(level):
        raise FormulaError("give one level; put text in quotes")
    return compare(ast.Eq(), as_labels(column), level).astype(float)


def relevel(column: Any, ref: Any) -> Labels:
    if not pd.api.types.is_scalar(ref):
        raise FormulaError("ref must be one label; put text in quotes")
    return replace(as_labels(column), first=ref)


def cut(column: Any, breaks: Any, right: bool = True, **options: Any) -> Labels:
    """Intervals between the given breaks, labelled as R labels them."""
    if np.ndim(breaks) != 1:
        raise FormulaError("give the breaks themselves, such as c(0, 5, 10)")
    whole_number(len(breaks), "the number of breaks", least=2)
    breaks = sorted(breaks)
    closed = options.pop("include.lowest", False)
    marks = [["(", "]"] if right else ["[", ")"] for _ in breaks[1:]]
    x = as_numbers(column, "its first argument")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        marks[0][0], marks[-1][1] = ("[", "]")
        codes[x == breaks[0]], codes[x == breaks[-1]] = 0, len(marks) - 1
    names = [f"{a}{low:g},{high:g}{b}" for (a, b), low, high in zip(marks, breaks, breaks[1:], strict=False)]
    names = options.pop("labels", names)
    if options or len(names) != len(marks):
        raise FormulaError("the options are right, include.lowest, and labels with one for each interval")
    codes[codes == len(marks)] = -1
    return Labels(pd.Series(pd.Categorical.from_codes(codes, names), column.index))


def contrast_coding(contrasts: Any, levels: list[Any], name: str) -> tuple[Floats, tuple[str, ...]]:
    """The matrix that codes `levels` beside an intercept, and the names of its columns."""
    if contrasts is None:
        return np.eye(len(levels))[:, 1:], tuple(f"{name}[T.{level}]" for level in levels[1:])
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        scheme = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        with np.errstate(all="ignore"):
            matrix = np.array(scheme.get_coding_matrix(levels), dtype=float)
        if not np.isfinite(matrix).all():
            raise ValueError("some are infinite or undefined")
        fields = scheme.get_coding_column_names(levels)
    except Exception as error:  # formulaic checks little, and fails in many ways
        raise FormulaError(f"The contrasts of {name} do not suit its {len(levels)} levels: {error}") from None
    template = scheme.get_factor_format(levels)
    return matrix, tuple(template.format(name=name, field=field) for field in fields)
