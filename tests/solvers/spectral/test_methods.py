"""What every spectral method and variant must do."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ncmodel.errors import DomainError, ShapeError, SolverError
from ncmodel.proximal import NormBall, Separable
from ncmodel.solvers.driver import Limits
from ncmodel.solvers.spectral import Block, Curvatures, SpectralProblem, method
from tests.solvers.spectral.instances import (
    METHODS,
    completion,
    dense,
    log_rest,
    mcp_rest,
    residual,
    solve,
    squares,
    whole,
    with_values,
)

every_method = pytest.mark.parametrize(("solver", "variant"), METHODS)


def denoising(target, blocks, radius=1e3, m2=0.0):
    return SpectralProblem(target.shape, squares(target), blocks, radius, lambda: Curvatures(0, 1, m2, 0))


@every_method
@pytest.mark.parametrize(
    ("shape", "values"),
    [((4, 7), [5, 2.5, 1.5, 0.3]), ((7, 4), [5, 2]), ((5, 5), [2, 2, 2, 0.5, 0.5]), ((1, 3), [2])],
)
def test_thresholding_has_its_closed_form(solver, variant, shape, values):
    matrix = with_values(shape, values)
    soft = solve(denoising(matrix(), whole(shape, h=1.0)), solver, variant)
    firm = solve(denoising(matrix(), whole(shape, mcp_rest(1, 3), 1.0), m2=1 / 3), solver, variant)
    assert soft.status == firm.status == "converged"
    assert_allclose(dense(soft), matrix(lambda s: np.maximum(s - 1, 0)), atol=5e-6)
    assert_allclose(dense(firm), matrix(lambda s: np.clip(1.5 * (s - 1), 0, s)), atol=5e-6)


@every_method
def test_an_active_ball_and_its_multiplier(solver, variant):
    matrix = with_values((5, 3), [5, 4, 0.5])
    solution = solve(denoising(matrix(), whole((5, 3), h=1.0), radius=2.0), solver, variant)
    assert_allclose(dense(solution), matrix(lambda s: np.maximum(s - 1, 0) * 2 / 5), atol=1e-5)
    assert_allclose(solution.iterate.multipliers, [3.0], rtol=1e-5)


@every_method
def test_a_ball_with_a_function_that_is_no_norm(solver, variant):
    matrix = with_values((3, 4), [8, 2, 1])
    capped = whole((3, 4), h=Separable(3, -2.0, 2.0))
    solution = solve(denoising(matrix(), capped, radius=5.25**0.5), solver, variant)
    assert solution.status == "converged"
    assert_allclose(dense(solution), matrix(lambda s: np.minimum(s / 2, 2)), atol=1e-5)


@every_method
def test_blocks_differ_and_leave_entries_free(solver, variant):
    first, second = with_values((2, 3), [3, 0.5]), with_values((3, 2), [3, 2])
    target = np.random.default_rng(0).standard_normal((5, 6))
    a, b = np.ix_([3, 0], [0, 2, 4]), np.ix_([1, 2, 4], [4, 5])
    target[a], target[b] = first(), second()
    blocks = [
        Block(a[0].ravel(), a[1].ravel(), h=1.0),
        Block(b[0].ravel(), b[1].ravel(), h=NormBall(1, 2, 3.0, p=1)),
    ]
    expected = target.copy()
    expected[a], expected[b] = first(lambda s: np.maximum(s - 1, 0)), second(lambda s: s - 1)
    solution = solve(denoising(target, blocks), solver, variant)
    assert solution.status == "converged"
    assert_allclose(dense(solution), expected, atol=1e-5)


@every_method
def test_nonconvex_completion_is_certified(solver, variant):
    problem = completion((8, 6), weight=0.8, bump=0.5, share=0.85)
    solution = solve(problem, solver, variant, tol=1e-9)
    assert solution.status == "converged"
    assert residual(problem, dense(solution)) <= 1e-9


@pytest.mark.parametrize(("solver", "variant"), [("AICG", "relaxed"), ("D.AICG", "fast")])
@pytest.mark.parametrize("sampled", [True, False])
def test_default_tolerances_are_free_of_scale_and_start(solver, variant, sampled):
    def answer(scale, start=None):
        problem = completion(scale=scale, radius=np.inf)
        problem = replace(problem, blocks=whole(problem.shape, h=scale))
        solution = solve(
            problem if sampled else replace(problem, f1=problem.f1.__call__), solver, variant, None, start
        )
        assert solution.status == "converged"
        return dense(solution)

    expected = answer(1.0)
    for found in (
        answer(1e-6),
        answer(1e6),
        answer(1.0, 1e5 * (expected != 0) * (completion().f1(0 * expected)[1])),
    ):
        assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)


@every_method
def test_a_warm_start_ends_at_once(solver, variant):
    problem = completion()
    cold = solve(problem, tol=1e-8)
    warm = solve(problem, solver, variant, tol=1e-6, start=cold.iterate.x)
    assert warm.status == "converged" and warm.iterations <= 10


@every_method
def test_limits_return_the_best_point(solver, variant):
    problem = completion()
    solution = solve(problem, solver, variant, limits=Limits(max_iters=4))
    assert (solution.status, solution.iterations) == ("user_limit", 4)
    assert dense(solution).shape == problem.shape
    assert solution.iterate.value == pytest.approx(solution.history["value"].min())


@pytest.mark.parametrize("variant", ["relaxed", "fast"])
def test_a_tolerance_below_rounding_stalls(variant):
    solution = solve(completion((8, 6), share=0.8), "AICG", variant, tol=1e-30)
    assert solution.status == "stalled"
    assert solution.iterate.stationarity < 1e-10


def test_an_objective_without_a_lower_bound():
    C = with_values((3, 4), [2, 0.5])()
    linear = SpectralProblem((3, 4), lambda X: (np.vdot(C, X), C), whole((3, 4), h=1.0))
    assert solve(linear).status == "unbounded"
    concave = denoising(C, whole((3, 4), lambda s: (-s @ s, -2 * s), 1.0), radius=np.inf)
    assert solve(concave).status == "unbounded"


def test_steps_that_leave_the_domain_are_shortened():
    def barrier(X):
        return np.sum(5 * X - np.log(X)), 5 - 1 / X

    problem = SpectralProblem((2, 3), barrier, whole((2, 3), log_rest(1.0), 1.0))
    solution = solve(problem, tol=1e-8, start=np.full((2, 3), 10.0))
    assert solution.status == "converged" and residual(problem, dense(solution)) <= 1e-8
    with pytest.raises(DomainError, match="not finite at the start"):
        solve(problem, start=-np.ones((2, 3)))


def test_what_a_method_cannot_take_is_refused():
    problem = completion()
    with pytest.raises(SolverError, match="bounded domain"):
        solve(replace(problem, radius=np.inf), "D.AICG", "static")
    with pytest.raises(SolverError, match="none is known for the loss"):
        solve(replace(problem, curvatures=lambda: Curvatures(unbounded=["the loss"])), "AICG", "relaxed")
    with pytest.raises(SolverError, match="theta"):
        solve(problem, "AICG", "static", theta=0.9)
    with pytest.raises(SolverError, match="Did you mean 'lam'"):
        solve(problem, "AICG", "static", lamb=1.0)
    with pytest.raises(SolverError, match="too large to form"):
        method("AICG", "static").parameters(replace(problem, shape=(10**5, 10**5)))
    with pytest.raises(ShapeError, match="share an entry"):
        replace(problem, blocks=[*problem.blocks, Block(np.array([1]), np.array([2]))])
