"""Fixed effects that censoring leaves without a finite estimate.

If some change in β moves no seen row, and moves censored rows only further beyond their limits, the
likelihood rises along it for ever. It is the separation of logistic regression, and a linear programme
finds it (Silvapulle and Burridge, 1986).
"""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula import Design, listing
from mixedrobust.problem.problem import Problem
from mixedrobust.triangles import triangle

_ROUNDING, _MOVED = 1e-9, 1e-6


def closed_rows(problem: Problem) -> Floats:
    """The triangle of X at the rows that are bounded on both sides."""
    rows = problem.rows
    return triangle(rows.X[np.isinf(rows.upper) == np.isinf(rows.lower)])


def unseen_directions(closed: Floats, nobs: int) -> Floats:
    _, sizes, axes = np.linalg.svd(triangle(closed))
    return axes[sizes < _ROUNDING * np.sqrt(nobs)].T


def check_separation(problem: Problem, design: Design) -> None:
    """The design supplies names. It has other rows than the problem in some refits."""
    if not (problem.censored and problem.has_rows and problem.p):
        return
    rows = problem.rows
    side = np.isinf(rows.upper).astype(float) - np.isinf(rows.lower)
    unseen = unseen_directions(closed_rows(problem), len(side))
    if not unseen.size:
        return
    from scipy.optimize import linprog

    outwards = side[side != 0, None] * (rows.X[side != 0] @ unseen)
    outwards[np.abs(outwards) < _ROUNDING] = 0
    found = linprog(-outwards.sum(0), -outwards, np.zeros(len(outwards)), bounds=(-1, 1))
    if not found.success or not (moved := outwards @ found.x > _MOVED).any():
        return
    change = np.abs(problem.coordinates.x_map @ unseen @ found.x) * np.abs(problem.whole.X).max(0)
    terms = [name for name, size in zip(design.x_names, change, strict=True) if size > _MOVED * change.max()]
    sides = " or the ".join("left" if each < 0 else "right" for each in np.unique(side[side != 0][moved]))
    named = f" ({listing(design.index[side != 0][moved].tolist())})" if len(design.X) == len(side) else ""
    raise DataError(
        f"The likelihood has no maximum: {listing(terms)} can run to infinity, because the "
        f"{moved.sum():,} rows that would move{named} are all censored on the {sides}. Leave those rows "
        "out; or merge their level with another, use a trend instead of the levels, or drop the term."
    )
