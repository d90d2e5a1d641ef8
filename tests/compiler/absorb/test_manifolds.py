"""Spheres and orthonormal frames, however spelled, against eigenvalues and singular values."""

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.solvers.fast.on_manifold import Pullback

rng = np.random.default_rng(0)
N, K = 7, 3
A = rng.standard_normal((N, N))
A, B, C = A + A.T, rng.standard_normal((N, K)), rng.standard_normal((20, K))
VALUES, EYE = np.linalg.eigvalsh(A), np.eye(K)


def roles(problem, **options):
    return {constraint.role for constraint in problem.compile(**options).constraints}


def solved(objective, constraints):
    """Also checks the duals: with them, the Lagrangian as the user wrote it is level."""
    problem, seen = nc.Problem(nc.minimize(objective), constraints), []
    problem.solve(callback=lambda progress: seen.append(progress.feasibility))
    assert roles(problem) == {"absorbed"} and not problem.compile().convex
    assert problem.status == "stationary" and max(seen, default=0.0) < 1e-12
    assert max(np.max(c.violation()) for c in constraints) < 1e-12
    lagrangian = objective + sum(nc.sum(c.dual_value * (c.lhs - c.rhs)) for c in constraints)
    for variable in problem.variables():
        answer, step, ends = variable.value, 1e-6 * rng.standard_normal(variable.shape), []
        for variable.value in (answer + step, answer - step, answer):
            ends.append(lagrangian.value)
        assert abs(ends[0] - ends[1]) < 1e-10
    return problem.value


SPHERES = {
    "sum_squares": lambda x: nc.sum_squares(x) == 4,
    "norm": lambda x: nc.norm(x) == 2,
    "inner product": lambda x: 4 == x @ x,
    "root": lambda x: 3 * np.sqrt(np.sum(x**2)) - 6 == 0,
    "scaled": lambda x: nc.norm(x / 2) ** 2 == 1,
    "by entries": lambda x: sum(entry * entry for entry in x) == 4,
}
ROWS = {
    "axis": lambda X: [nc.sum(X**2, axis=1) == 1],
    "norms": lambda X: [nc.norm(X.T, 2, axis=0) == 1],
    "diagonal": lambda X: [nc.diag(X @ X.T) == 1],
    "einsum": lambda X: [nc.einsum("ij,ij->i", X, X) == 1],
    "loop": lambda X: [nc.norm(row) == 1 for row in X],
    "mixed loop": lambda X: [X[i] @ X[i] == 1 if i % 9 else nc.norm(X[i]) == 1 for i in range(len(X))],
    "twice": lambda X: [nc.sum(X * X, axis=1) == 1, nc.norm(X[0]) == 1],
}
FRAMES = {
    "gram": lambda X: [X.T @ X == EYE],
    "difference": lambda X: [(EYE - X.T @ X) / 5 == 0],
    "triangle": lambda X: [(X.T @ X - EYE)[np.triu_indices(K)] == 0],
    "einsum": lambda X: [nc.einsum("ia,ib->ab", X, X) == EYE],
    "pairs": lambda X: [X[:, i] @ X[:, j] == (i == j) for i in range(K) for j in range(i + 1)],
}


@pytest.mark.parametrize("spelled", SPHERES.values(), ids=SPHERES)
def test_a_rayleigh_quotient(spelled):
    x = nc.Variable(N)
    assert solved(x @ A @ x, [spelled(x)]) == pytest.approx(4 * VALUES[0])


def test_a_start_at_another_eigenvector_is_left():
    x = nc.Variable(N, value=np.linalg.eigh(A)[1][:, 2])
    assert solved(x @ A @ x, [x @ x == 1]) == pytest.approx(VALUES[0])


