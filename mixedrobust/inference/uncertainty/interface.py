"""What a method of inference is: all that tables, tests and intervals know of a fit's uncertainty.

A method works on the standardised fixed effects, where a covariate far from zero causes no cancellation.
`rows` are combinations of those.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import ConvergenceWarning, warn
from mixedrobust.formula import listing
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.curvature import varies_along
from mixedrobust.inference.uncertainty.matrices import transport
from mixedrobust.inference.uncertainty.spreads import spread_limits
from mixedrobust.laws.terms import Term, signed_power
from mixedrobust.model import Model


class FReference(NamedTuple):
    """`scale` times a Wald χ² over its own df is an F with this denominator df."""

    scale: float
    den_df: float


class Uncertainty(ABC):
    name: ClassVar[str]
    clustered: ClassVar[bool] = False  # it takes the user's clusters
    from_sums: ClassVar[bool] = True  # otherwise it needs every group in this process
    doubts_the_law: ClassVar[bool] = False  # it allows for a maximum that jumps from sample to sample
    legend: ClassVar[str] = ""  # what a word in `t_tests` means, for a note under the table

    def __init__(self, fit: Fit) -> None:
        self.fit, self.p = fit, len(fit.parameters.beta)

    @classmethod
    def refusal(cls, model: Model) -> str | None:
        """Why it cannot serve this model; None if it can."""
        return None

    @property
    @abstractmethod
    def t_tests(self) -> str:
        """How single coefficients are tested, for the title of a table."""

    @property
    @abstractmethod
    def f_tests(self) -> str:
        """How several are tested at once, for a note under a table."""

    def notes(self) -> Iterator[str]:
        """What a reader of the summary should know about the standard errors."""
        return iter(())

    @cached_property
    def cov(self) -> Floats:
        """The covariance of the fixed effects. Unless a method says otherwise, it is the model's own."""
        root = self.fit.curvature.root[: self.p]
        return root @ root.T

    def undetermined(self, rows: Floats) -> Bools:
        """Which rows have no standard error."""
        return varies_along(rows, self.fit.curvature.flat[: self.p])

    def separated(self, rows: Floats) -> Bools:
        """Which rows run to infinity, and so have no standard error by any method."""
        separation = self.fit.model.separation
        return varies_along(rows, separation.directions) if separation else np.zeros(len(rows), bool)

    def why_undetermined(self, rows: Floats) -> str:
        """The end of a sentence that says why some of these rows have no standard error."""
        if self.separated(rows).any():
            return "separation leaves it without a finite estimate. See the fit's notes"
        cure = "" if self.doubts_the_law or self.fit.likelihood.gaussian else ', or inference="blend"'
        return f"the likelihood is flat there, or not at a maximum. Try a simpler model{cure}"

    def missing_errors(self) -> str | None:
        """A sentence on the fixed effects that have no standard error; None if all have one."""
        jacobian = self.fit.likelihood.coordinates.beta_jacobian
        lacking = np.isnan(np.diag(self.beta_cov)) & ~self.separated(jacobian)  # those have their own note
        if not lacking.any() or self.fit.estimate.collapsed:
            return None
        names = listing(np.array(self.fit.model.design.x_names, object)[lacking])
        return f"There is no standard error for {names}: {self.why_undetermined(jacobian[lacking])}."

    def warn_of_missing_errors(self) -> None:
        if message := self.missing_errors():
            warn(message, ConvergenceWarning)

    @abstractmethod
    def df(self, rows: Floats) -> Floats:
        """The df of each row's t statistic; `inf` for a z statistic."""

    @abstractmethod
    def reference(self, rows: Floats, root: Floats) -> FReference:
        """The F law for a joint test of independent rows, whose covariance is root·root'."""

    def cov_of(self, rows: Floats) -> Floats:
        """The rows' covariance, with NaN for those that have no standard error."""
        cov = rows @ self.cov @ rows.T
        lacking = self.undetermined(rows) | self.separated(rows) | (np.diag(cov) < 0)
        cov[lacking], cov[:, lacking] = np.nan, np.nan
        return (cov + cov.T) / 2

    @cached_property
    def beta_cov(self) -> Floats:
        """The covariance of the fixed effects in the data's units."""
        return self.cov_of(self.fit.likelihood.coordinates.beta_jacobian)

    @cached_property
    def working_cov(self) -> Floats:
        """The covariance of the `working` values of all the terms, the fixed effects first."""
        return self.around_fixed_effects(self.fit.curvature.root)

    @property
    def term_cov(self) -> Floats:
        """The covariance of the terms themselves. One on a boundary has NaN in its row and column."""
        slopes = np.array([term.slope for term in self.fit.terms])
        return self.working_cov * slopes * slopes[:, None]

    @cached_property
    def term_df(self) -> Floats:
        """The df of the terms after the fixed effects."""
        return np.full(len(self.fit.terms) - self.p, np.inf)

    def term_limits(self, level: float) -> Floats:
        """The confidence limits of the terms after the fixed effects: terms × 2."""
        margins = quantile(self.term_df, level) * np.sqrt(np.diag(self.working_cov)[self.p :])
        pairs = zip(self.fit.terms[self.p :], margins, strict=True)
        limits = np.reshape([within_range(term, margin) for term, margin in pairs], (-1, 2))
        spreads = self.spread_limits(level)
        for row, term in enumerate(self.fit.terms[self.p :]):
            if term.name in spreads:
                low, high = spreads[term.name]
                limits[row] = min(low, term.value), max(high, term.value)
        return limits

    def spread_limits(self, level: float) -> dict[str, Floats]:
        """The limits of those SDs and scales that are not to have Wald's."""
        return spread_limits(self.fit, np.diag(self.working_cov), level)

    def around_fixed_effects(self, root: Floats) -> Floats:
        """The terms' covariance from a root of Var[θ], stretched so that the fixed effects have `cov`."""
        fit, p = self.fit, self.p
        root = np.vstack([transport(root[:p] @ root[:p].T, self.cov) @ root[:p], root[p:]])
        jacobian = fit.term_jacobian
        spread = np.where(varies_along(jacobian, fit.curvature.flat)[:, None], np.nan, jacobian @ root)
        cov = spread @ spread.T
        cov[:p, :p] = self.beta_cov
        return cov


def quantile(df: Floats, level: float) -> Floats:
    """The t law's critical value for a two-sided interval."""
    upper = (1 + level) / 2
    return np.where(np.isposinf(df), special.ndtri(upper), special.stdtrit(df, upper))


def within_range(term: Term, margin: float) -> Floats:
    """Limits that are symmetric on a scale where the estimate is nearly normal, and so stay in its range."""
    kind, x, margins = term.kind, np.float64(term.value), np.array([-margin, margin])
    with np.errstate(all="ignore"):
        if kind == "positive":
            return x * np.exp(margins / x)
        if kind == "correlation":
            step = term.lags[0]
            x, margins = signed_power(x, step), margins * step * abs(x) ** (step - 1)
            return signed_power(np.tanh(np.arctanh(x) + margins / (1 - x * x)), 1 / step)
        if kind == "probability":
            return special.expit(special.logit(x) + margins / (x * (1 - x)))
        if kind == "decay":
            return np.exp(-np.exp(term.log_rate - margins))
        if kind == "exponent":
            return 2 * special.expit(special.logit(x / 2) + margins / (x * (1 - x / 2)))
        if kind == "df":
            return 1 / np.clip(1 / x - margins / x**2, 0, 1 / term.least)
        return x + margins
