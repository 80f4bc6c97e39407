"""A point θ, and a chunk of groups reduced at that point to the few numbers that `nodes` needs."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.scale_mixture.nodes import Geometry
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.problem.groups import Groups, Summaries, diagonalise


@dataclass(frozen=True, eq=False)
class Point:
    """θ unpacked. A has no column for γ in a symmetric family."""

    beta: Floats
    A: Floats
    skewed: bool
    shift: float  # μ = −shift·γ
    sigma: float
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
    B, turn, lam = diagonalise(summaries.R, at.A / at.sigma)
    z = np.einsum("jlg,lg->jg", turn, between / at.sigma)
    g = B[:, 0] if at.skewed else None
    if at.shift:
        z += at.shift * B[:, 0]
    geometry = Geometry(groups.n, groups.distinct_n.which, lam, z, squares / at.sigma**2, g)
    return Reduced(groups, summaries, geometry, B, turn, within)
