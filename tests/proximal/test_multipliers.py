"""Multipliers against the KKT conditions: stationarity, signs and complementarity."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from tests.proximal.catalogue import CENTER, EXAMPLES, PICKED, THREE


def solved(name, seed):
    h = EXAMPLES[name].h
    at = h.prox(2 * np.random.default_rng(seed).normal(size=h.size), 0.8)
    return h, at.point, at.subgradient, h.multipliers(at.point, at.subgradient)


def check_complementary(multiplier, slack):
    assert multiplier.min() >= 0
    assert_allclose(multiplier[slack > 1e-9], 0, atol=1e-9)


def box_part(x, found, lower, upper):
    check_complementary(found["lower"], x - lower)
    check_complementary(found["upper"], upper - x)
    return found["upper"] - found["lower"]


pytestmark = pytest.mark.parametrize("seed", range(4))


@pytest.mark.parametrize("name", ["zero cone", "orthant", "half-open box", "separable, all at once"])
def test_boxes(name, seed):
    h, x, w, found = solved(name, seed)
    slope = w - box_part(x, found, h.lower, h.upper) - h.quadratic * x
    assert np.all((h.left - 1e-12 <= slope) & (slope <= h.right + 1e-12))
    assert_allclose(slope * (x - h.center), np.maximum(h.left * (x - h.center), h.right * (x - h.center)))


@pytest.mark.parametrize(
    "name",
    ["simplex", "simplices", "capped simplex", "capped simplices", "budgets", "least sum", "open knapsacks"],
)
def test_simplices(name, seed):
    h, x, w, found = solved(name, seed)
    priced = np.repeat(found["total"], h.columns) * h.weights
    assert_allclose(box_part(x, found, h.lower, h.upper) + priced, w, atol=1e-11)
    if not h.equality:
        check_complementary(found["total"], h.total - (h.weights * x).reshape(h.rows, -1).sum(axis=1))


@pytest.mark.parametrize("name", ["balls", "l4 balls in the orthant"])
def test_smooth_balls(name, seed):
    h, x, w, found = solved(name, seed)
    rows = x.reshape(3, 4)
    norms = norm(rows, h.p, axis=1)
    check_complementary(found["radius"], THREE - norms)
    gradients = np.sign(rows) * (np.abs(rows) / np.maximum(norms, 1e-300)[:, None]) ** (h.p - 1)
    box = box_part(x, found, 0, np.inf) if h.inner else 0
    assert_allclose((found["radius"][:, None] * gradients).ravel() + box, w, atol=1e-10)


def test_l1_ball_with_an_l1_penalty(seed):
    _, x, w, found = solved("l1 ball and l1", seed)
    assert_allclose(w[x != 0], (0.4 + found["radius"]) * np.sign(x[x != 0]))


def test_orthant_under_a_group_norm(seed):
    _, x, w, found = solved("sparse group norm", seed)
    check_complementary(found["lower"], x)
    for row, rest in zip(x.reshape(3, 4), (w + found["lower"]).reshape(3, 4), strict=True):
        assert rest.min() >= -1e-12
        assert_allclose(rest[row > 0], 0.2 + row[row > 0] / norm(row))


def test_second_order_cones(seed):
    _, x, w, found = solved("second-order cones", seed)
    rows, normals = x.reshape(3, 4), w.reshape(3, 4)
    check_complementary(found["radius"], rows[:, 0] - norm(rows[:, 1:], axis=1))
    assert_allclose(normals[:, 1:] * rows[:, :1], found["radius"][:, None] * rows[:, 1:], atol=1e-12)


def test_epigraph(seed):
    _, x, w, found = solved("paraboloid", seed)
    assert_allclose(w, found["radius"] * np.append(-1, 2 * x[1:]))


@pytest.mark.parametrize("name", ["PSD cone", "spectraplex", "Fantope", "eigenvalue box"])
def test_sets_of_symmetric_matrices(name, seed):
    h, x, w, found = solved(name, seed)
    X, W, lower, upper = (flat.reshape(h.n, h.n) for flat in (x, w, found["lower"], found["upper"]))
    identity = np.eye(h.n)
    assert_allclose(upper - lower + found.get("total", 0) * identity, (W + W.T) / 2, atol=1e-10)
    for multiplier, bound in ((lower, h.inner.lower), (upper, h.inner.upper)):
        assert np.linalg.eigvalsh(multiplier)[0] >= -1e-11
        assert_allclose(
            multiplier @ (X - bound * identity) if np.isfinite(bound) else multiplier, 0, atol=1e-10
        )


def test_nuclear_and_spectral_balls(seed):
    _, _, w, found = solved("nuclear ball", seed)
    assert_allclose(found["radius"], norm(w.reshape(4, 6), 2))
    _, _, w, found = solved("spectral ball", seed)
    assert_allclose(found["upper"], w, atol=1e-11)


def test_a_moved_constraint_keeps_its_own_units(seed):
    _, x, w, found = solved("moved ball", seed)
    assert_allclose(3 * found["radius"] * (3 * x + CENTER), w)


def test_blocks_put_bounds_in_place(seed):
    _, x, w, found = solved("blocks", seed)
    check_complementary(found["lower"], x)
    assert_allclose((found["total"] - found["lower"])[PICKED], w[PICKED], atol=1e-12)
    assert_allclose(found["lower"][8:11:2], -w[8:11:2])
