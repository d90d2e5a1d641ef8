"""Inverses, determinants and special functions: hard points, bounds, other spellings, and models."""

import warnings

import cvxpy as cp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

import ncmodel as nc
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.interval import Interval
from ncmodel.expressions.tape import Tape
from tests.compiler.curvature.sampling import Samples, box, resolved
from tests.expressions.samples import check_formula
from tests.expressions.second_order import check_hessian_product


@pytest.mark.parametrize("formula", ["inv(S)", "solve(S, Y)", "solve(S, x)", "det(S)", "slogdet(S)[1]"])
def test_stacks_of_matrices(formula):
    built = check_formula("np.linalg." + formula.replace("S", "T[:, :, :3] + np.eye(3)"))
    check_hessian_product(built, variables_of([built]), np.random.default_rng(0))


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_det_has_its_derivatives_at_a_singular_matrix(rank):
    rng = np.random.default_rng(rank)
    at = rng.integers(-2, 3, (4, rank)) @ rng.integers(-2, 3, (rank, 4)) + 0.0
    X = nc.Variable((4, 4), value=at)
    minors = [[np.linalg.det(np.delete(np.delete(at, i, 0), j, 1)) for j in range(4)] for i in range(4)]
    gradient = Tape([nc.det(X)], [X])([at]).pullback([np.ones(())])[0]
    np.testing.assert_allclose(gradient, minors * (-1.0) ** np.add.outer(range(4), range(4)), atol=1e-10)
    check_hessian_product(nc.det(X), [X], rng)


@pytest.mark.parametrize(
    ("atom", "exact", "points"),
    [
        (nc.log_normcdf, lambda t: mpmath.log(mpmath.ncdf(t)), [-1e6, -101, -99, -30, -3, 0, 2, 9]),
        (nc.normcdf, mpmath.ncdf, [-30, -1, 0.5, 8]),
        (nc.loggamma, mpmath.loggamma, [1e-8, 0.3, 1.4616, 3, 1e9]),
    ],
)
def test_special_functions_far_out(atom, exact, points):
    t = np.array(points, float)
    node = atom(nc.Variable(t.size))
    value = node.evaluate(t)
    with np.errstate(all="ignore"), mpmath.workdps(60):
        jet, wide = node.jet(Interval(t, t)), node.jet(Interval(t.min(), np.inf))
        for order, found in enumerate((value, node.slope(t, value), node.bend(t, value))):
            expected = np.array([float(mpmath.diff(exact, mpmath.mpf(point), order)) for point in t])
            np.testing.assert_allclose(found, expected, rtol=1e-10)
            for bounds in (jet[order], wide[order]):
                assert np.all((bounds.lo <= expected) & (expected <= bounds.hi))


def test_probit_loss_has_curvature_one():
    x = nc.Variable(3)
    m, M, _ = curvature.bound(resolved(-nc.sum(nc.log_normcdf(x))), box())
    assert m == 0 and M == pytest.approx(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, x: nc.tr_inv(X),
        lambda X, x: nc.matrix_frac(x, X),
        lambda X, x: nc.inv(X)[0, 1],
        lambda X, x: nc.sum_squares(nc.solve(X, x)),
        lambda X, x: nc.det(X),
        lambda X, x: nc.log_abs_det(X),
    ],
)
def test_bounded_eigenvalues_give_sound_bounds(build):
    X, x = nc.Variable((3, 3), symmetric=True), nc.Variable(3)
    domain, total = Domain(radii={x: 2.0}, spectra={X: (0.5, 2.0)}), resolved(build(X, x))
    with np.errstate(all="ignore"):
        m, M, _ = curvature.bound(total, domain)
        samples = Samples(total, domain, np.random.default_rng(0))
        samples.check_range()
        assert max(m, M) < np.inf and samples.check_bound(m, M, count=60) > 10


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("scipy.linalg.inv(X)", r"numpy.linalg.inv\(X\)"),
        ("scipy.linalg.det(X)", r"numpy.linalg.det\(X\)"),
        ("scipy.linalg.solve(X, np.ones(2))", r"numpy.linalg.solve"),
        ("scipy.stats.norm.cdf(X[0, 0])", "use normcdf"),
        ("scipy.stats.norm(1, 2).logcdf(X)", "use log_normcdf"),
        ("scipy.stats.norm.logpdf(1.0, X[0])", "formula"),
    ],
)
def test_scipy_functions_that_need_numbers_name_the_atom(formula, words):
    with pytest.raises(nc.UsageError, match=words):
        eval(formula, {"np": np, "scipy": scipy, "X": nc.Variable((2, 2))})


