"""The search for the best masses, and for how many there should be.

Each size starts from the size below with one mass added, and from fresh random placements. Then masses
are moved onto groups, one at a time, for as long as that helps. All proposals run a few ECM steps
together, the best run on, and the winner is polished in every parameter, with redundant masses merged.

Those steps need summaries of groups. Where errors are row-wise or censored, they run on a stand-in: normal
errors, with each row's expected response and weight at the best point so far. A law with a link has
steps of its own, in `linked`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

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
    with_origin,
)
from mixedrobust.integrators.masses.linked import LinkedEm
from mixedrobust.integrators.tolerances import (
    MANY_MASSES,
    MERGING_LOSS,
    MOST_MASSES_SEARCHED,
    MOST_PROPOSAL_ROUNDS,
    NEAR_MISS,
    PROPOSAL_CELLS,
    PROPOSAL_GAIN,
    PROPOSAL_ROW_CELLS,
    PROPOSALS_PER_REPEAT,
    SIZES_WITHOUT_GAIN,
)
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.masses import Arrangement
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.notes import Note, Urgency
from mixedrobust.problem.problem import Problem
from mixedrobust.search.ecm import go_on
from mixedrobust.search.estimate import Candidate, Controls, Estimate
from mixedrobust.search.far_masses import drawn_in
from mixedrobust.search.finishing import rest_on_boundary, to_estimate
from mixedrobust.search.maxima import MaximaOf, adds_starts, default_search
from mixedrobust.search.newton import Climb
from mixedrobust.search.starts import other_tails, skewed_sides
from mixedrobust.search.tolerances import SAME_MAXIMUM


@dataclass(frozen=True, eq=False)
class Fitted:
    likelihood: Integrator
    at: Climb
    rivals: tuple[Climb, ...] = ()  # the other maxima that its search met

    def beside(self, others: Iterable["Fitted"]) -> "Fitted":
        """This fit, with the others and their rivals among its own."""
        proper = [other for other in others if not other.likelihood.has_collapsed(other.at.theta)]
        return replace(self, rivals=tuple(at for other in proper for at in (other.at, *other.rivals)))

    @property
    def rest(self) -> Floats:
        """What a batch leaves out."""
        return self.at.theta[rest_of(self.likelihood)]

    @property
    def arrangement(self) -> Arrangement:
        return mass_block(self.likelihood).arrangement

    def as_batch(self) -> Batch:
        return as_batch(self.likelihood, self.at.theta)


def estimate(
    build: Builder,
    problem: Problem,
    family: Family,
    controls: Controls,
    start: Parameters | None,
    maxima_of: MaximaOf,
) -> Estimate:
    """`Integrator.estimate` for point masses, whichever integrator sums over them."""
    if start is not None:
        return _refit(build.at(problem, family, start), controls, start)
    return MassSearch(build, controls, maxima_of).estimate(problem, family)


def _refit(likelihood: Integrator, controls: Controls, start: Parameters) -> Estimate:
    """Keep every mass, so that the estimates line up with those of the fit that gave the start."""
    objective = likelihood.objective()
    rough = Fitted(likelihood, objective.begin(likelihood.response.off_plateau(likelihood.encode(start))))
    with np.errstate(all="ignore"):
        _, moved = _batch_em(rough, rough.rest).run(rough.as_batch(), 10, PROPOSAL_GAIN)
    at = max(objective.begin(from_batch(likelihood, moved, rough.rest)), rough.at, key=lambda a: a.loglik)
    return _finished(likelihood, go_on(likelihood, at, controls))


def _finished(likelihood: Integrator, at: Climb, rivals: Sequence[Climb] = ()) -> Estimate:
    end = drawn_in(likelihood, at := rest_on_boundary(likelihood, replace(at)))
    if end is not at:  # climbs that left a far mass at other places have reached the same maximum
        rivals = [rival for rival in rivals if abs(rival.loglik - at.loglik) > SAME_MAXIMUM]
    return to_estimate(likelihood, end, rivals)


@dataclass(frozen=True)
class MassSearch:
    build: Builder
    controls: Controls
    maxima_of: MaximaOf
    repeat: int = 0  # further starts come as whole searches, numbered from 1, so that more only add

    def estimate(self, problem: Problem, family: Family) -> Estimate:
        law = family.masses
        assert law is not None
        problem = self._likelihood(problem, family, 1).problem
        penalty = 2.0 if law._arguments()["criterion"] == "aic" else np.log(problem.nobs)
        fits: dict[int, Estimate] = {}
        for size in law._sizes() or range(1, min(MOST_MASSES_SEARCHED, problem.n_groups) + 1):
            fitted = self._best(problem, family, size)
            fits[size] = to_estimate(
                fitted.likelihood, rest_on_boundary(fitted.likelihood, replace(fitted.at))
            )
            usable = [k for k in fits if not fits[k].collapsed] or list(fits)
            chosen = min(usable, key=lambda k: round(penalty * fits[k].n_params - 2 * fits[k].loglik, 4))
            if law._sizes() is None and (size - chosen >= SIZES_WITHOUT_GAIN or fits[size].collapsed):
                break
        # A fresh Hessian costs as much as a climb, so only the winner is checked for a saddle point.
        fitted = self._best(problem, family, chosen)
        verified = (
            go_on(fitted.likelihood, replace(fitted.at, history=list(fitted.at.history)), self.controls)
            if self.controls.method == "auto"
            else fitted.at
        )
        fits[chosen] = _finished(fitted.likelihood, verified, fitted.rivals)
        counts = {size: fit.parameters.effects[0].n_masses for size, fit in fits.items()}
        notes, asked = list(fits[chosen].notes), chosen * (1 + law._mirrored)
        if counts[chosen] < asked:
            merged = f"Masses that coincided or held no group were merged: {counts[chosen]} of {asked} remain"
            notes.append(Note(f"{merged}.", Urgency.ROUTINE))
        if len(fits) > 1 and chosen == max(fits) < problem.n_groups:
            largest = f"The largest size tried, {chosen}, was the best. Give larger candidates to go on."
            notes.append(Note(largest, Urgency.ACTION))
        if unbounded := [str(size) for size in fits if size not in usable]:
            cause = "it fits some groups exactly, and has no maximum"
            notes.append(Note(f"Size {', '.join(unbounded)} was left out: {cause}."))
        table = tuple(
            Candidate(size, counts[size], fits[size].n_params, fits[size].loglik) for size in usable
        )
        return replace(fits[chosen], notes=tuple(notes), candidates=table)

    def _likelihood(self, problem: Problem, family: Family, size: int) -> Integrator:
        assert family.masses is not None
        return self.build(problem, family, size * (1 + family.masses._mirrored))

    def _best(self, problem: Problem, family: Family, size: int) -> Fitted:
        size = min(size, problem.n_groups)  # there is always a maximum with no more masses than groups
        key = type(family.masses), family.response, self.controls, self.repeat, size
        if key in problem.maxima:
            return problem.maxima[key]
        if adds_starts(self.controls) and not self.repeat:
            fits = [search._best(problem, family, size) for search in self._repeats()]
            problem.maxima[key] = max(fits, key=lambda fitted: fitted.at.loglik).beside(fits)
        else:
            search = self._search if problem.pilot is problem else self._finish_on_all_groups
            problem.maxima[key] = search(self._likelihood(problem, family, size), size)
        return problem.maxima[key]

    def _repeats(self) -> Iterator["MassSearch"]:
        """The default search, and enough further ones for the starts that were asked for."""
        yield replace(self, controls=replace(self.controls, starts=None))
        for number in range(math.ceil((self.controls.starts or 0) / PROPOSALS_PER_REPEAT)):
            yield replace(
                self, controls=replace(self.controls, starts=PROPOSALS_PER_REPEAT), repeat=number + 1
            )

    def _finish_on_all_groups(self, likelihood: Integrator, size: int) -> Fitted:
        problem = likelihood.problem
        on_pilot = self._best(problem.pilot, likelihood.family, size)
        one, rest, same = (
            on_pilot.as_batch(),
            on_pilot.rest,
            on_pilot.arrangement == mass_block(likelihood).arrangement,
        )
        if not same:
            # The whole may need the masses that merged on the share.
            rng = np.random.default_rng([self.controls.seed, size])
            one = Proposer(_batch_em(on_pilot, rest), self._guide(on_pilot.likelihood)[0], rng).padded(
                one, size, 1
            )
        at = likelihood.objective().begin(from_batch(likelihood, one, rest))
        if same:
            at.informed_by(on_pilot.at, problem.nobs / problem.pilot.nobs)
        return self._merged(self._polished(likelihood, at))

    def _guide(self, likelihood: Integrator) -> tuple[Guide, Fitted]:
        """The guide for proposals, and the fit with normal effects that it comes from."""
        problem, family = likelihood.problem, likelihood.family.with_normal_effects()
        family = family if likelihood.by_rows else family.with_normal_errors()
        if (Guide, family) not in problem.maxima:
            normal, (at, *_) = self.maxima_of(problem, family, default_search(self.controls))
            assert isinstance(normal, Integrator)
            root, variance = normal.scale_blocks[0].matrix(at.theta)[:, 1:], normal.spread(at.theta) ** 2
            beta = with_origin(normal, at.theta[normal.beta])
            if normal.gaussian:
                beta_root = np.linalg.cholesky(normal.profiled(at.theta).beta_cov)
            else:
                beta_root = np.eye(len(beta)) * np.sqrt(
                    (root**2).sum() / problem.n_groups + variance / problem.nobs
                )
            problem.maxima[Guide, family] = (
                Guide(beta, beta_root, root, variance),
                Fitted(normal, at),
            )
        return problem.maxima[Guide, family]

    def _search(self, likelihood: Integrator, size: int) -> Fitted:
        problem, family, controls = likelihood.problem, likelihood.family, self.controls
        guide, normal = self._guide(likelihood)
        rest = normal.rest if likelihood.by_rows else np.r_[normal.rest, likelihood.error_mixing.starts[0]]
        simpler = [self._best(problem, family, size - 1)] if size > 1 else []
        if simpler:
            rest = simpler[0].rest
        on_stand_in = likelihood.by_rows and family.response.additive
        if not on_stand_in:
            simpler += [self._best(problem, nested, size) for nested in family.nested()]
        if controls.method != "auto" and likelihood.error_mixing.near_limit(
            np.r_[np.zeros(likelihood.structure.start), rest]
        ):
            rest = np.r_[rest[: len(normal.rest)], likelihood.error_mixing.starts[0]]
        rng = np.random.default_rng([controls.seed, size, self.repeat])
        affordable = (
            PROPOSAL_CELLS / problem.n_groups
            if family.response.additive
            else PROPOSAL_ROW_CELLS / problem.nobs
        )
        count = controls.starts or int(np.clip(affordable, 12, 96))

        met: list[Fitted] = []

        def attempt(rest: Floats, best: Fitted | None) -> Fitted | None:
            em = _batch_em(best or normal, rest, likelihood)
            with np.errstate(all="ignore"):
                proposer = Proposer(em, guide, rng)
                proposals = [proposer.fresh(size, count)]
                if best is None:
                    proposals += [
                        proposer.padded(other.as_batch(), size, count // 3 + 1) for other in simpler
                    ]
                elif size > 1:
                    proposals.append(proposer.swapped(best.as_batch(), count))
                known = None if best is None else best.at.loglik
                if best is not None and on_stand_in:
                    known = em.run(best.as_batch(), 60, PROPOSAL_GAIN / 10)[0][0, -1]
                path, winner = _race(em, joined(proposals), known)
            # ECM is slow where masses overlap, so a near miss may still win once it is polished. A stand-in
            # favours the point that it was made at, so there every winner is tried.
            if best is not None and not likelihood.by_rows and not path[-1] > best.at.loglik - NEAR_MISS:
                return None
            start = likelihood.response.off_plateau(from_batch(likelihood, winner, rest))
            at = likelihood.objective().begin(start)
            if not likelihood.by_rows:
                at.history[:0] = np.maximum.accumulate(
                    [value for value in path if value <= at.loglik]
                ).tolist()
            met.append(self._polished(likelihood, at))
            return met[-1]

        def gains(challenger: Fitted | None, best: Fitted) -> bool:
            return bool(
                challenger
                and challenger.at.loglik > best.at.loglik + PROPOSAL_GAIN
                and not likelihood.has_collapsed(challenger.at.theta)
            )

        best, idle = attempt(rest, None), 0
        assert best is not None
        sides = skewed_sides(likelihood, best.at.theta)
        for theta in [*other_tails(likelihood, best.at.theta), *sides]:
            other = self._polished(likelihood, likelihood.objective().begin(theta))
            best = other if gains(other, best) else best
        for _ in range(MOST_PROPOSAL_ROUNDS):
            if (challenger := attempt(best.rest, best)) and gains(challenger, best):
                best, idle = challenger, 0
            elif (idle := idle + 1) >= (1 if size < MANY_MASSES and not likelihood.by_rows else 2):
                break
        best = self._merged(best)
        for rival in simpler:
            if rival.at.loglik > best.at.loglik + 1e-6:
                same = self.build(problem, family, rival.arrangement.count)
                best = self._polished(
                    same, same.objective().begin(same.adopted(rival.likelihood, rival.at.theta))
                )
        return best.beside(met)

    def _polished(self, likelihood: Integrator, at: Climb) -> Fitted:
        return Fitted(likelihood, go_on(likelihood, at, self.controls, verify=False))

    def _merged(self, fitted: Fitted) -> Fitted:
        """The fit without the masses that coincide or hold nothing."""
        likelihood, at = fitted.likelihood, fitted.at
        for arrangement, one in _mergers(fitted.arrangement, fitted.as_batch()):
            smaller = self.build(likelihood.problem, likelihood.family, arrangement.count)
            start = smaller.objective().begin(from_batch(smaller, one, fitted.rest))
            if start.loglik > at.loglik - MERGING_LOSS:
                start.history[:0] = [value for value in at.history if value <= start.loglik]
                return self._merged(self._polished(smaller, start))
        return fitted


def _batch_em(near: Fitted, rest: Floats, likelihood: Integrator | None = None) -> BatchSteps:
    """The steps for a likelihood, by default `near`'s. Any stand-in is made at `near`."""
    likelihood = likelihood or near.likelihood
    if not likelihood.by_rows:
        return batch_em(likelihood, rest)
    if not likelihood.family.response.additive:
        assert isinstance(likelihood, ByRows)
        return LinkedEm(likelihood, np.r_[np.zeros(len(likelihood.lower) - len(rest)), rest])
    problem, rows = likelihood.problem, near.likelihood.row_posterior(near.at.theta)
    weights = rows.weight * (1 if problem.whole.weights is None else problem.whole.weights)
    stand_in = Problem(
        replace(problem.whole, response=rows.response, offset=None, weights=weights, bounds=None),
        None,
        problem.coordinates,
    )
    return BatchEm(stand_in, rest[: problem.n_eta], Constant(), mass_block(likelihood).arrangement.mirrored)


