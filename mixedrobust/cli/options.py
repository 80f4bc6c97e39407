"""From flags to the library's options. A flag that would change nothing is refused."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from mixedrobust.cli.console import UsageError
from mixedrobust.cli.flags import CORRELATIONS
from mixedrobust.families.registry import ERROR_LAWS, RANDOM_LAWS, choose_family
from mixedrobust.inference.updating import CONTROL_OPTIONS

# For each flag that makes an object: the flags that are its arguments, and their names there.
_RANDOM = {
    "random_df": "df",
    "uncentered": "centered",
    "masses": "k",
    "pairs": "pairs",
    "criterion": "criterion",
}
_ERRORS = {"error_df": "df"}
_CORRELATION = {"order": "order", "time": "time"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def chosen(given: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named flags that were given."""
    return {name: getattr(given, name) for name in names if getattr(given, name) is not None}


def refuse(given: Namespace, names: Iterable[str], reason: str) -> None:
    for name in chosen(given, names):
        raise UsageError(f"{flag(name)} {reason}.")


def family_options(given: Namespace) -> dict[str, Any]:
    options = {
        "random": _build(given, "random", given.random or "normal", RANDOM_LAWS, _RANDOM),
        "errors": _build(given, "errors", given.errors or "normal", ERROR_LAWS, _ERRORS),
        **chosen(given, ("joint", "reml")),
    }
    if len(choose_family(**options).sizes or ()) == 1:
        refuse(given, ["criterion"], "has nothing to choose. Give several numbers of masses, as in 2-6")
    return options


def shared_options(given: Namespace) -> dict[str, Any]:
    """The options that `fit` and `select` both take."""
    if given.correlation == "continuous-ar" and given.time is None:
        raise UsageError("--correlation continuous-ar needs --time, the column of times.")
    correlation = _build(given, "correlation", given.correlation, CORRELATIONS, _CORRELATION)
    return {
        "correlation": correlation,
        **chosen(given, ("dispersion", "weights", *CONTROL_OPTIONS, "progress")),
    }


def _build(
    given: Namespace,
    option: str,
    choice: str | None,
    classes: Mapping[str, Any],
    arguments: Mapping[str, str],
) -> Any:
    values = {}
    for name, value in chosen(given, arguments).items():
        argument = arguments[name]
        takers = [key for key, kind in classes.items() if any(f.name == argument for f in fields(kind))]
        if choice not in takers:
            raise UsageError(f"{flag(name)} needs {flag(option)} {' or '.join(takers)}.")
        values[argument] = not value if name == "uncentered" else value
    return None if choice is None else classes[choice](**values)
