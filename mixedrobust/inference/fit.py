"""A model with its estimate, and the costly things that follow from them, each computed once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ConvergenceWarning, DataWarning, MixedRobustError, ModelError, warn
from mixedrobust.inference.tolerances import TERM_STEP
from mixedrobust.inference.uncertainty.choice import Inference
from mixedrobust.inference.uncertainty.curvature import Curvature, curvature_at, steps_at
from mixedrobust.integrators.interface import Integrator, Posterior, RowPosterior
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.terms import Term
from mixedrobust.model import Model
from mixedrobust.parallel import progress_bar
from mixedrobust.search.estimate import Estimate
from mixedrobust.search.newton import on_iteration

_DEFAULT = Inference()

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    estimate: Estimate
    inference: Inference = _DEFAULT

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "estimate": self.estimate, "inference": self.inference}

    def with_inference(self, inference: Inference) -> "Fit":
        """It shares whatever has been computed without regard to the method."""
        other = Fit(self.model, self.estimate)
        vars(other).update(vars(self), inference=inference, _derived={})
        return other

    def derived(self, derive: Callable[["Fit"], Derived]) -> Derived:
        """What a function makes of this fit, made once."""
        derived = vars(self).setdefault("_derived", {})
        if derive not in derived:
            derived[derive] = derive(self)
        return derived[derive]

    @property
    def parameters(self) -> Parameters:
        return self.estimate.parameters

    @property
    def aic(self) -> float:
        return 2 * self.estimate.n_params - 2 * self.estimate.loglik

    def bic(self, count: int | None = None) -> float:
        """With the log of the number of observations, unless another count is given."""
        return float(
            np.log(count or self.model.outline.nobs) * self.estimate.n_params - 2 * self.estimate.loglik
        )

    @cached_property
    def likelihood(self) -> Integrator:
        return self.model.likelihood(self.parameters)

    @cached_property
    def theta(self) -> Floats:
        return self.likelihood.encode(self.parameters)

    @cached_property
    def posterior(self) -> tuple[Posterior, ...]:
        with self.model.threads():
            return self.likelihood.posterior(self.theta)

    @cached_property
    def row_posterior(self) -> RowPosterior:
        with self.model.threads():
            return self.likelihood.row_posterior(self.theta)

    @property
    def all_undetermined(self) -> bool:
        """Whether the likelihood has no maximum in any parameter, so that none has a standard error."""
        return self.estimate.collapsed or bool(self.model.separation and self.model.separation.complete)

    @cached_property
    def curvature(self) -> Curvature:
        if self.all_undetermined:
            count, p = len(self.theta), len(self.parameters.beta)
            return Curvature(np.zeros((count, 1)), np.eye(count), np.full((p, p), np.nan), None)
        try:
            with self.model.threads():
                return curvature_at(
                    self.likelihood, self.theta, self._separated_directions(), self.estimate.loglik
                )
        except np.linalg.LinAlgError:
            raise ModelError("This fit has no standard errors: its equations are singular there.") from None

    def _separated_directions(self) -> Floats | None:
        """As columns in θ, along which nothing but β changes in the data's units."""
        if (separation := self.model.separation) is None:
            return None
        changes = self.likelihood.coordinates.beta_jacobian @ separation.directions
        moved = (replace(self.parameters, beta=self.parameters.beta + change) for change in changes.T)
        return np.column_stack([self.likelihood.encode(each) - self.theta for each in moved])

    @cached_property
    def terms(self) -> list[Term]:
        return list(self.model.terms(self.parameters))

    def estimates(self) -> pd.Series:
        return values_of(self.terms)

    def _working_values(self, theta: Floats) -> Floats:
        return np.array([term.working for term in self.model.terms(self.likelihood.decode(theta))])

    @cached_property
    def term_jacobian(self) -> Floats:
        """The slopes in θ of the terms' `working` values; NaN for one on a boundary."""
        jacobian = np.zeros((len(self.terms), len(self.theta)))
        for step in steps_at(self.likelihood, self.theta, TERM_STEP).T:
            j = int(np.argmax(step))
            with np.errstate(invalid="ignore"):
                change = self._working_values(self.theta + step) - self._working_values(self.theta - step)
            jacobian[:, j] = change / (2 * step[j])
        p, coordinates = len(self.parameters.beta), self.likelihood.coordinates
        jacobian[:p, :p] = coordinates.beta_jacobian  # exact, however large the intercept
        stuck = np.array([_on_boundary(term) for term in self.terms]) | ~jacobian.any(axis=1)
        if (separation := self.model.separation) and separation.thresholds.any():
            stuck[[term.section == "response" for term in self.terms]] |= separation.thresholds
        jacobian[stuck] = np.nan
        return jacobian

    def mean_coefficients(self) -> Floats:
        """The fixed effects, with as much of the mean of an uncentred law as they can take up."""
        if self.model.family.centered:
            return self.parameters.beta
        sample, laws = self.model.outline, self.parameters.effects
        shifts = [grouping.Z @ law.mean for grouping, law in zip(sample.groupings, laws, strict=True)]
        basis, upper = np.linalg.qr(self.likelihood.coordinates.centred(sample.X))
        return self.parameters.beta + np.linalg.solve(upper, basis.T @ np.sum(shifts, axis=0))