def _race(em: BatchSteps, proposals: Batch, known: float | None) -> tuple[Floats, Batch]:
    """Run all briefly, and ever fewer for longer. Gives the winner's path, and the winner.

    Proposals that only find their way back to the `known` maximum give way to the others.
    """
    paths = np.empty((len(proposals), 0))
    for steps, share in em.race:
        more, proposals = em.run(proposals, steps, PROPOSAL_GAIN / 10, rough=share > 1)
        repeats = np.zeros(len(more), bool) if known is None else np.abs(more[:, -1] - known) < PROPOSAL_GAIN
        order = np.lexsort((-more[:, -1], repeats))
        distinct = np.r_[True, np.abs(np.diff(more[order, -1])) > PROPOSAL_GAIN / 10]
        kept = order[distinct][: max(3, len(order) // share)]
        paths, proposals = np.hstack([paths, more])[kept], proposals[kept]
    return paths[0, np.r_[True, np.diff(paths[0]) != 0]], proposals[:1]


def _mergers(arrangement: Arrangement, one: Batch) -> Iterator[tuple[Arrangement, Batch]]:
    """The two masses whose merging loses least variance; then the innermost pair, closed up."""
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
        yield fewer, Batch(one.beta, new_points[None, rest], new_weights[None, rest], one.variance)
    if arrangement.mirrored and not arrangement.central:
        order = np.argsort(weights * (points**2).sum(1))
        closed = points[order]
        closed[0] = 0
        yield (
            Arrangement(arrangement.size, True, True),
            Batch(one.beta, closed[None], weights[None, order], one.variance),
        )
