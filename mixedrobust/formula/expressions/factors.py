"""The functions that make and code categorical variables."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, DataWarning, FormulaError, warn
from mixedrobust.formula.expressions.operators import Categories, compare
from mixedrobust.formula.expressions.transforms import State
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.syntax.expression import Dialect
from mixedrobust.formula.tables.columns import as_numbers
from mixedrobust.formula.tables.frames import listing
from mixedrobust.formula.tables.levels import extend, factorize, named_levels


@dataclass(frozen=True, eq=False)
class Scheme:
    """Contrasts as the formula asks for them. The meaning of a number in them depends on the levels."""

    name: str
    spelt_as_in_r: bool
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def for_levels(self, levels: list[Any], dialect: Dialect) -> Any:
        """formulaic's contrasts."""
        from formulaic.transforms import ContrastsRegistry

        arguments = list(self.arguments)
        options = {"base" if key == "reference" else key: value for key, value in self.options.items()}
        if self.spelt_as_in_r and dialect is Dialect.R:
            arguments, options = self._as_in_r(arguments, options, levels)
        if self.name in ("treatment", "SAS"):
            arguments[:1] = [_quoted_level(base, levels) for base in arguments[:1]]
            if "base" in options:
                options["base"] = _quoted_level(options["base"], levels)
        return getattr(ContrastsRegistry, self.name)(*arguments, **options)

    def _as_in_r(self, arguments: list[Any], options: dict[str, Any], levels: list[Any]) -> tuple[Any, Any]:
        has_base = self.name in ("treatment", "SAS")
        if "n" in options:
            arguments.insert(0, options.pop("n"))
        counted = bool(arguments) and _is_number(arguments[0]) and arguments[0] == len(levels)
        if counted:
            arguments.pop(0)
        elif arguments and _is_number(arguments[0]) and not (has_base and arguments[0] in levels):
            raise ValueError(f"{arguments[0]} is not their number{' or one of them' * has_base}")
        if has_base and counted and arguments:
            options["base"] = arguments.pop(0)
        if has_base and _is_number(base := options.get("base")) and (counted or base not in levels):
            if base not in range(1, len(levels) + 1):
                raise ValueError(f"base={base} is not the position of one")
            options["base"] = levels[int(base) - 1]
        return arguments, options


def _quoted_level(label: Any, levels: list[Any]) -> Any:
    """The level that text names. A number is left alone, since it may be a position."""
    return named_levels([label], levels)[0] if isinstance(label, str) else label


def _is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _scheme(name: str, spelt_as_in_r: bool, /, *arguments: Any, **options: Any) -> Scheme:
    return Scheme(name, spelt_as_in_r, arguments, options)


_SCHEMES = ("treatment", "sum", "helmert", "poly", "diff")
CONTRASTS: dict[str, Callable[..., Scheme]] = {
    **{f"contr.{name}": partial(_scheme, name, True) for name in (*_SCHEMES, "SAS")},
    **{name.capitalize(): partial(_scheme, name, False) for name in _SCHEMES},
}


def as_labels(value: Any) -> Categories:
    if isinstance(value, Categories):
        return value
    if not isinstance(value, pd.Series):
        raise FormulaError("categories are made from one column")
    return Categories(value)


def _as_list(values: Any, argument: str) -> list[Any]:
    if np.ndim(values) != 1 or isinstance(values, pd.Series):
        raise FormulaError(f"{argument} must be a list, as in c('low', 'high')")
    return list(values)


