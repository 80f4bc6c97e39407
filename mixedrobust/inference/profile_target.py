"""One term as a smooth, bounded function of θ, for a profile to steer by."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.estimate import Parameters
from mixedrobust.engines.masses.likelihood import MassLikelihood
from mixedrobust.engines.scale_matrices import ScaleLikelihood
from mixedrobust.families.distributions import Discrete
from mixedrobust.families.registry import LEAST_ERROR_DF, LEAST_RANDOM_DF
from mixedrobust.families.terms import Term
from mixedrobust.inference.fit import Fit

_DIFFERENCE = 1e-7
_LEFT_NORMAL = 0.4  # the share of an axis's SD that is not handed to the skewness


class Scale(NamedTuple):
    """A rising map of a term's range, under which a boundary is finite and smooth in θ."""

    forward: Callable[[float], float]
    back: Callable[[float], float]
    ends: tuple[float, float]  # in the term's own units


def _scale(term: Term, typical: float) -> Scale:
    if term.kind == "positive":
        return Scale(
            lambda x: 1 / (1 + np.divide(typical, x) ** 2),
            lambda h: typical * np.sqrt(h / (1 - h)),
            (0, np.inf),
        )
    if term.kind in ("df", "error df"):
        least = LEAST_RANDOM_DF if term.kind == "df" else LEAST_ERROR_DF
        return Scale(lambda x: -1 / x, lambda h: -1 / h, (least, np.inf))
    if term.kind == "real" and term.name.startswith("shape("):
        return Scale(lambda x: np.sin(np.arctan(x)), lambda h: np.tan(np.arcsin(h)), (-np.inf, np.inf))
    ends = {"correlation": (-1, 1), "probability": (0, 1)}.get(term.kind, (-np.inf, np.inf))
    return Scale(float, float, ends)


class Target:
    """The term in row `row` of the fit's terms, on its working scale."""

    def __init__(self, fit: Fit, row: int) -> None:
        self.fit, self.row, likelihood = fit, row, fit.likelihood
        self.linear = row < len(fit.parameters.beta)
        self.upper = likelihood.upper.copy()
        if likelihood.estimated[-2]:
            self.upper[-2] *= 1 - 1e-10  # on the df's floor itself, correlations are undefined
        self.origin = np.minimum(fit.theta, self.upper)
        self.nearby = self._nearby()
        self.scale = _scale(fit.terms[row], self._term(self.nearby))
        self._moving = np.flatnonzero(likelihood.estimated)
        # Only the parts of θ that the term depends on are worth differencing.
        found = np.abs(self.gradient(self.nearby)) > 0
        law = slice(likelihood.effects.start, likelihood.weights.stop)
        found[law] = found[law].any()
        self._moving = np.flatnonzero(found & likelihood.estimated)

    @property
    def constant(self) -> bool:
        return not len(self._moving)

    def __call__(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(self.scale.forward(self._term(theta)))

    def gradient(self, theta: Floats) -> Floats:
        likelihood, gradient = self.fit.likelihood, np.zeros(len(theta))
        if self.linear:
            gradient[likelihood.beta] = likelihood.coordinates.beta_jacobian[self.row]
            return gradient
        here, steps = self(theta), _DIFFERENCE * likelihood.scales(theta)
        steps[theta + steps > self.upper] *= -1
        for j in self._moving:
            moved = theta.copy()
            moved[j] += steps[j]
            gradient[j] = (self(moved) - here) / steps[j]
        return gradient

    def other_skews(self, theta: Floats) -> Iterator[Floats]:
        """Points with about the same covariance of the effects, whose skewness lies in other directions."""
        likelihood = self.fit.likelihood
        if not (isinstance(likelihood, ScaleLikelihood) and likelihood.family.skewed):
            return
        A = likelihood.matrix(theta)
        spread = np.r_[np.sqrt(1 - 2 / np.pi), np.ones(len(A))]  # the SDs of |T| and of each N
        axes, lengths, _ = np.linalg.svd(A * spread, full_matrices=False)
        for j, sign in product(range(len(A)), (-1, 1)):
            root = axes * lengths
            skew = sign * np.sqrt(1 - _LEFT_NORMAL**2) * root[:, j] / spread[0]
            root[:, j] *= _LEFT_NORMAL
            moved = theta.copy()
            likelihood.place_matrix(likelihood.triangular(np.column_stack([skew, root])), moved)
            yield moved

    def _term(self, theta: Floats) -> float:
        terms = self.fit.model.terms(self._parameters(theta))
        return next(islice(terms, self.row, None)).value

    def _parameters(self, theta: Floats) -> Parameters:
        """Masses in a plane can pass each other without meeting, so they keep their numbers in the fit."""
        likelihood, parameters = self.fit.likelihood, self.fit.likelihood.decode(theta)
        if not isinstance(likelihood, MassLikelihood) or likelihood.workspace.q == 1:
            return parameters
        points, weights = likelihood.masses(theta)
        order = np.argsort(likelihood.layout.order_from_sorted())
        law = Discrete(likelihood.coordinates.effects_to_data(points.T).T[order], weights[order])
        return replace(parameters, effects=(law,))

    def _nearby(self) -> Floats:
        """A point near the estimate that lies on no boundary and has no symmetry."""
        likelihood, theta = self.fit.likelihood, self.origin
        steps = np.copysign(np.linspace(0.05, 0.1, len(theta)), theta) * likelihood.scales(theta)
        margin = np.minimum((self.upper - likelihood.lower) / 10, 0.1)
        return np.clip(theta + steps, likelihood.lower + margin, self.upper - margin)
