"""custom_smooth and custom_prox: they solve as the built-in atoms do, and wrong code is caught."""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import isotonic_regression, rosen, rosen_der

import ncmodel as nc
from ncmodel.atoms.custom_checks import gradient_flaw

rng = np.random.default_rng(0)
A, B = rng.standard_normal((30, 6)), rng.standard_normal(30)
TARGET = np.array([3.0, -2.0, 0.5, 1.0, -0.2, 2.0])


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def half_square(x):
    return np.sum(x * x) / 2, x


def l1(x):
    return np.abs(x).sum()


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def solved(objective, constraints=()):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve()
    assert problem.result.converged
    return problem


def test_custom_smooth_solves_and_pickles():
    x = nc.Variable(4, name="x", value=[-1.2, 1, 1, 1])
    problem = pickle.loads(pickle.dumps(nc.Problem(nc.minimize(nc.custom_smooth(rosenbrock, x)), [x >= 0])))
    problem.solve()
    assert (
        problem.status == "stationary" and str(problem.objective) == "minimize custom_smooth(rosenbrock, x)"
    )
    np.testing.assert_allclose(problem.var_dict["x"].value, 1, atol=1e-4)


def test_user_code_may_overwrite_its_argument_and_reuse_its_result():
    buffer = np.empty((2, 3))

    def untidy(X):
        X -= 1
        buffer[:] = 2 * X
        value = np.sum(X * X)
        X[:] = np.nan
        return [value], buffer

    X = nc.Variable((2, 3))
    solved(nc.custom_smooth(untidy, X) + nc.custom_smooth(untidy, X - 2) + nc.custom_smooth(half_square, X))
    np.testing.assert_allclose(X.value, 8 / 5, atol=1e-6)


def test_custom_smooth_in_a_constraint_and_of_a_scalar():
    t = nc.Variable()
    limit = nc.custom_smooth(lambda t: (math.exp(t), math.exp(t)), t) <= 2
    solved(-t, [limit])
    assert (t.value, limit.dual_value) == pytest.approx((math.log(2), 0.5), abs=1e-5)


def test_a_value_that_is_not_finite_shortens_the_step():
    x = nc.Variable(value=50.0)
    solved(nc.custom_smooth(lambda t: (t - np.log(t), 1 - 1 / t) if t > 0 else (np.inf, None), x))
    assert x.value == pytest.approx(1, abs=1e-5)


def test_declared_bounds_pass_through_a_linear_map_and_false_ones_are_refuted():
    x = nc.Variable(6)
    problem = nc.Problem(nc.minimize(nc.custom_smooth(half_square, A @ x - B, m=0, M=1)))
    (term,) = problem.compile().terms
    assert (term.m, term.basis) == (0, "declared") and 1 <= term.M / np.linalg.norm(A, 2) ** 2 < 1.1
    problem.solve(variant="static", tol=1e-5)
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, B)[0], atol=1e-5)
    assert nc.Problem(nc.minimize(nc.custom_smooth(half_square, x))).compile().M == math.inf
    with pytest.raises(nc.CurvatureError, match="half_square"):
        nc.Problem(nc.minimize(nc.custom_smooth(half_square, x, M=0.5))).compile()


def in_float32(function):
    return lambda x: tuple(np.float32(part) for part in function(np.float32(x)))


def noisy(function):
    noise = np.random.default_rng(1)
    return lambda x: (function(x)[0] * (1 + 1e-5 * noise.standard_normal()), function(x)[1])


def floored_entropy(x):
    x = np.maximum(x, 1e-12)
    return np.sum(x * np.log(x)), np.log(x) + 1


SMOOTH = [
    rosenbrock,
    half_square,
    lambda x: (np.sum(np.sin(300 * x)), 300 * np.cos(300 * x)),
    lambda x: (np.sum((x - 3) ** 4) * 1e-9, 4e-9 * (x - 3) ** 3),
    lambda x: (np.sum(np.maximum(x, 0) ** 2), 2 * np.maximum(x, 0)),
]
HARD = [
    floored_entropy,
    lambda x: (1e9 + np.sum(x), np.ones_like(x)),
    lambda x: (sum(math.sqrt(t + 1e-9) for t in x), 0.5 / np.sqrt(x + 1e-9)),
    lambda x: (np.sum(np.exp(1e7 * x)), 1e7 * np.exp(1e7 * x)),
    lambda x: (np.sum(np.abs(x) ** 1.5), 1.5 * np.sign(x) * np.abs(x) ** 0.5),
]
STARTS = [scale * np.abs(rng.standard_normal(n)) for n in (2, 300) for scale in (0, 1e-2, 1, 1e3)]


@pytest.mark.parametrize("blur", [lambda f: f, in_float32, noisy], ids=["exact", "float32", "noisy"])
def test_a_right_gradient_raises_no_alarm(blur):
    for function in SMOOTH + HARD:
        for start in (*STARTS, np.ones(5)):
            assert not gradient_flaw(blur(function), start)


