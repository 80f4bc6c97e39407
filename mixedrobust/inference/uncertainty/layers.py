"""A fit and the ever plainer models beneath it, each reduced to the few numbers that the blend is made from.

Point masses, skewness and heavy-tailed effects go first, and then the errors' heavy tails. Censoring stays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.errors import MixedRobustError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity, sensitivity_of
from mixedrobust.laws.family import Family
from mixedrobust.model import Model
from mixedrobust.problem.clusters import Clusters
from mixedrobust.search.maxima import helping


@dataclass(frozen=True, eq=False)
class Layer:
    """The fixed effects are standardised, and are those of the population's mean."""

    loglik: float
    n_params: int
    entropy: float  # of the groups' assignment to point masses
    new_effects: bool  # whether its law of effects is not that of the next layer
    beta: Floats
    cov: Floats
    influence: Floats | None  # each cluster's on `beta`; crossed factors have no clusters
    sensitivity: Sensitivity | None


@dataclass(frozen=True, eq=False)
class Spread:
    """A positive term, such as an SD, on the log scale."""

    value: float
    bias: float  # what REML would add
    variance: float
    influence: Floats | None


class Reduction:
    """One of the fits. What only the SDs need is computed when they are asked for."""

    def __init__(self, fit: Fit, clusters: Clusters | None) -> None:
        self.fit, self.clusters = fit, clusters

    @cached_property
    def influence(self) -> Floats | None:
        """On θ: parameters × clusters."""
        if self.clusters is None:
            return None
        fit, root = self.fit, self.fit.curvature.root
        with fit.model.threads():
            scores = fit.likelihood.cluster_scores(fit.theta, self.clusters)
        free = root.any(axis=1)
        return root @ (root[free].T @ scores[free])

    @cached_property
    def layer(self) -> Layer:
        fit, family, p = self.fit, self.fit.model.family, len(self.fit.parameters.beta)
        root, plainer = fit.curvature.root[:p], plainer_family(family)
        shares = fit.posterior[0].probabilities if family.discrete else None
        return Layer(
            fit.estimate.loglik,
            fit.estimate.n_params,
            0.0 if shares is None else float(special.entr(shares).sum()),
            plainer is not None and plainer.effects != family.effects,
            fit.likelihood.coordinates.beta_from_data(fit.mean_coefficients()),
            root @ root.T,
            None if self.influence is None else self.influence[:p],
            sensitivity_of(fit),
        )

    @cached_property
    def spreads(self) -> dict[str, Spread]:
        """Those that have a standard error."""
        fit, found, sensitivity = self.fit, {}, self.layer.sensitivity
        move = np.zeros(len(fit.theta)) if sensitivity is None else sensitivity.moves @ sensitivity.bias
        variances = np.diag(fit.curvature.propagate(fit.term_jacobian))
        for term, slope, variance in zip(fit.terms, fit.term_jacobian, variances, strict=True):
            if term.kind == "positive" and np.isfinite(variance):
                influence = None if self.influence is None else slope @ self.influence / term.value
                bias, variance = slope @ move / term.value, variance / term.value**2
                found[term.name] = Spread(np.log(term.value), bias, variance, influence)
        return found


def plainer_family(family: Family) -> Family | None:
    if family.joint:
        return family.nested()[0] if family.skewed else family.with_normal_effects().with_normal_errors()
    steps = (family.with_normal_effects(), family.with_normal_errors())
    return next((plainer for plainer in steps if plainer != family), None)


def plainer_fits(model: Model) -> list[Fit]:
    """The search has mostly made them already, as starts. One that cannot be fitted is left out."""
    fits, family = [], plainer_family(model.family)
    while family is not None:
        plainer = model.with_family(family, helping(model.controls))
        try:
            fit = Fit(plainer, plainer.estimate())
            if not fit.estimate.collapsed and np.isfinite(fit.curvature.beta_cov).all():
                fits.append(fit)
        except MixedRobustError:
            pass
        family = plainer_family(family)
    return fits
