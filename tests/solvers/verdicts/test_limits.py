"""Models at the edge of what floating point can show. They may stay undecided, but get no false verdict."""

import numpy as np
import pytest

import ncmodel as nc
from tests.solvers.verdicts.known_models import trial

pytestmark = pytest.mark.filterwarnings("ignore::ncmodel.NcmodelWarning")


def solved(model, max_iters=250):
    objective, constraints = model(*nc.Variable(3), nc.Variable((3, 3), symmetric=True))
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(max_iters=max_iters)
    return problem


@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, z, S: (x, [nc.bmat([[x, 1], [1, y]]) >> 0]),
        lambda x, y, z, S: (S[0, 1], [S >> 0, S[0, 0] == 0]),
        lambda x, y, z, S: (z, [nc.norm(nc.hstack([y, z])) <= x, x == y]),
        lambda x, y, z, S: (S[0, 0], [nc.norm(nc.hstack([y, z])) <= x, x == y, S[0, 0] >= z]),
        lambda x, y, z, S: (z, [y**2 + z**2 <= x**2, x == y]),
    ],
)
def test_a_fall_that_rounding_buys_between_touching_sets_is_no_ray(model):
    problem = solved(model)
    assert problem.status != "unbounded"
    assert not problem.result.converged or abs(problem.value) < 1e-3


@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, z, S: (x, [nc.exp(x) <= 0]),
        lambda x, y, z, S: (x + y, [nc.exp(x) <= y, y <= 0]),
        lambda x, y, z, S: (z, [nc.norm(nc.hstack([y, 1])) <= x, x == y]),
    ],
)
def test_constraints_that_hold_only_in_the_limit_carry_no_ray(model):
    assert solved(model).status != "unbounded"


@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, z, S: (-S[1, 1], [S >> 0, S[0, 0] == 1, S[0, 1] == 2]),
        lambda x, y, z, S: (z - x, [nc.norm(nc.hstack([y, z])) <= x, x == y + 1]),
        lambda x, y, z, S: (z, [x**2 + y**2 <= 0]),
    ],
)
def test_a_ray_on_the_edge_of_a_curved_set(model):
    assert solved(model).status == "unbounded"


def test_a_fall_that_ends_beyond_1e40():
    problem = solved(lambda x, y, z, S: (1e-45 * x**2 - x, []))
    assert problem.value == pytest.approx(-0.25e45)
    assert solved(lambda x, y, z, S: (-x, [nc.log(x) <= 120]), 40).status != "unbounded"


def test_an_objective_that_is_defined_only_off_the_feasible_set():
    problem = solved(lambda x, y, z, S: (-nc.log(x) - nc.log(y) - nc.log(z), [x + y + z == 0]), 1200)
    assert not problem.result.converged


def test_a_slope_that_fades_until_x_overflows():
    assert solved(lambda x, y, z, S: (x**-0.01, [x >= 1]), 3000).status == "stalled"


def test_an_answer_close_to_a_start_at_zero():
    x, centre = nc.Variable(2), np.array([1e-12, -2e-12])
    nc.Problem(nc.minimize(nc.sum_squares(x - centre))).solve()
    np.testing.assert_allclose(x.value, centre, rtol=1e-5)


def test_a_tiny_bound_is_not_taken_for_zero_by_a_penalty_method():
    grade, seen = trial(100847, "static", 1000)
    assert grade != "false", seen


def singular_programme(seed):
    """Unbounded along d, on which the square is constant and no row tightens."""
    rng = np.random.default_rng(seed)
    d, x = rng.standard_normal(6), nc.Variable(6)
    B, A = (each - np.outer(each @ d, d) / (d @ d) for each in rng.standard_normal((2, 3, 6)))
    objective = nc.sum_squares(B @ x - 1) + (rng.standard_normal(3) @ B - A.sum(axis=0) - d) @ x
    return nc.Problem(nc.minimize(objective), [A @ x <= 1, -d @ x <= 5]), x, d


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("distance", [0.0, 1e15])
def test_a_ray_along_a_valley_and_along_constraints(seed, distance):
    problem, x, d = singular_programme(seed)
    x.value = distance * d  # as an earlier solve that ran away leaves it
    problem.solve(max_iters=3000)
    assert problem.status == "unbounded"


@pytest.mark.parametrize("variant", ["fast", "relaxed"])
def test_a_clash_beside_large_terms(variant):
    x, y = nc.Variable(value=1.0), nc.Variable(value=2.0)
    problem = nc.Problem(nc.minimize(x), [x - y >= 1, x - y <= 0, x >= 1e9])
    problem.solve(variant=variant, max_iters=1000)
    assert problem.status == "infeasible"


def test_a_faint_ray_from_a_value_of_zero():
    x = nc.Variable(2)
    problem = nc.Problem(nc.minimize(x[0] ** 2 + 1e-12 * x[1]))
    problem.solve(engine="quasi-newton")
    assert problem.status == "unbounded"


def test_a_small_coefficient_beside_a_huge_one_is_kept():
    problem = solved(lambda x, y, z, S: (-x, [x <= 1e16 * y, y <= 1]))
    assert problem.value == pytest.approx(-1e16)


def test_a_clash_of_tiny_constants():
    grade, seen = trial(303483, "fast", 2000)
    assert grade == "reached", seen
