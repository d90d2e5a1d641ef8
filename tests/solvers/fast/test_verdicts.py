"""Runs that end without an answer must say why, and only when it is so."""

import numpy as np
import pytest

from ncmodel.errors import DomainError
from ncmodel.proximal import Separable
from ncmodel.solvers import solve
from tests.solvers.fast.problems import (
    at_most,
    distance,
    equal,
    l1,
    linear,
    plain,
    rosenbrock,
    with_map,
    with_rows,
)


def squared_length(x):
    return np.array([x @ x]), 2 * x[None]


@pytest.mark.parametrize("solver", ["AIP.AL", "AIP.QP"])
def test_clashing_rows_are_named(solver):
    parts = equal("one", [1, 1, 0], 1), equal("three", [2, 2, 0], 3), at_most("harmless", [0, 0, 1], -1)
    found = solve(with_rows(distance(0.0), 3, *parts), np.zeros(3), solver)
    assert found.status == "infeasible"
    assert "one, three" in found.message and "harmless" not in found.message


def test_a_row_that_clashes_with_the_domain_of_h():
    h = Separable(2, [2, 0], left=-1, right=1)
    assert solve(with_rows(distance(0.0), h, equal("sum", [1, 1], 1)), np.zeros(2)).status == "infeasible"


def test_many_rows_that_cannot_all_hold():
    rng = np.random.default_rng(0)
    rows = at_most("rows", rng.standard_normal((400, 120)), -np.ones(400))
    assert solve(with_rows(linear(rng.random(120)), 120, rows), np.zeros(120)).status == "infeasible"


@pytest.mark.parametrize(("convex", "status"), [(True, "infeasible"), (False, "locally_infeasible")])
def test_only_convexity_proves_infeasibility(convex, status):
    problem = with_map(linear([1, 1]), 2, squared_length, Separable(1, upper=-1), convex=convex)
    found = solve(problem, [1.0, 2.0])
    assert found.status == status
    assert found.iterate.feasibility == pytest.approx(1)


@pytest.mark.parametrize("tiny", [1e-5, 1e-9])
def test_a_tiny_coefficient_is_not_infeasibility(tiny):
    parts = at_most("reach", [-1, -tiny], -1), at_most("cap", [1, 0], 0)
    found = solve(with_rows(linear([0, 1]), 2, *parts), np.zeros(2))
    assert found.status == "converged"
    assert found.iterate.x[1] == pytest.approx(1 / tiny, rel=1e-5)


def test_a_start_where_the_constraint_is_flat():
    found = solve(with_map(distance(0.0), 2, squared_length, Separable(1, 4, 4)), np.zeros(2))
    assert found.iterate.value == pytest.approx(2)


@pytest.mark.parametrize("start", [0.01, 0.1, 1, 3])
def test_a_subproblem_that_diverges_is_rescued(start):
    problem = with_map(lambda x: (np.log(x[0]), 1 / x), 1, squared_length, Separable(1, 5))
    assert solve(problem, [start]).iterate.x == pytest.approx(5**0.5)


@pytest.mark.parametrize(
    ("problem", "culprit"),
    [
        (plain(linear([0, 1]), Separable(2, upper=1)), "x[1] falls"),
        (plain(distance(0.0, np.array([1, -1])), 2), "x[1] grows"),
        (plain(linear([-2, 0.5]), l1(2)), "x[0] grows"),
        (plain(lambda x: (-np.exp(x[0]) + x[1] ** 2, np.array([-np.exp(x[0]), 2 * x[1]])), 2), "x[0] grows"),
        (plain(lambda x: (-np.log(x[0]), np.array([-1 / x[0], 0])), 2), "x[0] grows"),
        (plain(lambda x: (np.log(x[0]), np.array([1 / x[0], 0])), Separable(2, 0)), "x[0] falls"),
        (with_rows(linear([-1, 0]), 2, equal("line", [1, -3], 1)), "x[0] grows"),
    ],
)
def test_unbounded_objectives_name_the_entry(problem, culprit):
    found = solve(problem, np.ones(2))
    assert found.status == "unbounded"
    assert culprit in found.message


def test_an_endless_direction_does_not_hide_infeasibility():
    problem = with_rows(linear([-1, 0]), 2, at_most("low", [0, 1], 0), at_most("high", [0, -1], -1))
    assert solve(problem, np.zeros(2)).status == "infeasible"


@pytest.mark.parametrize(
    "problem",
    [
        plain(distance(1e13), 1),
        plain(linear([-1]), Separable(1, upper=1e13)),
        with_rows(linear([-1]), 1, at_most("cap", [1], 1e13)),
    ],
)
def test_a_distant_answer_is_not_unboundedness(problem):
    found = solve(problem, [0.0])
    assert found.status == "converged"
    assert found.iterate.x == pytest.approx(1e13)


def test_an_infimum_that_is_not_attained_is_not_unboundedness():
    found = solve(plain(lambda x: (1 / x[0], -1 / x**2), Separable(1, 1)), [1.0])
    assert found.status == "converged"
    assert found.iterate.value < 1e-6


def test_a_tolerance_below_rounding_stalls_at_the_answer():
    found = solve(plain(rosenbrock, l1(5, 0.1)), np.zeros(5), tol=1e-30)
    assert found.status == "stalled"
    assert "stationarity" in found.message
    assert found.iterate.stationarity < 1e-10
    rows = equal("rows", np.random.default_rng(0).random((3, 5)), [0.1, 0.2, 0.3])
    found = solve(with_rows(rosenbrock, 5, rows), np.zeros(5), tol=1e-30, feas_tol=1e-30)
    assert found.status == "stalled"
    assert found.iterate.feasibility < 1e-10


def test_a_kink_or_a_wrong_gradient_stalls():
    assert (
        solve(plain(lambda x: (abs(x[0] - 0.1), np.where(x > 0.1, 1.0, -1.0)), 1), [1.0]).status == "stalled"
    )
    assert solve(plain(lambda x: (x @ x, -2 * x), 2), [1.0, 2.0]).status == "stalled"


def test_a_start_outside_the_domain_is_refused():
    with pytest.raises(DomainError, match="not finite at the start"):
        solve(plain(lambda x: (-np.log(x[0]), -1 / x), 1), [-1.0])
