"""The inequalities on which the analysis of AICG and D.AICG rests."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from numpy.linalg import norm

from ncmodel.solvers.spectral import aicg, frame
from ncmodel.solvers.spectral.frame import DenseOracle
from ncmodel.solvers.spectral.problem import Curvatures
from ncmodel.solvers.state import Run, Tolerances
from tests.solvers.spectral.instances import completion, dense, residual, solve, whole


def outer_steps(problem, doubly, relaxed, count, **options):
    oracle = DenseOracle(Run(problem, None, Tolerances(1e-12)))
    settings = aicg.settle(problem, doubly, relaxed, options)
    steps = filter(None, aicg.static_steps(oracle, settings, oracle.start()[0]))
    return settings, list(islice(steps, count))


@pytest.mark.parametrize("relaxed", [False, True])
def test_descent_and_refinement_bounds(relaxed):
    problem = completion(bump=2.0)
    c = problem.curvatures()
    settings, steps = outer_steps(problem, False, relaxed, 40, xi=c.m2)
    assert len(steps) == 40  # with xi >= m2 nothing fails
    lam, theta, xi = settings.lam, settings.theta, settings.xi
    M1, M2 = max(c.M1 - xi, 0), c.M2 + xi
    L1 = max(c.m1 + xi, M1)
    C = (2 + lam * (2 * M2 + L1)) / np.sqrt(lam * M2 + 1)
    for z, w, y, refined, _ in steps:
        assert lam * (z.value - y.value) >= (1 - theta**2 - lam * M1) * norm(y.x - z.x) ** 2 / 2
        assert refined.stationarity <= (L1 + (2 + theta * C) / lam) * norm(y.x - w)
        assert residual(problem, refined.x) <= refined.stationarity * (1 + 1e-9)


def test_the_accelerated_rate_on_a_convex_problem():
    problem = completion()
    problem = replace(problem, blocks=whole(problem.shape, h=0.5), curvatures=lambda: Curvatures(0, 1, 0, 0))
    best = solve(problem, tol=1e-10)
    settings, steps = outer_steps(problem, True, False, 60)
    assert len(steps) == 60 and settings.xi == 0 and steps[-1].weight >= 60**2 / 4
    for z, _, y, _, weight in steps:
        assert min(z.value, y.value) - best.iterate.value <= norm(dense(best)) ** 2 / (
            2 * settings.lam * weight
        )


@pytest.mark.parametrize("solver", ["AICG", "D.AICG"])
def test_xi_doubles_no_more_often_than_it_must(solver, monkeypatch):
    problem, used, static_steps = completion(weight=4.0), [], aicg.static_steps

    def spy(oracle, settings, z):
        used.append(settings.xi)
        return static_steps(oracle, settings, z)

    monkeypatch.setattr(aicg, "static_steps", spy)
    assert solve(problem, solver, "static", tol=1e-6, xi=0.01).status == "converged"
    assert 1 <= len(used) - 1 <= np.ceil(np.log2(4.0 / 0.01))
    assert used == [0.01 * 2**k for k in range(len(used))]


def test_an_outer_step_takes_one_decomposition(monkeypatch):
    calls, svd = [], frame.fresh_svd
    monkeypatch.setattr(frame, "fresh_svd", lambda matrix: calls.append(1) or svd(matrix))
    assert len(outer_steps(completion(), True, True, 15, xi=2.0)[1]) == len(calls) == 15
