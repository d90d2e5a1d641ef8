"""Whatever a method claims, the status is what the model bears out."""

import numpy as np
import pytest

from ncmodel.proximal import Separable
from ncmodel.solvers import registry
from ncmodel.solvers.driver import Limits, drive
from ncmodel.solvers.state import Iterate, Outcome, Run
from ncmodel.solvers.verdicts.judge import Judge
from tests.solvers.fast.problems import at_most, distance, linear, plain, with_map, with_rows

HONEST = registry.method("AIP.AL", "fast").steps


def after_claiming(status, problem, start, repeats=False, **fields):
    """The first run ends at its start with this status, and with a tolerance that any residual meets."""
    runs = []

    def method(run):
        runs.append(run)
        if len(runs) > 1 and not repeats:
            return (yield from HONEST(run))
        x = np.array(start, float)
        at = problem.evaluate(x)
        vars(run.tolerances).update(tol=1e300, feas_tol=0.0, max_tol=0.0)
        iterate = Iterate(x, at.value, np.linalg.norm(at.pullback(1.0, None)), subgradient=0 * x)
        yield iterate
        return Outcome(iterate, status, **fields)

    run = Run(problem, np.array(start, float))
    return drive(run, Judge(run, method, HONEST).steps(), Limits(2000))


def test_a_tolerance_that_is_large_beside_the_slopes_at_the_point_does_not_count():
    found = after_claiming("converged", plain(distance(3.0), 2), [0, 1])
    assert found.status == "converged" and found.iterate.x == pytest.approx([3, 3])
    assert found.tolerances.tol < 1e-5
    assert after_claiming("converged", plain(distance(3.0), 2), [0, 1], repeats=True).status == "stalled"


def test_a_small_residual_does_not_hide_a_wrong_value():
    problem = plain(distance(np.array([1.0, 1e9]), np.array([1.0, 1e-18])), 2)
    found = after_claiming("converged", problem, [1, 0])
    assert found.status == "converged" and found.iterate.x == pytest.approx([1, 1e9])


def test_a_stall_at_the_answer_is_an_answer():
    found = after_claiming("stalled", plain(distance(3.0), 1), [3 + 1e-12], repeats=True)
    assert found.status == "converged" and 1e-8 < found.tolerances.tol < 1e-5


@pytest.mark.parametrize("far", [1e3, 1e15])
def test_a_ray_that_ends_is_followed_to_its_end(far):
    problem = with_rows(linear([-1, 0]), Separable(2, 0.0), at_most("cap", [1, 1], far))
    found = after_claiming("unbounded", problem, [0, 0], direction=np.array([1.0, 0.0]))
    assert found.status == "converged" and found.iterate.value == pytest.approx(-far)


def test_a_fall_that_slackens_is_not_endless():
    problem = plain(lambda x: (x[0] ** -0.05, -0.05 * x**-1.05), Separable(1, 1.0))
    assert after_claiming("unbounded", problem, [1], True, direction=np.ones(1)).status == "stalled"


def test_a_ray_is_found_where_the_method_claims_an_answer():
    assert after_claiming("converged", plain(linear([0, 1e-9]), 2), [0, 0], True).status == "unbounded"


def test_a_remote_feasible_set_is_not_a_clash():
    def parabola(x):
        return np.array([x[0] ** 2 - x[1]]), np.array([[2 * x[0], -1.0]])

    problem = with_map(linear([0, 1]), Separable(2, [1e3, 0]), parabola, Separable(1, upper=0), convex=True)
    found = after_claiming("infeasible", problem, [1e3, 0])
    assert found.status == "converged" and found.iterate.value == pytest.approx(1e6)


def test_a_clash_is_proved_where_the_method_only_stalls():
    problem = with_rows(distance(0.0), 2, at_most("low", [1, 1], 0), at_most("high", [-2, -2], -1))
    found = after_claiming("stalled", problem, [5, 1], repeats=True)
    assert found.status == "infeasible" and found.message.endswith(": low, high.")
    assert found.clash.weights[0] == pytest.approx(2 * found.clash.weights[1], rel=1e-12)
