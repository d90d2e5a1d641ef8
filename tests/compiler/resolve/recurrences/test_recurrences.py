"""A rolled recurrence against the same loop on numbers, and against the graph as it was written."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

import ncmodel as nc
from ncmodel.compiler.resolve.recurrences import Recurrence, node, program, roll
from ncmodel.expressions.graph import walk
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.tape import Tape
from ncmodel.linalg import substitution

STEPS = 60
DATA = np.random.default_rng(0).standard_normal(STEPS)


def garch(p):
    v, total = 1.0, 0
    for r in DATA:
        shock = (r - p[0]) ** 2
        total += np.log(v) + shock / v
        v = p[1] + p[2] * shock + p[3] * v + (p[4] * shock if r < 0 else 0)
    return total / STEPS


def heston_nandi(p):
    h, loss = 1.0, 0
    for r in DATA:
        z = (r - p[4] * h + h / 2) / np.sqrt(h)
        loss += 0.5 * (np.log(h) + z**2)
        h = p[0] + p[2] * h + p[1] * (z - p[3] * np.sqrt(h)) ** 2
    return loss


def moving_average(p):
    errors = [0.0, 0.0]
    for t, y in enumerate(DATA):
        errors.append(0.0 if t == 30 else y - p[0] - p[1] * errors[-1] - p[2] * errors[-2])
    return np.sqrt(sum((1 + t % 3) * e**2 for t, e in enumerate(errors)) + 1 + p[3] ** p[4])


def pendulum(p):
    def rate(x):
        return np.hstack([x[1], -p[0] * np.sin(x[0]) - p[1] * np.tanh(x[1]) + np.arctan(p[2])])

    x, misfit = p[3:], 0
    for y in DATA:
        x = x + 0.1 * rate(x + 0.05 * rate(x))
        misfit += np.sum((x - y) ** 2) * 0.5
    return misfit


def kalman(p):
    A, c, Q = np.array([[1.0, 0.1], [0.0, 0.9]]), np.array([1.0, 0.0]), np.eye(2) * p[None, :2]
    x, P, loss = p[2:4], np.eye(2), 0
    for y in DATA:
        x, P = A @ x, A @ P @ A.T + Q
        s, e = c @ P @ c + p[4], y - c @ x
        gain = P @ c / s
        x, P = x + gain * e, P - np.outer(gain, gain) * s
        loss += np.log(s) + e * e / s + 1e-3 * (x @ x + P.sum(axis=0)[1])
    return loss


def stacked_states(p):
    states = [p[0]]
    for y in DATA:
        states.append(states[-1] * p[1] + np.exp(-(states[-1] ** 2)) * p[2] + y * p[3] ** 1.5)
    return np.sum(np.cos(np.hstack(states) * p[4]))


def kinked(p):
    level, v, total = 0.0, 0 * p[:2], 0
    for r in DATA:
        z = (r - p[4]) * np.exp(-level / 2)
        v = v + 0.1 * (p[:2] - np.linalg.norm(v) * v)
        level = p[1] * level + p[2] * np.abs(z) + p[3] * np.maximum(-z, 0) ** 2 + np.minimum(v[0], 0.3)
        total += level + z * z + np.sqrt(v[1] ** 2 + z**2) * p[0] + np.abs(z - 1)
    return total


MODELS = [kinked, garch, heston_nandi, moving_average, pendulum, kalman, stacked_states]
POINT = np.array([0.2, 0.3, 0.25, 0.4, 0.15])


def recurrences(*roots):
    return [each for each in walk(roots) if isinstance(each, Recurrence)]


def derivatives(root, variable, direction):
    trace = Tape([root], [variable])([POINT])
    one = [np.ones(())]
    gradient, bent = trace.pullback(one)[0], HessianProduct(trace, one)([direction])[0]
    return np.hstack([trace.outputs[0], trace.pushforward([direction])[0], gradient, bent])


@pytest.mark.parametrize("wide", [1, 100, 10**9], ids=["by stages", "mixed", "on floats"])
@pytest.mark.parametrize("model", MODELS)
def test_values_and_derivatives_are_those_of_the_loop(model, wide, monkeypatch):
    monkeypatch.setattr(program, "WIDE", wide)
    p, direction = nc.Variable(5), np.array([1.0, -2.0, 0.5, 1.5, -1.0])
    written = model(p)
    rolled = roll(written, [])[0]
    assert len(recurrences(rolled)) == 1 and len(walk([rolled])) < len(walk([written])) / 2
    found = derivatives(rolled, p, direction)
    assert found[0] == pytest.approx(model(POINT), rel=1e-12)
    np.testing.assert_allclose(found, derivatives(written, p, direction), rtol=1e-9, atol=1e-11)


def test_the_public_solver_can_stand_in_for_the_substitution(monkeypatch):
    p = nc.Variable(5)
    rolled = roll(garch(p), [])[0]
    expected = derivatives(rolled, p, POINT)
    public = substitution.solve_by_rows, substitution.solve_by_columns
    assert substitution.kernels() != public
    monkeypatch.setattr(substitution, "kernels", lambda: public)
    np.testing.assert_allclose(derivatives(rolled, p, POINT), expected, rtol=1e-11)


def test_floats_overflow_and_leave_domains_as_numpy_does():
    p = nc.Variable(5)

    def model(p):
        x = p[0]
        for _ in range(STEPS):
            x = 1 / (1 + np.exp(-p[1] * x)) + np.sqrt(x + p[2])
        return x

    tape = Tape([roll(model(p), [])[0]], [p])
    with np.errstate(all="ignore"):
        steep, outside = np.array([1.0, -1e4, 0, 0, 0]), np.array([1.0, 1, -9, 0, 0])
        assert tape([steep]).outputs[0] == pytest.approx(model(steep))
        assert np.isnan(tape([outside]).outputs[0])


def test_a_long_sum_is_no_recurrence():
    x = nc.Variable(200)
    assert not recurrences(roll(sum(0.5 * nc.log1p(nc.exp(x[i] * x[i - 1]) ** 2) for i in range(200)), [])[0])


def test_a_fit_from_no_start_matches_scipy_and_survives_pickling():
    p = nc.Variable(5, bounds=([-1, 0.01, 0, 0, 0], 1))
    problem = pickle.loads(pickle.dumps(nc.Problem(nc.minimize(garch(p)))))
    problem.solve()
    (x,) = problem.variables()
    best = minimize(garch, x.value, method="SLSQP", bounds=[(-1, 1), (0.01, 1), *[(0, 1)] * 3], tol=1e-12)
    assert problem.status == "stationary" and problem.value == pytest.approx(best.fun, abs=1e-7)
    assert problem.objective.value == pytest.approx(problem.value)


def test_a_start_outside_a_domain_in_the_loop_is_moved_and_the_atom_named():
    p = nc.Variable(5, value=[0.0, -0.5, 0.1, 0.5, 0.0])
    with pytest.warns(nc.NcmodelWarning) as caught:
        nc.Problem(nc.minimize(garch(p))).solve(max_iters=2)
    assert "outside the domain of log(" in str(caught[0].message) and np.isfinite(garch(p.value))


@pytest.mark.parametrize("most_dense", [0, 10**6], ids=["operator", "matrix"])
def test_linear_shooting_stays_convex_and_follows_its_parameters(most_dense, monkeypatch):
    monkeypatch.setattr(node, "MOST_DENSE", most_dense)
    u, first, decay = nc.Variable(STEPS), nc.Parameter(2), nc.Parameter()
    A, b = sp.csr_array([[1.0, 0.1], [0.0, 1.0]]), np.array([0.0, 0.1])

    def states(u, x, decay):
        return [x := decay * (A @ x) + b * u[t] for t in range(STEPS)]

    path = states(u, first, decay)
    problem = nc.Problem(nc.minimize(sum(nc.sum_squares(x) for x in path) + nc.sum_squares(u)))
    assert recurrences(roll(problem.objective.expression, [])[0])
    for first.value, decay.value in (([1.0, 0.0], 1.0), ([0.5, -1.0], 0.95)):
        problem.solve()
        free = np.ravel(states(np.zeros(STEPS), first.value, decay.value))
        M = np.array([np.ravel(states(unit, np.zeros(2), decay.value)) for unit in np.eye(STEPS)]).T
        assert problem.status == "optimal"
        np.testing.assert_allclose(u.value, np.linalg.solve(M.T @ M + np.eye(STEPS), -M.T @ free), atol=1e-4)


def test_a_concave_recurrence_is_still_proved_so():
    spent, wealth = nc.Variable(STEPS, bounds=(0.01, 0.2)), 1.0
    for t in range(STEPS):
        wealth = nc.sqrt(wealth) - spent[t]
    problem = nc.Problem(nc.maximize(wealth + 0.1 * nc.sum(nc.log(spent))))
    assert recurrences(roll(problem.objective.expression, [])[0])
    problem.solve()
    assert problem.status == "optimal"


def test_constraints_and_kinks_on_the_states_get_their_duals():
    def model(u):
        x, path = 0.0, []
        for t in range(STEPS):
            path.append(x := x + 0.1 * (u[t] - np.sin(x)))
        return path

    u = nc.Variable(STEPS)
    path = model(u)
    ceilings = [x <= 0.5 for x in path]
    problem = nc.Problem(nc.minimize(nc.sum_squares(u) + 30 * nc.abs(path[-1] - 1) - sum(path)), ceilings)
    problem.solve()
    assert problem.result.converged and max(model(u.value)) == pytest.approx(0.5, abs=1e-5)
    assert [c.role for c in problem.compile().constraints] == ["absorbed"] + ["kept"] * (STEPS - 1)
    duals = np.array([c.dual_value for c in ceilings])

    def lagrangian(u):
        return u @ u + 30 * (1 - model(u)[-1]) + (duals - 1) @ model(u)

    slopes = [
        (lagrangian(u.value + step) - lagrangian(u.value - step)) / 2e-6 for step in 1e-6 * np.eye(STEPS)
    ]
    assert duals.min() >= 0 and np.abs(slopes).max() < 1e-4
