"""Forecasts under point masses: one normal or t component for each mass."""

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.groups import Groups
from mixedrobust.engines.masses.likelihood import MassLikelihood
from mixedrobust.engines.predictive.mixture import Mixture
from mixedrobust.engines.predictive.outlook import Forecaster, Laws, Outlook, slopes_along
from mixedrobust.families.kernel import inverse_moments
from mixedrobust.families.mixing import inverse


def forecaster(likelihood: MassLikelihood, theta: Floats, root: Floats) -> Forecaster:
    """`root` is a root of Var[θ].

    The masses' errors count with β's: β holds their mean, which is far less certain than β plus any one.
    """
    points, weights = likelihood.masses(theta)
    point_slopes = slopes_along(lambda moved: likelihood.masses(moved)[0], theta, root)
    eps = likelihood.epsilons(theta)[1]

    def outlook(groups: Groups) -> Outlook:
        found, n = likelihood.expect(groups, theta, points, weights), groups.n
        tau = found.tau.T
        mean = tau @ points
        deviations = points - mean[:, None]
        stretch = np.sqrt((1 + eps * found.delta) / (1 + eps * n))

        def laws(negligible: float) -> Laws:
            def mixture(group: Ints, Z: Floats, sd: Floats) -> Mixture:
                row, mass = np.nonzero(tau[group] > negligible)
                at = group[row]
                location = np.einsum("cq,cq->c", Z[row], points[mass])
                return Mixture(
                    row, tau[at, mass], location, sd[row] * stretch[mass, at], inverse(eps) + n[at]
                )

            return mixture

        return Outlook(
            mean,
            np.einsum("gk,gka,gkb->gab", tau, deviations, deviations),
            np.zeros((*mean.shape, 0)),
            (found.tau * inverse_moments(n, found.delta, None, None, eps)[0]).sum(0),
            np.tensordot(tau, point_slopes, 1),
            laws,
        )

    return Forecaster(root[likelihood.beta], outlook)
