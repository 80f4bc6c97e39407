"""Proposals for the search over masses. A new mass always goes on some group's own effect."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.masses.batch import Batch, BatchEm, joined
from mixedrobust.engines.masses.likelihood import posterior_probabilities

_MOST_SITES = 60
_PRIOR_WIDENING = 25.0


@dataclass(frozen=True, eq=False)
class Guide:
    """What the normal fit says about where β and the effects may lie, standardised."""

    beta: Floats
    beta_root: Floats
    effects_root: Floats
    variance: float


class Proposer:
    def __init__(self, em: BatchEm, guide: Guide, rng: np.random.Generator) -> None:
        self._em, self._guide, self._rng = em, guide, rng
        q = em.q
        self._gram = em.products[:, :q].transpose(2, 0, 1)
        # A very wide prior leaves least squares alone where it is defined.
        prior = _PRIOR_WIDENING * guide.effects_root @ guide.effects_root.T / guide.variance + np.eye(q)
        self._inverse = np.linalg.inv(self._gram + np.linalg.inv(prior))

    def _own_effects(self, beta: Floats) -> Floats:
        """Candidates × groups × q."""
        return np.einsum("gab,sbg->sga", self._inverse, self._em.residuals(beta)[1])

    def fresh(self, size: int, count: int) -> Batch:
        """β scattered about the normal fit's, with masses spread over the groups as in k-means++."""
        guide, rng, em = self._guide, self._rng, self._em
        shake = rng.standard_normal((count, em.p)) * rng.choice([0.5, 1, 2, 3], (count, 1))
        shake[0] = 0
        beta = guide.beta + shake @ guide.beta_root.T
        effects = self._own_effects(beta)
        points, nearest = np.empty((count, size, em.q)), np.ones(effects.shape[:2])
        for k in range(size):
            drawn = np.argmax(nearest / rng.exponential(size=nearest.shape), axis=1)
            points[:, k] = effects[np.arange(count), drawn]
            for sign in (1, -1)[: 1 + em.mirrored]:
                distance = ((effects - sign * points[:, k, None]) ** 2).sum(2)
                nearest = distance if k == 0 and sign == 1 else np.minimum(nearest, distance)
        variance = guide.variance + nearest.mean(1) / 2
        return Batch(beta, points, np.full((count, size), 1 / size), variance)

    def grown(self, parents: Batch, count: int) -> Batch:
        """Each parent with one more mass, at `count` sites that would raise its likelihood most."""
        em, groups = self._em, len(self._em.n)
        sites = self._own_effects(parents.beta)
        if groups > _MOST_SITES:
            sites = sites[:, self._sites(parents[:1])]
        density = posterior_probabilities(em.log_terms(parents)[0])[1]
        gains = []
        for number in range(len(parents)):
            one = parents[number : number + 1]
            alone = Batch(one.beta, sites[number : number + 1], np.ones((1, sites.shape[1])), one.variance)
            ratio = em.log_terms(alone)[0][0] - density[number]
            if em.mirrored:
                ratio = np.logaddexp(*np.split(ratio, 2))
            # The gain from a small step towards the new mass; its slope is the directional derivative.
            gains.append(np.logaddexp(ratio - np.log(groups), 0).sum(1))
        count = min(count, sites.shape[1])
        best = np.argsort(-np.array(gains), axis=1, kind="stable")[:, :count]
        origin = np.repeat(np.arange(len(parents)), count)
        old, share = parents[origin], 0.5 / (parents.weights.shape[1] + 1)
        points = np.concatenate([old.points, sites[origin, best.ravel()][:, None]], axis=1)
        weights = np.column_stack([old.weights * (1 - share), np.full(len(old), share)])
        return Batch(old.beta, points, weights, old.variance)

    def padded(self, one: Batch, size: int, count: int) -> Batch:
        """A solution grown to `size` masses, with `count` choices for the last one that it lacks."""
        while (missing := size - one.weights.shape[1]) > 0:
            one = self.grown(one, count if missing == 1 else 1)
        return one

    def _sites(self, parent: Batch) -> Floats:
        """Among many groups: those that the parent fits worst, and as many at random."""
        em = self._em
        terms = em.log_terms(parent)[0][0]
        worst = np.argsort(terms.max(0) + 0.5 * em.n)[: _MOST_SITES // 3]
        return np.r_[worst, self._rng.choice(len(em.n), _MOST_SITES - len(worst), replace=False)]

    def swapped(self, parent: Batch, count: int) -> Batch:
        """About `count` candidates in which one of the parent's masses has moved to a group."""
        size = parent.weights.shape[1]
        removed = self._rng.permutation(size)[:count]
        reduced = []
        for k in removed:
            weights = np.delete(parent.weights, k, axis=1) + 0.1 / size
            points = np.delete(parent.points, k, axis=1)
            reduced.append(Batch(parent.beta, points, weights / weights.sum(), parent.variance))
        return self.grown(joined(reduced), max(1, count // len(removed)))
