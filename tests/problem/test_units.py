"""Fits to data in the units that it comes in."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import ncmodel as nc


@pytest.mark.parametrize(("origin", "step"), [(1.7e9, 60.0), (2_460_000.0, 1 / 24), (1990.0, 0.1)])
def test_a_robust_line_against_dates(origin, step):
    count = np.arange(300.0)
    y = 20 + 0.012 * count + 0.2 * np.random.default_rng(0).standard_t(3, 300)
    slope, level = nc.Variable(), nc.Variable()
    problem = nc.Problem(nc.minimize(nc.sum(nc.log1p((slope * (origin + step * count) + level - y) ** 2))))
    problem.solve()
    centred = least_squares(lambda z: z[0] * count + z[1] - y, [0.012, 20], loss="cauchy")
    assert problem.status == "stationary"
    assert problem.value == pytest.approx(2 * centred.cost, rel=1e-6)


def test_growth_of_a_trillion_dollars():
    years = np.arange(44.0)
    trillions = 2.8 * np.exp(0.05 * years) * np.random.default_rng(0).normal(1, 0.02, 44)
    level, rate = nc.Variable(), nc.Variable()
    problem = nc.Problem(nc.minimize(nc.sum_squares(level * nc.exp(rate * years) - 1e12 * trillions)))
    problem.solve()
    scaled = least_squares(lambda z: z[0] * np.exp(z[1] * years) - trillions, [3, 0.05])
    assert problem.status == "stationary"
    assert [level.value / 1e12, rate.value] == pytest.approx(scaled.x, rel=1e-5)
