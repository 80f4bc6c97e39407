"""EM steps for β, masses and weights under a response law with a link, for many candidates at once.

The M step is one of Newton's, on the regression of every (row, mass) pair with the mass's posterior
probability as its weight. The law's own parameters stay fixed. Slopes come from three values of the density.
"""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import ByRows
from mixedrobust.integrators.masses.batch import Batch, Guide, centred_maps, joined, mass_block, with_origin
from mixedrobust.integrators.tolerances import (
    LINKED_MASS_CELLS_AT_ONCE,
    LINKED_MASS_RIDGE,
    MOST_OWN_EFFECT_STEPS,
    SLOPE_STEP,
)
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.problem.sample import sort_rows

_IMPOSSIBLE = -1e12  # stands for a log density that has overflowed


class LinkedEm:
    """The law's parameters are those at θ. Arrays have the rows, group by group, along their last axis."""

    race = ((5, 3), (8, 3), (10, 1))  # Newton's method finishes sooner than these steps would

    def __init__(self, likelihood: ByRows, theta: Floats) -> None:
        rows, self._law = likelihood.problem.rows, likelihood.row_law(theta, False)
        (grouping,), self.mirrored = rows.groupings, mass_block(likelihood).arrangement.mirrored
        self._rows, self._starts = sort_rows(grouping.codes)
        self._group, self.n = grouping.codes[self._rows], np.bincount(grouping.codes)
        self._X, self._Z = with_origin(likelihood, rows.X, 1.0)[self._rows], grouping.Z[self._rows]
        self._offset = rows.fixed_part(np.zeros(likelihood.problem.p))[self._rows]
        self._XT = np.ascontiguousarray(self._X.T)
        self.p, self.q = self._X.shape[1], self._Z.shape[1]
        self.cells_per_mass = len(self._X) * (1 + self.mirrored)
        self._products = (self._Z[:, :, None] * np.hstack([self._Z, self._X])[:, None]).reshape(
            len(self._X), -1
        )
        self._z_on_x = np.linalg.lstsq(self._X, self._Z, rcond=None)[0]
        self._slope_step = SLOPE_STEP * self._law.scale[self._rows]

    @cached_property
    def usual_logliks(self) -> Floats:
        """About what each group has where it is fitted well."""
        return self._by_group(self._densities(self._law.working[self._rows])) - self.n / 2

    def log_terms(self, batch: Batch, rough: bool = False) -> tuple[Floats, None]:
        """log π f as candidates × masses × groups."""
        eta, log_weights = self._predictors(batch)
        return self._by_group(self._densities(eta)) + log_weights, None

    def own_effects(self, guide: Guide, prior: Floats) -> tuple[Floats, Floats]:
        """Each group's mode under a normal prior at the guide's β, and its slopes in β: groups × q (× p)."""
        effects, fixed = np.zeros((len(self.n), self.q)), self._X @ guide.beta + self._offset
        precision, longest = (
            np.linalg.inv(prior * guide.variance),
            np.full(len(self.n), self._law.longest_step),
        )
        last = effects
        for _ in range(MOST_OWN_EFFECT_STEPS):
            eta = fixed + (self._Z * effects[self._group]).sum(1)
            alpha, kappa = self._slopes(eta, self._densities(eta))
            sums = self._by_group(self._products.T * kappa).T.reshape(len(self.n), self.q, -1)
            inverse = np.linalg.inv(sums[..., : self.q] + precision)
            step = np.einsum("gab,gb->ga", inverse, self._by_group(self._Z.T * alpha).T - effects @ precision)
            longest[(step * last).sum(1) < 0] /= 2
            last = step / np.maximum(np.linalg.norm(step, axis=1) / longest, 1)[:, None]
            effects = effects + last
        return effects, -inverse @ sums[..., self.q :]

    def step(self, batch: Batch) -> tuple[Floats, Batch]:
        """Each candidate's log-likelihood, and where one step takes it."""
        (count, size), p, q = batch.weights.shape, self.p, self.q
        eta, log_weights = self._predictors(batch)
        densities = self._densities(eta)
        tau, loglik = normalised(self._by_group(densities) + log_weights, -2)
        by_row = tau.repeat(self.n, axis=2)
        alpha, kappa = (x * by_row for x in self._slopes(eta, densities))
        # For each mass: Z'κZ, and then Z'κX and the score, as the normal equations of a step have them.
        sums = np.concatenate(
            [(kappa @ self._products).reshape(count, -1, q, q + p), (alpha @ self._Z)[..., None]], axis=3
        )
        H, C, weights = (
            sums[:, :size, :, :q] + LINKED_MASS_RIDGE * np.eye(q),
            sums[:, :size, :, q:],
            tau.mean(2),
        )
        if self.mirrored:
            H, C = H + sums[:, size:, :, :q], C - sums[:, size:, :, q:]
            weights = weights[:, :size] + weights[:, size:]
        inverse = np.linalg.inv(H)
        maps = inverse @ C
        if not self.mirrored:  # the step keeps their mean
            maps = centred_maps(maps, inverse, weights)
        gram = (self._XT * kappa.sum(1)[:, None]) @ self._X
        schur = np.concatenate([gram, (alpha.sum(1) @ self._X)[..., None]], axis=2)
        schur -= np.einsum("skap,skac->spc", C[..., :p], maps)
        by_beta = np.linalg.solve(schur[..., :p] + LINKED_MASS_RIDGE * np.eye(p), schur[..., p:])[..., 0]
        by_points = np.einsum("skac,sc->ska", maps, np.column_stack([-by_beta, np.ones(count)]))
        longest = np.maximum(np.linalg.norm(by_beta, axis=1), np.linalg.norm(by_points, axis=2).max(1))
        share = 1 / np.maximum(longest / self._law.longest_step, 1)[:, None]
        moved = Batch(
            batch.beta + share * by_beta, batch.points + share[..., None] * by_points, weights, batch.variance
        )
        return loglik.sum(1), self._centred(moved)

    def run(self, batch: Batch, steps: int, tol: float, rough: bool = False) -> tuple[Floats, Batch]:
        """Up to `steps` steps for each candidate: their log-likelihoods by step, and where they end.

        A candidate whose step has overshot goes halfway back.
        """
        at_once = max(1, LINKED_MASS_CELLS_AT_ONCE // (batch.weights.shape[1] * self.cells_per_mass))
        paths, finished = np.full((len(batch), steps), -np.inf), []
        for first in range(0, len(batch), at_once):
            best = trial = self._centred(batch[first : first + at_once])
            path = paths[first : first + at_once]
            for number in range(steps):
                loglik, moved = self.step(trial)
                gain = loglik - path[:, number]
                rose = gain > 0
                path[rose, number:] = loglik[rose, None]
                best, trial = _mixed(rose, trial, best), _mixed(rose, moved, _mixed(rose + 0.5, trial, best))
                if not (np.abs(gain) > tol).any():
                    break
            finished.append(best)
        return paths, joined(finished)

    def _centred(self, batch: Batch) -> Batch:
        """With the mean of free masses moved into β, which leaves η as it is if X spans Z."""
        if self.mirrored:
            return batch
        mean = np.einsum("sk,ska->sa", batch.weights, batch.points)
        return replace(batch, beta=batch.beta + mean @ self._z_on_x.T, points=batch.points - mean[:, None])

    def _predictors(self, batch: Batch) -> tuple[Floats, Floats]:
        """η as candidates × masses × rows, and the masses' log weights to go with it."""
        points, log_weights = batch.all_masses(self.mirrored)
        return points @ self._Z.T + (batch.beta @ self._X.T + self._offset)[:, None], log_weights[..., None]

    def _densities(self, eta: Floats) -> Floats:
        return np.fmax(self._law.log_density(self._rows, eta.T).T, _IMPOSSIBLE)

    def _slopes(self, eta: Floats, densities: Floats) -> tuple[Floats, Floats]:
        """α, and κ without its sign, so that a step climbs where the density is not log-concave."""
        step = self._slope_step
        below, above = self._densities(eta - step), self._densities(eta + step)
        return (above - below) / (2 * step), np.abs(2 * densities - below - above) / step**2

    def _by_group(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts, axis=-1)


def _mixed(shares: Floats, one: Batch, other: Batch) -> Batch:
    """For each candidate, this share of one and the rest of the other."""
    pairs = ((getattr(one, each.name).T, getattr(other, each.name).T) for each in fields(Batch))
    return Batch(*((shares * mine + (1 - shares) * theirs).T for mine, theirs in pairs))
