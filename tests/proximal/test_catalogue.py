"""The properties that every proximal map must have."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from ncmodel.proximal import Separable
from ncmodel.solvers.certificate import is_subgradient
from tests.proximal.catalogue import EXAMPLES, check_jacobian, dense

STEPS = (0.01, 0.7, 30.0)


@pytest.fixture(params=EXAMPLES)
def example(request):
    return EXAMPLES[request.param]


@pytest.fixture
def h(example):
    return example.h


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def domain_points(h, rng, count=12):
    return [h.project(rng.normal(size=h.size) * scale) for scale in np.geomspace(0.05, 20, count)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_prox_and_value_agree_with_a_conic_solver(example, rng):
    cp = pytest.importorskip("cvxpy")
    h, u = example.h, 1.5 * rng.normal(size=example.h.size)
    x = cp.Variable(h.size)
    objective, constraints = example.model(cp, x)
    best = cp.Problem(cp.Minimize(0.7 * objective + cp.sum_squares(x - u) / 2), constraints).solve("CLARABEL")
    at = h.prox(u, 0.7)
    assert_allclose(at.point, x.value, atol=1e-3)
    assert 0.7 * at.value + norm(at.point - u) ** 2 / 2 == pytest.approx(best, abs=1e-6)
    if h.is_indicator and np.isfinite(h.radius()):
        reach = cp.Problem(cp.Maximize(u @ x), constraints).solve("CLARABEL")
        assert h.support(u) == pytest.approx(reach, abs=1e-6)


@pytest.mark.parametrize("step", STEPS)
def test_prox_meets_its_optimality_condition(h, step, rng):
    others = domain_points(h, rng)
    for scale in (0.1, 1.0, 10.0):
        u = scale * rng.normal(size=h.size)
        u.flags.writeable = False
        at = h.prox(u, step)
        assert_allclose(at.point + step * at.subgradient, u, atol=1e-11)
        assert_allclose(h.project(at.point), at.point, atol=1e-11)
        assert at.value == pytest.approx(h.value(at.point), abs=1e-10)
        assert not np.shares_memory(at.point, u)
        for y in others:
            assert h.value(y) >= at.value + at.subgradient @ (y - at.point) - 1e-8


@pytest.mark.parametrize(("scale", "step"), [(1, 1e-12), (1, 1e12), (1e12, 1), (1e-9, 1), (1e9, 1e9)])
def test_the_subgradient_passes_the_certificate_at_extreme_scales(h, scale, step, rng):
    for start in (0.0, h.project(rng.normal(size=h.size))):
        at = h.prox(start + scale * rng.normal(size=h.size), step)
        assert is_subgradient(h, at.point, at.subgradient, 1e-9 * norm(at.subgradient))
        assert norm(at.point) <= h.radius() * (1 + 1e-12)


def test_jacobian_matches_differences(h, rng):
    for step, scale in ((0.1, 0.2), (0.7, 1.0), (2.0, 4.0)):
        check_jacobian(h, scale * rng.normal(size=h.size), step, rng)


def test_all_forms_of_the_jacobian_agree_and_are_firm_even_at_ties(h, rng):
    for u in (rng.normal(size=h.size), np.zeros(h.size), np.ones(h.size), rng.integers(-1, 2, h.size) * 1.0):
        jacobian = h.prox(u, 1.0).jacobian
        u[:] = np.nan  # the Jacobian is worked out later, and must not depend on the caller's array
        whole = jacobian.apply(np.eye(h.size))
        assert_allclose(whole, whole.T, atol=1e-9)
        assert -1e-9 <= np.linalg.eigvalsh(whole).min() <= np.linalg.eigvalsh(whole).max() <= 1 + 1e-9
        assert_allclose(jacobian.gram(np.eye(h.size)), whole, atol=1e-9)
        assert jacobian.gram(np.empty((0, h.size))).shape == (0, 0)
        assert jacobian.apply(np.empty((0, h.size))).shape == (0, h.size)
        if (diagonal := jacobian.diagonal()) is not None:
            assert_allclose(np.diag(diagonal), whole, atol=1e-9)
        if (matrix := jacobian.matrix()) is not None:
            assert_allclose(dense(matrix), whole, atol=1e-9)


def test_traits_and_bounds_hold(h, rng):
    points, (lower, upper) = domain_points(h, rng, 30), h.bounds()
    assert lower.shape == upper.shape == h.separable().shape == (h.size,)
    assert h.is_cone == (h.is_indicator and h.is_homogeneous)
    assert h.is_indicator == (not any(h.value(x) for x in points))
    u = 3 * rng.normal(size=h.size)
    assert h.is_homogeneous == np.allclose(h.prox(9 * u, 9.0).point, 9 * h.prox(u, 1.0).point)
    for x in points:
        assert np.all((lower - 1e-12 <= x) & (x <= upper + 1e-12))
        assert norm(x) <= h.radius() + 1e-12
        for y in points[-6:]:
            assert norm(x - y) <= h.diameter() + 1e-12
            assert x is y or abs(h.value(x) - h.value(y)) <= h.lipschitz() * norm(x - y) + 1e-12


def test_nearest_subgradient_is_one_and_is_no_worse(h, rng):
    at, gradient = h.prox(rng.normal(size=h.size), 1.3), rng.normal(size=h.size) / 2
    nearest = h.nearest_subgradient(at, gradient)
    assert_allclose(h.prox(at.point + nearest, 1.0).point, at.point, atol=1e-11)
    assert norm(gradient + nearest) <= norm(gradient + at.subgradient) + 1e-12
    if isinstance(h, Separable):  # a short proximal gradient step finds the least residual
        least = (at.point - h.prox(at.point - 1e-7 * gradient, 1e-7).point) / 1e-7
        assert_allclose(gradient + nearest, least, atol=1e-6)


def test_rescaling_changes_the_variable(h, rng):
    scale = np.where(h.separable(), rng.uniform(0.2, 5, h.size), 1.0)
    at = h.rescaled(scale).prox(rng.normal(size=h.size), 0.6)
    x = scale * at.point
    assert at.value == pytest.approx(h.value(x), abs=1e-11)
    assert_allclose(h.prox(x + at.subgradient / scale, 1.0).point, x, atol=1e-11)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_input_that_is_not_finite_shows_in_the_output(h, bad, rng):
    for where in (0, h.size - 1, slice(None)):
        u = rng.normal(size=h.size)
        u[where] = bad
        at = h.prox(u, 0.5)
        assert not (np.isfinite(at.point).all() and np.isfinite(at.subgradient).all())
        h.value(u), h.project(u), h.multipliers(at.point, at.subgradient)
        if at.jacobian is not None:
            assert at.jacobian.gram(np.ones((2, h.size))).shape == (2, 2)


def test_a_pickled_copy_gives_the_same_bits_whatever_came_before(h, rng):
    copy, u = pickle.loads(pickle.dumps(h)), rng.normal(size=h.size)
    h.prox(100 * rng.normal(size=h.size), 1.0)
    assert_array_equal(pickle.loads(pickle.dumps(copy.prox(u, 0.4))).point, h.prox(u, 0.4).point)
