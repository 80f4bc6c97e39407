"""A model on some of its rows, without the columns that those rows cannot support.

Leaving out a group can empty a level of a factor, or make a covariate constant. A fresh fit to the same rows
would drop such columns from the mean, the dispersion and the random terms, and so does every refit.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import DataError
from mixedrobust.formula import Aliasing, Design, Spec, find_aliasing
from mixedrobust.laws.family import Parameters
from mixedrobust.model.model import Model
from mixedrobust.triangles import triangle

_NEGLIGIBLE_SHARE = 1e-7  # of a dropped column's size; a kept column that gives less plays no part in it


@dataclass(frozen=True, eq=False)
class Support:
    """How the columns of a spec's matrices depend on each other in some rows.

    `effects` has, for each grouping factor, an entry for each of its bar terms.
    """

    spec: Spec
    fixed: Aliasing
    fixed_sizes: Floats  # the root mean square of each column of X
    dispersion: Aliasing | None
    zeros: Aliasing | None
    effects: tuple[tuple[Aliasing, ...], ...]

    @classmethod
    def of(cls, model: Model) -> "Support":
        """What the rows of the model's sample support."""
        sample, spec = model.sample, model.spec

        def aliasing(matrix: Floats) -> Aliasing:
            return find_aliasing(triangle(matrix), len(matrix))

        effects = (tuple(map(aliasing, _by_term(spec, n, g.Z))) for n, g in enumerate(sample.groupings))
        sizes = np.linalg.norm(sample.X, axis=0) / np.sqrt(len(sample.X))
        dispersion, zeros = (None if matrix is None else aliasing(matrix) for matrix in (sample.D, sample.E))
        fixed = aliasing(sample.X) if spec.aliasing.constants is None else _beside_thresholds(sample.X)
        return cls(spec, fixed, sizes, dispersion, zeros, tuple(effects))

    @property
    def dropped(self) -> list[str]:
        """The names of the columns that the rows do not support."""
        pairs = zip(self.spec.matrices, self._aliasings, strict=True)
        return list(dict.fromkeys(matrix.names[j] for matrix, aliasing in pairs for j in aliasing.dropped))

    @property
    def estimable(self) -> Bools:
        """Which fixed effects mean the same without the dropped columns."""
        fixed, estimable = self.fixed, np.zeros(len(self.fixed_sizes), bool)
        # What each kept column gives to each dropped one, in a form that is free of their units.
        contributions = np.abs(fixed.relation) * self.fixed_sizes[list(fixed.kept), None]
        estimable[list(fixed.kept)] = (contributions <= _NEGLIGIBLE_SHARE * fixed.sizes).all(axis=1)
        return estimable

    def covers(self, design: Design) -> Bools:
        """Which rows of another design have a mean and variance that the remaining columns describe."""
        terms = [Z for n, factor in enumerate(design.factors) for Z in _by_term(self.spec, n, factor.Z)]
        of_rows = [matrix for matrix in (design.D, design.E) if matrix is not None]
        pairs = zip(self._aliasings, [design.X, *terms, *of_rows], strict=False)
        return ~np.any(
            [aliasing.violations(np.asarray(rows)).any(axis=1) for aliasing, rows in pairs], axis=0
        )

    def model(self, model: Model) -> Model:
        """The model without the dropped columns."""
        if not self.dropped:
            return model
        design, sample = self.design(model.design), model.sample
        groupings = tuple(
            replace(grouping, Z=self._effect_columns(n, grouping.Z), blocks=factor.blocks)
            for n, (grouping, factor) in enumerate(zip(sample.groupings, design.factors, strict=True))
        )
        X, D, E = (
            self.fixed.select(sample.X),
            _selected(self.dispersion, sample.D),
            _selected(self.zeros, sample.E),
        )
        return replace(model, design=design, data=replace(sample, X=X, D=D, E=E, groupings=groupings))

    def design(self, design: Design) -> Design:
        """The design without the dropped columns, in its spec too."""
        pairs = zip(design.spec.matrices, self._aliasings, strict=True)
        spec = design.spec.with_matrices([m.with_aliasing(_composed(m.aliasing, new)) for m, new in pairs])
        groupings, factors = [], []
        for n, (grouping, factor) in enumerate(zip(spec.groupings, design.factors, strict=True)):
            every_term = zip(grouping.matrices, grouping.independent, strict=True)
            terms = [(matrix, independent) for matrix, independent in every_term if matrix.names]
            if not terms:
                raise DataError(f"Every random term of {grouping.name} is zero in the rows that are left.")
            matrices, independent = zip(*terms, strict=True)
            groupings.append(kept := replace(grouping, matrices=matrices, independent=independent))
            Z = self._effect_columns(n, factor.Z)
            factors.append(replace(factor, Z=Z, columns=kept.columns, blocks=kept.blocks))
        return replace(
            design,
            spec=replace(spec, groupings=tuple(groupings)),
            X=self.fixed.select(design.X),
            D=_selected(self.dispersion, design.D),
            E=_selected(self.zeros, design.E),
            factors=tuple(factors),
        )

    def start(self, parameters: Parameters) -> Parameters | None:
        """The same fit on the remaining columns; or None, for a fresh search, if a random effect is gone."""
        if any(term.dropped for terms in self.effects for term in terms):
            return None
        dispersion = parameters.dispersion
        if self.dispersion is not None:
            dispersion = absorbing(self.dispersion) @ dispersion
        zeros = parameters.zeros if self.zeros is None else absorbing(self.zeros) @ parameters.zeros
        response, beta = parameters.response, absorbing(self.fixed) @ parameters.beta
        if self.fixed.constants is not None:
            response = response.shifted(
                -float(self.fixed.constants @ parameters.beta[list(self.fixed.dropped)])
            )
        return replace(parameters, beta=beta, dispersion=dispersion, response=response, zeros=zeros)

    @property
    def _aliasings(self) -> list[Aliasing]:
        """The aliasing of each of the spec's matrices, in their order."""
        terms = [term for terms in self.effects for term in terms]
        return [self.fixed, *terms, *filter(None, (self.dispersion, self.zeros))]

    def _effect_columns(self, number: int, Z: Floats) -> Floats:
        """The supported columns of a factor's Z."""
        terms = zip(self.effects[number], _by_term(self.spec, number, Z), strict=True)
        return np.asfortranarray(np.hstack([aliasing.select(columns) for aliasing, columns in terms]))


