"""Rounding never proves convexity, and a singular convex model is still proved convex."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc


def is_convex(objective):
    return nc.Problem(nc.minimize(objective)).compile().convex


def test_a_large_square_does_not_hide_a_small_one():
    """The least value is -400, at (1e5, -1e5)."""
    x = nc.Variable(2, bounds=(-1e5, 1e5))
    assert not is_convex(1e8 * (x[0] + x[1]) ** 2 - 1e-8 * (x[0] - x[1]) ** 2)


@pytest.mark.parametrize(("n", "small"), [(2, 1e-7), (3, 1e-20), (8, 1e-9), (40, 1e-9), (150, 1e-7)])
def test_a_concave_term_in_the_null_space_of_a_convex_one(n, small):
    rng = np.random.default_rng(n)
    A, v, x = rng.standard_normal((n - 1, n)), rng.standard_normal(n), nc.Variable(n)
    for matrix in (A, sp.csr_array(A), aslinearoperator(A)):
        large = 1e8 * nc.sum_squares(nc.matmul(matrix, x))
        for concave in (nc.sum_squares(x), (v @ x) ** 2, (v @ x) * (2 * v @ x), nc.sum(nc.cos(x))):
            assert not is_convex(large - small * concave)
    assert not is_convex(np.r_[np.full(n - 1, 1e8), -small] @ (np.vstack([A, v]) @ x) ** 2)


def test_terms_that_cancel():
    x, y = nc.Variable(), nc.Variable()
    assert not is_convex(1e8 * (x**2 + y**2 + 2 * x * y) - 1e-9 * (x - y) ** 2)
    assert not is_convex(1e8 * x**2 - 1e-9 * x**2 - 1e8 * x**2)
    assert not is_convex(x**2 + y**2 - np.nextafter(2, 3) * x * y)


def test_the_last_digit_of_a_matrix_counts_where_the_box_makes_it_matter():
    beside = np.nextafter(1e8, 2e8)
    for form in (nc.quad_form, lambda x, P: nc.sum(x * (P @ x)), lambda x, P: nc.pos(x @ P @ x + 1e3)):
        x = nc.Variable(2, bounds=(-1e5, 1e5))
        assert not is_convex(form(x, np.array([[1e8, beside], [beside, 1e8]])))
        assert is_convex(form(x, np.full((2, 2), 1e8)))
        assert is_convex(form(x, np.array([[beside, 1e8], [1e8, 2e8]])))


SINGULAR = [
    "x[0]**2 + x[1]**2 - 2 * x[0] * x[1]",
    "0.1 * (x[0]**2 + x[1]**2 - 2 * x[0] * x[1])",
    "3 * (x[0] + x[1])**2 - (2 * x[0] + 2 * x[1])**2 / 2",
    "nc.sum(x[1:]**2 + x[:-1]**2 - 2 * x[1:] * x[:-1])",
    "n * nc.sum_squares(x) - nc.sum(x)**2",
    "z[0]**2 + z[1]**2 - z[0] * z[1] + nc.sum_squares(A @ x)",
    "z[0]**2 + z[1]**2 - z[0] * z[1] + nc.sum_squares(A @ x - z[0])",
    "z[0]**2 + z[1]**2 - z[0] * z[1] + nc.quad_form(x, A.T @ A)",
    "nc.quad_form(x, A.T @ A)",
    "nc.quad_form(x, np.cov(A.T))",
    "nc.sum(x * (A.T @ A @ x))",
    "x @ A.T @ A @ x",
    "nc.trace(X.T @ (A.T @ A) @ X)",
    "nc.sum_squares(S) - S[0, 0] * S[1, 1]",
    "nc.trace(S @ S)",
]


@pytest.mark.parametrize("formula", SINGULAR)
@pytest.mark.parametrize(("n", "bounds"), [(5, None), (40, (-100, 100))])
def test_singular_and_convex(formula, n, bounds):
    A = np.random.default_rng(0).standard_normal((3, n))
    x, z, X = (nc.Variable(shape, bounds=bounds) for shape in (n, 2, (n, 2)))
    S = nc.Variable((3, 3), symmetric=True)
    assert is_convex(eval(formula, globals(), {"A": A, "n": n, "x": x, "z": z, "X": X, "S": S}))
