"""What a response law is: the distribution of y given its linear predictor η.

A law states its support, its links, its density and how to draw from it. Everything else follows from those
here, and a law overrides what it has in closed form. Beside η, a row's law depends on its `RowTraits`: the
dispersion, which may follow a formula, and a weight. Any further parameters are the same for all rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.differences import derivatives
from mixedrobust.laws.blocks import ParameterBlock
from mixedrobust.laws.choice import Choice
from mixedrobust.laws.law import SavedNumbers
from mixedrobust.laws.parameters import (
    LOG,
    Parameter,
    boundaries_within,
    coordinates_of,
    given_values,
    restored_values,
    values_at,
)
from mixedrobust.laws.response.density_rows import DensityRows
from mixedrobust.laws.response.links import IDENTITY_LINK, Link
from mixedrobust.laws.response.rows import OpenSides, RowLaw, RowTraits, Tilted
from mixedrobust.laws.response.support import LogDensity, Reading, Support
from mixedrobust.laws.terms import Section, Term
from mixedrobust.laws.tolerances import RESPONSE_STEP


@dataclass(frozen=True)
class ResponseLaw(ABC):
    """`choice` is the user's object, in which a parameter that is None is estimated.

    A family holds a law without `values`. A fit's parameters hold the same law with them.
    """

    choice: Any
    link: Link = IDENTITY_LINK
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    support: ClassVar[Support]
    links: ClassVar[tuple[Link, ...]]  # the default first
    dispersion: ClassVar[str | None] = None  # the name of the parameter whose log `dispersion=` models
    dispersion_range: ClassVar[tuple[float, float]] = (-27.0, 27.0)  # of that log, in standardised units
    additive: ClassVar[bool] = False  # y is η plus an error, and so may be shifted, scaled and censored
    log_concave: ClassVar[bool] = False  # in η; a law that is gets a quicker quadrature
    takes_zeros: ClassVar[bool] = False  # extra ones
    limit: ClassVar["type[ResponseChoice] | None"] = None  # what it is at the top of `dispersion_range`
    variance_function: ClassVar[str] = ""  # Var[y] in terms of the mean μ, for a summary

    # The distribution. Arrays broadcast against each other.

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        """With every constant."""

    @abstractmethod
    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        """An independent response for each row."""

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        """The log density with its slopes in η, in the log dispersion and, if asked, in the parameters."""

        def moved(shifts: Floats) -> Floats:
            return self.log_density(
                y, eta + shifts[0], rows._replace(log_dispersion=rows.log_dispersion + shifts[1])
            )

        def reshaped(coordinates: Floats) -> Floats:
            return self.with_values(values_at(self.parameters, coordinates)).log_density(y, eta, rows)

        value = self.log_density(y, eta, rows)
        by_eta, by_log_dispersion = derivatives(moved, np.zeros(2), RESPONSE_STEP)
        by_parameters = np.empty((0, *value.shape))
        if slopes and self.parameters:
            ends = np.sort([[p.transform.forward(end) for end in p.ends] for p in self.parameters])
            here = coordinates_of(self.parameters, self.values)
            by_parameters = derivatives(reshaped, here, RESPONSE_STEP, bounds=tuple(ends.T), value=value)
        return Tilted(value, by_eta, by_log_dispersion, by_parameters, np.broadcast_to(1.0, value.shape))

    def mean(self, eta: Floats, rows: RowTraits) -> Floats:
        return self.link.mean(eta)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        mean = self.mean(eta, rows)
        return self.support.expectation(
            self._over_y(eta, rows), lambda y: (y - mean[..., None]) ** 2, mean, rows
        )

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        """P(Y ≤ y)."""
        y, eta = np.broadcast_arrays(y, eta)
        return self.support.cdf(self._over_y(eta, rows), y, self.mean(eta, rows), rows)

    def survival(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        """P(Y > y)."""
        return 1 - self.cdf(y, eta, rows)

    def cdf_below(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        """P(Y < y), for a y that can occur."""
        return self.cdf(y - self.support.step(rows), eta, rows)

    def scale(self, eta: Floats, rows: RowTraits) -> Floats:
        """What Pearson's residuals are divided by."""
        return np.sqrt(self.variance(eta, rows))

    def _over_y(self, eta: Floats, rows: RowTraits) -> LogDensity:
        return lambda y: self.log_density(y, eta[..., None], rows.take(slice(None), eta.ndim + 1))

    def working_response(self, y: Floats, rows: RowTraits) -> Floats:
        """For each response, a finite η that suits it."""
        return self.link.predictor(y)

    def open_sides(self, y: Floats) -> OpenSides:
        """A response at an end of the support becomes certain as η goes that way."""
        return OpenSides(y <= self.support.low, y >= self.support.high)

    def row_law(self, lower: Floats, upper: Floats, rows: RowTraits, slopes: bool) -> RowLaw:
        """The likelihoods of responses with these bounds, which are equal unless a row is censored."""
        return DensityRows(self, lower, rows, slopes)

    # Weights, by which a law with heavy tails discounts groups or rows. The default has none.

    @property
    def weighs_groups(self) -> bool:
        """Whether all the rows of a group share a latent weight, and so depend on each other."""
        return False

    @property
    def weighs_rows(self) -> bool:
        """Whether each row has its own."""
        return False

    def draw_weights(self, count: int, rng: np.random.Generator) -> Floats:
        """Those of so many groups if it weighs groups, and otherwise of so many rows."""
        return np.ones(count)

    def draw_given(
        self,
        eta: Floats,
        rows: RowTraits,
        weights: Floats,
        noise: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        """Responses given each row's latent weight. `noise` draws normal errors with their correlation."""
        return self.draw(eta, rows, rng)

    # What kind of law it is.

    @property
    def reading(self) -> Reading:
        return Reading.MEASUREMENT if self.additive else self.support.reading

    @property
    def ordinary(self) -> "ResponseLaw":
        """The law without any extra zeros."""
        return self

    @property
    def by_rows(self) -> bool:
        """Whether its likelihood needs single rows, where others need only summaries of groups."""
        return True

    @property
    def normal(self) -> bool:
        return False

    @property
    def always_normal(self) -> bool:
        """Whether it is normal, if only because its parameters are fixed so."""
        return False

    @property
    def symmetric(self) -> bool:
        """Whether it adds errors that are as likely to be negative as positive."""
        return False

    @property
    def name(self) -> str:
        """As it stands in a family's name."""
        return self.choice.name + ("" if self.link == self.links[0] else f"({self.link.name})")

    @property
    def description(self) -> str:
        """In plain words."""
        return f"{self.choice.name} responses"

    @property
    def legend(self) -> str:
        """What the reader of a summary must know about its parameters."""
        return ""

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that choose it."""
        return {"family": self.choice, "link": self.link.name}

    def plain(self) -> "ResponseLaw":
        """The law without heavy tails or skewness."""
        return self

    def nested(self) -> list["ResponseLaw"]:
        """The laws that lack one of its estimated features, for a search to start from."""
        return []

    def boundaries(self, small: "ResponseLaw") -> int | None:
        """How many of its parameters the smaller law holds on a boundary; None if that is no special case.

        `small` has its fitted values.
        """
        if small.link != self.link or small.ordinary is not small:
            return None
        if type(small.choice) is self.limit:
            return {None: 1, np.inf: 0}.get(self.fixed_dispersion)
        if type(small) is not type(self):
            return None
        if self.fixed_dispersion not in (None, small.fixed_dispersion):
            return None
        return boundaries_within(self.parameters, small.fixed, self.fixed, of_effects=False)

    # Its parameters.

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those beside the dispersion. `choice` has a field for each."""
        return ()

    @property
    def first_values(self) -> tuple[float, ...]:
        """Typical values of `parameters`, to search from."""
        return ()

    def with_categories(self, categories: Sequence[object]) -> Self:
        """The law for a response that has these labels."""
        return self

    def started(self, y: Floats) -> Self:
        """With values to search from, for these responses."""
        values = zip((p.name for p in self.parameters), self.first_values, strict=True)
        return self.with_values({**dict(values), **self.fixed})

    @property
    def thresholds(self) -> dict[str, float] | None:
        """By name, those that take the place of an intercept; None if it has none."""
        return None

    def probabilities(self, eta: Floats) -> Floats:
        """For a law of ranks, those of its categories, along a last axis."""
        raise NotImplementedError("Only a law with thresholds has categories.")

    def shifted(self, change: float) -> Self:
        """The law with its thresholds moved, which undoes the same change in η."""
        return self

    @property
    def fixed(self) -> dict[str, float]:
        """The `parameters` that the user gave."""
        return given_values(self.parameters, self.choice)

    @property
    def fixed_dispersion(self) -> float | None:
        return getattr(self.choice, self.dispersion or "", None)

    def dispersion_at(self, log_dispersion: float) -> float:
        """It is infinite at the law's `limit`."""
        at_limit = self.ordinary.limit is not None and log_dispersion > self.dispersion_range[1] - 1e-6
        return np.inf if at_limit else float(np.exp(log_dispersion))

    @property
    def n_free(self) -> int:
        """How many of `parameters` are estimated."""
        return len(self.parameters) - len(self.fixed)

    def blocks(self, joint: bool) -> list[ParameterBlock]:
        """The blocks of θ that hold `parameters`, in their order."""
        block = ParameterBlock("response", self.parameters, self.fixed, "response", [self.first_values])
        return [block] if self.parameters else []

    def spread(self, log_dispersion: float) -> float:
        """A change in η that matters to one row."""
        return 1.0

    @property
    def log_width(self) -> float:
        """What θ adds to the log dispersion, at these `values`. Slopes in them hold that sum still."""
        return 0.0

    @property
    def edge_share(self) -> float:
        """About what share of rows lie where the density rises from a sharp edge; infinite without one."""
        return np.inf

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self, values=values)

    def restored(self, saved: SavedNumbers) -> Self:
        """The law with the `values` that a file holds."""
        return self.with_values(restored_values(self.parameters, self.fixed, saved.number))

    def as_fitted(self, log_dispersion: float) -> Choice:
        """The user's choice, with the estimates in place of each None."""
        estimates = {name: value for name, value in self.values.items() if name not in self.fixed}
        if self.dispersion and self.fixed_dispersion is None:
            estimates[self.dispersion] = self.dispersion_at(log_dispersion)
        return self.choice._with(**estimates)

    def dispersion_terms(self, log_dispersion: float, taken: tuple[str, ...]) -> Iterator[Term]:
        """The table's row for the dispersion, if it is estimated. A column may have `taken` its name."""
        if self.dispersion and self.fixed_dispersion is None:
            name = f"{self.dispersion}({self._owner})" if self.dispersion in taken else self.dispersion
            yield Term(
                name,
                self.dispersion_at(log_dispersion),
                "positive",
                "spread" if self.additive else "response",
            )

    def terms(self) -> Iterator[tuple[Term, bool]]:
        """The table's row for each of `parameters`, and whether it is fixed."""
        section: Section = "tails" if self.additive else "response"
        for p in self.parameters:
            term = Term(f"{p.name}({self._owner})", self.values[p.name], p.kind, section, p.ends[0])
            yield term, p.name in self.fixed

    @property
    def _owner(self) -> str:
        return "errors" if self.additive else "response"

    def advice_on_collapse(self, weights: Floats, sizes: Floats) -> str:
        """Why the likelihood has no maximum, and a cure, from the weights and sizes of what it weighs."""
        if self.support.discrete:
            return (
                "Its likelihood has no maximum: the SD of the effects runs to infinity, as the groups and "
                "the terms together predict every response. Summarise each group in one row, or drop terms."
            )
        return "Its likelihood has no maximum, as the model fits some rows exactly. Drop some terms."


@dataclass(frozen=True, repr=False)
class ResponseChoice(Choice):
    """What users pass as `family`. Its fields fix the law's parameters, or are None to estimate them."""

    name: ClassVar[str]
    _aliases: ClassVar[tuple[str, ...]] = ()  # in lower case, and without hyphens
    _law: ClassVar[type[ResponseLaw]]

    def __post_init__(self) -> None:
        law = self._law(self)
        for parameter in law.parameters:
            parameter.check(getattr(self, parameter.name))
        if law.dispersion is not None:
            low, high = np.exp(law.dispersion_range)
            ends = low, high if law.limit is None else np.inf
            Parameter(law.dispersion, "positive", LOG, ends).check(law.fixed_dispersion)
