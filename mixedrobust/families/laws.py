"""The laws that users choose. A fit returns the same classes with their estimates filled in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.families.arguments import check_count, check_flag
from mixedrobust.families.choice import Choice
from mixedrobust.families.distributions import Continuous, Distribution
from mixedrobust.families.terms import Term, spread_terms


class NotFittedError(ModelError, AttributeError):
    """An estimate was asked of an object that only describes a choice."""


@dataclass(frozen=True, repr=False)
class Law(Choice):
    """What every law of random effects offers once it is fitted."""

    name: ClassVar[str]
    _distribution: Distribution | None = field(default=None, kw_only=True, compare=False)

    @property
    def mean(self) -> Floats:
        """E[b]."""
        return self._fitted().mean

    @property
    def cov(self) -> Floats:
        """Var[b]. At df ≤ 2 the variances are `inf` and the covariances NaN."""
        return self._fitted().cov

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Draw n effects, one to a row."""
        check_count("n", n, 0)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(
                f"seed must be a whole number, a NumPy generator or None; got {seed!r}."
            ) from None
        return self._fitted().sample(n, rng)

    def _with(self, **changes: Any) -> Self:
        """The law with those of the changes that it has arguments for."""
        return replace(self, **{name: changes[name] for name in changes.keys() & self._arguments()})

    def _fitted(self) -> Any:
        if self._distribution is None:
            raise NotFittedError(f"{self!r} has no estimates of random effects. Take a law from fit.random.")
        return self._distribution

    def _holding(self, distribution: Distribution) -> Self:
        return replace(self, _distribution=distribution)

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        """The law's own parameters, beside its SDs and correlations."""
        return iter(())


@dataclass(frozen=True, repr=False)
class ContinuousLaw(Law):
    """A skew-t law or one of its special cases."""

    _skewed: ClassVar[bool] = False

    @property
    def location(self) -> Floats:
        """μ: zero, unless it centres a skew law."""
        return self._fitted().location.copy()

    @property
    def scale(self) -> Floats:
        """The scale matrix Ψ, which is the covariance only for the normal law."""
        return self._fitted().scale

    @property
    def skew(self) -> Floats:
        """γ = Ψ^½ λ / √(1 + λ'λ), in the units of the effects."""
        return self._fitted().skew.copy()

    def pdf(self, b: ArrayLike) -> Any:
        """The density at one point, or at each point along the last axis of `b`."""
        q = len(self.skew)
        try:
            points = np.asarray(b, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"pdf() needs an array of numbers; got {type(b).__name__}.") from None
        if q == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (q,):
            raise ModelError(f"pdf() needs points with {q} coordinates, but b has shape {np.shape(b)}.")
        return self._fitted().pdf(points.reshape(-1, q)).reshape(points.shape[:-1])[()]

    def _holding(self, distribution: Distribution) -> Self:
        assert isinstance(distribution, Continuous)
        return replace(self._with(df=distribution.df), _distribution=distribution)

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        yield from spread_terms(self.scale, columns, blocks, factor, ("scale", "scale_cor"))
        if self._skewed:
            for label, values in (("skew", self.skew), ("shape", self._fitted().shape)):
                for column, value in zip(columns, values, strict=True):
                    yield Term(f"{label}({column}|{factor})", float(value), "real")


def _check_df(df: object, *, skewed: bool) -> None:
    if df is None:
        return
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) >= 1 or (skewed and df == 1):
        least = "above 1, where a skew-t law has a mean" if skewed else "of 1 or more"
        raise ModelError(f"df must be a number {least}, or None to estimate it; got {df!r}.")


@dataclass(frozen=True, repr=False)
class Normal(ContinuousLaw):
    """The normal law, for effects or errors."""

    name = "normal"
    df: ClassVar[float] = np.inf

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        return iter(())


@dataclass(frozen=True, repr=False)
class StudentT(ContinuousLaw):
    """The multivariate t law, for effects or errors.

    Args:
        df: A number fixes the degrees of freedom; None estimates them.
    """

    name = "t"
    df: float | None = None

    def __post_init__(self) -> None:
        _check_df(self.df, skewed=False)


@dataclass(frozen=True, repr=False)
class SkewLaw(ContinuousLaw):
    _skewed = True

    @property
    def shape(self) -> Floats:
        """Azzalini's λ. It is infinite when the law is cut off on one side."""
        return self._fitted().shape


@dataclass(frozen=True, repr=False)
class SkewNormal(SkewLaw):
    """Skew-normal effects (Lin and Lee, 2008).

    Args:
        centered: Shift the law to mean zero, so that fixed effects are population means.
    """

    name = "skew-normal"
    df: ClassVar[float] = np.inf
    centered: bool = True

    def __post_init__(self) -> None:
        check_flag("centered", self.centered)


@dataclass(frozen=True, repr=False)
class SkewT(SkewLaw):
    """Skew-t effects (Choudhary, Sengupta and Cassey, 2014).

    Args:
        df: A number fixes the degrees of freedom; None estimates them.
        centered: Shift the law to mean zero, so that fixed effects are population means.
    """

    name = "skew-t"
    df: float | None = None
    centered: bool = True

    def __post_init__(self) -> None:
        _check_df(self.df, skewed=True)
        check_flag("centered", self.centered)
