"""Sums over laws of effects with known parameters, against SciPy's integrals and against simulation."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

import mixedrobust as mr
from mixedrobust.integrators.predictive.population import Population
from mixedrobust.integrators.predictive.shifts import log_mean_exp
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.masses import Discrete
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.response.binomial import BinomialLaw
from mixedrobust.laws.response.links import CHANCE_LINKS, LOG_LINK
from mixedrobust.laws.response.poisson import PoissonLaw
from mixedrobust.laws.response.rows import RowTraits

LOGIT, PROBIT, CLOGLOG = (BinomialLaw(mr.Binomial(), link) for link in CHANCE_LINKS)
POISSON = PoissonLaw(mr.Poisson(), LOG_LINK)
NORMAL, STUDENT, SLASH = Constant(), mr.StudentT._mixing, mr.Slash._mixing
MIXED = mr.Contaminated._mixing(0.1, 0.2)
ETA = np.array([-9.0, -1.0, 0.3, 6.0])


def effects(spread, skew=0.0, mixing=NORMAL):
    return Continuous(np.array([0.2]), np.array([skew]), np.array([[spread]]), mixing)


def population(law, laws, eta=ETA, loads=None):
    loads = loads or [np.ones((len(eta), 1))] * len(laws)
    return Population(law, laws, eta, loads, RowTraits(np.zeros(len(eta))))


def integral(function, law):
    def terms(b):
        return function(b) * law.pdf(np.array([[b]]))[0]

    ends = [-np.inf, -40, -8, 0.2, 8, 40, np.inf]
    return sum(integrate.quad_vec(terms, *part, epsrel=1e-7)[0] for part in pairwise(ends))


@pytest.mark.parametrize(
    "response, law",
    [
        (LOGIT, effects(4.0)),
        (LOGIT, effects(0.02)),
        (CLOGLOG, effects(6.0)),
        (LOGIT, effects(1.0, -3.0)),
        (LOGIT, effects(0.0, 3.0)),
        (PROBIT, effects(2.0, 0.0, STUDENT(1.0))),
        (CLOGLOG, effects(0.5, 2.0, STUDENT(2.5))),
        (LOGIT, effects(1.0, 0.0, SLASH(1.5))),
        (LOGIT, effects(1.0, 1.0, MIXED)),
    ],
)
def test_a_chance_is_its_integral(response, law):
    expected = integral(lambda b: response.link.mean(ETA + b), law)
    np.testing.assert_allclose(population(response, [law]).mean(), expected, rtol=2e-5, atol=1e-12)


@pytest.mark.parametrize(
    "law", [effects(2.0), effects(0.5, -2.0), effects(0.5, 1.0, MIXED), effects(0.0, -1.0, STUDENT(3.0))]
)
def test_counts_have_the_moments_of_their_integrals(law):
    mean, square = integral(lambda b: np.exp(np.minimum([b, 2 * b], 300)), law)
    counts = population(POISSON, [law], np.zeros(1))
    assert counts.mean() == pytest.approx(mean, rel=1e-6)
    assert counts.variance() == pytest.approx(mean + square - mean**2, rel=1e-3)


@pytest.mark.parametrize("mixing", [STUDENT(4.0), STUDENT(150.0), SLASH(20.0)])
def test_power_tails_leave_no_exponential_mean_where_they_act(mixing):
    assert log_mean_exp(effects(0.1, 0.0, mixing), np.array([[1.0], [0.0]])).tolist() == [
        np.inf,
        pytest.approx(0, abs=1e-9),
    ]


def test_the_factors_add():
    """Two Cauchy variables add to a third, and a probit's normal effects have a closed form."""
    one, other = effects(1.0, 0.0, STUDENT(1.0)), effects(2.0, 0.0, STUDENT(1.0))
    expected = integral(lambda b: special.expit(ETA + b + 0.2), effects(3.0, 0.0, STUDENT(1.0)))
    np.testing.assert_allclose(population(LOGIT, [one, other]).mean(), expected, rtol=2e-5)
    skewed = stats.skewnorm(2 / np.sqrt(1 + 1 + 9), scale=np.sqrt(1 + 1 + 9 + 4))
    chances = population(PROBIT, [effects(3.0), effects(1.0, 2.0)]).mean()
    np.testing.assert_allclose(chances, skewed.sf(-ETA - 0.4), rtol=2e-5)


SLOPES = Continuous(np.zeros(2), np.array([0.6, -0.3]), np.array([[0.5, 0.0], [0.2, 0.3]]), NORMAL)
MASSES = Discrete(np.array([[-1.0, 0.5], [0.4, -0.6], [1.0, 0.4]]), np.array([0.3, 0.5, 0.2]))


@pytest.mark.parametrize("response", [LOGIT, POISSON], ids=["logit", "log"])
@pytest.mark.parametrize("law", [SLOPES, MASSES], ids=["skewed", "masses"])
def test_covariances_are_those_of_simulated_means(response, law):
    """The rows share both factors, one or none; and all share a normal part."""
    rng, count, other = np.random.default_rng(0), 1_000_000, effects(0.3, 0.5)
    Z, codes = np.c_[np.ones(4), [-1, 0, 1, 0.5]], [np.array([0, 0, 0, 1]), np.array([0, 0, 1, 1])]
    root, eta = 0.2 * rng.standard_normal((4, 4)), np.array([-0.5, 0.0, 0.3, 0.1])
    slopes = law.sample(2 * count, rng).reshape(count, 2, 2)[:, codes[0]]
    drawn = eta + (slopes * Z).sum(-1) + other.sample(2 * count, rng).reshape(count, 2)[:, codes[1]]
    simulated = np.cov(response.link.mean(drawn + rng.standard_normal((count, 4)) @ root.T).T)
    cov = population(response, [law, other], eta, [Z, np.ones((4, 1))]).cov_of_means(codes, root @ root.T)
    spread = np.sqrt(np.outer(simulated.diagonal(), simulated.diagonal()))
    np.testing.assert_allclose(cov / spread, simulated / spread, atol=0.006 if response is LOGIT else 0.05)
