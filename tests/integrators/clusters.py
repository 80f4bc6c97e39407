"""A cluster's share of the score is the score of a likelihood that has only that cluster's rows."""

import numpy as np

import mixedrobust as mr
from mixedrobust.model.options import model_from
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem

SLOPES, LEVELS = "Reaction ~ Days + (Days|Subject)", "Reaction ~ Days + (1|Subject)"
NESTED = "Reaction ~ Days + (1|Subject) + (1|Subject:late)"
CENSORED = "censored(Reaction, left=240) ~ Days + (1|Subject)"


def assert_a_share_is_the_score_of_the_cluster_alone(formula, **options):
    data = mr.datasets.load("sleepstudy").assign(late=lambda d: d["Days"] > 4).sample(170, random_state=0)
    model = model_from(formula, data, options, None)
    masses = 4 * model.family.discrete
    likelihood = model.integrator(model.problem, model.family, masses)
    theta = np.random.default_rng(0).uniform(0.1, 0.3, len(likelihood.lower))
    theta = np.clip(theta, likelihood.lower, likelihood.upper)
    codes = data["Subject"].factorize()[0] % 3
    scores = likelihood.cluster_scores(theta, Clusters.of(model.sample, codes))
    part = Problem(model.sample.take(np.flatnonzero(codes == 1)), model.correlation, likelihood.coordinates)
    alone = model.integrator(part, model.family, masses)
    free = likelihood.estimated
    np.testing.assert_allclose(scores[free, 1], alone(theta)[1][free], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(scores.sum(1)[free], likelihood(theta)[1][free], rtol=1e-5, atol=1e-5)
