"""Counts, ranks and powers below 1, against enumeration and closed forms."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hankel

import ncmodel as nc
from tests.benchmarks.subsets import least_squares, planted, portfolio

C = np.array([3.0, -0.2, 1.0, -2.0, 0.6])
M = np.array([[3.0, 0.1, -1.0], [0.2, 0.3, 0.1], [-2.0, 2.5, 0.0], [0.5, -0.4, 1.5]])


def solve(objective, constraints=(), **options):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(**options)
    assert problem.status == "stationary", problem.result.message
    assert all(np.max(c.violation()) < 1e-5 for c in constraints)
    assert problem.value == pytest.approx(objective.value, rel=1e-6, abs=1e-6)
    return problem


def near(x):
    return nc.sum_squares(x - C)


def root_prox(c, weight, q=0.5):
    """The least (t - c)**2 + weight * t**q over t >= 0, for each c >= 0."""
    t = np.linspace(0, 1, 200_001)[:, None] * np.abs(c)
    return ((t - np.abs(c)) ** 2 + weight * t**q).min(axis=0).sum()


VECTORS = {
    "count_nonzero": (lambda x: (near(x), [nc.count_nonzero(x) <= 2]), 1.4),
    "numpy": (lambda x: (near(x), [np.sum(np.sign(np.abs(x))) <= 2.5]), 1.4),
    "norm 0": (lambda x: (near(x), [2 >= np.linalg.norm(x, 0)]), 1.4),
    "none": (lambda x: (near(x), [nc.norm(x, 0) <= 0]), 14.4),
    "all": (lambda x: (near(x), [nc.norm(x, 0) <= 9]), 0),
    "sign of a bounded variable": (lambda x: (near(x), [x >= 0, nc.sum(nc.sign(x)) <= 2]), 4.4),
    "penalty": (lambda x: (near(x) + 0.5 * nc.count_nonzero(x), []), 1.9),
    "fixed costs": (lambda x: (near(x) + np.array([10, 0.01, 2, 1, 0.1]) @ nc.sign(abs(x)), []), 11.11),
    "penalty and bound": (lambda x: (near(x) + nc.count_nonzero(x) / 10, [nc.count_nonzero(x) <= 3]), 0.7),
    "knapsack": (lambda x: (near(x), [np.array([3, 1, 1, 2, 1]) @ nc.sign(abs(x)) <= 4]), 4.4),
    "two budgets": (lambda x: (near(x), [nc.norm(x[:2], 0) <= 1, nc.norm(x[2:], 0) <= 1]), 1.4),
    "a shared budget": (lambda x: (near(x), [nc.norm(x[:2], 0) + nc.norm(x[2:], 0) <= 3]), 0.4),
    "trades": (lambda x: (near(x), [nc.count_nonzero(x - 1) <= 2]), 1.6),
    "fees in a budget": (lambda x: (near(x), [x >= 0, nc.sum(x) + nc.count_nonzero(x) <= 4]), 5.4),
    "an entry kept off 0": (lambda x: (near(x), [x[1] <= -0.2, nc.count_nonzero(x) <= 2]), 5.36),
    "beside l1": (lambda x: (near(x) + nc.norm1(x), [nc.count_nonzero(x) <= 2]), 5.9),
    "beside a concave kink": (lambda x: (near(x) - nc.norm1(x), [nc.count_nonzero(x) <= 2]), -4.1),
    "on a sphere": (lambda x: (-C @ x, [nc.norm(x) == 1, nc.count_nonzero(x) <= 2]), -(13**0.5)),
    "positive entries": (lambda x: (near(x), [nc.count_nonzero(nc.pos(x)) <= 1]), 1.36),
    "uneven groups": (
        lambda x: (near(x), [nc.count_nonzero(nc.hstack([nc.norm(x[:2]), abs(x[2]), nc.norm1(x[3:])])) <= 2]),
        1,
    ),
    "one jump": (lambda x: (near(x), [nc.count_nonzero(nc.diff(x)) <= 1]), 5.31),
    "sparsest": (lambda x: (nc.count_nonzero(x), [np.vander(C, 3).T @ x == np.vander(C, 3)[1]]), 1),
    "root": (lambda x: (near(x) + nc.sum(nc.sqrt(abs(x))), []), root_prox(C, 1)),
    "power": (lambda x: (near(x) + nc.sum(abs(2 * x) ** 0.1), []), root_prox(C, 2**0.1, 0.1)),
    "root of a hinge": (lambda x: (near(x) + nc.sum(nc.pos(x) ** 0.5), []), root_prox(C[C > 0], 1)),
    "a ball of roots": (lambda x: (near(x), [nc.sum(abs(x) ** 0.5) <= 1]), 9.4),
    "norm 1/2": (lambda x: (near(x), [nc.norm(x, 0.5) <= 1]), 9.4),
    "pnorm of magnitudes": (lambda x: (near(x), [nc.pnorm(abs(x), 0.5) <= 1]), 9.4),
    "some of the roots": (lambda x: (near(x) + nc.sum(abs(x)[1:] ** 0.5), []), root_prox(C[1:], 1)),
    "least roots": (lambda x: (nc.sum(abs(x) ** 0.5), [C @ x == 12]), 2),
}


@pytest.mark.parametrize("name", VECTORS)
def test_vectors(name):
    model, value = VECTORS[name]
    problem = solve(*model(nc.Variable(5, name="x")))
    assert problem.value == pytest.approx(value, abs=1e-5)
    plan = problem.compile()
    assert not plan.convex and "support" in " ".join(plan.steps) and "Rewrote" in str(plan)


S, ROWS = np.linalg.svd(M, compute_uv=False), np.linalg.norm(M, axis=1)
MATRICES = {
    "each column": (lambda X: (0, [nc.count_nonzero(X, axis=0) <= 1]), np.sum(M**2) - 17.5),
    "rows": (lambda X: (0, [nc.count_nonzero(nc.norm(X, axis=1)) <= 2]), 2.8),
    "rows by l1": (lambda X: (0, [nc.count_nonzero(nc.sum(abs(X), axis=1)) <= 2]), 2.8),
    "roots of rows": (lambda X: (nc.sum(nc.norm(X, axis=1) ** 0.5), []), root_prox(ROWS, 1)),
    "rank": (lambda X: (0, [np.linalg.matrix_rank(X) <= 1]), S[1:] @ S[1:]),
    "rank 0": (lambda X: (0, [nc.matrix_rank(X) <= 0]), S @ S),
    "rank of a map": (lambda X: (0, [nc.matrix_rank(2 * X.T) <= 2]), S[2] ** 2),
    "price of rank": (lambda X: (3 * nc.matrix_rank(X), []), np.minimum(S**2, 3).sum()),
    "roots of singular values": (lambda X: (2.5 * nc.sum(nc.sigma(X) ** 0.5), []), root_prox(S, 2.5)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name):
    model, value = MATRICES[name]
    penalty, constraints = model(X := nc.Variable(M.shape, name="X"))
    assert solve(nc.sum_squares(X - M) + penalty, constraints).value == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("options", [{"symmetric": True}, {"PSD": True}])
def test_rank_of_a_symmetric_matrix(options):
    X, turn = nc.Variable((3, 3), **options), np.linalg.qr(M[:3])[0]
    problem = solve(nc.sum_squares(X - (turn * [2, -3, 1]) @ turn.T), [nc.matrix_rank(X) <= 1])
    assert problem.value == pytest.approx(10 if "PSD" in options else 5)


def test_the_curvature_of_a_matrix_is_not_that_of_its_factors():
    X = nc.Variable(M.shape)
    problem = solve(nc.smooth(nc.sum_squares(X - M), m=0, M=2), [nc.matrix_rank(X) <= 1])
    assert problem.compile().M == np.inf
    with pytest.raises(nc.SolverError, match="product of factors"):
        problem.solve(variant="static")


def test_counts_and_powers_come_over_from_cvxpy():
    cp = pytest.importorskip("cvxpy")
    pytest.importorskip("ncmodel.cvxpy")
    x = cp.Variable(5)
    for rule, value in ((cp.sum(cp.sign(cp.abs(x)) + 1) / 2 <= 2, 1.4), (cp.pnorm(cp.abs(x), 0.5) <= 1, 9.4)):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - C)), [rule])
        assert problem.solve(method="ncmodel") == pytest.approx(value, abs=1e-5) and rule.value(1e-5)


def test_completion_at_a_given_rank():
    rng = np.random.default_rng(0)
    truth, seen = rng.standard_normal((15, 2)) @ rng.standard_normal((2, 12)), rng.random((15, 12)) < 0.6
    X = nc.Variable(truth.shape)
    solve(nc.sum_squares(X[seen] - truth[seen]), [nc.matrix_rank(X) <= 2])
    assert_allclose(X.value, truth, atol=1e-4)
    assert X.factors[1].size == 2


def test_least_rank_through_given_entries():
    truth = np.outer([1, 2, -1, 3], [1, -1, 2, 1])
    X, seen = nc.Variable((4, 4)), ~np.eye(4, dtype=bool)
    assert solve(nc.matrix_rank(X), [X[seen] == truth[seen]]).value == 1
    assert_allclose(X.value, truth, atol=1e-4)


def test_a_hankel_matrix_of_rank_one_is_a_geometric_sequence():
    y, places = nc.Variable(7), hankel(np.arange(3), np.arange(2, 7))
    data = 0.8 ** np.arange(7) + 0.05 * np.random.default_rng(0).standard_normal(7)
    powers = np.linspace(0.6, 1, 40001)[:, None] ** np.arange(7)
    best = data @ data - ((powers @ data) ** 2 / (powers**2).sum(axis=1)).max()
    problem = solve(nc.sum_squares(y - data), [nc.matrix_rank(y[places]) <= 1])
    assert problem.value == pytest.approx(best, rel=1e-4)


def test_complex_entries_count_once():
    z, target = nc.Variable(3, complex=True), np.array([1 + 2j, 0.5j, -2])
    assert solve(nc.sum_squares(z - target), [nc.count_nonzero(z) <= 2]).value == pytest.approx(0.25)


def test_the_rank_of_a_complex_matrix():
    target = M + 1j * M[::-1]
    Z, sizes = nc.Variable(M.shape, complex=True), np.linalg.svd(target, compute_uv=False)
    misfit = nc.sum_squares(Z - target)
    assert solve(misfit, [nc.matrix_rank(Z) <= 1]).value == pytest.approx(sizes[1:] @ sizes[1:])
    assert solve(misfit + 8 * nc.matrix_rank(Z)).value == pytest.approx(np.minimum(sizes**2, 8).sum())


def test_few_assets():
    rng = np.random.default_rng(4)
    returns = 0.1 * rng.standard_normal((120, 1)) + rng.uniform(0.1, 0.4, 12) * rng.standard_normal((120, 12))
    w = nc.Variable(12)
    budget = nc.sum(w) == 1
    problem = solve(nc.quad_form(w, np.cov(returns.T)), [budget, w >= 0, np.count_nonzero(w) <= 3])
    assert np.count_nonzero(w.value) == 3 and problem.value == pytest.approx(0.0160613906, rel=1e-5)
    assert budget.dual_value == pytest.approx(-2 * problem.value, rel=1e-5)


@pytest.mark.parametrize("variant", ["fast", "static", "relaxed"])
def test_at_most_three_nonzeros(variant):
    rng = np.random.default_rng(22)
    A = rng.standard_normal((30, 10))
    b = A[:, [1, 4, 7]] @ [2.0, -1.5, 1.0] + 0.2 * rng.standard_normal(30)
    x = nc.Variable(10)
    problem = solve(nc.sum_squares(A @ x - b), [nc.sum(nc.sign(nc.abs(x))) <= 3], variant=variant)
    assert problem.value == pytest.approx(0.891715686, rel=1e-5)
    assert problem.compile(variant=variant).M >= 2 * np.linalg.norm(A, 2) ** 2 * (1 - 1e-9)


def test_square_root_penalty():
    rng = np.random.default_rng(20)
    X = rng.standard_normal((50, 100))
    y = X[:, :4] @ [3.0, -2.0, 2.0, 1.5] + 0.3 * rng.standard_normal(50)
    w = nc.Variable(100, value=0)
    problem = solve(nc.sum_squares(y - X @ w) / 100 + 0.25 * nc.sum(nc.sqrt(nc.abs(w))))
    assert problem.value == pytest.approx(1.46102555, rel=1e-4) and problem.compile().m == np.inf


@pytest.mark.parametrize("family", [least_squares, portfolio])
@pytest.mark.parametrize("seed", range(3))
def test_small_models_match_enumeration(family, seed):
    problem, best = family(seed)
    assert problem.solve() == pytest.approx(best, rel=1e-4)


def test_a_planted_support_among_many_columns():
    problem, x, support = planted(80, 400, 6, 0)
    problem.solve()
    assert problem.status == "stationary" and set(np.flatnonzero(x.value)) == set(support)


def test_outliers_are_counted():
    t = np.linspace(0, 1, 12)
    line, y = nc.Variable(2), 1 + 2 * t + 5 * np.isin(np.arange(12), [2, 7])
    problem = nc.Problem(nc.minimize(nc.count_nonzero(line[0] + line[1] * t - y)))
    assert problem.solve() == 2 and problem.status == "stationary"
    assert_allclose(line.value, [1, 2], atol=1e-9)


def test_knots_move_to_their_best_places():
    t = np.arange(50.0)
    y = np.interp(t, [0, 15, 35, 49], [0, 3, -1, 2]) + 0.1 * np.random.default_rng(0).standard_normal(50)
    bases = (np.c_[t**0, t, np.maximum(t[:, None] - k, 0)] for k in itertools.combinations(t[1:-1], 2))
    best = min(np.linalg.lstsq(basis, y, rcond=None)[1][0] for basis in bases)
    x = nc.Variable(50)
    assert solve(nc.sum_squares(x - y), [nc.count_nonzero(nc.diff(x, 2)) <= 2]).value == pytest.approx(best)


def test_sparse_principal_component():
    G = np.random.default_rng(3).standard_normal((20, 7))
    x = nc.Variable(7)
    best = max(np.linalg.norm(G[:, s], 2) ** 2 for s in itertools.combinations(range(7), 3))
    problem = solve(-nc.sum_squares(G @ x), [nc.norm(x) <= 1, nc.count_nonzero(x) <= 3])
    assert problem.value == pytest.approx(-best, rel=1e-5)


def test_the_only_feasible_support_is_not_the_largest_entries():
    x = nc.Variable(5, nonneg=True)
    solve(near(x), [x[1] + x[4] >= 0.1, x[1] + x[3] >= 0.1, nc.count_nonzero(x) <= 2])
    assert_allclose(x.value, [3, 0.1, 0, 0, 0], atol=1e-5)


def test_verdicts():
    x = nc.Variable(4, bounds=(0, 0.4))
    few = nc.Problem(nc.minimize(nc.sum_squares(x)), [nc.sum(x) == 1, nc.count_nonzero(x) <= 2])
    with pytest.warns(nc.NcmodelWarning, match="supports tried"):
        few.solve()
    assert few.status == "locally_infeasible" and np.count_nonzero(x.value) <= 2
    for rules in ([x >= 0.1, nc.count_nonzero(x) <= 2], [nc.count_nonzero(x) <= -1]):
        assert nc.Problem(nc.minimize(nc.sum(x)), rules).solve() == np.inf
    y = nc.Variable(3)
    assert nc.Problem(nc.minimize(nc.sum(y)), [nc.count_nonzero(y) <= 1]).solve() == -np.inf
    assert solve(y[0] * y[1] + nc.sum_squares(y - 1) / 4, [nc.count_nonzero(y) <= 1]).value == pytest.approx(
        0.5
    )


def test_a_solve_that_is_cut_short_still_meets_the_bound():
    problem, x, _ = planted(20, 30, 3, 0)
    with pytest.warns(nc.NcmodelWarning, match="max_iters"):
        problem.solve(max_iters=5)
    assert problem.status == "user_limit" and np.count_nonzero(x.value) <= 3


def test_parameters_warm_solves_and_starts():
    x, k, weight = nc.Variable(5), nc.Parameter(value=1), nc.Parameter(value=0.0)
    problem = nc.Problem(nc.minimize(near(x) + weight * nc.count_nonzero(x)), [nc.count_nonzero(x) <= k])
    for k.value, weight.value, value in ((1, 0, 5.4), (3, 0, 0.4), (2, 0, 1.4), (5, 5, 10.4), (5, 0.5, 1.9)):
        assert problem.solve() == pytest.approx(value, abs=1e-6)
    twin = pickle.loads(pickle.dumps(problem))
    with ThreadPoolExecutor(1) as pool:
        assert twin.solve(starts=3, executor=pool) == pytest.approx(1.9, abs=1e-6)
    assert [np.count_nonzero(*run.point.values()) for run in twin.result.runs] == [3, 3, 3]


def test_model_files(tmp_path):
    problem = nc.parse(
        "var x[5]\nvar X[2, 2]\n"
        "minimize sum_squares(x - [3, -0.2, 1, -2, 0.6]) + sum_squares(X - [[2, 0], [0, 1]]) - abs(x[0])\n"
        "  + 0 * sum(sqrt(abs(x)))\n"
        "subject to\n  count_nonzero(x) <= 3\n  sum(sign(abs(x))) + norm(x, 0) <= 4\n  matrix_rank(X) <= 1\n"
    )
    problem.save(tmp_path / "model.ncm")
    assert nc.load(tmp_path / "model.ncm").solve() == pytest.approx(-0.85, abs=1e-6)
    own = nc.parse("def sign(t) = 2 * t\nvar matrix_rank\nminimize (sign(matrix_rank) - 1)^2 + matrix_rank^2")
    assert own.solve() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: (nc.sum(nc.sign(x)), []), r"count_nonzero\(pos\(x\)\).*change the answer"),
        (lambda x: (-nc.count_nonzero(x), []), "wrong way"),
        (lambda x: (0, [nc.count_nonzero(x) >= 2]), "changes the answer"),
        (lambda x: (0, [nc.count_nonzero(x) == 2]), "write <= k"),
        (lambda x: (nc.prox(nc.count_nonzero(x)), []), "prox is false"),
        (lambda x: (nc.smooth(nc.count_nonzero(x)), []), "smooth is false"),
        (lambda x: (nc.prox(nc.sum(abs(x) ** 0.5)), []), "prox is false"),
    ],
)
def test_refusals(model, words):
    term, constraints = model(x := nc.Variable(5, name="x"))
    with pytest.raises(nc.CurvatureError, match=words):
        nc.Problem(nc.minimize(near(x) + term), constraints).compile()
