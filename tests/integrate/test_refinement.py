import numpy as np
from examples import bisect_bump

from bayesgp.integrate.refinement import SPACING, refine


def test_refinement_meets_its_budget_or_fills_its_capacity():
    state = bisect_bump(3.3, 2048, 5e-3)
    assert state.error <= 5e-3
    assert 512 < state.count == state.evaluations < 2048
    points = state.points[: state.count]
    assert len(set(points)) == len(points)
    np.testing.assert_allclose(state.values[: state.count], np.exp(-((points / SPACING - 3.3) ** 2)))
    assert bisect_bump(3.3, 2048, 1e-6).count == 2048


def test_refinement_stops_at_its_capacity_when_errors_are_equal():
    state = refine(lambda points, _: 1.0 * points, lambda _, order: np.ones(len(order)), np.zeros(()), 9, 12, 0.1, 4)
    assert state.count == 12
    np.testing.assert_array_equal(state.values[:12], state.points[:12])
