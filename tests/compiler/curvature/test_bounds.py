"""Bounds are never below the truth, and within 10% of it where that is promised."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc
from ncmodel.compiler.curvature import bound, map_bounds, saddle_bounds, slope_signs, value_range
from ncmodel.compiler.model.domain import Domain
from ncmodel.expressions.tape import Tape
from tests.compiler.curvature.sampling import Samples, box, resolved, split

INF, ss = np.inf, nc.sum_squares
rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
A2 = np.linalg.norm(A, 2) ** 2


def assert_tight(found, m, M, slack=0.1, error=1e-9):
    for value, truth in ((found.m, m), (found.M, M)):
        assert truth * (1 - error) <= value <= truth * (1 + slack) + 1e-4 * min(max(m, M), 1.0) * (truth > 0)


def extremes(hessian):
    values = np.linalg.eigvalsh(hessian)
    return max(-values[..., 0].min(), 0.0), max(values[..., -1].max(), 0.0)


def test_quadratics_merge_before_they_are_bounded():
    x = nc.Variable(2)
    assert bound(resolved(1e6 / 2 * ss(x) - (1e6 + 1) / 2 * ss(x)), Domain()) == (1, 0, "proved")
    found = bound(resolved(nc.quad_form(x, np.array([[1, 0], [-4, 1]]))), Domain())
    assert_tight(found, 2, 6, 1e-12)
    assert found.basis == "computed"
    assert_tight(bound(resolved(x[0] ** 2 + x[1] ** 2 - 2 * x[0] * x[1]), Domain()), 0, 4, 1e-12)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, lambda C: nc.Constant(aslinearoperator(C))])
@pytest.mark.parametrize("n", [40, 400])
def test_indefinite_quadratic_with_far_apart_ends(n, wrap):
    C, B, x = 100 * rng.standard_normal((10, n)), rng.standard_normal((60, n)), nc.Variable(n)
    found = bound(resolved(ss(wrap(C) @ x - 1) / 2 - ss(wrap(B) @ x) / 2), Domain())
    assert_tight(found, *extremes(C.T @ C - B.T @ B), 0.01)


def test_a_symmetric_variable_moves_only_symmetrically():
    Z = nc.Variable((2, 2), symmetric=True)
    assert_tight(bound(resolved(Z[0, 1] ** 2), Domain()), 0, 1, 1e-9)
    assert bound(resolved(Z[0, 1] * Z[1, 0]), Domain()).m == 0


def test_a_matrix_product_stays_an_operator():
    C, Z = np.eye(300) + 1 / 300, nc.Variable((300, 300), symmetric=True)
    assert_tight(bound(resolved(ss(C @ Z - C)), Domain()), 0, 8, 1e-3)


def test_sampled_entries_of_a_huge_matrix_need_nothing_of_its_size():
    X = nc.Variable((100_000, 50_000))
    rows, columns, s = np.array([0, 5, 5, 99_999]), np.array([1, 7, 7, 3]), nc.sigma(X)
    expr = split(ss(X[rows, columns] - 1) / 2 + nc.sum(nc.log1p(2 * s) - 2 * s))
    tracemalloc.start()
    found = bound(expr, Domain(radii={X: 100.0}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_tight(found, 4, 2, 1e-9)
    assert peak < 20e6


CHAINS = [
    "t * log(cosh(t))",
    "log(1 + t**2)", "t**2 / (1 + t**2)", "1 - exp(-t**2)", "t**2 * exp(-t**2)", "1 - tanh(t)", "atan(t)**2",
    "log(1 + exp(t))", "exp(t) / (1 + exp(t))", "t / (1 + exp(-t))", "sqrt(1 + t**2)", "log(cosh(t))",
    "t * erf(t)", "10 * log(1 + log(1 + exp(t)) / 10)", "sin(t) + cos(t)", "sin(t) * cos(3 * t)",
    "exp(sin(t))", "sin(t)**2", "(1 + t**2)**0.25", "1 / (t**2 - 2 * t + 2)", "log(exp(t) + exp(-2 * t))",
    "t**2 / sqrt(1 + t**4)", "log(1 + (t - 1)**2) + log(1 + (t + 1)**2)", "(1 - 1 / (1 + exp(-t)))**2",
    "log(1 + (30 * t)**4)", "t * tanh(log(1 + exp(t)))", "sin(t) / (1 + t**2)", "t**3 / (1 + t**2)",
    "exp(-t**2) * cos(5 * t)",
]  # fmt: skip


def second_derivatives(formula, points):
    t = sympy.Symbol("t")
    return sympy.lambdify(t, sympy.sympify(formula).diff(t, 2), ["scipy", "numpy"])(points)


@pytest.mark.parametrize("formula", CHAINS)
def test_chain_of_an_affine_map(formula):
    x, points = nc.Variable(8), np.sinh(np.linspace(-4, 4, 200_001))
    second = second_derivatives(formula, points)
    m, M = np.round([max(-second.min(), 0), second.max()], 9) * A2
    found = bound(resolved(nc.sum(eval(formula, vars(nc) | {"t": A @ x - b}))), Domain())
    assert_tight(found, m, M, error=1e-6)


@pytest.mark.parametrize(
    ("formula", "lo", "hi"),
    [("t**4 - 3 * t**2", 0, 2), ("t**4 - t**3", -1, 2), ("(t - 1)**5 - t**4 + t**3", -1, 3),
     ("t * log(t)", 0.1, 5), ("t**2 * exp(-t)", 0, 20), ("sin(t**2)", -3, 2),
     ("tan(t) - asin(t)", -0.9, 0.5), ("t**t", 0.5, 2)],
)  # fmt: skip
def test_chain_on_an_interval(formula, lo, hi):
    x, second = nc.Variable(3), second_derivatives(formula, np.linspace(lo, hi, 100_001))
    found = bound(resolved(nc.sum(eval(formula, vars(nc) | {"t": x}))), box((x, lo, hi)))
    assert_tight(found, max(-second.min(), 0), second.max(), 0.01)
    assert found.basis == "proved"


def test_array_constants_and_weights_stay_with_their_entries():
    x, scales, weights = nc.Variable(8), rng.uniform(0.5, 3, 30), rng.uniform(0, 2, 30)
    largest = np.linalg.eigvalsh(A.T @ ((weights / scales)[:, None] * A))[-1]
    assert_tight(
        bound(resolved(weights @ nc.log(scales + (A @ x) ** 2)), Domain()), largest / 4, 2 * largest, 0.01
    )


@pytest.mark.parametrize(
    ("formula", "lo", "hi"),
    [("100 * (y - x**2)**2 + (1 - x)**2", -2, 2), ("(x**2 + y - 11)**2 + (x + y**2 - 7)**2", -5, 5),
     ("x * y * z", 0, 1), ("x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2", -1, 1), ("x / y", 1, 2),
     ("(x + y)**4 - (x - y)**4 + z**3 * x", -1, 2), ("sin(x) * exp(y)", -1, 1)],
)  # fmt: skip
def test_several_variables_on_a_box(formula, lo, hi):
    symbols, v = sympy.symbols("x y z"), nc.Variable(3)
    grid = np.meshgrid(*[np.linspace(lo, hi, 21)] * 3)
    entries = [
        sympy.lambdify(symbols, h)(*grid) + 0 * grid[0]
        for h in sympy.hessian(sympy.sympify(formula), symbols)
    ]
    found = bound(resolved(eval(formula, vars(nc) | dict(zip("xyz", v, strict=True)))), box((v, lo, hi)))
    assert_tight(found, *extremes(np.stack(entries, -1).reshape(-1, 3, 3)))


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_signs_of_a_matrix_above_a_chain_do_not_cancel(wrap):
    x, mixing = nc.Variable(300), wrap(np.eye(300) - np.eye(300, k=1))
    for expr in (nc.log_sum_exp(mixing @ nc.sin(x)), nc.log_sum_exp(nc.sin(x) @ mixing)):
        m, M, _ = bound(resolved(expr), Domain())
        Samples(resolved(expr), Domain(), rng).check_hessian(m, M, count=1)
        assert 1 <= m < INF


def test_polynomials_of_many_variables():
    x, y = nc.Variable(200), nc.Variable(200)
    domain = box((x, -1, 1), (y, -1, 1))
    assert_tight(bound(resolved(nc.sum(x**2 * y**2)), domain), 2, 6)
    assert_tight(bound(resolved((ss(x) - 1) ** 2), domain), 4, 12 * 200 - 4)
    assert_tight(bound(resolved(ss(x[1:] - x[:-1] ** 2)), domain), 4, 26)


def test_penalties_less_their_kinks():
    x, X = nc.Variable(5), nc.Variable((4, 3))
    for expr, m, M in [
        (nc.sum(nc.mcp(x, 2, 3) - 2 * abs(x)), 1 / 3, 0),
        (nc.sum(nc.scad(x, 2, 5) - 2 * abs(x)), 1 / 4, 0),
        (nc.sum(nc.log1p(abs(x) / 0.5) - 2 * abs(x)), 4, 0),
        (nc.log1p(nc.norm(x)) - nc.norm(x), 1, 0),
        (ss(nc.pos(x)) + x @ abs(x), 2, 4),
        (1 - nc.exp(-ss(nc.sigma(X)) / 2), 2 * np.exp(-1.5), 1),
    ]:
        assert_tight(bound(split(expr), Domain()), m, M, 0.01)


def test_log_sum_exp_and_log_det():
    x, Z = nc.Variable(8), nc.Variable((3, 3), symmetric=True)
    assert_tight(bound(resolved(nc.log(nc.sum(nc.exp(A @ x)))), Domain()), 0, A2 / 2, 1e-9)
    assert_tight(bound(resolved(nc.log_det(Z + 0.5 * np.eye(3))), Domain(spectra={Z: (0, INF)})), 4, 0, 1e-9)


@pytest.mark.parametrize(
    "formula", ["log(t) + 0.01 / t", "t**-2", "t**4", "tan(t)", "sin(t**2)", "log(t**2)"]
)
def test_no_finite_pair_is_claimed(formula):
    found = bound(resolved(eval(formula, vars(nc) | {"t": nc.Variable()})), Domain())
    assert found.M == INF and found.basis == "none"


def test_declared_bounds_are_used_and_completed():
    x = nc.Variable(2)
    found = bound(resolved(2 * nc.smooth(nc.sum(nc.sin(x)), m=3) + ss(x)), Domain())
    assert found == (pytest.approx(4), pytest.approx(4), "declared")


def test_affine_map():
    x = nc.Variable(8)
    found = map_bounds(resolved(A @ x), Domain(radii={x: 2.0}))
    assert (found.size, found.slope, found.bend) == pytest.approx((2 * A2**0.5, A2**0.5, 0))


def test_a_maximum_curves_as_its_worst_piece():
    x, simplex = nc.Variable(8), (1.0, 1.0, 1.0, True)
    pieces = nc.hstack([3 * ss(x) - x[0], -ss(A @ x), x[0] * x[1]])
    assert_tight(map_bounds(resolved(pieces), Domain(), simplex), 2 * A2, 6, 1e-9)
    longest = (A * A).sum(axis=1).max()
    found = map_bounds(resolved(nc.log1p((A @ x - b) ** 2)), Domain(), simplex)
    assert_tight(found, longest / 4, 2 * longest, 0.01)
    assert found.slope == pytest.approx(A2**0.5, rel=0.01)


def test_a_quadratic_matrix_map_on_a_ball():
    Z = nc.Variable((8, 8), symmetric=True)
    expr, domain = resolved((A @ Z).T @ (A @ Z)), Domain(radii={Z: 1.0})
    found = map_bounds(expr, domain)
    assert (found.size, found.slope, found.bend) == pytest.approx((A2, 2 * A2, 2 * A2), rel=0.01)
    Samples(expr, domain, rng).check_map(found)


def test_saddle_bounds_hold_at_sampled_points():
    X, y, gains = nc.Variable((3, 2)), nc.Variable(2), rng.random((3, 3))
    phi = resolved(-nc.sum(nc.log1p(X / (0.5 + y + gains @ X))))
    found, tape = saddle_bounds(phi, y, box((X, 0, 2), (y, 0, 1))), Tape([phi], [X, y])
    assert max(found.m, found.M, found.slope, found.concavity) < 100

    def gradient(point):
        parts = tape([point[:6].reshape(3, 2), point[6:]]).pullback([np.ones(())])
        return np.concatenate([part.ravel() for part in parts])

    for point in rng.random((20, 8)) ** 6:
        hessian = np.array([gradient(point + 1e-7 * unit) - gradient(point) for unit in np.eye(8)]) / 1e-7
        m, M = extremes(hessian[:6, :6])
        assert m <= found.m and M <= found.M
        assert np.linalg.norm(hessian[:6, 6:], 2) <= found.slope
        assert np.linalg.norm(hessian[6:, 6:], 2) <= found.concavity


def test_value_range():
    x = nc.Variable(2)
    for expr, domain, ends in [
        (1 - x**2, box((x, -1, 1)), (0, 1)),
        (x / (1 + x**2), Domain(), (-0.5, 0.5)),
        (np.array([3.0, -4.0]) @ x, Domain(radii={x: 2.0}), (-10, 10)),
        (nc.norm(x), box((x, [3, 4], INF)), (5, INF)),
    ]:
        assert value_range(resolved(expr), domain) == pytest.approx(ends, rel=2e-3, abs=0)


def test_slope_signs():
    x, t = nc.Variable(2), nc.Variable()
    for expr, lo, hi, k, expected in [
        (nc.norm(x), 0, INF, 0, 1), (nc.norm(x), -1, INF, 0, 0), (nc.norm_inf(x), -INF, 0, 0, -1),
        (abs(x), [0, -2], [1, -1], 0, 2), (nc.max(x), -INF, INF, 0, 1), (ss(x), 0, 1, 0, 1),
        (np.array([1.0, -1.0]) @ x, -INF, INF, 1, 2), (-np.ones((2, 2)) @ x, -INF, INF, 1, -1),
        (nc.quad_over_lin(x, t), 0, 1, 1, -1), (nc.log_sum_exp(x), -INF, INF, 0, 1), (x**-1, -1, 1, 0, 0),
        (x**-1, 0, 1, 0, -1), (nc.sin(x), 2, 4, 0, -1), (0.5**x, -INF, INF, 1, -1), (nc.prod(x), 0, 1, 0, 1),
    ]:  # fmt: skip
        node = resolved(expr)
        assert slope_signs(node, box((x, lo, hi)))(node, k) == expected, str(expr)