@pytest.mark.parametrize(
    "spoil",
    [np.negative, lambda g: g / 2, lambda g: 1.01 * g, np.zeros_like, lambda g: np.r_[g[:-1], -g[-1]]],
)
def test_a_wrong_gradient_is_caught(spoil):
    for function in SMOOTH[:4]:
        for start in (np.zeros(4), np.array([0.3, -1.0, 2.0, 0.7])):
            if function is rosenbrock and not start.any() and spoil(np.ones(2)).tolist() == [1, -1]:
                start = start + 0.5  # its last partial derivative is tiny near 0
            assert gradient_flaw(lambda x: (function(x)[0], spoil(function(x)[1])), start)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda X: (np.sum(X * X), X), nc.CurvatureError, "where differences give"),
        (in_float32(lambda X: (np.sum(X * X), X)), nc.CurvatureError, "where differences give"),
        (lambda X: np.sum(X), nc.UsageError, "pair"),
        (lambda X: (X, X), nc.ShapeError, r"value of shape \(2, 3\)"),
        (lambda X: (0.0, X.T), nc.ShapeError, r"gradient of shape \(3, 2\), not \(2, 3\)"),
        (lambda X: (0.0, None), nc.UsageError, "not real numbers"),
        (3, nc.UsageError, "must be a function"),
    ],
)
def test_a_wrong_function_fails_at_compile_time(function, error, words):
    with pytest.raises(error, match=words):
        nc.Problem(nc.minimize(nc.custom_smooth(function, nc.Variable((2, 3))))).compile()


def test_a_weight_scales_the_step():
    x, weight = nc.Variable(6), nc.Parameter()
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - TARGET) / 2 + weight * nc.custom_prox(l1, shrink, x)))
    for weight.value in (0.7, 2.5, 0.0):
        problem.solve()
        expected = shrink(TARGET, weight.value)
        np.testing.assert_allclose(x.value, expected, atol=1e-6)
        assert problem.status == "optimal" and np.array_equal(x.value == 0, expected == 0)
        assert problem.value == pytest.approx(problem.objective.value, abs=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, norm: (norm(A @ x - B), []),
        lambda x, norm: (nc.sum_squares(A @ x - B) + 3 * norm(2 * x - 1), []),
        lambda x, norm: (nc.sum_squares(x - TARGET) + norm(x), [x <= 1, nc.sum(x) == 1]),
        lambda x, norm: (nc.sum_squares(x - TARGET) + norm(x.reshape(2, 3)) + nc.norm(x), []),
        lambda x, norm: (nc.sum_squares(x - TARGET), [norm(x) <= 2]),
    ],
)
def test_custom_prox_goes_wherever_the_built_in_norm_does(model):
    own = solved(*model(nc.Variable(6), lambda e: nc.custom_prox(l1, shrink, e)))
    assert own.value == pytest.approx(solved(*model(nc.Variable(6), nc.norm1)).value, rel=1e-5)
    assert pickle.loads(pickle.dumps(own)).objective.value == pytest.approx(own.value, rel=1e-5)


def test_a_bound_on_a_function_with_a_domain_keeps_that_domain():
    x = nc.Variable(6)
    total = nc.custom_prox(lambda z: np.inf if any(z < 0) else z.sum(), lambda v, t: np.maximum(v - t, 0), x)
    for limit, shift in ((100, 0), (3, 1)):
        x.value = None
        solved(nc.sum_squares(x - TARGET), [total <= limit])
        np.testing.assert_allclose(x.value, np.maximum(TARGET - shift, 0), atol=1e-5)


def test_an_indicator_with_rounding_at_its_edge():
    x = nc.Variable(6, value=10 * TARGET)
    ball = nc.custom_prox(
        lambda z: 0.0 if z @ z <= 0.09 else np.inf, lambda v, step: v * 0.3 / max(np.linalg.norm(v), 0.3), x
    )
    assert ball.value == np.inf
    problem = solved(nc.sum_squares(x - TARGET) + ball)
    np.testing.assert_allclose(x.value, 0.3 * TARGET / np.linalg.norm(TARGET), atol=1e-7)
    assert problem.objective.value == pytest.approx((np.linalg.norm(TARGET) - 0.3) ** 2)


@pytest.mark.parametrize("size", [1, 6, 400])
@pytest.mark.parametrize(
    ("value", "prox", "right"),
    [
        (l1, lambda v, step: np.float32(shrink(v, step)), True),
        (lambda z: 1e6 + 1e3 * z @ z, lambda v, step: v / (1 + 2e3 * step), True),
        (lambda z: np.inf if any(np.diff(z) < 0) else 0, lambda v, step: isotonic_regression(v).x, True),
        (lambda z: -np.log(z).sum(), lambda v, step: (v + np.sqrt(v * v + 4 * step)) / 2, True),
        (l1, lambda v, step: shrink(v, 1.0), False),
        (lambda z: 3 * l1(z), shrink, False),
        (lambda z: z @ z, lambda v, step: v / (1 + step), False),
        (np.count_nonzero, lambda v, step: v * (v * v > 2 * step), False),
        (l1, lambda v, step: v * np.nan, False),
    ],
)
def test_the_prox_is_checked(value, prox, right, size):
    x = nc.Variable(size, value=0.5)
    problem = nc.Problem(nc.minimize(nc.sum_squares(x) + nc.custom_prox(value, prox, x)))
    if right:
        assert problem.compile().terms[1].tag == "prox"
    else:
        with pytest.raises(nc.CurvatureError, match="must be convex"):
            problem.compile()


def test_custom_prox_cannot_be_maximised():
    with pytest.raises(nc.CurvatureError, match="maximised"):
        nc.Problem(nc.maximize(nc.custom_prox(l1, shrink, nc.Variable(2)))).compile()
