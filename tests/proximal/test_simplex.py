from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ncmodel.errors import DomainError
from ncmodel.proximal import Simplex, SupportFunction


def exact_projection(u, total, lower, upper, weights):
    """Bisection on the multiplier, in rational arithmetic."""
    entries = [(Fraction(v), Fraction(w), a, b) for v, w, a, b in np.broadcast(u, weights, lower, upper)]

    def point(tau):
        return [Fraction(min(max(v - tau * w, float(a)), float(b))) for v, w, a, b in entries]

    low, high = Fraction(-(2**90)), Fraction(2**90)
    for _ in range(150):
        middle = (low + high) / 2
        above = sum(x * entry[1] for x, entry in zip(point(middle), entries, strict=True)) > total
        low, high = (middle, high) if above else (low, middle)
    return np.array(point(low), float)


@pytest.mark.parametrize(("spread", "shift"), [(1, 0), (1, 1e13), (1e12, 0), (1e20, -1e22), (0, 1e18)])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    ("total", "lower", "upper", "weights"),
    [
        (1.0, 0.0, np.inf, 1.0),
        (1.0, 0.0, 0.3, 1.0),
        (3.0, 0.0, 1.0, 1.0),
        (-1.0, -1.0, 0.5, -2.0),
        (1.0, -np.inf, 0.3, 1.0),
        (0.0, -1e9, 2.0, 1.0),
        (0.5, -1.0, 1.0, [1.0, -2.0, 0.5, 4.0, 1.0, -0.25]),
    ],
)
def test_huge_input_is_projected_to_full_accuracy(spread, shift, rows, total, lower, upper, weights):
    u = shift + spread * np.random.default_rng(rows).normal(size=(rows, 6))
    h = Simplex(rows, 6, total, lower, upper, np.broadcast_to(weights, u.shape))
    expected = np.concatenate([exact_projection(row, total, lower, upper, weights) for row in u])
    assert_allclose(h.prox(u.ravel(), 1.0).point, expected, atol=1e-13, rtol=1e-14)


def test_random_sets_with_ties_and_infinite_bounds():
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows, columns = rng.integers(1, 4), rng.integers(1, 7)
        size = (rows * columns,) if rng.random() < 0.5 else ()
        lower, upper = rng.choice([-np.inf, -1, 0], size), rng.choice([0, 0.1, 1, np.inf], size)
        weights, member = (
            rng.choice([-2, -0.3, 1], size),
            rng.integers(-2, 3, rows * columns).clip(lower, upper),
        )
        total, equality = (weights * member).reshape(rows, -1).sum(axis=1), rng.random() < 0.6
        h, u = (
            Simplex(rows, columns, total, lower, upper, weights, equality),
            rng.integers(-3, 4, member.size) / 2,
        )
        at = h.prox(u, 1.0)
        excess = (weights * at.point).reshape(rows, -1).sum(axis=1) - total
        assert_allclose(excess if equality else excess.clip(0), 0, atol=1e-13)
        assert_allclose(at.point + at.subgradient, u, atol=1e-13)
        assert at.subgradient @ (member - at.point) <= 1e-12
        if np.isfinite(h.radius()):
            assert h.support(at.subgradient) == pytest.approx(at.subgradient @ at.point, abs=1e-11)
            for axis, least, most in zip(np.eye(h.size), *h.bounds(), strict=True):
                assert (least, most) == pytest.approx((-h.support(-axis), h.support(axis)), abs=1e-12)


def test_sizes_of_the_standard_sets_are_tight():
    assert (Simplex(1, 50).radius(), Simplex(1, 50).diameter()) == pytest.approx((1, 2**0.5))
    # Nine entries of ten are at the cap, so two vertices differ in two entries.
    assert Simplex(1, 10, 9.0, upper=1.0).diameter() == pytest.approx(2**0.5)
    assert Simplex(4, 10, 3.0, upper=1.0).radius() == pytest.approx(12**0.5)


def test_a_set_of_one_point_survives_rounding():
    for n in range(1, 60):
        for h in (Simplex(1, n, upper=1 / n), Simplex(1, n, lower=1 / n)):
            assert_allclose(h.project(np.arange(n) * 1.0), 1 / n, atol=1e-14)


@pytest.mark.parametrize(
    "options",
    [{"total": -1}, {"upper": 0.2}, {"lower": 0.5, "equality": False}, {"weights": [1, 0, 1]}, {"upper": -1}],
)
def test_an_empty_or_malformed_set_is_refused(options):
    with pytest.raises(DomainError):
        Simplex(1, 3, **options)


def test_the_prox_of_a_maximum_levels_the_top_exactly():
    at = SupportFunction(Simplex(1, 4)).prox(np.array([3.0, 0.1, 3.3, 2.9]), 0.7)
    assert at.point[0] == at.point[2] == at.point[3] == pytest.approx(8.5 / 3)
    assert at.subgradient[1] == 0
