"""Every solver and variant, through the driver, which checks each certificate itself."""

import dataclasses

import numpy as np
import pytest

from ncmodel.proximal import Separable, Simplex, SupportFunction
from ncmodel.solvers.thesis import METHODS, passes
from tests.solvers.thesis import problems
from tests.solvers.thesis.problems import (
    CONSTRAINED_MAXIMA,
    LINEAR_CONSTRAINTS,
    MAXIMA,
    QUADRATIC_CONSTRAINTS,
    UNCONSTRAINED,
    Case,
    solve,
)

variants = pytest.mark.parametrize("variant", ["static", "relaxed"])
CONSTRAINED = LINEAR_CONSTRAINTS | QUADRATIC_CONSTRAINTS
COARSE = {"tol": 3e-3, "feas_tol": 5e-3, "max_tol": 5e-3}  # the static penalty methods are slow by design


def assert_solved(solution, case, atol):
    assert solution.status == "converged", solution.message
    np.testing.assert_allclose(solution.iterate.x, case.x, atol=atol)
    if case.multipliers is not None:
        np.testing.assert_allclose(solution.iterate.multipliers, case.multipliers, atol=5 * atol)


@pytest.mark.parametrize("name", UNCONSTRAINED)
@pytest.mark.parametrize(("solver", "variant"), METHODS)
def test_every_method_takes_a_plain_problem(solver, variant, name):
    assert_solved(solve(UNCONSTRAINED[name], solver, variant), UNCONSTRAINED[name], 1e-6)


@variants
@pytest.mark.parametrize("solver", ["AIPP", "AIP.AL"])
@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_tight_tolerances_survive_a_shifted_objective(solver, variant, shift):
    case = problems.diagonal([-5, 50, 2, 0.1], shift)
    assert_solved(solve(case, solver, variant, tol=1e-10), case, 1e-10)
    dense = problems.rotated(5, 50, shift=shift)
    solution = solve(dense, solver, variant, tol=1e-10)
    x, gradient = solution.iterate.x, dense.problem.evaluate(solution.iterate.x).gradient
    assert solution.status == "converged"
    assert np.linalg.norm(dense.problem.h.prox(x - gradient, 1.0).point - x) <= 1e-10


@variants
@pytest.mark.parametrize("name", CONSTRAINED)
def test_aip_al(name, variant):
    assert_solved(solve(CONSTRAINED[name], "AIP.AL", variant), CONSTRAINED[name], 2e-6)


@variants
def test_aip_al_with_a_shifted_objective(variant):
    case = LINEAR_CONSTRAINTS["zero"]._replace(
        problem=problems.nearest([1, 2], problems.box(2), [problems.PLANE], 1e6)
    )
    assert_solved(solve(case, "AIP.AL", variant, tol=1e-10, feas_tol=1e-10), case, 1e-9)


@pytest.mark.parametrize("name", sorted(LINEAR_CONSTRAINTS.keys() - {"lifted"}))
def test_aip_qp(name):
    case = LINEAR_CONSTRAINTS[name]
    assert_solved(solve(case, "AIP.QP", "static", **COARSE), case, 1.5e-2)
    assert_solved(solve(case, "AIP.QP", "relaxed", feas_tol=1e-4), case, 3e-4)


@pytest.mark.parametrize("name", MAXIMA)
def test_aipp_s(name):
    assert_solved(solve(MAXIMA[name], "AIPP.S", "static", **COARSE), MAXIMA[name], 1.5e-2)
    assert_solved(solve(MAXIMA[name], "AIPP.S", "relaxed"), MAXIMA[name], 2e-4)


@pytest.mark.parametrize("case", [*CONSTRAINED_MAXIMA.values(), LINEAR_CONSTRAINTS["lifted"], MAXIMA["kink"]])
def test_aip_qp_s(case):
    assert_solved(solve(case, "AIP.QP.S", "static", **COARSE), case, 1.5e-2)
    assert_solved(solve(case, "AIP.QP.S", "relaxed", feas_tol=1e-4), case, 3e-4)


