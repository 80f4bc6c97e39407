"""A point θ, and a chunk of groups reduced at that point to the few numbers that `nodes` needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.scale_mixture.nodes import Geometry
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.problem.groups import Groups, Summaries, diagonalise


@dataclass(frozen=True, eq=False)
class Point:
    """θ unpacked. A has no column for γ in a symmetric family.

    β, A and σ may each be a stack along a first axis, for several points that share all the rest. The groups
    then come once for each point.
    """

    beta: Floats
    A: Floats
    skewed: bool
    shift: float  # μ = −shift·γ
    sigma: Any
    structure: Floats
    effects: Mixing
    errors: Mixing


@dataclass(frozen=True, eq=False)
class Reduced:
    """A chunk's groups at one point, reduced to what the nodes need."""

    groups: Groups
    summaries: Summaries
    geometry: Geometry
    B: Floats
    turn: Floats  # the rotation that makes the rows of B orthogonal
    within: Floats  # by row, the residuals outside Z's span


def reduce_groups(groups: Groups, at: Point) -> Reduced:
    summaries = groups.summaries(at.structure)
    between, within, squares = summaries.residuals(at.beta)
    sigma, count = np.asarray(at.sigma)[..., None], squares.size // len(groups.n)
    B, turn, lam = diagonalise(summaries.R, at.A / sigma[..., None])
    z = np.einsum("jlg,lg->jg", turn, (between / sigma).reshape(lam.shape))
    g = B[:, 0] if at.skewed else None
    if at.shift:
        z += at.shift * B[:, 0]
    n, which = (x if count == 1 else np.concatenate([x] * count) for x in (groups.n, groups.distinct_n.which))
    geometry = Geometry(n, which, lam, z, (squares / sigma**2).ravel(), g)
    return Reduced(groups, summaries, geometry, B, turn, within)