def categorical(column: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    contrasts = CONTRASTS.get(contrasts, contrasts) if isinstance(contrasts, str) else contrasts
    labels = replace(as_labels(column), contrasts=contrasts() if callable(contrasts) else contrasts)
    return labels if levels is None else replace(labels, levels=_as_list(levels, "levels"), references=())


def as_factor(column: Any, levels: Any = None) -> Categories:
    return categorical(column, levels=levels)


def factor(state: State, column: Any, levels: Any = None, labels: Any = None) -> Categories:
    """With `labels` alone it learns the levels that they stand for."""
    made = as_factor(column, levels)
    if labels is None:
        return made
    codes, present = factorize(made.column, "its first argument")
    if levels is None and not state:
        state["levels"] = ordered_levels(present, made, "its first argument").tolist()
    known = named_levels(_as_list(state["levels"] if levels is None else levels, "levels"), present.tolist())
    if isinstance(labels, str):
        labels = [f"{labels}{number + 1}" for number in range(len(known))]
    if len(labels := _as_list(labels, "labels")) != len(known):
        raise FormulaError(f"there are {len(labels)} labels for the {len(known)} levels {listing(known)}")
    where, extended = extend(pd.Index(known, dtype=object, tupleize_cols=False), present, "it")
    if unknown := extended[len(known) :].tolist():
        raise DataError(f"{unknown[0]!r} is not among the levels with labels, {listing(map(repr, known))}")
    merged, names = pd.Index(labels).factorize()
    values = pd.Categorical.from_codes(merged[where][codes], names)
    return Categories(pd.Series(values, made.column.index), levels=names.tolist())


def dummy(column: Any, level: Any) -> pd.Series:
    """lme4's indicator of one level, which is a number wherever it stands."""
    if not pd.api.types.is_scalar(level):
        raise FormulaError("give one level; put text in quotes")
    return compare(ast.Eq(), as_labels(column), level).astype(float)


def relevel(column: Any, ref: Any) -> Categories:
    if not pd.api.types.is_scalar(ref):
        raise FormulaError("ref must be one label; put text in quotes")
    labels = as_labels(column)
    return replace(labels, references=(*labels.references, ref))


def ordered_levels(levels: pd.Index, labels: Categories, name: str) -> pd.Index:
    """The levels that occur, in the order that the formula gives."""
    if labels.levels is None and not labels.references:
        return levels
    present = levels.tolist()
    order = present if labels.levels is None else named_levels(labels.levels, present)
    for ref in labels.references:
        first = _reference(ref, order, name)
        if first not in present:
            raise DataError(f"{name}: {first!r} is not among the levels {listing(map(repr, present))}.")
        order = list(dict.fromkeys([first, *order]))
    places = {level: place for place, level in enumerate(dict.fromkeys(order))}
    if left_out := [level for level in present if level not in places]:
        raise DataError(f"{name} leaves out the level {listing(map(repr, left_out))}. List every level.")
    return levels[np.argsort([places[level] for level in present])]


def _reference(ref: Any, order: list[Any], name: str) -> Any:
    """A number that is no label is a position, as every number is in R."""
    if not (_is_number(ref) and ref in range(1, len(order) + 1)):
        return named_levels([ref], order)[0]
    placed = order[int(ref) - 1]
    if ref not in order:
        return placed
    if placed != ref:
        warn(
            f"In {name}, {ref} is taken as the label {ref}. R would take it as a position, and use the level "
            f"{placed!r}. To be plain, give the order with factor(x, levels=...).",
            DataWarning,
        )
    return ref


def cut(column: Any, breaks: Any, labels: Any = None, *, right: bool = True, **options: Any) -> Any:
    """Intervals between the given breaks; or their numbers, with labels=FALSE."""
    if np.ndim(breaks) != 1:
        raise FormulaError("give the breaks themselves, such as c(0, 5, 10)")
    whole_number(len(breaks), "the number of breaks", least=2)
    breaks = sorted(breaks)
    if len(set(breaks)) < len(breaks):
        raise DataError(f"the breaks {listing(breaks)} repeat a value")
    closed, count = options.pop("include.lowest", False), len(breaks) - 1
    x = as_numbers(column, "its first argument")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0]], codes[x == breaks[-1]] = 0, count - 1
    codes[codes == count] = -1
    names = _interval_names(breaks, right, closed) if labels is None or labels is False else labels
    if options or np.ndim(names) != 1 or len(names) != count:
        raise FormulaError("the options are right, include.lowest, and labels with one for each interval")
    if labels is False:
        return pd.Series(codes + 1, column.index).where(codes >= 0)
    return Categories(pd.Series(pd.Categorical.from_codes(codes, names), column.index))


def first_dialect_cut(column: Any, breaks: Any, right: Any = True, **options: Any) -> Any:
    return cut(column, breaks, right=bool(right), **options)


def _interval_names(breaks: list[float], right: bool, closed: bool) -> list[str]:
    marks = [["(", "]"] if right else ["[", ")"] for _ in breaks[1:]]
    if closed:
        marks[0][0], marks[-1][1] = ("[", "]")
    for digits in range(6, 18):
        ends = [f"{value:.{digits}g}" for value in breaks]
        if len(set(ends)) == len(ends):
            break
    return [f"{a}{low},{high}{b}" for (a, b), low, high in zip(marks, ends, ends[1:], strict=False)]


def contrast_coding(
    contrasts: Any, levels: list[Any], name: str, dialect: Dialect
) -> tuple[Floats, tuple[str, ...]]:
    """The matrix that codes `levels` beside an intercept, and the names of its columns."""
    if contrasts is None:
        return np.eye(len(levels))[:, 1:], tuple(f"{name}[T.{level}]" for level in levels[1:])
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts.for_levels(levels, dialect) if isinstance(contrasts, Scheme) else contrasts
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