@pytest.mark.parametrize("spelled", ROWS.values(), ids=ROWS)
def test_unit_rows(spelled):
    X = nc.Variable(C.shape, value=rng.standard_normal(C.shape))
    assert solved(nc.sum(C * X), spelled(X)) == pytest.approx(-np.linalg.norm(C, axis=1).sum())


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("spelled", FRAMES.values(), ids=FRAMES)
def test_weighted_eigenvectors(spelled, wide):
    X = nc.Variable((K, N)).T if wide else nc.Variable((N, K))
    assert solved(nc.sum(X * (A @ X) * [3, 2, 1]), spelled(X)) == pytest.approx(VALUES[:K] @ [3, 2, 1])


def test_separate_vectors_at_right_angles_of_another_length():
    u, v = nc.Variable(N), nc.Variable(N)
    value = solved(2 * u @ A @ u + v @ A @ v, [u @ u == 9, nc.norm(v) == 3, u @ v == 0])
    assert value == pytest.approx(9 * VALUES[:2] @ [2, 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_procrustes_finds_the_right_component_for_each_of_many_matrices(sign):
    left, sizes, right = np.linalg.svd(sign * np.random.default_rng(0).standard_normal((17, K, K)))
    sizes[:, -1] = 1e-3  # so the two components differ little
    targets = (left * sizes[:, None]) @ right
    Qs = [nc.Variable((K, K)) for _ in targets]
    value = solved(
        -sum(nc.sum(T * Q) for T, Q in zip(targets, Qs, strict=True)), [Q.T @ Q == EYE for Q in Qs]
    )
    assert value == pytest.approx(-np.linalg.svd(targets, compute_uv=False).sum())


@pytest.mark.parametrize("gram", [lambda Q: Q.T @ Q, lambda Q: Q @ Q.T], ids=["columns", "rows"])
def test_a_square_matrix_gets_the_dual_of_the_product_that_is_written(gram):
    Q = nc.Variable((K, K))
    assert solved(nc.sum(B[:K] * Q), [gram(Q) == EYE]) == pytest.approx(-np.linalg.norm(B[:K], "nuc"))


def test_a_moving_centre_and_radius():
    x, center, radius = nc.Variable(N), nc.Parameter(N), nc.Parameter()
    on_sphere = nc.norm(x - center) == radius
    problem = nc.Problem(nc.minimize(nc.sum_squares(x)), [on_sphere])
    for center.value, radius.value in ((B[:, 0], 0.5), (B[:, 1], 7.0), (100 + B[:, 1], 1.0)):
        gap = np.linalg.norm(center.value) - radius.value
        assert problem.solve() == pytest.approx(gap**2) and problem.status == "stationary"
        assert on_sphere.dual_value == pytest.approx(2 * gap, rel=1e-5) and roles(problem) == {"absorbed"}


def test_signs_on_the_sphere_and_a_penalty_beside_it():
    x, z, b = nc.Variable(N, bounds=(None, 1)), nc.Variable(N), B[:, 0]
    signs = x >= 0
    problem = nc.Problem(nc.minimize(nc.sum_squares(z - b) / 2 + nc.norm1(z) - b @ x), [signs, x @ x == 1])
    problem.solve()
    assert roles(problem) == {"absorbed"} and problem.status == "stationary"
    np.testing.assert_allclose(x.value, b.clip(0) / np.linalg.norm(b.clip(0)), atol=1e-6)
    np.testing.assert_allclose(z.value, b - b.clip(-1, 1), atol=1e-6)
    np.testing.assert_allclose(signs.dual_value, (-b).clip(0), atol=1e-6)


def test_l1_on_unit_rows_gives_exact_zeros():
    X, weight = nc.Variable(C.shape), 0.9 * np.abs(C).max(axis=1).min()
    unit = nc.norm(X, 2, axis=1) == 1
    problem = nc.Problem(nc.minimize(weight * nc.norm1(X) - nc.sum(C * X)), [unit])
    problem.solve()
    shrunk = C - C.clip(-weight, weight)
    assert roles(problem) == {"absorbed"} and problem.status == "stationary"
    assert np.array_equal(X.value == 0, shrunk == 0)
    np.testing.assert_allclose(X.value * unit.dual_value[:, None], shrunk, atol=1e-6)


def test_a_stopped_solve_is_on_the_set_and_a_given_tolerance_is_met():
    X = nc.Variable((N, K))
    problem = nc.Problem(nc.minimize(nc.sum_squares(A @ X - B)), [X.T @ X == EYE])
    with pytest.warns(nc.NcmodelWarning, match="user_limit"):
        problem.solve(max_iters=2)
    np.testing.assert_allclose(X.value.T @ X.value, EYE, atol=1e-12)
    assert problem.value == pytest.approx(problem.objective.value)
    problem.solve(tol=1e-10, starts=3)
    assert problem.status == "stationary" and problem.result.stationarity <= 1e-10


NOT_SETS = {
    "an ellipsoid": lambda X: [nc.sum_squares(X * [1, 2, 3]) == 1],
    "a weighted norm": lambda X: [nc.norm(X[0] * [1, 2, 3]) == 1],
    "overlapping spheres": lambda X: [nc.norm(X[0]) == 1, nc.norm(X[:, 0]) == 1],
    "two radii": lambda X: [nc.norm(X[0]) == 1, nc.norm(X[0]) == 2],
    "an empty sphere": lambda X: [nc.sum_squares(X) == -1],
    "a missing pair": lambda X: FRAMES["pairs"](X)[:1] + FRAMES["pairs"](X)[2:],
    "another gram matrix": lambda X: [X.T @ X == EYE + 0.1],
    "too many rows": lambda X: [X @ X.T == np.eye(N)],
    "signs of a frame": lambda X: [X.T @ X == EYE, X >= 0],
    "a cap": lambda X: [nc.sum_squares(X) == 1, X <= 0.5],
    "a plane too": lambda X: [nc.sum_squares(X) == 1, nc.sum(X) == 0],
    "two points": lambda X: [X**2 == 1],
    "tagged": lambda X: [nc.constraint(nc.sum_squares(X) == 1)],
}


@pytest.mark.parametrize("spelled", NOT_SETS.values(), ids=NOT_SETS)
def test_what_only_resembles_a_set_is_kept(spelled):
    X = nc.Variable((N, K))
    assert nc.Problem(nc.minimize(nc.sum(B * X)), spelled(X)).compile().constraints[0].role == "kept"


def test_the_other_variants_keep_the_constraint():
    x = nc.Variable(N, bounds=(-1, 1), value=B[:, 0] / 3)
    problem = nc.Problem(nc.minimize(x @ A @ x), [x @ x == 1])
    assert roles(problem, variant="relaxed") == {"kept"} and roles(problem) == {"absorbed"}
    assert "Absorbed as spheres" in str(problem.compile())


def test_the_pullback_has_the_derivatives_of_its_value_off_the_sets():
    X, x, z = nc.Variable((N, K)), nc.Variable(N), nc.Variable(K)
    objective = nc.sum(nc.sin(x @ A @ X + z))
    problem = nc.Problem(nc.minimize(objective), [X.T @ X == 4 * EYE, nc.norm(x - 1) == 3])
    pullback = Pullback(problem.compile()._lowered.problem.on_manifold, 0.7)
    y, d = rng.standard_normal((2, N * K + N + K))
    ahead, behind = pullback(y + 1e-6 * d), pullback(y - 1e-6 * d)
    assert pullback(y).pullback(1.0, None) @ d == pytest.approx((ahead.value - behind.value) / 2e-6, rel=1e-6)
    expected = (ahead.pullback(1.0, None) - behind.pullback(1.0, None)) / 2e-6
    np.testing.assert_allclose(
        pullback.hessian_product(y, 1.0, None)(d), expected, atol=1e-6 * abs(expected).max()
    )
