"""Typed values from a saved fit's JSON. A value of another type or shape raises ValueError."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.formula import from_json, to_json

Saved = Mapping[str, Any]
Value = TypeVar("Value")


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def get_value(saved: Saved, name: str, kind: type[Value]) -> Value:
    value = saved[name]
    require(type(value) is kind, f"{name} has the wrong type")
    return value


def put_numbers(values: Floats | float) -> Any:
    return to_json(np.asarray(values, dtype=float).tolist())


def get_numbers(saved: Saved, name: str, shape: tuple[int, ...], finite: bool = True) -> Floats:
    values = np.array(from_json(saved[name]))
    require(values.dtype.kind in "if" and values.shape == shape, f"{name} has the wrong shape or type")
    require(not finite or np.isfinite(values).all(), f"{name} is not finite")
    return values.astype(float)


def get_number(saved: Saved, name: str, finite: bool = True) -> float:
    return float(get_numbers(saved, name, (), finite))
