"""The scales of marginal means and slopes: that of η, that of the response, and the population's.

A mean is estimated where it is nearly normal, and a `Link` then takes it and its limits back. With additive
errors, a transform on the formula's left side serves as that link.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import Combinations, LeftSide, Matrix, ResponseTransform, Spec, TransformError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.population import (
    existing_mean,
    link_over_range,
    population_of,
    spec_for_means,
)
from mixedrobust.inference.tests.estimates import Estimates, Linear, Smooth
from mixedrobust.inference.tolerances import MEAN_SLOPE_STEP
from mixedrobust.inference.transformed import transform_of
from mixedrobust.integrators.predictive.population import plain_mean
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.links import IDENTITY_LINK, LOG_LINK, Link
from mixedrobust.laws.response.rows import as_column
from mixedrobust.laws.response.support import Reading
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.triangles import spans

SCALES = ("link", "response", "population")


class GridRows(NamedTuple):
    """Each cell's row of the design, or its slope in a covariate. `sample` has all that the scale needs."""

    X: Floats | None  # with the aliased columns, unless every row is known to be estimable
    sample: Sample


@dataclass(frozen=True)
class _TransformLink(Link):
    transform: ResponseTransform = field(kw_only=True)

    @classmethod
    def of(cls, transform: ResponseTransform) -> Link:
        ratio = transform.ratios and transform.ratios.name
        return cls(transform.name, transform.function, transform.inverse, ratio, transform=transform)

    def slope(self, eta: Floats) -> Floats:
        return 1 / self.transform.slope(self.mean(eta))


def _log_in(unit: float) -> Link:
    """The log to the base in which a factor of e is a difference of `unit`."""
    return _Logarithm("log", lambda ratio: unit * np.log(ratio), lambda eta: np.exp(eta / unit), unit=unit)


@dataclass(frozen=True)
class _Logarithm(Link):
    unit: float = 1.0

    def slope(self, eta: Floats) -> Floats:
        return self.mean(eta) / self.unit


class Scaled(NamedTuple):
    """`back` takes the estimates, or their differences, to the scale that is shown."""

    estimates: Estimates
    back: Link = IDENTITY_LINK
    tested: bool = True  # whether zero, where they are estimated, is a value to test
    strays: bool = False  # whether some are NaN because no response has such a transform

    def shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """The estimates' table on that scale, with errors by the delta method and the same tests."""
        if not self.tested:
            table = table.assign(statistic=np.nan, p_value=np.nan)
        if self.back == IDENTITY_LINK:
            return table
        with np.errstate(all="ignore"):
            estimate, low, high = self.back.mean(table[["estimate", "conf_low", "conf_high"]].to_numpy().T)
            errors = table["std_error"] * np.abs(self.back.slope(table["estimate"].to_numpy()))
        shown = table.assign(
            estimate=estimate,
            std_error=errors,
            conf_low=np.minimum(low, high),
            conf_high=np.maximum(low, high),
        )
        shown.loc[self._misses(table["estimate"])] = np.nan
        return shown

    def _misses(self, values: pd.Series) -> Bools:
        if isinstance(self.back, _TransformLink):
            return self.back.transform.misses(values.to_numpy())
        return np.zeros(len(values), bool)

    def notes(self, table: pd.DataFrame) -> Iterator[str]:
        """On what the estimates' table lacks, once it is `shown`."""
        response, unknown = self.estimates.fit.model.spec.response, "a cell without data or an aliased column"
        lost = self._misses(table["estimate"])
        if self.strays or lost.any():
            also = f", or involve {unknown}" if self.estimates.fit.model.spec.aliasing.dropped else ""
            yield f"Rows of NaN need a mean outside the range of {response}{also}."
        elif table["estimate"].isna().any():
            yield f"Rows of NaN cannot be estimated: they involve {unknown}."
        if ((self._misses(table["conf_low"]) | self._misses(table["conf_high"])) & ~lost).any():
            yield (
                f"Some limits lie outside the range of {response}, so those intervals run to the last value "
                "that it allows."
            )


