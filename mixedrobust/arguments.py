"""Checks of users' arguments, which may be of any type. Laws are the lowest layer that takes any."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from mixedrobust.errors import ModelError


def unknown_choice(argument: str, given: object, choices: Iterable[str]) -> ModelError:
    names = list(choices)
    close = difflib.get_close_matches(str(given).lower(), names, n=1)
    hint = f' Did you mean "{close[0]}"?' if close else ""
    listed = ", ".join(f'"{name}"' for name in names)
    return ModelError(f"{argument} cannot be {given!r}.{hint} The choices are {listed}.")


def check_choice(argument: str, given: object, choices: Iterable[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise unknown_choice(argument, given, choices)


def check_flag(argument: str, given: object) -> None:
    if not isinstance(given, bool | np.bool_):
        raise ModelError(f"{argument} must be True or False; got {given!r}.")


def is_whole(given: object, least: int) -> bool:
    return isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= least


def check_count(argument: str, given: object, least: int) -> None:
    if not is_whole(given, least):
        raise ModelError(f"{argument} must be a whole number, {least} or more; got {given!r}.")


def one_or_more(argument: str, given: Any) -> list[Any]:
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not items:
        raise ModelError(f"{argument} is empty. Name at least one, or leave it out.")
    return items
