"""The grouping factor and the level that a user names."""

from typing import Any

import pandas as pd

from mixedrobust.arguments import check_choice
from mixedrobust.errors import DataError, ModelError
from mixedrobust.formula import GroupingSpec, listing
from mixedrobust.inference.fit import Fit


def factor_number(fit: Fit, factor: str | None) -> int:
    """The place of a factor among the model's `all_groupings`; the first if none is named."""
    names = [grouping.name for grouping in fit.model.spec.all_groupings]
    if not names:
        raise ModelError("This needs groups, and the model has no random term and no correlation.")
    if factor is None:
        return 0
    check_choice("factor", factor, names)
    return names.index(factor)


def place_of(levels: pd.Index, level: Any) -> int:
    """−1 if it is none of them."""
    try:
        place = levels.get_loc(level)
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return -1
    # Part of a nested level's label gives a range of places.
    return int(place) if pd.api.types.is_integer(place) else -1


def level_code(grouping: GroupingSpec, level: Any) -> int:
    if (place := place_of(grouping.levels, level)) < 0:
        known = listing(grouping.levels.tolist())
        raise DataError(f"{grouping.name} has no level {level!r} in this fit. Its levels are {known}.")
    return place
