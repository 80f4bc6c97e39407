"""From a rough solution to a maximum in all parameters, with redundant masses merged."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.acceleration import iterate
from mixedrobust.engines.conditional import df_step, likelihood_step, structure_step
from mixedrobust.engines.estimate import Controls
from mixedrobust.engines.masses.batch import Batch, BatchEm
from mixedrobust.engines.masses.layout import Layout
from mixedrobust.engines.masses.likelihood import MassLikelihood
from mixedrobust.engines.newton import Ascent, climb
from mixedrobust.families.mixing import NEGLIGIBLE

_MERGING_LOSS = 1e-6


@dataclass(frozen=True, eq=False)
class Fitted:
    likelihood: MassLikelihood
    at: Ascent

    @property
    def rest(self) -> Floats:
        """The error structure and the two ε, which a batch leaves out."""
        return self.at.theta[self.likelihood.structure.start :]

    def as_batch(self) -> Batch:
        return as_batch(self.likelihood, self.at.theta)


def as_batch(likelihood: MassLikelihood, theta: Floats) -> Batch:
    points, weights = likelihood.masses(theta)
    layout, variance = likelihood.layout, np.exp(2 * theta[[likelihood.log_sigma]])
    return Batch(
        theta[None, likelihood.beta], points[None, : layout.size], layout.fold(weights)[None], variance
    )


def from_batch(likelihood: MassLikelihood, one: Batch, rest: Floats) -> Floats:
    """θ for a single candidate. `rest` is the error structure followed by the two ε."""
    layout, theta = likelihood.layout, np.zeros(len(likelihood.lower))
    logits = np.log(np.maximum(one.weights[0], 1e-30))
    theta[likelihood.beta], theta[likelihood.log_sigma] = one.beta[0], 0.5 * np.log(one.variance[0])
    likelihood.place_masses(*layout.expand(one.points[0], logits), theta)
    theta[likelihood.structure.start :] = rest
    return np.clip(theta, likelihood.lower, likelihood.upper)


def batch_em(likelihood: MassLikelihood, rest: Floats) -> BatchEm:
    eps = float(rest[-1]) if rest[-1] > NEGLIGIBLE else 0.0
    return BatchEm(likelihood.workspace, rest[:-2], eps, likelihood.layout.mirrored)


def em_step(likelihood: MassLikelihood, method: str, theta: Floats) -> Floats:
    rest = theta[likelihood.structure.start :]
    with np.errstate(all="ignore"):
        moved = batch_em(likelihood, rest).step(as_batch(likelihood, theta))[1]
    theta = from_batch(likelihood, moved, rest)
    if method != "ecm":
        return likelihood_step(likelihood, likelihood.landscape(), theta)
    if len(theta[likelihood.structure]):
        theta = structure_step(likelihood, theta, likelihood.expected_errors(theta))
    if likelihood.estimated[-1]:
        count, score = likelihood.workspace.n_groups, likelihood(theta)[1][-1]
        theta[-1] = df_step(likelihood.epsilons(theta)[1], score, count, likelihood.upper[-1])
    return theta


def polish(likelihood: MassLikelihood, at: Ascent, controls: Controls) -> Fitted:
    land = likelihood.landscape()
    if controls.method == "auto":
        return Fitted(likelihood, climb(land, at, controls.max_iter, controls.tol))
    step = partial(em_step, likelihood, controls.method)
    return Fitted(likelihood, iterate(land, step, at, controls.max_iter, controls.tol))


def merged(fitted: Fitted, controls: Controls) -> Fitted:
    """The fit without the masses that coincide or hold nothing."""
    likelihood, at = fitted.likelihood, fitted.at
    for layout, one in _mergers(likelihood.layout, fitted.as_batch()):
        smaller = MassLikelihood(likelihood.workspace, likelihood.family, layout)
        start = smaller.landscape().begin(from_batch(smaller, one, fitted.rest))
        if start.loglik > at.loglik - _MERGING_LOSS:
            start.history[:0] = [value for value in at.history if value <= start.loglik]
            return merged(polish(smaller, start, controls), controls)
    return fitted


def _mergers(layout: Layout, one: Batch) -> Iterator[tuple[Layout, Batch]]:
    """The two masses whose merging loses least variance; then the innermost pair, closed up."""
    points, weights = one.points[0], one.weights[0]
    if layout.size > 1:
        signs = np.array([1, -1][: 1 + layout.mirrored])
        apart = ((points[:, None] - signs[:, None, None, None] * points) ** 2).sum(-1)
        cost = apart * np.outer(weights, weights) / np.add.outer(weights, weights)
        cost[:, np.tri(layout.size, dtype=bool)] = np.inf
        side, kept, gone = np.unravel_index(np.argmin(cost), cost.shape)
        new_points, new_weights = points.copy(), weights.copy()
        new_weights[kept] += weights[gone]
        # A central mass stays put, unless it is the one that has emptied.
        central = layout.central and (kept > 0 or weights[kept] > 1e-3 * weights[gone])
        if not (central and kept == 0):
            new_points[kept] += (
                (signs[side] * points[gone] - points[kept]) * weights[gone] / new_weights[kept]
            )
        rest = np.delete(np.arange(layout.size), gone)
        fewer = Layout(layout.size - 1, layout.mirrored, bool(central))
        yield fewer, Batch(one.beta, new_points[None, rest], new_weights[None, rest], one.variance)
    if layout.mirrored and not layout.central:
        order = np.argsort(weights * (points**2).sum(1))
        closed = points[order]
        closed[0] = 0
        yield (
            Layout(layout.size, True, True),
            Batch(one.beta, closed[None], weights[None, order], one.variance),
        )
