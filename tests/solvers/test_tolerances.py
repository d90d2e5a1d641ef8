"""Default tolerances follow the sizes at a point, whatever the start was."""

import numpy as np
import pytest

from ncmodel.proximal import Separable
from ncmodel.solvers.state import Run, Tolerances
from ncmodel.solvers.tolerances import tolerances_at
from tests.solvers.fast.problems import distance, equal, linear, plain, times, with_rows


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("start", [0.0, 1e12])
def test_tol_is_the_change_of_the_gradient_in_the_seventh_digit_of_x(factor, start):
    run = Run(plain(times(factor, distance(5.0)), 1), np.array([start]))
    found = tolerances_at(run, np.array([5.0]))
    assert 0.5 <= found.tol / (5e-7 * factor) <= 1.5
    assert found.feas_tol == found.max_tol == 0


def test_a_steep_slope_against_a_bound_does_not_set_tol():
    run = Run(plain(linear([1e50, 1.0]), Separable(2, 0.0)), np.ones(2))
    assert tolerances_at(run, np.array([0.0, 1.0])).tol < 1e-4


def test_a_given_tolerance_stands_beside_one_that_follows_the_rows():
    problem = with_rows(linear([1, 1]), 2, equal("sum", [1e-3, 1e-3], 2e-3))
    run = Run(problem, np.zeros(2), Tolerances(tol=0.5, automatic=frozenset({"feas_tol", "max_tol"})))
    found = tolerances_at(run, np.ones(2), np.array([-1e3]))
    assert found.tol == 0.5 and found.feas_tol == pytest.approx(2e-10)