def test_singular_or_indefinite_data_is_named():
    x = nc.Variable(2)
    with pytest.raises(nc.DomainError, match="inv.* is undefined"):
        nc.Problem(nc.minimize(nc.sum_squares(nc.solve(np.ones((2, 2)), x)))).solve()
    with pytest.raises(nc.DomainError, match="positive definite"):
        nc.Problem(nc.minimize(nc.matrix_frac(x, np.diag([1.0, -1.0])))).solve()


def test_gamma_poisson():
    rng = np.random.default_rng(16)
    exposure = rng.uniform(0.05, 1, 80)
    counts = rng.poisson(exposure * rng.gamma(0.4, 20, 80))
    a, b = nc.Variable(nonneg=True, value=1.0), nc.Variable(nonneg=True, value=1.0)
    terms = a * nc.log(b) + nc.loggamma(a + counts) - nc.loggamma(a) - (a + counts) * nc.log(b + exposure)
    problem = nc.Problem(nc.Maximize(nc.sum(terms)))
    assert problem.solve() == pytest.approx(470.575391, rel=1e-6) and problem.result.converged


def test_probit_regression():
    rng = np.random.default_rng(1)
    A = rng.standard_normal((80, 3))
    A *= np.sign(A @ [1.0, -2.0, 0.5] + rng.standard_normal(80))[:, None]
    w = nc.Variable(3)
    problem = nc.Problem(nc.Maximize(np.sum(scipy.special.log_ndtr(A @ w))))
    best = scipy.optimize.minimize(lambda w: -scipy.stats.norm.logcdf(A @ w).sum(), np.zeros(3))
    assert problem.solve() == pytest.approx(-best.fun, rel=1e-7) and problem.status == "optimal"


def test_gaussian_mixture():
    rng = np.random.default_rng(18)
    data = np.vstack(
        [rng.standard_normal((60, 2)) * [1, 0.5] - 2, rng.standard_normal((90, 2)) * [0.6, 1.2] + 2]
    )
    share, terms = nc.Variable(2, value=[0.5, 0.5]), []
    for k in range(2):
        m, S = nc.Variable(2, value=data[-k]), nc.Variable((2, 2), PSD=True, value=np.eye(2))
        distance = np.sum((data - m) @ np.linalg.inv(S) * (data - m), axis=1)
        terms.append(np.log(share[k]) - 0.5 * nc.log_det(S) - 0.5 * distance)
    problem = nc.Problem(nc.Maximize(nc.sum(nc.log_sum_exp(nc.vstack(terms), axis=0))), [nc.sum(share) == 1])
    assert problem.solve() == pytest.approx(-183.580127, rel=1e-5) and problem.result.converged


def test_trace_of_inverse():
    x = nc.Variable(3)
    problem = nc.Problem(nc.Minimize(nc.tr_inv(nc.diag(x))), [x >= 0, nc.sum(x) == 1])
    assert problem.solve() == pytest.approx(9, rel=1e-5) and problem.status == "optimal"


@pytest.mark.parametrize(
    ("ours", "theirs", "status"),
    [
        (nc.tr_inv, cp.tr_inv, "optimal"),
        (lambda M: nc.matrix_frac(np.ones(3), M), lambda M: cp.matrix_frac(np.ones(3), M), "optimal"),
        (lambda M: np.trace(np.linalg.inv(M)), cp.tr_inv, "stationary"),
        (lambda M: -np.linalg.slogdet(M)[1], lambda M: -cp.log_det(M), "stationary"),
        (lambda M: -np.log(np.linalg.det(M)), lambda M: -cp.log_det(M), "stationary"),
    ],
)
def test_optimal_design(ours, theirs, status):
    V, found = np.random.default_rng(2).standard_normal((10, 3)), []
    for library, criterion in ((cp, theirs), (nc, ours)):
        w = library.Variable(10, nonneg=True)
        information = V.T @ library.diag(w) @ V + 0.01 * np.eye(3)
        problem = library.Problem(library.Minimize(criterion(information)), [library.sum(w) == 1])
        found.append(problem.solve())
    assert found[1] == pytest.approx(found[0], rel=1e-4) and problem.status == status