def _on_boundary(term: Term) -> bool:
    edges = {"positive": (0,), "correlation": (-1, 1), "probability": (0, 1), "exponent": (0, 2)}
    return not np.isfinite(term.working) or term.value in edges.get(term.kind, ())


def values_of(terms: list[Term]) -> pd.Series:
    names = pd.Index([term.name for term in terms], name="term", dtype=object)
    return pd.Series(
        [term.value for term in terms], index=names.infer_objects(), name="estimate", dtype=float
    )


def fit_model(model: Model, progress: bool | None = False, inference: Inference = _DEFAULT) -> Fit:
    """Search for the maximum, and warn if none was reached."""
    warn_of_separation(model)
    with progress_bar(None, progress, f"Fitting {model.family.name}") as advance:
        token = on_iteration.set(advance)
        try:
            fit = Fit(model, model.estimate(), inference)
        finally:
            on_iteration.reset(token)
    if not fit.estimate.converged:
        warn(f"The {model.family.name} fit did not converge. {advice(fit)}", ConvergenceWarning)
    return fit


def warn_of_separation(model: Model) -> None:
    if model.separation is not None:
        warn(model.separation.statement, DataWarning)


def advice(fit: Fit) -> str:
    """What to try after a fit that did not converge."""
    controls = fit.model.controls
    if fit.estimate.collapsed:
        return _advice_on_collapse(fit)
    if len(fit.estimate.history) > controls.max_iter:
        also = "" if controls.method == "auto" else ', or use method="auto"'
        return f"It stopped at max_iter={controls.max_iter}: raise that{also}."
    family = fit.model.family
    cures = ["more starts"]
    if family.n_shape_parameters:
        cures.append("a fixed df or other parameter of the tails")
    cures.append("fewer random effects" if family.effects else "a simpler model")
    return f"Look for extreme values in the data. Then try {', or '.join(cures)}."


def _advice_on_collapse(fit: Fit) -> str:
    model = replace(fit.model, shared_problem=fit.likelihood.problem)
    of_parts = model.each_part(partial(_weights_and_sizes, fit.estimate), "groups", "fit()")
    advice = model.family.response.advice_on_collapse(*np.hstack(of_parts))
    if fit.model.spec.dispersion is None:
        return advice
    return f"{advice} If a level of the dispersion has very few rows, merge it with another."


def _weights_and_sizes(estimate: Estimate, part: Model) -> Floats:
    """The weight of each row or group that the law weighs, and below it the number of its rows."""
    fit, law, sample = Fit(part, estimate), part.family.response, part.sample
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if law.weighs_rows:
            return np.array([fit.row_posterior.weight, np.ones(sample.nobs)])
        if law.weighs_groups:
            weights = fit.likelihood.group_posterior(fit.theta).error_weight
            return np.array([weights, np.bincount(sample.all_groupings[0].codes, sample.counts)])
    return np.empty((2, 0))


def require_maximum(fit: Fit, caller: str) -> None:
    if not fit.estimate.converged:
        raise ModelError(f"{caller} starts from the maximum, and this fit did not converge. {advice(fit)}")


def refit(model: Model, start: Parameters | None) -> Estimate | None:
    """A quiet refit, which is None if it fails or does not converge."""
    try:
        estimate = model.estimate(start)
    except MixedRobustError:
        return None
    return estimate if estimate.converged else None
