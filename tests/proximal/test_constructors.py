"""Refusals, sizes at the extremes, and the user's own prox."""

import tracemalloc

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from ncmodel.errors import DataError, DomainError, ShapeError, UsageError
from ncmodel.proximal import (
    Blocks,
    CallableProx,
    Epigraph,
    GroupNorm,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    SecondOrderCone,
    Separable,
    Simplex,
    SupportFunction,
    Transformed,
)
from ncmodel.solvers.certificate import is_subgradient
from tests.proximal.catalogue import check_jacobian, l1


@pytest.mark.parametrize(
    ("error", "build"),
    [
        (DomainError, lambda: Separable(2, [0, 2], 1)),
        (DomainError, lambda: Separable(2, left=1)),
        (DomainError, lambda: Separable(2, quadratic=-1)),
        (DataError, lambda: Separable(2, [0, np.nan])),
        (ShapeError, lambda: Separable(2, [0, 1, 2])),
        (DomainError, lambda: GroupNorm(2, 2, p=1)),
        (DomainError, lambda: NormBall(2, 2, -1.0)),
        (UsageError, lambda: NormBall(1, 2, 1.0, inner=Separable(2, 0, 1))),
        (UsageError, lambda: NormBall(1, 2, 1.0, 1, GroupNorm(1, 2))),
        (UsageError, lambda: SupportFunction(l1(2))),
        (ShapeError, lambda: OnEigenvalues(3, l1(2))),
        (DomainError, lambda: Transformed(l1(2), scale=0)),
        (ShapeError, lambda: Blocks(4, [(slice(0, 2), l1(2)), (slice(1, 3), l1(2))])),
        (ShapeError, lambda: Blocks(4, [(np.array([3, 3]), l1(2))])),
        (ShapeError, lambda: Blocks(4, [(slice(0, 3), l1(2))])),
        (ShapeError, lambda: CallableProx(2, norm, lambda v, step: v[:1]).prox(np.ones(2), 1.0)),
    ],
)
def test_bad_arguments_are_refused(error, build):
    with pytest.raises(error):
        build()


def test_scalar_arguments_allocate_nothing_of_the_size():
    rows, columns = 10_000, 5_000
    size = rows * columns
    tracemalloc.start()
    ball = NormBall(1, size, 2.0, inner=OnSingularValues((rows, columns), l1(columns)))
    functions = [ball, Separable(size, 0, 1), Simplex(rows, columns), GroupNorm(rows, columns)]
    functions += [Transformed(ball, 2.0), Blocks(size + 5, [(slice(5, None), ball)])]
    assert [h.radius() for h in (ball, functions[1])] == pytest.approx([2.0, size**0.5])
    assert ball.bounds()[1][-1] == 2.0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 10


def test_kinks_and_bounds_are_hit_exactly_and_slopes_are_exact():
    at = Separable(4, -1, 1e9, -0.3, 0.3, center=0.1).prox(np.array([0.1 + 1e-10, -5, 1e8, 2e9]), 1e-9)
    assert_array_equal(at.point[[0, 1, 3]], [0.1, -1, 1e9])
    assert at.subgradient[2] == 0.3


@pytest.mark.parametrize("build", [SecondOrderCone, GroupNorm, Simplex, lambda *shape: NormBall(*shape, 1.0)])
@pytest.mark.parametrize("columns", [1, 3])
def test_many_short_rows_are_treated_as_each_alone(build, columns):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1100, columns))
    h, alone = build(1100, columns), build(1, columns)
    expected = [alone.prox(row, 0.9).point for row in u[:50]]
    assert_allclose(h.prox(u.ravel(), 0.9).point.reshape(u.shape)[:50], expected, atol=1e-14)
    check_jacobian(h, u.ravel(), 0.9, rng)
    matrix = h.prox(u.ravel(), 0.9).jacobian.matrix()
    assert matrix.factors.shape[0] == 0 and matrix.sparse.nnz <= 1100 * columns**2


@pytest.mark.parametrize("p", [1, 1.01, 1.5, 2, 3, 100])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_balls_of_any_exponent_and_scale(p, scale):
    u = np.array(
        [[3, -1e-8, 0, 0.5], [1e6, -2e6, 3, 0], [1 + 1e-13, 0, 1e-15, 0], [1, 2, 3, 4], [1, 2, 3, 4]]
    )
    at = NormBall(5, 4, scale * np.array([1, 1, 1, 0, np.inf]), p).prox(scale * u.ravel(), 1.0)
    point, normal = at.point.reshape(u.shape) / scale, at.subgradient.reshape(u.shape) / scale
    assert_allclose(point + normal, u, rtol=1e-10, atol=1e-12)
    assert_allclose(norm(point, p, axis=1), [1, 1, 1, 0, norm(u[4], p)], rtol=1e-12)
    for z, w in zip(point[:2], normal[:2] / np.abs(normal[:2]).max(axis=1)[:, None], strict=True):
        assert z @ w == pytest.approx(norm(w, p / (p - 1) if p > 1 else np.inf))  # Holder's equality


def test_a_point_near_zero_on_a_ball_far_from_zero_is_certified():
    center = np.random.default_rng(0).normal(size=5)
    h = Blocks(6, [(slice(5), Transformed(NormBall(1, 5, norm(center)), offset=-center))])
    at = h.prox(np.append(1e-13 - 0.3 * center, 0.0), 1.0)
    assert norm(at.point) < 1e-12
    assert is_subgradient(h, at.point, at.subgradient, 1e-9)


def test_a_callable_prox_serves_alone_in_blocks_and_in_an_epigraph():
    def shrink(v, step):
        v -= v.clip(-step, step)  # writes to its argument, as users' code may
        return v

    own, u = CallableProx(3, lambda x: np.abs(x).sum(), shrink), np.array([0.5, 2.0, -0.3, 1.0])
    at = Blocks(4, [(slice(1, 4), own)]).prox(u, 0.5)
    assert at.jacobian is None and at.value == 2.0
    assert_allclose(at.subgradient, [0, 1, -0.6, 1])
    assert_allclose(Epigraph(own).project(u), Epigraph(l1(3, 1.0)).project(u), atol=1e-14)
    assert np.isnan(own.prox(np.full(3, np.inf), 1.0).point).all()


def test_a_callable_value_is_kept_when_rounding_leaves_its_domain():
    own = CallableProx(
        2, lambda x: x.sum() if x.max() < 1 else np.inf, lambda v, step: (v - step).clip(None, 1)
    )
    assert own.prox(np.array([5.0, 1.5]), 1.0).value == pytest.approx(1.5)


def test_a_callable_indicator_projects_and_never_has_an_infinite_value():
    own = CallableProx(2, lambda x: 0.0 if x.min() > 0 else np.inf, lambda v, step: v.clip(0))
    assert_array_equal(own.project(np.array([-1.0, 2.0])), [0, 2])
    assert own.prox(np.array([-1.0, 2.0]), 1.0).value == 0
