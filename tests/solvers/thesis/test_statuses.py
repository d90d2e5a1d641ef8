"""Runs that cannot converge end soon, and say why."""

import dataclasses

import numpy as np
import pytest

from ncmodel.proximal import Separable
from ncmodel.solvers.oracles import from_functions
from ncmodel.solvers.thesis import METHODS
from tests.solvers.thesis import problems
from tests.solvers.thesis.problems import PLANE, Case, ball, box, linear, nearest, quadratic, zero

variants = pytest.mark.parametrize("variant", ["static", "relaxed"])
constrained = pytest.mark.parametrize("solver", ["AIP.QP", "AIP.AL"])
FLAT = np.zeros((2, 2))


def solve(problem, solver, variant, start=(1.0, 1.0), **settings):
    return problems.solve(Case(problem, np.array(start)), solver, variant, 30_000, **settings)


@variants
@constrained
@pytest.mark.parametrize(
    ("h", "maps", "named"),
    [
        (Separable(2, [2.0, 0.0]), [linear(problems.nonpositive(1), [1, 0], 9.0), PLANE], ": g1."),
        (Separable(2), [PLANE, linear(zero(1), [2, 2], 3.0)], ": g0, g1."),
    ],
)
def test_infeasible(solver, variant, h, maps, named):
    solution = solve(nearest([0, 0], h, maps), solver, variant)
    assert solution.status == "infeasible"
    assert solution.message.endswith(named)


@variants
@pytest.mark.parametrize(
    ("maps", "status"),
    [
        ([ball(), linear(zero(1), [1, 0], 1.5)], "infeasible"),
        ([ball(1.0, Separable(1, 20.0), convex=False)], "locally_infeasible"),
    ],
)
def test_infeasible_nonlinear_constraints(variant, maps, status):
    assert solve(nearest([0, 0], box(2), maps), "AIP.AL", variant).status == status


@variants
def test_a_start_at_a_maximum_of_the_violation_is_left(variant):
    solution = solve(nearest([0, 0], box(2), [ball(-1.0, convex=False)]), "AIP.AL", variant, (0.0, 0.0))
    assert solution.status == "converged"
    assert np.linalg.norm(solution.iterate.x) == pytest.approx(1, abs=1e-6)


@variants
@constrained
def test_a_first_penalty_far_too_low_is_not_taken_for_infeasibility(solver, variant):
    problem = nearest([1, 2], box(2), [PLANE])
    solution = solve(problem, solver, variant, feas_tol=1e-2, options={"penalty": 1e-6})
    assert solution.status == "converged"


@pytest.mark.parametrize(("solver", "variant"), METHODS)
@pytest.mark.parametrize(
    "problem",
    [
        quadratic(FLAT, [1, 1], Separable(2, upper=1.0)),
        quadratic(np.diag([2, -2]), [0, 0], Separable(2)),
        quadratic(np.diag([2, 0]), [1, -1], Separable(2)),
        quadratic([[1, 3], [3, 9]], [1, -1], Separable(2)),
    ],
)
def test_unbounded(solver, variant, problem):
    assert solve(problem, solver, variant).status == "unbounded"


@variants
@constrained
def test_unbounded_along_a_constraint(solver, variant):
    solution = solve(quadratic(FLAT, [1, 2], Separable(2), [PLANE]), solver, variant)
    assert solution.status == "unbounded"
    assert "x[0] grows" in solution.message or "x[1] falls" in solution.message


@variants
@constrained
def test_infeasible_comes_before_unbounded(solver, variant):
    problem = quadratic(FLAT, [0, 1], Separable(2), [linear(zero(2), [[1, 0], [1, 0]], np.array([0, 1]))])
    assert solve(problem, solver, variant).status == "infeasible"


@variants
@constrained
def test_an_unbounded_penalised_problem_is_not_an_unbounded_problem(solver, variant):
    problem = quadratic(np.diag([-4, 1]), [0, 0], Separable(2), [linear(zero(1), [1, 0], 1.0)])
    solution = solve(problem, solver, variant, tol=1e-2, feas_tol=1e-2, options={"penalty": 0.1})
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.iterate.x, [1, 0], atol=2e-2)


def test_a_distant_minimum_is_not_unbounded():
    solution = solve(quadratic(np.diag([1e-9, 1e-9]), [-1, 0], Separable(2)), "AIPP", "relaxed")
    assert solution.status == "converged"
    assert solution.iterate.x[0] == pytest.approx(1e9, rel=1e-6)


@pytest.mark.parametrize(("solver", "variant"), [key for key in METHODS if ".S" not in key[0]])
def test_a_tolerance_below_rounding_stalls(solver, variant):
    case = problems.rotated(-1, 10)
    solution = problems.solve(case, solver, variant, 30_000, tol=1e-30)
    assert solution.status == "stalled"
    assert solution.iterate.stationarity < 1e-12


@pytest.mark.parametrize(("solver", "variant"), [key for key in METHODS if ".S" not in key[0]])
def test_false_bounds_stall(solver, variant):
    problem = problems.with_constants(quadratic(np.diag([100, 1]), [0, 0], Separable(2)), M=1.0)
    solution = solve(problem, solver, variant)
    assert solution.status == "stalled"
    assert "m = 0" in solution.message or "(m, M)" in solution.message


def test_relaxed_aipp_copes_with_values_noisier_than_their_size():
    case = problems.diagonal([-5, 50, 2, 0.1])

    def cancelling(x):
        at = case.problem.evaluate(x)
        return (at.value + 1e5) - 1e5, at.gradient

    problem = dataclasses.replace(case.problem, evaluate=from_functions(cancelling))
    solution = solve(problem, "AIPP", "relaxed", case.start, tol=1e-10)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.iterate.x, case.x, atol=1e-10)
