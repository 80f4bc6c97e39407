"""The ECM step for β, masses, weights and σ, for many candidate solutions at once.

Given ω, the masses are p_k = H_k⁻¹ C_k (−β, 1), with H_k = Σ ω Z'Z and C_k = Σ ω Z'[X y]. Substituting them
leaves the Schur complement Σ ω [X y]'[X y] − Σ C_k'H_k⁻¹C_k for β. A mirror image adds to its partner's H and
subtracts from its C. (Equation 11 of Nguyen and McLachlan, 2016, leaves the weights out of H.) Free masses
are held to mean zero by a Lagrange multiplier. The mixing law and the error structure stay fixed here.

`Proposer` makes the candidates, and always puts a new mass on some group's own effect.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.tolerances import (
    MASS_CELLS_AT_ONCE,
    MASS_RIDGE,
    MOST_GRAM_ENTRIES,
    MOST_MASS_SITES,
    OVERSHOOT,
    SINGLE_PRECISION_RIDGE,
    SINGLE_PRECISION_VARIANCE,
)
from mixedrobust.laws.masses import MassBlock
from mixedrobust.laws.mixing.interface import Mixing, normalised
from mixedrobust.laws.response.support import Reading
from mixedrobust.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Batch:
    """Candidates lie along the first axis. A pair has one point, and the weight of both its masses.

    Under a law with a link, `variance` only gives the scale of η, and `beta` is as `with_origin` makes it.
    """

    beta: Floats
    points: Floats
    weights: Floats
    variance: Floats

    def __len__(self) -> int:
        return len(self.variance)

    def __getitem__(self, chosen: Ints | slice) -> "Batch":
        return Batch(self.beta[chosen], self.points[chosen], self.weights[chosen], self.variance[chosen])

    def all_masses(self, mirrored: bool) -> tuple[Floats, Floats]:
        """The points with any mirror images, and their log weights."""
        log_weights = np.log(np.maximum(self.weights, 1e-100))
        if not mirrored:
            return self.points, log_weights
        log_weights -= np.log(2)
        return np.concatenate([self.points, -self.points], 1), np.concatenate([log_weights, log_weights], 1)


def joined(batches: list[Batch]) -> Batch:
    return Batch(*(np.concatenate([getattr(b, field.name) for b in batches]) for field in fields(Batch)))


def thinned(one: Batch, removed: Ints) -> Batch:
    """Copies of a single candidate, each without one of the `removed` masses."""
    size, copies = one.weights.shape[1], one[np.zeros(len(removed), np.intp)]
    kept = np.arange(size - 1) + (np.arange(size - 1) >= removed[:, None])
    weights = one.weights[0, kept] + 0.1 / size
    return replace(copies, points=one.points[0, kept], weights=weights / weights.sum(1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Guide:
    """What the normal fit says about where β and the effects may lie, standardised."""

    beta: Floats
    beta_root: Floats
    effects_root: Floats
    variance: float


class BatchSteps(Protocol):
    """What the search and its proposals ask of EM. `BatchEm` describes the methods."""

    mirrored: bool
    p: int
    q: int
    n: Any  # each group's rows
    cells_per_mass: int  # the densities that one mass or pair needs

    @property
    def race(self) -> tuple[tuple[int, int], ...]:
        """For each stage of a race: its steps, and the factor by which it then thins the candidates."""

    @property
    def usual_logliks(self) -> Floats: ...

    def log_terms(self, batch: Batch, rough: bool = False) -> tuple[Floats, Floats | None]: ...

    def own_effects(self, guide: Guide, prior: Floats) -> tuple[Floats, Floats]: ...

    def run(self, batch: Batch, steps: int, tol: float, rough: bool = False) -> tuple[Floats, Batch]: ...


class BatchEm:
    """`known_variance` is σ², unless that is estimated."""

    race = ((5, 4), (8, 4), (12, 1))

    def __init__(
        self,
        problem: Problem,
        structure: Floats,
        mixing: Mixing,
        mirrored: bool,
        known_variance: float | None = None,
    ) -> None:
        self.mirrored, self.nobs, self._known_variance = mirrored, problem.nobs, known_variance
        self.p, self.q = problem.p, problem.q
        self._summaries = [groups.summaries(structure) for groups in problem.chunks]
        self.n = np.concatenate([groups.n for groups in problem.chunks])
        self.cells_per_mass = len(self.n) * (1 + mirrored)
        # Z'[Z X y] by group
        self.products = np.concatenate(
            [np.einsum("jag,jcg->acg", s.R, s.top) for s in self._summaries], axis=2
        )
        self._rough_products = self.products.astype(np.float32)
        self._crossed = self.products[:, self.q :].transpose(1, 0, 2).reshape(self.p + 1, -1)
        self._ridge = MASS_RIDGE * np.eye(max(self.p, self.q))
        self._rough_ridge = 1 + SINGLE_PRECISION_RIDGE * np.eye(self.q)
        sizes, self._which = np.unique(self.n, return_inverse=True)
        self._kernel = mixing.kernel(sizes, skewed=False)
        self._constant = -0.5 * sum(s.logdet.sum() for s in self._summaries)
        self._pooled = sum(s.weighted_gram(np.ones(len(s.sizes))) for s in self._summaries)
        self._grams = None  # [X y]'[X y] by group, where that is small
        if len(self.n) * (self.p + 1) ** 2 < MOST_GRAM_ENTRIES:
            self._grams = np.concatenate([s.group_grams() for s in self._summaries], axis=2).reshape(
                -1, len(self.n)
            )

    @property
    def usual_logliks(self) -> Floats:
        """About what each group has where it is fitted well."""
        return -0.5 * (1 + np.log(2 * np.pi)) * self.n

    def own_effects(self, guide: Guide, prior: Floats) -> tuple[Floats, Floats]:
        """Each group's estimate at the guide's β, and its slopes in β. `prior` is a covariance over σ²."""
        products = self.products.transpose(2, 0, 1)
        solved = np.linalg.solve(products[..., : self.q] + np.linalg.inv(prior), products[..., self.q :])
        return solved @ np.r_[-guide.beta, 1], -solved[..., :-1]

    def log_terms(self, batch: Batch, rough: bool = False) -> tuple[Floats, Floats | None]:
        """log π f as candidates × masses × groups, without log det Σ; and E[W_e] unless it is 1.

        If `rough`, they are in single precision, which is several times quicker and enough to rank by.
        """
        points, log_weights = batch.all_masses(self.mirrored)
        (count, size, q), dtype = points.shape, np.float32 if rough else np.float64
        # δ = r'r − 2p'Z'r + p'Z'Zp, as one product.
        sums: Floats = np.empty((count, 1 + q + q * q, len(self.n)), dtype)
        c = _coefficients(batch.beta)
        sums[:, 0] = self._squares(c)
        sums[:, 1 : 1 + q] = (c @ self._crossed).reshape(count, q, -1)
        sums[:, 1 + q :] = self.products[:, :q].reshape(q * q, -1)
        factors, across = np.empty((1 + q + q * q, size, count)), points.T
        factors[0], factors[1 : 1 + q] = 1, -2 * across
        factors[1 + q :] = (across[:, None] * across).reshape(q * q, size, count)
        factors /= batch.variance
        terms, weight = self._kernel.symmetric(self._which, factors.T.astype(dtype, order="C") @ sums)
        terms += log_weights.astype(dtype)[..., None]
        return terms, None if self._kernel.normal else weight

    def _squares(self, c: Floats) -> Floats:
        """r'r as candidates × groups."""
        if self._grams is not None:
            return (c[:, :, None] * c[:, None]).reshape(len(c), -1) @ self._grams
        parts = [[s.residuals(-each[:-1]) for s in self._summaries] for each in c]
        return np.array([np.concatenate([(z * z).sum(0) + s for z, _, s in each]) for each in parts])

    def step(self, batch: Batch, rough: bool = False) -> tuple[Floats, Batch]:
        """Each candidate's log-likelihood, and where one step takes it."""
        if self._known_variance is not None:
            batch = replace(batch, variance=np.full(len(batch), self._known_variance))
        terms, error_weight = self.log_terms(batch, rough)
        tau, loglik = normalised(terms, -2)
        omega = tau if error_weight is None else tau * error_weight
        (count, size), p, q, groups = batch.weights.shape, self.p, self.q, len(self.n)
        products = self._rough_products if rough else self.products
        sums = omega.reshape(-1, groups) @ products.reshape(-1, groups).T
        sums = sums.astype(float, copy=False).reshape(count, -1, q, q + p + 1)
        weights = (tau @ np.ones(groups, tau.dtype)).astype(float) / groups
        H, C = sums[:, :size, :, :q], sums[:, :size, :, q:]
        if self.mirrored:
            H, C = H + sums[:, size:, :, :q], C - sums[:, size:, :, q:]
            weights = weights[:, :size] + weights[:, size:]
        inverse = _inverses(H * (self._rough_ridge if rough else 1) + self._ridge[:q, :q])
        maps = inverse @ C
        if not self.mirrored:
            maps = centred_maps(maps, inverse, weights)
        explained = C.reshape(count, -1, p + 1).transpose(0, 2, 1) @ maps.reshape(count, -1, p + 1)
        schur = (self._pooled if error_weight is None else self._gram(omega.sum(1))) - explained
        beta = np.linalg.solve(schur[:, :p, :p] + self._ridge[:p, :p], schur[:, :p, p:])[..., 0]
        c = _coefficients(beta)[..., None]
        variance = np.maximum((c.transpose(0, 2, 1) @ schur @ c)[:, 0, 0] / self.nobs, 1e-24)
        variance = variance if self._known_variance is None else batch.variance
        total = loglik.sum(1, dtype=float) + self._constant - 0.5 * self.nobs * np.log(batch.variance)
        points = (maps.reshape(count, -1, p + 1) @ c).reshape(count, size, q)
        return total, Batch(beta, points, weights, variance)

    def _gram(self, weights: Floats) -> Floats:
        """Σ weight·[X y]'[X y] for each candidate."""
        if self._grams is not None:
            return (weights @ self._grams.T).reshape(-1, self.p + 1, self.p + 1)
        edges = np.cumsum([len(s.sizes) for s in self._summaries])[:-1]
        pieces = [zip(self._summaries, np.split(each, edges), strict=True) for each in weights]
        return np.array([sum(s.weighted_gram(w) for s, w in each) for each in pieces])

    def run(self, batch: Batch, steps: int, tol: float, rough: bool = False) -> tuple[Floats, Batch]:
        """Up to `steps` steps for each candidate: their log-likelihoods by step, and where they end.

        If `rough`, the steps in the middle overshoot.
        """
        at_once = max(1, MASS_CELLS_AT_ONCE // (batch.weights.shape[1] * self.cells_per_mass))
        paths, finished = np.full((len(batch), steps), -np.inf), []
        for first in range(0, len(batch), at_once):
            part, path = batch[first : first + at_once], paths[first : first + at_once]
            for number in range(steps):
                loglik, moved = self.step(part, rough and part.variance.min() > SINGLE_PRECISION_VARIANCE)
                part = _overshot(part, moved) if rough and 0 < number < steps - 1 else moved
                rising = (loglik - path[:, number] > tol).any()
                path[:, number:] = np.fmax(loglik, -np.inf)[:, None]
                if not rising:
                    break
            finished.append(part)
        return paths, joined(finished)


def _overshot(before: Batch, after: Batch) -> Batch:
    """A step that goes farther than EM's, which falls short."""
    beta = after.beta + OVERSHOOT * (after.beta - before.beta)
    points = after.points + OVERSHOOT * (after.points - before.points)
    weights = after.weights * np.clip(after.weights / (before.weights + 1e-100), 0.5, 2) ** OVERSHOOT
    return Batch(beta, points, weights / weights.sum(1, keepdims=True), after.variance)


def _coefficients(beta: Floats) -> Floats:
    """(−β, 1) for each candidate, which makes residuals of [X y]."""
    return np.concatenate([-beta, np.ones((len(beta), 1))], axis=1)


_COFACTOR_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def _inverses(H: Floats) -> Floats:
    """Those of symmetric matrices along the last two axes. LAPACK is slow on many small ones."""
    if H.shape[-1] != 2:
        return 1 / H if H.shape[-1] == 1 else np.linalg.inv(H)
    determinant = H[..., 0, 0] * H[..., 1, 1] - H[..., 0, 1] ** 2
    return H[..., ::-1, ::-1] * (_COFACTOR_SIGNS / determinant[..., None, None])


def centred_maps(maps: Floats, inverse: Floats, weights: Floats) -> Floats:
    """The masses' maps H⁻¹C, moved by a Lagrange multiplier so that their weighted mean is zero."""
    (count, size, q, width), by_mass = maps.shape, weights[:, None]
    give = (inverse * weights[..., None, None]).reshape(count, size, -1)
    mean = (by_mass @ maps.reshape(count, size, -1)).reshape(count, q, width)
    multiplier = _inverses((by_mass @ give).reshape(count, q, q)) @ mean
    return maps - (give.reshape(count, -1, q) @ multiplier).reshape(maps.shape)


_PRIOR_WIDENING = 25.0  # the prior variance of a group's own effects, over the normal fit's


class Proposer:
    def __init__(self, em: BatchSteps, guide: Guide, rng: np.random.Generator) -> None:
        self._em, self._guide, self._rng = em, guide, rng
        # A very wide prior leaves least squares alone where it is defined.
        prior = _PRIOR_WIDENING * guide.effects_root @ guide.effects_root.T / guide.variance + np.eye(em.q)
        self._effects, self._slopes = em.own_effects(guide, prior)

    def _own_effects(self, beta: Floats) -> Floats:
        """Each group's own estimate of its effects, as candidates × groups × q."""
        shifts = (beta - self._guide.beta) @ self._slopes.reshape(self._effects.size, -1).T
        return self._effects + shifts.reshape(len(beta), *self._effects.shape)

    def fresh(self, size: int, count: int) -> Batch:
        """Candidates with β scattered about the normal fit's, and masses spread out as in k-means++."""
        guide, rng, em = self._guide, self._rng, self._em
        scatter = rng.standard_normal((count, em.p)) * rng.choice([0.5, 1, 2, 3], (count, 1))
        scatter[0] = 0
        beta = guide.beta + scatter @ guide.beta_root.T
        effects = self._own_effects(beta)
        points, nearest = np.empty((count, size, em.q)), np.ones(effects.shape[:2])
        squares = np.einsum("sga,sga->sg", effects, effects)
        for k, chances in enumerate(rng.random((size, count, 1))):
            totals = nearest.cumsum(1)
            drawn = np.argmax(totals >= chances * totals[:, -1:], axis=1)
            points[:, k] = effects[np.arange(count), drawn]
            overlap = (effects @ points[:, k, :, None])[..., 0]
            distance = squares - 2 * (np.abs(overlap) if em.mirrored else overlap)
            distance = np.maximum(distance + squares[np.arange(count), drawn, None], 0)
            nearest = np.minimum(nearest, distance) if k else distance
        variance = guide.variance + nearest.mean(1) / 2
        return Batch(beta, points, np.full((count, size), 1 / size), variance)

    def grown(self, parents: Batch, count: int) -> Batch:
        """Each parent with one more mass, at `count` sites that would raise its likelihood most."""
        em, groups = self._em, len(self._em.n)
        sites = self._own_effects(parents.beta)
        if groups > MOST_MASS_SITES:
            sites = sites[:, self._sites(parents[:1])]
        density = normalised(em.log_terms(parents)[0], -2)[1]
        gains, at_once = [], max(1, MASS_CELLS_AT_ONCE // (sites.shape[1] * em.cells_per_mass))
        for first in range(0, len(parents), at_once):
            some = slice(first, first + at_once)
            alone = replace(parents[some], points=sites[some], weights=np.ones(sites[some].shape[:2]))
            ratio = em.log_terms(alone, rough=True)[0]
            ratio -= (density[some, None] + np.log(groups)).astype(ratio.dtype)
            if em.mirrored:
                own, mirror = ratio[:, : sites.shape[1]], ratio[:, sites.shape[1] :]
                ratio = mirror + _softplus(own - mirror)
            # The gain from a small step towards the new mass; its slope is the directional derivative.
            gains.append(_softplus(ratio).sum(2))
        count = min(count, sites.shape[1])
        best = np.argsort(-np.concatenate(gains), axis=1, kind="stable")[:, :count]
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
        worst = np.argsort(terms.max(0) - em.usual_logliks)[: MOST_MASS_SITES // 3]
        return np.r_[worst, self._rng.choice(len(em.n), MOST_MASS_SITES - len(worst), replace=False)]

    def swapped(self, parent: Batch, count: int) -> Batch:
        """About `count` candidates in which one of the parent's masses has moved to a group."""
        size = parent.weights.shape[1]
        removed = self._rng.permutation(size)[:count]
        return self.grown(thinned(parent, removed), max(1, count // len(removed)))


def mass_block(likelihood: Integrator) -> MassBlock:
    (law,) = likelihood.laws
    assert isinstance(law, MassBlock)
    return law


def with_origin(likelihood: Integrator, values: Floats, last: float = 0.0) -> Floats:
    """β, or X. Where thresholds stand for the intercept, a batch needs one, which this adds last."""
    if likelihood.family.response.reading is not Reading.RANK:
        return values
    return np.concatenate([values, np.full((*values.shape[:-1], 1), last)], axis=-1)


def rest_of(likelihood: Integrator) -> slice:
    """The part of θ that a batch leaves out: all that follows the masses, but for the errors' σ."""
    first = likelihood.structure if likelihood.family.response.additive else likelihood.dispersion
    return slice(first.start, None)


def as_batch(likelihood: Integrator, theta: Floats) -> Batch:
    """θ as a single candidate."""
    law, beta = mass_block(likelihood), with_origin(likelihood, theta[None, likelihood.beta])
    (points, weights), variance = law.masses(theta), np.array([likelihood.spread(theta) ** 2])
    return Batch(beta, points[None, : law.arrangement.size], law.arrangement.fold(weights)[None], variance)


def from_batch(likelihood: Integrator, one: Batch, rest: Floats) -> Floats:
    """θ for a single candidate, with `rest` in the part that `rest_of` names."""
    law, response, theta = mass_block(likelihood), likelihood.response, np.zeros(len(likelihood.lower))
    theta[likelihood.beta], origin = np.split(one.beta[0], [likelihood.problem.p])
    law.place_masses(*law.arrangement.expand(one.points[0], np.log(np.maximum(one.weights[0], 1e-30))), theta)
    theta[rest_of(likelihood)] = rest
    if response.law.additive:
        theta[likelihood.log_sigma] = 0.5 * np.log(one.variance[0])
    if len(origin):
        response.place(response.known(theta).shifted(-origin[0]), theta)
    return np.clip(theta, likelihood.lower, likelihood.upper)


def batch_em(likelihood: Integrator, rest: Floats) -> BatchEm:
    """The steps for a likelihood whose θ after σ is held at `rest`."""
    theta = np.r_[np.zeros(likelihood.structure.start), rest]
    mixing, mirrored = likelihood.error_mixing.mixing(theta), mass_block(likelihood).arrangement.mirrored
    known = None if likelihood.estimated[likelihood.log_sigma] else likelihood.spread(likelihood.lower) ** 2
    return BatchEm(likelihood.problem, theta[likelihood.structure], mixing, mirrored, known)


def _softplus(x: Floats) -> Floats:
    """log(1 + eˣ), which NumPy's own function computes slowly."""
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.minimum(np.abs(x), 60)))
