"""elementwise: values, slopes and curvature from a SymPy formula."""

import math
import pickle

import numpy as np
import pytest
import scipy.special
import sympy
from sympy import Max, Piecewise, exp, log

import ncmodel as nc
from ncmodel.expressions.tape import Tape

inf = math.inf
# The formula, the same in NumPy, and its true (m, M).
SMOOTH = {
    "cauchy": (lambda t: log(1 + t**2), lambda t: np.log1p(t**2), (0.25, 2)),
    "welsch": (lambda t: 1 - exp(-(t**2) / 2), lambda t: 1 - np.exp(-(t**2) / 2), (2 * math.exp(-1.5), 1)),
    "softplus": (lambda t: log(1 + exp(-900 * t)), lambda t: np.logaddexp(0, -900 * t), (0, 900**2 / 4)),
    "huber": (
        lambda t: Piecewise((t**2 / 2, abs(t) <= 1.345), (1.345 * (abs(t) - 1.345 / 2), True)),
        lambda t: scipy.special.huber(1.345, t),
        (0, 1),
    ),
    "tukey": (
        lambda t: Piecewise((1 - (1 - (t / 2) ** 2) ** 3, abs(t) < 2), (1, True)),
        lambda t: 1 - np.maximum(1 - (t / 2) ** 2, 0) ** 3,
        (1.2, 1.5),
    ),
    "elu": (
        lambda t: Piecewise((t, t > 0), (exp(t) - 1, True)),
        lambda t: np.where(t > 0, t, np.expm1(t)),
        (0, 1),
    ),
    "squared hinge": (lambda t: Max(1 - t, 0) ** 2, lambda t: np.maximum(1 - t, 0) ** 2, (0, 2)),
    "signed square": (lambda t: sympy.sign(t) * t**2, lambda t: t * np.abs(t), (2, 2)),
    "asinh": (sympy.asinh, np.arcsinh, (2 / 27**0.5, 2 / 27**0.5)),
    "bessel": (lambda t: sympy.besselj(0, t), scipy.special.j0, None),
    "sinc": (sympy.sinc, lambda t: np.sinc(t / np.pi), None),
}
POINTS = np.r_[np.linspace(-3, 3, 25), 1.345]


@pytest.mark.parametrize("name", SMOOTH)
def test_value_slope_and_bounds(name):
    formula, plain, truth = SMOOTH[name]
    x = nc.Variable(POINTS.size, value=POINTS)
    node, x = pickle.loads(pickle.dumps((pickle.loads(pickle.dumps(nc.elementwise(formula)))(x), x)))
    np.testing.assert_allclose(node.value, plain(POINTS), rtol=1e-12, atol=1e-14)
    (slopes,) = Tape([node], [x])([POINTS]).pullback([np.ones(x.size)])
    differences = (plain(POINTS + 1e-7) - plain(POINTS - 1e-7)) / 2e-7
    np.testing.assert_allclose(slopes, differences, rtol=1e-6, atol=1e-6)

    plan = nc.Problem(nc.minimize(nc.smooth(nc.sum(node)))).compile()
    bends = np.diff(plain(np.arange(-5, 5, 1e-3)), 2) / 1e-6
    assert -plan.m - 1e-5 <= bends.min() and bends.max() <= plan.M + 1e-5
    if truth:
        assert (plan.m, plan.M) == pytest.approx(truth, rel=0.1) and plan.convex == (truth[0] == 0)
        assert plan.terms[0].basis == "proved"


def test_only_the_branches_that_the_domain_reaches_count():
    atom = nc.elementwise(lambda t: Piecewise((t**2, t > 0), (-5 * t**2, True)))
    plan = nc.Problem(nc.minimize(atom(nc.Variable(bounds=(1, 2))))).compile()
    assert (plan.m, plan.M) == pytest.approx((0, 2)) and plan.convex


@pytest.mark.parametrize(
    ("formula", "builtin"),
    [
        (lambda t: Piecewise((abs(t) - t**2 / 6, abs(t) <= 3), (1.5, True)), lambda x: nc.mcp(x, 1, 3)),
        (lambda t: log(1 + abs(t)) / 2, lambda x: nc.log1p(abs(x)) / 2),
        (lambda t: Max(1 - t, 0), lambda x: nc.pos(1 - x)),
        (lambda t: Max(t, t**2, -3 * t), lambda x: nc.maximum(x, x**2, -3 * x)),
        (
            lambda t: Piecewise((0.3 * t, t > 0), (-0.7 * t, True)),
            lambda x: 0.3 * nc.pos(x) + 0.7 * nc.neg(x),
        ),
    ],
)
def test_a_convex_kink_is_solved_exactly(formula, builtin):
    target, answers = np.array([-4.0, -1.5, -0.2, 0.2, 0.9, 2.0, 5.0]), []
    for atom in (nc.elementwise(formula), builtin):
        x = nc.Variable(7)
        problem = nc.Problem(nc.minimize(nc.sum_squares(x - target) / 2 + nc.sum(atom(x))))
        problem.solve()
        assert problem.result.converged
        answers.append([problem.value, *x.value])
    np.testing.assert_allclose(*answers, atol=1e-5)


def test_a_kink_is_neither_smooth_nor_convex_by_mistake():
    x = nc.Variable(3)
    hinge, capped = nc.elementwise(lambda t: Max(t, 0)), nc.elementwise(lambda t: sympy.Min(t**2, 1))
    with pytest.raises(nc.CurvatureError, match="kink"):
        nc.Problem(nc.minimize(nc.smooth(nc.sum(hinge(x))))).compile()
    plan = nc.Problem(nc.minimize(nc.sum(capped(x)))).compile()
    assert not plan.convex and "concave kink" in " ".join(plan.steps)


@pytest.mark.parametrize(
    ("formula", "answer"),
    [(sympy.loggamma, 1.4616321449683623), (lambda t: Piecewise((t * log(t), t > 0)), 1 / math.e)],
)
def test_the_start_is_found_inside_the_domain(formula, answer):
    x = nc.Variable()
    nc.Problem(nc.minimize(nc.elementwise(formula)(x))).solve()
    assert x.value == pytest.approx(answer, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        (lambda t: Piecewise((0, t < 1), (t, True)), nc.CurvatureError, "jumps from 0 to 1 at t = 1"),
        (sympy.sign, nc.CurvatureError, "jumps"),
        (sympy.floor, nc.CurvatureError, "jumps"),
        (lambda t: sympy.sqrt(abs(t - 1)), nc.CurvatureError, "infinite slope at t = 1"),
        (lambda t: Piecewise((1, sympy.sin(t) > 0), (0, True)), nc.CurvatureError, "cannot list"),
        (sympy.Function("f"), nc.CurvatureError, "cannot evaluate"),
        (np.exp, nc.UsageError, "SymPy's functions"),
        (lambda t: t if t > 0 else 0, nc.UsageError, "Piecewise"),
        (lambda t: t * sympy.Symbol("a"), nc.UsageError, "t alone"),
        ("t**2", nc.UsageError, "takes a function"),
    ],
)
def test_what_is_refused(formula, error, words):
    with pytest.raises(error, match=words):
        nc.elementwise(formula)
