"""What one cluster alone determines, such as the mean of a level that no other cluster has.

That cluster's residuals are then zero by construction. Any method that learns errors from the differences
between clusters would report one that is far too small, so it must report none.
"""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import ESTIMABLE_SHARE, FITTED_EXACTLY
from mixedrobust.inference.uncertainty.choice import Clustering
from mixedrobust.inference.uncertainty.curvature import varies_along


def lone_directions(fit: Fit, codes: Ints) -> Floats:
    """Unit changes in θ, as columns, that alter the law of one cluster's rows and of no other's."""
    likelihood, sample, parameters = fit.likelihood, fit.model.sample, fit.parameters
    coordinates, axes = likelihood.coordinates, np.eye(len(fit.theta))
    of_mean, X = axes[:, likelihood.beta], coordinates.centred(sample.X) @ coordinates.x_map
    if parameters.response.thresholds is not None:
        raised = likelihood.encode(replace(parameters, response=parameters.response.shifted(-1))) - fit.theta
        of_mean, X = np.column_stack([of_mean, raised]), np.column_stack([X, np.ones(len(X))])
    designs = [(of_mean, X)]
    if sample.D is not None:
        own = axes[:, likelihood.dispersion.start :][:, : sample.D.shape[1]]
        designs.append((own, sample.D @ coordinates.d_map))
    if sample.E is not None:
        designs.append((axes[:, likelihood.zeros], sample.E @ coordinates.e_map))
    return np.hstack([own @ _seen_by_one(design, codes) for own, design in designs])


def needs_one_cluster(slopes: Floats, directions: Floats) -> Bools:
    """Which of the functions with these slopes cannot be estimated without some one cluster."""
    return varies_along(slopes, directions, ESTIMABLE_SHARE)


def lone_cluster_reason(clustering: Clustering) -> str:
    """The end of a sentence that says why such functions have no standard error."""
    return (
        f"one level of {clustering.name} alone determines that, so the differences between clusters say "
        "nothing of its error. Use a method of inference that needs no clusters"
    )


def _seen_by_one(design: Floats, codes: Ints) -> Floats:
    """Unit coefficients, as columns, for which the design's product is zero outside one cluster."""
    basis, upper = np.linalg.qr(design)
    leverages = np.bincount(codes, np.einsum("ij,ij->i", basis, basis))
    lone = [np.zeros((design.shape[1], 0))]
    for code in np.flatnonzero(leverages > 1 - FITTED_EXACTLY):  # there are no more of them than columns
        _, lengths, axes = np.linalg.svd(basis[codes == code], full_matrices=False)
        lone.append(axes[lengths**2 > 1 - FITTED_EXACTLY].T)
    directions = np.linalg.solve(upper, np.hstack(lone))
    return directions / np.linalg.norm(directions, axis=0)
