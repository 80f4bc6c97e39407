"""Extra zeros: a row is zero with a chance of its own, and otherwise follows another law."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.blocks import Block
from mixedrobust.laws.parameters import Parameter
from mixedrobust.laws.response.density_rows import DensityRows
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.links import LOGIT_LINK, Link
from mixedrobust.laws.response.rows import RowLaw, RowTraits, Tilted
from mixedrobust.laws.response.support import Support
from mixedrobust.notes import Note, Urgency

_NO_ZEROS, _ALL_BUT_NONE, _FEW = -30.0, -10.0, -3.0  # logits


@dataclass(frozen=True)
class ExtraZeros(ResponseLaw):
    """It has the parameters of its `ordinary` law. The last of its slopes in them is that in the logit."""

    @classmethod
    def added_to(cls, law: ResponseLaw) -> "ExtraZeros":
        return cls(law.choice, law.link, law.values)

    @cached_property
    def ordinary(self) -> ResponseLaw:
        return self.choice._law(self.choice, self.link, self.values)

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return _with_zeros(y, self.ordinary.log_density(y, eta, rows), rows)[0]

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        return _terms_with_zeros(y, self.ordinary.derivatives(y, eta, rows, slopes), rows, slopes)

    def row_law(self, lower: Floats, upper: Floats, rows: RowTraits, slopes: bool) -> RowLaw:
        return _RowsWithZeros(self, lower, rows, slopes)

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        return self.ordinary.draw(eta, rows, rng) * (rng.random(len(eta)) < _ordinary_chance(rows))

    def mean(self, eta: Floats, rows: RowTraits) -> Floats:
        return _ordinary_chance(rows) * self.ordinary.mean(eta, rows)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        chance, mean = _ordinary_chance(rows), self.ordinary.mean(eta, rows)
        return chance * (self.ordinary.variance(eta, rows) + (1 - chance) * mean**2)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        chance = _ordinary_chance(rows)
        return (1 - chance) * (y > -1e-6 * self.support.step(rows)) + chance * self.ordinary.cdf(y, eta, rows)

    def working_response(self, y: Floats, rows: RowTraits) -> Floats:
        return self.ordinary.working_response(y, rows)

    def spread(self, log_dispersion: float) -> float:
        return self.ordinary.spread(log_dispersion)

    def boundaries(self, small: ResponseLaw) -> int | None:
        count = self.ordinary.boundaries(small.ordinary)
        return None if count is None else count + (small.ordinary is small)

    @property
    def description(self) -> str:
        return f"{self.ordinary.description} with extra zeros"

    @property
    def support(self) -> Support:  # type: ignore[override]
        return self.ordinary.support

    @property
    def links(self) -> tuple[Link, ...]:  # type: ignore[override]
        return self.ordinary.links

    @property
    def dispersion(self) -> str | None:  # type: ignore[override]
        return self.ordinary.dispersion

    @property
    def dispersion_range(self) -> tuple[float, float]:  # type: ignore[override]
        return self.ordinary.dispersion_range

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.ordinary.parameters

    @property
    def first_values(self) -> tuple[float, ...]:
        return self.ordinary.first_values


class _RowsWithZeros(DensityRows):
    """A zero's tilted law may have two peaks, so only its ordinary part is integrated."""

    def __init__(self, law: ExtraZeros, y: Floats, traits: RowTraits, slopes: bool) -> None:
        super().__init__(law, y, traits, slopes)
        self._ordinary = law.ordinary.row_law(y, y, traits, slopes)

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        return _terms_with_zeros(self._y, self._ordinary.tilted(mean, variance), self._traits, self._slopes)


def _terms_with_zeros(y: Floats, ordinary: Tilted, rows: RowTraits, slopes: bool) -> Tilted:
    """Log Z and its derivatives, from those of the ordinary law."""
    value, of_ordinary = _with_zeros(y, ordinary.log_z, rows)
    share, by_parameters = np.exp(of_ordinary - value), ordinary.by_parameters
    if slopes:
        by_parameters = np.concatenate([share * by_parameters, [_ordinary_chance(rows) - share]])
    alpha = share * ordinary.alpha
    kappa = None if ordinary.kappa is None else share * ordinary.kappa - alpha * (ordinary.alpha - alpha)
    by_log_scale = share * ordinary.by_log_scale
    return Tilted(value, alpha, by_log_scale, by_parameters, ordinary.weight, kappa, ordinary.response)


def _ordinary_chance(rows: RowTraits) -> Floats:
    assert rows.zero_logit is not None
    return special.expit(-rows.zero_logit)


def _with_zeros(y: Floats, log_density: Floats, rows: RowTraits) -> tuple[Floats, Floats]:
    """The log probability, and that of the part of it which the ordinary law gives."""
    assert rows.zero_logit is not None
    extra, ordinary = LOGIT_LINK.logs(rows.zero_logit)
    of_ordinary = ordinary + log_density
    return np.logaddexp(of_ordinary, extra, out=np.array(of_ordinary), where=y == 0), of_ordinary


class ZerosBlock(Block):
    """The coefficients of the logit. `patterns` are rows of their standardised columns; there may be none."""

    def __init__(self, patterns: Floats) -> None:
        size = patterns.shape[1]
        super().__init__("zeros", np.full(size, -np.inf), np.full(size, np.inf))
        self._patterns = patterns

    def at_logit(self, theta: Floats, logit: float = _FEW / 2) -> Floats:
        """θ with all the rows as near to one logit as the formula allows."""
        if not self._patterns.size:
            return theta
        return self.with_values(
            theta, np.linalg.lstsq(self._patterns, np.full(len(self._patterns), logit))[0]
        )

    def _logits(self, theta: Floats) -> Floats:
        return self._patterns @ theta[self.place]

    def _has_none(self, theta: Floats) -> bool:
        return bool(self._logits(theta).max() < _NO_ZEROS + 1)

    def interior(self, theta: Floats) -> Bools:
        return super().interior(theta) & (not self._has_none(theta))

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        if self.interior(theta).any() and self._has_none(without := self.at_logit(theta, _NO_ZEROS)):
            yield without

    def off_plateau(self, theta: Floats) -> Floats:
        """θ with a few extra zeros if it has none, since no climb could tell that it needs some."""
        return self.at_logit(theta, _FEW) if self._logits(theta).max() < _ALL_BUT_NONE else theta

    def notes(self, theta: Floats) -> list[Note]:
        if self._has_none(theta):
            return [Note("There are no extra zeros: their chance is estimated at zero.", Urgency.ROUTINE)]
        if np.abs(self._logits(theta)).max() > -_ALL_BUT_NONE:
            text = (
                "In some rows the chance of an extra zero is all but 0 or 1, so the sizes and standard "
                "errors of its coefficients mean little. Simplify the formula of zeros."
            )
            return [Note(text)]
        return []
