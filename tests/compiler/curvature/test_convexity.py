"""What is proved convex, what never is, and what sampling refutes."""

import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from tests.compiler.curvature.sampling import box, resolved, split

rng = np.random.default_rng(0)
A, B = rng.standard_normal((12, 4)), rng.standard_normal((4, 4))
t, s, x, y = nc.Variable(name="t"), nc.Variable(name="s"), nc.Variable(4, "x"), nc.Variable(4, "y")
X, Z, p, q = nc.Variable((4, 3)), nc.Variable((4, 4), symmetric=True), nc.Variable(), nc.Variable()
NAMES = vars(nc) | globals() | {"ss": nc.sum_squares, "I": np.eye(4)}
DOMAIN = box((p, 0, np.inf), (q, 0, np.inf))

CONVEX = [
    "x[0]**2 + x[1]**2 - x[0] * x[1]", "t**2 + s**2 - 2 * t * s", "ss(A @ x) - ss(A[:3] @ x)",
    "ss(x) - x[0]**2", "x**2 + y**2 - x * y", "trace(X.T @ B @ B.T @ X)", "quad_form(x, A[:2].T @ A[:2])",
    "(x - y) @ (x - y + 1)", "ss(A @ x - 1) + sum(mcp(x, 1, 30))", "ss(x) + sum(log1p(abs(x)))",
    "ss(x) + sum(sin(x))", "sqrt(1 + x**2)", "log(1 + exp(x))", "x * log(x)", "x @ log(x)", "log(cosh(x))",
    "log(sum(exp(x)))", "sqrt(1 + ss(x))", "t * log(t) + (1 - t) * log(1 - t)",
    "-log(sigmoid(x)) - log(1 - 1 / (1 + exp(-x)))", "exp(t) - t**3 / 9", "p**-1", "p**3", "t**1.5",
    "inv_pos(sqrt(t))", "t**2 / p", "-sqrt(p * q)", "-(p**0.3) * q**0.7", "1 / (p * q)", "-log(1 - t**2)",
    "-log_det(Z) + trace(Z @ Z)", "sum(sigma(X)**3)", "sum_largest(eigenvalues(Z), 2)",
    "log_sum_exp(eigenvalues(Z))", "lambda_max(Z) - lambda_min(Z)", "sqrt(quad_form(x, A.T @ A))", "2**x",
    "max(hstack([t**2 + s**2 - t * s, t * log(t)]))", "exp(t**2 + s**2 + t * s)", "norm(x)**3",
    "x**4 - x**3 + x**2", "max_over(y, y @ exp(x) - ss(y), [y >= 0, y <= 1])",
    "hstack([x**2, -sqrt(x)])[::2]", "x * exp(x) + 2 * exp(-x)", "sum(sqrt(1 + x**2) + x * log(x))",
    "ss(pos(norm(x) - 1))", "(t - 1)**2 + (t * p)**0 + huber(x)",
]  # fmt: skip
NOT_CONVEX = [
    "t**-1", "t**-2", "1 / t**2", "-log(t**2)", "-log(ss(x))", "t**3", "t * s", "(t**2 - 1)**1.5",
    "(t**2 - 1)**2", "1 / abs(t)", "inv_pos(t**2)", "tan(t)**2", "sqrt(abs(t))",
    "t**2 + s**2 - 2.000001 * t * s", "-sqrt(t * s)", "1e12 * t**2 - 1e-9 * s**2",
    "quad_form(x, np.diag([1e12, 1, 1, -1e-9]))", "ss(A @ x) + sum(mcp(x, 1, 0.01))",
    "hstack([2 * t**2, -t**2])", "x**2 - 1e-9 * y**2", "sum(sqrt(sigma(X)))", "sigma(X)[1]",
    "eigenvalues(Z)", "np.arange(3) @ sigma(X)", "lambda_min(Z)",
    "max_over(y, y @ exp(x), [y >= -1, y <= 1])", "t**2 / s", "ss(X @ X.T - I)", "log(1 + t**2)",
    "p**0.6 * q**0.6", "-(p**0.6) * q**0.6", "smooth(sin(t), m=0)", "t**2 + exp(-((t - 300) * 50)**2)",
    "(t**4)**0.125", "log(exp(t) - 1)", "sqrt(t**2 - 1)", "kl_div(t, s**2)",
]  # fmt: skip


