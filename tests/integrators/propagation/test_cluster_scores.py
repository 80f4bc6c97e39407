"""The scores by cluster of expectation propagation."""

from tests.integrators.clusters import NESTED, assert_a_share_is_the_score_of_the_cluster_alone


def test_cluster_scores():
    assert_a_share_is_the_score_of_the_cluster_alone(NESTED, random="skew-t", errors="row-t")
