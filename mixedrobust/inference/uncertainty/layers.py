"""A fit and the ever plainer models beneath it, each reduced to the few numbers that the blend is made from.

Point masses, skewness and heavy-tailed effects go first, and then the errors' heavy tails. Censoring stays.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.errors import MixedRobustError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import LEVELS_TO_SPARE, SPANNED
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity, fewest_levels, sensitivity_of
from mixedrobust.laws.family import Family
from mixedrobust.laws.mixing.gamma import SkewT
from mixedrobust.model import Model
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import default_search
from mixedrobust.search.tolerances import FURTHER_STARTS

_RIVAL = SkewT(df=3)


@dataclass(frozen=True, eq=False)
class Layer:
    """One fit's part in the blend. Its fixed effects are standardised, and give the population's mean."""

    entropy: float  # of the groups' assignment to point masses
    means: Floats  # orthonormal changes in `beta` that move the mean of a law which the next layer lacks
    beta: Floats
    cov: Floats
    sandwich: Floats | None  # crossed factors have no clusters
    sensitivity: Sensitivity | None


def layer_of(fit: Fit) -> Layer:
    family, p = fit.model.family, len(fit.parameters.beta)
    root, influence = fit.curvature.root[:p], fit.derived(cluster_influence)
    laws = zip(family.effects, (plainer_family(family) or family).effects, strict=True)
    shifts = [
        fit.model.problem.z_on_x(number) for number, (own, plainer) in enumerate(laws) if own != plainer
    ]
    # Where thresholds take up a shift of the effects, only rounding is left for β.
    shifts = [np.where(np.abs(shift) > SPANNED, shift, 0) for shift in shifts]
    return Layer(
        fit.likelihood.entropy(fit.theta) if family.discrete else 0.0,
        linalg.orth(np.hstack(shifts), SPANNED) if shifts and p else np.zeros((p, 0)),
        fit.likelihood.coordinates.beta_from_data(fit.mean_coefficients()),
        root @ root.T,
        None if influence is None else influence[:p] @ influence[:p].T,
        None if _has_levels_to_spare(fit) else fit.derived(sensitivity_of),
    )


def _has_levels_to_spare(fit: Fit) -> bool:
    """Whether a working model would cost more time than its df and its inflation are worth."""
    model = fit.model
    many = fewest_levels(model) > LEVELS_TO_SPARE * (len(fit.parameters.beta) + 1)
    return many and bool(model.outline.groupings) and not model.family.response.additive


def cluster_influence(fit: Fit) -> Floats | None:
    """A few columns with the same products as the independent clusters' first-order effects on θ.

    Crossed factors have no clusters, and the closed form for several factors does not split its score.
    """
    model, root = fit.model, fit.curvature.root
    if (model.outline.all_groupings and model.outline.groups is None) or (
        fit.likelihood.gaussian and model.problem.n_factors and not model.problem.by_groups
    ):
        return None
    with model.threads():
        scores = fit.likelihood.score_root(fit.theta)
    free = root.any(axis=1)
    return root @ (root[free].T @ scores[free])


def cautious_variances(fit: Fit) -> Floats:
    """The terms' variances by the Hessian or the sandwich, whichever is larger, as kurtosis may make it."""
    variances, influence = np.diag(fit.curvature.propagate(fit.term_jacobian)), fit.derived(cluster_influence)
    if influence is None:
        return variances
    count = fewest_levels(fit.model)
    return np.maximum(variances, ((fit.term_jacobian @ influence) ** 2).sum(1) * count / max(count - 2, 1))


def plainer_family(family: Family) -> Family | None:
    """The family of the next layer; None for a normal one."""
    if family.joint:
        return family.nested()[0] if family.skewed else family.with_normal_effects().with_normal_errors()
    steps = (family.with_normal_effects(), family.with_normal_errors())
    return next((plainer for plainer in steps if plainer != family), None)


def continuous_rival(model: Model) -> Estimate | None:
    """For point masses, the fit of a continuous law that can also explain a long tail and outlying groups."""
    if not model.family.discrete:
        return None
    controls = Controls(starts=min(2 * model.problem.q, FURTHER_STARTS - 1), seed=model.controls.seed)
    with suppress(MixedRobustError):
        estimate = model.with_family(replace(model.family, effects=(_RIVAL,)), controls).estimate()
        return None if estimate.collapsed else estimate
    return None


def plainer_fits(model: Model) -> list[Fit]:
    """The fits of ever plainer families, without any that fails. The search has made most, as starts."""
    fits, family = [], plainer_family(model.family)
    while family is not None:
        plainer = model.with_family(family, default_search(model.controls))
        with suppress(MixedRobustError):
            fit = Fit(plainer, plainer.estimate())
            if np.isfinite(fit.curvature.beta_cov).all() and not fit.estimate.collapsed:
                fits.append(fit)
        family = plainer_family(family)
    return fits
