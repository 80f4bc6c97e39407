"""Symmetric errors e = N / √W, with any mixing law for W: one W for each group, or one for each row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.blocks import MixingBlock, ParameterBlock
from mixedrobust.laws.law import Law, tail_boundaries
from mixedrobust.laws.mixing.constant import Constant, Normal
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.parameters import Parameter
from mixedrobust.laws.response.errors import Errors, within_bounds
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowLaw, RowTraits
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows
from mixedrobust.laws.tolerances import CENSORED_DRAWS, DISCOUNTED_WEIGHT

_MARGIN = 2.0  # over the df at which the likelihood is just bounded


@dataclass(frozen=True)
class MixtureErrors(Errors):
    """Errors whose tails come from a mixing law, whether they are symmetric or skewed."""

    choice: Law

    @cached_property
    def mixing(self) -> Mixing:
        kind = self.choice._mixing
        return kind(**{p.name: self.values[p.name] for p in kind.parameters})

    @property
    def legend(self) -> str:
        return self.choice._mixing.legend

    def plain(self) -> ResponseLaw:
        return NORMAL_ERRORS


@dataclass(frozen=True)
class ScaleMixtureErrors(MixtureErrors):
    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.choice._mixing.parameters

    def blocks(self, joint: bool) -> list[ParameterBlock]:
        owner = "effects and errors" if joint else "errors"
        return [MixingBlock("mixing errors", self.choice._mixing, self.fixed, owner, joint)]

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(count) / np.sqrt(self.mixing.draw(count, rng))

    @property
    def standard_variance(self) -> float:
        return self.mixing.moment(-1)

    def has_mean(self, informed: Floats) -> Bools:
        return self.mixing.tail_index + informed > 1

    def as_normals(self) -> tuple[Floats, Floats, Floats]:
        probabilities, w = self.mixing.atoms()
        return probabilities, np.zeros(len(w)), 1 / w

    def scaled_rows(self, lower: Floats, upper: Floats, scale: Floats, slopes: bool) -> RowLaw:
        return ScaleMixtureRows(lower, upper, scale, self.mixing, slopes)

    def row_law(self, lower: Floats, upper: Floats, rows: RowTraits, slopes: bool) -> RowLaw:
        """A W that a group shares is left to the integrator. Given it, a row is normal."""
        if self.weighs_rows:
            return super().row_law(lower, upper, rows, slopes)
        return ScaleMixtureRows(lower, upper, self.scale(0.0, rows), Constant(), False)

    @property
    def weighs_groups(self) -> bool:
        return not (self.normal or self.choice._per_row)

    @property
    def weighs_rows(self) -> bool:
        return self.choice._per_row

    def draw_weights(self, count: int, rng: np.random.Generator) -> Floats:
        return self.mixing.draw(count, rng)

    def draw_given(
        self,
        eta: Floats,
        rows: RowTraits,
        weights: Floats,
        noise: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        return eta + noise() * self.scale(eta, rows) / np.sqrt(weights)

    def draw_between(
        self,
        lower: Floats,
        upper: Floats,
        eta: Floats,
        rows: RowTraits,
        weights: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        if not self.weighs_groups:
            return super().draw_between(lower, upper, eta, rows, weights, rng)
        scale = self.scale(eta, rows) / np.sqrt(weights)
        return within_bounds(lower, upper, eta, scale, rng.standard_normal(CENSORED_DRAWS), rng)

    @property
    def by_rows(self) -> bool:
        return self.weighs_rows

    @property
    def normal(self) -> bool:
        return isinstance(self.choice, Normal)

    @property
    def always_normal(self) -> bool:
        return self.choice._always_normal

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def name(self) -> str:
        return self.choice._label

    @property
    def description(self) -> str:
        return f"{self.choice._description} errors" + (" in single rows" if self.weighs_rows else "")

    def nested(self) -> list[ResponseLaw]:
        return [NORMAL_ERRORS] if self.n_free and self.choice._reaches_normal else []

    def boundaries(self, small: ResponseLaw) -> int | None:
        if isinstance(small, ScaleMixtureErrors):
            return tail_boundaries(small.choice, self.choice, False)
        return tail_boundaries(Normal(), self.choice, False) if small.always_normal else None

    def advice_on_collapse(self, weights: Floats, sizes: Floats) -> str:
        """As σ falls, each exact row gains log(1/σ), and each discounted row or group loses df times that."""
        owners = "groups" if self.weighs_groups else "rows"
        cause = (
            f"Its likelihood has no maximum: sigma falls to zero, as the model fits some {owners} exactly."
        )
        if self.normal:
            return f"{cause} Drop some terms."
        cures = ["normal errors" if self.weighs_rows else 'errors="row-t"']
        if (discounted := weights < DISCOUNTED_WEIGHT).any():
            df = max(np.ceil(_MARGIN * sizes[~discounted].sum() / discounted.sum()), 4)
            per = ', per="row"' if self.weighs_rows else ""
            cures.insert(0, f"errors=StudentT(df={df:g}{per})")
        rounded = " If the response is rounded, say so, as in interval(y - 0.5, y + 0.5)."
        return f"{cause} Use {' or '.join(cures)}.{rounded if self.weighs_rows else ''}"


NORMAL_ERRORS = ScaleMixtureErrors(Normal())


def mixing_of(law: ResponseLaw) -> Mixing:
    """The law of W, for the closed-form integrators, which take only these errors."""
    assert isinstance(law, ScaleMixtureErrors)
    return law.mixing
