"""The built-in laws with a link, against SciPy's distributions and against differences of their densities."""

import numpy as np
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.laws.response.families import relative, response_law
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.registry import BUILT_IN, contradictions
from mixedrobust.laws.response.rising import log_rising, log_rising_slope
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.response.zeros import ExtraZeros

RNG = np.random.default_rng(0)
ETA, LOG_K, LOGIT = RNG.normal(0, 1, 40), RNG.normal(1, 1, 40), RNG.normal(-1, 1, 40)
TRIALS, K = RNG.integers(1, 60, 40).astype(float), np.exp(LOG_K)
LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
CUTS = np.array([-1.0, -0.7, 1.5])

SCIPY = {
    "binomial": lambda mean: stats.binom(TRIALS, mean),
    "beta-binomial": lambda mean: stats.betabinom(TRIALS, mean * K, (1 - mean) * K),
    "poisson": stats.poisson,
    "negative-binomial": lambda mean: stats.nbinom(K, K / (K + mean)),
    "gamma": lambda mean: stats.gamma(K, scale=mean / K),
    "beta": lambda mean: stats.beta(mean * K, (1 - mean) * K),
}
CASES = [(choice.name, link.name) for choice in BUILT_IN for link in choice._law.links]


def law_and_rows(name, link, zeros=False):
    law = response_law("normal", name, link)
    if name == "ordinal":
        law = law.with_categories("abcd").with_values({"first": -1.0, "gap1": 0.3, "gap2": 2.2})
    rows = RowTraits(
        LOG_K, TRIALS if name in ("binomial", "beta-binomial") else None, LOGIT if zeros else None
    )
    return ExtraZeros.added_to(law) if zeros else law, rows


@pytest.mark.parametrize("name, link", [case for case in CASES if case[0] in SCIPY])
def test_a_law_is_scipys(name, link):
    law, rows = law_and_rows(name, link)
    eta = ETA / 2
    theirs = SCIPY[name](LATENT[link].cdf(eta) if link in LATENT else np.exp(eta))
    y = law.draw(eta, rows, np.random.default_rng(1))
    given = np.round(y * rows.trials) if law.support.discrete else y
    log_density = theirs.logpmf if law.support.discrete else theirs.logpdf
    np.testing.assert_allclose(law.log_density(y, eta, rows), log_density(given), atol=1e-9)
    np.testing.assert_allclose(law.cdf(y, eta, rows), theirs.cdf(given), atol=1e-8)
    np.testing.assert_allclose(
        law.cdf_below(y, eta, rows), theirs.cdf(given - law.support.discrete), atol=1e-8
    )
    np.testing.assert_allclose(law.mean(eta, rows) * rows.trials, theirs.mean())
    np.testing.assert_allclose(law.variance(eta, rows) * rows.trials**2, theirs.var())


@pytest.mark.parametrize("link", LATENT)
def test_categories_cut_up_a_latent_response(link):
    law, rows = law_and_rows("ordinal", link)
    below = LATENT[link].cdf(np.r_[-np.inf, CUTS, np.inf] - ETA[:, None])
    np.testing.assert_allclose(law.probabilities(ETA), np.diff(below), atol=1e-14)
    np.testing.assert_allclose(law.mean(ETA, rows), np.diff(below) @ [1, 2, 3, 4])
    np.testing.assert_allclose(law.cdf(np.full(40, 2.0), ETA, rows), below[:, 2])
    assert law.thresholds == pytest.approx({"a|b": -1, "b|c": -0.7, "c|d": 1.5})