@dataclass(frozen=True, eq=False)
class Scale:
    """One of `SCALES`, for a fit."""

    fit: Fit
    name: str

    def __post_init__(self) -> None:
        if self._transform and self.name == "population" and not self._transform.is_linear:
            raise ModelError(
                f'scale="population" cannot undo {self._transform.name}: the arithmetic mean of '
                f"{self._transform.column} would hang on the far tails of the errors. Use "
                'scale="response" for typical values, or model the mean itself with family="gamma" or '
                "skewed errors."
            )

    @cached_property
    def _transform(self) -> ResponseTransform | None:
        """The one that this scale undoes."""
        spec = self.fit.model.spec
        if self.name == "link" or not self._law.additive or LeftSide(spec).is_plain:
            return None
        try:
            return transform_of(self.fit)
        except TransformError as cause:
            raise ModelError(
                f'scale="{self.name}" cannot undo the left side. {cause} Leave out scale for means of '
                f"{spec.response}."
            ) from None

    @cached_property
    def link(self) -> Link:
        """What lies between η and this scale."""
        if self._transform:
            return _TransformLink.of(self._transform)
        return IDENTITY_LINK if self.name == "link" else self._law.link

    @property
    def linear(self) -> bool:
        return self.link == IDENTITY_LINK and not self.averages

    @property
    def averages(self) -> bool:
        """Whether it integrates over the effects, and so needs more of the design than X."""
        return self.name == "population" and not self._law.additive

    @property
    def ratio(self) -> str | None:
        """The name of its comparisons of means, unless they are differences."""
        return self.link.ratio if self.name == "response" else None

    @property
    def _law(self) -> ResponseLaw:
        return self.fit.parameters.response

    @property
    def spec(self) -> Spec:
        """The model's, with only the matrices that this scale needs."""
        spec = self.fit.model.spec
        if self.averages:
            return spec_for_means(spec, self.fit.parameters)
        return replace(spec, groupings=(), dispersion_matrix=None, zeros_matrix=None)

    def rows(self, average: Callable[[Matrix], Combinations]) -> GridRows:
        """The cells' rows, from a function that gives those of any one matrix."""
        spec, fixed = self.spec, average(self.spec.fixed)

        def kept(matrix: Matrix) -> Floats:
            return matrix.aliasing.select(average(matrix).X)

        def estimable(matrix: Matrix | None) -> Floats | None:
            if matrix is None:
                return None
            lost = matrix.aliasing.violations(average(matrix).X).any(axis=1, keepdims=True)
            return np.where(lost, np.nan, kept(matrix))

        codes = np.zeros(len(fixed.X), np.intp)
        groupings = [
            Grouping(codes, 1, np.hstack([*map(kept, g.matrices)]), g.blocks) for g in spec.groupings
        ]
        D, E = estimable(spec.dispersion_matrix), estimable(spec.zeros_matrix)
        X = spec.aliasing.select(fixed.X)
        return GridRows(fixed.X, Sample(np.zeros(len(X)), X, tuple(groupings), D=D, offset=fixed.offset, E=E))

    def means(self, cells: GridRows, compared: bool) -> Scaled:
        """If they are to be `compared`, it is their differences that `back` is for."""
        if compared and not (self.linear or self.ratio):
            smooth = self._smooth(lambda at: self._mean(at, cells.sample), cells)
            return Scaled(smooth, strays=self._strays(cells))
        if compared and self._transform and self._transform.ratios:
            return Scaled(self._linear(cells), _log_in(self._transform.ratios.unit))
        if compared:
            return Scaled(self._linear(cells), LOG_LINK if self.ratio else IDENTITY_LINK)
        if not (self.averages or self._law.thresholds):
            return Scaled(self._linear(cells), self.link)
        if self.linear:
            return Scaled(self._smooth(lambda at: _latent_mean(at, cells.sample), cells))
        link = link_over_range(self._law)
        with np.errstate(divide="ignore"):
            return Scaled(
                self._smooth(lambda at: link.predictor(self._mean(at, cells.sample)), cells), link, False
            )

    def slopes(self, slopes: GridRows, average: Callable[[Matrix], Combinations]) -> Scaled:
        """Those of the means on this scale, at the cells that `average` gives."""
        if self.linear:
            return Scaled(self._linear(slopes))
        at_cells = self.rows(average)
        here, along = at_cells.sample, slopes.sample
        step = MEAN_SLOPE_STEP / _speed(self.fit.parameters, along)
        up, down = _moved(here, along, step), _moved(here, along, -step)

        def slope(at: Parameters) -> Floats:
            if self._transform:  # η has the units of the left side, so no one step suits every fit
                return along.fixed_part(at.beta) / self._transform.slope(self._mean(at, here))
            return (self._mean(at, up) - self._mean(at, down)) / (2 * step)

        smooth = self._smooth(slope, at_cells)
        lost = self.fit.model.spec.aliasing.violations(np.asarray(slopes.X)).any(axis=1)
        return Scaled(
            replace(smooth, values=np.where(lost, np.nan, smooth.values)), strays=self._strays(at_cells)
        )

    def _strays(self, cells: GridRows) -> bool:
        if self._transform is None:
            return False
        return bool(self._transform.misses(cells.sample.fixed_part(centred(self.fit).parameters.beta)).any())

    def notes(self, what: str, compared: bool) -> Iterator[str]:
        """What a table of `what`, "means" or "slopes", must say of its scale."""
        law, spec = self._law, self.fit.model.spec
        if law.additive:
            yield from self._notes_on_transform(what, compared)
            return
        quantity, groups = self.quantity, " and ".join(self.fit.model.factor_names)
        if self.name == "link":
            yield f'On the {law.link.name} scale; scale="response" takes the {what} back.'
            if law.thresholds and what == "means" and not compared:
                yield "The latent means are measured from the mean of the thresholds."
        elif self.averages:
            over = f", averaged over the law of the effects of {groups}" if groups else ""
            yield f"On the scale of the {quantity}{over}{', with the extra zeros' if spec.zeros else ''}."
        else:
            ratio = self.ratio if compared and what == "means" else None
            shown = f"{ratio.capitalize()}s" if ratio else f"On the scale of the {quantity}"
            shown += " of a higher category" if ratio and law.thresholds else ""
            where = ' where the random effects are zero; scale="population" averages over them'
            where = " within a group" if ratio else "," + where
            yield f"{shown}{where if groups else ''}."
            if ratio or (what == "means" and not compared and not law.thresholds):
                null = 1.0 if ratio else float(law.link.mean(np.zeros(1))[0])
                yield f"The tests are made on the {law.link.name} scale, and ask whether each is {null:.3g}."
        if spec.zeros and not self.averages:
            yield 'The extra zeros are left out; scale="population" includes them.'
        if self.name != "link" and law.reading is Reading.NUMBER and not spec.outcome.expression.is_column:
            yield f"Only the link is undone, so the response is still {spec.response}."

    def _notes_on_transform(self, what: str, compared: bool) -> Iterator[str]:
        transform, spec = self._transform, self.fit.model.spec
        if transform is None:
            if len(spec.outcome.columns) == 1 and not LeftSide(spec).is_plain:
                yield f'On the scale of {spec.response}; scale="response" takes the {what} back.'
            return
        start = f"Taken back from {transform.name} to {transform.column}."
        ratio = self.ratio if compared and what == "means" else None
        if transform.is_linear:
            yield start
        else:
            kind = "geometric means" if self.ratio == "ratio" else "typical values"
            yield (
                f"{start} The means are then {kind}, not arithmetic means: they are medians if the effects "
                "and errors are symmetric."
            )
        if what == "means" and (ratio or not compared):
            null = "each ratio is 1" if ratio else "each mean is 0 there"
            yield f"The tests are made on the scale of {transform.name}, and ask whether {null}."

    @property
    def response(self) -> str:
        """What the means are of."""
        return self._transform.column if self._transform else self.fit.model.spec.response

    @property
    def quantity(self) -> str:
        """What a mean of the response is called."""
        names = {Reading.EVENTS: "probability", Reading.RANK: "mean rank"}
        return names.get(self._law.reading, "mean response")

    @property
    def label(self) -> str:
        """For an axis."""
        law, spec = self._law, self.fit.model.spec
        if self._transform and not self._transform.is_linear:
            return f"{self.response} ({'geometric mean' if self.ratio == 'ratio' else 'back-transformed'})"
        if law.additive:
            return self.response
        if self.name == "link":
            return f"{spec.response} ({law.link.name} scale)"
        where = "population" if self.averages else "zero effects"
        return f"{self.quantity}{f' ({where})' if spec.groupings else ''}"

    def _linear(self, cells: GridRows) -> Linear:
        return Linear(centred(self.fit), np.asarray(cells.X), np.asarray(cells.sample.offset))

    def _smooth(self, function: Callable[[Parameters], Floats], cells: GridRows) -> Smooth:
        return Smooth.of(self.fit if self.averages else centred(self.fit), function, cells.X)

    def _mean(self, parameters: Parameters, sample: Sample) -> Floats:
        if self.averages:
            return existing_mean(population_of(parameters, sample), self.fit.model.factor_names)
        eta, law = sample.fixed_part(parameters.beta), parameters.response
        if self._transform:
            return np.where(self._transform.misses(eta), np.nan, self._transform.inverse(eta))
        return plain_mean(law, eta) if law.thresholds else self.link.mean(eta)


