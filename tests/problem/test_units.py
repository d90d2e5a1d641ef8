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


LOSSES = {
    "squares": nc.sum_squares,
    "huber": lambda r: nc.sum(nc.huber(r)),
    "absolute": nc.norm1,
    "log cosh": lambda r: nc.sum(nc.logistic(r) + nc.logistic(-r)),
}


def raw_table(seed, columns=20):
    """Standardised columns after an intercept, the same in raw units, their deviations, and a response."""
    rng = np.random.default_rng(seed)
    standard = np.column_stack([np.ones(200), rng.standard_normal((200, columns - 1))])
    units = np.r_[1, 10 ** rng.uniform(-3, 4, columns - 1)]
    offsets = np.r_[0, 10 ** rng.uniform(0, 5, columns - 1)]
    response = standard @ rng.standard_normal(columns) + 0.3 * rng.standard_t(3, 200)
    return standard, (standard + offsets) * units, units, response


@pytest.mark.parametrize("extra", ["free", "signs", "lasso", "budget"])
@pytest.mark.parametrize("loss", LOSSES)
def test_raw_columns_give_the_fit_of_standardised_ones(loss, extra):
    standard, raw, units, response = raw_table(0)
    values = []
    for data, own in ((standard, np.ones(20)), (raw, units)):
        x = nc.Variable(20)
        penalty = 5 * nc.norm1(own[1:] * x[1:]) if extra == "lasso" else 0
        constraints = {"signs": [x[1:] >= 0], "budget": [own[1:] @ x[1:] == 1]}.get(extra, [])
        problem = nc.Problem(nc.minimize(LOSSES[loss](data @ x - response) + penalty), constraints)
        values.append(problem.solve(max_iters=2000))
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-5)


def test_raw_and_repeated_columns_with_a_given_tolerance_and_a_warm_start():
    _, raw, _, response = raw_table(1)
    raw = np.column_stack([raw, raw[:, 3]])
    x, target = nc.Variable(21), nc.Parameter(200)
    problem = nc.Problem(nc.minimize(nc.sum(nc.huber(raw @ x - target))))
    for target.value in (response, response + raw[:, 2] / raw[:, 2].max()):
        problem.solve(tol=1e3, max_iters=1000)
        gradient = 2 * np.clip(raw @ x.value - target.value, -1, 1) @ raw
        assert problem.status == "optimal" and np.linalg.norm(gradient) <= 1e3


def test_raw_columns_do_not_hide_a_clash():
    _, raw, _, response = raw_table(2)
    x = nc.Variable(20, name="x")
    problem = nc.Problem(nc.minimize(nc.norm1(raw @ x - response)), [x[1] + x[2] >= 1, x[1] + x[2] <= 0])
    problem.solve()
    assert problem.status == "infeasible" and "x[1] + x[2] >= 1" in problem.result.message