def _selected(aliasing: Aliasing | None, matrix: Floats | None) -> Floats | None:
    return matrix if matrix is None or aliasing is None else aliasing.select(matrix)


def _beside_thresholds(X: Floats) -> Aliasing:
    """The aliasing of columns that lack their intercept."""
    whole = find_aliasing(triangle(np.ones((len(X), 1)), X), len(X)).without_intercept()
    return replace(whole, kept=tuple(j - 1 for j in whole.kept), dropped=tuple(j - 1 for j in whole.dropped))


def absorbing(aliasing: Aliasing) -> Floats:
    """The matrix that turns coefficients of all the columns into those of the kept ones, for the same fit."""
    matrix = np.empty((len(aliasing.kept), len(aliasing.kept) + len(aliasing.dropped)))
    matrix[:, [*aliasing.kept, *aliasing.dropped]] = np.hstack([np.eye(len(matrix)), aliasing.relation])
    return matrix


def _by_term(spec: Spec, number: int, Z: Floats) -> list[Floats]:
    """A factor's Z, split into the columns of each of its bar terms."""
    widths = [len(matrix.names) for matrix in spec.groupings[number].matrices]
    return np.split(Z, np.cumsum(widths)[:-1], axis=1)


def _composed(first: Aliasing, then: Aliasing) -> Aliasing:
    """The aliasing of all the columns, where `then` speaks of those that `first` kept."""
    constants = None
    if first.constants is not None and then.constants is not None:
        constants = np.r_[
            first.constants + then.constants @ first.relation[list(then.dropped)], then.constants
        ]
    return Aliasing(
        tuple(first.kept[j] for j in then.kept),
        (*first.dropped, *(first.kept[j] for j in then.dropped)),
        np.hstack([absorbing(then) @ first.relation, then.relation]),
        np.concatenate([first.sizes, then.sizes]),
        constants,
    )
