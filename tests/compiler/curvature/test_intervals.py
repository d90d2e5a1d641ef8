"""Intervals hold the exact results, and tails hold the values far out."""

import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from ncmodel.compiler.curvature.tails import Scale
from ncmodel.expressions.interval import NONNEGATIVE, WHOLE, ZERO, Interval


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, lambda a, b: a**3 * b**-2])
def test_rounding_is_outwards(operation):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 300)) * 10.0 ** rng.choice([-200, -20, 0, 0, 20, 200], (2, 300))
    bounds = operation(Interval(a, a), Interval(b, b))
    for lo, hi, p, q in zip(bounds.lo, bounds.hi, a, b, strict=True):
        assert float(lo) <= operation(Fraction(p), Fraction(q)) <= float(hi)


def test_exact_results_keep_their_sign():
    assert (1 - Interval(-1, 1) ** 2).lo == 0 and (2 * Interval(1, np.inf) - 2).lo == 0
    assert (ZERO * WHOLE).equals(0) and (Interval(0, 1) * NONNEGATIVE).sign() == 1
    assert (Interval(-1, 1) ** -1).is_whole and (Interval(-1, 0) ** -1).hi == -1


@pytest.mark.parametrize(
    "function",
    [
        lambda t, exp, log: t**2 * (1 + t**2) ** -2,
        lambda t, exp, log: t**5 * exp(-(t**2)),
        lambda t, exp, log: log(1 + exp(t)) * (1 + t**2) ** -0.5,
        lambda t, exp, log: log(2 + t**2) ** 3 * (1 + t**2) ** -0.25,
        lambda t, exp, log: exp(t) * (exp(2 * t) + exp(-t)) ** -1,
    ],
)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_tails(function, sign):
    thresholds = np.array([4.0, 64.0, 1e6])
    bounds = function(Scale(thresholds).variable(sign, 1.0), lambda u: u.exp(), lambda u: u.log())
    assert np.isfinite(bounds.magnitude[-1])
    for lo, hi, start in np.broadcast(bounds.lo, bounds.hi, thresholds):
        for t in start * np.geomspace(1, 1e6, 20):
            assert lo <= function(mpmath.mpf(sign * t), mpmath.exp, mpmath.log) <= hi
