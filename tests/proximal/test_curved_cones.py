"""Projections onto the exponential and power cones, by Moreau's conditions, and their Jacobians."""

import numpy as np
import pytest

from ncmodel.proximal.curved_cones import ExponentialCone, PowerCone

ROWS = 400
CONES = {
    "exponential": lambda rng: ExponentialCone(ROWS),
    "power": lambda rng: PowerCone(rng.dirichlet([2, 2], ROWS)),
    "power of four": lambda rng: PowerCone(rng.dirichlet([2, 2, 2, 2], ROWS)),
}


def holds(cone, grid, slack, dual=False):
    """By the definitions, once the rows are moved inside by the slack."""
    *w, z = (grid + slack[:, None] * cone.axis).T
    if isinstance(cone, PowerCone):
        return np.prod((np.transpose(w) / (cone.alpha if dual else 1)) ** cone.alpha, axis=1) >= abs(z)
    x, y = w
    return np.log(-x) + y / x - 1 <= np.log(z) if dual else np.log(y) + x / y <= np.log(z)


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("decades", [0, 6])
def test_the_parts_are_in_the_cone_and_its_polar_and_are_orthogonal(name, decades):
    rng = np.random.default_rng(0)
    cone = CONES[name](rng)
    grid = rng.standard_normal((ROWS, cone.columns)) * 10 ** rng.uniform(
        -decades, decades, (ROWS, cone.columns)
    )
    grid[:100] *= rng.random((100, cone.columns)) < 0.6
    found, sizes = cone.prox(grid.ravel(), 2.0), np.linalg.norm(grid, axis=1) + 1e-30
    point, normal = found.point.reshape(grid.shape), 2 * found.subgradient.reshape(grid.shape)
    assert (np.abs(point + normal - grid).max(axis=1) <= 1e-12 * sizes).all()
    assert (np.abs((point * normal).sum(axis=1)) <= 1e-12 * sizes**2).all()
    assert holds(cone, point, 1e-12 * sizes).all() and holds(cone, -normal, 1e-12 * sizes, dual=True).all()
    assert cone.support(found.subgradient) == 0 and cone.support(found.point) == np.inf


@pytest.mark.parametrize("name", CONES)
def test_the_jacobian_is_the_change_in_the_projection(name):
    rng = np.random.default_rng(1)
    cone = CONES[name](rng)
    u, direction = rng.standard_normal((2, cone.size))
    change = (cone.project(u + 1e-7 * direction) - cone.project(u - 1e-7 * direction)) / 2e-7
    np.testing.assert_allclose(cone.prox(u, 1.0).jacobian.apply(direction[None])[0], change, atol=1e-5)