@pytest.mark.parametrize("formula", CONVEX)
def test_proved(formula):
    assert curvature.is_convex(resolved(eval(formula, NAMES)), DOMAIN)


@pytest.mark.parametrize("formula", NOT_CONVEX)
def test_never_claimed(formula):
    assert not curvature.is_convex(resolved(eval(formula, NAMES)), DOMAIN)


def test_a_split_penalty_is_proved_too():
    assert curvature.is_convex(split(nc.sum_squares(x) + nc.sum(nc.log1p(abs(x)))), Domain())
    assert not curvature.is_convex(split(nc.sum_squares(x) + nc.sum(nc.log1p(2 * abs(x)))), Domain())


STEPS = [
    "exp({})", "log({})", "sqrt({})", "square({})", "abs({})", "pos({})", "neg({})", "entr({})",
    "inv_pos({})", "logistic({})", "huber({})", "log1p({})", "power({}, 4)", "-{}", "-{}", "({} + {})",
    "({} - {})", "({} + 1)", "maximum({}, {})", "minimum({}, {})", "(abs(B) @ {})", "(B @ {})", "{}[::-1]",
    "cumsum({})", "kl_div({}, {})",
    *(f"({name} * ones)" for name in (
        "norm({})", "norm1({})", "norm_inf({})", "norm({}, 3)", "max({})", "min({})", "sum_squares({})",
        "sum({})", "log_sum_exp({})", "sum_largest({}, 2)", "quad_over_lin({}, sum({}))", "quad_form({}, G)",
        "tv({})",
    )),
]  # fmt: skip


def random_formula(rng, depth):
    if not depth:
        return str(rng.choice(["x", "u"]))
    step = str(rng.choice(STEPS)).replace("abs(B)", "C")
    return step.format(
        *(
            f"({random_formula(rng, rng.integers(depth))})" if k else f"({random_formula(rng, depth - 1)})"
            for k in range(step.count("{}"))
        )
    )


def test_whatever_cvxpy_accepts():
    rng, u, accepted = np.random.default_rng(1), nc.Variable(4), 0
    data = {"B": B, "C": abs(B), "G": A.T @ A, "ones": np.ones(4)}
    theirs = vars(cp) | data | {"x": cp.Variable(4), "u": cp.Variable(4, nonneg=True)}
    for _ in range(500):
        formula = random_formula(rng, rng.integers(2, 5))
        peer = eval(formula, theirs)
        for sign in [1] * peer.is_convex() + [-1] * peer.is_concave():
            ours = resolved(sign * eval(formula, vars(nc) | data | {"x": x, "u": u}))
            assert curvature.is_convex(ours, box((u, 0, np.inf))), (sign, formula)
            accepted += 1
    assert accepted > 150


@pytest.mark.parametrize("shift", [0.0, 1e-6])
def test_a_large_sparse_quadratic_is_factored(shift):
    n, v = 3000, nc.Variable(3000)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    expr = nc.quad_form(v, second.T @ second - shift * sp.eye_array(n))
    assert curvature.is_convex(resolved(expr), Domain()) == (shift == 0)


@pytest.mark.parametrize("factor", [1.0, 1.001])
def test_a_large_quadratic_of_several_variables_is_assembled(factor):
    u, v = nc.Variable(5000), nc.Variable(5001)
    expr = nc.sum_squares(u) + nc.sum_squares(nc.diff(v)) - 2 * factor * (u @ nc.diff(v))
    assert curvature.is_convex(resolved(expr), Domain()) == (factor == 1)


