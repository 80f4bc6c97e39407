"""A row's likelihood against its cavity, for every law with a link, beside a sum over a very fine grid."""

from itertools import product

import numpy as np
import pytest
from scipy import special

from mixedrobust.laws.family import choose_family
from mixedrobust.laws.response.rows import RowTraits

CASES = [
    *(("binomial", link, None, False, [0, 1]) for link in ("logit", "probit", "cloglog")),
    ("binomial", "logit", 200, False, [0, 0.3]),
    ("beta-binomial", "logit", 20, False, [0, 0.35]),
    ("poisson", None, None, False, [0, 1, 2000]),
    ("poisson", None, None, True, [0, 3]),
    ("negative-binomial", None, None, True, [0, 40]),
    ("gamma", None, None, False, [0.01, 5]),
    ("beta", "logit", None, False, [0.02, 0.5]),
    ("ordinal", "probit", None, False, [1, 2]),
]


@pytest.mark.parametrize(("family", "link", "trials", "zeros", "values"), CASES)
def test_log_z_and_its_slopes_are_those_of_a_fine_grid(family, link, trials, zeros, values):
    law = choose_family(family=family, link=link).for_response("abc" * (family == "ordinal"), zeros).response
    y, mean, sd = np.array(list(product(values, [-4, 0.3, 5], [0.01, 0.13, 0.5, 1.4, 8]))).T
    law, ones = law.started(y), np.ones(len(y))
    traits = RowTraits(0.7 * ones, trials and trials * ones, -2 * ones if zeros else None)
    rows = law.row_law(y, y, traits, False)
    tilted = rows.tilted(mean, sd**2)

    eta = (mean - 1 - 9 * sd)[:, None] + np.outer(2 + 18 * sd, np.linspace(0, 1, 12_001))
    log_terms = rows.log_density(np.arange(len(y)), eta) - ((eta - mean[:, None]) / sd[:, None]) ** 2 / 2
    within = log_terms[:, [0, -1]].max(1) < log_terms.max(1) - 25  # a wild count pulls beyond the grid
    log_z = special.logsumexp(log_terms, axis=1) + np.log((eta[:, 1] - eta[:, 0]) / sd / np.sqrt(2 * np.pi))
    probability = special.softmax(log_terms, axis=1)
    centre = (probability * eta).sum(1)
    variance = (probability * (eta - centre[:, None]) ** 2).sum(1)

    assert within.mean() > 0.75
    np.testing.assert_allclose(tilted.log_z[within], log_z[within], rtol=0, atol=3e-6)
    np.testing.assert_allclose((tilted.alpha * sd)[within], ((centre - mean) / sd)[within], rtol=0, atol=2e-5)
    np.testing.assert_allclose((1 - tilted.kappa * sd**2)[within], (variance / sd**2)[within], rtol=2e-4)


def test_a_cavity_without_variance_gives_the_density_and_its_curvature():
    law, y = choose_family(family="poisson").response, np.array([0.0, 3, 1e6])
    eta = np.log(y + 2)
    tilted = law.row_law(y, y, RowTraits(0 * y), False).tilted(eta, 0 * y)
    np.testing.assert_allclose(tilted.log_z, y * eta - y - 2 - special.gammaln(y + 1), atol=1e-6)
    np.testing.assert_allclose(tilted.alpha, -2, atol=1e-4)
    np.testing.assert_allclose(tilted.kappa, y + 2, rtol=1e-5)
