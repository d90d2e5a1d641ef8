"""Along a path of parameter values, the start is predicted from the last answers."""

import warnings

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.running.trail import Footprint, predicted


def cubic(t):
    return np.array([t**3 - t, 2 * t + 1, 0.0, 5.0])


def trail_at(places, direction=(1.0,)):
    return [Footprint(t * np.array(direction), cubic(t)) for t in places]


def test_a_polynomial_path_is_foreseen_exactly():
    trail = trail_at([1.0, 1.2, 1.3, 1.5, 1.6, 1.8], (1.0, -2.0))
    assert predicted(trail, np.array([1.9, -3.8])) == pytest.approx(cubic(1.9))


@pytest.mark.parametrize("next_values", [(1.8, -3.6), (1.7, -3.4), (1.9, -3.0), (30.0, -60.0)])
def test_nothing_is_foreseen_in_place_backwards_off_the_line_or_far_ahead(next_values):
    assert predicted(trail_at([1.0, 1.2, 1.4, 1.6, 1.8], (1.0, -2.0)), np.array(next_values)) is None


def test_a_ridge_path_matches_the_closed_form_in_far_fewer_steps():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((150, 200)), rng.standard_normal(150)
    x, weight, steps = nc.Variable(200), nc.Parameter(nonneg=True), []
    problem = nc.Problem(nc.minimize(nc.sum_squares(A @ x - b) + weight * nc.sum_squares(x)))
    for weight.value in np.geomspace(100, 40, 14):
        problem.solve(engine="quasi-newton")  # Newton's method needs a step or two from any start
        steps.append(problem.result.iterations)
        exact = np.linalg.solve(A.T @ A + weight.value * np.eye(200), A.T @ b)
        assert x.value == pytest.approx(exact, abs=1e-6)
    assert np.mean(steps[-4:]) < steps[1] / 2


def test_a_prediction_outside_the_domain_is_dropped():
    x, level = nc.Variable(), nc.Parameter()
    problem = nc.Problem(nc.minimize((x - level) ** 2 - 1e-3 * nc.log(x)))
    with warnings.catch_warnings(action="error"):
        for level.value in np.linspace(5, -2, 8):
            problem.solve()
            assert x.value == pytest.approx((level.value + np.sqrt(level.value**2 + 2e-3)) / 2, rel=1e-4)