def test_proofs_do_not_import_sympy():
    script = (
        "import sys, ncmodel as nc; from ncmodel.compiler import curvature; "
        "from ncmodel.compiler.model import domain; x = nc.Variable(); "
        "assert curvature.is_convex(x * nc.log(x), domain.Domain()) and 'sympy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_deep_graphs_need_no_recursion():
    expr = t**2
    for _ in range(2000):
        expr = nc.maximum(0.5 * expr, s)
    assert curvature.is_convex(resolved(expr), Domain())


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("B @ Z + Z @ B.T", True), ("((A @ Z).T @ (A @ Z) + Z) / 2 - I", True), ("X @ X.T", True),
     ("Z @ Z", True), ("X.T @ (A.T @ A) @ X", True), ("X.T @ A.T @ A @ X", True), ("outer(x, x)", True),
     ("exp(t) * I", True), ("diag(x**2)", True), ("B.T @ diag(exp(x)) @ B", True), ("-(X @ X.T)", False),
     ("X.T @ (B + B.T) @ X", False), ("Z**2", False), ("outer(x, y) + outer(y, x)", False),
     ("Z @ Z @ Z @ Z", False), ("-exp(t) * I", False)],
)  # fmt: skip
def test_matrix_convexity(formula, expected):
    assert curvature.is_matrix_convex(resolved(eval(formula, NAMES)), Domain()) == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("y @ sin(x) - ss(y)", "proved"), ("-p * ss(y)", "proved"), ("sum(log(exp(x) + y))", "proved"),
     ("-sum(log1p(p / (1 + y)))", "proved"), ("ss(y - x)", "refuted"), ("t * ss(y)", "refuted"),
     ("1e-3 * y[0] * y[1] - ss(y[2:])", "refuted"), ("-ss(y) * (sin(t)**2 + cos(t)**2 - 1)", "unknown")],
)  # fmt: skip
def test_concavity_in_y(formula, expected):
    domain = Domain(DOMAIN.boxes | box((y, 0, 1)).boxes)
    assert curvature.concavity_in(resolved(eval(formula, NAMES)), y, domain) == expected


@pytest.mark.parametrize(
    "formula",
    ["sum(mcp(x, 1, 3))", "-norm1(x)", "log(t)", "ss(x) - 2.1 * x[0] * x[1]", "sqrt(abs(x))", "log_det(Z)"],
)
def test_sampling_refutes(formula):
    assert curvature.refute_convexity(resolved(eval(formula, NAMES)), Domain())


@pytest.mark.parametrize(
    ("formula", "culprit"),
    [("smooth(ss(x) + 5 * t**2, M=3)", r"t\*\*2"), ("smooth(sum(log1p(x**2)), m=0.1)", "m=0.1"),
     ("smooth(ss(A @ x), M=1.9 * np.linalg.norm(A, 2)**2)", "Declare M="), ("smooth(t**4, M=100)", "Raise M"),
     ("smooth(sin(x), m=0.5)", "down")],
)  # fmt: skip
def test_a_false_declared_bound_is_refused(formula, culprit):
    with pytest.raises(nc.CurvatureError, match=culprit):
        curvature.check_declared(resolved(eval(formula, NAMES)), Domain())


def test_a_true_declared_bound_stands():
    norm = np.linalg.norm(A, 2) ** 2
    for expr, domain in [
        (nc.smooth(nc.sum_squares(A @ x - 1e6), m=0, M=2 * norm), Domain()),
        (nc.smooth(nc.sum(nc.log1p(x**2)), m=0.25, M=2), Domain()),
        (nc.smooth(t**4 - 3 * t**2, m=6, M=42), box((t, 0, 2))),
        (nc.smooth(nc.sum(x) ** 2, M=0), Domain(project=lambda point: {x: point[x] - point[x].mean()})),
    ]:
        assert curvature.check_declared(resolved(expr), domain) is None


@pytest.mark.parametrize("scattered", [False, True])
def test_a_large_sparse_hessian_is_formed_only_if_it_stays_sparse(scattered):
    n, rng = 40_000, np.random.default_rng(0)
    columns = rng.integers(n, size=(n, 10)) if scattered else (np.arange(n)[:, None] + np.arange(3)) % n
    columns = rng.permutation(n)[columns]
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    matrix = sp.csr_array((rng.uniform(-0.6, 0.6, columns.size), columns.ravel(), starts), shape=(n, n))
    w = nc.Variable(n)
    tracemalloc.start()
    proved = curvature.is_convex(resolved(nc.sum(nc.log1p((matrix @ w) ** 2)) + nc.sum_squares(w)), Domain())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert proved != scattered and peak < 60e6
