"""A log-likelihood over θ: all that a search, a profile or a Hessian needs to know of a model.

`layout` says what θ holds. An integrator supplies the value and the score.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.differences import changes_at_once
from mixedrobust.laws.blocks import (
    SINGULAR,
    MixingBlock,
    light_tails,
)
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.notes import Note, Urgency
from mixedrobust.problem.groups import ExpectedErrors
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.rows import Rows
from mixedrobust.search.layout import layout_of
from mixedrobust.search.newton import Neighbourhood, Objective, ValueAndScore
from mixedrobust.search.tolerances import (
    COLLAPSED_SPREAD,
    HESSIAN_STEP,
    NEAR_SINGULAR,
    RUNAWAY_EFFECTS,
    VANISHING_SPREAD,
)

# With fewer, a likelihood has more and narrower maxima, and the groups' scores say little of its curvature.
MANY_GROUPS = 100
_VANISHING = (
    "In some rows {} is all but {}, so the dispersion's coefficients lie on a boundary, and their sizes "
    "and standard errors mean little. Simplify the dispersion formula."
)


class Likelihood(ABC):
    """`n_masses` is the number of point masses, for a law that has them."""

    exact = True  # otherwise the value is approximate, and the score not quite its gradient
    by_rows = False  # it reads single rows, has no EM steps, and needs a robust start
    has_neighbourhoods = False  # `neighbourhood` exists, and is quicker than points taken one by one
    rough = False
    jitter = 0.0  # by how much an exact value may seem to change when its integrals are laid out afresh

    def __init__(self, problem: Problem, family: Family, n_masses: int = 0) -> None:
        problem = problem.suited_to(family.response)
        self.problem, self.family, self.coordinates = problem, family, problem.coordinates
        self._layout = layout = layout_of(problem, family, n_masses)
        self.blocks, self.laws, self.response = layout.blocks, layout.laws, layout.response
        self.mixings, self.shapes = layout.mixings, layout.shapes
        self.lower, self.upper = layout.lower, layout.upper
        self.beta, self.dispersion = slice(0, problem.p), self.response.dispersion.place
        self.structure, self.zeros = layout.structure.place, self.response.zeros.place
        self.effects = slice(problem.p, self.dispersion.start)
        self.tails = slice(self.structure.stop, len(self.lower))

    @abstractmethod
    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def effect_means(self, theta: Floats) -> list[Floats]:
        """For each factor, E[b | y] by level in the data's units."""

    def roughly(self) -> Self:
        """The same with coarser integrals: good enough to rank starts and to steer by, never to report."""
        rough = copy(self)
        rough.rough = True
        return rough

    @property
    def resolution(self) -> float:
        """A gain that is too small to pursue, since the errors of the integrals move the maximum by more."""
        return 0.0

    def rough_near(self, theta: Floats) -> ValueAndScore:
        """An objective whose curvature near θ is good enough to climb by."""
        return self.roughly()

    def information(self, theta: Floats) -> Floats | None:
        """Minus the Hessian, if there is a quicker way to it than differences of the whole score."""
        return None

    def neighbourhood(self, theta: Floats, scouting: bool = False) -> Neighbourhood:
        """The likelihood at many points at once, which differ from θ only in the `leading` parameters.

        Its scores are only theirs. For `scouting` it may be very rough.
        """
        raise NotImplementedError

    @property
    def leading(self) -> slice:
        """Where β, the effects' blocks and the log dispersion lie."""
        return slice(0, self.structure.start)

    @property
    def splits_by_group(self) -> bool:
        """Whether `group_scores` exists."""
        return False

    def group_scores(self, theta: Floats) -> Floats:
        """Parameters × independent groups."""
        raise NotImplementedError

    def regression_step(self, theta: Floats) -> Floats:
        """EM's step in β, the effects' blocks and σ. It stays put if the integrator has none."""
        return theta

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        """The E step for the error structure, chunk by chunk."""
        raise NotImplementedError(f"{type(self).__name__} has no EM steps.")

    def mixing_scores(self, theta: Floats) -> tuple[Floats, tuple[float, float]]:
        """The E step for the mixing laws: the score with the effects' location held still.

        Also the slope and curvature of the expected log-likelihood in c, where that location is −cγ.
        """
        return self(theta)[1], (0.0, 0.0)

    def nested(self) -> list[Family]:
        """The families to start from. Those that wild rows would ruin are no help."""
        return [
            each for each in self.family.nested() if each.response.weighs_rows or not self.coordinates.robust
        ]

    @property
    def scale_blocks(self) -> list[ScaleBlock]:
        return [law for law in self.laws if isinstance(law, ScaleBlock)]

    @property
    def estimated(self) -> Bools:
        return self.lower < self.upper

    @cached_property
    def n_params(self) -> int:
        return sum(block.n_params for block in self.blocks)

    def spread(self, theta: Floats) -> float:
        """A change in η that matters to a typical row."""
        return self.response.spread(theta)

    def least_spread(self, theta: Floats) -> float:
        """The same for the most precise row."""
        if not self.problem.n_eta:
            return self.spread(theta)
        excess = self._excess_dispersion(theta)
        return min(self.response.spread(theta, each) for each in (excess.min(), excess.max()))

    def _excess_dispersion(self, theta: Floats) -> Floats:
        """For each pattern of rows, its log dispersion less the mean."""
        return self.problem.dispersion_patterns @ theta[self.structure][: self.problem.n_eta]

    def traits(self, theta: Floats, rows: Rows, which: Ints | slice = slice(None)) -> RowTraits:
        """What sets the law of each of these rows beside η."""
        return rows.traits(
            self.response.log_dispersion(theta), theta[self.structure], theta[self.zeros], which
        )

    def interior(self, theta: Floats) -> Bools:
        """The parameters that are estimated and not on a boundary."""
        return np.concatenate([block.interior(theta) for block in self.blocks])

    def has_collapsed(self, theta: Floats) -> bool:
        """Whether some rows are fitted so exactly that the likelihood can have no maximum."""
        if self.family.response.support.discrete:  # its own spread is fixed, so the effects grow instead
            sizes = (np.abs(law.typical_root(theta)).max() for law in self.scale_blocks)
            return bool(max(sizes, default=0) > RUNAWAY_EFFECTS * self.spread(theta))
        return self.family.response.fixed_dispersion is None and self.least_spread(theta) < COLLAPSED_SPREAD

    def is_singular(self, theta: Floats, slack: float = 1.0) -> bool:
        """Whether some combination of the random effects does not vary."""
        return any(law.is_singular(theta, slack * self.spread(theta)) for law in self.laws)

    def is_near_singular(self, theta: Floats) -> bool:
        """Whether some combination varies so little that a climb may have stopped at a saddle."""
        return self.is_singular(theta, NEAR_SINGULAR / SINGULAR)

    def singular_factors(self, theta: Floats) -> dict[int, Bools]:
        """By the number of each singular factor, which of its effects have no variance at all."""
        spread = self.spread(theta)
        return {
            number: law.without_variance(theta, spread)
            for number, law in enumerate(self.laws)
            if law.is_singular(theta, spread)
        }

    def scales(self, theta: Floats) -> Floats:
        """For each parameter, a change that matters to one observation."""
        scales = np.ones(len(theta))
        scales[self._layout.in_units] = self.spread(theta)
        for law in self.laws:
            scales[law.place] /= law.inflation(theta)
        return scales

    def objective(self) -> Objective:
        guess = (
            self._outer_products if self.problem.n_groups >= MANY_GROUPS and self.splits_by_group else None
        )
        return Objective(
            self,
            self.lower,
            self.upper,
            self.scales,
            self.exact,
            None if self.rough and self.has_neighbourhoods else self.rough_near,
            self.along_ridges,
            guess,
            self.jitter,
            self.log_concave,
            self.information,
            self._leading_information,
        )

    def _leading_information(self, theta: Floats) -> Floats | None:
        """Minus the Hessian in the `leading` parameters, by forward differences that are taken at once."""
        if not self.has_neighbourhoods:
            return None
        nearby = self.roughly().neighbourhood(theta)
        moving, count = np.flatnonzero(self.estimated[self.leading]), self.leading.stop
        steps = HESSIAN_STEP * self.scales(theta)[moving]
        moves, matrix = np.eye(len(theta))[moving] * steps[:, None], np.zeros((count, count))
        _, changes = changes_at_once(lambda points: nearby(points).scores[:, moving], theta, moves)
        matrix[np.ix_(moving, moving)] = -changes / steps[:, None]
        return matrix if np.isfinite(matrix).all() else None

    @property
    def log_concave(self) -> bool:
        """Whether each group's integrand is, so that there are no rival maxima and no saddles to expect."""
        return self.family.response.log_concave and self.family.normal_effects

    def _outer_products(self, theta: Floats) -> Floats:
        """The spread of the groups' scores estimates the information in one pass."""
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(self.roughly().group_scores(theta), nan=0, posinf=0, neginf=0)
        scores *= self.estimated[:, None]
        scores -= scores.mean(1, keepdims=True)
        return scores @ scores.T + np.diag(self.scales(theta) ** -2.0)

    def decode(self, theta: Floats, *, in_order: bool = True) -> Parameters:
        log_dispersion, n_eta = self.response.log_dispersion(theta), self.problem.n_eta
        structure = theta[self.structure]
        coefficients = self.coordinates.dispersion_to_data(log_dispersion, structure[:n_eta])
        beta = self.coordinates.beta_to_data(theta[self.beta])
        return Parameters(
            beta,
            tuple(law.distribution(theta, in_order=in_order) for law in self.laws),
            coefficients if self.family.response.dispersion else np.empty(0),
            log_dispersion + float(np.log(self.coordinates.unit)),
            structure[n_eta:].copy(),
            self.response.known(theta).shifted(float(self.coordinates.centre @ beta)),
            self.coordinates.e_map @ theta[self.zeros],
        )

    def encode(self, parameters: Parameters) -> Floats:
        theta, slopes = np.zeros(len(self.lower)), np.empty(0)
        theta[self.beta] = self.coordinates.beta_from_data(parameters.beta)
        if self.family.response.dispersion:
            theta[self.dispersion], slopes = self.coordinates.dispersion_from_data(parameters.dispersion)
        theta[self.structure] = np.concatenate([slopes, parameters.correlation])
        theta[self.zeros] = self.coordinates.zeros_from_data(parameters.zeros)
        self.response.place(
            parameters.response.shifted(-float(self.coordinates.centre @ parameters.beta)), theta
        )
        for law, distribution in zip(self.laws, parameters.effects, strict=True):
            law.place_distribution(distribution, theta)
        return np.clip(theta, self.lower, self.upper)

    def adopted(self, nested: "Likelihood", theta: Floats) -> Floats:
        """Our θ for a point of a nested family, block by block. What that family lacks is at its limit."""
        theirs = {block.name: block for block in nested.blocks}
        values = [block.adopted(theirs.get(block.name), theta) for block in self.blocks]
        return np.clip(np.concatenate(values), self.lower, self.upper)

    def signs_towards(self, theta: Floats, other: Floats) -> Floats:
        """The signs that bring θ nearest to another point. A column of a root may be turned round freely."""
        opposed = ((theta * other) @ self._root_columns) < 0
        return 1.0 - 2.0 * (opposed @ self._root_columns.T)

    @cached_property
    def _root_columns(self) -> Bools:
        """For each parameter, whether it lies in each column of the factors' roots."""
        columns = np.zeros((len(self.lower), sum(law.q for law in self.scale_blocks)), bool)
        first = 0
        for law in self.scale_blocks:
            columns[law.place, first : first + law.q] = law.columns[:, None] == np.arange(1, law.q + 1)
            first += law.q
        return columns

    def gap_from(self, peak: Floats, theta: Floats) -> Floats:
        """θ less a peak, once the columns of its roots are turned towards that."""
        return self.signs_towards(theta, peak) * theta - peak

    def off_plateau(self, theta: Floats) -> Floats:
        """θ with what has died away revived, such as a correlation: no climb could tell which way to go."""
        moved = self.response.off_plateau(theta).copy()
        moved[self.structure] = self.problem.off_plateau(theta[self.structure])
        return moved

    def rescaled(self, theta: Floats, mixing: MixingBlock, factor: float) -> Floats:
        """θ with the scale of all that has this mixing law multiplied by a factor."""
        moved = self.response.rescaled(theta, mixing, factor)
        for law in self.scale_blocks:
            moved[law.place] *= factor if law.mixing is mixing else 1
        return moved

    def along_ridges(self, theta: Floats) -> Iterator[Floats]:
        """Points at which a mixing law's core is tighter, and the scale has shrunk to keep the rest as it
        was.
        """
        for block in self.mixings:
            if (step := block.mixing(theta).with_tighter_core()) is not None:
                tighter, shrinkage = step
                moved = block.with_values(theta, tighter.coordinates)
                if np.allclose(moved[block.place], tighter.coordinates):  # unless it is fixed
                    yield self.rescaled(moved, block, shrinkage)

    def simplifications(self, theta: Floats) -> Iterator[Floats]:
        """Boundary points that a climb to θ may have been creeping towards."""
        for block in self.mixings:
            # A W that hardly varies, but is not 1, is the normal law on another scale.
            mixing = block.mixing(theta)
            nearly_normal = not mixing.normal and mixing.moment(1) * mixing.moment(-1) < 1.01
            if nearly_normal and block.mixing(block.at_limit(theta)).normal:
                yield self.rescaled(block.at_limit(theta), block, np.sqrt(mixing.moment(-1)))
        yield from self.along_ridges(theta)
        for other in (
            self.response.dispersion,
            self.response.zeros,
            self._layout.structure,
            *self.shapes,
            *self.laws,
        ):
            yield from other.simplifications(theta, self.spread(theta))

    def notes(self, theta: Floats) -> list[Note]:
        """Plain statements of the boundaries that θ lies on."""
        blocks = self.response.dispersion, self.response.zeros, *self.shapes
        notes = [note for block in blocks for note in block.notes(theta)]
        notes += light_tails(self.mixings, theta)
        vanishing = self.least_spread(theta) < VANISHING_SPREAD * self.spread(theta)
        if vanishing or self.response.dispersion.partly_infinite(theta, self._excess_dispersion(theta)):
            law = self.family.response
            notes.append(
                Note(
                    _VANISHING.format(law.dispersion, "zero" if law.additive else "infinite"), Urgency.ACTION
                )
            )
        if not self._layout.structure.interior(theta).all():
            notes.append(Note("The correlation of the errors is at a limit of its range."))
        return notes + [note for law in self.laws for note in law.notes(theta)]