@pytest.mark.parametrize(("volume", "load"), [(1, 1), (1e3, 1e-2), (1e-2, 50)])
def test_the_stiffest_truss_loses_bars(volume, load):
    """Its stiffness matrix is singular. The compliance is (least sum of force * length)**2 / volume."""
    nodes, bars = np.array([(i, j) for i in range(4) for j in range(3)], float), []
    for a, b in zip(*np.triu_indices(12, 1), strict=True):
        if abs(along := nodes[b] - nodes[a]).max() == 1:
            ends = np.zeros((12, 2))
            ends[a], ends[b] = -along / (along @ along), along / (along @ along)
            bars.append(ends[3:].ravel())
    B, f, x = np.array(bars).T, load * np.eye(18)[-3], nc.Variable(len(bars), nonneg=True)
    problem = nc.Problem(nc.Minimize(nc.matrix_frac(f, B @ nc.diag(x) @ B.T)), [nc.sum(x) <= volume])
    least = scipy.optimize.linprog(np.ones(2 * len(bars)), A_eq=np.hstack([B, -B]), b_eq=f).fun
    assert problem.solve() == pytest.approx(least**2 / volume, rel=1e-5) and problem.status == "optimal"
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-4)


def test_a_bound_on_matrix_frac_at_a_matrix_of_rank_one():
    P, x = nc.Variable((3, 3), PSD=True), nc.Variable(3)
    bound = 2 * nc.matrix_frac(x, P) <= 2
    problem = nc.Problem(nc.Maximize(nc.sum(x)), [bound, nc.trace(P) <= 1])
    assert problem.solve() == pytest.approx(3**0.5, rel=1e-5) and problem.status == "optimal"
    assert bound.dual_value == pytest.approx(3**0.5 / 4, rel=1e-4)
    P.value = np.ones((3, 3)) / 3
    with warnings.catch_warnings(action="error"):
        assert problem.solve() == pytest.approx(3**0.5, rel=1e-5) and problem.status == "optimal"
    assert any("Schur" in step for step in problem.compile().steps)
    assert nc.matrix_frac([1, 0], np.diag([2.0, 0])).value == 0.5
    assert np.isnan(nc.matrix_frac([1, 1], np.diag([2.0, 0])).value)


def test_a_start_at_zero_is_moved_off_the_singular_matrix():
    target = np.array([[2.0, 1.0], [0.0, 1.0]])
    X = nc.Variable((2, 2))
    nc.Problem(nc.minimize(nc.sum_squares(nc.inv(X) - target))).solve()
    np.testing.assert_allclose(X.value, np.linalg.inv(target), atol=1e-5)
    # Springs in series: the compliance is the sum of 1 / k.
    k, D = nc.Variable(3, nonneg=True), np.eye(3) - np.eye(3, k=-1)
    compliance = nc.solve(D.T @ nc.diag(k) @ D, [0.0, 0.0, 1.0])[-1]
    assert nc.Problem(nc.minimize(compliance + [1, 4, 9] @ k)).solve() == pytest.approx(12, rel=1e-6)


def test_model_files_keep_these_atoms_and_their_own_names(tmp_path):
    X = nc.Variable((2, 2), "X", PSD=True, value=[[2.0, 0.5], [0.5, 1.0]])
    terms = nc.tr_inv(X) + nc.matrix_frac([1, 2], X) + nc.det(X) + nc.sum(nc.solve(X, [1, 0]) + nc.inv(X))
    terms += nc.loggamma(X[0, 0]) + nc.normcdf(X[1, 1]) + nc.log_normcdf(X[0, 1]) + nc.log_abs_det(X)
    nc.Problem(nc.minimize(terms)).save(tmp_path / "model.ncm")
    assert nc.load(tmp_path / "model.ncm").objective.value == pytest.approx(terms.value)
    own = nc.parse("param det = 3\nvar solve\ndef inv(t) = (t - det)^2\nminimize inv(solve) + det")
    assert own.solve() == pytest.approx(3)
