"""Rays, poles and clashes on each kind of set and term, through the public interface."""

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc


def solved(objective, constraints=(), labels=None, **options):
    problem = nc.Problem(nc.minimize(objective), list(constraints))
    problem.constraint_dict = labels or {}
    problem.solve(max_iters=3000, **options)
    return problem


def named(problem):
    assert problem.status == "infeasible", problem.result
    return problem.result.message.partition(": ")[2]


@pytest.mark.parametrize("variant", ["fast", "static", "relaxed"])
def test_a_clash_names_labels_and_absorbed_bounds(variant):
    x = nc.Variable(3, name="x", nonneg=True)
    budget, floor, harmless = x[0] + x[1] <= 1, x[0] >= 2, x[1] + x[2] <= 50
    problem = solved(nc.sum_squares(x), [budget, floor, harmless], {"budget": budget}, variant=variant)
    assert named(problem) == "x >= 0, budget (x[0] + x[1] <= 1), x[0] >= 2."


def test_a_clash_names_only_the_members_of_a_loop_that_take_part():
    x = nc.Variable(60, name="x")
    pairs = [x[i] + x[i + 1] <= 1 for i in range(59)]
    floors = [x[i] >= (0.7 if i in (7, 8) else 0) for i in range(60)]
    problem = solved(nc.sum_squares(x), pairs + floors, {"pair": pairs})
    assert named(problem) == "pair[7] (x[7] + x[8] <= 1), x[7] >= 0.7, x[8] >= 0.7."


def test_two_clashes_are_both_named():
    x = nc.Variable(4, name="x")
    rows = [x[0] + x[1] <= 0, x[0] + x[1] >= 1, x[2] - x[3] <= 0, x[2] - x[3] >= 1]
    assert named(solved(nc.sum_squares(x), rows)) == ", ".join(map(str, rows)) + "."


def test_a_constraint_without_variables_is_named_by_its_label():
    x, stock = nc.Variable(), nc.Parameter(name="stock", value=1.0)
    enough = stock >= 2
    assert "enough (stock >= 2)" in solved(x**2, [enough], {"enough": enough}).result.message


def test_clashes_with_sets_that_are_not_boxes():
    X, x = nc.Variable((3, 3), PSD=True, name="X"), nc.Variable(4, name="x")
    entries = [X[0, 0] == 1, X[1, 1] == 1, X[0, 1] == 1.5]
    assert named(solved(nc.trace(X), entries)) == "X >> 0, X[0, 0] == 1, X[1, 1] == 1, X[0, 1] == 1.5."
    for rows in (
        [x >= 0, nc.sum(x) == 1, np.arange(4.0) @ x >= 3.5],
        [nc.norm1(x - 1) <= 1, nc.norm1(x + 1) <= 1],
        [nc.sum_squares(x) == 1, x[0] + x[1] >= 2],
        [nc.exp(x[0]) <= -1],
    ):
        assert named(solved(nc.sum_squares(x), rows)) == ", ".join(map(str, rows)) + "."


def test_a_clash_along_a_long_chain():
    x, u = nc.Variable(300, name="x"), nc.Variable(299, bounds=(-1, 1), name="u")
    rows = [x[1:] == x[:-1] + u / 299, x[0] == 0, x[-1] == 1.01]
    assert named(solved(nc.sum_squares(u), rows)) == "u <= 1, " + ", ".join(map(str, rows)) + "."


def test_a_ray_of_a_sparse_programme():
    rng = np.random.default_rng(1)
    A = sp.csr_array(rng.standard_normal((300, 200)) * (rng.random((300, 200)) < 0.04))
    A = sp.diags_array(np.where(A @ rng.random(200) > 0, -1.0, 1.0)) @ A
    x = nc.Variable(200, nonneg=True)
    assert solved(-rng.random(200) @ x, [A @ x <= 1]).status == "unbounded"


@pytest.mark.parametrize(
    "model",
    [
        lambda x, X, y: (nc.norm1(x[0] - x[1]) + nc.sum(x), []),
        lambda x, X, y: (nc.maximum(x[0] + x[1], x[0] - x[1]), []),
        lambda x, X, y: (nc.max_over(y, x @ y - nc.sum(nc.exp(y))) - 2 * x[0], []),
        lambda x, X, y: (X[0, 0] - X[1, 2], [X >> 0, X[0, 1] == 1]),
        lambda x, X, y: (X[0, 0] + X[1, 1] - nc.log_det(X), [X >> 0]),
        lambda x, X, y: (-x[0], [x[1] >= nc.exp(x[0])]),
        lambda x, X, y: (-1 / x[0], [x >= 0, x <= 1]),
    ],
)
def test_unbounded(model):
    x, X, y = (
        nc.Variable(2, value=[0.5, 0.5]),
        nc.Variable((3, 3), symmetric=True),
        nc.Variable(2, bounds=(-1, 1)),
    )
    assert solved(*model(x, X, y)).status == "unbounded"


def test_a_factored_matrix_is_unbounded_along_its_multiples():
    X = nc.Variable((4, 5))
    problem = solved(nc.norm(X, "nuc") - 3 * X[0, 1])
    assert (problem.status, problem.result.engine) == ("unbounded", "factored")


@pytest.mark.filterwarnings("ignore:stalled")
def test_overflow_and_a_pole_that_turns_back_are_not_unbounded():
    x = nc.Variable(value=1.0)
    assert solved(nc.log(x) + 1e-12 / x).value == pytest.approx(np.log(1e-12) + 1)
    assert solved(-nc.exp(x), [x <= 1000]).status != "unbounded"


def test_a_steep_start_of_a_spectral_method():
    X = nc.Variable((3, 3))
    objective = nc.norm(X, "nuc") + nc.sum((X - 1) ** 4)
    least = solved(objective).value
    X.value = 1e9 * np.random.default_rng(0).standard_normal((3, 3))
    far = solved(objective)
    assert far.value == pytest.approx(least, rel=1e-8) and far.result.tol < 1e-3
