"""The search for the best places of a given number of masses.

It goes in rounds. A round's proposals run a few ECM steps together, the best run on, and the winner is
polished in every parameter. The first round grows the simpler fits, and later ones move masses onto groups.

Those steps need summaries of groups. Where errors are row-wise or censored, they run on a stand-in: normal
errors, with each row's expected response and weight at the best point so far. A law with a link has
steps of its own, in `linked`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import ByRows
from mixedrobust.integrators.interface import Builder, Integrator
from mixedrobust.integrators.masses.batch import (
    Batch,
    BatchEm,
    BatchSteps,
    Guide,
    Proposer,
    as_batch,
    batch_em,
    from_batch,
    joined,
    mass_block,
    rest_of,
    thinned,
)
from mixedrobust.integrators.masses.linked import LinkedEm
from mixedrobust.integrators.tolerances import (
    DISTINCT_MASSES,
    MANY_MASSES,
    MERGING_LOSS,
    MOST_PROPOSAL_ROUNDS,
    NEAR_MISS,
    NEAR_MISS_AT_OTHER_TAILS,
    PROPOSAL_GAIN,
    STEPS_TO_RANK,
)
from mixedrobust.laws.masses import Arrangement
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.problem.problem import Problem
from mixedrobust.search.ecm import go_on
from mixedrobust.search.estimate import Controls
from mixedrobust.search.finishing import is_unbounded, rest_on_boundary
from mixedrobust.search.newton import Climb
from mixedrobust.search.starts import other_tails, skewed_sides
from mixedrobust.search.tolerances import FINALISTS


@dataclass(frozen=True, eq=False)
class Fitted:
    likelihood: Integrator
    at: Climb
    rivals: tuple[Climb, ...] = ()  # the other maxima that its search met

    def beside(self, others: Iterable["Fitted"]) -> "Fitted":
        """This fit, with the others and their rivals among its own."""
        proper = [other for other in others if not other.likelihood.has_collapsed(other.at.theta)]
        return replace(self, rivals=tuple(at for other in proper for at in (other.at, *other.rivals)))

    def beats(self, other: "Fitted") -> bool:
        gains = self.at.loglik > other.at.loglik + PROPOSAL_GAIN
        return gains and not self.likelihood.has_collapsed(self.at.theta)

    @property
    def rest(self) -> Floats:
        """What a batch leaves out."""
        return self.at.theta[rest_of(self.likelihood)]

    @property
    def arrangement(self) -> Arrangement:
        return mass_block(self.likelihood).arrangement

    @cached_property
    def collapsed(self) -> bool:
        likelihood, at = self.likelihood, self.at
        on_ridge = next(likelihood.along_ridges(at.theta), None) is not None
        return is_unbounded(likelihood, rest_on_boundary(likelihood, replace(at)) if on_ridge else at)

    @cached_property
    def stand_in(self) -> Problem:
        """The problem with each row's expected response and weight at this fit."""
        problem, rows = self.likelihood.problem, self.likelihood.row_posterior(self.at.theta)
        weights = rows.weight * (1 if problem.whole.weights is None else problem.whole.weights)
        sample = replace(problem.whole, response=rows.response, offset=None, weights=weights, bounds=None)
        return Problem(sample, None, problem.coordinates)

    def as_batch(self) -> Batch:
        return as_batch(self.likelihood, self.at.theta)


