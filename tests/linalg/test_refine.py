"""Solving with the factors of a nearby matrix."""

import numpy as np
import pytest

from ncmodel.linalg.refine import refined


def system(values):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values), len(values))))[0]
    return Q * values @ Q.T, Q


def solved(matrix, right, shift, allowed):
    inverse = np.linalg.inv(matrix + shift * np.eye(len(right)))
    solution, size = refined(matrix.__matmul__, inverse.__matmul__, right, np.full(len(right), allowed))
    assert size == pytest.approx(np.linalg.norm(right - matrix @ solution) / allowed, rel=1e-2, abs=1e-2)
    return solution, size


def test_directions_that_regularisation_swamps_are_recovered():
    """Plain refinement would gain 1% a step along the first."""
    matrix, Q = system([1e-6, 2e-5, *np.linspace(1, 3, 9), *np.linspace(-3, -1, 9)])
    solution, size = solved(matrix, Q.sum(axis=1), 1e-4, 1e-7)
    assert size <= 1 and np.allclose(solution, np.linalg.solve(matrix, Q.sum(axis=1)), rtol=1e-5)


def test_exact_factors_are_used_once():
    calls, diagonal = [], np.array([1.0, -2, 4])
    found = refined(diagonal.__mul__, lambda v: calls.append(v) or v / diagonal, np.ones(3), np.full(3, 1e-9))
    assert len(calls) == 1 and np.array_equal(found[0], 1 / diagonal) and found[1] == 0


def test_equations_with_no_solution_report_their_residual():
    solution, size = solved(np.diag([0.0, 1, 2, 3]), np.ones(4), 1e-6, 1e-3)
    assert size == pytest.approx(1e3, rel=1e-2) and np.linalg.norm(solution) < 1e7


def test_factors_that_give_no_numbers_have_an_infinite_residual():
    assert refined(lambda v: v, lambda v: np.nan * v, np.ones(2), np.ones(2))[1] == np.inf
