"""The scores by cluster of the quadrature."""

import pytest

import mixedrobust as mr
from tests.integrators.clusters import (
    CENSORED,
    LEVELS,
    assert_a_share_is_the_score_of_the_cluster_alone,
)

CASES = {
    "one effect": (LEVELS, {"random": "skew-t", "errors": "row-t"}),
    "censored masses": (CENSORED, {"random": mr.SymmetricMasses(2), "errors": "t"}),
    "no random term": ("Reaction ~ Days", {"errors": "row-t"}),
}


@pytest.mark.parametrize(("formula", "options"), CASES.values(), ids=CASES)
def test_cluster_scores(formula, options):
    assert_a_share_is_the_score_of_the_cluster_alone(formula, **options)