@dataclass(frozen=True, eq=False)
class Placing:
    """`guide` comes from `normal`, the fit with normal effects. A round has `count` of each proposal."""

    likelihood: Integrator
    build: Builder
    controls: Controls
    guide: Guide
    normal: Fitted
    rng: np.random.Generator
    count: int
    _met: list[Fitted] = field(default_factory=list)

    def first(self, smaller: Fitted | None, nested: Sequence[Fitted]) -> Fitted:
        """The best of one round, from the fit of the size below and those of nested families."""
        likelihood, rest = self.likelihood, self._typical_rest if smaller is None else smaller.rest
        if self.controls.method != "auto" and likelihood.error_mixing.near_limit(
            np.r_[np.zeros(likelihood.structure.start), rest]
        ):
            rest = np.r_[rest[: len(self.normal.rest)], likelihood.error_mixing.starts[0]]
        best = self._round(self.normal, rest, [smaller, *nested] if smaller else nested, None)
        assert best is not None
        for theta in [*other_tails(likelihood, best.at.theta), *skewed_sides(likelihood, best.at.theta)]:
            other = polished(likelihood, likelihood.objective().begin(theta), self.controls)
            best = other if other.beats(best) else best
        return best

    def afresh(self, best: Fitted, neighbours: Sequence[Fitted]) -> Fitted:
        """The fit, or a better one from the sizes next door. The race has typical tails, not the fit's."""
        rest = self._typical_rest if self.likelihood.shapes else best.rest
        challenger = self._round(self.normal, rest, neighbours, best)
        return challenger if challenger and challenger.beats(best) else best

    def improved(self, best: Fitted, idle: int = 0) -> Fitted:
        """The best of further rounds, until they stop helping. `idle` rounds have been in vain already."""
        patience = 1 if self._size < MANY_MASSES and not self.likelihood.by_rows else 2
        for _ in range(MOST_PROPOSAL_ROUNDS):
            if (challenger := self._round(best, best.rest, [best], best)) and challenger.beats(best):
                best, idle = challenger, 0
            elif (idle := idle + 1) >= patience:
                break
        return best

    def finished(self, best: Fitted, simpler: Sequence[Fitted]) -> Fitted:
        """The fit without redundant masses, no lower than the simpler ones, and with its rivals."""
        met = [best, *self._met]
        best = merged(best, self.build, self.controls) if best in self._met else best
        for rival in simpler:
            if rival.at.loglik > best.at.loglik + 1e-6:
                same = self.build(self.likelihood.problem, self.likelihood.family, rival.arrangement.count)
                start = same.objective().begin(same.adopted(rival.likelihood, rival.at.theta))
                best = polished(same, start, self.controls)
        return best.beside(dict.fromkeys(met))

    @property
    def _size(self) -> int:
        return mass_block(self.likelihood).arrangement.size

    @property
    def _typical_rest(self) -> Floats:
        likelihood, rest = self.likelihood, self.normal.rest
        return rest if likelihood.by_rows else np.r_[rest, likelihood.error_mixing.starts[0]]

    def _proposals(
        self, proposer: Proposer, parents: Sequence[Fitted], best: Fitted | None
    ) -> Iterator[Batch]:
        """Fresh ones, and those from each parent: smaller ones gain masses, and larger ones lose one."""
        yield proposer.fresh(self._size, self.count)
        for parent in parents:
            if parent.arrangement.size > self._size:
                yield thinned(parent.as_batch(), np.arange(parent.arrangement.size))
            elif parent is not best or parent.arrangement.size < self._size:
                yield proposer.padded(parent.as_batch(), self._size, self.count // 3 + 1)
            elif self._size > 1:
                yield proposer.swapped(parent.as_batch(), self.count)

    def _round(
        self, near: Fitted, rest: Floats, parents: Sequence[Fitted], best: Fitted | None
    ) -> Fitted | None:
        """The polished winner among the proposals, unless it cannot beat the best."""
        likelihood = self.likelihood
        em = steps_near(near, rest, likelihood)
        with np.errstate(all="ignore"):
            entrants = joined(list(self._proposals(Proposer(em, self.guide, self.rng), parents, best)))
            known = None if best is None else best.at.loglik
            if best is not None and (likelihood.by_rows or not np.array_equal(rest, best.rest)):
                # These steps climb another likelihood.
                known = em.run(best.as_batch(), em.race[-1][0], PROPOSAL_GAIN / 10)[0][0, -1]
            paths, finalists = _race(em, entrants, known)
        # A stand-in favours the point that it was made at, so there the likelihood itself is the judge.
        on_stand_in = likelihood.by_rows and likelihood.family.response.additive
        tried = np.arange(len(paths) if on_stand_in else 1)
        if known is not None:
            # ECM is slow where masses overlap, so a near miss may still win once it is polished.
            leads = paths[tried, -1] - known
            miss = NEAR_MISS_AT_OTHER_TAILS if likelihood.shapes and near is not best else NEAR_MISS
            tried = tried[(np.abs(leads) >= PROPOSAL_GAIN) & (on_stand_in | (leads > -miss))]
        if not len(tried):
            return None
        tried = tried[paths[tried, -1] >= paths[tried[0], -1] - NEAR_MISS_AT_OTHER_TAILS]
        objective = likelihood.objective()
        starts = (
            likelihood.response.off_plateau(from_batch(likelihood, finalists[k : k + 1], rest)) for k in tried
        )
        at, path = max(map(objective.begin, starts), key=lambda at: at.loglik), np.unique(paths[0])
        if not likelihood.by_rows:
            at.history[:0] = path[path <= at.loglik].tolist()
        self._met.append(polished(likelihood, at, self.controls))
        return self._met[-1]


def polished(likelihood: Integrator, at: Climb, controls: Controls) -> Fitted:
    return Fitted(likelihood, go_on(likelihood, at, controls, verify=False))


def merged(fitted: Fitted, build: Builder, controls: Controls) -> Fitted:
    """The fit without the masses that coincide or hold nothing."""
    likelihood, at = fitted.likelihood, fitted.at
    emptied = fitted.as_batch().weights.min() * likelihood.problem.n_groups < 0.5
    # With a link, masses that are far apart may both be at the limit of infinity.
    additive, unit = likelihood.family.response.additive, likelihood.spread(at.theta) ** 2
    for arrangement, one, lost in _mergers(fitted.arrangement, fitted.as_batch()):
        if additive and lost * likelihood.problem.nobs > DISTINCT_MASSES * unit and not emptied:
            continue
        smaller = build(likelihood.problem, likelihood.family, arrangement.count)
        start = smaller.objective().begin(from_batch(smaller, one, fitted.rest))
        if start.loglik > at.loglik - MERGING_LOSS:
            start.history[:0] = [value for value in at.history if value <= start.loglik]
            return merged(polished(smaller, start, controls), build, controls)
    return fitted


def steps_near(near: Fitted, rest: Floats, likelihood: Integrator | None = None) -> BatchSteps:
    """The steps for a likelihood, by default `near`'s. Any stand-in is made at `near`."""
    likelihood = likelihood or near.likelihood
    if not likelihood.by_rows:
        return batch_em(likelihood, rest)
    if not likelihood.family.response.additive:
        assert isinstance(likelihood, ByRows)
        return LinkedEm(likelihood, np.r_[np.zeros(len(likelihood.lower) - len(rest)), rest])
    mirrored = mass_block(likelihood).arrangement.mirrored
    return BatchEm(near.stand_in, rest[: likelihood.problem.n_eta], Constant(), mirrored)


def _race(em: BatchSteps, proposals: Batch, known: float | None) -> tuple[Floats, Batch]:
    """Run all briefly, and ever fewer for longer. Gives the finalists' paths, and them, best first.

    Proposals that only find their way back to the `known` maximum give way to the others. Without one,
    the last stage need not converge.
    """
    paths = np.empty((len(proposals), 0))
    stages = em.race if known is not None else (*em.race[:-1], (STEPS_TO_RANK, 1))
    for steps, share in stages:
        more, proposals = em.run(proposals, steps, PROPOSAL_GAIN / 10, rough=share > 1)
        repeats = np.zeros(len(more), bool) if known is None else np.abs(more[:, -1] - known) < PROPOSAL_GAIN
        order = np.lexsort((-more[:, -1], repeats))
        distinct = np.r_[True, np.abs(np.diff(more[order, -1])) > PROPOSAL_GAIN / 10]
        kept = order[distinct][: max(FINALISTS, len(order) // share)]
        paths, proposals = np.hstack([paths, more])[kept], proposals[kept]
    return paths[:FINALISTS], proposals[:FINALISTS]


def _mergers(arrangement: Arrangement, one: Batch) -> Iterator[tuple[Arrangement, Batch, float]]:
    """The two closest masses merged, and then the innermost pair closed up; each with the variance lost."""
    points, weights = one.points[0], one.weights[0]
    if arrangement.size > 1:
        signs = np.array([1, -1][: 1 + arrangement.mirrored])
        apart = ((points[:, None] - signs[:, None, None, None] * points) ** 2).sum(-1)
        cost = apart * np.outer(weights, weights) / np.add.outer(weights, weights)
        cost[:, np.tri(arrangement.size, dtype=bool)] = np.inf
        side, kept, gone = np.unravel_index(np.argmin(cost), cost.shape)
        new_points, new_weights = points.copy(), weights.copy()
        new_weights[kept] += weights[gone]
        # A central mass stays put, unless it is the one that has emptied.
        central = arrangement.central and (kept > 0 or weights[kept] > 1e-3 * weights[gone])
        if not (central and kept == 0):
            new_points[kept] += (
                (signs[side] * points[gone] - points[kept]) * weights[gone] / new_weights[kept]
            )
        rest = np.delete(np.arange(arrangement.size), gone)
        fewer = Arrangement(arrangement.size - 1, arrangement.mirrored, bool(central))
        yield (
            fewer,
            Batch(one.beta, new_points[None, rest], new_weights[None, rest], one.variance),
            cost.min(),
        )
    if arrangement.mirrored and not arrangement.central:
        order = np.argsort(squares := weights * (points**2).sum(1))
        closed = points[order]
        closed[0] = 0
        yield (
            Arrangement(arrangement.size, True, True),
            Batch(one.beta, closed[None], weights[None, order], one.variance),
            squares.min(),
        )