@pytest.mark.parametrize(
    ("solver", "case"), [("AIP.QP", LINEAR_CONSTRAINTS["zero"]), ("AIPP.S", MAXIMA["kink"])]
)
def test_static_defaults_are_within_reach(solver, case):
    assert_solved(solve(case, solver, "static", max_iters=40_000), case, 5e-5)


@variants
def test_the_value_is_the_true_maximum_however_coarse_the_smoothing(variant):
    answer = solve(MAXIMA["kink"], "AIPP.S", variant, max_tol=0.5).iterate
    x = answer.x
    assert abs(x[0]) > 0.01
    assert answer.value == pytest.approx(x @ x / 2 - x @ [0.5, 1] + abs(x[0]))
    answer = solve(MAXIMA["flat saddle"], "AIPP.S", variant, max_tol=0.5).iterate
    x, (y,) = answer.x, answer.maximizers
    assert answer.value == pytest.approx(x @ x / 2 - x @ [0.5, 3] + np.abs(x).sum())
    assert answer.max_residual >= abs(x[0]) * (1 - 1e-9) and abs(y[0]) < 1


def test_a_shifted_maximum_keeps_its_accuracy():
    problem = problems.quadratic(np.zeros((2, 2)), [0.5, -1], problems.box(2), [problems.two_wells(1e6)])
    case = MAXIMA["wells"]._replace(problem=problem)
    assert_solved(solve(case, "AIPP.S", "relaxed", tol=1e-4), case, 3e-4)


def test_a_loose_bound_on_the_slope_does_not_spoil_the_default_smoothing():
    case = MAXIMA["kink"]
    loose = dataclasses.replace(case.problem.constants().couplings[0], slope=1e3)
    case = case._replace(problem=problems.with_constants(case.problem, couplings=[loose]))
    assert_solved(solve(case, "AIPP.S", "relaxed"), case, 1e-3)


@variants
def test_a_maximum_over_one_point_needs_no_smoothing(variant):
    term = problems.linear(SupportFunction(Simplex(1, 1)), [1, 0], kind="max")
    case = Case(problems.nearest([0.5, 1], Separable(2), [term]), np.zeros(2), np.array([-0.5, 1]))
    assert_solved(solve(case, "AIPP.S", variant, max_iters=500), case, 1e-4)


@variants
def test_the_directional_target(variant):
    solution = solve(MAXIMA["concave"], "AIPP.S", variant, options={"directional": 0.1})
    assert_solved(solution, MAXIMA["concave"], 0.1)
    assert solution.tolerances.tol == 0.05
    assert solution.tolerances.max_tol == pytest.approx(0.1**2 / np.sqrt(2) * min(0.25 / 2, 1 / (32 * 0.25)))


@variants
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_defaults_are_free_of_the_objective_scale(variant, scale):
    problem = problems.quadratic(scale * np.diag([1, 10]), [-scale, -scale], Separable(2))
    case = Case(problem, np.zeros(2), np.array([1, 0.1]))
    assert_solved(solve(case, "AIPP", variant), case, 1e-6)


@variants
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_tiny_objective_is_not_swamped_by_the_first_penalty(variant, curvature):
    problem = problems.quadratic(
        1e-6 * curvature * np.eye(2), [1e-6, 3e-6], Separable(2, 0.0, 2.0), [problems.PLANE]
    )
    case = Case(problem, np.ones(2), np.array([1.0, 0.0]))
    assert_solved(solve(case, "AIP.AL", variant, max_iters=5000), case, 1e-6)


@variants
@pytest.mark.parametrize(("solver", "atol"), [("AIP.AL", 2e-6), ("AIP.QP", 5e-4)])
def test_a_far_start_does_not_loosen_the_defaults(solver, variant, atol):
    case = LINEAR_CONSTRAINTS["free"]._replace(start=np.array([3e6, -1e6]))
    assert_solved(solve(case, solver, variant), case, atol)


