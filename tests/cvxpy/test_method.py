"""`solve(method="ncmodel")`, against Clarabel and closed forms."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.cvxpy import method
from tests.cvxpy.random_problems import close, disagreement, duals, random_problem

pytestmark = pytest.mark.filterwarnings("error::ncmodel.NcmodelWarning", "ignore:.*sparse CVXPY")
C = np.array([[0.5, -2.0, 1.0], [1.5, -0.7, 0.2], [-1.0, 0.3, 2.0]])
TARGET = np.array([1.0, -2.0, 0.5])


def solved(objective, constraints=(), **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(method="ncmodel", **options)
    return problem


def test_the_problem_gets_its_status_values_and_statistics():
    x = cp.Variable(3, name="x")
    total = (cp.sum(x) == 1).set_label("total")
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - TARGET)), [total])
    assert problem.solve(method="ncmodel", tol=1e-9) == problem.value == pytest.approx(-0.75)
    assert problem.status == problem.solution.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, TARGET + 0.5)
    assert total.dual_value == problem.solution.dual_vars[total.id] == pytest.approx(-1)
    stats = problem.solver_stats
    assert isinstance(stats.extra_stats, nc.Result) and stats.extra_stats.tol == 1e-9
    assert (stats.solver_name, stats.num_iters) == ("ncmodel", stats.extra_stats.iterations)
    ours = nc.from_cvxpy(problem)
    assert ours.compile().convex and list(ours.var_dict) == ["x"] and list(ours.constraint_dict) == ["total"]


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag")),
        {"sparsity": ([2, 0, 1], [0, 1, 1]), "bounds": (-0.8, np.inf)},
        {"bounds": (np.where(C > 0, -np.inf, -0.5), cp.Parameter(value=0.4) * 2)},
        {"symmetric": True, "bounds": (-np.abs(C), np.abs(C) / 2)},
    ],
    ids=lambda attributes: "-".join(attributes),
)
def test_attributes_give_the_same_projection(attributes):
    X = cp.Variable((3, 3), **attributes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    expected, X.value = X.value, None
    problem.solve(method="ncmodel")
    assert sp.issparse(X.value) == sp.issparse(expected)
    assert abs(X.value - expected).sum() < 1e-5


def test_a_stack_of_semidefinite_matrices():
    X, Y = cp.Variable((2, 3, 3), PSD=True), cp.Variable((2, 3, 3))
    target = np.stack([C, -C])
    assert disagreement(cp.Problem(cp.Minimize(cp.sum_squares(X - target)))) == ""
    assert disagreement(cp.Problem(cp.Minimize(cp.sum_squares(Y - target)), [Y >> 0])) == ""


CONSTRAINED = {
    "array on the left": lambda x, X: [C[:2] @ TARGET + 1 == C[:2] @ x, X[:, 0] >= 1],
    "sign classes": lambda x, X: [cp.NonNeg(x[1]), cp.Zero(X[:, :2] - 1)],
    "only the symmetric part": lambda x, X: [X >> np.eye(3)],
    "cone of a vector": lambda x, X: [cp.SOC(x[0], x[1:])],
    "cones of columns": lambda x, X: [cp.SOC(x, X[:2])],
    "cones of rows": lambda x, X: [cp.SOC(x, X[:, :2], axis=1)],
    "cone at its apex": lambda x, X: [cp.SOC(x[1] - 3, X[0])],
    "cone of one entry at its apex": lambda x, X: [cp.SOC(x[1], x[0])],
    "cones in a loop": lambda x, X: [
        cp.SOC(X[i, j] + k, x - k) for i in range(3) for j in range(3) for k in [i]
    ],
    "exponential cones": lambda x, X: [cp.ExpCone(X[:2, :2], X[1:, 1:] + 3, C[:2, :2] + 3)],
    "power cones": lambda x, X: [cp.PowCone3D(X[0] + 3, X[1] + 2, x + 6, [0.2, 0.5, 0.9])],
    "power cones of rows": lambda x, X: [
        cp.PowConeND(X[:2] + 3, x[:2] + 7, np.abs(C[:2]) / [[3.5], [2.4]], 1)
    ],
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_duals_have_the_same_signs_and_shapes(name):
    x, X = cp.Variable(3), cp.Variable((3, 3))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - TARGET) + cp.sum_squares(X - C)), CONSTRAINED[name](x, X)
    )
    value, expected = problem.solve(cp.CLARABEL), duals(problem)
    x.value = X.value = None
    assert problem.solve(method="ncmodel") == pytest.approx(value, rel=1e-6)
    assert max(np.abs(part).max() for dual in expected for part in dual) > 0.1
    assert all(close(*pair, 2e-3) for pair in zip(duals(problem), expected, strict=True))


@pytest.mark.parametrize(
    ("term", "answer"),
    [
        (lambda x: x**3, 0.0),
        (lambda x: (2 * x + 1) ** 3, -0.5),
        (lambda x: (x + 1) ** 1.5, -1.0),
        (lambda x: x**6, 0.0),
        (lambda x: cp.power(x, 6, approx=False) * 2 / 3, -1.0),
        (lambda x: x**4, -1.0),
        (lambda x: x**2.0 * 2, -1.0),
        (lambda x: 4 * x**-1, 1.0),
        (lambda x: 2 * x**-2, 1.0),
        (lambda x: cp.power(cp.exp(x) - 5, 3) + x**2, -2.0),
    ],
)
def test_powers_keep_their_domains(term, answer):
    x = cp.Variable(value=-3.0)
    with pytest.warns(nc.NcmodelWarning, match="start") if answer > 0 else np.errstate():
        assert solved(cp.Minimize(term(x) + 4 * x)).status == cp.OPTIMAL
    assert x.value == pytest.approx(answer, abs=1e-5)


def test_an_odd_power_is_read_as_under_nlp_when_asked_or_beside_its_atoms():
    x, y = cp.Variable(value=-1.0), cp.Variable(value=-1.0)
    objective = cp.Minimize((x**3 + 8) ** 2 + (x * y - 2) ** 2)
    assert solved(objective, nlp=True).value == pytest.approx(0, abs=1e-10) and x.value == pytest.approx(-2)
    solved(objective, [cp.nlp.sin(y) <= 2])
    assert x.value == pytest.approx(-2)
    with pytest.warns(nc.NcmodelWarning, match="nlp=True"):
        solved(objective)
    assert x.value == 0


def test_eigenvalues_make_their_matrix_symmetric():
    X = cp.Variable((3, 3))
    assert disagreement(cp.Problem(cp.Minimize(cp.lambda_max(X) + cp.sum_squares(X - C)))) == ""
    np.testing.assert_allclose(X.value, X.value.T, atol=1e-6)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_verdicts_clear_the_values(sense):
    x, worst = cp.Variable(2, value=[1.0, 1.0]), np.inf if sense is cp.Minimize else -np.inf
    constraints = [x >= 1, cp.sum(x) <= 1]
    problem = solved(sense(x[0]), constraints)
    assert (problem.status, problem.value, x.value, constraints[0].dual_value) == (
        cp.INFEASIBLE,
        worst,
        None,
        None,
    )
    problem = solved(sense(x[0]), [x[1] >= 0])
    assert (problem.status, problem.value, x.value) == (cp.UNBOUNDED, -worst, None)


def test_a_domain_that_cannot_be_met_is_infeasible():
    x = cp.Variable(2)
    assert solved(cp.Maximize(cp.sum(cp.log(x))), [x <= -1]).status == cp.INFEASIBLE


def test_answers_at_a_corner_or_in_a_domain_with_no_interior():
    x, P = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    assert solved(cp.Minimize(cp.kl_div(x[0], x[1]) + cp.sum_squares(x + 1))).value == pytest.approx(2)
    assert solved(cp.Minimize(cp.matrix_frac(np.array([2.0, 0.0]), P) + cp.trace(P))).value == pytest.approx(
        4
    )
    held = solved(cp.Maximize(cp.sum(cp.sqrt(x))), [x <= np.array([0.0, 4.0])])
    assert held.value == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("kind", ["implied", "stated", "stated for a part"])
def test_a_matrix_that_is_symmetric_but_for_rounding(kind):
    rng, weights, y = np.random.default_rng(0), cp.Variable(12, nonneg=True), cp.Variable()
    A = rng.standard_normal((4, 12))
    E = A @ cp.diag(weights) @ A.T + (kind == "stated for a part") * y * np.eye(4, k=3)
    rows = [cp.sum(weights) == 1] + [E == E.T] * (kind != "implied")
    variance = sum(cp.matrix_frac(row, E) for row in np.eye(4))
    problem = cp.Problem(cp.Minimize(variance + cp.square(y - 1)), rows)
    assert disagreement(problem, max_iters=100) == ""


@pytest.mark.parametrize("axis", [0, 1])
def test_a_limit_on_drawdowns_over_many_days(axis):
    rng, weights = np.random.default_rng(0), cp.Variable((5, 2), nonneg=True)
    gains = np.cumsum(rng.normal(0.003, 0.02, (600, 5)), axis=0) @ weights
    gains = gains.T if axis else gains
    rows = [cp.sum(weights, axis=0) <= 1, cp.cummax(gains, axis) - gains <= 0.1]
    assert disagreement(cp.Problem(cp.Maximize(cp.sum(gains) / 600), rows), max_iters=60) == ""


def test_a_limit_keeps_the_best_point():
    x = cp.Variable(2, value=[-1.2, 1.0])
    with pytest.warns(nc.NcmodelWarning, match="user_limit"):
        problem = solved(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), max_iters=3)
    assert problem.status == cp.USER_LIMIT and problem.value == pytest.approx(problem.objective.value)


def test_a_changed_parameter_reuses_the_compiled_model():
    x, weight, shift = cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter(3, value=TARGET)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - shift) + cp.ceil(weight) * cp.norm1(x)))
    for error in (nc.ParameterError, cp.error.ParameterError):
        with pytest.raises(error, match="no value"):
            problem.solve(method="ncmodel")
    compilers = set()
    for weight.value in (0.2, 2.5):
        problem.solve(method="ncmodel")
        shrunk = np.sign(TARGET) * np.maximum(abs(TARGET) - np.ceil(weight.value) / 2, 0)
        np.testing.assert_allclose(x.value, shrunk, atol=1e-7)
        compilers.add(method.translations[problem][False].problem._compiler[1])
    assert len(compilers) == 1


def test_a_changed_exponent_changes_the_domain():
    x, p = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x**p + 2 * x))
    for p.value, answer in ((2.0, -1.0), (2.5, 0.0)):
        problem.solve(method="ncmodel")
        assert x.value == pytest.approx(answer, abs=1e-7)


def test_a_value_is_the_start_also_after_a_solve():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize((x**2 - 1) ** 2))
    for x.value in (2.0, -2.0, 0.5):
        side = np.sign(x.value)
        problem.solve(method="ncmodel")
        assert x.value == pytest.approx(side)
    assert (problem.status, problem.solver_stats.extra_stats.status) == (cp.OPTIMAL, "stationary")


def test_a_solved_problem_can_be_copied_and_is_not_kept_alive():
    x = cp.Variable(3)
    problem = solved(cp.Minimize(cp.norm(x - TARGET) + cp.sum_squares(x)))
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin.solve(method="ncmodel") == pytest.approx(problem.value)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_a_geometric_programme_with_and_without_logarithms():
    box, area = cp.Variable(3, pos=True), cp.Parameter(pos=True, value=6.0)
    surface = 2 * (box[0] * box[1] + box[1] * box[2] + box[0] * box[2]) <= area
    problem = cp.Problem(cp.Maximize(cp.prod(box)), [surface])
    for area.value in (6.0, 24.0):
        assert problem.solve(method="ncmodel", gp=True) == pytest.approx((area.value / 6) ** 1.5)
        assert surface.dual_value == pytest.approx(1.5, rel=1e-5)
    box.value = np.ones(3)
    assert problem.solve(method="ncmodel") == pytest.approx(8)


def test_a_model_for_the_convex_concave_procedure():
    x, y = cp.Variable(2, value=[0.3, 0.2]), cp.Variable(2, value=[0.6, 0.9])
    problem = solved(cp.Maximize(cp.norm(x - y)), [0 <= x, x <= 1, 0 <= y, y <= 1])
    assert problem.value == pytest.approx(np.sqrt(2))


def test_empty_and_constant_parts():
    x, nothing = cp.Variable(3), cp.Variable(0)
    problem = solved(cp.Minimize(cp.sum_squares(cp.hstack([x - 1, nothing])) + cp.sum(x[:0])), [x[3:] >= 0])
    assert problem.value == pytest.approx(0, abs=1e-12)
    assert (
        solved(cp.Minimize(3), [True]).value == 3 and solved(cp.Minimize(3), [False]).status == cp.INFEASIBLE
    )


def test_depth_is_no_limit():
    x = cp.Variable(value=0.0)
    limit, state = sys.getrecursionlimit(), x
    sys.setrecursionlimit(50_000)  # CVXPY's own constructors recurse
    try:
        for _ in range(1200):
            state = cp.reshape(-state, (), order="C")
        problem = cp.Problem(cp.Minimize((state - 2) ** 2 + (cp.exp(state) - 9) ** 3))
    finally:
        sys.setrecursionlimit(limit)
    problem.solve(method="ncmodel")
    assert x.value == pytest.approx(2)


def test_bad_input_is_named():
    with pytest.raises(nc.SolverError, match="n is integer"):
        solved(cp.Minimize(cp.Variable(name="n", integer=True) ** 2))
    with pytest.raises(nc.SolverError, match="leave solver= out"):
        solved(cp.Minimize(cp.Variable() ** 2), solver=cp.SCS)
    with pytest.raises(nc.UsageError, match="not ncmodel's Problem"):
        nc.from_cvxpy(nc.Problem(nc.minimize(0)))


def test_cvxpy_is_imported_only_by_the_bridge():
    program = "import sys; sys.modules['cvxpy'] = None; from ncmodel import *; from_cvxpy(None)"
    done = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], capture_output=True)
    assert b'pip install ".[cvxpy]"' in done.stderr


@pytest.mark.parametrize("seed", [2, 9, 18, 20, 35, 96, 242, 71068, 71077, 94193])
def test_random_convex_problems(seed):
    assert disagreement(random_problem(seed)[0], max_iters=2000) == ""
