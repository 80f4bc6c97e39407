"""A log-likelihood over θ: all that a search, a profile or a Hessian needs to know of a model.

θ is β, a block for each factor's effects, log σ, the error structure, and a block for each mixing law, all
in standardised coordinates. The laws own their blocks; an integrator supplies the value and the score.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import ClassVar, Self

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.blocks import Block, EffectsBlock, EffectsSpace, MixingBlock, light_tails
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.law import Law
from mixedrobust.notes import Note
from mixedrobust.problem.coordinates import block_slices
from mixedrobust.problem.groups import ExpectedErrors
from mixedrobust.problem.problem import Problem
from mixedrobust.search.newton import Objective, ValueAndScore

# σ this far below the spread of the response means that the likelihood has no maximum.
_LEAST_LOG_SIGMA, _COLLAPSED_LOG_SIGMA = -27.0, -20.0
# With fewer, a likelihood has more and narrower maxima, and the groups' scores say little of its curvature.
MANY_GROUPS = 100


class Likelihood(ABC):
    """`n_masses` is the number of point masses, for a law that has them."""

    exact: ClassVar[bool] = True  # otherwise the value is approximate, and the score not quite its gradient
    by_rows: ClassVar[bool] = False  # it reads single rows, has no EM steps, and needs a robust start
    rough = False

    def __init__(self, problem: Problem, family: Family, n_masses: int = 0) -> None:
        problem = problem.without_wild_rows if family.mixes_rows else problem
        self.problem, self.family, self.coordinates = problem, family, problem.coordinates
        owner = "effects and errors" if family.joint else "errors"
        self.error_mixing = _mixing_block("errors", family.errors, owner, family.joint)
        self.laws = [self._effects_block(number, n_masses) for number in range(len(family.effects))]
        self.mixings = [*(law.mixing for law in self.laws if not family.joint), self.error_mixing]
        beta, log_sigma = Block.free("beta", problem.p), Block.free("log sigma", 1)
        log_sigma.lower[0] = _LEAST_LOG_SIGMA
        structure = Block("structure", *problem.structure_range[1:])
        self.blocks: list[Block] = [beta, *self.laws, log_sigma, structure, *self.mixings]
        end = 0
        for block in self.blocks:
            block.place = slice(end, end := end + len(block.lower))
        self.beta, self.log_sigma, self.structure = beta.place, log_sigma.place.start, structure.place
        self.effects, self.tails = slice(problem.p, self.log_sigma), slice(self.structure.stop, end)
        self.lower = np.concatenate([block.lower for block in self.blocks])
        self.upper = np.concatenate([block.upper for block in self.blocks])
        self._in_units = np.flatnonzero(
            np.concatenate([np.ones(problem.p), *(law.in_units for law in self.laws)])
        )

    def _effects_block(self, number: int, n_masses: int) -> EffectsBlock:
        law, grouping, family = (
            self.family.effects[number],
            self.problem.outline.groupings[number],
            self.family,
        )
        label = f" of {family.factors[number]}" if family.factors and len(family.factors) > 1 else ""
        unit = np.eye(grouping.Z.shape[1])
        maps = (
            self.coordinates.effects_to_data(unit, number),
            self.coordinates.effects_from_data(unit, number),
        )
        mixing = (
            self.error_mixing
            if family.joint
            else _mixing_block(str(number), law, f"random effects{label}", True)
        )
        space = EffectsSpace(*maps, block_slices(grouping.blocks), label, grouping.n_levels)
        return law._block(f"effects {number}", space, mixing, n_masses)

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

    def rough_near(self, theta: Floats) -> ValueAndScore:
        """An objective whose curvature near θ is good enough to climb by."""
        return self.roughly()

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
        return [family for family in self.family.nested() if family.mixes_rows or not self.coordinates.robust]

    @property
    def scale_blocks(self) -> list[ScaleBlock]:
        return [law for law in self.laws if isinstance(law, ScaleBlock)]

    @property
    def estimated(self) -> Bools:
        return self.lower < self.upper

    @property
    def n_params(self) -> int:
        return sum(block.n_params for block in self.blocks)

    def sigma(self, theta: Floats) -> float:
        return float(np.exp(theta[self.log_sigma]))

    def interior(self, theta: Floats) -> Bools:
        """The parameters that are estimated and not on a boundary."""
        return np.concatenate([block.interior(theta) for block in self.blocks])

    def has_collapsed(self, theta: Floats) -> bool:
        return bool(theta[self.log_sigma] < _COLLAPSED_LOG_SIGMA)

    def is_singular(self, theta: Floats) -> bool:
        """Whether some combination of the random effects does not vary."""
        return any(law.is_singular(theta, self.sigma(theta)) for law in self.laws)

    def singular_factors(self, theta: Floats) -> dict[int, Bools]:
        """By the number of each singular factor, which of its effects have no variance at all."""
        sigma = self.sigma(theta)
        return {
            number: law.without_variance(theta, sigma)
            for number, law in enumerate(self.laws)
            if law.is_singular(theta, sigma)
        }

    def scales(self, theta: Floats) -> Floats:
        """For each parameter, a change that matters to one observation."""
        scales = np.ones(len(theta))
        scales[self._in_units] = np.exp(theta[self.log_sigma])
        for law in self.laws:
            scales[law.place] /= law.inflation(theta)
        return scales

    def objective(self) -> Objective:
        guess = (
            self._outer_products if self.problem.n_groups >= MANY_GROUPS and self.splits_by_group else None
        )
        return Objective(
            self, self.lower, self.upper, self.scales, self.exact, self.rough_near, self.along_ridges, guess
        )

    def _outer_products(self, theta: Floats) -> Floats:
        """The spread of the groups' scores estimates the information in one pass."""
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(self.roughly().group_scores(theta), nan=0, posinf=0, neginf=0)
        scores *= self.estimated[:, None]
        scores -= scores.mean(1, keepdims=True)
        return scores @ scores.T + np.diag(self.scales(theta) ** -2.0)

    def decode(self, theta: Floats, *, in_order: bool = True) -> Parameters:
        log_sigma, n_eta = float(theta[self.log_sigma]), self.problem.n_eta
        structure = theta[self.structure]
        return Parameters(
            self.coordinates.beta_to_data(theta[self.beta]),
            tuple(law.distribution(theta, in_order=in_order) for law in self.laws),
            self.coordinates.dispersion_to_data(log_sigma, structure[:n_eta]),
            log_sigma + float(np.log(self.coordinates.unit)),
            structure[n_eta:].copy(),
            self.error_mixing.mixing(theta),
        )

    def encode(self, parameters: Parameters) -> Floats:
        theta = np.zeros(len(self.lower))
        theta[self.beta] = self.coordinates.beta_from_data(parameters.beta)
        theta[self.log_sigma], eta = self.coordinates.dispersion_from_data(parameters.dispersion)
        theta[self.structure] = np.concatenate([eta, parameters.correlation])
        theta[self.error_mixing.place] = parameters.error_mixing.coordinates
        for law, distribution in zip(self.laws, parameters.effects, strict=True):
            law.place_distribution(distribution, theta)
        return np.clip(theta, self.lower, self.upper)

    def adopted(self, nested: "Likelihood", theta: Floats) -> Floats:
        """Our θ for a point of a nested family, block by block. What that family lacks is at its limit."""
        theirs = {block.name: block for block in nested.blocks}
        values = [block.adopted(theirs.get(block.name), theta) for block in self.blocks]
        return np.clip(np.concatenate(values), self.lower, self.upper)

    def off_plateau(self, theta: Floats) -> Floats:
        """θ with a correlation that has died away revived, since no climb could tell which way to go."""
        moved = theta.copy()
        moved[self.structure] = self.problem.off_plateau(theta[self.structure])
        return moved

    def rescaled(self, theta: Floats, mixing: MixingBlock, factor: float) -> Floats:
        """θ with the scale of all that has this mixing law multiplied by a factor."""
        moved = theta.copy()
        moved[self.log_sigma] += np.log(factor) * (mixing is self.error_mixing)
        for law in self.scale_blocks:
            moved[law.place] *= factor if law.mixing is mixing else 1
        return moved

    def along_ridges(self, theta: Floats) -> Iterator[Floats]:
        """Points at which a mixing law's core is tighter, and the scale has shrunk to keep the rest as it
        was.
        """
        for block in self.mixings:
            if (found := block.mixing(theta).with_tighter_core()) is not None:
                tighter, shrinkage = found
                moved = block.with_values(theta, tighter.coordinates)
                if np.allclose(moved[block.place], tighter.coordinates):  # unless it is fixed
                    yield self.rescaled(moved, block, shrinkage)

    def simplifications(self, theta: Floats) -> Iterator[Floats]:
        """Boundary points that a climb to θ may have been creeping towards."""
        for block in self.mixings:
            # A W that hardly varies, but is not 1, is the normal law on another scale.
            mixing = block.mixing(theta)
            if block.estimated.any() and not mixing.normal and mixing.moment(1) * mixing.moment(-1) < 1.01:
                yield self.rescaled(block.at_limit(theta), block, np.sqrt(mixing.moment(-1)))
        yield from self.along_ridges(theta)
        structure = self.blocks[len(self.laws) + 2]
        for other in (structure, *self.mixings, *self.laws):
            yield from other.simplifications(theta, self.sigma(theta))

    def notes(self, theta: Floats) -> list[Note]:
        """Plain statements of the boundaries that θ lies on."""
        notes = [note for block in self.mixings for note in block.notes(theta)]
        notes += light_tails(self.mixings, theta)
        if not self.interior(theta)[self.structure].all():
            notes.append(Note("The correlation of the errors is at a limit of its range."))
        return notes + [note for law in self.laws for note in law.notes(theta)]


def _mixing_block(name: str, law: Law, owner: str, of_effects: bool) -> MixingBlock:
    return MixingBlock(f"mixing {name}", law._mixing, law._fixed, owner, of_effects)