@variants
def test_only_a_start_that_nobody_chose_is_moved_off_a_maximum(variant):
    case = Case(problems.quadratic(-np.eye(4), np.zeros(4), Separable(4, 0.0, 1.0)), np.zeros(4), np.ones(4))
    assert_solved(solve(case, "AIPP", variant, start_is_given=False), case, 1e-12)
    assert_solved(solve(case, "AIPP", variant), case._replace(x=case.start), 0.0)


def test_an_attempt_at_another_digit_that_runs_out_keeps_the_answer(monkeypatch):
    case = LINEAR_CONSTRAINTS["zero"]
    with monkeypatch.context() as patch:
        patch.setattr(passes, "MOST_PASSES", 1)
        first = solve(case, "AIP.QP", "relaxed")
    assert solve(case, "AIP.QP", "relaxed").tolerances.feas_tol < first.tolerances.feas_tol / 5
    monkeypatch.setattr(passes, "LEAST_EXTRA", 1)
    monkeypatch.setattr(passes, "MOST_IN_ALL", 0)
    cut = solve(case, "AIP.QP", "relaxed")
    assert cut.status == "converged" and cut.iterations > first.iterations
    assert cut.tolerances == first.tolerances
    np.testing.assert_array_equal(cut.iterate.x, first.iterate.x)


def test_a_tiny_start_does_not_tighten_the_default_penalty():
    problem = problems.nearest([1, 2], Separable(2), [problems.linear(problems.zero(1), [1, -1])])
    case = Case(problem, np.array([1e-9, 0]), np.array([1.5, 1.5]))
    assert_solved(solve(case, "AIP.QP", "relaxed", max_iters=10_000), case, 1e-4)


@variants
@pytest.mark.parametrize(
    ("solver", "case"),
    [
        ("AIP.AL", LINEAR_CONSTRAINTS["zero"]),
        ("AIP.QP", LINEAR_CONSTRAINTS["zero"]),
        ("AIPP.S", MAXIMA["kink"]),
    ],
)
def test_the_last_multipliers_warm_a_solve(solver, case, variant):
    cold = solve(case, solver, variant, **COARSE)
    there = case._replace(start=case.x)
    warm = solve(there, solver, variant, multipliers=case.multipliers, **COARSE)
    assert_solved(warm, case, 1.5e-2)
    assert warm.iterations < min(cold.iterations, solve(there, solver, variant, **COARSE).iterations)


@pytest.mark.parametrize(("solver", "variant"), METHODS)
def test_iterates_carry_the_true_value_and_calls_are_counted(solver, variant):
    case, calls = problems.rotated(5, 50), {"pullback": 0}

    class Counting:
        def __init__(self, x):
            self.at = case.problem.evaluate(x)
            self.value, self.maps = self.at.value, self.at.maps

        def pullback(self, weight, multipliers):
            calls["pullback"] += 1
            return self.at.pullback(weight, multipliers)

    run = problems.new_run(case._replace(problem=dataclasses.replace(case.problem, evaluate=Counting)), 1e-6)
    iterates = list(METHODS[solver, variant].steps(run))
    for each in iterates:
        assert np.abs(each.x).max() <= 1
        assert each.value == pytest.approx(case.problem.evaluate(each.x).value + case.problem.h.value(each.x))
    assert run.counts.gradient_calls == calls["pullback"]
    assert len(iterates) <= run.counts.prox_calls <= 2 * len(iterates) + 1
    np.testing.assert_array_equal(run.start, case.start)


@pytest.mark.parametrize(("solver", "variant"), METHODS)
def test_bounds_that_hold_on_the_domain_are_used_only_there(solver, variant):
    case = problems.rotated(5, 50)

    def evaluate(x):
        assert np.abs(x).max() <= 1 + 1e-15
        return case.problem.evaluate(x)

    problem = problems.with_constants(dataclasses.replace(case.problem, evaluate=evaluate), everywhere=False)
    assert solve(case._replace(problem=problem), solver, variant).status == "converged"
