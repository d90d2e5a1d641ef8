"""Spectral models through the public interface."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ncmodel as nc
from tests.solvers.spectral.instances import observed, with_values

TRUTH, ROWS, COLS, DATA = observed((12, 9), share=0.6)
RATINGS = sp.csr_array((DATA, (ROWS, COLS)), shape=TRUTH.shape)
MASK = RATINGS.toarray() != 0


def solved(objective, constraints=(), **options):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(**options)
    assert problem.result.converged
    assert problem.value == pytest.approx(float(objective.value))
    return problem


def is_factored(problem):
    return any("factored" in step for step in problem.compile().steps)


@pytest.mark.parametrize("variant", ["static", "relaxed", "fast"])
@pytest.mark.parametrize("solver", ["AICG", "D.AICG", "AIPP"])
@pytest.mark.parametrize(("shape", "values"), [((3, 5), [4, 2, 0.5]), ((5, 4), [2, 2])])
def test_thresholding(solver, variant, shape, values):
    matrix, X = with_values(shape, values), nc.Variable(shape)
    fit, ball = nc.sum_squares(X - matrix()) / 2, [nc.norm(X, "fro") <= 100]
    options = {"solver": solver, "variant": variant, "warm_start": False}
    assert solved(fit + nc.normNuc(X), ball, **options).status == "optimal"
    assert_allclose(X.value, matrix(lambda s: np.maximum(s - 1, 0)), atol=1e-5)
    solved(fit + nc.sum(nc.mcp(nc.sigma(X), 1, 3)), ball, **options)
    assert_allclose(X.value, matrix(lambda s: np.clip(1.5 * (s - 1), 0, s)), atol=1e-5)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X: nc.sum_squares(X[ROWS, COLS] - DATA),
        lambda X: nc.sum_squares(X.T[COLS - 9, ROWS] - DATA),
        lambda X: nc.sum_squares(X.reshape(-1)[ROWS * 9 + COLS] - DATA),
        lambda X: nc.sum_squares((X - RATINGS)[MASK]),
        lambda X: nc.sum_squares(nc.multiply(MASK, X - np.where(MASK, RATINGS.toarray(), 7.0))),
        lambda X: nc.sum_squares(nc.multiply(sp.csr_array(MASK), X) - RATINGS),
        lambda X: nc.sum_squares(MASK * X - RATINGS.toarray() + TRUTH * ~MASK) - np.sum(TRUTH[~MASK] ** 2),
        lambda X: nc.sum(MASK * (X - RATINGS) ** 2 + 1) - MASK.size,
        lambda X: nc.vdot(MASK.T, nc.square(X.T - RATINGS.T)),
        lambda X: nc.norm(MASK * (X - RATINGS), "fro") ** 2,
        lambda X: sum((X[i, j] - value) ** 2 for i, j, value in zip(ROWS, COLS, DATA, strict=True)),
    ],
)
def test_a_sampled_loss_however_it_is_spelled(fit):
    X = nc.Variable(TRUTH.shape)
    expected = solved(nc.sum_squares(X[MASK] - DATA) / 2 + nc.normNuc(X), solver="AIPP").value
    problem = solved(fit(X) / 2 + nc.normNuc(X), warm_start=False)
    assert is_factored(problem) and problem.status == "optimal"
    assert problem.value == pytest.approx(expected)
    assert problem.compile().parameters["M1"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("ball", "dual"),
    [
        (lambda X: nc.norm(X, "fro") <= 2, 3),
        (lambda X: nc.norm(2 * nc.vec(X)) <= 4, 1.5),
        (lambda X: nc.sum_squares(X.T) <= 4, 0.75),
        (lambda X: 2 >= nc.sum(X**2) / 2, 1.5),
    ],
)
def test_the_ball_however_it_is_spelled(ball, dual):
    matrix, X = with_values((5, 3), [5, 4, 0.5]), nc.Variable((5, 3))
    constraints = [nc.norm(X, "fro") <= 50, ball(X)]
    problem = solved(nc.sum_squares(X - matrix()) / 2 + nc.normNuc(-2 * X.T) / 2, constraints)
    assert problem.result.solver == "D.AICG"
    assert [c.dual_value for c in constraints] == pytest.approx([0, dual], abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda X: (0, [nc.normNuc(X) <= 5]),
        lambda X: (nc.normNuc(X), [nc.sigma_max(X.T) <= 2, nc.norm(X, "fro") <= 2.5]),
        lambda X: (2 * nc.sigma_max(X), []),
        lambda X: (nc.normNuc(X[:5]) + nc.normNuc(X[5:, ::2].T) + nc.sum_squares(X) / 4, []),
        lambda X: (nc.normNuc(X[np.ix_([7, 1, 4], [8, 0])]) + nc.sum(nc.huber(nc.sigma(X[8:]), 1)), []),
        lambda X: (nc.sum(nc.scad(nc.sigma(2 * X), 0.3, 8)) + nc.sum_squares(X), [nc.sum_squares(X) <= 9]),
    ],
)
def test_agreement_with_the_general_method(model):
    X = nc.Variable(TRUTH.shape)
    penalty, constraints = model(X)
    fit = nc.sum_squares(np.tri(12) / 3 @ X + X - TRUTH) / 2
    answers = []
    for solver in (None, "AIP.AL"):
        problem = solved(fit + penalty, constraints, solver=solver, warm_start=False)
        assert problem.result.solver == (solver or "D.AICG")
        answers.append(np.r_[X.value.ravel(), [c.dual_value for c in constraints]])
    assert_allclose(*answers, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        lambda X: (nc.normNuc(X[:7]) + nc.normNuc(X[5:]), []),
        lambda X: (nc.normNuc(X - 1), []),
        lambda X: (nc.normNuc(X) + nc.norm1(X), []),
        lambda X: (nc.normNuc(X), [X >= 0]),
        lambda X: (nc.normNuc(X), [nc.norm(X[1:], "fro") <= 1]),
        lambda X: (nc.normNuc(X[[0, 0, 1]]), []),
        lambda X: (nc.normNuc(X), [nc.constraint(nc.sum_squares(X) <= 1)]),
    ],
)
def test_other_forms_go_to_the_general_methods(model):
    X = nc.Variable(TRUTH.shape)
    penalty, constraints = model(X)
    problem = nc.Problem(nc.minimize(nc.sum_squares(X - TRUTH) + penalty), constraints)
    assert problem.compile().solver.startswith("AIP")
    with pytest.raises(nc.SolverError, match="sigma"):
        problem.compile("AICG")


def test_the_plan_shows_both_pairs_of_bounds():
    X = nc.Variable(TRUTH.shape)
    s = nc.sigma(X)
    penalty = 3 * nc.sum(nc.log1p(s)) + 2 * (1 - nc.exp(-nc.sum_squares(s) / 2))
    problem = nc.Problem(nc.minimize(nc.sum_squares(X[ROWS, COLS] - DATA) / 2 + penalty))
    plan = problem.compile(variant="relaxed")
    found = plan.parameters
    assert plan.solver == "AICG" and "m2" in str(plan)
    assert (found["m1"], found["M1"]) == pytest.approx((0, 1))
    assert 3 <= found["m2"] <= 3 + 4.4 * np.exp(-1.5) and 1 <= found["M2"] <= 2.2


def test_a_huge_matrix_is_never_formed():
    rng = np.random.default_rng(0)
    X, weight = nc.Variable((20_000, 10_000)), nc.Parameter(value=2.0)
    rows, cols = 50 * ROWS, 70 * COLS
    data = sp.csr_array((DATA, (rows, cols)), shape=X.shape)
    solved(nc.sum_squares(nc.Variable() - 1) + nc.normNuc(nc.Variable((2, 2))))  # imports
    tracemalloc.start()
    for fit in (X[rows, cols] - DATA, nc.multiply(data != 0, X - data)):
        problem = nc.Problem(
            nc.minimize(nc.sum_squares(fit) / 2 + weight * nc.normNuc(X)), [nc.norm(X, "fro") <= 99]
        )
        problem.solve(tol=1e-3)
        assert problem.status == "optimal" and "factored" in str(problem.compile())
    U, s, Vt = pickle.loads(pickle.dumps(X)).factors
    i, j = rng.choice(rows, 5), rng.choice(cols, 5)
    assert_allclose(X[i, j].value, np.einsum("kr,r,rk->k", U[i], s, Vt[:, j]))
    assert tracemalloc.get_traced_memory()[1] < 100e6
    tracemalloc.stop()


def test_a_path_starts_warm_and_several_starts_agree():
    X, weight = nc.Variable(TRUTH.shape), nc.Parameter(value=1.0)
    problem = solved(nc.sum_squares(X[MASK] - DATA) / 2 + weight * nc.normNuc(X))
    assert X.value.shape == TRUTH.shape
    weight.value = 0.99
    warm_value, warm = problem.solve(), problem.result.iterations
    assert problem.solve(warm_start=False) == pytest.approx(warm_value)
    assert warm < problem.result.iterations
    problem.solve(starts=3, warm_start=False)
    assert [run.value for run in problem.result.runs] == pytest.approx([warm_value] * 3)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X: nc.sum(X[MASK] - np.exp(DATA) * nc.log(X[MASK])),
        lambda X: nc.sum(X - 2 * nc.log(X - 3)),
        lambda X: nc.trace(X[:9]) - nc.log_det(X[:9]),
    ],
)
def test_the_start_lies_inside_the_domain(fit):
    X = nc.Variable(TRUTH.shape)
    expected = solved(fit(X) + nc.normNuc(X), solver="AIPP").value
    problem = solved(fit(X) + nc.normNuc(X), warm_start=False)
    assert problem.result.solver == "D.AICG" and problem.value == pytest.approx(expected)


def test_a_sampled_objective_without_a_lower_bound():
    X = nc.Variable(TRUTH.shape)
    problem = nc.Problem(nc.minimize(nc.sum(X[MASK]) + nc.normNuc(X)))
    assert problem.solve() == -np.inf and problem.status == "unbounded"


def test_robust_pca_recovers_a_planted_matrix():
    rng = np.random.default_rng(0)
    low = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 40))
    seen = low + 10 * rng.standard_normal(low.shape) * (rng.random(low.shape) < 0.05)
    L = nc.Variable(low.shape)
    solved(nc.normNuc(L) + nc.norm1(seen - L) / np.sqrt(40))
    assert np.linalg.norm(L.value - low) <= 1e-4 * np.linalg.norm(low)
