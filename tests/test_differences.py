import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixedrobust.differences import (
    CENTRAL,
    FIVE_POINT,
    FORWARD,
    ONE_SIDED,
    SECOND_FORWARD,
    changes_at_once,
    derivatives,
    expansion,
)

POINT = np.array([0.3, -1.2])


def curve(x):
    return np.array([np.exp(x[0]) * x[1], np.sin(x[1]), x[0] ** 3])


def slopes(x):
    return np.array([[np.exp(x[0]) * x[1], 0, 3 * x[0] ** 2], [np.exp(x[0]), np.cos(x[1]), 0]])


@pytest.mark.parametrize(("scheme", "order"), [(FORWARD, 1), (CENTRAL, 2), (ONE_SIDED, 2), (FIVE_POINT, 4)])
def test_the_error_shrinks_with_the_order_of_the_scheme(scheme, order):
    coarse, fine = (
        np.abs(derivatives(curve, POINT, step, scheme=scheme) - slopes(POINT)).max() for step in (0.02, 0.01)
    )
    assert coarse / fine == pytest.approx(2**order, rel=0.02)


def test_second_derivatives():
    bends = derivatives(curve, POINT, 1e-5, scheme=SECOND_FORWARD)
    assert_allclose(bends, [[np.exp(0.3) * -1.2, 0, 1.8], [0, np.sin(1.2), 0]], atol=1e-3)


def test_each_direction_has_its_own_step():
    directions = np.array([[1.0, 2.0], [0.0, -1e4], [0.0, 0.0]])
    along = derivatives(curve, POINT, np.array([1e-5, -1e-9, 1.0]), directions=directions)
    assert_allclose(along, directions @ slopes(POINT), rtol=1e-8)


def test_no_directions_keep_the_shape_of_the_value():
    assert derivatives(curve, POINT, 1e-5, directions=np.empty((0, 2))).shape == (0, 3)


@pytest.mark.parametrize(("scheme", "error"), [(FORWARD, 1e-4), (CENTRAL, 1e-8), (FIVE_POINT, 1e-8)])
@pytest.mark.parametrize(("below", "above"), [(0, np.inf), (np.inf, 0), (1e-6, 1), (1e-6, 3e-6), (2e-6, 0)])
@pytest.mark.parametrize("step", [1e-5, -1e-5])
def test_no_bound_is_crossed(scheme, error, below, above, step):
    lower, upper = POINT - below, POINT + above

    def bounded(x):
        assert np.all((lower <= x) & (x <= upper))
        return curve(x)

    along = derivatives(bounded, POINT, step, scheme=scheme, bounds=(lower, upper))
    assert_allclose(along, slopes(POINT), atol=error)


def test_a_pinned_coordinate_is_refused():
    with pytest.raises(ValueError, match="no room"):
        derivatives(curve, POINT, 1e-5, bounds=(POINT, POINT + np.array([1, 0])))


@pytest.mark.parametrize(("value", "calls"), [(None, 3), (curve(POINT), 2)])
def test_the_point_itself_is_evaluated_at_most_once(value, calls):
    visited = []
    derivatives(lambda x: visited.append(x) or curve(x), POINT, 1e-5, scheme=FORWARD, value=value)
    assert len(visited) == calls


def test_an_expansion_has_both_derivatives_along_its_directions():
    directions, (a, b) = np.array([[1.0, 0.5], [-2.0, 1.0]]), POINT
    value, slopes, second = expansion(curve, POINT, np.array([1e-4, 2e-4]), directions)
    assert_allclose(value, curve(POINT))
    assert_allclose(slopes[0], directions @ [b, 1] * np.exp(a), rtol=1e-6)
    assert_allclose(second[0], directions @ [[b, 1], [1, 0]] @ directions.T * np.exp(a), rtol=1e-5)


@pytest.mark.parametrize(("central", "error"), [(False, 1e-4), (True, 1e-8)])
def test_changes_at_once_are_the_slopes_at_one_point_or_at_several(central, error):
    points, moves = np.array([POINT, -POINT, POINT / 2]), 1e-5 * np.eye(2)
    values, changes = changes_at_once(lambda rows: curve(rows.T).T, points, moves, central)
    assert_allclose(values, curve(points.T).T)
    assert_allclose(changes.swapaxes(0, 1) / 1e-5, [slopes(point) for point in points], atol=error)
    alone = changes_at_once(lambda rows: curve(rows.T).T, POINT, moves, central)[1]
    assert_allclose(alone, changes[:, 0], atol=1e-14)
