"""The search for how many masses there should be. `placing` finds the best places for each number.

Each size starts from the size below. If the sizes are given, all are searched in full. If not, most of them
cannot win, so each gets one small round, and only those that come near the best criterion get more.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from mixedrobust.integrators.interface import Builder, Integrator
from mixedrobust.integrators.masses.batch import Guide, Proposer, from_batch, mass_block, with_origin
from mixedrobust.integrators.masses.placing import Fitted, Placing, merged, polished, steps_near
from mixedrobust.integrators.tolerances import (
    CONTENDING_SIZE,
    FEWEST_PROPOSALS,
    MOST_MASSES_SEARCHED,
    MOST_PROPOSALS,
    OUTSIDE_CHANCE,
    PROPOSAL_CELLS,
    PROPOSAL_GAIN,
    PROPOSAL_ROW_CELLS,
    PROPOSALS_PER_REPEAT,
    SIZES_WITHOUT_GAIN,
    SURVEY_SHARE,
)
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.notes import Note, Urgency
from mixedrobust.problem.problem import Problem
from mixedrobust.search.ecm import go_on
from mixedrobust.search.estimate import Candidate, Controls, Estimate
from mixedrobust.search.far_masses import drawn_in
from mixedrobust.search.finishing import rest_on_boundary, to_estimate
from mixedrobust.search.maxima import MaximaOf, default_search
from mixedrobust.search.newton import Climb
from mixedrobust.search.races import adds_starts
from mixedrobust.search.tolerances import SAME_MAXIMUM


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
        _, moved = steps_near(rough, rough.rest).run(rough.as_batch(), 10, PROPOSAL_GAIN)
    at = max(objective.begin(from_batch(likelihood, moved, rough.rest)), rough.at, key=lambda a: a.loglik)
    return _finished(likelihood, go_on(likelihood, at, controls))


def _finished(likelihood: Integrator, at: Climb, rivals: Sequence[Climb] = ()) -> Estimate:
    end = drawn_in(likelihood, at := rest_on_boundary(likelihood, replace(at)))
    if end is not at:  # climbs that left a far mass at other places have reached the same maximum
        rivals = [rival for rival in rivals if abs(rival.loglik - at.loglik) > SAME_MAXIMUM]
    return to_estimate(likelihood, end, rivals)


class Stage(IntEnum):
    """Of the search at one size. Each has its own random numbers, and all but the full one are small."""

    FULL = 0
    SURVEY = 1
    REVISIT = 2


class Ladder(dict[int, Fitted]):
    """The best fit of each size so far, and what the family's criterion makes of them."""

    def __init__(self, problem: Problem, family: Family) -> None:
        assert family.masses is not None
        self._penalty = 2.0 if family.masses._arguments()["criterion"] == "aic" else np.log(problem.nobs)
        self._largest, self._per_mass = min(MOST_MASSES_SEARCHED, problem.n_groups), problem.q + 1

    def criterion(self, size: int) -> float:
        """Rounding lets the smaller size win a tie."""
        return round(self._penalty * self[size].likelihood.n_params - 2 * self[size].at.loglik, 4)

    @property
    def usable(self) -> list[int]:
        return [size for size in self if not self[size].collapsed] or list(self)

    @property
    def chosen(self) -> int:
        return min(self.usable, key=self.criterion)

    @property
    def tall_enough(self) -> bool:
        """Whether a search upwards may end."""
        if not self:
            return False
        top = len(self)
        patience = SIZES_WITHOUT_GAIN - (self._behind(top) > OUTSIDE_CHANCE)
        return top == self._largest or top - self.chosen >= patience or self[top].collapsed

    def within(self, margin: float) -> list[int]:
        """The sizes this close to the best criterion, closest first."""
        return sorted((size for size in self.usable if self._behind(size) < margin), key=self._behind)

    @property
    def outsiders(self) -> list[int]:
        """The sizes with an outside chance. The one below the best has more, since it can start there."""
        below = [size for size in self.within(2 * OUTSIDE_CHANCE) if size == self.chosen - 1]
        return [*self.within(OUTSIDE_CHANCE), *below]

    def _behind(self, size: int) -> float:
        """By how much a size trails, if it pays for any merged masses, as a higher maximum would."""
        unused = self._per_mass * (size - self[size].arrangement.size)
        return self.criterion(size) + self._penalty * unused - self.criterion(self.chosen)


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
        ladder = self._ladder(problem, family)
        usable, chosen = ladder.usable, ladder.chosen
        # Only the winner is checked for a saddle point.
        fitted = ladder[chosen]
        verified = (
            go_on(fitted.likelihood, replace(fitted.at, history=list(fitted.at.history)), self.controls)
            if self.controls.method == "auto"
            else fitted.at
        )
        winner = _finished(fitted.likelihood, verified, fitted.rivals)
        notes, count, asked = list(winner.notes), fitted.arrangement.count, chosen * (1 + law._mirrored)
        if count < asked:
            fewer = f"Masses that coincided or held no group were merged: {count} of {asked} remain."
            notes.append(Note(fewer, Urgency.ROUTINE))
        if len(ladder) > 1 and chosen == max(ladder) < problem.n_groups:
            largest = f"The largest size tried, {chosen}, was the best. Give larger candidates to go on."
            notes.append(Note(largest, Urgency.ACTION))
        if unbounded := [str(size) for size in ladder if size not in usable]:
            cause = "it fits some groups exactly, and has no maximum"
            notes.append(Note(f"Size {', '.join(unbounded)} was left out: {cause}."))
        logliks = {size: ladder[size].at.loglik for size in usable} | {chosen: winner.loglik}
        table = tuple(
            Candidate(size, ladder[size].arrangement.count, ladder[size].likelihood.n_params, loglik)
            for size, loglik in logliks.items()
        )
        return replace(winner, notes=tuple(notes), candidates=table)

    def _ladder(self, problem: Problem, family: Family) -> Ladder:
        assert family.masses is not None
        ladder = Ladder(problem, family)
        if sizes := family.masses._sizes():
            ladder.update({size: self._best(problem, family, size) for size in sizes})
            return ladder
        if problem.pilot is problem and self.controls.starts is None:
            return self._surveyed(problem, family)
        default: dict[int, Fitted] = {}
        if problem.pilot is problem and adds_starts(self.controls):
            default = next(self._repeats())._surveyed(problem, family)
        while len(ladder) < len(default) or not ladder.tall_enough:
            size = len(ladder) + 1
            fits = [self._best(problem, family, size), *([default[size]] if size in default else [])]
            ladder[size] = _highest(fits)
        return ladder

    def _surveyed(self, problem: Problem, family: Family) -> Ladder:
        """Upwards by a small round for each size, and then with full rounds for the contenders."""
        if (key := (Ladder, family, self.controls)) in problem.maxima:
            return problem.maxima[key]
        ladder = Ladder(problem, family)
        searched: set[int] = set()
        revisited: set[int] = set()
        nested = [self._surveyed(problem, each) for each in self._nested(problem, family)]
        while True:
            if not ladder.tall_enough:
                size = len(ladder) + 1
                smaller, lighter = ladder.get(size - 1), [each[size] for each in nested if size in each]
                placing = self._placing(problem, family, size, Stage.SURVEY)
                simpler = [smaller, *lighter] if smaller else lighter
                ladder[size] = placing.finished(placing.first(smaller, lighter), simpler)
            elif pending := [size for size in ladder.within(CONTENDING_SIZE) if size not in searched]:
                searched.add(pending[0])
                self._improve(ladder, pending[0], problem, family)
            elif pending := [size for size in ladder.outsiders if size not in searched | revisited]:
                revisited.add(pending[0])
                self._improve(ladder, pending[0], problem, family, briefly=True)
            else:
                return problem.maxima.setdefault(key, ladder)

    def _improve(
        self, ladder: Ladder, size: int, problem: Problem, family: Family, briefly: bool = False
    ) -> None:
        """Search one size in full or by one small round, and pass any gain on to the larger ones."""
        earlier, smaller = ladder[size], [ladder[size - 1]] if size > 1 else []
        neighbours = [*smaller, ladder[size + 1]] if size + 1 in ladder else smaller
        placing = self._placing(problem, family, size, Stage.REVISIT if briefly else Stage.FULL)
        best = placing.afresh(earlier, neighbours)
        if not briefly and (best is not earlier or size == ladder.chosen):
            best = placing.improved(best, idle=int(best is earlier))
        ladder[size] = _highest([placing.finished(best, smaller), earlier])
        if ladder[size].beats(earlier) and size + 1 in ladder:
            self._improve(ladder, size + 1, problem, family, briefly=True)

    def _nested(self, problem: Problem, family: Family) -> list[Family]:
        """The families to start from. A search on a stand-in has none."""
        on_stand_in = family.response.additive and self._likelihood(problem, family, 1).by_rows
        return [] if on_stand_in else family.nested()

    def _likelihood(self, problem: Problem, family: Family, size: int) -> Integrator:
        assert family.masses is not None
        return self.build(problem, family, size * (1 + family.masses._mirrored))

    def _best(self, problem: Problem, family: Family, size: int) -> Fitted:
        size = min(size, problem.n_groups)  # there is always a maximum with no more masses than groups
        key = type(family.masses), family.response, self.controls, self.repeat, size
        if key in problem.maxima:
            return problem.maxima[key]
        if adds_starts(self.controls) and not self.repeat:
            problem.maxima[key] = _highest(
                [search._best(problem, family, size) for search in self._repeats()]
            )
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
            one = Proposer(steps_near(on_pilot, rest), self._guide(on_pilot.likelihood)[0], rng).padded(
                one, size, 1
            )
        at = likelihood.objective().begin(from_batch(likelihood, one, rest))
        if same:
            at.informed_by(on_pilot.at, problem.nobs / problem.pilot.nobs)
        return merged(polished(likelihood, at, self.controls), self.build, self.controls)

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
        problem, family = likelihood.problem, likelihood.family
        smaller = self._best(problem, family, size - 1) if size > 1 else None
        nested = [self._best(problem, each, size) for each in self._nested(problem, family)]
        placing = self._placing(problem, family, size)
        best = placing.improved(placing.first(smaller, nested))
        return placing.finished(best, [smaller, *nested] if smaller else nested)

    def _placing(self, problem: Problem, family: Family, size: int, stage: Stage = Stage.FULL) -> Placing:
        likelihood, additive = self._likelihood(problem, family, size), family.response.additive
        row_cells = PROPOSAL_ROW_CELLS * min(problem.q, 2)
        affordable = PROPOSAL_CELLS / problem.n_groups if additive else row_cells / problem.nobs
        share = 1.0 if stage is Stage.FULL else SURVEY_SHARE
        count = self.controls.starts or int(share * np.clip(affordable, FEWEST_PROPOSALS, MOST_PROPOSALS))
        rng = np.random.default_rng([self.controls.seed, size, self.repeat, stage])
        return Placing(likelihood, self.build, self.controls, *self._guide(likelihood), rng, count)


def _highest(fits: list[Fitted]) -> Fitted:
    return max(fits, key=lambda fitted: fitted.at.loglik).beside(fits)