@pytest.mark.parametrize("zeros", [False, True], ids=["", "zeros"])
@pytest.mark.parametrize("name, link", CASES)
def test_slopes_are_those_of_the_density(name, link, zeros):
    law, rows = law_and_rows(name, link)
    law, rows = law_and_rows(name, link, zeros and law.takes_zeros)
    y = law.draw(ETA, rows, np.random.default_rng(1))
    own, differenced = law.derivatives(y, ETA, rows, True), ResponseLaw.derivatives(law, y, ETA, rows, True)
    for field in ("log_z", "alpha", "by_log_scale"):
        np.testing.assert_allclose(getattr(own, field), getattr(differenced, field), rtol=1e-6, atol=1e-6)
    expected = differenced.by_parameters
    if rows.zero_logit is not None:
        above, below = (law.log_density(y, ETA, rows._replace(zero_logit=LOGIT + h)) for h in (1e-5, -1e-5))
        expected = [(above - below) / 2e-5]
    np.testing.assert_allclose(own.by_parameters, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name, link", CASES)
def test_far_nodes_of_a_heavy_tail_stay_finite(name, link):
    law, rows = law_and_rows(name, link)
    y = law.draw(ETA, rows, np.random.default_rng(1))[:, None]
    eta = np.tile([-3e4, -700.0, -40.0, 0.0, 40.0, 700.0, 3e4], (40, 1))
    with np.errstate(all="ignore"):
        terms = law.derivatives(y, eta, rows.take(slice(None), 2), True)
    assert all(np.isfinite(values).all() for values in terms[:4])
    assert not law.support.discrete or terms.log_z.max() < 1e-9


@pytest.mark.parametrize("name", [choice.name for choice in BUILT_IN])
def test_draws_density_and_link_agree(name):
    assert not list(contradictions(law_and_rows(name, None)[0]))


@pytest.mark.parametrize("name", ["binomial", "beta-binomial", "poisson", "negative-binomial"])
def test_extra_zeros_have_the_moments_of_their_probabilities(name):
    law, rows = law_and_rows(name, None, zeros=True)
    y = law.draw(ETA, rows, np.random.default_rng(1))
    np.testing.assert_allclose(law.cdf(y, ETA, rows), ResponseLaw.cdf(law, y, ETA, rows), atol=1e-8)
    np.testing.assert_allclose(law.variance(ETA, rows), ResponseLaw.variance(law, ETA, rows), rtol=1e-4)
    assert not law.cdf_below(0 * y, ETA, rows).any()


@pytest.mark.parametrize("a", [1e-3, 5.0, 1999.0, 2001.0, 1e6, 1e11])
def test_rising_factorials_keep_their_digits(a):
    steps = np.arange(300)
    counts, a = steps + 1.0, np.array(a)
    np.testing.assert_allclose(
        log_rising(a, counts), np.cumsum(np.log1p(steps / a)), rtol=1e-7, atol=1e-10 / max(a / 1e4, 1)
    )
    np.testing.assert_allclose(
        log_rising_slope(a, counts), -np.cumsum(steps / (a + steps)), rtol=1e-7, atol=1e-10 / max(a / 1e4, 1)
    )


@pytest.mark.parametrize("narrow, wide", [("poisson", "negative-binomial"), ("binomial", "beta-binomial")])
def test_an_infinite_dispersion_gives_the_narrower_law(narrow, wide):
    (small, rows), large = law_and_rows(narrow, None), law_and_rows(wide, None)[0]
    y, at_limit = small.draw(ETA, rows, np.random.default_rng(1)), np.full(40, large.dispersion_range[1])
    limit = large.log_density(y, ETA, rows._replace(log_dispersion=at_limit))
    np.testing.assert_allclose(limit, small.log_density(y, ETA, rows), atol=1e-7)
    assert (relative(small), relative(large), large.boundaries(small), small.boundaries(large)) == (
        large,
        small,
        1,
        None,
    )


def test_a_large_count_is_as_likely_under_any_large_size():
    law, rows = response_law("normal", mr.NegativeBinomial(), None), RowTraits(np.array([25.0]))
    y, eta = np.array([1000.0]), np.log([990.0])
    assert law.cdf(y, eta, rows) == pytest.approx(special.pdtr(1000, 990), abs=1e-6)