def _latent_mean(parameters: Parameters, sample: Sample) -> Floats:
    """η from the mean of the thresholds, as in emmeans. η alone would depend on the reference levels."""
    return sample.fixed_part(parameters.beta) - np.mean(list((parameters.response.thresholds or {}).values()))


def _speed(parameters: Parameters, slopes: Sample) -> Floats:
    """About how fast each row's predictors change, given the slopes of its design; 1 if they do not."""
    speed = np.abs(slopes.X) @ np.abs(parameters.beta) + np.abs(0 if slopes.offset is None else slopes.offset)
    for grouping, law in zip(slopes.groupings, parameters.effects, strict=False):
        speed += np.sqrt(((grouping.Z @ law.location_and_scale[1]) * grouping.Z).sum(1))
    for matrix, coefficients in ((slopes.D, parameters.dispersion), (slopes.E, parameters.zeros)):
        speed += 0 if matrix is None else np.abs(matrix @ coefficients)
    return np.where(speed > 0, speed, 1)


def _moved(sample: Sample, slopes: Sample, step: Floats) -> Sample:
    arrays = {
        name: array + as_column(step, array.ndim) * getattr(slopes, name)
        for name in ("X", "offset", "D", "E")
        if (array := getattr(sample, name)) is not None
    }
    pairs = zip(sample.groupings, slopes.groupings, strict=True)
    groupings = tuple(replace(here, Z=here.Z + step[:, None] * along.Z) for here, along in pairs)
    return replace(sample, groupings=groupings, **arrays)


def centred(fit: Fit) -> Fit:
    """The same model with the mean of its skew law moved into the fixed effects."""
    if fit.model.family.centered:
        return fit
    X, effects = fit.model.outline.X, fit.parameters.effects
    laws = zip(fit.model.outline.groupings, fit.model.family.effects, strict=True)
    if not all(law._centered or spans(X, grouping.Z) for grouping, law in laws):
        raise ModelError(
            "With centered=False the mean response depends on random terms that are not among the fixed "
            "ones. Add them to the fixed part, or use centered=True."
        )
    beta = fit.mean_coefficients()
    parameters = replace(fit.parameters, beta=beta, effects=tuple(law.centred() for law in effects))
    model = fit.model.with_family(fit.model.family.with_centring())
    return replace(fit, model=model, estimate=replace(fit.estimate, parameters=parameters))
