"""The caller's own functions and constants that a formula uses."""

import inspect
import pickle
import sys
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import FormulaError
from mixedrobust.formula.functions import CONSTANTS, FUNCTIONS

_LIBRARIES = ("numpy", "scipy", "pandas", "sklearn", "patsy", "formulaic", "statsmodels", "sympy")
_BUILTINS = {"float": float, "int": int, "str": str, "bool": bool, "len": len}


class Context(Mapping[str, Any]):
    """Names and their values, with what a formula may do with them.

    Only a `trusted` context allows attributes, methods and subscripts. `lost` names the values that
    did not survive saving or pickling.
    """

    def __init__(self, found: Mapping[str, Any], trusted: bool, lost: Iterable[str] = ()) -> None:
        self._found, self.trusted, self.lost = found, trusted, frozenset(lost)

    def __getitem__(self, name: str) -> Any:
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def extended(self, names: Mapping[str, Any]) -> "Context":
        """With further names behind its own. One from a file takes none: its formula is a stranger's."""
        return Context({**names, **self}, True, self.lost - set(names)) if self.trusted else self

    def check_not_lost(self, name: str) -> None:
        if name in self.lost:
            raise FormulaError(
                f"The formula uses {name!r}, which was the caller's own and is not kept in a saved fit. "
                "Fit the model again where it is defined, or store its result as a column."
            )

    def __deepcopy__(self, memo: object) -> "Context":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        pickles = {}
        for name, value in self.items():
            with suppress(Exception):  # a lambda, a local function, an open file
                pickles[name] = pickle.dumps(value)
        return _unpickle, (pickles, self.trusted, self.lost | set(self))


class TravellingContext(Context):
    """Leaves its values to the pickler in use: Dask's also carries lambdas and a script's functions."""

    @classmethod
    def of(cls, context: Context) -> "TravellingContext":
        return cls(dict(context), context.trusted, context.lost)

    def __reduce__(self) -> tuple[Any, ...]:
        return TravellingContext, (dict(self), self.trusted, self.lost)


def _unpickle(pickles: dict[str, bytes], trusted: bool, names: frozenset[str]) -> Context:
    found = {}
    for name, pickled in pickles.items():
        with suppress(Exception):  # its module cannot be imported here
            found[name] = pickle.loads(pickled)
    return Context(found, trusted, names - set(found))


def caller_context(depth: int = 1) -> Mapping[str, Any]:
    """The names in scope `depth` calls above the function that asks: 1 is its caller."""
    frame = sys._getframe(depth + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals, _BUILTINS)


def root_of(name: str, known: Collection[object]) -> str | None:
    """The longest known start of a dotted name: `x` in `x.mean`."""
    while name and name not in known:
        name = name.rpartition(".")[0]
    return name or None


def attribute(value: Any, path: str) -> Any:
    for name in filter(None, path.split(".")):
        if name.startswith("_"):
            raise FormulaError(f"a formula cannot use the private attribute {name}")
        value = getattr(value, name)
    return value


def look_up(name: str, called: bool, context: Context) -> dict[str, Any]:
    """The caller's value of `name`, as a dict of one entry; or of none, if it is absent or gives way."""
    root = root_of(name, context) if context.trusted else name
    if root is None or root not in context:
        return {}
    try:
        value = attribute(context[root], name.removeprefix(root))
    except (AttributeError, FormulaError):
        return {}
    if called and not callable(value):
        return {}
    if name in (FUNCTIONS if called else CONSTANTS) and (root != name or not _is_callers_own(value)):
        return {}
    if isinstance(value, pd.Series | pd.Index):
        return {name: value.to_numpy(copy=True)}
    return {name: copy(value) if isinstance(value, list | dict | np.ndarray) else value}


def _is_callers_own(value: Any) -> bool:
    """An imported `scale` or `log` gives way to the listed one, which learns and suits columns."""
    if not callable(value):
        return True
    return inspect.isfunction(value) and (value.__module__ or "").partition(".")[0] not in _LIBRARIES
