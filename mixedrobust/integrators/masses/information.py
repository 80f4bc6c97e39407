"""The information in β and the masses from one pass, by Louis's formula, for Newton's method to climb by.

Let ℓ_k be a group's log density at mass k plus the log of that mass's weight. Over the posterior of k, the
group's information is E[−ℓ''] − Var[ℓ']. Only the few parameters of the response's law need differences.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.masses.batch import mass_block
from mixedrobust.integrators.tolerances import MOST_MASS_DERIVATIVES
from mixedrobust.search.newton import Objective


class MassDerivatives(NamedTuple):
    """Those of each group's log density at each mass: in that mass's point, and then in β."""

    tau: Floats  # the posterior probabilities, as masses × groups
    slopes: Floats  # masses × (q + p) × groups
    curvature: Floats  # −Σ τℓ'' for each mass. Only the total over the masses matters to the block of β


def derivatives_fit(likelihood: Integrator, units: int) -> bool:
    """Whether the slopes of so many groups or rows take little memory."""
    problem = likelihood.problem
    return units * mass_block(likelihood).arrangement.count * (problem.p + problem.q) < MOST_MASS_DERIVATIVES


def with_information(
    objective: Objective, likelihood: Integrator, derivatives_at: Callable[[Floats], MassDerivatives]
) -> Objective:
    """The objective, with no need to difference its score in β or the masses."""
    plain = replace(objective, guess=None, rough_near=None, own_information=lambda theta: None)
    others = slice(likelihood.effects.stop, len(objective.lower))

    def information(theta: Floats) -> Floats:
        matrix = np.zeros((len(theta), len(theta)))
        matrix[: others.start, : others.start] = _in_beta_and_masses(likelihood, theta, derivatives_at(theta))
        matrix *= np.outer(likelihood.estimated, likelihood.estimated)
        if not likelihood.estimated[others].any():
            return matrix
        return plain.information(plain.begin(theta), matrix, others)

    return replace(plain, own_information=information)


def _in_beta_and_masses(likelihood: Integrator, theta: Floats, derivatives: MassDerivatives) -> Floats:
    (tau, slopes, curvature), law, p = derivatives, mass_block(likelihood), likelihood.problem.p
    (points, weights), (count, groups) = law.masses(theta), tau.shape
    # Each mass has its log weight, its point and β, whose slopes in θ are its rows of `jacobian`.
    jacobian = np.zeros((count, 1 + law.q + p, likelihood.effects.stop))
    jacobian[:, : 1 + law.q, p:] = law.arrangement.slopes(points, weights)
    jacobian[:, 1 + law.q :, :p] = np.eye(p)
    slopes = np.concatenate([np.ones((count, 1, groups)), slopes], axis=1)
    weighted = slopes * tau[:, None]
    by_mass = -weighted @ slopes.transpose(0, 2, 1)
    by_mass[:, 1:, 1:] += curvature
    stacked = jacobian.reshape(-1, jacobian.shape[2])
    scores = stacked.T @ weighted.reshape(-1, groups)
    information = stacked.T @ (by_mass @ jacobian).reshape(stacked.shape) + scores @ scores.T
    by_shift = weighted[:, 1 : 1 + law.q].sum((0, 2))
    information[p:, p:] += law.arrangement.bending(points, weights, by_shift, groups)
    return information
