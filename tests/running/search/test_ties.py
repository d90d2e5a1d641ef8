"""Kinks in any position. Each value is from a closed form, from enumeration or from another solver."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, linprog

import ncmodel as nc
from tests.benchmarks.subsets import kinked

C, Y = np.array([0.5, -0.2, 0.1]), nc.Variable(3)


def solve(objective, constraints=(), **options):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(**options)
    assert problem.result.converged, problem.result.message
    assert problem.value == pytest.approx(objective.value, abs=1e-6)
    assert all(np.max(c.violation()) < 1e-5 for c in constraints)
    return problem


def box(x):
    return [x >= -1, x <= 2]


def near(x):
    return nc.sum_squares(x - C)


KINKS = {
    "a maximised abs": (lambda x: (nc.sum_squares(x) - nc.norm1(x), []), -0.75),
    "a maximised max": (lambda x: (nc.sum_squares(x) - nc.max(x), []), -0.25),
    "a minimised min": (lambda x: (nc.min(x), box(x)), -1),
    "a maximised norm": (lambda x: (nc.sum_squares(x) - nc.norm(x), []), -0.25),
    "a maximised max_over": (lambda x: (x @ x - nc.max_over(Y, Y @ x, [abs(Y) <= 1]), []), -0.75),
    "a maximised norm_inf": (lambda x: (nc.sum_squares(x) - nc.norm_inf(x), []), -0.25),
    "a maximised sum_largest": (lambda x: (nc.sum_squares(x) - nc.sum_largest(x, 2), []), -0.5),
    "weights of both signs": (lambda x: (nc.sum_squares(x) + np.array([2, -1, 1]) @ abs(x), []), -0.25),
    "magnitudes": (lambda x: (nc.sum((abs(x) - np.array([1, 2, -1])) ** 2), []), 1),
    "a cap": (lambda x: (nc.sum_squares(x - 10 * C) + nc.sum(nc.minimum(abs(x), 0.1)), []), 0.3),
    "clipping": (lambda x: (nc.sum_squares(np.clip(x, -0.1, 0.3) - C), []), 0.05),
    "nested": (lambda x: (nc.norm1(abs(x) - 1) + nc.sum_squares(x) / 4, []), 0.75),
    "a square that is maximised": (lambda x: (nc.sum(x**4) - nc.norm1(x) ** 2, []), -6.75),
    "a logarithm": (lambda x: (nc.sum_squares(x) - 2 * nc.log(nc.norm1(x)), []), 1 - np.log(3)),
    "a maximised root": (lambda x: (nc.sum_squares(x) - 4 * nc.sum(nc.sqrt(abs(x))), []), -9),
    "a sine": (lambda x: (nc.sin(nc.norm1(x)), [abs(x) <= 0.5]), 0),
    "a product": (lambda x: (near(x) + abs(x[0]) * (2 + x[1]), []), 0.25),
    "l1 minus l2": (lambda x: (near(x) + 3 * (nc.norm1(x) - nc.norm(x)), []), 0.05),
    "a trimmed l1": (lambda x: (near(x) + 3 * (nc.norm1(x) - nc.sum_largest(abs(x), 2)), []), 0.01),
    "outside a band": (lambda x: (nc.sum_squares(x), [abs(x) >= 3]), 27),
    "a band with one way out": (lambda x: (nc.sum_squares(x - 1), [abs(x) >= 3, x <= 2]), 48),
    "outside an l1 ball": (lambda x: (nc.sum_squares(x), [nc.norm1(x) >= 3]), 3),
    "outside a ball": (lambda x: (nc.sum_squares(x), [nc.norm(x) >= 3]), 9),
    "a large max": (lambda x: (nc.sum_squares(x), [nc.max(x) >= 2]), 4),
    "a small min": (lambda x: (nc.sum_squares(x), [nc.min(x) <= -2]), 4),
    "a large sum_largest": (lambda x: (nc.sum_squares(x), [nc.sum_largest(x, 2) >= 2]), 2),
    "on an l1 sphere": (lambda x: (near(x), [nc.norm1(x) == 0.2]), 0.14),
    "a fixed max": (lambda x: (near(x), [nc.max(x) == 0]), 0.26),
    "a fixed sum_largest": (lambda x: (nc.sum_squares(x - 1), [nc.sum_largest(x, 2) == 1]), 0.75),
    "a fixed abs": (lambda x: (nc.sum_squares(x), [abs(x) == 1]), 3),
    "complementarity": (lambda x: (nc.sum_squares(x - 1), [nc.minimum(x[0], x[1]) == 0]), 1),
    "a cost at its kink": (lambda x: (x[0] + (x[1] - 0.2) ** 2, [x[0] == abs(x[1])]), 0.04),
    "a norm at its kink": (lambda x: (x[0] + nc.sum_squares(x[1:] - 0.2), [x[0] == nc.norm(x[1:])]), 0.08),
    "a forced tie": (lambda x: (near(x) - abs(x[0] - x[1]), [x[0] == x[1]]), 0.245),
    "a tie on a bound": (
        lambda x: (nc.sum(x) / 2 - nc.sum(nc.pos(x - 1)), [nc.constraint(x >= 1), x <= 2]),
        0,
    ),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_may_stand_anywhere(name):
    model, value = KINKS[name]
    problem = solve(*model(nc.Variable(3, name="x")))
    assert problem.value == pytest.approx(value, abs=2e-6)
    assert problem.status == "stationary" and "tie" in " ".join(problem.compile().steps)


SPECTRA = {
    "nuclear": (lambda X: (nc.sum_squares(X) - nc.normNuc(X), []), -0.75),
    "largest": (lambda X: (nc.sum_squares(X) - nc.sigma_max(X), []), -0.25),
    "eigenvalue": (lambda X: (nc.sum_squares(X) + nc.lambda_min(X), []), -0.25),
    "two eigenvalues": (lambda X: (nc.sum_squares(X) - nc.sum_largest(nc.eigenvalues(X), 2), []), -0.5),
    "bounded below": (lambda X: (nc.sum_squares(X), [nc.lambda_max(X) >= 2]), 4),
    "nuclear, bounded below": (lambda X: (nc.sum_squares(X), [nc.normNuc(X) >= 3]), 3),
    "fixed": (lambda X: (nc.sum_squares(X - np.diag([3, 2, 0])), [nc.lambda_max(X) == 1]), 5),
    "nuclear, fixed": (lambda X: (nc.sum_squares(X - np.diag([3, 1, 0])), [nc.normNuc(X) == 1]), 5),
    "truncated": (
        lambda X: (nc.sum_squares(X - np.diag([3, 1, 0.5])) + 4 * (nc.normNuc(X) - nc.sigma_max(X)), []),
        1.25,
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_concave_spectral_terms(name):
    model, value = SPECTRA[name]
    assert solve(*model(nc.Variable((3, 3), symmetric=True))).value == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("variant", ["static", "relaxed"])
@pytest.mark.parametrize(
    "name", ["a maximised abs", "a maximised max", "a maximised norm", "magnitudes", "a product"]
)
def test_the_thesis_methods_take_the_rewritten_model(name, variant):
    model, value = KINKS[name]
    objective, _ = model(nc.Variable(3, bounds=(-3, 3)))
    problem = solve(objective, variant=variant, tol=1e-4)
    assert problem.value == pytest.approx(value, abs=1e-4)
    plan = problem.compile(variant=variant)
    assert 0 <= plan.m < np.inf and 0 < plan.M < np.inf and not plan.convex


@pytest.mark.parametrize("name", ["nuclear", "largest", "eigenvalue"])
def test_the_thesis_methods_take_spectral_kinks(name):
    model, value = SPECTRA[name]
    problem = solve(*model(nc.Variable((3, 3), symmetric=True)), variant="relaxed", tol=1e-4)
    assert problem.value == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(
    "kink", [nc.norm1, nc.max, nc.norm, nc.norm_inf, lambda x: nc.sum_largest(x, 2), lambda x: nc.normNuc(x)]
)
def test_a_concave_kink_as_it_stands_has_no_lower_curvature(kink):
    X = nc.Variable((2, 2), bounds=(-1, 1))
    x = X if kink.__code__.co_names[-1:] == ("normNuc",) else X.flatten()
    plan = nc.Problem(nc.minimize(nc.sum_squares(X) - kink(x))).compile()
    assert plan.m == np.inf and plan.M >= 2 and not plan.convex


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (lambda x: (near(x) + nc.sum(nc.pos(x) - nc.neg(x)), []), -0.35),
        (lambda x: (near(x) + 3 * nc.max(x) - nc.max(x), []), 0.18),
        (lambda x: (near(x) + nc.norm1(3 * x) - nc.sum(nc.pos(-x)), []), 0.3),
        (lambda x: (nc.sum_squares(nc.maximum(x, 1) + nc.minimum(1, x) - C), []), 0),
        (lambda x: (near(x), [nc.pos(x) - nc.neg(x) == 1]), 2.5),
        (lambda x: (near(x), [2 * nc.norm1(x) - nc.sum(abs(-x)) <= 0.2]), 0.14),
    ],
)
def test_kinks_that_cancel_leave_a_convex_model(model, value):
    problem = solve(*model(nc.Variable(3)))
    assert problem.status == "optimal" and problem.value == pytest.approx(value, abs=1e-6)
    assert "cancel" in str(problem.compile())


@pytest.mark.parametrize(
    "term",
    [
        lambda x: nc.prox(-nc.norm1(x)),
        lambda x: -nc.prox(nc.norm1(x)),
        lambda x: -nc.prox(nc.max(x) + nc.norm1(x)),
        lambda x: nc.prox(nc.sum((abs(x) - 1) ** 2)),
        lambda x: nc.smooth(-nc.max(x)),
        lambda x: nc.smooth(nc.sum((abs(x) - 1) ** 2)),
        lambda x: nc.smooth((nc.norm(x) - 1) ** 2),
        lambda x: nc.smooth(nc.sum(nc.sqrt(abs(x)))),
    ],
)
def test_a_false_tag_is_still_an_error(term):
    x = nc.Variable(3)
    with pytest.raises(nc.CurvatureError, match="is false"):
        nc.Problem(nc.minimize(near(x) + term(x))).compile()


def test_with_no_start_the_rest_of_the_model_picks_the_pieces():
    wanted, x = np.random.default_rng(0).uniform(0, 3, 10), nc.Variable(10)
    apart = [abs(x[i] - x[j]) >= 0.5 for i in range(10) for j in range(i)]
    shifted = np.sort(wanted) - 0.5 * np.arange(10)  # the best answer keeps the order
    best = np.sum((isotonic_regression(shifted).x - shifted) ** 2)
    assert solve(nc.sum_squares(x - wanted), apart).value == pytest.approx(best, rel=1e-5)


def test_completion_by_the_truncated_nuclear_norm():
    rng = np.random.default_rng(1)
    truth, seen = rng.standard_normal((16, 2)) @ rng.standard_normal((2, 16)), rng.random((16, 16)) < 0.6
    X = nc.Variable(truth.shape)
    solve(nc.normNuc(X) - nc.sum_largest(nc.sigma(X), 2), [X[seen] == truth[seen]])
    assert_allclose(X.value, truth, atol=1e-4)


def test_squares_that_do_not_overlap():
    p, wanted = nc.Variable((2, 2)), np.array([[0.0, 0.0], [0.1, 0.4]])
    apart = nc.maximum(abs(p[0, 0] - p[1, 0]), abs(p[0, 1] - p[1, 1])) >= 1
    assert solve(nc.sum_squares(p - wanted), [apart]).value == pytest.approx(0.18, abs=1e-5)


def test_a_capped_l1_term_keeps_its_prox():
    x = nc.Variable(3)
    problem = solve(near(x) + nc.sum(nc.minimum(0.5 * abs(x), 0.1)))
    assert problem.result.solver == "AIPP" and x.value[1:].tolist() == [0, 0]
    assert problem.value == pytest.approx(0.15)


def test_variance_minus_l1():
    rng = np.random.default_rng(3)
    G = rng.standard_normal((20, 6))
    S, mu, w = 0.001 * G.T @ G, rng.uniform(0.01, 0.09, 6), nc.Variable(6)
    rules = [sum(w) == 1, w >= 0, sum(w[:2]) >= 0.2, sum(w[2:4]) <= 0.5]
    problem = solve(nc.quad_form(w, S) - 0.2 * nc.norm1(mu @ w - 0.04), rules)
    assert problem.value == pytest.approx(-0.000838612861, rel=1e-4)


def test_buys_and_sells():
    held, gain = np.array([2.0, 3.0, -4.0, 1.0]), np.array([0.4, -0.6, 0.1, -0.2])
    fee, w = np.array([0.02, 0.03, 0.01, 0.05]), nc.Variable(4)
    buy, sell = nc.maximum(w - held, 0), nc.maximum(held - w, 0)
    problem = solve(-(gain @ (held + buy - sell) - fee @ (buy + sell) - 0.1 * nc.sum_squares(w)))
    assert problem.status == "optimal" and problem.value == pytest.approx(-1.10875, rel=1e-5)


def test_path_outside_a_band():
    y = nc.Variable(3, value=[4.0, 2.0, 4.0])
    band = np.abs(y) >= 3
    problem = solve(np.sum(np.sqrt(2.5**2 + np.diff(nc.hstack([0, y, 0])) ** 2)), [band])
    assert problem.value == pytest.approx(5 + 2 * np.hypot(2.5, 3), rel=1e-5)
    assert_allclose(band.dual_value, np.array([3, 0, 3]) / np.hypot(2.5, 3), atol=1e-3)


def test_truncated_hinge():
    rng = np.random.default_rng(19)
    X = rng.standard_normal((60, 3))
    y = np.sign(X @ [2.0, -1.0, 0.0] + 0.2) * np.where(np.arange(60) < 5, -1, 1)
    w, b = nc.Variable(3), nc.Variable()
    margin = nc.multiply(y, X @ w - b)
    problem = solve(nc.sum(nc.pos(1 - margin) - nc.pos(-1 - margin)) / 60 + 0.02 * nc.norm(w, 1))
    assert 0.9999 <= problem.value / 0.34385489 <= 1.05


def test_cost_defined_by_an_equality():
    data = np.random.default_rng(29).standard_normal((3, 3))
    error, cost, total = nc.Variable((3, 3)), nc.Variable((3, 3)), nc.Variable()
    problem = solve(total, [error == data, cost == nc.pos(error), total == nc.sum(cost)])
    assert problem.value == pytest.approx(np.maximum(data, 0).sum(), rel=1e-5)


def test_a_battery_with_losses_matches_its_linear_programme():
    price, T = 1 + np.random.default_rng(0).uniform(0, 1, 12), 12
    power, charge = nc.Variable(T, bounds=(-1, 1)), nc.Variable(T + 1, bounds=(0, 2))
    flow = charge[1:] == charge[:-1] + 0.9 * nc.pos(power) - nc.neg(power) / 0.9
    stored = np.tril(np.ones((T, T))) @ np.hstack([0.9 * np.eye(T), -np.eye(T) / 0.9])
    best = linprog(np.r_[price, -price], np.r_[stored, -stored], np.repeat([2, 0], T), bounds=(0, 1))
    assert solve(price @ power, [flow, charge[0] == 0]).value == pytest.approx(best.fun, abs=1e-5)


def test_a_regression_whose_costs_are_equalities_matches_the_convex_one():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((30, 4)), rng.standard_normal(30)
    x, cost = nc.Variable(4), nc.Variable(30)
    defined = cost == abs(A @ x - b)
    assert solve(nc.sum(cost), [defined]).value == pytest.approx(solve(nc.norm1(A @ x - b)).value, rel=1e-6)
    assert_allclose(defined.dual_value, -1, atol=1e-5)


@pytest.mark.parametrize("columns", [1, 2])
def test_phase_retrieval(columns):
    rng = np.random.default_rng(2)
    A, truth = rng.standard_normal((120 * columns, 12)), rng.standard_normal(12)
    b = np.linalg.norm((A @ truth).reshape(-1, columns), axis=1)
    x = nc.Variable(12, value=truth + 0.3 * rng.standard_normal(12))
    size = abs(A @ x) if columns == 1 else nc.norm((A @ x).reshape(-1, 2), axis=1)
    assert solve(nc.sum((size - b) ** 2)).result.solver == "AIPP"
    assert_allclose(x.value, truth, atol=1e-6)


def test_an_impossible_band_is_not_called_infeasible_for_certain():
    x = nc.Variable(2, bounds=(-1, 1))
    problem = nc.Problem(nc.minimize(nc.sum(x)), [abs(x) >= 2])
    with pytest.warns(nc.NcmodelWarning):
        problem.solve()
    assert problem.status == "locally_infeasible"


def test_a_maximised_abs_may_be_unbounded():
    problem = nc.Problem(nc.maximize(nc.norm1(nc.Variable(2))))
    assert problem.solve() == np.inf and problem.status == "unbounded"


def test_parameters_starts_and_limits():
    x, weight = nc.Variable(3), nc.Parameter(value=1.0)
    problem = nc.Problem(nc.minimize(near(x) + weight * nc.norm1(x)), [nc.norm_inf(x) == 1])
    for weight.value, value in ((1.0, 1.3), (0.0, 0.25), (-1.0, -1.55)):
        assert problem.solve(starts=6) == pytest.approx(value, abs=1e-5)
    twin = pickle.loads(pickle.dumps(problem))
    with ThreadPoolExecutor(1) as pool:
        assert twin.solve(starts=3, executor=pool) == pytest.approx(-1.55, abs=1e-5)
    seen = []
    with pytest.warns(nc.NcmodelWarning, match="3 iterations"):
        problem.solve(warm_start=False, max_iters=3, callback=seen.append)
    assert [each.iteration for each in seen] == [1, 2, 3] == list(problem.result.history["iteration"])


@pytest.mark.parametrize("seed", range(25))
def test_the_answer_minimises_every_piece_that_is_active_there(seed):
    """A slice of `python -m tests.benchmarks subsets --only kinks`."""
    problem, x, least = kinked(seed)
    assert problem.solve() == pytest.approx(least(x.value), abs=1e-5) and problem.result.converged
